"""The part of a scan that is fitted, and the compartments as the scanner sees them: D = H S."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from napari_slmm.core.progress import checkpoint
from napari_slmm.kernels.domain import Domain, along_axes
from napari_slmm.kernels.fractions import AT_ONCE, column_sums
from napari_slmm.kernels.scaled_frames import ScaledFrames
from napari_slmm.kernels.threads import run_split

# In mm from the brain: how far the scan is fitted, and how far what spills into that is modelled.
_FITTED = 12.0
_MODELLED = 20.0


@dataclass(frozen=True, eq=False)
class View:
    """`data` (L, N) has each frame divided by its `scale`, which is the SD of its noise.

    `weights` (N,) are 0 where the scan is not fitted, and `brain` marks the voxels of the brain.
    `least_noise` is the least variance, per voxel, that a region's mean is taken to have.
    """

    domain: Domain
    data: ScaledFrames
    scale: np.ndarray
    weights: np.ndarray
    brain: np.ndarray
    least_noise: float = 0.01

    @classmethod
    def around(
        cls, brain: Domain, frames: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> "View":
        """From (L, z, y, x) `frames`, and (z, y, x) `weights` that are 0 where those are void."""
        domain = modelled_around(brain)
        own = domain.pack(weights * brain.widened(_FITTED).mask).astype(np.float32)
        data = ScaledFrames(domain, frames, scale, own)
        return cls(domain, data, scale, own, domain.pack(brain.mask))

    @property
    def voxel_ml(self) -> float:
        return float(np.prod(self.domain.spacing)) / 1000

    def mirrors(self) -> list[np.ndarray]:
        """For each voxel, its image from front to back, and that turned from left to right too."""
        domain = self.domain
        z, y, x = np.nonzero(domain.mask)
        number = domain.unpack(np.arange(domain.size, dtype=np.int32))
        across_y, across_x = (
            (round(2 * at[self.brain].mean()) - at) % size
            for at, size in zip((y, x), domain.mask.shape[1:], strict=True)
        )
        return [number[z, across_y, x], number[z, across_y, across_x]]


def modelled_around(brain: Domain) -> Domain:
    return brain.widened(_MODELLED)


# In voxels along each axis. So small a part of the head holds few compartments, and stays in the
# cache.
_TILE = 18


class Design:
    """`fractions` (N, Q) are those of the `domain`'s packed voxels, and `psf` is per axis."""

    def __init__(self, fractions: sparse.csr_array, domain: Domain, psf: np.ndarray) -> None:
        self.fractions, self.domain, self.psf = fractions, domain, psf

    def image(self, tacs: np.ndarray) -> np.ndarray:
        """(R, N) from the compartments' TACs (Q, R)."""
        return self.domain.blur((self.fractions @ tacs.astype(np.float32)).T, self.psf)

    def project(self, rows: np.ndarray | ScaledFrames, weights: np.ndarray) -> np.ndarray:
        """D' diag(w) y: (Q, R) from (R, N)."""
        groups = (rows[first : first + AT_ONCE] for first in range(0, len(rows), AT_ONCE))
        blurred = (self.domain.blur(group * weights, self.psf) for group in groups)
        return np.hstack([column_sums(self.fractions, one) for one in blurred])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """D' diag(w) D."""
        image, size = self.domain.unpack(weights), self.fractions.shape[1]
        sides = (range(side.start, side.stop, _TILE) for side in self.domain.box)
        tiles = [tuple(slice(at, at + _TILE) for at in corner) for corner in product(*sides)]
        tiles = [tile for tile in tiles if image[tile].any()]
        number = self.domain.unpack(np.arange(1, self.domain.size + 1, dtype=np.int32))
        found: list[tuple] = [()] * len(tiles)

        def work(first: int, last: int) -> None:
            for item in range(first, last):
                checkpoint()
                columns, seen = self._seen_in(tiles[item], number)
                seen *= np.sqrt(image[tiles[item]]).ravel()
                found[item] = columns, seen @ seen.T

        run_split(work, len(tiles))
        gram = np.zeros((size, size))
        for columns, block in found:
            gram[np.ix_(columns, columns)] += block
        return gram

    def _seen_in(
        self, tile: tuple[slice, ...], number: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The compartments that reach a tile, and a row of blurred fractions for each."""
        blurs, reach = [], []
        for matrix, side in zip(self.domain.blur_matrices(self.psf), tile, strict=True):
            used = np.flatnonzero(matrix[side].any(axis=0))
            reach.append(slice(used[0], used[-1] + 1))
            blurs.append(matrix[side, reach[-1]])
        box = number[tuple(reach)]
        places = np.flatnonzero(box)
        near = self.fractions[box.ravel()[places] - 1]
        is_near = np.bincount(near.indices, minlength=self.fractions.shape[1]) > 0
        rows = (np.cumsum(is_near) - 1)[near.indices]
        sharp = np.zeros((is_near.sum(), box.size), np.float32)
        sharp[rows, np.repeat(places, np.diff(near.indptr))] = near.data
        seen = along_axes(sharp.reshape(len(sharp), *box.shape), blurs)
        return np.flatnonzero(is_near), seen.reshape(len(sharp), number[tile].size)
