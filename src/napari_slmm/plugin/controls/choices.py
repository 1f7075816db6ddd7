"""Fields that show the subject's record and layers, and change the record."""

import re
from collections.abc import Iterable
from typing import Any

from napari.layers import Image, Labels

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_names import as_labels, select_labels
from napari_slmm.plugin.controls.fields import Choice
from napari_slmm.plugin.display.origin import is_input, origin_of, results_in, scan_of
from napari_slmm.plugin.record import Role
from napari_slmm.plugin.roles import Roles, is_series, is_volume
from napari_slmm.plugin.scene import Scene


class Bound:
    """Fields that show some of the record's choices, and change them."""

    def __init__(self, scene: Scene, **fields: Any) -> None:
        self._scene, self._fields = scene, fields
        for name, field in fields.items():
            field.changed.connect(lambda value, name=name: scene.choose(**{name: value}))

    def refresh(self) -> None:
        for name, field in self._fields.items():
            if field.value != (value := getattr(self._scene.record.choices, name)):
                with field.changed.blocked():
                    field.value = value


def series_layers(viewer: Any) -> list[Any]:
    """The layers that could be a scan, of any subject, the latest first."""
    return list(filter(is_series, reversed(viewer.layers)))


def volume_layers(scene: Scene) -> list[Any]:
    """The subject's layers that could be a mask or a map, labels first."""
    found = [
        layer
        for layer in reversed(scene.layers)
        if is_volume(layer) and (isinstance(layer, Labels) or _is_given(layer))
    ]
    return sorted(found, key=lambda layer: (not is_input(layer), not isinstance(layer, Labels)))


def _is_given(layer: Any) -> bool:
    origin = origin_of(layer)
    return origin is None or origin.role in ("input", "truth")


def named(layers: Iterable[Any], nothing: str | None = None) -> list[tuple[str, Any]]:
    return [*([(nothing, None)] if nothing else []), *((layer.name, layer) for layer in layers)]


def result_entries(scene: Scene) -> list[tuple[str, Result]]:
    """The subject's results, the latest first, by the names of their layers."""
    entries = [
        (f"{short_name(layer)}, {result.inputs['name']}", result)
        for result, layer in results_in(scene.layers).items()
    ]
    names = [name for name, _ in entries]
    return [
        (name if names.count(name) == 1 else f"{name} [{number}]", result)
        for number, (name, result) in enumerate(entries, 1)
    ][::-1]


def short_name(layer: Any) -> str:
    """'SLMM 2' of 'specific (SLMM 2)'."""
    match = re.search(r"\(([^()]+)\)$", layer.name) if origin_of(layer) else None
    return match[1] if match else layer.name


def read_mri(scene: Scene) -> Volume | None:
    return read_volume(scene, scene.subject.roles["mri"])


class ScanChoice(Choice):
    """Every subject's scans. Choosing another subject's shows that subject."""

    def __init__(self, scene: Scene) -> None:
        super().__init__("PET", "The dynamic (4D) scan, in any unit of activity")
        self._scene = scene
        self.changed.connect(self._on_chosen)

    def refresh(self) -> None:
        scene = self._scene
        scans = series_layers(scene.viewer)
        own = scene.subject.roles["scan"]
        self.offer(named(scans, "none for this subject" if scans and own is None else None), own)

    def read(self) -> Scan:
        return read_scan(self._scene)

    def _on_chosen(self, layer: Any) -> None:
        self._scene.show(self._scene.subject_of(layer))
        self._scene.assign("scan", layer)


class RoleChoice(Choice):
    """The layer that has a role. `nothing` says what stands in for it."""

    def __init__(
        self, scene: Scene, role: Role, label: str, tooltip: str, nothing: str = "none"
    ) -> None:
        super().__init__(label, tooltip)
        self._scene, self._role, self._nothing = scene, role, nothing
        self.changed.connect(lambda layer: scene.assign(role, layer))

    def refresh(self, roles: Roles) -> None:
        self.offer(named(volume_layers(self._scene), self._nothing), roles[self._role])


class ResultChoice(Choice):
    """The subject's result, which is hidden while there is no other."""

    def __init__(self, scene: Scene) -> None:
        super().__init__("Result", "The result that the tables, plots and buttons belong to")
        self._scene = scene
        self.changed.connect(self._on_chosen)

    def refresh(self) -> None:
        self.offer(result_entries(self._scene), self._scene.subject.result)
        self.visible = len(self.choices) > 1

    def _on_chosen(self, result: Result) -> None:
        self._scene.record.result = result
        self._scene.record_changed.emit()


class SubjectChoice(Choice):
    def __init__(self, scene: Scene) -> None:
        super().__init__("Subject", "One is shown at a time, with its own layers and tables")
        self._scene = scene
        self.changed.connect(scene.show)

    def refresh(self) -> None:
        scene = self._scene
        self.offer([(one.name or "none yet", one) for one in scene.subjects], scene.subject)
        self.visible = len(scene.subjects) > 1


def read_scan(scene: Scene) -> Scan:
    if (layer := scene.subject.roles["scan"]) is not None:
        return scan_of(layer, scene.tilt)
    images = [layer for layer in scene.layers if isinstance(layer, Image)]
    static = f" '{images[-1].name}' is a static image." if images else ""
    raise InputError(f"Open a dynamic (4D) PET scan first.{static}")


def read_volume(scene: Scene, layer: Any, labels: str = "") -> Volume | None:
    """A snapshot, which later edits to the layer do not reach."""
    if layer is None:
        return None
    volume, chosen = scene.volume(layer), as_labels(labels)
    return select_labels(volume, chosen) if chosen else volume
