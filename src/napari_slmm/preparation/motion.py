"""Finding the head's rigid motion from frame to frame, and taking it out.

The frame is fitted by any mixture of those images, so its contrast may differ from each of theirs.
Only their slopes steer the search. The frame's own noise, which interpolation changes, does not.
"""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid
from napari_slmm.core.memory import require_memory
from napari_slmm.core.motion import Motion, mean_displacement, rigid_matrix
from napari_slmm.core.progress import checkpoint, report
from napari_slmm.core.scan import Scan
from napari_slmm.core.threads import in_parallel
from napari_slmm.kernels.domain import Domain
from napari_slmm.kernels.splines import Spline
from napari_slmm.preparation.displacement import (
    Turns,
    blocks_of,
    frame_poses,
    head_centre,
    is_volume,
    lengths_of,
    likenesses,
    pose_covariance,
    smoothed,
    stretches,
)
from napari_slmm.preparation.frames import Overview

# In mm for an adult: the blur, the width of the trends that are left out, and the step that counts
# as none. The coarse band finds a head that has turned far, and the fine one places it.
COARSE = (14.0, 70.0, 0.3)
FINE = (0.0, 24.0, 0.02)
_MOST_STEPS = 15


def _spline_of(image: np.ndarray, sigma: np.ndarray) -> Spline:
    """Of a (z, y, x) image, smoothed. It has NaN where nothing was measured."""
    known = np.isfinite(image)
    smooth = ndimage.gaussian_filter(np.where(known, image, 0), sigma)
    return Spline.of(smooth, ndimage.minimum_filter(known, 3, mode="constant"))


def _in_voxels(pose: np.ndarray, grid: Grid) -> np.ndarray:
    """A matrix in mm, as one on the (z, y, x) of a canonical grid."""
    order = [2, 1, 0, 3]
    return (np.linalg.inv(grid.affine) @ pose @ grid.affine)[np.ix_(order, order)]


class Matcher:
    """Compares frames at the voxels of a `domain`, which lies on a canonical `grid`."""

    def __init__(self, domain: Domain, grid: Grid, centre: np.ndarray, size: float) -> None:
        self._domain, self._grid, self._centre, self._size = domain, grid, centre, size
        self._all = np.arange(domain.size)
        self._voxels = domain.indices(self._all).astype(np.int16, order="C")
        self._points = apply_affine(grid.affine, self._voxels[:, ::-1])
        self._turns = Turns(domain, slice(None), self._points - centre, grid)
        self._blocks = blocks_of(self._points - centre, size)
        self._is_inner = (domain.neighbours != self._all).all(axis=0)

    def placed(self, frame: Spline, pose: np.ndarray) -> np.ndarray:
        """Packed, as it would be had the head not moved so, with NaN beyond its view."""
        checkpoint()
        return frame.at(_in_voxels(pose, self._grid), self._voxels)

    def matched(
        self, frame: Spline, pose: np.ndarray, images: np.ndarray, band: tuple[float, float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a first `pose`, against packed `images` (k, N). With its covariance (6, 6)."""
        blur, trend, negligible = np.multiply(band, self._size)
        domain, values = self._domain, self.placed(frame, pose)
        known = np.isfinite(images).all(axis=0) & np.isfinite(values)
        used = known & known.take(domain.neighbours).all(axis=0) & self._is_inner
        if used.sum() < 100:
            return pose, np.eye(6) * 1e6
        weights, images = used.astype(np.float32), np.where(np.isfinite(images), images, 0)
        reach = [np.maximum(domain.blur(weights, width), 1e-6) for width in (blur, trend)]

        def detail(rows: np.ndarray) -> np.ndarray:
            sharp, broad = (
                domain.blur(rows * weights, w) / r
                for w, r in zip((blur, trend), reach, strict=True)
            )
            return (sharp - broad).compress(used, axis=-1).astype(float)

        mixed, own = detail(images), detail(np.where(used, values, 0))
        expected = np.linalg.lstsq(mixed @ mixed.T, mixed @ own)[0].astype(np.float32) @ images
        design = np.vstack([detail(self._turns.slopes(expected)), mixed])
        inverse = np.linalg.pinv(design @ design.T, 1e-12, hermitian=True)
        for _ in range(_MOST_STEPS):
            seen = np.where(np.isfinite(values), values, expected).astype(np.float32)
            # Differences between voxels understate the slopes, and so overstate the step.
            target = detail(seen)
            fit = inverse @ (design @ target)
            step = rigid_matrix(0.8 * fit[:6], self._centre)
            pose = pose @ step
            if mean_displacement(step, self._points[::50]) < negligible:
                break
            values = self.placed(frame, pose)
        return pose, pose_covariance(design, inverse, target - fit @ design, self._blocks[used])


# In mm for an adult: the voxels and the smoothing with which frames are compared.
_BLOCK = 4.0
_SMOOTHING = 5.0


def estimate_motion(scan: Scan) -> Motion:
    """Each frame's pose, from that of the first minutes in which the head can be made out.

    Each frame is matched to those already placed, outwards from the middle of the scan, and then
    once more to all the others.
    """
    overview = Overview.of(scan, _BLOCK)
    if not is_volume(overview):
        raise InputError(f"'{scan.name}' has too few slices for its motion to be found.")
    groups, grid, size = stretches(overview), overview.grid, overview.size
    centre, frames = head_centre(overview), _frames(overview, groups)
    compared = Domain(ndimage.binary_dilation(overview.head, iterations=2), grid.stack_spacing)
    matcher, count = Matcher(compared, grid, centre, size), len(groups)
    weights = lengths_of(groups, overview)
    poses, middle = np.array([np.eye(4)] * count), count // 2
    placed = {middle: matcher.placed(frames[middle], poses[middle])}
    covariances = np.zeros((count, 6, 6))

    def place(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        images, pose = likenesses(placed, index, weights), poses[index]
        if index not in placed:
            nearest = poses[index + np.sign(middle - index)]
            pose = matcher.matched(frames[index], nearest, images, COARSE)[0]
        pose, covariance = matcher.matched(frames[index], pose, images, FINE)
        return pose, covariance, matcher.placed(frames[index], pose)

    # The two frames that lie as far from the middle hardly depend on each other.
    pairs = [[n for n in range(count) if abs(n - middle) == far] for far in range(middle + 1)]
    for done, pair in enumerate([*pairs[1:], *pairs] if count > 1 else []):
        report("Finding the motion", done / (2 * len(pairs)))
        for index, found in zip(pair, in_parallel(place, pair), strict=True):
            poses[index], covariances[index], placed[index] = found
    path, errors = smoothed(Motion.of(poses, centre).parameters, covariances, size)
    poses = frame_poses(Motion(path, centre).matrices, groups, scan.n_frames)
    motion = Motion.of(poses, centre, size)
    return replace(motion, error=round(float(errors.max()), 2))


def _frames(overview: Overview, groups: list[list[int]]) -> list[Spline]:
    sigma = _SMOOTHING * overview.size / FWHM_PER_SIGMA / overview.grid.stack_spacing
    frames = []
    for group in groups:
        mean = overview.frames[group].mean(axis=0)
        # Frames that were realigned before lack the voxels that they moved away from.
        mean[(mean == 0) & overview.head] = np.nan
        level = np.nan_to_num(mean[overview.head])
        frames.append(_spline_of(mean / np.float32(max(level.mean(), 1e-30)), sigma))
    return frames


def without_motion(scan: Scan, motion: Motion) -> Scan:
    """Each frame that moved is interpolated once, by cubic splines, and is 0 beyond its view."""
    if motion.is_still:
        return scan.found_still(motion)
    require_memory(scan.data.nbytes, f"Realigning '{scan.name}'")
    grid, data = scan.grid, np.empty_like(scan.data, order="F")
    given, realigned = grid.to_stack(scan.data), grid.to_stack(data)
    in_view, poses, distances = np.ones(given.shape[1:], bool), motion.matrices, motion.distances
    voxels = np.indices(in_view.shape, np.int16).reshape(3, -1).T.copy()

    def realign(frame: int) -> None:
        report("Realigning", frame / scan.n_frames)
        if distances[frame] < 1e-3:
            realigned[frame] = given[frame]
            return
        known = np.isfinite(given[frame])
        spline = Spline.of(np.where(known, given[frame], np.float32(0)), known)
        values = spline.at(_in_voxels(poses[frame], grid.canonical), voxels).reshape(in_view.shape)
        is_unseen = np.isnan(values)
        values[is_unseen], in_view[is_unseen] = 0, False
        realigned[frame] = values

    in_parallel(realign, range(scan.n_frames))
    history = replace(scan.past, motion=motion, in_view=grid.from_stack(in_view))
    return replace(scan, data=data, history=history)
