"""Winograd's F(4, 3) along three axes, for a 3 x 3 x 3 convolution (Lavin and Gray, CVPR 2016).

Four outputs of a kernel g on six inputs d are A ((G g) * (B d)), so a tile of 64 voxels takes 216
products of matrices in place of 1728. These loops apply B and A. All their strides are constants,
without which LLVM does not vectorise them; as matrix products they took twice as long.
"""

import numpy as np
from numba import njit

from napari_slmm.kernels.loops import HELPER, ONE, OPTIONS, ZERO

CHANNELS = 32
"""Of every layer. One with fewer is padded with zeros."""
TILE = 4
G = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_LINE, _PLANE, _BLOCK = 6 * CHANNELS, 36 * CHANNELS, 216 * CHANNELS
_TWO, _FOUR, _FIVE, _EIGHT = (np.float32(n) for n in (2, 4, 5, 8))


@njit(**HELPER)
def _times_b(block: np.ndarray, start: int, step: int) -> None:
    for i in range(start, start + step):
        d0, d1, d2 = block[i], block[i + step], block[i + 2 * step]
        d3, d4, d5 = block[i + 3 * step], block[i + 4 * step], block[i + 5 * step]
        block[i] = _FOUR * d0 - _FIVE * d2 + d4
        block[i + step] = (d4 - _FOUR * d2) + (d3 - _FOUR * d1)
        block[i + 2 * step] = (d4 - _FOUR * d2) - (d3 - _FOUR * d1)
        block[i + 3 * step] = (d4 - d2) + _TWO * (d3 - d1)
        block[i + 4 * step] = (d4 - d2) - _TWO * (d3 - d1)
        block[i + 5 * step] = _FOUR * d1 - _FIVE * d3 + d5


@njit(**HELPER)
def _times_a(block: np.ndarray, start: int, step: int) -> None:
    """The four results take the place of the first four of the six."""
    for i in range(start, start + step):
        m0, m1, m2 = block[i], block[i + step], block[i + 2 * step]
        m3, m4, m5 = block[i + 3 * step], block[i + 4 * step], block[i + 5 * step]
        block[i] = m0 + (m1 + m2) + (m3 + m4)
        block[i + step] = (m1 - m2) + _TWO * (m3 - m4)
        block[i + 2 * step] = (m1 + m2) + _FOUR * (m3 + m4)
        block[i + 3 * step] = (m1 - m2) + _EIGHT * (m3 - m4) + m5


@njit(**HELPER)
def _elu(x: np.float32) -> np.float32:
    """The exponential is a series for x / 64, squared six times, which vectorises."""
    y = max(min(x, ZERO), np.float32(-16)) / np.float32(64)
    power = ONE + y * (ONE + y / _TWO * (ONE + y / np.float32(3) * (ONE + y / _FOUR)))
    for _ in range(6):
        power *= power
    return x if x > ZERO else power - ONE


@njit(**OPTIONS)
def read_tiles(values: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Out (216, tiles, channels) = B of the `values` (voxels, channels) in `rows` (tiles, 216)."""
    block = np.empty(_BLOCK, np.float32)
    for tile in range(rows.shape[0]):
        for place in range(216):
            source = values[rows[tile, place]]
            for channel in range(CHANNELS):
                block[place * CHANNELS + channel] = source[channel]
        _times_b(block, 0, _PLANE)
        for plane in range(6):
            _times_b(block, plane * _PLANE, _LINE)
        for line in range(36):
            _times_b(block, line * _LINE, CHANNELS)
        for place in range(216):
            target = out[place, tile]
            for channel in range(CHANNELS):
                target[channel] = block[place * CHANNELS + channel]


@njit(**OPTIONS)
def write_tiles(products: np.ndarray, bias: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Out = ELU(A of the `products` + `bias`), in each tile's inner `rows` other than row 0."""
    block = np.empty(_BLOCK, np.float32)
    for tile in range(rows.shape[0]):
        for place in range(216):
            source = products[place, tile]
            for channel in range(CHANNELS):
                block[place * CHANNELS + channel] = source[channel]
        _times_a(block, 0, _PLANE)
        for i in range(TILE):
            _times_a(block, i * _PLANE, _LINE)
            for j in range(TILE):
                _times_a(block, i * _PLANE + j * _LINE, CHANNELS)
                for k in range(TILE):
                    place = 36 * i + 6 * j + k
                    # The tile's outputs lie one voxel within its inputs.
                    row = rows[tile, place + 36 + 6 + 1]
                    if row > 0:
                        target = out[row]
                        sums = block[place * CHANNELS : (place + 1) * CHANNELS]
                        for channel in range(target.size):
                            target[channel] = _elu(sums[channel] + bias[channel])
