"""How well a label map lies on a brain, and whether it would lie better elsewhere."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import mean_displacement, rigid_matrix
from napari_slmm.core.volume import Volume

_N_POINTS = 20_000
# In mm for an adult: the steps of the search, and the arm by which a turn counts as a shift.
_STEPS = (8.0, 4.0, 2.0)
_ARM = 60.0
# Labels that fill less of the brain than this would fit in many places.
_LEAST_INFORMATIVE = 0.15


class AtlasFit:
    """Against (k, z, y, x) `images` of a (z, y, x) `brain` on a canonical grid."""

    def __init__(self, images: np.ndarray, brain: np.ndarray, grid: Grid) -> None:
        self._brain_ml = np.count_nonzero(brain) * grid.voxel_ml
        self._size = min(float(np.cbrt(self._brain_ml / 1200)), 1.0) if min(brain.shape) > 1 else 1
        reach = np.ceil(12 * self._size / grid.stack_spacing).astype(int)
        near = np.flatnonzero(ndimage.maximum_filter(brain, 2 * reach + 1))
        rng = np.random.default_rng(0)
        chosen = np.unravel_index(rng.choice(near, min(_N_POINTS, len(near)), False), brain.shape)
        # Points off the voxels' centres favour no pose that happens to line two grids up.
        indices = np.column_stack(chosen[::-1]) + rng.uniform(-0.45, 0.45, (len(chosen[0]), 3))
        self._points, self._is_brain = apply_affine(grid.affine, indices), brain[chosen]
        values = np.array([image[chosen] for image in images], float)
        self._values = values - values.mean(axis=1, keepdims=True)

    def is_informative(self, labels: Volume) -> bool:
        filled = np.count_nonzero(labels.data) * labels.grid.voxel_ml
        return bool(filled > _LEAST_INFORMATIVE * self._brain_ml)

    def explained(self, labels: Volume, matrix: np.ndarray | None = None) -> float:
        """The fraction of the images' variance that lies between the labels."""
        found = np.unique(self._labels_at(labels, matrix), return_inverse=True)[1]
        between = sum(
            np.sum(np.bincount(found, row) ** 2 / np.bincount(found)) for row in self._values
        )
        return float(between / max(np.square(self._values).sum(), 1e-300))

    def covered(self, labels: Volume) -> float:
        """The fraction of the brain that has a label."""
        return float(np.mean(self._labels_at(labels, None)[self._is_brain] != 0))

    def best_move(self, labels: Volume) -> tuple[float, float]:
        """How far away, in an adult's mm, the labels lie best, and what they explain there."""
        centre, pose = self._points[self._is_brain].mean(axis=0), np.zeros(6)
        moves = np.vstack([np.eye(6), -np.eye(6)]) * np.repeat([self._size, 1 / _ARM], 3)
        best = self.explained(labels)
        for step in _STEPS:
            for _ in range(6):
                scores = np.array(
                    [
                        self.explained(labels, rigid_matrix(pose + step * one, centre))
                        for one in moves
                    ]
                )
                if scores.max() <= best:
                    break
                pose = pose + step * moves[scores.argmax()]
                best = float(scores.max())
        distance = mean_displacement(rigid_matrix(pose, centre), self._points[self._is_brain])
        return distance / self._size, best

    def _labels_at(self, labels: Volume, matrix: np.ndarray | None) -> np.ndarray:
        placed = labels.affine if matrix is None else matrix @ labels.affine
        at = np.rint(apply_affine(np.linalg.inv(placed), self._points)).astype(int).T
        inside = np.all((at >= 0) & (at < np.array(labels.data.shape)[:, None]), axis=0)
        found = np.zeros(len(inside))
        found[inside] = np.rint(np.nan_to_num(labels.data[tuple(at[:, inside])].astype(float)))
        return found
