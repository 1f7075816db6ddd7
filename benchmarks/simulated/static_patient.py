"""A patient's static scan as clinics keep them: coarse, cropped to the brain, and with hot foci."""

import numpy as np
from nibabel.affines import from_matvec

from napari_slmm.core.grid import Grid, resample_mean
from napari_slmm.core.volume import Volume
from napari_slmm.simulation import whole_head as parts
from napari_slmm.simulation.anatomy import blurred, offsets
from simulated.head_anatomy import smooth_field

# Of gray matter, white matter and the scalp.
TRACERS = {"FDG": (1, 0.3, 0.15), "amino acid": (1, 0.7, 0.9), "amyloid": (0.55, 1, 0.4)}
_WHITE = (2, 41, 7, 46, 16, 174, 28, 60)
_SHAPE, _VOXEL = (47, 65, 28), (3.4, 3.4, 5.5)


def static_scan(body: parts.Body, tracer: str, foci: float, noise: float, seed: int) -> Volume:
    """Three `foci` are so many times as hot as the brain. `noise` is a fraction of its uptake."""
    rng, labels = np.random.default_rng(seed), body.labels
    gray, white, scalp = TRACERS[tracer]
    is_tissue = body.brain & ~np.isin(labels, (parts.CSF, *parts.VENTRICLES))
    activity = np.select(
        [np.isin(labels, _WHITE), is_tissue, labels == parts.SCALP, labels > 0],
        [white, gray, scalp, 0.1],
    ) * np.exp(0.12 * smooth_field(body.grid, 30, rng))
    places = np.argwhere(is_tissue) + body.grid.affine[:3, 3]
    for centre in rng.choice(places, 3 if foci else 0):
        distance = np.sqrt(sum(mm**2 for mm in offsets(body.grid, tuple(centre))))
        activity[(distance < rng.uniform(9, 20)) & is_tissue] = foci
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    corner = middle - np.multiply(_VOXEL, np.subtract(_SHAPE, 1)) / 2
    grid = Grid(_SHAPE, from_matvec(np.diag(_VOXEL), corner))
    seen = resample_mean(blurred(activity.astype(np.float32), 7, body.grid), body.grid, grid)
    return Volume(seen + noise * smooth_field(grid, 5, rng), grid.affine, "pet")
