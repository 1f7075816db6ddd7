"""A map as a mosaic of axial slices, with the subject's left on the left."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from napari_slmm.core.grid import Grid
from napari_slmm.reporting.sheet import Panel
from napari_slmm.reporting.slices import upper_limit

# In inches.
_WIDTH, _BAR = 11.4, 1.0
_COLUMNS = 8


def mosaic_figure(
    panel: Panel, anatomy: np.ndarray, grid: Grid, heights: Sequence[float], sides: Sequence[str]
) -> Figure:
    """Both are (x, y, z) on a `grid` along RAS. `heights` are in mm, and `sides` name the two."""
    box = tuple(
        slice(used[0], used[-1] + 1)
        for used in (np.flatnonzero((anatomy > 0).any(axis=other)) for other in ((1, 2), (0, 2)))
    )
    wide, high = np.multiply(anatomy[box].shape[:2], grid.voxel_size[:2])
    rows, side = -(-len(heights) // _COLUMNS), (_WIDTH - _BAR) / _COLUMNS
    figure = Figure((_WIDTH, rows * side * high / wide), facecolor="black")
    margins = {
        "left": 0,
        "right": 1 - _BAR / _WIDTH,
        "bottom": 0,
        "top": 1,
        "wspace": 0,
        "hspace": 0,
    }
    cells = figure.subplots(rows, _COLUMNS, squeeze=False, gridspec_kw=margins).ravel()
    white = 1.1 * upper_limit(anatomy)
    for axes in cells:
        axes.set_axis_off()
    for axes, height in zip(cells, heights, strict=False):
        cut = (*box, round((height - grid.affine[2, 3]) / grid.affine[2, 2]))
        axes.imshow(anatomy[cut].T, "gray", vmin=0, vmax=white, origin="lower")
        scale = {"vmin": panel.bottom, "vmax": panel.top, "interpolation": "nearest"}
        shown = axes.imshow(panel.image[cut].T, panel.colours, origin="lower", **scale)
        style = {"color": "white", "size": "x-small", "transform": axes.transAxes}
        axes.text(0.02, 0.99, f"{height:+g}", va="top", **style)
        if axes is cells[0]:
            axes.text(0.02, 0.01, sides[0], **style)
            axes.text(0.98, 0.01, sides[1], ha="right", **style)
    bar = figure.colorbar(shown, figure.add_axes((1 - 0.85 * _BAR / _WIDTH, 0.1, 0.01, 0.8)))
    bar.set_label(panel.unit, color="white", size="small", parse_math=False)
    bar.ax.tick_params(colors="white", labelsize="small")
    return figure
