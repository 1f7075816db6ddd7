"""Layers as they are shown: what their colours mean, and their values at a point or in a plane."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels
from scipy import ndimage

from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.layers import RAMP_PREFIX, is_anatomy
from napari_slmm.plugin.display.origin import STATIC, origin_of, scan_in

# In mm: the room around the head, and the least that is taken for a whole one.
_MARGIN, _LEAST_HEAD = 8.0, 120.0


@dataclass(frozen=True, eq=False)
class Picture:
    """A plane across world `axis`: `rgb` (rows, columns, 3), without the outlines.

    `box` (2, 2) has its first and last edge in mm, downwards and then across.
    """

    axis: int
    box: np.ndarray
    rgb: np.ndarray
    outlines: list[tuple[np.ndarray, np.ndarray]]
    """For each outlined layer: its labels, and their colours as an RGBA image."""

    def with_outlines(self) -> np.ndarray:
        drawn = self.rgb.copy()
        for labels, colours in self.outlines:
            padded = np.pad(labels, 1)
            near = (padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2])
            rim = np.any([labels != other for other in near], axis=0) & (colours[..., 3] > 0)
            drawn[rim] = colours[rim, :3]
        return drawn


def shown_layers(layers: Sequence[Any]) -> list[Any]:
    return [
        layer
        for layer in layers
        if isinstance(layer, Image | Labels)
        and layer.visible
        and layer.ndim in (3, 4)
        and not (layer.multiscale or getattr(layer, "rgb", False))
    ]


def bounds_of(layers: Sequence[Any]) -> np.ndarray:
    """(2, 3): the corners in the world of the box that holds the layers."""
    corners = np.array([layer.extent.world[:, -3:] for layer in layers])
    half = np.array([layer.extent.step[-3:] for layer in layers]) / 2
    return np.array([(corners[:, 0] - half).min(axis=0), (corners[:, 1] + half).max(axis=0)])


def head_in(layers: Sequence[Any]) -> np.ndarray:
    """(2, 3): the box in the world around the maps' values, or else around what else is bright."""
    maps = [one for one in layers if isinstance(one, Image) and not is_anatomy(one)]
    for chosen in (maps, layers):
        corners = [corner for layer in chosen for corner in _corners(layer)]
        if corners and np.ptp(corners, axis=0).max() > _LEAST_HEAD:
            return np.array([np.min(corners, axis=0) - _MARGIN, np.max(corners, axis=0) + _MARGIN])
    return bounds_of(layers)


def _corners(layer: Any) -> list[np.ndarray]:
    values = np.abs(np.asarray(layer.data[-1] if layer.ndim == 4 else layer.data))
    level = 0.15 * np.abs(layer.contrast_limits).max() if isinstance(layer, Image) else 0
    boxes = ndimage.find_objects((values > level).view(np.uint8))
    ends = [[(side.start, side.stop - 1)[end] for side in box] for box in boxes for end in (0, 1)]
    return [np.array(layer.data_to_world([0, *end][-layer.ndim :]))[-3:] for end in ends]


def value_at(layer: Any, point: Sequence[float]) -> Any:
    """None outside the layer."""
    index = np.rint(layer.world_to_data(_own(layer, point))).astype(int)
    inside = np.all((index >= 0) & (index < layer.data.shape))
    return np.asarray(layer.data[tuple(index.tolist())]).item() if inside else None


def picture_of(
    layers: Sequence[Any], point: Sequence[float], axis: int, bounds: np.ndarray, pixels: int
) -> Picture:
    """The layers, from the bottom up, with `pixels` along the longer side."""
    box = np.delete(bounds, axis, axis=1).T
    step = np.ptp(box, axis=1).max() / pixels
    lines = [
        np.linspace(ends[0], ends[1], 2 * max(round(np.ptp(ends) / step), 1) + 1)[1::2]
        for ends in box
    ]
    rgb, outlines = np.zeros((len(lines[0]), len(lines[1]), 3), np.float32), []
    for layer in layers:
        values, inside = _plane(layer, point, axis, lines)
        colours = _coloured(layer, values)
        colours[..., 3] *= inside
        if isinstance(layer, Labels) and layer.contour:
            outlines.append((values * inside, colours))
            continue
        cover = colours[..., 3:] * np.float32(layer.opacity)
        rgb += cover * (colours[..., :3] - rgb * (layer.blending != "additive"))
    return Picture(axis, box, np.minimum(rgb, 1), outlines)


def colour_table(layer: Any) -> np.ndarray:
    """(256, 4), from the layer's lower contrast limit to its upper one."""
    return np.asarray(layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma), np.float32)


def _own(layer: Any, point: Sequence[float]) -> np.ndarray:
    return np.array([0.0, *point])[-layer.ndim :]


def _plane(
    layer: Any, point: Sequence[float], axis: int, lines: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest voxels' values, and where the layer has any."""
    own = _own(layer, point)
    centre = layer.world_to_data(own)
    index: list[Any] = list(centre)
    for other, line, shape in zip(
        np.delete(range(3), axis), lines, ((-1, 1), (1, -1)), strict=True
    ):
        per_mm = layer.world_to_data(own + np.eye(layer.ndim)[other - 3]) - centre
        for at in np.flatnonzero(np.abs(per_mm) > 1e-9).tolist():
            index[at] = index[at] + per_mm[at] * (line - own[other - 3]).reshape(shape)
    inside, data = np.ones((len(lines[0]), len(lines[1])), bool), layer.data
    for at, size in enumerate(data.shape):
        nearest = np.rint(index[at]).astype(int)
        inside &= (nearest >= 0) & (nearest < size)
        index[at] = np.clip(nearest, 0, size - 1)
    # A series that is computed as it is read is asked for its one plane only.
    plane = np.asarray(data[tuple(slice(None) if np.ndim(i) else int(i) for i in index)])
    return plane[tuple(i for i in index if np.ndim(i))], inside


def _coloured(layer: Any, values: np.ndarray) -> np.ndarray:
    if isinstance(layer, Labels):
        present, index = np.unique(values, return_inverse=True)
        return np.asarray(layer.colormap.map(present), np.float32)[index.reshape(values.shape)]
    low, high = layer.contrast_limits
    level = np.nan_to_num((values - np.float32(low)) * np.float32(255 / (high - low)))
    return colour_table(layer)[np.ceil(np.clip(level, 0, 255)).astype(np.uint8)]


_MOST_BARS = 2
_MOST_VALUES = 7
_FRACTIONS = "fraction of the voxel"


@dataclass(frozen=True, eq=False)
class Bar:
    title: str
    unit: str
    colours: np.ndarray
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class CanvasLegend:
    """Bars for the topmost quantities, and the `key` of tissues with their RGB colours."""

    bars: list[Bar]
    key: dict[str, np.ndarray]

    key_unit = _FRACTIONS

    @property
    def all_bars(self) -> list[Bar]:
        """With one for each tissue of the key."""
        ramp = np.linspace(0, 1, 256)
        return self.bars + [
            Bar(tissue, _FRACTIONS, np.column_stack([np.tile(colour, (256, 1)), ramp]), (0, 1))
            for tissue, colour in self.key.items()
        ]


def legend_of(layers: Sequence[Any]) -> CanvasLegend:
    bars, key = [], {}
    for layer in reversed(shown_layers(layers)):
        origin = origin_of(layer)
        if origin is None or isinstance(layer, Labels):
            continue
        colours, ramp = colour_table(layer), layer.colormap.name
        if origin.unit:
            colours[0] = colours[1]
            low, high = layer.contrast_limits
            bars.append(Bar(title_of(layer), origin.unit, colours, (low, high)))
        elif ramp.startswith(RAMP_PREFIX) and ramp != f"{RAMP_PREFIX}mask":
            key[ramp.removeprefix(RAMP_PREFIX)] = colours[-1, :3]
    return CanvasLegend(bars[:_MOST_BARS], key)


def outline_key(layers: Sequence[Any]) -> dict[str, str]:
    """The colour of each mask and each kind of zone, by its name. An atlas has too many."""
    key = {}
    for layer in (one for one in shown_layers(layers) if isinstance(one, Labels)):
        origin, highest = origin_of(layer), int(np.max(layer.data))
        names = dict(enumerate(origin.label_names if origin else (), 1))
        if not names and highest and not np.any((layer.data > 0) & (layer.data < highest)):
            names = {highest: title_of(layer)}
        for label, name in names.items():
            key[name] = hex_of(np.ravel(layer.colormap.map(label)))
    return key


def hex_of(colour: np.ndarray) -> str:
    return "#" + bytes(np.rint(255 * colour[:3]).astype(np.uint8)).hex()


def title_of(layer: Any) -> str:
    origin = origin_of(layer)
    if origin and origin.scan:
        return "PET"
    return (
        origin.role
        if origin and (origin.result or layer.name.endswith(f"({STATIC})"))
        else layer.name.rpartition(": ")[2]
    )


def place_text(point: Sequence[float], tilt: np.ndarray) -> str:
    x, y, z = geometry.from_world(np.array(point[-3:], float), tilt).round(1) + 0.0
    return f"RAS ({x:.1f}, {y:.1f}, {z:.1f}) mm"


def readout(
    layers: Sequence[Any], point: Sequence[float], tilt: np.ndarray, suv_factor: float | None
) -> str:
    """The place, and the values of the layers on show, from the top down."""
    values = [(layer, value_at(layer, point)) for layer in reversed(shown_layers(layers))]
    parts = [_value_text(layer, value, suv_factor) for layer, value in values if value is not None]
    return "   |   ".join([place_text(point, tilt), *filter(None, parts)][: _MOST_VALUES + 1])


def _value_text(layer: Any, value: float, suv_factor: float | None) -> str:
    if isinstance(layer, Labels):
        return f"{title_of(layer)}: {value}" if value else ""
    scan = scan_in(layer)
    if scan is None:
        return f"{title_of(layer)}: {round(value, 3) + 0:.4g}"
    suv = f", SUV {value * suv_factor:.2f}" if suv_factor and scan.units != "SUV" else ""
    return f"PET: {value:.5g} {scan.units or ''}".strip() + suv
