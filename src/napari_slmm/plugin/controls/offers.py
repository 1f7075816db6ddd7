"""The list by which a dock takes, or passes over, what an earlier step made."""

from napari_slmm.plugin.controls.fields import Choice
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step

_MADE_BY = {"basis": "Basis learning", "start": "Initialization"}


class Offer(Choice):
    def __init__(self, scene: Scene, step: str) -> None:
        super().__init__(
            step.capitalize(),
            f"The {step} from {_MADE_BY[step]}, which is redone if its inputs have changed since",
        )
        self._scene, self._step = scene, step
        self.changed.connect(lambda value: scene.choose(**{f"use_{step}": value}))

    def refresh(self) -> None:
        record = self._scene.record
        made = [(f"from {_MADE_BY[self._step]}", True)] if getattr(record, self._step) else []
        self.offer([("automatic", False), *made], getattr(record.choices, f"use_{self._step}"))

    def taken(self) -> Step | None:
        return getattr(self._scene.record, self._step) if self.value else None
