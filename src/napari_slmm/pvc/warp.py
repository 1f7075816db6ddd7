"""The smooth displacement by which an MRI's labels still lie off, after the best rigid move."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.core.threads import in_parallel
from napari_slmm.kernels.domain import Domain, along_axes, as_rows
from napari_slmm.kernels.fractions import slope_along
from napari_slmm.kernels.threads import run_split

# In mm: the SD along each axis that is expected, the FWHM over which it changes, and the cells
# within which it is taken as constant.
_EXPECTED = 0.6
_SMOOTHNESS = 25.0
_CELL = 7.0


def gradient(domain: Domain, rows: np.ndarray) -> np.ndarray:
    """(3, R, N): the change per mm along z, y and x."""
    near, per_mm = domain.neighbours, (0.5 / domain.spacing).astype(np.float32)

    def along_axis(axis: int) -> np.ndarray:
        return (rows.take(near[2 * axis + 1], 1) - rows.take(near[2 * axis], 1)) * per_mm[axis]

    return np.array(in_parallel(along_axis, range(3)))


def along(domain: Domain, shift: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(R, N): u . gradient, for a `shift` u (3, N)."""
    steps = as_rows(shift / np.float32(2 * domain.spacing[:, None]))
    change = np.empty_like(rows)
    run_split(slope_along, domain.size, rows, steps, domain.neighbours, change)
    return change


def displaced(domain: Domain, shift: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(R, N): how a `shift` (3, N) changes an image, to second order."""
    change = along(domain, shift, rows)
    change += along(domain, shift / 2, change)
    return change


@dataclass(frozen=True, eq=False)
class Displacement:
    """`shift` (3, N) is in mm along z, y and x, for the voxels of the `domain`."""

    domain: Domain
    shift: np.ndarray

    def of_fractions(self, fractions: np.ndarray) -> np.ndarray:
        """(K, z, y, x) fractions of tissues, where the scan has them."""
        given = self.domain.pack(fractions)
        # Interpolating would blur a cortex that is only a voxel or two thick.
        moved = np.clip(given + displaced(self.domain, self.shift, given), 0, 1)
        return self.domain.unpack(moved / np.maximum(moved.sum(axis=0), 1))


class Warp:
    """A Gaussian random field u (3, N) in mm, which changes an image by u . gradient."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._step = np.maximum(np.rint(_CELL / domain.spacing), 1).astype(int)
        self._shape = -(-np.array(domain.mask.shape) // self._step)
        cells = np.arange(self._shape.prod()).reshape(self._shape)
        spread = np.ix_(
            *(np.arange(n) // s for n, s in zip(domain.mask.shape, self._step, strict=True))
        )
        self._cell = domain.pack(cells[spread])
        sigma = _SMOOTHNESS / FWHM_PER_SIGMA / (self._step * domain.spacing) * domain.long_axes
        self._gain = _EXPECTED * np.sqrt(np.prod(2 * np.sqrt(np.pi) * sigma[domain.long_axes]))
        self._smoothing = [
            ndimage.gaussian_filter(np.eye(n), (one, 0), mode="constant", truncate=3)
            for n, one in zip(self._shape, sigma, strict=True)
        ]

    def fit(self, slopes: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The most probable u, for a `residual` (R, N) whose precision is `weights` (R, N)."""
        weighted, size = slopes * weights, self._shape.prod()

        def summed(pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return np.bincount(self._cell, np.einsum("rn,rn->n", *pair), size)

        pull = np.array(in_parallel(summed, ((one, residual) for one in weighted)))
        stiffness, (rows, columns) = np.empty((3, 3, size)), np.triu_indices(3)
        pairs = ((weighted[a], slopes[b]) for a, b in zip(rows, columns, strict=True))
        stiffness[rows, columns] = stiffness[columns, rows] = in_parallel(summed, pairs)

        def curvature(white: np.ndarray) -> np.ndarray:
            pulled = np.einsum("abn,bn->an", stiffness, self._smoothed(white))
            return white + self._smoothed(pulled).ravel()

        system = LinearOperator((3 * size, 3 * size), curvature, dtype=float)
        white = cg(system, self._smoothed(pull).ravel(), rtol=0.01, maxiter=60)[0]
        return self._on_voxels(self._smoothed(white))

    def _smoothed(self, white: np.ndarray) -> np.ndarray:
        field = along_axes(white.reshape(3, *self._shape), self._smoothing)
        return self._gain * field.reshape(3, -1)

    def _on_voxels(self, field: np.ndarray) -> np.ndarray:
        hats = []
        for n, step, n_cells in zip(self._domain.mask.shape, self._step, self._shape, strict=True):
            place = np.clip((np.arange(n) + 0.5) / step - 0.5, 0, n_cells - 1)
            hats.append(as_rows(np.maximum(1 - np.abs(place[:, None] - np.arange(n_cells)), 0)))
        return self._domain.pack(along_axes(as_rows(field.reshape(3, *self._shape)), hats))
