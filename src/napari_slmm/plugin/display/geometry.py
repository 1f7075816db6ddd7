"""Between a scan's grid and napari's world.

napari draws rows downwards, and cannot slice an oblique affine. So its world axes point
inferior, posterior and right, after the scan's own tilt has been taken out.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from napari_slmm.core.grid import Grid

AXIS_LABELS = ("S\u2192I", "A\u2192P", "L\u2192R")
PLANES = ("axial", "coronal", "sagittal")
"""By the world axis that each lies across."""
SIDES = ("SI", "AP", "LR")
"""Where each world axis starts and ends."""
UPRIGHT = np.eye(3)
_WORLD_FROM_RAS = np.array([[0.0, 0, -1], [0, -1, 0], [1, 0, 0]])


def tilt_of(grid: Grid) -> np.ndarray:
    """The directions of the grid's canonical axes, in RAS."""
    tilt = grid.canonical.affine[:3, :3] / grid.canonical.voxel_size
    return UPRIGHT if same_tilt(tilt, UPRIGHT) else tilt


def same_tilt(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.allclose(one, other, atol=2e-4))


def to_display(array: np.ndarray, grid: Grid) -> np.ndarray:
    """View (x, y, z, ...) as (..., z, y, x), with superior, anterior and left first."""
    return grid.to_stack(array)[..., ::-1, ::-1, :]


def display_grid(grid: Grid) -> Grid:
    """The grid of `to_display(array, grid).T`."""
    canonical, flip = grid.canonical, np.diag([1.0, -1, -1, 1])
    flip[1:3, 3] = np.array(canonical.shape[1:]) - 1
    return Grid(canonical.shape, canonical.affine @ flip, grid.space)


def to_world(points: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """RAS points, as columns, in napari's world."""
    return _WORLD_FROM_RAS @ np.linalg.solve(tilt, points)


def from_world(points: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    return tilt @ _WORLD_FROM_RAS.T @ points


def voxel_at(grid: Grid, point: Sequence[float], tilt: np.ndarray) -> tuple[int, int, int]:
    """Of two voxels that share a point of the world, it is the one that napari shows there."""
    shown = display_grid(grid)
    place = [*from_world(np.array(point[-3:], float), tilt), 1]
    index = np.rint(np.linalg.solve(shown.affine, place).round(6))
    return tuple(
        np.rint(np.linalg.solve(grid.affine, shown.affine @ index)[:3]).astype(int).tolist()
    )


def transform(grid: Grid, ndim: int) -> dict[str, Any]:
    """The layer arguments that put a displayed array in the world of its own tilt."""
    shown, time = display_grid(grid), ndim - 3
    return {
        "scale": (*([1.0] if time else []), *shown.voxel_size[::-1]),
        "translate": (*([0.0] if time else []), *to_world(shown.affine[:3, 3], tilt_of(grid))),
        "units": (*(["dimensionless"] if time else []), "mm", "mm", "mm"),
        "axis_labels": (*(["frame"] if time else []), *AXIS_LABELS),
    }


def grid_of_layer(layer: Any, shape: tuple[int, ...], tilt: np.ndarray) -> Grid:
    """The grid of a layer's transposed data, of (z, y, x) `shape`, wherever it now lies."""
    steps = np.vstack([np.zeros(layer.ndim), np.eye(layer.ndim)[::-1][:3]])
    points = np.array([layer.data_to_world(step) for step in steps])[:, -3:]
    if layer.ndim == 2:
        points = np.vstack([np.pad(points, ((0, 0), (1, 0))), [1, *points[0]]])
    corner, *ends = from_world(points.T, tilt).T
    affine = np.eye(4)
    affine[:3] = np.column_stack([*(ends - corner), corner])
    return Grid(shape[::-1], affine)


def tilted_like(grid: Grid, tilt: np.ndarray) -> Grid:
    """A grid with the axes of `tilt` that covers `grid`; `grid` itself if it has them."""
    if same_tilt(tilt_of(grid), tilt):
        return grid
    corners = np.array([(*c, 1) for c in product(*((0, n - 1) for n in grid.shape))]).T
    points = np.linalg.solve(tilt, (grid.affine @ corners)[:3])
    size, affine = grid.canonical.voxel_size, np.eye(4)
    affine[:3] = np.column_stack([tilt * size, tilt @ points.min(axis=1)])
    return Grid(tuple(np.ceil(np.ptp(points, axis=1) / size).astype(int) + 1), affine, grid.space)
