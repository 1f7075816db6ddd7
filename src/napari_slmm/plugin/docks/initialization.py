"""The dock for step 2."""

from collections.abc import Iterator
from typing import Any

import napari

from napari_slmm.core.start import Start
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.controls import fields
from napari_slmm.plugin.controls.choices import Offer
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.forms import Inputs
from napari_slmm.plugin.controls.previews import preview
from napari_slmm.plugin.controls.settings_form import SettingsForm
from napari_slmm.plugin.display.layers import LayerData, tissue_style
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.viewer import make_room, show_layers
from napari_slmm.reporting.plots import plot_factors


class Initialization(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.inputs = Inputs(self.scene)
        self.basis = Offer(self.scene, "basis")
        self.method = SettingsForm(["start_method"])
        self.settings = SettingsForm(["n_tissues", "trim_mask", "seed"])
        self.plot = self.new_plot(200)
        self.first = fields.Choice("Swap", "A tissue whose name is wrong")
        self.second = fields.Choice("with", "The name that it should have")
        self.swap = self.button("Swap names", "Exchange the names of these two tissues", self._swap)
        self._renaming = fields.row(self.first, self.second, self.swap)
        self.inputs.form.extend([self.basis, self.method.fields["start_method"]])
        advanced = fields.folded("Advanced", self.settings.form)
        self.stack(self.inputs.form, advanced, self.message, self.plot, self._renaming)
        self.run = self.button("Initialize", "Find the brain and a TAC for each tissue", self._run)
        self.append(self.run)
        self._shown: Step | None = None
        self.method.fields["start_method"].changed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        is_from_masks = self.method.read().get("start_method") == "masks"
        self.inputs.refresh(all_maps=is_from_masks, with_atlas=True)
        self.basis.refresh()
        self._renaming.visible = self.scene.record.start is not None
        if self.scene.record.start is not self._shown:
            self._describe(self.scene.record.start)

    def _run(self) -> None:
        shared, basis = self.inputs.read(), self.basis.taken()
        arguments = shared | self.method.read() | self.settings.read()
        self._launch(Step("initialize", arguments | {"basis": basis and basis.on(shared)}))

    def _swap(self) -> None:
        step = self.scene.record.start
        assert step is not None
        other = {self.first.value: self.second.value, self.second.value: self.first.value}
        names = [other.get(tissue, tissue) for tissue in step.value.tissues]
        self._launch(Step("reassign", {"start": step, "names": names}))

    def _launch(self, step: Step) -> None:
        def work() -> list[LayerData]:
            start = step.run()
            affine, maps = start.grid.affine, zip(start.tissues, start.abundances.T, strict=True)
            data = [preview(Volume(m.T, affine, f"{t} (start)"), tissue_style(t)) for t, m in maps]
            return [*data[::-1], preview(Volume(start.mask, affine, "brain (start)"))]

        self.start(work, lambda data: self._show(step, step.value, data))

    def _show(self, step: Step, start: Start, data: list[LayerData]) -> Iterator[Any]:
        yield from make_room(self.scene)
        yield from show_layers(self.scene, data)
        self.scene.record.start = step
        self.scene.warn("start", [*(start.basis.warnings if start.basis else ()), *start.warnings])
        self.scene.choose(use_start=True)
        self.reveal(self._renaming.native)

    def _describe(self, step: Step | None) -> None:
        self._shown = step
        if step is None:
            self.plot.paint(None)
            return
        start: Start = step.value
        volume_ml = start.mask.sum() * start.grid.voxel_ml
        summary = (
            f"Started by {start.method}, in {volume_ml:.0f} mL of brain. Unmixing will use it."
        )
        self.say(summary, notes=start.notes)
        self.plot.paint(
            lambda f: plot_factors(
                f.subplots(), start.tissues, start.factors, start.timing, start.units
            )
        )
        names = [(tissue, tissue) for tissue in start.tissues]
        self.first.offer(names)
        self.second.offer(names[::-1])
