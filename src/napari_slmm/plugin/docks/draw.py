"""The dock for drawing a lesion or a reference region, on the MRI's own voxels or on the PET."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Labels

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import late_weights
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.controls import choices, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.previews import preview
from napari_slmm.plugin.display import layers
from napari_slmm.plugin.display.geometry import grid_of_layer
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import is_input, origin_of, scan_in, scan_of
from napari_slmm.plugin.display.overlay import can_be_hairline
from napari_slmm.plugin.record import Role
from napari_slmm.plugin.subjects import content_in
from napari_slmm.plugin.viewer import make_room, raise_outlines, show_layers
from napari_slmm.preparation import drawing
from napari_slmm.preparation.summaries import weighted_sum

# By the button: napari's mode, and what it does.
_TOOLS = {
    "Brush": ("paint", "Paint. Hold the space bar to move the view"),
    "Eraser": ("erase", "Take paint away"),
    "Polygon": ("polygon", "Click its corners, and double-click to fill it"),
    "Fill": ("fill", "Fill what a closed line holds"),
    "Move": ("pan_zoom", "Put the tools down"),
}
_NAMES: dict[Role, str] = {"roi": "drawn lesion", "reference": "drawn reference"}
_BRUSH_MM = 6
_REACH_MM = 30


class Draw(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.image = fields.Choice("On", "The image to draw on. A new mask takes its voxels")
        self.lesion = self.button(
            "New lesion", "Add an empty lesion mask, and take the brush", partial(self._add, "roi")
        )
        self.reference = self.button(
            "New reference", "Add an empty reference region", partial(self._add, "reference")
        )
        self.mask = fields.Choice("Mask", "The mask that the tools change")
        self.tools = {
            title: self.button(title, tooltip, partial(self._take, mode))
            for title, (mode, tooltip) in _TOOLS.items()
        }
        self.ball = CheckBox(text="The brush is a ball", tooltip="Else it paints on one slice")
        self.low, self.high = (
            fields.text_field(label, "The image's values that belong to the mask", "automatic")
            for label in ("From", "to")
        )
        self.reach = fields.text_field("Reach (mm)", "How far a mask may grow", str(_REACH_MM))
        self.threshold = self.button(
            "Threshold", "Keep what lies in the range, of a generous outline", self._threshold
        )
        self.grow = self.button(
            "Grow", "Spread a dab of paint to what adjoins it and lies in the range", self._grow
        )
        self.between = self.button(
            "Fill between slices", "Join what is drawn on every few slices", self._fill_between
        )
        self.undo = self.button("Undo", "Take back the last change", lambda: self._layer.undo())
        self._forms = [
            fields.form(self.image),
            fields.row(self.lesion, self.reference),
            fields.form(self.mask),
            fields.row(*self.tools.values()),
            fields.form(self.ball, self.low, self.high, self.reach),
            fields.row(self.threshold, self.grow),
            fields.row(self.between, self.undo),
        ]
        self.stack(*self._forms, self.message)
        self.ball.changed.connect(self._set_brush)
        self.refresh()

    def refresh(self) -> None:
        roles = self.scene.subject.roles
        images = [one for one in self.scene.layers if _can_be_drawn_on(one)]
        first = [one for one in (roles["mri"], roles["scan"]) if one is not None]
        is_new = roles["mri"] is not None and roles["mri"] not in self.image.choices
        entries = choices.named(dict.fromkeys([*first, *images]))
        self.image.offer(entries, roles["mri"] if is_new else ...)
        masks = [one for one in reversed(self.scene.layers) if _is_mask(one)]
        self.mask.offer(choices.named(masks))
        for part in self._forms[2:]:
            part.visible = bool(masks)

    @property
    def _layer(self) -> Any:
        if self.mask.value is None:
            raise InputError("Add a lesion or a reference region first.")
        return self.mask.value

    def _reading(self) -> Callable[[], Volume]:
        """Gives the chosen image. A dynamic scan stands for the mean of its second half."""
        layer = self.image.value
        if layer is None:
            raise InputError("Open an MRI or a PET scan first.")
        if layer.ndim == 4:
            return partial(_late_image, scan_of(layer, self.scene.tilt))
        volume = self.scene.volume(layer)
        return lambda: volume

    def _add(self, role: Role) -> None:
        read, under, tilt = self._reading(), self.image.value, self.scene.tilt

        def work() -> tuple[LayerData | None, LayerData]:
            image = read()
            empty = np.zeros(image.data.shape, np.uint8)
            mask = Volume(empty, image.affine, _NAMES[role], space=image.space)
            summed = None
            if under.ndim == 4:
                units = getattr(scan_in(under), "units", None)
                top = layers.bright_end(image.data, 0.9999)
                summed = preview(image, layers.activity_style(top, units))
            return summed, layers.volume_layer(mask, tilt=tilt)

        self.start(work, lambda done: self._show_new(role, under, *done))

    def _show_new(
        self, role: Role, under: Any, summed: LayerData | None, data: LayerData
    ) -> Iterator[Any]:
        scene = self.scene
        # Nothing else shows, since an MRI and a scan that are not yet registered lie apart.
        yield from make_room(scene, () if summed else [under])
        yield from show_layers(scene, [summed] if summed else [])
        yield from raise_outlines(scene)
        layer = scene.add(data)
        yield
        layer.brush_size = max(round(_BRUSH_MM / np.mean(layer.scale)), 1)
        scene.assign(role, layer)
        scene.choose(**{"roi_labels" if role == "roi" else "reference": ""})
        self.mask.value = layer
        self._take("paint")
        advice = "Paint it, or paint a dab and press Grow."
        if scene.subject.has_unregistered_mri and scene.subject.moves_with_mri(layer):
            advice += " It will move with the MRI when that is registered."
        self.say(advice)

    def _take(self, mode: str) -> None:
        layer = self._layer
        self.viewer.layers.selection.active = layer
        self._set_brush()
        layer.visible, layer.mode = True, mode

    def _set_brush(self) -> None:
        if self.mask.value is not None:
            self.mask.value.n_edit_dimensions = 3 if self.ball.value else 2

    def _range(self) -> drawing.Range | None:
        low, high = (parsing.number(one.value, f"'{one.label}'") for one in (self.low, self.high))
        if low is None and high is None:
            return None
        values = (-np.inf if low is None else low, np.inf if high is None else high)
        if not values[0] < values[1]:
            raise InputError("'From' must be lower than 'to'.")
        return values

    def _threshold(self) -> None:
        self._by_the_image(partial(drawing.thresholded, values=self._range()))

    def _grow(self) -> None:
        reach = parsing.number(self.reach.value, "'Reach'")
        reach = _REACH_MM if reach is None else reach
        self._by_the_image(partial(drawing.grown, reach=reach, values=self._range()))

    def _by_the_image(self, tool: Callable[..., drawing.Drawn]) -> None:
        layer, read, name = self._layer, self._reading(), self.image.current_choice
        grid = grid_of_layer(layer, layer.data.shape, self.scene.tilt)
        before = layer.data == _label_of(layer)

        def work() -> drawing.Drawn:
            return tool(before, read().values_on(grid).T, grid.voxel_size[::-1])

        def finish(drawn: drawing.Drawn) -> None:
            text = f"It took '{name}' {_in_words(drawn.values)}."
            if drawn.is_cut_short:
                text += " It has stopped at the reach, and may have leaked: look at its edge."
            self._change(layer, before, drawn.mask, text)

        self.start(work, finish)

    def _fill_between(self) -> None:
        layer, axis = self._layer, self.scene.display.plane
        before = layer.data == _label_of(layer)
        self.start(
            lambda: drawing.filled_between(before, np.abs(layer.scale), axis),
            lambda after: self._change(layer, before, after, ""),
        )

    def _change(self, layer: Any, before: np.ndarray, after: np.ndarray, text: str) -> None:
        """Through napari, so that it is one step of its undo. Other labels stay as they are."""
        changed = np.nonzero((before != after) & (before | (layer.data == 0)))
        values = np.where(after[changed], _label_of(layer), 0).astype(layer.data.dtype)
        if len(values):
            layer.data_setitem(changed, values)
        millilitres = np.count_nonzero(layer.data) * np.prod(np.abs(layer.scale)) / 1000
        self.say(f"'{layer.name}' holds {millilitres:.1f} mL. {text}")


def _can_be_drawn_on(layer: Any) -> bool:
    origin = origin_of(layer)
    is_plain = origin is None or origin.role in ("input", "preview")
    return isinstance(layer, Image) and layer.ndim == 3 and is_plain


def _is_mask(layer: Any) -> bool:
    is_paintable = isinstance(layer, Labels) and can_be_hairline(layer)
    return is_paintable and is_input(layer) and content_in(layer).kind in ("outline", "brain")


def _label_of(layer: Any) -> int:
    """The one that is being painted, or the mask's own if it has no other."""
    highest = int(layer.data.max())
    is_there = not highest or (layer.data == layer.selected_label).any()
    return int(layer.selected_label) if is_there and layer.selected_label else highest or 1


def _late_image(scan: Scan) -> Volume:
    image = np.nan_to_num(weighted_sum(scan, late_weights(scan.timing, scan.n_frames)))
    return Volume(
        scan.grid.from_stack(image), scan.affine, "mean of the second half", space=scan.space
    )


def _in_words(values: drawing.Range) -> str:
    low, high = values
    if np.isfinite(values).all():
        return f"from {low:.4g} to {high:.4g}"
    return f"from {low:.4g} up" if np.isfinite(low) else f"up to {high:.4g}"
