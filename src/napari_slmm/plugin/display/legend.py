"""What the colours on screen mean, and what the layers hold under the pointer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels

from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.layers import RAMP_PREFIX
from napari_slmm.plugin.display.origin import origin_of, scan_in
from napari_slmm.plugin.display.sampling import colour_table, shown_layers, value_at

_MOST_BARS, _MOST_VALUES = 2, 7
_FRACTIONS = "share of the voxel"


@dataclass(frozen=True, eq=False)
class Bar:
    title: str
    unit: str
    colours: np.ndarray
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Legend:
    """Bars for the topmost quantities, and the `key` of tissues with their RGB colours."""

    bars: list[Bar]
    key: dict[str, np.ndarray]

    key_unit = _FRACTIONS


def legend_of(layers: Sequence[Any]) -> Legend:
    bars, key = [], {}
    for layer in reversed(shown_layers(layers)):
        if (origin := origin_of(layer)) is None or isinstance(layer, Labels):
            continue
        colours, ramp = colour_table(layer), layer.colormap.name
        if origin.unit:
            colours[0] = colours[1]
            low, high = layer.contrast_limits
            bars.append(Bar(title_of(layer), origin.unit, colours, (low, high)))
        elif ramp.startswith(RAMP_PREFIX) and ramp != f"{RAMP_PREFIX}mask":
            key[ramp.removeprefix(RAMP_PREFIX)] = colours[-1, :3]
    return Legend(bars[:_MOST_BARS], key)


def title_of(layer: Any) -> str:
    origin = origin_of(layer)
    if origin and origin.scan:
        return "PET"
    return origin.role if origin and origin.result else layer.name.rpartition(": ")[2]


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
    if (scan := scan_in(layer)) is None:
        return f"{title_of(layer)}: {round(value, 3) + 0:.4g}"
    suv = f", SUV {value * suv_factor:.2f}" if suv_factor and scan.units != "SUV" else ""
    return f"PET: {value:.5g} {scan.units or ''}".strip() + suv
