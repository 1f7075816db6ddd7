"""How small rigid displacements change an image, and by that a quick look for motion."""

from itertools import pairwise

import numpy as np
from nibabel.affines import apply_affine

from napari_slmm.core.motion import Motion
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.frames import Overview


def slopes(
    domain: Domain, image: np.ndarray, voxels: np.ndarray, offsets: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """(6, n): the change in a packed image at `voxels` per mm along, and radian about, R, A and S.

    `offsets` (n, 3) are those voxels' places from the centre of rotation, and the columns of
    `axes` are the directions of the domain's x, y and z.
    """
    near = image[domain.neighbours[:, voxels]]
    gradient = axes @ ((near[1::2] - near[::2]) / (2 * domain.spacing[:, None]))[::-1]
    return -np.vstack([gradient, np.cross(offsets, gradient.T).T])


# Seconds after arrival from which the image shows tissue, and the shortest stretch that holds
# enough counts.
_PAST_BOLUS = 80.0
_SHORTEST = 45.0
_FEWEST_SLICES = 6
# In mm for an adult: detail between these widths shows a displacement, and kinetics little.
_FINE = 9.0
_BROAD = 30.0


def is_volume(overview: Overview) -> bool:
    return min(overview.grid.shape) >= _FEWEST_SLICES and overview.head.sum() > 200


def head_centre(overview: Overview) -> np.ndarray:
    return apply_affine(overview.grid.affine, np.argwhere(overview.head.T).mean(axis=0))


def stretches(overview: Overview) -> list[list[int]]:
    """The frames that have a pose of their own, with short ones in groups."""
    count, timing = len(overview.frames), overview.timing
    lengths = np.full(count, _SHORTEST) if timing is None else timing.frame_duration
    starts_late = overview.levels[0] > 0.7 * overview.levels.max()
    usable = ((overview.elapsed >= _PAST_BOLUS) | starts_late) & (overview.levels > 0)
    groups: list[list[int]] = []
    for frame in np.flatnonzero(usable).tolist() or [count - 1]:
        if groups and lengths[groups[-1]].sum() < _SHORTEST:
            groups[-1].append(frame)
        else:
            groups.append([frame])
    return groups


def rough_motion(overview: Overview) -> Motion:
    """The sum of the small displacements that best turn each stretch of frames into the next."""
    grid, size, centre = overview.grid, overview.size, head_centre(overview)
    parameters = np.zeros((len(overview.frames), 6))
    view = Domain(np.isfinite(overview.frames).all(axis=0), grid.stack_spacing)
    groups = stretches(overview)
    means = np.array([view.pack(overview.frames[group].mean(axis=0)) for group in groups])
    smooth = view.blur(means, _FINE * size)
    detail = smooth - view.average(smooth, np.ones(view.size, np.float32), _BROAD * size)
    voxels = np.flatnonzero(view.pack(overview.head))
    offsets = apply_affine(grid.affine, view.indices(voxels)[:, ::-1]) - centre
    axes = grid.affine[:3, :3] / grid.voxel_size
    detail /= np.maximum(detail[:, voxels].std(axis=1, keepdims=True), 1e-30)
    for group, (before, after) in zip(groups[1:], pairwise(detail), strict=True):
        between = (before + after) / 2
        design = np.vstack([slopes(view, between, voxels, offsets, axes), between[voxels]]).T
        parameters[group[0] :] += np.linalg.lstsq(design, (after - before)[voxels])[0][:6]
    return Motion(parameters, centre, size)


# In mm for an adult: a turn counts by its arc at the cortex.
_ARM = 50.0
# In mm from one frame to the next, along each axis.
_DRIFTS = np.geomspace(0.03, 3, 15)
_FREEDOM = 3.0


def smoothed(
    parameters: np.ndarray, covariances: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """From poses (n, 6) and their covariances (n, 6, 6): the path, and each pose's error in mm."""
    count, arm = len(parameters), np.repeat([1, _ARM * size], 3)
    found = (parameters * arm).ravel()
    own = np.linalg.inv(covariances * np.outer(arm, arm) + 1e-6 * np.eye(6))
    precision = np.einsum("ij,iab->iajb", np.eye(count), own).reshape(6 * count, -1)
    changes = np.kron(np.diff(np.eye(count), axis=0), np.eye(6))

    def solved(drift: float) -> tuple[float, np.ndarray, np.ndarray]:
        path, variance = found, np.zeros(count - 1)
        for _ in range(8):
            squares = (np.square(changes @ path).reshape(-1, 6).sum(axis=1) + variance) / drift**2
            stiffness = (_FREEDOM + 6) / (_FREEDOM + squares)
            whole = precision + changes.T * np.repeat(stiffness, 6) @ changes / drift**2
            spread = np.linalg.inv(whole)
            path = spread @ precision @ found
            variance = np.sum(changes @ spread * changes, axis=1).reshape(-1, 6).sum(axis=1)
        misfit = (path - found) @ precision @ (path - found) + np.trace(precision @ spread)
        prior = (_FREEDOM + 6) * np.log1p(squares / _FREEDOM).sum() + 12 * (count - 1) * np.log(
            drift
        )
        return misfit + prior + np.linalg.slogdet(whole)[1], path, spread.diagonal()

    _, path, variances = min(map(solved, _DRIFTS * size), key=lambda one: one[0])
    return path.reshape(-1, 6) / arm, np.sqrt(variances.reshape(-1, 6).sum(axis=1))


# So many frames away, the contrast is still much the same.
_NEAR = 2.0


def likenesses(placed: dict[int, np.ndarray], index: int, weights: np.ndarray) -> np.ndarray:
    """Means of the other placed frames: of all, and of the near ones before and after this one."""
    others = np.array([one for one in placed if one != index])
    rows = np.array([placed[one] for one in others])
    near = np.exp(-np.abs(others - index) / _NEAR)
    fractions = weights[others] * [
        np.ones(len(others)),
        near * (others < index),
        near * (others > index),
    ]
    fractions = fractions[fractions.any(axis=1)][: len(others)].astype(np.float32)
    seen = fractions @ np.isfinite(rows)
    return (
        fractions
        @ np.nan_to_num(rows)
        / np.where(seen > 0.5 * fractions.sum(axis=1)[:, None], seen, np.nan)
    )
