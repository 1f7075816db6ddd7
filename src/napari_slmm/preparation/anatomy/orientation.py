"""Poses from which to register an MRI whose header says nothing true of how the head lies."""

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_slmm.core.grid import Grid
from napari_slmm.core.progress import checkpoint

# No rotation is more than about 18 degrees from one of this many.
_N_TURNS, _N_POINTS, _N_LEVELS = 1500, 700, 8
# In mm for an adult, and in radians: how far the middle is moved, and poses that count as one.
_SHIFT, _SAME_TURN = 14.0, 0.6
Image = tuple[np.ndarray, Grid]
"""Coarse, smooth, and from 0 to 1."""


def likely_poses(pet: Image, mri: Image, size: float, count: int) -> list[np.ndarray]:
    """Matrices from the PET's millimetres to the MRI's, by how well the MRI's levels explain it."""
    (middle, radius), own_middle = _ball(pet), _ball(mri)[0]
    places = apply_affine(pet[1].affine, np.argwhere(np.ones(pet[1].shape, bool))) - middle
    near = np.flatnonzero(np.linalg.norm(places, axis=1) < max(1.5 * radius, 100 * size))
    chosen = np.random.default_rng(0).permutation(near)[:_N_POINTS]
    places, values = places[chosen], pet[0].ravel()[chosen] - pet[0].ravel()[chosen].mean()
    levels = np.pad(np.minimum(mri[0] * _N_LEVELS, _N_LEVELS - 1).astype(np.intp), 1)
    to_index, turns = np.linalg.inv(mri[1].affine), _even_turns()
    turned = (places @ (to_index[:3, :3] @ turns.as_matrix()).mT).astype(np.float32)
    shifts, scores = _SHIFT * size * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]), []
    for shift in shifts:
        checkpoint()
        at = (turned + np.float32(apply_affine(to_index, own_middle + shift) + 1.5)).astype(np.intp)
        found = levels.ravel()[np.ravel_multi_index(tuple(at.T), levels.shape, mode="clip").T]
        bins = (found + _N_LEVELS * np.arange(_N_TURNS)[:, None]).ravel()
        sums, counts = (
            np.bincount(bins, weights, _N_TURNS * _N_LEVELS)
            for weights in (np.tile(values, _N_TURNS), None)
        )
        scores.append((sums**2 / np.maximum(counts, 1)).reshape(_N_TURNS, -1).sum(axis=1))
    best, poses = np.max(scores, axis=0), []
    for _ in range(count):
        turn = int(best.argmax())
        matrix, shift = turns[turn].as_matrix(), shifts[np.array(scores)[:, turn].argmax()]
        poses.append(from_matvec(matrix, own_middle + shift - matrix @ middle))
        best[(turns * turns[turn].inv()).magnitude() < _SAME_TURN] = -1
    return poses


def _ball(image: Image) -> tuple[np.ndarray, float]:
    """The middle and radius of the largest ball within the head, which no neck or pose sways."""
    values, grid = image
    head = ndimage.binary_closing(np.pad(values > 0.2, 3), iterations=2)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(head), grid.voxel_size)
    deepest = np.argwhere(depth >= 0.8 * depth.max()).mean(axis=0) - 3
    return apply_affine(grid.affine, deepest), float(depth.max())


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
