"""Whole heads as label maps in MNI space, and the share of each part in a scanner's voxels."""

from functools import cache

import numpy as np
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mni import template
from napari_slmm.simulation import anatomy
from napari_slmm.simulation.anatomy import ellipsoid

PARTS = ("air", "csf", "gray", "white", "soft", "bone", "vessel", "gland")
AIR, CSF, GRAY, WHITE, SOFT, BONE, VESSEL, GLAND = range(len(PARTS))
# BrainWeb's labels: air, CSF, gray, white, fat, muscle, skin, skull, vessels, around fat, dura
# and marrow.
_FROM_BRAINWEB = np.array([AIR, CSF, GRAY, WHITE, SOFT, SOFT, SOFT, BONE, VESSEL, SOFT, BONE, SOFT])
_ONE_MM = Grid((189, 233, 205), [[1, 0, 0, -94], [0, 1, 0, -130], [0, 0, 1, -104], [0, 0, 0, 1]])  # type: ignore[arg-type]
# Centres and semi-axes in mm: the parotid glands, the nasal mucosa and the pituitary.
_GLANDS = (
    ((-58, -18, -78), (11, 15, 20)),
    ((58, -18, -78), (11, 15, 20)),
    ((0, 48, -58), (12, 22, 15)),
    ((0, 2, -33), (5, 4, 3)),
)
_NECK = ((0, -25, -90), (62, 66, 70))
_FACE = ((0, 35, -60), (55, 52, 55))
_VESSEL_RADIUS_MM = 3.5


@cache
def mni_head() -> Volume:
    """MNI152's brain, with a skull, a scalp and vessels drawn around it."""
    gray, white = (template(kind).values_on(_ONE_MM) for kind in ("gray", "white"))
    # The template is an average, and a high threshold opens its sulci again.
    brain = gray + white > 0.72
    cranium = ndimage.binary_fill_holes(ndimage.gaussian_filter(gray + white, 3) > 0.35) | brain
    depth = ndimage.distance_transform_edt(~cranium)
    parts = np.select([depth <= 2, depth <= 8, depth <= 14], [CSF, BONE, SOFT], AIR)
    parts[brain] = np.where(gray > white, GRAY, WHITE)[brain]
    parts[anatomy.vessel_map(_ONE_MM, _VESSEL_RADIUS_MM) >= 0.5] = VESSEL
    parts[(parts == AIR) & ellipsoid(_ONE_MM, *_FACE)] = SOFT
    return _with_neck_and_glands(parts)


def head_from_labels(labels: Volume) -> Volume:
    """A head from a map near MNI space, with BrainWeb's labels from 0 to 11."""
    values = np.rint(labels.values_on(_ONE_MM, order=0)).astype(int)
    if values.min() < 0 or values.max() >= len(_FROM_BRAINWEB) or not np.isin([2, 3], values).all():
        raise InputError(
            f"'{labels.name}' must lie in MNI space and hold BrainWeb's labels: 1 CSF, 2 gray, "
            "3 white, and up to 11."
        )
    return _with_neck_and_glands(_FROM_BRAINWEB[values])


def _with_neck_and_glands(parts: np.ndarray) -> Volume:
    below_the_map = anatomy.offsets(_ONE_MM, (0, 0, -68))[2] < 0
    parts[(parts == AIR) & ellipsoid(_ONE_MM, *_NECK) & below_the_map] = SOFT
    for gland in _GLANDS:
        parts[ellipsoid(_ONE_MM, *gland) & ~np.isin(parts, (GRAY, WHITE, VESSEL))] = GLAND
    return Volume(parts.astype(np.uint8), _ONE_MM.affine, "head")


def scanner_grid(voxel_size: float) -> Grid:
    shape = np.ceil(np.array([196, 232, 190]) / voxel_size).astype(int)
    affine = np.diag([voxel_size] * 3 + [1.0])
    affine[:3, 3] = np.array([0.3, -15.4, -0.3]) - voxel_size * (shape - 1) / 2
    return Grid(tuple(shape), affine)


def shares(head: Volume, grid: Grid, shift: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Each part's share of each voxel. `shift` (3, x, y, z) displaces the head, in mm."""
    to_head = np.linalg.inv(head.affine) @ grid.affine
    centres = np.tensordot(to_head[:3, :3], np.indices(grid.shape, np.float32), 1)
    centres += to_head[:3, 3, None, None, None] - (0 if shift is None else shift)
    sigma = np.sqrt(np.maximum(grid.voxel_size**2 - 2, 0) / 12)
    return {
        name: ndimage.map_coordinates(
            ndimage.gaussian_filter((head.data == part).astype(np.float32), sigma, truncate=2.5),
            centres,
            order=1,
        )
        for part, name in enumerate(PARTS)
        if part != AIR
    }


def smooth_field(grid: Grid, fwhm: float, rng: np.random.Generator) -> np.ndarray:
    """Random values with a mean of 0 and an SD of 1, alike over `fwhm` mm."""
    noise = rng.standard_normal(grid.shape, np.float32)
    field = ndimage.gaussian_filter(noise, fwhm / FWHM_PER_SIGMA / grid.voxel_size, mode="wrap")
    return (field - field.mean()) / field.std()
