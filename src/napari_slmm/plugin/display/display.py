"""How the viewer shows a head: upright planes, the frame time, a held voxel, 3D and tiles."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Labels
from psygnal import Signal
from qtpy.QtWidgets import QLineEdit

from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.plugin.display import legend, overlay
from napari_slmm.plugin.display.geometry import PLANES
from napari_slmm.plugin.display.layers import RAMP_PREFIX, informative_frame, is_anatomy
from napari_slmm.plugin.display.legend import bounds_of, shown_layers
from napari_slmm.plugin.display.origin import Origin, origin_of
from napari_slmm.plugin.display.overlay import Overlay, canvas_of, true_depth

_COUNTER = "slmm_frame"


def show_frame_time(viewer: Any) -> None:
    overlay, text = viewer.canvas.overlays["text"], frame_line(viewer, viewer.layers)
    if text != overlay.text and (text or overlay.text.startswith("Frame ")):
        overlay.update(
            {"text": text, "visible": bool(text), "position": "top_left", "font_size": 8}
        )


def frame_line(viewer: Any, layers: list[Any]) -> str:
    series = [layer for layer in _series(viewer, layers) if layer.visible]
    if not series or not 0 <= (at := _index(viewer, series[-1])) < series[-1].data.shape[0]:
        return ""
    numbers, count, timing = _frames_of(series[-1])
    if timing is None:
        return f"Frame {numbers[at]} of {count}, no timing"
    start, end = (_clock(times[at]) for times in (timing.frame_start, timing.frame_end))
    return f"Frame {numbers[at]} of {count}, {start} to {end} min"


def count_frames(viewer: Any, layers: list[Any]) -> None:
    """Napari counts from 0. Its counter gives way to one with the numbers of every message."""
    series = sorted(_series(viewer, layers), key=lambda layer: layer.visible)
    try:
        slider = viewer.window._qt_viewer.dims.slider_widgets[-4]
        theirs = (slider.curslice_label, slider.totslice_label)
    except (AttributeError, IndexError):
        return
    counter = slider.findChild(QLineEdit, _COUNTER)
    if counter is None:
        counter = QLineEdit(objectName=_COUNTER, toolTip="The frame, from 1 as in the file")
        counter.setFixedWidth(84)
        counter.returnPressed.connect(lambda: _go_to(viewer, counter))
        slider.layout().addWidget(counter)
    counter.setVisible(bool(series))
    for label in theirs:
        label.setVisible(not series)
    if series:
        (numbers, count, _) = _frames_of(series[-1])
        at = _index(viewer, series[-1])
        counter.setProperty("numbers", numbers)
        counter.setText(f"{numbers[at]} of {count}" if 0 <= at < len(numbers) else "")


def _go_to(viewer: Any, counter: QLineEdit) -> None:
    typed = counter.text().strip().partition(" ")[0]
    if typed.isdecimal():
        nearest = np.abs(np.array(counter.property("numbers"), float) - float(typed)).argmin()
        viewer.dims.set_point(viewer.dims.ndim - 4, int(nearest))


def _series(viewer: Any, layers: list[Any]) -> list[Any]:
    origins = {layer: origin_of(layer) for layer in layers if layer.ndim == 4 <= viewer.dims.ndim}
    return [layer for layer, origin in origins.items() if origin and (origin.scan or origin.result)]


def _index(viewer: Any, layer: Any) -> int:
    return round((viewer.dims.point[-4] - layer.translate[0]) / layer.scale[0])


def _frames_of(layer: Any) -> tuple[list[int], int, Timing | None]:
    """Their numbers in the file, which may have had more, how many that had, and their times."""
    origin, n_frames = origin_of(layer), layer.data.shape[0]
    assert origin is not None
    source = origin.scan or origin.result
    assert source is not None
    if isinstance(source, Scan):
        dropped = source.past.dropped
    else:
        dropped = list(source.provenance.scan.left_out)
    count = n_frames + len(dropped)
    numbers = [number for number in range(1, count + 1) if number not in dropped]
    return numbers, count, source.timing if len(source.timing or ()) == n_frames else None


def _clock(seconds: float) -> str:
    minutes, rest = divmod(abs(round(seconds, 1)), 60)
    return f"{'-' if seconds < 0 else ''}{minutes:.0f}:{rest:04.1f}".removesuffix(".0")


_LOOKS = ("visible", "contrast_limits", "colormap", "gamma", "opacity", "contour", "data", "paint")
_PLACES = ("affine", "translate", "scale")
_CLICK_PIXELS = 3


class Shown(Protocol):
    """The subject on show."""

    tilt: np.ndarray
    layers: list[Any]

    @property
    def suv_factor(self) -> float | None: ...


class Display:
    changed = Signal()
    """What is on screen may look different."""
    held = Signal()
    """The user has clicked on a voxel."""

    def __init__(self, viewer: Any, subject: Callable[[], Shown]) -> None:
        self.viewer, self._subject = viewer, subject
        self.marks_voxel = self.is_radiological = False
        self._order: tuple[int, ...] = ()
        self._flat_looks: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        self._is_writing = False
        dims, camera, canvas = viewer.dims.events, viewer.scene.camera.events, canvas_of(viewer)
        self.has_window = canvas is not None
        self._overlay = canvas and Overlay(canvas, viewer, self._held_place)
        for event in (
            dims.point,
            dims.order,
            viewer.layers.events.removed,
            viewer.layers.events.reordered,
        ):
            event.connect(self.refresh)
        for event in (camera.center, camera.zoom, camera.angles, camera.orientation):
            event.connect(self._redraw)
        dims.order.connect(self._keep_upright, position="last")
        dims.ndisplay.connect(self._on_ndisplay, position="last")
        viewer.canvas.grid.events.enabled.connect(self._label_tiles)
        viewer.canvas.grid.events.enabled.connect(self._refit, position="last")
        viewer.events.status.connect(self._write_status, position="last")
        viewer.layers.events.inserted.connect(self._watch)
        viewer.mouse_drag_callbacks.append(self._on_press)
        for layer in viewer.layers:
            self._watch(layer=layer)
        # LesionMasks are hidden in 3D, but only after napari has complained of them.
        warnings.filterwarnings("ignore", "Contours are not displayed during 3D")
        # napari draws a box behind its brush, and leaves it there when the brush has gone.
        if brush := viewer.canvas.overlays.get("_brush_circle"):
            brush.box = False

    @property
    def plane(self) -> int:
        """The world axis that the slices lie across: an index of `geometry.PLANES`."""
        dims = self.viewer.dims
        return dims.order[-3] - dims.ndim + 3 if dims.ndim >= 3 else 0

    def show_plane(self, axis: int) -> None:
        dims = self.viewer.dims
        time = dims.ndim - 3
        if time < 0:
            return
        spatial = [axis, *(other for other in range(3) if other != axis)]
        self._order = (*range(time), *(time + one for one in spatial))
        dims.ndisplay, dims.order = 2, self._order
        if self.is_radiological:
            self.face(is_radiological=True)
        self.fit()

    def face(self, *, is_radiological: bool) -> None:
        self.is_radiological = is_radiological
        across = "left" if self.is_mirrored(self.plane) else "right"
        self.viewer.scene.camera.orientation2d = ("down", across)
        self.refresh()

    def is_mirrored(self, axis: int) -> bool:
        """Radiologists have the subject's right on the left. Their sagittal view is the same."""
        return self.is_radiological and axis != PLANES.index("sagittal")

    def outline(self, layer: Any) -> None:
        layer.mode, layer.contour = "pan_zoom", layer.contour or 1
        if self.has_window and overlay.can_be_hairline(layer):
            layer.opacity = 0

    def hold(self, point: Sequence[float] | np.ndarray) -> None:
        """Move the slices and the crosshair to a point of the world."""
        self.marks_voxel = True
        self.viewer.dims.set_point(range(self.viewer.dims.ndim)[-3:], list(point[-3:]))
        self.refresh()

    def fit(self) -> None:
        """Fill the canvas with what is on show. napari would make room for hidden subjects too."""
        viewer, layers = self.viewer, shown_layers(self.viewer.layers)
        if not layers or viewer.dims.ndisplay == 3 or viewer.canvas.grid.enabled:
            viewer.reset_view()
            return
        box = bounds_of(layers)[:, [axis - viewer.dims.ndim for axis in viewer.dims.displayed]]
        viewer.scene.camera.center = (0, *box.mean(axis=0))
        viewer.scene.camera.zoom = 0.95 * np.min(np.array(viewer.canvas.size) / np.ptp(box, axis=0))

    def welcome(self, layer: Any, origin: Origin) -> None:
        """Finish what a layer's arguments cannot say."""
        dims = self.viewer.dims
        if origin.span and isinstance(layer, Image):
            ends = (*origin.span, *layer.contrast_limits)
            layer.contrast_limits_range = (min(ends), max(ends))
        dims.rollable = tuple(axis >= dims.ndim - 3 for axis in range(dims.ndim))
        self._order = tuple(dims.order)
        if origin.scan:
            self._open_on(layer, informative_frame(origin.scan))
        if self.viewer.canvas.grid.enabled:
            self._label_tiles()
        if dims.ndisplay == 3:
            self._on_ndisplay()
        self.refresh()

    def refresh(self, event: Any = None) -> None:
        show_frame_time(self.viewer)
        if self._overlay is not None:
            self._overlay.forget_outlines()
            count_frames(
                self.viewer, [one for one in self._subject().layers if one in self.viewer.layers]
            )
        self._redraw()
        self.changed.emit()

    def _open_on(self, layer: Any, frame: int) -> None:
        """A second scan may lie far from the slice that is on screen."""
        dims, (low, high) = self.viewer.dims, bounds_of([layer])
        point = np.array(dims.point[-3:])
        is_inside = np.all((point >= low) & (point <= high))
        dims.set_point(range(dims.ndim)[-4:], [frame, *(point if is_inside else (low + high) / 2)])
        if 1 in layer.data.shape[1:]:
            self.show_plane(layer.data.shape[1:].index(1))
        elif not is_inside:
            self.fit()

    def _watch(self, event: Any = None, layer: Any = None) -> None:
        layer = event.value if layer is None else layer
        for name in (*_LOOKS, *_PLACES):
            if emitter := getattr(layer.events, name, None):
                emitter.connect(self.refresh)
        if isinstance(layer, Labels):
            layer.events.mode.connect(self._on_tool)
            layer.events.contour.connect(self._on_tool)

    def _on_tool(self, event: Any) -> None:
        if event.source.mode != "pan_zoom" or not event.source.contour:
            overlay.reveal(event.source)

    def _redraw(self, event: Any = None) -> None:
        if self._overlay is not None:
            self._overlay.update()

    def _refit(self, event: Any = None) -> None:
        if self._is_ours():
            self.fit()

    def _held_place(self) -> str | None:
        return (
            legend.place_text(self.viewer.dims.point, self._subject().tilt)
            if self.marks_voxel
            else None
        )

    def _is_ours(self) -> bool:
        return self.viewer.dims.ndim >= 3 and any(map(origin_of, self.viewer.layers))

    def _keep_upright(self, event: Any = None) -> None:
        """Napari's roll would lay every third view on its side. Go to the next plane instead."""
        dims, earlier = self.viewer.dims, self._order
        order = self._order = tuple(dims.order)
        if (
            order == earlier
            or len(earlier) != dims.ndim
            or not self._is_ours()
            or dims.ndisplay == 3
        ):
            return
        time = dims.ndim - 3
        if order[:time] != earlier[:time] or order[time:] == (earlier[-1], *earlier[time:-1]):
            self.show_plane((earlier[time] - time + 1) % 3)

    def _write_status(self, event: Any = None) -> None:
        viewer = self.viewer
        if self._is_writing or not (viewer.mouse_over_canvas and self._is_ours()):
            return
        self._is_writing = True
        try:
            is_flat = viewer.dims.ndisplay == 2 and len(viewer.cursor.position) == viewer.dims.ndim
            point = viewer.cursor.position
            shown = self._subject()
            viewer.status = (
                legend.readout(viewer.layers, point, shown.tilt, shown.suv_factor)
                if is_flat
                else ""
            )
        finally:
            self._is_writing = False

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        position, pixel = tuple(event.position), np.array(event.pos)
        active = viewer.layers.selection.active
        is_pointing = event.button == 1 and (active is None or active.mode == "pan_zoom")
        yield
        while event.type == "mouse_move":
            yield
        is_click = np.abs(np.array(event.pos) - pixel).max() <= _CLICK_PIXELS
        if is_click and is_pointing and viewer.dims.ndisplay == 2 and self._is_ours():
            self.hold(position)
            self.held.emit()

    def _label_tiles(self, event: Any = None) -> None:
        is_tiled = self.viewer.canvas.grid.enabled
        for layer in self.viewer.layers if self._is_ours() else ():
            if is_tiled:
                overlay.reveal(layer)
            if is_tiled or layer.name_overlay.visible:
                looks = {"gridded": True, "position": "top_center", "font_size": 7}
                layer.name_overlay.update(looks | {"visible": is_tiled})

    def _on_ndisplay(self, event: Any = None) -> None:
        """In 3D the binding glows through a faint head. Flat, everything looks as it did."""
        if self.viewer.dims.ndisplay == 2:
            for layer, looks in self._flat_looks.items():
                for name, value in looks.items():
                    setattr(layer, name, value)
            self._flat_looks.clear()
        elif self._is_ours():
            camera = self.viewer.scene.camera
            camera.orientation = (true_depth(self.viewer), *camera.orientation[1:])
            ours = [layer for layer in shown_layers(self.viewer.layers) if origin_of(layer)]
            has_head = any(map(is_anatomy, ours))
            for layer in (layer for layer in ours if layer not in self._flat_looks):
                looks = _looks_in_3d(layer, has_head)
                self._flat_looks[layer] = {name: getattr(layer, name) for name in looks}
                for name, value in looks.items():
                    setattr(layer, name, value)
        self.refresh()


def _looks_in_3d(layer: Any, has_head: bool) -> dict[str, Any]:
    origin = origin_of(layer)
    tissue = None if isinstance(layer, Labels) else layer.colormap.name.removeprefix(RAMP_PREFIX)
    if tissue in (None, "white", "variability") or (
        tissue == "gray" and origin and origin.result and has_head
    ):
        return {"visible": False}
    if is_anatomy(layer) or tissue == "gray":
        return {
            "rendering": "attenuated_mip",
            "attenuation": 0.3,
            "blending": "additive",
            "opacity": 0.45,
        }
    return {"rendering": "mip", "blending": "additive", "opacity": 0.5 if tissue == "blood" else 1}
