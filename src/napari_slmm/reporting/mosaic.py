"""A mosaic of slices, with its colour bars and a legend of its outlines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, cropped
from napari_slmm.core.volume import Volume
from napari_slmm.reporting.figure import JOURNAL_INCHES
from napari_slmm.reporting.sheet import Panel, Sheet
from napari_slmm.reporting.slices import upper_limit

PLANES = ("sagittal", "coronal", "axial")
"""By the axis of RAS that each lies across."""
_MOST_SLICES = 120
_LEAST_BRAIN_ML = 800
# In mm: a pixel's side, and the room around the head.
_PIXEL, _MARGIN = 0.5, 6.0
# In inches: the height of a colour bar with its words, and of a line of the legend.
_BAR, _LINE = 0.72, 0.18
_MOST_IN_LINE = 5
_SHORT_NAME = 14


@dataclass(frozen=True, eq=False)
class Tile:
    """A slice, with its first row at the bottom."""

    colours: np.ndarray
    """(rows, columns, 3)."""
    outlines: Sequence[tuple[np.ndarray, str]]
    """Masks (rows, columns), each with its colour."""
    label: str


class Outline(NamedTuple):
    mask: Volume
    colour: str


def mosaic_of(
    tiles: Sequence[Tile],
    bars: Sequence[Panel],
    legend: Mapping[str, str],
    sides: Sequence[str],
    width: float = JOURNAL_INCHES,
    columns: int | None = None,
) -> Figure:
    """`legend` has the colour of each outline by its name. `sides` name the left and the right."""
    columns = columns or min(len(tiles), 4 if len(tiles) <= 16 else 6)
    wide = width / columns
    high = wide * np.divide(*tiles[0].colours.shape[:2])
    bar_columns = min(len(bars), 3) or 1
    above_bars = _BAR * -(-len(bars) // bar_columns)
    are_short = max(map(len, legend), default=0) <= _SHORT_NAME
    in_line = min(len(legend) or 1, _MOST_IN_LINE if are_short else 3)
    above_legend = above_bars + _LINE * -(-len(legend) // in_line) + 0.05
    height = above_legend + high * -(-len(tiles) // columns)
    sheet = Sheet(width, height, is_dark=True)
    for number, tile in enumerate(tiles):
        left, top = wide * (number % columns), height - high * (number // columns)
        box = (left, left + wide, top - high, top)
        sheet.picture(tile.colours, box)
        # An edge that two zones share is the inner one's.
        for mask, colour in reversed(tile.outlines):
            sheet.outline(mask, box, colour)
        sheet.text(left + 0.04, top - 0.04, tile.label, size="x-small", va="top")
        if not number:
            sheet.sides(box, sides)
    for number, (name, colour) in enumerate(legend.items()):
        row, column = divmod(number, in_line)
        x = width * (column + 0.5) / in_line - (0.55 if are_short else 1.1)
        y = above_legend - _LINE * (row + 0.75)
        sheet.lines([[(x, y), (x + 0.22, y)]], colour, 1.5)
        sheet.text(x + 0.28, y, name, size="small", va="center")
    for number, bar in enumerate(bars):
        middle = width * (number % bar_columns + 0.5) / bar_columns
        top = above_bars - _BAR * (number // bar_columns)
        sheet.text(middle, top - 0.16, bar.title, size="small", ha="center")
        sheet.colour_bar(bar, (middle - 0.95, middle + 0.95, top - 0.31, top - 0.22))
    return sheet.figure


def spread(slices: int | Sequence[float], low: float, high: float, through: float) -> np.ndarray:
    """In mm: the places that were given, or so many even ones of which one lies `through` there."""
    is_count = np.ndim(slices) == 0
    count = int(np.ravel(slices)[0] if is_count else np.size(slices))
    if not 1 <= count <= _MOST_SLICES:
        raise InputError(f"A mosaic has 1 to {_MOST_SLICES} slices, not {count}.")
    if not is_count:
        places = np.ravel(slices).astype(float)
        if not np.all((places >= low - _MARGIN) & (places <= high + _MARGIN)):
            raise InputError(f"The slices must lie within the map, {low:.0f} to {high:.0f} mm.")
        return places
    step = (high - low) / (count + 1)
    places = low + step * np.arange(1, count + 1)
    return np.unique(places + through - places[np.abs(places - through).argmin()])


def place_label(axis: int, place: float) -> str:
    return f"{'xyz'[axis]} = {place:z.0f}".replace("-", "\u2212")


def map_mosaic(
    panel: Panel,
    grid: Grid,
    anatomy: Volume | None,
    outlines: Mapping[str, Outline],
    plane: str,
    slices: int | Sequence[float],
    through: np.ndarray | None = None,
    sides: Sequence[str] | None = None,
    width: float = JOURNAL_INCHES,
    columns: int | None = None,
) -> Figure:
    """Of a map on a `grid`, along whose axes it is cut. `through` is a point in RAS mm."""
    if plane not in PLANES:
        raise InputError(f"The plane is axial, coronal or sagittal, not {plane!r}.")
    axis = PLANES.index(plane)
    directions = grid.canonical.affine[:3, :3] / grid.canonical.voxel_size
    corners = np.linalg.solve(directions, _corners(panel, grid, anatomy).T)
    low, high = corners.min(axis=1), corners.max(axis=1)
    middle = (low + high) / 2
    centre = middle if through is None else np.linalg.solve(directions, through)
    # A tilted scan's slices are named by where their middles lie in RAS.
    slope = directions[axis, axis]
    offset = directions[axis] @ middle - slope * middle[axis]
    places = spread(slices, *(slope * one[axis] + offset for one in (low, high, centre)))
    lines = [np.arange(a - _MARGIN, b + _MARGIN, _PIXEL) for a, b in zip(low, high, strict=True)]
    white = 1.1 * upper_limit(anatomy.data) if anatomy else 1.0
    tiles = []
    for place in places:
        lines[axis] = np.array([(place - offset) / slope])
        points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).squeeze(axis) @ directions.T
        # The head faces left.
        points = (points[::-1] if plane == "sagittal" else points).swapaxes(0, 1)
        values = _at(panel.image, grid.affine, points, 0, np.nan)
        gray = (
            _at(anatomy.data, anatomy.affine, points, 1) / white if anatomy else 0 * points[..., 0]
        )
        edges = [(_at(m.data, m.affine, points, 0) > 0, colour) for m, colour in outlines.values()]
        tiles.append(Tile(panel.over(gray, values), edges, place_label(axis, place)))
    legend = {name: one.colour for name, one in outlines.items()}
    sides = sides or ("AP" if plane == "sagittal" else "LR")
    return mosaic_of(tiles, [panel], legend, sides, width, columns)


def _corners(panel: Panel, grid: Grid, anatomy: Volume | None) -> np.ndarray:
    """(8, 3) in RAS mm: of the box around the map's values, or around the head if they are few."""
    shown = np.isfinite(panel.image) & (panel.image != 0)
    if anatomy and shown.sum() * grid.voxel_ml < _LEAST_BRAIN_ML:
        shown = shown | (anatomy.values_on(grid, order=0) > 0.2 * upper_limit(anatomy.data))
    part, box = cropped(shown if shown.any() else ~shown, grid)
    return apply_affine(box.affine, list(product(*((0, size - 1) for size in part.shape))))


def _at(
    image: np.ndarray, affine: np.ndarray, points: np.ndarray, order: int, outside: float = 0.0
) -> np.ndarray:
    voxels = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(image, voxels, np.float32, order, "grid-constant", outside)
