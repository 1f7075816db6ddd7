"""The view as a figure for a paper, with outlines, colour bars, sides and a scale."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from napari_slmm.plugin.display.geometry import SIDES
from napari_slmm.plugin.display.legend import CanvasLegend, Picture
from napari_slmm.reporting.plots import new_figure

_INCHES_HIGH = 3.4
_MOST_LESIONS = 300


def view_figure(
    views: Sequence[Picture | np.ndarray],
    legend: CanvasLegend,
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
    if legend.key:
        swatches = [Patch(color=tuple(colour), label=name) for name, colour in legend.key.items()]
        figure.legend(handles=swatches, loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(caption, fontsize="small", parse_math=False)
    return figure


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
