"""Where the cranial cavity lies in a human head, so that scalp, face and chest can be left out.

The outline of a template is fitted to the scan, and then moves to the dark gap of the skull.
brain_depth.nii.gz holds the depth in mm below that lesion mask. It derives from the ICBM152 2009
template, copyright (C) 1993-2009 Louis Collins, McConnell Brain Imaging Centre, Montreal
Neurological Institute, McGill University, which may be used and distributed with this notice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import fft, ndimage

from napari_slmm.core.grid import Grid, coarsened, enlarged, resample
from napari_slmm.core.volume import Volume
from napari_slmm.io.images.nifti import read_nifti
from napari_slmm.preparation import itk

# A field of view that holds less than this, in mm along (x, y, z), holds no human brain.
_SMALLEST_VIEW = (110, 130, 60)
# The template is larger than most brains.
_USUAL_SCALE = 0.94
_SCALES = (0.72, 1.15)
# Below this correlation with the template, the scan shows something else, such as an animal.
_LEAST_LIKENESS = 0.6
# In mm from the fitted outline: the band that is compared, and where the skull is looked for.
_COMPARED = 12
_SEARCHED = 8
_LEAST_WITHIN_ML = 1000.0
# In mm: from the template's middle to its surface, along (x, y, z).
_HALF_SIZES = np.array([72, 90, 70])


@cache
def _template() -> Volume:
    stored = read_nifti(Path(__file__).with_name("brain_depth.nii.gz"))
    return Volume(stored.data[..., 0].astype(np.float32), stored.affine)


@dataclass(frozen=True, eq=False)
class Cranium:
    cavity: np.ndarray
    has_bright_rind: bool
    """Whether scalp or skull is about as bright as the brain."""


def find_cranium(image: np.ndarray, grid: Grid) -> Cranium | None:
    """In an (x, y, z) image on a canonical grid; None if no human head is seen."""
    if np.any(grid.shape * grid.voxel_size < _SMALLEST_VIEW):
        return None
    values, coarse = coarsened(image, grid, 4.0)
    values = ndimage.gaussian_filter(np.maximum(values, 0), 2 / coarse.voxel_size)
    transform = _locate(values, coarse)
    deep = values[_depth(transform, coarse) > _COMPARED]
    if not deep.any():
        return None
    # Capped, the brain is flat whichever tissue is the brighter, and glands weigh little.
    capped = np.minimum(values / np.quantile(deep[deep > 0], 0.4), 1)
    likeness = _fit(transform, capped, coarse, lambda depth: np.clip(0.5 + depth / _COMPARED, 0, 1))
    gap = _gap_under_a_bright_rind(values, _depth(transform, coarse), coarse)
    if gap is not None:
        # The head's outline is then the strongest edge, and may have passed for the brain's.
        transform.SetScale((transform.GetScale() - gap / _HALF_SIZES).tolist())
        valleys = ndimage.gaussian_filter(ndimage.black_tophat(values, 5), 0.7)
        _fit(transform, valleys, coarse, lambda depth: np.maximum(_SEARCHED - np.abs(depth), 0))
    scales = np.linalg.norm(itk.matrix_of(transform)[:3, :3], axis=0)
    if likeness < _LEAST_LIKENESS or not _SCALES[0] < scales.min() <= scales.max() < _SCALES[1]:
        return None
    depth = _depth(transform, coarse)
    searched = _SEARCHED if gap is None else 0.6 * _SEARCHED
    seeds = np.select([depth > _SEARCHED, depth < -searched], [1, 2]).astype(np.uint8)
    basins = sitk.MorphologicalWatershedFromMarkers(
        itk.to_itk(-values, coarse), itk.to_itk(seeds, coarse), markWatershedLine=False
    )
    cavity = ndimage.gaussian_filter((itk.from_itk(basins) == 1) * np.float32(1), 1)
    return Cranium(enlarged(cavity, coarse, grid) > 0.4, gap is not None)


def _gap_under_a_bright_rind(values: np.ndarray, depth: np.ndarray, grid: Grid) -> float | None:
    """The depth at which the activity dips between a bright scalp or skull and the brain."""
    depths = np.arange(-18, 25, 3)
    shells = (values[np.abs(depth - at) <= 1.5] for at in depths)
    levels = np.array([np.median(shell) if shell.size else 0 for shell in shells])
    outside = np.maximum.accumulate(levels)
    inside = np.maximum.accumulate(levels[::-1])[::-1]
    dips = np.minimum(outside, inside) / np.maximum(levels, 1e-30) * (outside > 0.6 * inside)
    gap = float(depths[dips.argmax()])
    # Bright cortex over dim white matter dips too, but around less than a brain.
    is_brain = gap < _SEARCHED or np.count_nonzero(depth > gap) * grid.voxel_ml > _LEAST_WITHIN_ML
    return gap if dips.max() > 1.04 and is_brain else None


def _depth(transform: sitk.Transform, grid: Grid) -> np.ndarray:
    template = _template()
    placed = Grid(template.data.shape, itk.matrix_of(transform) @ template.affine)
    floor = template.data.min()
    return resample(template.data - floor, placed, grid) + floor


def _centre() -> np.ndarray:
    template = _template()
    return (template.affine @ [*ndimage.center_of_mass(template.data > 0), 1])[:3]


def _locate(values: np.ndarray, grid: Grid) -> sitk.ScaleVersor3DTransform:
    """The upright template, where it correlates best with the image."""
    values, grid = coarsened(np.sqrt(values), grid, 8.0)
    transform = sitk.ScaleVersor3DTransform()
    transform.SetCenter(_centre().tolist())
    transform.SetScale([_USUAL_SCALE] * 3)
    half = np.ceil(np.array([90, 105, 90]) / grid.voxel_size).astype(int)
    affine = grid.affine.copy()
    affine[:3, 3] = _centre() - affine[:3, :3] @ half
    depth = _depth(transform, Grid(tuple(2 * half + 1), affine))
    padded = [
        fft.next_fast_len(n + 2 * h, real=True) for n, h in zip(grid.shape, half, strict=True)
    ]
    window = tuple(slice(h, h + n) for h, n in zip(half, grid.shape, strict=True))
    brain, around = (
        fft.rfftn(np.flip(part) * 1.0, padded) for part in (depth > 0, depth > -1.5 * _COMPARED)
    )
    seen, first, second = (fft.rfftn(values.astype(float) ** power, padded) for power in range(3))
    pairs = (seen, brain), (seen, around), (first, brain), (first, around), (second, around)
    n_brain, n, in_brain, total, squares = (fft.irfftn(a * b, padded)[window] for a, b in pairs)
    spread = np.maximum(squares - total**2 / n, 1e-3 * squares.max()) * (n_brain - n_brain**2 / n)
    likeness = (in_brain - total * n_brain / n) / np.sqrt(np.maximum(spread, 1e-30))
    likeness *= n_brain > 0.7 * n_brain.max()
    best = np.unravel_index(likeness.argmax(), likeness.shape)
    transform.SetTranslation(((grid.affine @ [*best, 1])[:3] - _centre()).tolist())
    return transform


def _fit(
    transform: sitk.ScaleVersor3DTransform,
    values: np.ndarray,
    grid: Grid,
    shade: Callable[[np.ndarray], np.ndarray],
) -> float:
    """Move, turn and stretch the template, and return its correlation with `values`.

    `shade` gives its brightness at each depth.
    """
    depth, coarse = coarsened(_template().data, _template().grid, 8.0)
    method = itk.new_registration(transform, 3.0, 0.3, 40)
    method.SetMetricAsCorrelation()
    method.SetMetricUseFixedImageGradientFilter(False)
    method.SetMetricFixedMask(itk.to_itk((np.abs(depth) < _COMPARED).astype(np.uint8), coarse))
    lesion_mask = shade(depth).astype(np.float32)
    metric = itk.run(
        method, itk.to_itk(lesion_mask, coarse), itk.to_itk(values.astype(np.float32), grid)
    )
    return float(np.sqrt(max(-metric, 0)))
