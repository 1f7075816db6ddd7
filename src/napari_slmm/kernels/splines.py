"""Cubic spline interpolation of (z, y, x) images under an affine map.

SciPy's and ITK's take 5 to 10 times as long, which was half of the time of a realigned scan.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit
from scipy import ndimage

from napari_slmm.kernels.domain import along_axes
from napari_slmm.kernels.loops import HELPER, ONE, OPTIONS, ZERO
from napari_slmm.kernels.threads import run_split

# In voxels: how far beyond the image's faces a cubic spline reaches.
_MARGIN = 2


@dataclass(frozen=True, eq=False)
class Spline:
    """Of an image mirrored at its faces. It has a value where the nearest voxel is known."""

    coefficients: np.ndarray
    is_known: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, is_known: np.ndarray) -> "Spline":
        """The `image` must be finite, also where it is not known."""
        coefficients = along_axes(image, [_prefilter(size) for size in image.shape])
        return cls(coefficients, np.require(is_known, bool, ["C", "W"]))

    def at(self, mapping: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """(n,), or NaN: where a 4 x 4 `mapping` takes `voxels` (n, 3), all as z, y and x."""
        values = np.empty(len(voxels), np.float32)
        places = (np.array(mapping, float, order="C"), np.require(voxels, np.int16, ["C", "W"]))
        run_split(_sample, len(voxels), self.coefficients, self.is_known, *places, values)
        return values


@lru_cache(12)
def _prefilter(size: int) -> np.ndarray:
    """From a line of voxels to its coefficients, with their margins."""
    matrix = ndimage.spline_filter1d(np.eye(size), 3, axis=0, mode="mirror")
    # Products that are too small for float32 are slow.
    matrix[np.abs(matrix) < 1e-9] = 0
    return np.pad(matrix, ((_MARGIN, _MARGIN), (0, 0)), mode="reflect").astype(np.float32)


@njit(**HELPER)
def _taps(place: float) -> tuple[np.uint64, tuple]:
    """The first of the four coefficients around a place, and their weights."""
    below = np.floor(place)
    ahead = np.float32(place - below)
    back, sixth, half = ONE - ahead, np.float32(1 / 6), np.float32(0.5)
    return np.uint64(below + (_MARGIN - 1)), (
        sixth * back * back * back,
        np.float32(2 / 3) - ahead * ahead * (ONE - half * ahead),
        np.float32(2 / 3) - back * back * (ONE - half * back),
        sixth * ahead * ahead * ahead,
    )


@njit(**(OPTIONS | {"fastmath": {"contract"}}))
def _sample(
    first: int,
    last: int,
    coefficients: np.ndarray,
    is_known: np.ndarray,
    mapping: np.ndarray,
    voxels: np.ndarray,
    out: np.ndarray,
) -> None:
    depth, height, width = is_known.shape
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for item in range(first, last):
        k, j, i = voxels[item, 0], voxels[item, 1], voxels[item, 2]
        z = mapping[0, 0] * k + mapping[0, 1] * j + mapping[0, 2] * i + mapping[0, 3]
        y = mapping[1, 0] * k + mapping[1, 1] * j + mapping[1, 2] * i + mapping[1, 3]
        x = mapping[2, 0] * k + mapping[2, 1] * j + mapping[2, 2] * i + mapping[2, 3]
        is_inside = 0 <= z + 0.5 < depth and 0 <= y + 0.5 < height and 0 <= x + 0.5 < width
        if not (is_inside and is_known[int(z + 0.5), int(y + 0.5), int(x + 0.5)]):
            out[item] = np.nan
            continue
        (top, by_z), (front, by_y), (left, by_x) = _taps(z), _taps(y), _taps(x)
        a, b, c, d = ZERO, ZERO, ZERO, ZERO
        for down in range(4):
            for across in range(4):
                weight = by_z[down] * by_y[across]
                plane, row = top + np.uint64(down), front + np.uint64(across)
                a += weight * coefficients[plane, row, left]
                b += weight * coefficients[plane, row, left + one]
                c += weight * coefficients[plane, row, left + two]
                d += weight * coefficients[plane, row, left + three]
        out[item] = by_x[0] * a + by_x[1] * b + by_x[2] * c + by_x[3] * d
