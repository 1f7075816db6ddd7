"""Telling brain from air, CSF and scalp, in the scan's mean image."""

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.unmixing.domain import Domain
from napari_slmm.unmixing.noise import sample
from napari_slmm.unmixing.observation import resolution

# Below this share of white matter's activity, a voxel is not brain.
_EMPTY = 0.6
# A mask is trimmed once this share of it is clearly not brain.
_TOLERATED = 0.005


def find_brain(mean_image: np.ndarray, spacing: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The brain in a (z, y, x) image, without air, CSF and scalp."""
    image = Domain(np.ones(mean_image.shape, bool), spacing)
    return image.unpack(_segment(image, mean_image.ravel(), psf)[0])


def trim_to_brain(
    mask: np.ndarray, mean_image: np.ndarray, spacing: np.ndarray, psf: np.ndarray
) -> np.ndarray:
    """Take CSF, scalp and air out of `mask`. A mask that holds none comes back unchanged."""
    image = Domain(np.ones(mask.shape, bool), spacing)
    given = mask.ravel()
    brain, empty = _segment(image, mean_image.ravel(), psf)
    width = resolution(psf, image)
    # At the mask's edge, brain itself looks dim.
    clearly_empty = empty & given & (image.blur(given, psf) > 0.9)
    if clearly_empty.sum() < _TOLERATED * given.sum() or (brain & given).sum() < 0.1 * given.sum():
        return mask
    suspect = image.grow(clearly_empty, 3 * width) | ~image.grow(brain, width)
    return image.unpack(given & (brain | ~suspect))


def _segment(image: Domain, values: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The brain, and the voxels that clearly hold no brain."""
    width = resolution(psf, image)
    smooth = image.blur(values, 0.6 * width)
    broad = image.blur(values, 1.5 * width)
    core = _largest_parts(image, broad > _otsu(sample(broad)))
    if not core.any():
        raise InputError("No brain stands out from the background of the scan. Give a brain mask.")
    interior = image.blur(core, 5 * width) > 0.8
    white = np.quantile(sample(smooth[interior if interior.sum() > 50 else core]), 0.12)
    empty = smooth < _EMPTY * white
    # A blurred edge lies where the image has fallen half-way from the tissue beside it.
    solid = ~empty & ~image.grow(empty, 0.6 * width)
    tissue = np.minimum(image.average(smooth, solid, 1.2 * width), np.quantile(smooth[core], 0.9))
    outside = image.average(smooth, empty & ~image.grow(~empty, 0.3 * width), 2 * width)
    brain = solid | (~empty & (smooth > 0.5 * (tissue + np.maximum(outside, 0))))
    # Scalp joins the brain, if at all, by thin bridges.
    bulk = _largest_parts(image, brain & (image.blur(brain, 1.5 * width) > 0.6) & image.grow(core, 3 * width))
    return brain & image.grow(bulk, width), empty


def _largest_parts(image: Domain, region: np.ndarray) -> np.ndarray:
    """Drop the small islands. A single slice may cut the brain into several large ones."""
    labels = image.clusters(region)
    sizes = np.bincount(labels)
    sizes[0] = 0
    return (sizes > 0.1 * sizes.max())[labels]


def _otsu(values: np.ndarray) -> float:
    """Otsu's threshold, exact on the sorted values, and with the brightest spots capped."""
    ordered = np.sort(np.clip(values, 0, np.quantile(values, 0.99))).astype(float)
    count = np.arange(1, len(ordered))
    surplus = np.cumsum(ordered - ordered.mean())[:-1]
    return float(ordered[np.argmax(surplus**2 / (count * (len(ordered) - count)))])
