"""Finding where an MRI lies on a PET image of the same head."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid, coarsened
from napari_slmm.core.motion import mean_displacement, rigid_matrix
from napari_slmm.core.progress import report
from napari_slmm.core.volume import Volume
from napari_slmm.preparation import itk
from napari_slmm.preparation.anatomy.orientation import likely_poses

# For each level, in mm: the voxel size, and the first and last step. Then how many starts go on.
_LEVELS = ((8.0, 6.0, 0.5, 3), (4.0, 2.0, 0.1, 1), (2.0, 0.8, 0.02, 1))
# Heads differ most in how far they nod, and images in how much neck they take in.
_NODS, _HEIGHTS = np.radians([0, -22, 22]), (0.0, -25.0, 25.0)
_MOST_SAMPLES, _N_SEARCHED = 120_000, 8


def head_size(pet: Volume, head: np.ndarray) -> float:
    """With an adult's at 1."""
    return min(float(np.cbrt(head.sum() * pet.grid.voxel_ml / 1200)), 1.0)


def find_pose(mri: Volume, pet: Volume, head: np.ndarray) -> tuple[np.ndarray, float]:
    """The rigid matrix that takes the MRI's millimetres to the PET's, and their mutual information.

    `head` marks the PET's voxels that are compared. The search sets out from the headers, from
    upright poses that bring the middles of the heads together, and from the best of all turns.
    """
    for image in (mri, pet):
        if min(image.grid.shape) < 6:
            raise InputError(f"'{image.name}' has too few slices to be registered.")
    size, centre = head_size(pet, head), _centre(pet, head)
    offset = _middle(mri, size) - centre
    poses = [np.eye(4)] + [
        rigid_matrix(np.array([*(offset + np.array([0, 0, height * size])), nod, 0, 0]), centre)
        for nod in _NODS
        for height in _HEIGHTS
    ]
    coarse = _simplified(pet, 6 * size, 10 * size), _simplified(mri, 4 * size, 4 * size)
    poses += likely_poses(*coarse, size, _N_SEARCHED)
    rough = np.linalg.inv(_refined(mri, pet, head, poses, _LEVELS[:-1])[0])
    matrix, information = _refined(mri, pet, head, [rough], _LEVELS[-1:])
    # A descent that has come far has often run out of step on the way.
    if mean_displacement(matrix @ rough, centre + 60 * size * np.eye(3)) > 0.7 * size:
        return _refined(mri, pet, head, [np.linalg.inv(matrix)], _LEVELS[-1:])
    return matrix, information


def mirrored_pose(mri: Volume, pet: Volume, head: np.ndarray) -> np.ndarray:
    """The matrix that fits a registered MRI to the PET once its left and right are swapped."""
    centre = _centre(pet, head)
    mirrors = [from_matvec(np.diag(signs), centre * (1 - signs)) for signs in 1 - 2 * np.eye(3)]
    return _refined(mri, pet, head, mirrors, ((8.0, 6.0, 0.5, 1), _LEVELS[1]))[0]


def _centre(pet: Volume, head: np.ndarray) -> np.ndarray:
    return apply_affine(pet.affine, np.argwhere(head).mean(axis=0))


def _refined(
    mri: Volume, pet: Volume, head: np.ndarray, poses: list[np.ndarray], levels: Sequence[tuple]
) -> tuple[np.ndarray, float]:
    size, centre = head_size(pet, head), _centre(pet, head)
    for level, (block, first, last, kept) in enumerate(levels):
        values, grid = _simplified(pet, block * size, block * size)
        fixed, (moving, own) = (
            itk.to_itk(values, grid),
            _simplified(mri, block * size, max(block, 4) * size),
        )
        mask = coarsened(head, pet.grid, block * size)[0] > 0.5
        mask = ndimage.binary_dilation(mask, iterations=max(round(8 / block), 1))
        tried = []
        for done, pose in enumerate(poses):
            report("Registering the MRI", (level + done / len(poses)) / len(levels))
            # The image is put in the pose, since Euler's angles lock at a quarter turn.
            placed = itk.to_itk(moving, Grid(own.shape, np.linalg.inv(pose) @ own.affine))
            transform = itk.rigid(np.eye(4), centre)
            method = itk.new_registration(
                transform, first * size, last * size, 100, 0.85 if block < 8 else 0.6
            )
            itk.use_mutual_information(
                method, itk.to_itk(mask.astype(np.uint8), grid), _MOST_SAMPLES
            )
            metric = itk.run(method, fixed, placed)
            # A sliver of overlap can share much information by chance.
            covered = method.GetMetricNumberOfValidPoints() / min(mask.sum(), _MOST_SAMPLES)
            if np.isfinite(metric):
                tried.append((metric * min(covered / 0.7, 1), pose @ itk.matrix_of(transform)))
        if not tried:
            raise InputError(f"'{mri.name}' could not be brought to overlap '{pet.name}'.")
        tried.sort(key=lambda one: one[0])
        poses = _distinct([pose for _, pose in tried], centre, 10 * size)[:kept]
    return np.linalg.inv(poses[0]), -float(tried[0][0])


def _distinct(poses: list[np.ndarray], centre: np.ndarray, distance: float) -> list[np.ndarray]:
    points, kept = centre + 6 * distance * np.eye(3), poses[:1]
    for pose in poses:
        if all(mean_displacement(np.linalg.inv(one) @ pose, points) > distance for one in kept):
            kept.append(pose)
    return kept


def _simplified(image: Volume, block: float, fwhm: float) -> tuple[np.ndarray, Grid]:
    values, grid = coarsened(np.nan_to_num(image.data, posinf=0, neginf=0), image.grid, block)
    values = ndimage.gaussian_filter(values, fwhm / FWHM_PER_SIGMA / grid.voxel_size)
    if not values.max() > 0 or not np.ptp(values):
        raise InputError(f"'{image.name}' is blank, so it cannot be registered.")
    top = np.quantile(values[values > values.mean()], 0.995)
    return np.clip(values / np.float32(top), 0, 1), grid


def _middle(image: Volume, size: float) -> np.ndarray:
    """Of the uppermost 140 mm of the head, so that neck and shoulders do not count."""
    values, grid = coarsened(np.nan_to_num(image.data, posinf=0, neginf=0), image.grid, 6 * size)
    points = apply_affine(grid.affine, np.argwhere(values >= values.mean()))
    return points[points[:, 2] > np.quantile(points[:, 2], 0.995) - 140 * size].mean(axis=0)
