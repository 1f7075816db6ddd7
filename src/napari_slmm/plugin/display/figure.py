"""The view as a figure for a paper, with outlines, colour bars, sides and a scale."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from napari_slmm.plugin.display.geometry import SIDES, from_world
from napari_slmm.plugin.display.legend import (
    CanvasLegend,
    Picture,
    head_in,
    hex_of,
    legend_of,
    outline_key,
    picture_of,
)
from napari_slmm.reporting.colours import round_ticks
from napari_slmm.reporting.figure import new_figure
from napari_slmm.reporting.mosaic import Tile, mosaic_of, place_label, spread
from napari_slmm.reporting.plots import plain
from napari_slmm.reporting.sheet import Panel

_INCHES_HIGH = 3.4
_MOST_LESIONS = 300
_TILE_PIXELS = 500


def view_figure(
    views: Sequence[Picture | np.ndarray],
    legend: CanvasLegend,
    outlines: Mapping[str, str],
    caption: str,
    ways: Sequence[Sequence[int]],
    sides: Sequence[str],
) -> Figure:
    """A view is a plane, or a screenshot in 3D with its `sides`. Its `ways` are -1 if flipped."""
    shapes = [(view.rgb if isinstance(view, Picture) else view).shape for view in views]
    widths = [shape[1] / shape[0] for shape in shapes]
    figure = new_figure(
        _INCHES_HIGH * sum(widths) + 0.9 * len(legend.bars) + 0.2, _INCHES_HIGH + 0.7
    )
    cells = figure.subplots(1, len(views), squeeze=False, width_ratios=widths)[0]
    for axes, view, way in zip(cells, views, ways, strict=True):
        axes.set_axis_off()
        if isinstance(view, Picture):
            _draw_plane(axes, view, way)
        else:
            axes.imshow(view)
            _draw_sides(axes, sides)
    for bar in legend.bars:
        colours = ListedColormap(bar.colours[:, :3] * bar.colours[:, 3:])
        scale = figure.colorbar(
            ScalarMappable(Normalize(*bar.limits), colours), ax=list(cells), shrink=0.8, pad=0.02
        )
        scale.set_label(f"{bar.title} ({bar.unit})", parse_math=False)
        scale.set_ticks(round_ticks(*bar.limits, 6))
    swatches = [Patch(color=tuple(colour), label=name) for name, colour in legend.key.items()]
    # On black, as they are in the picture.
    swatches += [
        Patch(facecolor="black", edgecolor=colour, lw=1.5, label=plain(name))
        for name, colour in outlines.items()
    ]
    if swatches:
        columns = 3 * len(views)
        figure.legend(handles=swatches, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(caption, fontsize="small", parse_math=False)
    return figure


def view_mosaic(
    layers: Sequence[Any],
    point: Sequence[float],
    axis: int,
    tilt: np.ndarray,
    slices: int | Sequence[float],
    caption: str,
    *,
    is_mirrored: bool,
) -> Figure:
    """The layers in slices across a world `axis`, of which one is the `point`'s."""
    bounds, along = head_in(layers), 2 - axis
    middle = bounds.mean(axis=0)

    def in_ras(place: float) -> float:
        return float(from_world(np.where(np.arange(3) == axis, place, middle), tilt)[along])

    ends = sorted(map(in_ras, bounds[:, axis]))
    tiles = []
    for place in spread(
        slices, ends[0], ends[1], in_ras(np.clip(point[axis - 3], *bounds[:, axis]))
    ):
        at = list(point)
        at[axis - 3] = (place - in_ras(0)) / (in_ras(1) - in_ras(0))
        picture = picture_of(layers, at, axis, bounds, _TILE_PIXELS)
        tiles.append(_tile(picture, place_label(along, place), -1 if is_mirrored else 1))
    legend = legend_of(layers)
    bars = [
        Panel(
            bar.title,
            np.empty(0),
            ListedColormap(bar.colours),
            bar.limits[1],
            bar.unit,
            bar.limits[0],
        )
        for bar in legend.all_bars
    ]
    bars = [replace(bar, title=caption) if bar.title == "PET" and caption else bar for bar in bars]
    sides = np.delete(SIDES, axis)[1][:: -1 if is_mirrored else 1]
    return mosaic_of(tiles, bars, outline_key(layers), sides)


def _tile(picture: Picture, label: str, across: int) -> Tile:
    outlines = []
    for labels, colours in picture.outlines:
        for one in np.unique(labels[colours[..., 3] > 0])[:_MOST_LESIONS]:
            inside = labels == one
            outlines.append((inside[::-1, ::across], hex_of(colours[inside][0])))
    return Tile(picture.rgb[::-1, ::across], outlines, label)


def _draw_plane(axes: Axes, picture: Picture, ways: Sequence[int]) -> None:
    (top, bottom), (left, right) = picture.box
    axes.imshow(picture.rgb, extent=(left, right, bottom, top), interpolation="none")
    for labels, colours in picture.outlines:
        for label in np.unique(labels[colours[..., 3] > 0])[:_MOST_LESIONS]:
            inside = labels == label
            if not inside.all() and min(inside.shape) > 1:
                colour = tuple(colours[inside][0, :3])
                extent = (left, right, top, bottom)
                axes.contour(
                    inside, [0.5], colors=[colour], linewidths=0.8, extent=extent, origin="lower"
                )
    axes.set(ylim=(bottom, top)[:: ways[0]], xlim=(left, right)[:: ways[1]])
    sides = zip(np.delete(SIDES, picture.axis), ways, strict=True)
    _draw_sides(axes, [letters[::way] for letters, way in sides])
    length = 20 if right - left > 80 else 5
    fraction = length / (right - left)
    axes.plot([0.04, 0.04 + fraction], [0.03, 0.03], color="white", lw=2, transform=axes.transAxes)
    axes.text(0.04, 0.045, f"{length} mm", color="white", size="x-small", transform=axes.transAxes)


def _draw_sides(axes: Axes, sides: Sequence[str]) -> None:
    places = ((0.5, 0.965), (0.5, 0.035), (0.03, 0.5), (0.97, 0.5))
    for letter, place in zip("".join(sides), places, strict=False):
        axes.text(*place, letter, color="white", ha="center", va="center", transform=axes.transAxes)
