"""The pose in which a frame best matches some images of the same head, by Gauss and Newton.

The frame is fitted by any mixture of those images, so its contrast may differ from each of theirs.
Only their slopes steer the search. The frame's own noise, which interpolation changes, does not.
"""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import mean_displacement, rigid_matrix
from napari_slmm.core.progress import checkpoint
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.displacement import slopes

# In mm for an adult: the blur, the width of the trends that are left out, and the step that counts
# as none. The coarse band finds a head that has turned far, and the fine one places it.
COARSE, FINE = (14.0, 70.0, 0.3), (0.0, 24.0, 0.02)
_MOST_STEPS, _BLOCK = 15, 28.0


class Frame:
    """A (z, y, x) image, with NaN where nothing was measured."""

    def __init__(self, image: np.ndarray, sigma: np.ndarray) -> None:
        known = np.isfinite(image)
        smooth = ndimage.gaussian_filter(np.where(known, image, 0), sigma)
        self.spline = ndimage.spline_filter(smooth, 2, np.float32, "nearest")
        self.is_known = ndimage.minimum_filter(known, 3, mode="constant")


class Matcher:
    """Compares frames at the voxels of a `domain`, which lies on a canonical `grid`."""

    def __init__(self, domain: Domain, grid: Grid, centre: np.ndarray, size: float) -> None:
        self._domain, self._grid, self._centre, self._size = domain, grid, centre, size
        self._all = np.arange(domain.size)
        self._points = apply_affine(grid.affine, domain.indices(self._all)[:, ::-1])
        cells = np.floor((self._points - centre) / (_BLOCK * size)).astype(int)
        self._blocks = np.unique(cells @ [1, 1000, 1000**2], return_inverse=True)[1]
        self._is_inner = (domain.neighbours != self._all).all(axis=0)

    def placed(self, frame: Frame, pose: np.ndarray) -> np.ndarray:
        """Packed, as it would be had the head not moved so, with NaN beyond its view."""
        checkpoint()
        at = apply_affine(np.linalg.inv(self._grid.affine) @ pose, self._points).T[::-1]
        values = ndimage.map_coordinates(frame.spline, at, order=2, mode="nearest", prefilter=False)
        return np.where(ndimage.map_coordinates(frame.is_known, at, order=0), values, np.nan)

    def matched(
        self, frame: Frame, pose: np.ndarray, images: np.ndarray, band: tuple[float, float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a first `pose`, against packed `images` (k, N). With its covariance (6, 6)."""
        blur, trend, negligible = np.multiply(band, self._size)
        domain, values = self._domain, self.placed(frame, pose)
        known = np.isfinite(images).all(axis=0) & np.isfinite(values)
        used = known & known[domain.neighbours].all(axis=0) & self._is_inner
        if used.sum() < 100:
            return pose, np.eye(6) * 1e6
        weights, images = used.astype(np.float32), np.nan_to_num(images)
        reach = [np.maximum(domain.blur(weights, width), 1e-6) for width in (blur, trend)]

        def detail(rows: np.ndarray) -> np.ndarray:
            sharp, broad = (
                domain.blur(rows * weights, w) / r
                for w, r in zip((blur, trend), reach, strict=True)
            )
            return (sharp - broad)[..., used].astype(float)

        mixed = detail(images)
        expected = np.linalg.lstsq(mixed.T, detail(np.nan_to_num(values)))[0] @ images
        axes = self._grid.affine[:3, :3] / self._grid.voxel_size
        moves = slopes(domain, expected, self._all, self._points - self._centre, axes)
        design = np.vstack([detail(moves.astype(np.float32)), mixed])
        inverse = np.linalg.pinv(design @ design.T, 1e-12, hermitian=True) @ design
        solver = inverse[:6]
        for _ in range(_MOST_STEPS):
            seen = np.where(np.isfinite(values), values, expected).astype(np.float32)
            # Differences between voxels understate the slopes, and so overstate the step.
            target = detail(seen)
            step = rigid_matrix(0.8 * solver @ target, self._centre)
            pose = pose @ step
            if mean_displacement(step, self._points[::50]) < negligible:
                break
            values = self.placed(frame, pose)
        # Neighbouring voxels share their noise, and blocks of the head hardly do.
        pulls = solver * (target - inverse @ target @ design)
        by_block = np.array([np.bincount(self._blocks[used], row) for row in pulls])
        return pose, by_block @ by_block.T
