"""A scan's packed frames, in units of their noise, without a second copy of the scan."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_slmm.core.progress import checkpoint
from napari_slmm.kernels.domain import Domain, combine
from napari_slmm.kernels.threads import run_split

_SLABS = 8


@dataclass(frozen=True, eq=False)
class ScaledFrames:
    """Stands for (L, N): the (L, z, y, x) `frames` within the `domain`, each over its `scale`.

    Voxels whose `weights` (N,) are 0 hold 0, whatever the scan has there. As one array, the frames
    of a head would take half as much memory again as the scan.
    """

    domain: Domain
    frames: np.ndarray
    scale: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, some: slice) -> np.ndarray:
        return self._packed(some, self.domain.box[0], self.weights)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """(L, n): the TACs of some packed voxels."""
        mask = self.domain.mask
        z, y, x = np.unravel_index(np.flatnonzero(mask)[voxels], mask.shape)
        tacs = self.frames[:, z, y, x] / self.scale[:, None].astype(np.float32)
        return np.where(self.weights[voxels] == 0, 0, tacs)

    def combined(self, matrix: np.ndarray) -> np.ndarray:
        """(R, N): a `matrix` (R, L) times the frames."""
        rows, depth = np.empty((len(matrix), self.domain.size), np.float32), self.domain.box[0]
        ends, done = np.unique(np.linspace(depth.start, depth.stop, _SLABS + 1, dtype=int)), 0
        for low, high in pairwise(ends):
            own = slice(done, done + int(self.domain.mask[low:high].sum()))
            slab = self._packed(slice(None), slice(low, high), self.weights[own])
            rows[:, own], done = combine(matrix, slab), own.stop
        return rows

    def _packed(self, some: slice, planes: slice, weights: np.ndarray) -> np.ndarray:
        box = (planes, *self.domain.box[1:])
        inside, void = self.domain.mask[box].copy(), np.flatnonzero(weights == 0)
        frames, scale = self.frames[some], self.scale[some].astype(np.float32)
        packed = np.empty((len(frames), len(weights)), np.float32)

        def pack_rows(first: int, last: int) -> None:
            for row in range(first, last):
                checkpoint()
                values = frames[row][box][inside]
                values[void] = 0
                np.divide(values, scale[row], out=packed[row])

        run_split(pack_rows, len(frames))
        return packed
