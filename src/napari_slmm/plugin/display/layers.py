"""Scans and volumes as napari's layer data. Neither napari nor Qt is imported."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from napari_slmm.core.grid import resample
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import frame_weights
from napari_slmm.core.volume import Volume, looks_like_labels
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.origin import (
    KEY,
    Content,
    Origin,
    content_of,
    origin_of,
    tissue_named,
)
from napari_slmm.reporting.colours import COLOUR_MAPS, MASK_COLOURS, OUTLINE, tissue_colour

LayerData = tuple[Any, dict[str, Any], str]
RAMP_PREFIX = "slmm "
FAINT, BRIGHT = 0.4, 0.9
"""Opacities of a tissue."""


@dataclass(frozen=True)
class Style:
    """All but `unit` are arguments of napari's image layer."""

    colormap: Any
    contrast_limits: tuple[float, float]
    opacity: float = 1.0
    visible: bool = True
    unit: str | None = None


def colour_ramp(name: str, colours: Sequence[str] | np.ndarray) -> dict[str, Any]:
    controls = np.linspace(0, 1, len(colours))
    return {"name": RAMP_PREFIX + name, "colors": list(colours), "controls": list(controls)}


def mask_colours(number: int = 0) -> list[str]:
    """Of labels 0 on, for a subject's mask of this number. A dict would have napari compile."""
    turn = number % len(MASK_COLOURS)
    return ["transparent", *MASK_COLOURS[turn:], *MASK_COLOURS[:turn]]


def quantity_style(quantity: str, top: float, unit: str, *, visible: bool = True) -> Style:
    """In the colours of the report, and clear at zero, where a map has no value."""
    from matplotlib import colormaps

    ramp = colour_ramp(quantity, colormaps[COLOUR_MAPS[quantity]](np.linspace(0, 1, 64)))
    return Style(ramp | {"low_color": "transparent"}, (0, top), visible=visible, unit=unit)


_DIVERGING = colour_ramp("residual", ["#2166ac", "#67a9cfb0", "#f7f7f700", "#ef8a62b0", "#b2182b"])


def diverging_style(top: float, unit: str) -> Style:
    return Style(_DIVERGING, (-top, top), unit=unit)


def activity_style(top: float, units: str | None, *, visible: bool = True) -> Style:
    return Style(COLOUR_MAPS["activity"], (0, top), 0.7, visible, units or "activity")


def tissue_style(tissue: str, *, visible: bool = True, is_alone: bool = False) -> Style:
    """Gray and white matter are faint, so that an MRI shows through, unless they are alone."""
    colour = tissue_colour(tissue)
    opacity = BRIGHT if is_alone or tissue in ("specific", "blood") else FAINT
    return Style(colour_ramp(tissue, [f"{colour}00", colour]), (0, 1), opacity, visible)


def anatomy_style(volume: Volume) -> Style:
    return Style("gray", (0, 1.25 * bright_end(volume.data)))


def is_anatomy(layer: Any) -> bool:
    origin = origin_of(layer)
    return (
        bool(origin and origin.role == "input" and origin.volume) and layer.colormap.name == "gray"
    )


def bright_end(values: np.ndarray, quantile: float = 0.999) -> float:
    some = values[(slice(None, None, 2 if values.size > 10**6 else 1),) * values.ndim]
    positive = some[np.isfinite(some) & (some > 0)]
    return float(np.quantile(positive.astype(np.float32), quantile)) if positive.size else 1.0


def informative_frame(scan: Scan) -> int:
    """The frame with the most counts, which shows the brain best."""
    means = np.nan_to_num(scan.data[::4, ::4, ::2], posinf=0, neginf=0).mean(axis=(0, 1, 2))
    return int(np.argmax(means * frame_weights(scan.timing, scan.n_frames)))


def scan_layer(scan: Scan) -> LayerData:
    # The bolus in the vessels would leave the tissue black, so limits follow the later frames.
    elapsed = np.cumsum(frame_weights(scan.timing, scan.n_frames))
    frames = {*np.searchsorted(elapsed, [0.5, 0.9]), informative_frame(scan)}
    top = max(bright_end(scan.data[..., frame]) for frame in frames)
    shown = geometry.to_display(scan.data, scan.grid)
    spans = np.array([_span(frame) for frame in shown])
    origin = Origin(scan.grid, geometry.display_grid(scan.grid), shown, scan=scan)
    origin = replace(origin, span=(spans.min(), spans.max()))
    return image_layer(origin, scan.name, activity_style(top, scan.units))


def volume_layer(
    volume: Volume,
    style: Style | None = None,
    *,
    tilt: np.ndarray = geometry.UPRIGHT,
    result: Result | None = None,
    role: str = "input",
) -> LayerData:
    """An image in `style`, or labels without one; resampled for display if it is oblique."""
    grid = geometry.tilted_like(volume.grid, tilt)
    values = volume.data
    if style is None and values.dtype.kind not in "iu":
        values = volume.whole_labels()
        values = values.astype(np.uint8) if values.max() < 256 else values
    values = resample(values, volume.grid, grid, order=int(style is not None))
    shown = geometry.to_display(values, grid)
    origin = Origin(volume.grid, geometry.display_grid(grid), shown, None, volume, result, role)
    if style is not None:
        return image_layer(replace(origin, span=_span(values)), volume.name, style)
    arguments = _placed(origin, volume.name) | {"opacity": 0.5}
    if values.max() <= 1:
        arguments["colormap"] = mask_colours()
    # The brush paints into this array, and the origin must remember it as it was.
    return np.array(shown, order="C"), arguments, "labels"


def opened_layer(
    volume: Volume,
    tilt: np.ndarray = geometry.UPRIGHT,
    warnings: tuple[str, ...] = (),
    static: Scan | None = None,
) -> LayerData:
    """`static` is the same file, read as a scan."""
    is_labels = looks_like_labels(volume)
    units = static.units or "" if static else ""
    is_activity = bool(static and static.tracer) or units == "SUV" or "Bq" in units
    content = content_of(volume, is_labels=is_labels, is_activity=is_activity)
    style = None if is_labels else _style_of(volume, content)
    if content.kind == "pet":
        style = activity_style(bright_end(volume.data), units)
    data = volume_layer(volume, style, tilt=tilt)
    data[1]["metadata"][KEY] = replace(
        data[1]["metadata"][KEY],
        content=content,
        warnings=warnings,
        static=static if content.kind in ("image", "pet") else None,
    )
    return data


def _style_of(volume: Volume, content: Content) -> Style:
    if content.kind == "image":
        return anatomy_style(volume)
    limits = (0, max(float(np.nanmax(volume.data)), 1e-6))
    if content.kind == "tissue" and (tissue := tissue_named(volume.name)):
        return replace(tissue_style(tissue), contrast_limits=limits)
    return Style(colour_ramp("mask", [f"{OUTLINE}00", OUTLINE]), limits, 0.5)


def image_layer(origin: Origin, name: str, style: Style) -> LayerData:
    arguments = asdict(style) | {"rgb": False}
    origin = replace(origin, unit=style.unit)
    del arguments["unit"]
    return origin.shown, _placed(origin, name) | arguments, "image"


def _span(values: np.ndarray) -> tuple[float, float]:
    ends = float(values.min()), float(values.max())
    if np.isfinite(ends).all():
        return ends
    known = np.isfinite(values)
    return float(values.min(where=known, initial=0)), float(values.max(where=known, initial=0))


def _placed(origin: Origin, name: str) -> dict[str, Any]:
    placing = geometry.transform(origin.shown_grid, origin.shown.ndim)
    return {"name": name, "metadata": {KEY: origin}, **placing}
