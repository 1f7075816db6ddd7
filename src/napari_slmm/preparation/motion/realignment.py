"""Finding the head's rigid motion from frame to frame, and taking it out."""

from dataclasses import replace

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.core.memory import require_memory
from napari_slmm.core.motion import Motion
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation import itk
from napari_slmm.preparation.frames.overview import Overview
from napari_slmm.preparation.motion.matching import COARSE, FINE, Frame, Matcher
from napari_slmm.preparation.motion.screen import head_centre, is_volume, stretches
from napari_slmm.preparation.motion.smoothing import smoothed

# In mm for an adult: the voxels and the smoothing with which frames are compared.
_BLOCK, _SMOOTHING = 4.0, 5.0
# A head that strays less than this, in mm, counts as still: the estimate is no more exact.
_STILL = 0.7
# So many frames away, the contrast is still much the same.
_NEAR = 2.0


def estimate_motion(scan: Scan) -> Motion:
    """Each frame's pose, from that of the first minutes in which the head can be made out.

    Each frame is matched to those already placed, outwards from the middle of the scan, and then
    once more to all the others. Those of the bolus take the pose of the first that follows it.
    """
    overview = Overview.of(scan, _BLOCK)
    if not is_volume(overview):
        raise InputError(f"'{scan.name}' has too few slices for its motion to be found.")
    groups, grid, size = stretches(overview), overview.grid, overview.size
    centre, frames = head_centre(overview), _frames(overview, groups)
    compared = Domain(ndimage.binary_dilation(overview.head, iterations=2), grid.stack_spacing)
    matcher, count = Matcher(compared, grid, centre, size), len(groups)
    lengths = overview.timing.frame_duration if overview.timing else np.ones(scan.n_frames)
    weights = np.array([lengths[group].sum() for group in groups])
    poses, middle = np.array([np.eye(4)] * count), count // 2
    placed = {middle: matcher.placed(frames[middle], poses[middle])}
    covariances = np.zeros((count, 6, 6))
    outwards = sorted(range(count), key=lambda index: abs(index - middle))
    for done, index in enumerate([*outwards[1:], *outwards] if count > 1 else []):
        report("Finding the motion", done / (2 * count))
        images = _likenesses(placed, index, weights)
        if index not in placed:
            nearest = poses[index + np.sign(middle - index)]
            poses[index] = matcher.matched(frames[index], nearest, images, COARSE)[0]
        poses[index], covariances[index] = matcher.matched(
            frames[index], poses[index], images, FINE
        )
        placed[index] = matcher.placed(frames[index], poses[index])
    path, errors = smoothed(Motion.of(poses, centre).parameters, covariances, size)
    poses = Motion(path, centre).matrices
    starts = [group[0] for group in groups]
    own = np.maximum(np.searchsorted(starts, np.arange(scan.n_frames), "right") - 1, 0)
    motion = Motion.of(poses[own] @ np.linalg.inv(poses[0]), centre, size)
    return replace(motion, error=round(float(errors.max()), 2))


def _frames(overview: Overview, groups: list[list[int]]) -> list[Frame]:
    sigma = _SMOOTHING * overview.size / FWHM_PER_SIGMA / overview.grid.stack_spacing
    frames = []
    for group in groups:
        mean = overview.frames[group].mean(axis=0)
        # Frames that were realigned before lack the voxels that they moved away from.
        mean[(mean == 0) & overview.head] = np.nan
        level = np.nan_to_num(mean[overview.head])
        frames.append(Frame(mean / np.float32(max(level.mean(), 1e-30)), sigma))
    return frames


def _likenesses(placed: dict[int, np.ndarray], index: int, weights: np.ndarray) -> np.ndarray:
    """Means of the other placed frames: of all, and of the near ones before and after this one."""
    others = np.array([one for one in placed if one != index])
    rows, near = np.array([placed[one] for one in others]), np.exp(-np.abs(others - index) / _NEAR)
    shares = weights[others] * [
        np.ones(len(others)),
        near * (others < index),
        near * (others > index),
    ]
    shares = shares[shares.any(axis=1)][: len(others)].astype(np.float32)
    seen = shares @ np.isfinite(rows)
    return (
        shares
        @ np.nan_to_num(rows)
        / np.where(seen > 0.5 * shares.sum(axis=1)[:, None], seen, np.nan)
    )


def is_still(motion: Motion) -> bool:
    return bool(motion.distances.max() < _STILL * motion.size)


def without_motion(scan: Scan, motion: Motion) -> Scan:
    """Each frame that moved is interpolated once, by cubic splines, and is 0 beyond its view."""
    if is_still(motion):
        return replace(scan, history=replace(scan.past, motion=motion))
    require_memory(scan.data.nbytes, f"Realigning '{scan.name}'")
    data, in_view = np.empty_like(scan.data, order="F"), np.ones(scan.grid.shape, bool)
    for frame, (pose, distance) in enumerate(zip(motion.matrices, motion.distances, strict=True)):
        report("Realigning", frame / scan.n_frames)
        values = scan.data[..., frame]
        if distance < 1e-3:
            data[..., frame] = values
            continue
        transform, known = itk.rigid(pose, motion.centre), np.isfinite(values)
        image = itk.to_itk(np.where(known, values, np.float32(0)), scan.grid)
        seen = itk.resampled(
            itk.to_itk(known.astype(np.uint8), scan.grid), transform, sitk.sitkNearestNeighbor
        )
        data[..., frame] = itk.resampled(image, transform, sitk.sitkBSpline) * seen
        in_view &= seen > 0
    return replace(scan, data=data, history=replace(scan.past, motion=motion, in_view=in_view))
