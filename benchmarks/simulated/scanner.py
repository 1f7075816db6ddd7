"""A PET scanner: attenuated projections, scatter, randoms, Poisson counts and reconstruction."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid
from napari_slmm.core.progress import report
from napari_slmm.core.timing import Timing
from napari_slmm.simulation.anatomy import blurred

_WATER_PER_MM = 0.0096
_SCATTER_FWHM_MM = 90.0
_SUBSETS = 12


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """Widths are FWHM in mm. Scatter and randoms are shares of the true counts."""

    counts: float = 3e8
    """True counts in the whole scan."""
    detector_fwhm: float = 4.0
    filter_fwhm: float = 3.0
    iterations: int = 4
    """Of OSEM, with 12 subsets. 0 for filtered back-projection."""
    modelled_fwhm: float = 0.0
    """The blur that OSEM models, and so partly undoes. 0 for no resolution modelling."""
    scatter: float = 0.35
    randoms: float = 0.25


def acquire(
    activity: np.ndarray,
    density: np.ndarray,
    grid: Grid,
    timing: Timing,
    half_life: float,
    scanner: Scanner,
    rng: np.random.Generator,
) -> np.ndarray:
    """The image (x, y, z, t) that a scanner makes of `activity`, corrected for decay.

    `density` is (x, y, z), with water at 1. Each slice is projected on its own.
    """
    subsets, n_slices = _projectors(grid), grid.shape[2]
    per_mm = (_WATER_PER_MM * grid.voxel_size[0] * density).reshape(-1, n_slices)
    survival = [np.exp(-(rays @ per_mm.astype(np.float32))) for rays in subsets]
    sensitivity = [rays.T @ passed + 1e-12 for rays, passed in zip(subsets, survival, strict=True)]
    exposure = timing.frame_duration * 2 ** (-timing.frame_mid / half_life)
    detected = np.tensordot(np.sum(sensitivity, axis=0).reshape(grid.shape), activity, 3)
    exposure *= scanner.counts / (exposure @ detected)

    images = np.empty(activity.shape, np.float32, order="F")
    for frame, gain in enumerate(exposure.astype(np.float32)):
        report("Simulating the scanner", frame / len(exposure))
        emitted = blurred(activity[..., frame] * gain, scanner.detector_fwhm, grid)
        trues = [
            passed * (rays @ emitted.reshape(-1, n_slices))
            for rays, passed in zip(subsets, survival, strict=True)
        ]
        background = [_background(part, grid, scanner) for part in trues]
        prompts = [
            rng.poisson(t + b).astype(np.float32) for t, b in zip(trues, background, strict=True)
        ]
        parts = list(zip(subsets, prompts, background, survival, sensitivity, strict=True))
        if scanner.iterations:
            image = _osem(parts, scanner, grid, max(float(emitted.mean()), 1e-12))
        else:
            image = _filtered_back_projection(parts, _count_bins(grid))
        images[..., frame] = blurred(image.reshape(grid.shape) / gain, scanner.filter_fwhm, grid)
    return images


def _count_bins(grid: Grid) -> int:
    return int(np.hypot(grid.shape[0], grid.shape[1])) + 4


def _projectors(grid: Grid) -> list[sparse.csr_array]:
    """For each subset, the matrix from a slice's pixels to its bins, angle by angle."""
    x, y = (index.ravel() - index.mean() for index in np.indices(grid.shape[:2]))
    n_bins, per_subset = _count_bins(grid), max(grid.shape[:2]) // _SUBSETS + 1
    angles = np.linspace(0, np.pi, _SUBSETS * per_subset, endpoint=False)
    pixels = np.tile(np.arange(x.size), 2 * per_subset)
    matrices = []
    # Steps of five keep successive subsets far apart in angle.
    for first in np.arange(_SUBSETS) * 5 % _SUBSETS:
        own = angles[first::_SUBSETS, None]
        place = x * np.cos(own) + y * np.sin(own) + (n_bins - 1) / 2
        low = place.astype(int)
        bins = (low + n_bins * np.arange(per_subset)[:, None]).ravel()
        above = (place - low).ravel().astype(np.float32)
        entries = np.concatenate([1 - above, above]), (np.concatenate([bins, bins + 1]), pixels)
        matrices.append(sparse.csr_array(entries, shape=(n_bins * per_subset, x.size)))
    return matrices


def _background(trues: np.ndarray, grid: Grid, scanner: Scanner) -> np.ndarray:
    sigma = _SCATTER_FWHM_MM / FWHM_PER_SIGMA / grid.voxel_size
    spread = trues.reshape(-1, _count_bins(grid), grid.shape[2])
    for axis in (1, 2):
        spread = ndimage.uniform_filter1d(spread, int(np.sqrt(12) * sigma[axis]) | 1, axis)
    scatter = scanner.scatter * np.maximum(spread.reshape(trues.shape), 0)
    return scatter + scanner.randoms * trues.mean() + np.float32(1e-12)


def _osem(parts: list[tuple], scanner: Scanner, grid: Grid, level: float) -> np.ndarray:
    def modelled(values: np.ndarray) -> np.ndarray:
        if not scanner.modelled_fwhm:
            return values
        return blurred(values.reshape(grid.shape), scanner.modelled_fwhm, grid).reshape(
            values.shape
        )

    parts = [(*part[:-1], modelled(part[-1])) for part in parts]
    image = np.full_like(parts[0][-1], level)
    for rays, prompts, background, survival, sensitivity in parts * scanner.iterations:
        expected = survival * (rays @ modelled(image)) + background
        image *= modelled(rays.T @ (survival * prompts / expected)) / sensitivity
        # Denormal numbers would slow every later product.
        image[image < 1e-20] = 0
    return image


def _filtered_back_projection(parts: list[tuple], n_bins: int) -> np.ndarray:
    distance = np.abs(np.arange(n_bins) - np.arange(n_bins)[:, None])
    ramp = (
        np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0) + np.eye(n_bins) / 4
    )
    image, n_angles = np.zeros_like(parts[0][-1]), 0
    for rays, prompts, background, survival, _ in parts:
        views = ((prompts - background) / survival).reshape(-1, n_bins, prompts.shape[1])
        image += rays.T @ (ramp.astype(np.float32) @ views).reshape(prompts.shape)
        n_angles += len(views)
    return image * np.float32(np.pi / n_angles)
