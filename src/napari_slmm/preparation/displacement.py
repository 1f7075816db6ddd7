"""How small rigid displacements change an image, and by that a quick look for motion."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import Motion
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.threads import in_parallel
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.frames import Overview


class Turns:
    """What rigid moves do at some `voxels` of a domain, which lies on a canonical `grid`.

    `offsets` (n, 3) are those voxels' places from the centre of rotation.
    """

    def __init__(
        self, domain: Domain, voxels: np.ndarray | slice, offsets: np.ndarray, grid: Grid
    ) -> None:
        self._neighbours = domain.neighbours[:, voxels].astype(np.intp)
        self._offsets = np.ascontiguousarray(offsets.T, np.float32)
        axes = grid.affine[:3, :3] / grid.voxel_size
        self._per_mm = (axes[:, ::-1] / (2 * domain.spacing)).astype(np.float32)

    def slopes(self, image: np.ndarray) -> np.ndarray:
        """(6, n): the change in a packed image per mm along, and per radian about, R, A and S."""
        near = image.take(self._neighbours)
        (r, a, s), (x, y, z) = self._per_mm @ (near[::2] - near[1::2]), self._offsets
        return np.array([r, a, s, y * s - z * a, z * r - x * s, x * a - y * r])


def pose_covariance(
    design: np.ndarray, inverse: np.ndarray, residual: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """(6, 6), of a fit to the rows of `design`. `inverse` is that of their products.

    The residual may be of any size and kind, as long as `blocks` (n,) are independent.
    """
    by_block = inverse[:6] @ np.array([np.bincount(blocks, row) for row in design * residual])
    return by_block @ by_block.T


# Seconds after arrival from which the image shows tissue, and the shortest stretch that holds
# enough counts.
_PAST_BOLUS = 80.0
_SHORTEST = 45.0
_FEWEST_SLICES = 6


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


# In mm for an adult: a turn counts by its arc at the cortex.
_ARM = 50.0
# In mm from one frame to the next, along each axis.
_DRIFTS = np.geomspace(0.03, 3, 15)
_FREEDOM = 3.0


def _arms(size: float) -> np.ndarray:
    """(6,): the mm for each unit of a pose's parameters."""
    return np.repeat([1, _ARM * size], 3)


def smoothed(
    parameters: np.ndarray, covariances: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """From poses (n, 6) and their covariances (n, 6, 6): the path, and each pose's error in mm.

    A head drifts, and now and then jerks. So the changes from frame to frame are taken to follow
    Student's distribution, whose usual size is read from the poses themselves. A noisy frame then
    leans on its neighbours, and a jerk that the noise cannot explain is left as it is.
    """
    count, arm = len(parameters), _arms(size)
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

    _, path, variances = min(in_parallel(solved, _DRIFTS * size), key=lambda one: one[0])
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
    totals = fractions.sum(axis=1, keepdims=True)
    means = fractions @ rows / totals
    cut = np.flatnonzero(np.isnan(means).any(axis=0))
    seen = fractions @ np.isfinite(rows[:, cut])
    means[:, cut] = (
        fractions @ np.nan_to_num(rows[:, cut]) / np.where(seen > totals / 2, seen, np.nan)
    )
    return means


def frame_poses(poses: np.ndarray, groups: list[list[int]], n_frames: int) -> np.ndarray:
    """From the first of the `groups`. The bolus's frames take the pose of the first after it."""
    starts = [group[0] for group in groups]
    own = np.maximum(np.searchsorted(starts, np.arange(n_frames), "right") - 1, 0)
    return poses[own] @ np.linalg.inv(poses[0])


def lengths_of(groups: list[list[int]], overview: Overview) -> np.ndarray:
    timing = overview.timing
    lengths = timing.frame_duration if timing else np.ones(len(overview.frames))
    return np.array([lengths[group].sum() for group in groups])


def blocks_of(offsets: np.ndarray, size: float) -> np.ndarray:
    """(n,): numbers blocks of the head. Neighbouring voxels share their noise, and these hardly."""
    cells = np.floor(offsets / (_CELL_MM * size)).astype(int)
    return np.unique(cells @ [1, 1000, 1000**2], return_inverse=True)[1]


# In mm for an adult: detail between these widths shows a displacement, and kinetics little.
_FINE = 5.0
_BROAD = 24.0
_CELL_MM = 28.0
# In mm for an adult. With a larger standard error, a pose of 1.5 mm could pass for none.
_MOST_ERROR = 0.4
# In mm for an adult. A frame that seems to lie this far off may lie many times further.
_FURTHEST = 1.0


def motion_if_still(overview: Overview) -> Motion | None:
    """The head's motion, if that is surely too slight to be corrected.

    It is the full search with each displacement taken to first order, which needs no interpolation
    and holds well below a voxel. That takes about a thirtieth of the time.
    """
    grid, size, centre = overview.grid, overview.size, head_centre(overview)
    near = ndimage.binary_dilation(overview.head, iterations=2)
    domain = Domain(near & np.isfinite(overview.frames).all(axis=0), grid.stack_spacing)
    groups = stretches(overview)
    if len(groups) < 2 or 2 * domain.size < overview.head.sum():
        return None
    means = np.array([domain.pack(overview.frames[group].mean(axis=0)) for group in groups])
    means /= np.maximum(means.mean(axis=1, keepdims=True), 1e-30)
    evenly = np.ones(domain.size, np.float32)
    smooth = domain.average(means, evenly, _FINE * size)
    detail = smooth - domain.average(smooth, evenly, _BROAD * size)
    offsets = apply_affine(grid.affine, domain.indices(np.arange(domain.size))[:, ::-1]) - centre
    fitted = _first_order_poses(domain, detail, lengths_of(groups, overview), offsets, grid, size)
    if fitted is None:
        return None
    found, covariances = fitted

    def as_motion(path: np.ndarray, errors: np.ndarray) -> Motion | None:
        poses = frame_poses(Motion(path, centre).matrices, groups, len(overview.frames))
        motion = replace(Motion.of(poses, centre, size), error=round(float(errors.max()), 2))
        return motion if motion.is_still and errors.max() < _MOST_ERROR * size else None

    # Smoothing the path takes longer than all the rest, and only noisy scans need it.
    errors = np.sqrt(np.einsum("nii,i->n", covariances, _arms(size) ** 2))
    return as_motion(found, errors) or as_motion(*smoothed(found, covariances, size))


def _first_order_poses(
    domain: Domain,
    detail: np.ndarray,
    lengths: np.ndarray,
    offsets: np.ndarray,
    grid: Grid,
    size: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """(n, 6) with their covariances, for packed images `detail` (n, N) of these `lengths`.

    None as soon as a frame lies too far off to be placed to first order. It would otherwise stay
    displaced, serve as the likeness of the frames that moved with it, and all would seem still.
    """
    voxels, count = np.arange(domain.size), len(detail)
    is_inner, cells = (domain.neighbours != voxels).all(axis=0), blocks_of(offsets, size)
    turns, middle = Turns(domain, slice(None), offsets, grid), count // 2
    poses, covariances = np.zeros((count, 6)), np.zeros((count, 6, 6))
    placed = {middle: detail[middle]}
    outwards = sorted(range(count), key=lambda index: abs(index - middle))
    for done, index in enumerate((*outwards[1:], *outwards), 1):
        checkpoint()
        images, own = likenesses(placed, index, lengths), detail[index]
        mixture = np.linalg.lstsq((images @ images.T).astype(float), images @ own)[0]
        slopes = turns.slopes(mixture.astype(np.float32) @ images)
        design = np.vstack([slopes * is_inner, images * is_inner], dtype=float)
        inverse = np.linalg.pinv(design @ design.T, 1e-12, hermitian=True)
        fit = inverse @ (design @ own)
        if np.linalg.norm(fit[:6] * _arms(size)) > _FURTHEST * size:
            return None
        poses[index], placed[index] = fit[:6], own - (fit[:6] @ design[:6]).astype(np.float32)
        if done >= count:
            covariances[index] = pose_covariance(design, inverse, own - fit @ design, cells)
    return poses, covariances
