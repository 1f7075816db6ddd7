"""Poses from which to register an MRI whose header says nothing true of how the head lies."""

from functools import partial

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_slmm.core.grid import Grid
from napari_slmm.core.progress import checkpoint

# No rotation is more than about 18 degrees from one of this many.
_N_TURNS, _N_POINTS, _N_KINDS = 1500, 1000, 20
_N_CLIMBING, _N_STEPS = 200, 80
# In mm for an adult, and in radians: how far the middle is moved, and poses that count as one.
_SHIFT, _SAME_TURN = 14.0, 0.6
Image = tuple[np.ndarray, Grid]
"""Coarse, smooth, and from 0 to 1."""


def likely_poses(pet: Image, mri: Image, size: float, count: int) -> list[np.ndarray]:
    """Matrices from the PET's millimetres to the MRI's, by how well the MRI explains it.

    All turns are tried. The best few hundred then climb by chance steps, since a pose that is a
    little off may score no better than one that is upside down.
    """
    depth = _depth(mri)
    (middle, radius), own_middle = _ball(_depth(pet), pet[1]), _ball(depth, mri[1])[0]
    rng = np.random.default_rng(0)
    places = apply_affine(pet[1].affine, np.argwhere(np.ones(pet[1].shape, bool))) - middle
    near = np.flatnonzero(np.linalg.norm(places, axis=1) < max(1.5 * radius, 100 * size))
    chosen = rng.permutation(near)[:_N_POINTS]
    kinds = _kinds(mri, depth, size)
    explained = partial(_explained, places[chosen], pet[0].ravel()[chosen], kinds)

    turns = _even_turns()
    shifts = own_middle + _SHIFT * size * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    tried = np.array([explained(turns, shift) for shift in shifts])
    kept = np.argsort(-tried.max(axis=0))[:_N_CLIMBING]
    turns, shifts, scores = turns[kept], shifts[tried.argmax(axis=0)[kept]], tried.max(axis=0)[kept]
    for step in np.geomspace(1, 0.2, _N_STEPS):
        turn, shift = rng.normal(0, step, (2, len(kept), 3))
        turned, moved = Rotation.from_rotvec(0.2 * turn) * turns, shifts + _SHIFT / 2 * size * shift
        is_better = ((found := explained(turned, moved)) > scores)[:, None]
        turns = Rotation.from_quat(np.where(is_better, turned.as_quat(), turns.as_quat()))
        shifts, scores = np.where(is_better, moved, shifts), np.maximum(found, scores)
    poses = []
    for _ in range(count):
        matrix = turns[best := int(scores.argmax())].as_matrix()
        poses.append(from_matvec(matrix, shifts[best] - matrix @ middle))
        scores[(turns * turns[best].inv()).magnitude() < _SAME_TURN] = -1
    return poses


def _kinds(mri: Image, depth: np.ndarray, size: float) -> Image:
    """By brightness and by depth, since the scalp is as bright as the brain. It has a margin."""
    brightness = np.minimum(mri[0] * 5, 4).astype(np.intp)
    shell = np.digitize(depth[3:-3, 3:-3, 3:-3], size * np.array([10, 18, 28]))
    return np.pad(4 * brightness + shell, 1), mri[1]


def _explained(
    places: np.ndarray, values: np.ndarray, mri: Image, turns: Rotation, shifts: np.ndarray
) -> np.ndarray:
    """For each pose, the sum of squares of the PET's `values` between the MRI's kinds of voxel."""
    checkpoint()
    levels = mri[0]
    to_index, count = np.linalg.inv(mri[1].affine), len(turns)
    turned = places.astype(np.float32) @ (to_index[:3, :3] @ turns.as_matrix()).mT.astype(
        np.float32
    )
    at = (turned + (apply_affine(to_index, shifts)[..., None, :] + 1.5).astype(np.float32)).astype(
        np.intp
    )
    found = levels.ravel()[
        np.ravel_multi_index(tuple(np.moveaxis(at, 2, 0)), levels.shape, mode="clip")
    ]
    bins = (found + _N_KINDS * np.arange(count)[:, None]).ravel()
    sums, counts = (
        np.bincount(bins, weights, count * _N_KINDS)
        for weights in (np.tile(values - values.mean(), count), None)
    )
    return (sums**2 / np.maximum(counts, 1)).reshape(count, -1).sum(axis=1)


def _ball(depth: np.ndarray, grid: Grid) -> tuple[np.ndarray, float]:
    """The middle and radius of the largest ball within the head, which no neck or pose sways."""
    deepest = np.argwhere(depth >= 0.8 * depth.max()).mean(axis=0) - 3
    return apply_affine(grid.affine, deepest), float(depth.max())


def _depth(image: Image) -> np.ndarray:
    """In mm below the head's surface, with a margin of three voxels."""
    head = ndimage.binary_closing(np.pad(image[0] > 0.2, 3), iterations=2)
    return ndimage.distance_transform_edt(ndimage.binary_fill_holes(head), image[1].voxel_size)


def _even_turns() -> Rotation:
    """Alexa's super-Fibonacci spiral through the quaternions."""
    steps = np.arange(_N_TURNS) + 0.5
    inner, outer = np.sqrt([steps / _N_TURNS, 1 - steps / _N_TURNS])
    first, second = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    parts = [
        inner * np.sin(first),
        inner * np.cos(first),
        outer * np.sin(second),
        outer * np.cos(second),
    ]
    return Rotation.from_quat(np.column_stack(parts))
