"""The anatomy against a coarse image of the scan: how to read its labels, and what it lacks."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid, coarsened, resample
from napari_slmm.preparation.anatomy.segmentations import Segmentation
from napari_slmm.preparation.summaries import Summaries

# In mm: the blocks, and about the blur of a scan.
_BLOCK, _BLUR = 4.0, 7.0
# Of the brain's usual activity. Anything dimmer than this is not taken for brain.
_ACTIVE = 0.72
_WHOLE_ML = 800.0
# Of two readings, the later must leave this much less of the scan unexplained.
_BETTER = 0.97


def best_reading(readings: list[Segmentation], grid: Grid, summaries: Summaries) -> Segmentation:
    """The one whose gray and white matter best explain the scan wherever there is a label."""
    if len(readings) == 1:
        return readings[0]
    volume = readings[0].volume
    labels = resample(volume.whole_labels(), volume.grid, grid.canonical, order=0)
    if not (inside := _coarse(labels > 0, grid, _BLUR) > 0.5).any():
        return readings[0]
    image, misfits = _coarse(summaries.inflow.T, grid)[inside], []
    for place, reading in enumerate(readings):
        maps = [
            _coarse(np.isin(labels, own), grid, _BLUR)[inside] for own in reading.tissues.values()
        ]
        design = np.column_stack(maps)
        levels = np.linalg.lstsq(design, image)[0]
        # No tissue of the brain is nearly empty.
        levels = np.maximum(levels, 0.15 * levels.max())
        misfits.append(np.square(image - design @ levels).sum() / _BETTER**place)
    return readings[int(np.argmin(misfits))]


def lacking_brain(tissue: np.ndarray, grid: Grid, summaries: Summaries) -> tuple[float, np.ndarray]:
    """The mL that look like brain and adjoin the (z, y, x) `tissue`, and their middle in RAS mm.

    Vessels are bright only early, scalp and glands mostly late, and all of them are thin. What
    wraps a brain of full size is the head, however bright and thick.
    """
    coarse, share = coarsened(tissue.T, grid.canonical, _BLOCK)[::-1]
    if min(share.shape) < 6 or not (is_brain := share > 0.8).any():
        return 0.0, np.zeros(3)
    is_active = ndimage.gaussian_filter(share, _BLUR / FWHM_PER_SIGMA / coarse.voxel_size) < 0.35
    for image in (summaries.inflow, summaries.uptake):
        smooth = _coarse(image.T, grid, _BLOCK)
        is_active &= smooth > _ACTIVE * np.median(smooth[is_brain])
    parts = ndimage.label(ndimage.binary_opening(is_active, np.ones((3, 3, 3))))[0]
    near = ndimage.binary_dilation(share > 0.5, iterations=2)
    is_lacking = np.isin(parts, parts[near & (parts > 0)])
    if not (found := np.argwhere(is_lacking)).size:
        return 0.0, np.zeros(3)
    rim = ndimage.binary_dilation(near) & ~near
    is_whole = share.sum() * coarse.voxel_ml > _WHOLE_ML
    if is_whole and np.mean(is_lacking[rim]) > 0.4:
        return 0.0, np.zeros(3)
    return len(found) * coarse.voxel_ml, apply_affine(coarse.affine, found.mean(axis=0))


def _coarse(image: np.ndarray, grid: Grid, fwhm: float = 0.0) -> np.ndarray:
    values, coarse = coarsened(image, grid.canonical, _BLOCK)
    return ndimage.gaussian_filter(values, fwhm / FWHM_PER_SIGMA / coarse.voxel_size)
