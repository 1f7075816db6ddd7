"""Tissue maps for phantoms: MNI152 anatomy with vessels and lesions drawn in."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mni import template
from napari_slmm.simulation import anatomy

Point = tuple[float, float, float]

_BRAIN_CENTRE = np.array([0.0, -17.0, 6.0])
# Centre lines in MNI mm, with each vessel's radius relative to the sagittal sinus.
_VESSELS = (
    (1.0, [(0, 48, 42), (0, 15, 64), (0, -25, 73), (0, -62, 60), (0, -88, 28), (0, -90, -12)]),
    (0.9, [(-52, -50, -30), (-38, -78, -24), (0, -90, -12), (38, -78, -24), (52, -50, -30)]),
    (0.7, [(0, -40, 8), (0, -90, -12)]),
    (0.6, [(-16, 0, -32), (-16, 4, -16), (-40, 8, -10)]),
    (0.6, [(16, 0, -32), (16, 4, -16), (40, 8, -10)]),
)


def centred_grid(voxel_size: Point, shape: tuple[int, ...] | None) -> Grid:
    """A grid around the head; just large enough for it unless `shape` is given."""
    size = np.array(voxel_size)
    shape = shape or tuple(np.ceil(np.array([184, 220, 184]) / size).astype(int))
    affine = np.diag([*size, 1.0])
    affine[:3, 3] = _BRAIN_CENTRE - size * (np.array(shape) - 1) / 2
    return Grid(shape, affine)


def tissue_map(kind: str, grid: Grid) -> np.ndarray:
    """The template's fraction of gray or white matter in each voxel."""
    source = template(kind)
    width = np.maximum(grid.voxel_size - 1, 0) / np.sqrt(12)
    return Volume(ndimage.gaussian_filter(source.data, width), source.affine).values_on(grid)


def offsets(grid: Grid, point: Point) -> list[np.ndarray]:
    """x, y and z of each voxel from `point` in mm, as arrays that broadcast to the grid."""
    indices = np.ogrid[tuple(slice(n) for n in grid.shape)]
    return [
        (index * grid.affine[axis, axis] + grid.affine[axis, 3] - point[axis]).astype(np.float32)
        for axis, index in enumerate(indices)
    ]


def vessel_map(grid: Grid, radius: float) -> np.ndarray:
    """The fraction of each voxel that lies in a large vessel."""
    fraction = np.zeros(grid.shape, np.float32)
    for relative_radius, points in _VESSELS:
        for start, end in pairwise(points):
            direction = np.subtract(end, start, dtype=np.float32)
            position = offsets(grid, start)
            along = sum(p * d for p, d in zip(position, direction, strict=True))
            along = np.clip(along / (direction @ direction), 0, 1)
            distance = np.sqrt(
                sum((p - along * d) ** 2 for p, d in zip(position, direction, strict=True))
            )
            inside = (relative_radius * radius - distance) / grid.voxel_size.mean() + 0.5
            fraction = np.maximum(fraction, np.clip(inside, 0, 1), dtype=np.float32)
    return fraction


def lesion_map(grid: Grid, centre: Point, radius: float, edge: float) -> np.ndarray:
    """The fraction of each voxel in an ovoid whose border fades over `edge` mm."""
    x, y, z = offsets(grid, centre)
    depth = radius - np.sqrt((x * 1.1) ** 2 + (y / 1.2) ** 2 + (z * 1.1) ** 2)
    return np.clip(depth / max(edge, 1e-6) + 0.5, 0, 1).astype(np.float32)


def head_layers(brain: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks of the CSF, the scalp and the whole head around a brain."""
    closed = ndimage.gaussian_filter(brain.astype(np.float32), 3 / grid.voxel_size) > 0.4
    cranium = ndimage.binary_fill_holes(closed | brain)
    distance = ndimage.distance_transform_edt(~cranium, sampling=grid.voxel_size)
    return (distance <= 3) & ~brain, (distance > 7) & (distance <= 13), distance <= 13


def ellipsoid(grid: Grid, centre: Point, semi_axes: Point) -> np.ndarray:
    x, y, z = (mm / axis for mm, axis in zip(anatomy.offsets(grid, centre), semi_axes, strict=True))
    return x**2 + y**2 + z**2 <= 1


def regions(grid: Grid) -> dict[str, np.ndarray]:
    """Rough places, to be cut with a tissue's own map."""

    def both_sides(x: float, y: float, z: float, semi_axes: tuple) -> np.ndarray:
        return ellipsoid(grid, (x, y, z), semi_axes) | ellipsoid(grid, (-x, y, z), semi_axes)

    cerebellum = ellipsoid(grid, (0, -60, -44), (58, 38, 28))
    return {
        "thalami": both_sides(11, -18, 8, (11, 16, 10)),
        "striatum": both_sides(25, 2, 1, (9, 18, 12)) | both_sides(13, 12, 10, (7, 13, 11)),
        "cerebellum": cerebellum,
        "cerebrum": ~cerebellum & ~ellipsoid(grid, (0, -28, -35), (20, 20, 40)),
    }


def blurred(image: np.ndarray, fwhm: float, grid: Grid) -> np.ndarray:
    return ndimage.gaussian_filter(image, fwhm / FWHM_PER_SIGMA / grid.voxel_size)
