"""Figures of maps over anatomy, in three views, with the subject's left on the left."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure
from scipy import ndimage

from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.timing import frame_weights
from napari_slmm.core.volume import Volume
from napari_slmm.reporting.colours import COLOUR_MAPS, LEAST_SPECIFIC_SHOWN, OUTLINE, tissue_colour

# In inches.
_GAP = 0.08
_TITLE = 0.26
_BAR = 0.72


@dataclass(frozen=True, eq=False)
class Panel:
    """One column of a figure: an (x, y, z) map, with its colours from `bottom` to `top`."""

    title: str
    image: np.ndarray
    colours: Colormap | str
    top: float = 1.0
    unit: str = ""
    bottom: float = 0.0


def tissue_panel(tissue: str, image: np.ndarray, title: str | None = None) -> Panel:
    ends = [to_rgba(tissue_colour(tissue), alpha) for alpha in (0, 1)]
    colours = LinearSegmentedColormap.from_list(tissue, ends)
    return Panel(title or tissue, image, colours, unit="fraction of the voxel")


def result_panels(result: Result) -> list[Panel]:
    panels = [tissue_panel(tissue, result.abundance(tissue)) for tissue in result.tissues]
    for index in range(0 if result.variability is None else result.variability.shape[3]):
        assert result.variability is not None
        image = np.where(
            result.abundance("specific") > LEAST_SPECIFIC_SHOWN,
            result.variability[..., index],
            np.nan,
        )
        colours = COLOUR_MAPS["variability"]
        panels.append(Panel(f"variability {index + 1}", image, colours, upper_limit(image), "B"))
    return panels


def upper_limit(image: np.ndarray, quantile: float = 0.99) -> float:
    positive = image[image > 0]
    return float(np.quantile(positive, quantile)) if positive.size else 1.0


def backdrop(result: Result, mri: Volume | None) -> np.ndarray:
    """The MRI on the result's grid; without one, the scan's mean as the model gives it."""
    if mri is not None:
        return mri.values_on(result.grid)
    area = frame_weights(result.timing, len(result.factors)) @ result.factors
    return result.abundances @ area.astype(np.float32)


def focus(result: Result) -> tuple[int, ...]:
    """The voxel (x, y, z) at the heart of the specific binding, or of the brain without any."""
    specific = result.abundance("specific")
    return heart(specific if specific.max() > 0.2 else result.mask, result.grid)


def heart(weights: np.ndarray, grid: Grid) -> tuple[int, ...]:
    """The voxel with most weight around it."""
    dense = ndimage.gaussian_filter(weights.astype(np.float32), 8 / grid.voxel_size, truncate=2.5)
    return tuple(int(i) for i in np.unravel_index((dense * (weights > 0)).argmax(), dense.shape))


def slice_figure(
    panels: Sequence[Panel],
    grid: Grid,
    anatomy: np.ndarray,
    voxel: tuple[int, ...],
    outline: np.ndarray | None = None,
    inches: float = 1.9,
) -> Figure:
    """A column per panel, and a row for each view through `voxel` that the scan has."""
    marker = np.zeros(grid.shape, bool)
    marker[voxel] = True
    centre = np.argwhere(grid.to_stack(marker))[0]
    window = _window(grid.to_stack(anatomy))
    sizes = grid.to_stack(anatomy)[window].shape * grid.stack_spacing
    views = [axis for axis in range(3) if min(np.delete(grid.canonical.shape[::-1], axis)) > 1]
    heights = [np.divide(*np.delete(sizes, axis)) for axis in views or [0]]
    figure, cells, bars = _laid_out(len(panels), inches, heights)
    white = 1.15 * upper_limit(anatomy)
    for row, axis in zip(cells, views or [0], strict=True):
        cut = (*window[:axis], centre[axis], *window[axis + 1 :])
        aspect = np.divide(*np.delete(grid.stack_spacing, axis))
        common = {"origin": "lower", "aspect": aspect, "interpolation": "nearest"}
        for axes, below, panel in zip(row, bars, panels, strict=True):
            axes.imshow(grid.to_stack(anatomy)[cut], "gray", vmin=0, vmax=white, **common)
            shown = axes.imshow(
                grid.to_stack(panel.image)[cut],
                panel.colours,
                vmin=panel.bottom,
                vmax=panel.top,
                **common,
            )
            if outline is not None and np.ptp(edge := grid.to_stack(outline)[cut].astype(float)):
                axes.contour(edge, [0.5], colors=OUTLINE, linewidths=0.7)
            axes.set_axis_off()
            if axis == 2:
                # The head faces left, as in the viewer.
                axes.invert_xaxis()
            if row is cells[0]:
                axes.set_title(panel.title, fontsize="medium", parse_math=False)
            if row is cells[-1]:
                bar = figure.colorbar(shown, below, orientation="horizontal")
                bar.set_label(panel.unit, size="small", parse_math=False)
        mark_sides(row[0], "AP" if axis == 2 else "LR")
    return figure


def _laid_out(
    count: int, inches: float, heights: list[float]
) -> tuple[Figure, list[list[Axes]], list[Axes]]:
    """The cells and the colour bars. Placing them by hand is twice as fast as an engine."""
    side = inches - _GAP
    width, height = inches * count, side * sum(heights) + _GAP * len(heights) + _TITLE + _BAR
    figure = Figure((width, height))

    def across(left: float, bottom: float, wide: float, high: float) -> list[Axes]:
        lefts = (inches * column + left for column in range(count))
        return [
            figure.add_axes((x / width, bottom / height, wide / width, high / height))
            for x in lefts
        ]

    bottoms = height - _TITLE - np.cumsum(side * np.array(heights) + _GAP)
    cells = [
        across(_GAP / 2, low, side, side * high) for low, high in zip(bottoms, heights, strict=True)
    ]
    return figure, cells, across(0.14 * inches, _BAR - 0.2, 0.72 * inches, 0.1)


def _window(stack: np.ndarray) -> tuple[slice, ...]:
    """The part of a stack that holds the head."""
    head = stack > 0.05 * upper_limit(stack)
    spans = [np.flatnonzero(head.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(s[0] - 3, 0), s[-1] + 4) if s.size else slice(None) for s in spans)


def mark_sides(axes: Axes, letters: str) -> None:
    for letter, x, side in zip(letters, (0.02, 0.98), ("left", "right"), strict=True):
        axes.text(x, 0.02, letter, color="white", size="small", ha=side, transform=axes.transAxes)
