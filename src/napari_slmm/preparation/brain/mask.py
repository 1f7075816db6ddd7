"""Telling brain from air, CSF and scalp, in an image of the scan's uptake."""

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.preparation.observation import resolution

# Below this fraction of white matter's activity, a voxel is not brain.
_EMPTY = 0.6
# A mask is trimmed once this fraction of it is clearly not brain.
_TOLERATED = 0.005
# Up to this fraction it is trimmed only near those places. Beyond, it takes in the sulci as well.
_CARELESS = 0.05
_BRIGHTEST_WHITE = 0.6
_SHARPENING_STEPS = 15
_AROUND_CRANIUM_MM = 6.0
# With this fraction of the brain's activity, the scalp would pass for white matter.
_BRIGHT_SCALP = 0.65
# Adult brains lie well within this range, even with their ventricles and a generous rim.
_BRAIN_ML = (650, 2050)
_LONGEST_MM = 230


def find_brain(
    uptake: np.ndarray, grid: Grid, psf: np.ndarray, inflow: np.ndarray | None = None
) -> np.ndarray:
    """The brain in a (z, y, x) image, without air, CSF, scalp and whatever else is in view.

    Where the scalp ends up as bright as the brain, the noisier `inflow` still tells them apart.
    """
    from napari_slmm.preparation.brain.cranium import find_cranium

    spacing, cranium = grid.stack_spacing, find_cranium(uptake.T, grid.canonical)
    if cranium is None:
        image = Domain(np.ones(uptake.shape, bool), spacing)
        return image.unpack(_segment(image, uptake.ravel(), psf)[0])
    cavity = Domain(cranium.cavity.T, spacing)
    around = cavity.widened(_AROUND_CRANIUM_MM)
    beyond, box = around.mask & ~cavity.mask, around.box
    if inflow is not None:
        late, early = (
            np.quantile(one[beyond], 0.75) / max(np.median(one[cavity.mask]), 1e-30)
            for one in (uptake, inflow)
        )
        if late > _BRIGHT_SCALP and early < 0.85 * late:
            uptake = inflow
    # Whatever lies beyond the skull is no brighter than the skull, for this purpose.
    values = np.where(
        cavity.mask[box], uptake[box], np.minimum(uptake[box], np.median(uptake[beyond]))
    )
    image = Domain(np.ones(values.shape, bool), spacing)
    brain = np.zeros(uptake.shape, bool)
    brain[box] = image.unpack(_segment(image, values.ravel(), psf)[0])
    if cranium.has_bright_rind:
        brain &= ~_in_the_gap(uptake, cavity, around, psf)
    return brain & cavity.mask


def _in_the_gap(uptake: np.ndarray, cavity: Domain, around: Domain, psf: np.ndarray) -> np.ndarray:
    """A bright rind fills the skull's gap too far for it to look empty. It is still the darker."""
    width, inside = resolution(psf, around), around.pack(cavity.mask)
    smooth = around.blur(around.pack(uptake), 0.6 * width) / around.blur(
        np.ones(around.size), 0.6 * width
    )
    rim = inside & around.within_blur_of(~inside, _AROUND_CRANIUM_MM)
    edge = around.within_blur_of(~inside, width / 4) & around.within_blur_of(inside, width / 4)
    gap, brain = (around.average(smooth, part, 4 * width) for part in (edge, inside & ~rim))
    # A gap that is hardly darker lies at the brain's very edge, and nothing is to be taken off.
    return around.unpack(rim & (smooth < np.minimum((gap + brain) / 2, 0.72 * brain)))


def size_warning(brain: Domain, grid: Grid) -> str | None:
    """What is wrong with the size of a brain mask, if anything."""
    volume = brain.size * grid.voxel_ml
    extent = np.array([side.stop - side.start for side in brain.box])
    is_whole = all(
        side.start > 0 and side.stop < n
        for side, n in zip(brain.box, brain.mask.shape, strict=True)
    )
    # A rodent's scanner sees too little for a human head.
    may_be_human = is_whole and np.min(grid.shape * grid.voxel_size) > 130 and extent.min() > 1
    if volume > _BRAIN_ML[1]:
        cause = "It may hold scalp, neck or chest, or the voxel size may be wrong"
    elif (longest := (extent * brain.spacing).max()) > _LONGEST_MM and extent.min() > 1:
        cause = f"It is {longest:.0f} mm long, and so holds more than a brain"
    elif volume < _BRAIN_ML[0] and may_be_human:
        cause = "Unless this is an animal or an infant, it holds only part of the brain"
    else:
        return None
    return f"The brain mask measures {volume:.0f} mL, unlike an adult's. {cause}. Check the mask."


def trim_to_brain(
    mask: np.ndarray, uptake: np.ndarray, spacing: np.ndarray, psf: np.ndarray
) -> np.ndarray:
    """Take CSF, scalp and air out of `mask`. A mask that holds none comes back unchanged."""
    image = Domain(np.ones(mask.shape, bool), spacing)
    given = mask.ravel()
    if np.ptp(uptake) == 0:
        return mask
    brain, empty = _segment(image, uptake.ravel(), psf)
    width = resolution(psf, image)
    # At the mask's edge, brain itself looks dim.
    clearly_empty = empty & given & (image.blur(given, psf) > 0.9)
    if clearly_empty.sum() < _TOLERATED * given.sum() or (brain & given).sum() < 0.1 * given.sum():
        return mask
    if clearly_empty.sum() > _CARELESS * given.sum():
        return image.unpack(given & brain)
    suspect = image.within_blur_of(clearly_empty, 3 * width) | ~image.within_blur_of(brain, width)
    return image.unpack(given & (brain | ~suspect))


def _segment(image: Domain, values: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The brain, and the voxels that clearly hold no brain."""
    width = resolution(psf, image)
    smooth = image.blur(values, 0.6 * width)
    broad = image.blur(values, 1.5 * width)
    core = _largest_parts(image, broad > _otsu(sample(broad)))
    if not core.any():
        raise InputError("No brain stands out from the background of the scan. Give a brain mask.")
    interior = image.blur(_filled(image, core), 5 * width) > 0.8
    inner = interior if interior.sum() > 50 else core
    # The head's interior may hold no white matter to speak of, and gray must not pass for it.
    gray = float(np.quantile(sample(smooth[core]), 0.75))
    white = min(_white_level(smooth, inner), _BRIGHTEST_WHITE * gray)
    empty = smooth < _EMPTY * white
    # A blurred edge lies where the image has fallen half-way from the tissue beside it.
    solid = ~empty & ~image.within_blur_of(empty, 0.6 * width)
    tissue = np.minimum(image.average(smooth, solid, 1.2 * width), np.quantile(smooth[core], 0.9))
    outside = image.average(smooth, empty & ~image.within_blur_of(~empty, 0.3 * width), 2 * width)
    halfway = 0.5 * (tissue + np.maximum(outside, 0))
    brain = solid | (~empty & (smooth > halfway))
    # Scalp joins the brain, if at all, by thin bridges.
    thick = brain & (image.blur(brain, 1.5 * width) > 0.6)
    bulk = _largest_parts(image, thick & (inner | image.within_blur_of(core, 3 * width)))
    brain &= image.within_blur_of(bulk, width)
    if psf.any() and bulk.any():
        # Sulci are narrower than the PSF, and show only once it is undone.
        around = image.within_blur_of(bulk, 2 * width)
        sharp = np.zeros_like(values)
        near = Domain(image.unpack(around), image.spacing)
        sharp[around] = near.deconvolve(values[around], psf, _SHARPENING_STEPS)
        deep_white = (
            inner & ~image.within_blur_of(empty, width) & (broad < _white_level(broad, inner))
        )
        noise = robust_sd(sample(sharp[deep_white])) if deep_white.any() else white
        # A voxel goes only if it lies further below its tissue than noise would take it.
        at_edge = np.minimum(halfway, tissue - 3 * noise)
        within = min(_EMPTY * white, white - 3 * noise)
        brain &= sharp > np.where(image.within_blur_of(~brain, width), at_edge, within)
    return brain, empty


def _white_level(values: np.ndarray, inner: np.ndarray) -> float:
    return float(np.quantile(sample(values[inner]), 0.12))


def _filled(image: Domain, region: np.ndarray) -> np.ndarray:
    """With what each slice encloses: white matter may be too faint to pass for head."""
    from scipy import ndimage

    in_plane = ndimage.generate_binary_structure(3, 1)
    flat_axis = int(np.argmin(image.long_axes))
    np.moveaxis(in_plane, flat_axis, 0)[::2] = False
    labels = ndimage.label(~image.unpack(region), in_plane)[0]
    is_open = np.zeros(labels.max() + 1, bool)
    for axis in {0, 1, 2} - {flat_axis}:
        is_open[labels.take([0, -1], axis)] = True
    return region | ~is_open[labels].ravel()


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
