"""The dock for looking: subjects, planes, a summed image, and figures."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QTimer

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.controls import choices, docking, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.panes import ThreePanes
from napari_slmm.plugin.controls.previews import preview
from napari_slmm.plugin.display import display, geometry, layers, legend, overlay
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import is_input, origin_of, results_in, scan_in
from napari_slmm.plugin.viewer import make_room, raise_outlines, show_layers, show_only
from napari_slmm.preparation.summaries import summed_image

_PANES = "Three panes"
_FIGURE_PIXELS = 900
_SLICES = 12


class Look(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.subject = choices.SubjectChoice(self.scene)
        self.adopt = self.button(
            "Move the selected layers here",
            "Give layers of another subject to this one",
            self._adopt,
        )
        self.scan = choices.ScanChoice(self.scene)
        self.shown = fields.Choice("Show", "One quantity at a time, over the anatomy")
        self.planes = [
            self.button(
                name.capitalize(),
                f"Show {name} slices",
                partial(self.scene.display.show_plane, axis),
            )
            for axis, name in enumerate(geometry.PLANES)
        ]
        self.solid = self.button("3D", "Show the binding in a glass head", self._show_3d)
        self.panes = self.button(_PANES, "Show or hide three linked planes", self._toggle_panes)
        self.figure = self.button(
            "Save figure\u2026",
            "Save the view with contours, colour bars and sides",
            self._save_figure,
        )
        self.window = fields.text_field(
            "Minutes",
            "The window to sum, from the injection. Frame numbers without timing",
            "second half",
        )
        self.suv = CheckBox(text="As SUV", tooltip="Activity over the dose per gram of body weight")
        self.sum = self.button("Summed image", "Add the scan's mean over the window", self._sum)
        self.count = fields.text_field(
            "Mosaic", "How many slices, or their places in RAS millimetres", f"{_SLICES} slices"
        )
        self.mosaic = self.button(
            "Save mosaic\u2026", "Save slices of the view, with a legend", self._save_mosaic
        )
        self.place = fields.text_field("Go to", "RAS millimetres, then Enter", "x, y, z")
        self.radiological = CheckBox(text="Radiological view", tooltip="Right is on the left")
        self.dose = fields.text_field(
            "Dose (MBq)", "For SUV: as at the time to which the scan is corrected for decay"
        )
        self.weight = fields.text_field("Weight (kg)", "For SUV")
        self._view_form = fields.form(
            self.subject, self.adopt, self.scan, self.shown, self.place, self.radiological
        )
        self._sum_form = fields.form(self.window, self.dose, self.weight, self.suv)
        self._mosaic_form = fields.form(self.count)
        self.stack(
            self._view_form,
            fields.row(*self.planes, self.solid),
            self.panes,
            self._sum_form,
            self.sum,
            self._mosaic_form,
            fields.row(self.figure, self.mosaic),
            self.message,
        )
        self._described: Any = ...
        self._bound = choices.BoundFields(self.scene, dose=self.dose, weight=self.weight)
        self.place.native.returnPressed.connect(lambda: self.guarded(self._go_to_place))
        self.radiological.changed.connect(
            lambda value: self.scene.display.face(is_radiological=value)
        )
        self.shown.native.activated.connect(lambda: show_only(self.scene, self.shown.value))
        self.refresh()

    def refresh(self) -> None:
        scene = self.scene
        for part in (self.subject, self.scan, self._bound):
            part.refresh()
        self.adopt.visible = len(scene.subjects) > 1
        with self.radiological.changed.blocked():
            self.radiological.value = scene.display.is_radiological
        views = self._views()
        shown = (
            group for _, group in reversed(views) if group and all(one.visible for one in group)
        )
        self.shown.offer(views, next(shown, ()))
        scan = None if self.scan.value is None else scan_in(self.scan.value)
        for field in (self.dose, self.weight):
            field.native.setPlaceholderText("as in the file" if scan and scan.suv_factor else "")
        if scan is not self._described and self.job is None:
            self._described = scan
            if scan is None:
                self.say("" if self.scan.value else "Drop a PET scan here, with its MRI and masks.")
            else:
                units = scan.units or "unknown units"
                about = f"{scan.tracer or 'PET'}: {scan.n_frames} frames in {units}."
                self.say(about, notes=scan.notes)

    def _views(self) -> list[tuple[str, tuple[Any, ...]]]:
        """The scan, and each quantity of the latest result."""
        views: dict[str, tuple[Any, ...]] = {"anatomy alone": ()}
        latest = next(reversed(results_in(self.scene.layers)), None)
        for layer in self.scene.layers:
            origin = origin_of(layer)
            if origin and (origin.result or latest) is latest:
                if origin.result and origin.role in origin.result.tissues:
                    views["tissues"] = (*views.get("tissues", ()), layer)
                elif origin.unit and (origin.role != "input" or layer is self.scan.value):
                    views[legend.title_of(layer)] = (layer,)
        return list(views.items())

    def _adopt(self) -> None:
        chosen = [one for one in self.viewer.layers.selection if one not in self.scene.layers]
        if not chosen or any(one.ndim > 3 or not is_input(one) for one in chosen):
            raise InputError("Select another subject's MRI or masks in the layer list first.")
        self.scene.adopt(chosen)

    def _go_to_place(self) -> None:
        text = re.sub(r"RAS|mm|[();]", " ", self.place.value.replace("\u2212", "-"))
        point = np.array(parsing.numbers(text, self.place.label) or ())
        if len(point) != 3 or not np.isfinite(point).all():
            raise InputError("'Go to' takes x, y and z in RAS millimetres, such as 32, -14, 22.")
        world = geometry.to_world(point, self.scene.tilt)
        shown = legend.shown_layers(self.scene.layers)
        if not shown or not np.array_equal(world, world.clip(*legend.bounds_of(shown))):
            raise InputError("That place lies outside the images on show.")
        self.scene.look_at_ras(point)
        self.scene.display.held.emit()
        self.say()

    def _show_3d(self) -> None:
        self.viewer.dims.ndisplay = 3

    def _panes_dock(self) -> Any:
        widget = self.viewer.window.dock_widgets.get(_PANES)
        return widget and widget.parent()

    def _toggle_panes(self) -> None:
        if dock := self._panes_dock():
            dock.setVisible(not dock.isVisible())
        else:
            self._open_panes()
        QTimer(self.native, singleShot=True, timeout=self.scene.display.fit).start(100)

    def _open_panes(self) -> None:
        docking.below_canvas(self.viewer, ThreePanes(self.scene), _PANES)
        self.scene.display.hold(self.viewer.dims.point)

    def _sum(self) -> None:
        scan = self.scan.read()
        end = scan.since_injection.frame_end[-1] / 60 if scan.since_injection else scan.n_frames
        begin = scan.since_injection.frame_start[0] / 60 if scan.since_injection else 0
        first, last = parsing.span(self.window.value, self.window.label) or (
            round((begin + end) / 2, 1),
            round(end, 1),
        )
        factor = self.scene.subject.suv_factor if self.suv.value else None
        if self.suv.value and not factor:
            raise InputError(
                "SUV needs the dose and the weight, and a scan in Bq/mL or kBq/mL that is "
                "corrected for decay."
            )
        name = (
            f"{'SUV' if factor else 'mean'} {first:g} to {last:g}{(' min' if scan.timing else '')}"
        )

        def work() -> LayerData:
            image = summed_image(scan, first, last) * np.float32(factor or 1)
            style = layers.activity_style(
                layers.bright_end(image, 0.9999), "SUV" if factor else scan.units
            )
            return preview(Volume(image, scan.affine, name, space=scan.space), style)

        self.start(work, self._show_sum)

    def _show_sum(self, data: LayerData) -> Iterator[Any]:
        yield from make_room(self.scene)
        yield from show_layers(self.scene, [data])
        yield from raise_outlines(self.scene)
        self.say("A lesion can be drawn on it, under Draw.")

    def _on_show(self) -> list[Any]:
        shown = legend.shown_layers(self.scene.layers)
        if not shown:
            raise InputError("No image is on show.")
        return shown

    def _save_mosaic(self) -> None:
        shown, screen = self._on_show(), self.scene.display
        typed = parsing.numbers(self.count.value.replace("\u2212", "-"), "'Mosaic'") or (_SLICES,)
        is_count = len(typed) == 1 and typed[0] > 0 and float(typed[0]).is_integer()
        slices = int(typed[0]) if is_count else typed
        if not (path := self.file_to_save("Save the mosaic", "mosaic.png", fields.FIGURES)):
            return
        view = (self.viewer.dims.point, screen.plane, self.scene.tilt)
        is_mirrored = screen.is_mirrored(screen.plane)
        caption = display.frame_line(self.viewer, shown)

        def work() -> Any:
            from napari_slmm.plugin.display.figure import view_mosaic
            from napari_slmm.reporting.figure import save_figure

            figure = view_mosaic(shown, *view, slices, caption, is_mirrored=is_mirrored)
            return save_figure(figure, path, overwrite=True)

        self.start(work, lambda saved: self.say(f"Saved {saved}"))

    def _save_figure(self) -> None:
        shown = self._on_show()
        path = self.file_to_save("Save the figure", "figure.png", fields.FIGURES)
        if not path:
            return
        viewer, point, bounds = self.viewer, self.viewer.dims.point, legend.bounds_of(shown)
        key, outlines = legend.legend_of(shown), legend.outline_key(shown)
        ways = [overlay.directions(viewer).tolist()]
        sides = overlay.sides_of(viewer) or []
        title = [display.frame_line(viewer, shown), legend.place_text(point, self.scene.tilt)]
        screenshot = viewer.screenshot(flash=False) if viewer.dims.ndisplay == 3 else None
        dock = self._panes_dock()
        axes = [0, 1, 2] if dock and dock.isVisible() else [self.scene.display.plane]
        if len(axes) == 3 and screenshot is None:
            ways = [[1, -1 if self.scene.display.is_mirrored(axis) else 1] for axis in axes]
        if len(axes) == 1 and screenshot is None:
            camera = viewer.scene.camera
            seen = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
            half = np.array(viewer.canvas.size) / camera.zoom / 2
            bounds[:, seen] = np.clip(
                camera.center[-2:] + np.outer([-1, 1], half), *bounds[:, seen]
            )
        if not np.ptp(bounds, axis=0).all():
            raise InputError("The image lies outside the view.")

        def work() -> Any:
            from napari_slmm.plugin.display.figure import view_figure
            from napari_slmm.reporting.figure import save_figure

            views: list[Any] = [screenshot]
            if screenshot is None:
                views = [legend.picture_of(shown, point, a, bounds, _FIGURE_PIXELS) for a in axes]
            words = ". ".join(filter(None, title[: 1 + (screenshot is None)]))
            return save_figure(
                view_figure(views, key, outlines, words, ways, sides), path, overwrite=True
            )

        self.start(work, lambda saved: self.say(f"Saved {saved}"))
