"""The dock that plots the TACs under the pointer."""

from dataclasses import replace
from typing import Any

import napari
from magicgui.widgets import CheckBox
from matplotlib.figure import Figure
from qtpy.QtCore import QTimer

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.pipeline.inspect_curves import inspect_curves
from napari_slmm.plugin.controls import choices, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.display import geometry, legend
from napari_slmm.plugin.display.origin import scan_of
from napari_slmm.quantification.fitted import Curves
from napari_slmm.reporting import plots
from napari_slmm.reporting.figure import new_figure, save_figure

_HINT = "Point at the image, and click to hold a voxel."


class Inspector(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.curves: Curves | None = None
        self.result = fields.Choice("TACs of", "A result with its fit, or a scan as measured")
        self.region = fields.Choice("Region", "A mask to average over, in place of one voxel")
        self.region_labels = fields.text_field(
            "labels", "The labels to use, by number or name, such as 17, 53", "all"
        )
        self.follow = CheckBox(
            text="Follow the pointer", value=True, tooltip="A click on the image holds its voxel"
        )
        self.suv = CheckBox(text="As SUV", tooltip="Activity over the dose per gram of body weight")
        self.plot = self.new_plot(330)
        self.save_tacs = self.button(
            "Save TACs\u2026", "Save the plotted TACs as TSV", self._save_tacs
        )
        self.save_plot = self.button(
            "Save plot\u2026", "Save the plot as PNG, SVG or PDF", self._save_plot
        )
        self._form = fields.form(
            self.result, self.region, self.region_labels, self.follow, self.suv
        )
        self.stack(self._form, self.plot, self.message)
        self.append(fields.row(self.save_tacs, self.save_plot))
        self.say(_HINT)

        self._lines: plots.TacPlot | None = None
        self._drawn_for: Any = None
        self._position: tuple[float, ...] | None = None
        # However fast the pointer moves, only its latest position is drawn.
        self._soon = QTimer(self.native, singleShot=True, interval=0, timeout=self._update)
        self.listen(self.viewer.cursor.events.position, self._on_move)
        self.listen(self.scene.display.held, self._on_held)
        for field in (self.result, self.region, self.suv):
            field.changed.connect(self._on_choice)
        self.region_labels.native.editingFinished.connect(self._update)
        if self.scene.display.marks_voxel:
            self._position = tuple(self.viewer.dims.point)
        self.refresh()

    def forget(self) -> None:
        super().forget()
        self.curves = self._drawn_for = self._position = None

    def refresh(self) -> None:
        scans = [one for one in choices.series_layers(self.viewer) if one in self.scene.layers]
        entries: list[tuple[str, Any]] = [
            *choices.result_entries(self.scene),
            *choices.named(scans),
        ]
        is_new = bool(entries) and entries[0][1] not in self.result.choices
        self.result.offer(entries, entries[0][1] if is_new else ...)
        self.region.offer(choices.named(choices.volume_layers(self.scene), "one voxel"))
        self.region_labels.visible = self.region.value is not None
        self.follow.visible, self.suv.visible = (
            self.region.value is None,
            bool(self.scene.subject.suv_factor),
        )
        if is_new or (self.curves and self.result.value is not self._drawn_for):
            self._soon.start()
        self.save_tacs.enabled = self.save_plot.enabled = self.curves is not None

    def _on_choice(self) -> None:
        self._drawn_for = None
        self.refresh()
        self._update()

    def _on_move(self, event: Any = None) -> None:
        if self.follow.value and self.region.value is None and self.native.isVisible():
            self._position = tuple(self.viewer.cursor.position)
            self._soon.start()

    def _on_held(self) -> None:
        if self.region.value is None and self.native.isVisible():
            self.follow.value, self._position = False, tuple(self.viewer.dims.point)
            self._soon.start()

    def _update(self) -> None:
        chosen = self.result.value
        if chosen is None:
            self._clear("Open a dynamic PET scan.")
            return
        try:
            source = chosen if isinstance(chosen, Result) else scan_of(chosen, self.scene.tilt)
            if isinstance(source, Result) and source.scan is None:
                raise InputError(
                    f"The scan of '{source.name}' was not found, and the TACs need it."
                )
            region = choices.read_volume(self.scene, self.region.value, self.region_labels.value)
            if region:
                self._clear("")
                self.start(lambda: inspect_curves(source, region), lambda c: self._show(chosen, c))
            elif self._position and len(self._position) >= 3:
                self._show(chosen, self._at_pointer(source, self._position))
            else:
                self._clear(_HINT)
        except InputError as error:
            # On its way to the buttons, the pointer leaves the brain.
            if chosen is not self._drawn_for or self.region.value is not None:
                self._clear("")
            self.say(str(error))

    def _at_pointer(self, source: Result | Scan, position: tuple[float, ...]) -> Curves:
        voxel = geometry.voxel_at(source.grid, position, self.scene.tilt)
        centre = geometry.to_world((source.affine @ [*voxel, 1])[:3], self.scene.tilt)
        curves = inspect_curves(source, voxel)
        return replace(curves, place=legend.place_text(list(centre), self.scene.tilt))

    def _clear(self, text: str) -> None:
        self.curves, self._drawn_for = None, None
        self.plot.paint(None)
        self.say(text)
        self.save_tacs.enabled = self.save_plot.enabled = False

    def _show(self, chosen: Any, curves: Curves) -> None:
        factor = self.scene.subject.suv_factor if self.suv.value else None
        self.curves = curves = curves.scaled(factor, "SUV") if factor else curves
        self.say(
            ", ".join(f"{tissue} {fraction:.0%}" for tissue, fraction in curves.abundances.items())
        )
        if chosen is self._drawn_for and self._lines:
            self.plot.redraw(in_full=self._lines.show(curves))
            return
        self._drawn_for = chosen
        self.plot.paint(self._paint)
        self.refresh()

    def _paint(self, figure: Figure) -> None:
        assert self.curves is not None
        self._lines = plots.TacPlot(figure, self.curves, self.plot.ink)
        self.plot.draw_apart(self._lines.changing)

    def _save_tacs(self) -> None:
        curves = self.curves
        if curves and (path := self.file_to_save("Save the TACs", "tacs.tsv", "TSV (*.tsv)")):
            self.say(f"Saved {curves.save(path, overwrite=True)}")

    def _save_plot(self) -> None:
        curves = self.curves
        if curves and (path := self.file_to_save("Save the plot", "tacs.png", fields.FIGURES)):
            figure = new_figure(6, 5)
            plots.TacPlot(figure, curves)
            self.say(f"Saved {save_figure(figure, path, overwrite=True)}")
