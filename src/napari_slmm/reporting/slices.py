"""Figures of maps over anatomy, in three views, with the subject's left on the left."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.timing import frame_weights
from napari_slmm.core.volume import Volume
from napari_slmm.reporting.colours import OUTLINE
from napari_slmm.reporting.sheet import Panel, Sheet

# In inches.
_GAP = 0.08
_TITLE = 0.26
_BAR = 0.62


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
    side = inches - _GAP
    tops = _BAR + np.cumsum(side * np.array(heights[::-1]) + _GAP)[::-1]
    sheet, white = Sheet(inches * len(panels), tops[0] + _TITLE), 1.15 * upper_limit(anatomy)

    def cut(image: np.ndarray, axis: int) -> np.ndarray:
        found = grid.to_stack(image)[(*window[:axis], centre[axis], *window[axis + 1 :])]
        # The head faces left, as in the viewer.
        return found[:, ::-1] if axis == 2 else found

    for column, panel in enumerate(panels):
        left, middle = inches * column + _GAP / 2, inches * (column + 0.5)
        sheet.text(middle, tops[0] + _GAP, panel.title, ha="center")
        for axis, top, high in zip(views or [0], tops, heights, strict=True):
            box = (left, left + side, top - side * high, top)
            sheet.picture(panel.over(cut(anatomy, axis) / white, cut(panel.image, axis)), box)
            if outline is not None:
                sheet.outline(cut(outline, axis), box, OUTLINE)
            if not column:
                sheet.sides(box, "AP" if axis == 2 else "LR")
        sheet.colour_bar(
            panel, (middle - 0.36 * inches, middle + 0.36 * inches, _BAR - 0.15, _BAR - 0.05)
        )
    return sheet.figure


def _window(stack: np.ndarray) -> tuple[slice, ...]:
    """The part of a stack that holds the head."""
    head = stack > 0.05 * upper_limit(stack)
    spans = [np.flatnonzero(head.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(s[0] - 3, 0), s[-1] + 4) if s.size else slice(None) for s in spans)


def mark_sides(axes: Axes, letters: str) -> None:
    for letter, x, side in zip(letters, (0.02, 0.98), ("left", "right"), strict=True):
        axes.text(x, 0.02, letter, color="white", size="small", ha=side, transform=axes.transAxes)
