"""The voxels of a mask, packed into rows, and the Gaussian blur H on them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.core.progress import checkpoint
from napari_slmm.kernels import loops
from napari_slmm.kernels.threads import run_split

_REACH_IN_SIGMAS = 3.5
# In a box of fewer than so many reaches, products with matrices are faster: 3 times for motion.
_AS_MATRICES = 6

Width = float | np.ndarray
"""A full width at half maximum in mm: one for all axes, or (z, y, x)."""


@lru_cache
def gaussian_taps(fwhm: float, spacing: float) -> np.ndarray:
    """The centre and one side of a sampled Gaussian that sums to one."""
    sigma = max(fwhm / FWHM_PER_SIGMA / spacing, 1e-6)
    taps = np.exp(-0.5 * (np.arange(int(_REACH_IN_SIGMAS * sigma + 0.5) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


@lru_cache
def _blur_matrix(size: int, fwhm: float, spacing: float) -> np.ndarray:
    from scipy import ndimage

    side = gaussian_taps(fwhm, spacing)
    taps = np.concatenate([side[:0:-1], side])
    return ndimage.correlate1d(np.eye(size, dtype=np.float32), taps, axis=0)


def as_rows(array: np.ndarray) -> np.ndarray:
    """The one array type that the kernels are compiled for."""
    return np.require(array, np.float32, ["C", "W"])


def combine(matrix: np.ndarray, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """`matrix @ rows` for a small matrix, or a single vector, and long rows."""
    small = as_rows(np.atleast_2d(matrix))
    if out is None:
        out = np.empty((len(small), rows.shape[1]), np.float32)
    run_split(loops.combine_rows, loops.count_chunks(rows.shape[1]), small, as_rows(rows), out)
    return out[0] if matrix.ndim == 1 else out


def along_axes(images: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """(..., z, y, x) `images`, with a matrix applied along each of z, y and x."""
    of_z, of_y, of_x = matrices
    *others, depth, height, width = images.shape
    found = of_z @ images.reshape(*others, depth, height * width)
    found = (found.reshape(-1, width) @ of_x.T).reshape(-1, height, len(of_x))
    return (of_y @ found).reshape(*others, len(of_z), len(of_y), len(of_x))


class Domain:
    """The N voxels of a (z, y, x) mask, in storage order.

    Blurring takes a map to be zero outside the mask and mirrors it at the image's faces, where
    the field of view ends and the activity does not. H is therefore symmetric, with norm <= 1.
    """

    def __init__(self, mask: np.ndarray, spacing: np.ndarray) -> None:
        self.mask = np.ascontiguousarray(mask, dtype=bool)
        self.spacing = np.asarray(spacing, dtype=float)
        plane = np.asarray(self.mask.any(axis=0))
        used = [
            np.flatnonzero(one)
            for one in (self.mask.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0))
        ]
        self.box = tuple(slice(int(index[0]), int(index[-1]) + 1) for index in used)
        self._inside = self.mask[self.box].copy()
        self.size = int(np.count_nonzero(self._inside))
        self.long_axes = np.array(self.mask.shape) > 1
        self.mean_spacing = float(np.exp(np.log(self.spacing[self.long_axes]).mean()))
        self._layouts: dict[tuple[int, ...], tuple] = {}

    def pack(self, stack: np.ndarray) -> np.ndarray:
        """(z, y, x) to (N,), or (rows, z, y, x) to (rows, N)."""
        if stack.ndim == 3:
            return stack[self.box][self._inside]
        packed = np.empty((len(stack), self.size), stack.dtype)

        def pack_rows(first: int, last: int) -> None:
            for row in range(first, last):
                checkpoint()
                packed[row] = self.pack(stack[row])

        run_split(pack_rows, len(stack))
        return packed

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        """Undo `pack`, with zero outside the mask."""
        stack = np.zeros((*rows.shape[:-1], *self.mask.shape), rows.dtype)
        for index in np.ndindex(rows.shape[:-1]):
            stack[index][self.box][self._inside] = rows[index]
        return stack

    def blur(self, rows: np.ndarray, fwhm: Width, out: np.ndarray | None = None) -> np.ndarray:
        checkpoint()
        source = as_rows(np.atleast_2d(rows))
        out = np.empty_like(source) if out is None else out
        widths = fwhm * self.long_axes
        taps = [gaussian_taps(*pair) for pair in zip(widths, self.spacing, strict=True)]
        reach = tuple(len(side) - 1 for side in taps)
        if sum(self._inside.shape) < _AS_MATRICES * sum(reach):
            matrices = self.blur_matrices(widths)
            within = [one[side, side].copy() for one, side in zip(matrices, self.box, strict=True)]
            run_split(self._through_matrices, len(source), source, within, out)
        elif any(reach):
            if reach not in self._layouts:
                self._layouts[reach] = self._layout(*reach)
            n_planes = len(source) * self.mask.shape[0]
            arguments = (source, out, *self._layouts[reach], *taps)
            # Each thread's part blurs again the planes within reach of its ends.
            run_split(loops.blur_planes, n_planes, *arguments, least=8 * reach[0] + 1)
        else:
            out[:] = source
        return out.reshape(rows.shape)

    def blur_matrices(self, fwhm: Width) -> list[np.ndarray]:
        """H along each of z, y and x."""
        axes = zip(self.mask.shape, fwhm * self.long_axes, self.spacing, strict=True)
        return [_blur_matrix(*axis) for axis in axes]

    def _through_matrices(
        self, first: int, last: int, rows: np.ndarray, matrices: list[np.ndarray], out: np.ndarray
    ) -> None:
        image = np.zeros(self._inside.shape, np.float32)
        for row in range(first, last):
            image[self._inside] = rows[row]
            out[row] = along_axes(image, matrices)[self._inside]

    def average(self, rows: np.ndarray, weights: np.ndarray, fwhm: Width) -> np.ndarray:
        """The local Gaussian mean of `rows` under `weights`; zero where no weight reaches."""
        return self.blur(rows * weights, fwhm) / np.maximum(self.blur(weights, fwhm), 1e-20)

    def deconvolve(
        self, values: np.ndarray, fwhm: Width, steps: int, ceiling: float = np.inf
    ) -> np.ndarray:
        """Accelerated steps towards the image from 0 to `ceiling` that blurs into `values`."""
        sharp = point = np.clip(values, 0, ceiling)
        for step in range(steps):
            new = np.clip(point - self.blur(self.blur(point, fwhm) - values, fwhm), 0, ceiling)
            sharp, point = new, new + np.float32(step / (step + 3)) * (new - sharp)
        return sharp

    def grow(self, region: np.ndarray, distance: float) -> np.ndarray:
        """A packed region, with the voxels whose centres lie within `distance` mm of its own."""
        from scipy import ndimage

        if not region.any():
            return region
        image = self.unpack(region)
        margins = (distance // self.spacing).astype(int)
        (tight,) = ndimage.find_objects(image.view(np.uint8))
        box = tuple(
            slice(max(side.start - margin, 0), side.stop + margin)
            for side, margin in zip(tight, margins, strict=True)
        )
        image[box] = ndimage.distance_transform_edt(~image[box], self.spacing) <= distance
        return self.pack(image)

    def within_blur_of(self, region: np.ndarray, reach: float) -> np.ndarray:
        """A packed region, with the voxels into which a blur would spill over 2.3 % of it.

        That blur carries so much `reach` mm beyond a flat edge, which is two standard deviations.
        A small region has less to spill, and so reaches less far.
        """
        return region | (self.blur(region, FWHM_PER_SIGMA * reach / 2) > 0.023)

    def widened(self, distance: float) -> "Domain":
        """The domain with the voxels within about `distance` mm of it."""
        left, whole = np.where(self.long_axes, distance, 0.0), self.mask.copy()
        margins = np.ceil(left / self.spacing).astype(int)
        sides = zip(self.box, margins, strict=True)
        box = tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in sides)
        mask = whole[box].copy()
        # Steps along one axis, then along all at once, round the corners off.
        while (axes := np.flatnonzero(left >= self.spacing / 2)).size:
            source = mask.copy()
            for axis in axes:
                before = np.moveaxis(source, axis, 0)
                after = np.moveaxis(mask, axis, 0)
                after[1:] |= before[:-1]
                after[:-1] |= before[1:]
                if round(left[axis] / self.spacing[axis]) % 3 == 0:
                    source = mask.copy()
            left[axes] -= self.spacing[axes]
        whole[box] = mask
        return Domain(whole, self.spacing)

    def indices(self, voxels: np.ndarray) -> np.ndarray:
        """(n, 3): z, y and x of some packed voxels."""
        return np.column_stack(np.unravel_index(np.flatnonzero(self.mask)[voxels], self.mask.shape))

    def clusters(self, region: np.ndarray, *, by_corners: bool = False) -> np.ndarray:
        """Number the connected parts of a packed region from 1, with 0 elsewhere."""
        from scipy import ndimage

        touching = np.ones((3, 3, 3)) if by_corners else None
        return ndimage.label(self.unpack(region)[self.box], touching)[0][self._inside]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(6, N): the voxel before and after along z, y and x; itself at the mask's edge."""
        own = np.arange(self.size, dtype=np.int32)
        number = np.full(np.add(self._inside.shape, 2), -1, np.int32)
        number[1:-1, 1:-1, 1:-1][self._inside] = own
        table = np.empty((6, self.size), np.uint32)
        for side in range(6):
            window = [slice(1, -1)] * 3
            window[side // 2] = slice(2, None) if side % 2 else slice(None, -2)
            found = number[tuple(window)][self._inside]
            table[side] = np.where(found < 0, own, found)
        return table

    @cached_property
    def _runs(self) -> tuple[np.ndarray, ...]:
        """z, y, x and length of each unbroken stretch of the mask along x, within the box."""
        edges = np.diff(np.pad(self._inside, ((0, 0), (0, 0), (1, 1))).view(np.int8), axis=2)
        z, y, x = np.unravel_index(np.flatnonzero(edges), edges.shape)
        return z[::2], y[::2], x[::2], x[1::2] - x[::2]

    def _layout(self, reach_z: int, reach_y: int, reach_x: int) -> tuple:
        """Where `loops.blur_planes` puts each voxel in a plane padded by the blur's reach."""
        z, y, x, length = self._runs
        n_planes = self.mask.shape[0]
        height, width = self._inside.shape[1] + 2 * reach_y, self._inside.shape[2] + 2 * reach_x
        runs = np.column_stack(
            [(y + reach_y) * width + x + reach_x, np.cumsum(length) - length, length]
        )
        plane_runs = np.searchsorted(z + self.box[0].start, np.arange(n_planes + 1))

        def mirrored(axis: int, reach: int) -> np.ndarray:
            side = self.box[axis]
            index = np.pad(np.arange(self.mask.shape[axis]), reach, mode="symmetric")
            return index[side.start : side.stop + 2 * reach] - side.start + reach

        origin = (mirrored(1, reach_y)[:, None] * width + mirrored(2, reach_x)).ravel()
        beyond = np.flatnonzero(origin != np.arange(origin.size))
        z_index = np.pad(np.arange(n_planes), reach_z, mode="symmetric")
        return runs, plane_runs, np.column_stack([beyond, origin[beyond]]), z_index, height, width
