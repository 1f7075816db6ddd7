"""Where voxels lie in millimetres, and moving arrays between grids."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from nibabel import Nifti1Header, Nifti1Image, orientations
from nibabel.affines import apply_affine, from_matvec

from napari_slmm.core.errors import InputError

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
ALIGNED = 2
"""NIfTI's code for a space that is neither the scanner's nor a template's."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A voxel grid: its (x, y, z) shape and the affine from indices to RAS millimetres.

    `space` is the NIfTI code of that coordinate system, kept so that outputs carry it too.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    space: int = 1

    def __post_init__(self) -> None:
        affine = np.array(self.affine, dtype=float)
        if (
            affine.shape != (4, 4)
            or not np.isfinite(affine).all()
            or abs(np.linalg.det(affine[:3, :3])) < 1e-12
        ):
            raise InputError("The affine is not an invertible 4 x 4 matrix: voxels have no size.")
        object.__setattr__(self, "affine", affine)
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3]))) / 1000

    @cached_property
    def _orientation(self) -> np.ndarray:
        return orientations.io_orientation(self.affine)

    @cached_property
    def canonical(self) -> "Grid":
        """The same voxels, with the axes reordered and flipped to lie nearest to RAS."""
        affine = self.affine @ orientations.inv_ornt_aff(self._orientation, self.shape)
        return Grid(tuple(self.canonical_axes(np.array(self.shape))), affine, self.space)

    def canonical_axes(self, per_axis: np.ndarray) -> np.ndarray:
        """Reorder one value per stored axis into canonical order."""
        return per_axis[np.argsort(self._orientation[:, 0])]

    @property
    def stack_spacing(self) -> np.ndarray:
        """The voxel size along the (z, y, x) axes of `to_stack`."""
        return self.canonical_axes(self.voxel_size)[::-1].round(5)

    def stack_widths(self, fwhm: float | tuple[float, ...] | None) -> np.ndarray:
        """One width, or one per stored axis, along (z, y, x); 0 across a single slice."""
        widths = np.broadcast_to(fwhm or 0.0, 3) * (np.array(self.shape) > 1)
        return self.canonical_axes(widths)[::-1]

    def to_stack(self, array: np.ndarray) -> np.ndarray:
        """View an (x, y, z, ...) array as (..., z, y, x) on the canonical grid."""
        return orientations.apply_orientation(array, self._orientation).T

    def from_stack(self, stack: np.ndarray) -> np.ndarray:
        """Undo `to_stack`."""
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._orientation)
        return orientations.apply_orientation(stack.T, back)

    def describe_in(self, header: Any) -> None:
        """Give a NIfTI header this grid's affine, space and unit."""
        header.set_xyzt_units("mm")
        header.set_sform(self.affine, self.space or ALIGNED)
        directions = self.affine[:3, :3] / self.voxel_size
        # A qform cannot hold a shear, and a wrong one is worse than none.
        is_rigid = np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)
        header.set_qform(self.affine, (self.space or ALIGNED) if is_rigid else 0)

    def nifti_of(self, data: Any) -> Nifti1Image:
        """A copy of (x, y, z) or (x, y, z, t) values, as nibabel's image on this grid."""
        values = np.array(data, np.uint8 if data.dtype == bool else data.dtype)
        header = Nifti1Header()
        self.describe_in(header)
        return Nifti1Image(values, header.get_best_affine(), header, dtype=values.dtype)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)


def resample(array: np.ndarray, source: Grid, target: Grid, *, order: int = 1) -> np.ndarray:
    """Interpolate a 3D array onto `target` through the affines, with zero outside it."""
    if source.matches(target):
        return array
    if source.canonical.matches(target.canonical):
        return target.from_stack(source.to_stack(array))
    from scipy import ndimage

    # Between canonical grids, ties fall the same way whatever the order of storage.
    mapping = np.linalg.inv(source.canonical.affine) @ target.canonical.affine
    values = source.to_stack(array).T
    moved = ndimage.affine_transform(
        values.astype(np.float32) if order else values,
        mapping.round(6),
        output_shape=target.canonical.shape,
        order=order,
        mode="grid-constant",
    )
    return target.from_stack(moved.T)


def cropped(mask: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """The box around a mask that is not empty, and its grid."""
    used = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    part = mask[tuple(slice(side[0], side[-1] + 1) for side in used)]
    corner = from_matvec(np.eye(3), [side[0] for side in used])
    return part, Grid(part.shape, grid.affine @ corner, grid.space)


def resample_mask(mask: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Where a mask interpolates to a half or more."""
    return resample_sparse(mask, source, target, order=1)


def resample_sparse(array: np.ndarray, source: Grid, target: Grid, *, order: int) -> np.ndarray:
    """As `resample`, for a mask or painted labels: only the box around them is visited."""
    if source.canonical.matches(target.canonical):
        return resample(array, source, target)
    moved = np.zeros(target.shape, array.dtype)
    if not array.any():
        return moved
    array, source = cropped(array, source)
    corners = list(product(*((-1, side) for side in source.shape)))
    reach = apply_affine(np.linalg.inv(target.affine) @ source.affine, corners)
    low = np.maximum(np.floor(reach.min(axis=0)), 0).astype(int)
    high = np.minimum(np.ceil(reach.max(axis=0)) + 1, target.shape).astype(int)
    if (high > low).all():
        box = Grid(tuple(high - low), target.affine @ from_matvec(np.eye(3), low))
        values = resample(array, source, box, order=order)
        moved[tuple(map(slice, low, high))] = values >= 0.5 if array.dtype == bool else values
    return moved


def coarsened(array: np.ndarray, grid: Grid, size: float) -> tuple[np.ndarray, Grid]:
    """The means over blocks of about `size` mm, and their grid."""
    block = np.clip(np.rint(size / grid.voxel_size), 1, grid.shape).astype(int)
    for axis, step in enumerate(block):
        layers = np.moveaxis(array, axis, 0)
        whole = len(layers) // step * step
        total: Any = sum(layers[first:whole:step].astype(np.float32) for first in range(step))
        array = np.moveaxis(total / np.float32(step), 0, axis)
    scaling = np.diag([*block, 1.0])
    scaling[:3, 3] = (block - 1) / 2
    return array, Grid(array.shape, grid.affine @ scaling, grid.space)


def enlarged(values: np.ndarray, coarse: Grid, grid: Grid) -> np.ndarray:
    """Undo `coarsened`, by linear interpolation along each axis."""
    for axis, step in enumerate(np.rint(coarse.voxel_size / grid.voxel_size)):
        place = np.clip((np.arange(grid.shape[axis]) + 0.5) / step - 0.5, 0, coarse.shape[axis] - 1)
        low = place.astype(int)
        above = np.expand_dims(np.float32(place - low), [a for a in range(3) if a != axis])
        values = (
            values.take(low, axis) * (1 - above) + values.take(low + 1, axis, mode="clip") * above
        )
    return values


def resample_mean(array: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """As `resample`, but each voxel of `target` gets about the mean of what it covers."""
    size = float(np.prod(target.voxel_size) ** (1 / 3))
    # Interpolation itself averages over about a voxel and a half of the source.
    sigma = np.sqrt(np.maximum((size / source.voxel_size) ** 2 - 2, 0) / 12)
    if sigma.any() and not source.canonical.matches(target.canonical):
        from scipy import ndimage

        array = ndimage.gaussian_filter(array, sigma, truncate=2.5)
    return resample(array, source, target)
