"""The MRI's tissues: read, moved onto the scan with what lies in their space, and checked."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid, coarsened, cropped, resample
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings, tissue_names
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.fractions import place_labels
from napari_slmm.preparation.mri.fitting import Anatomy, fit_anatomy
from napari_slmm.preparation.mri.lesions import Mending
from napari_slmm.preparation.mri.segmentations import (
    LabelReading,
    has_freesurfers_tissues,
    readings_of,
)
from napari_slmm.preparation.summaries import Summaries

# In mm: the blocks, and about the blur of a scan.
_BLOCK = 4.0
_BLUR = 7.0
# Of the brain's usual activity. Anything dimmer than this is not taken for brain.
_ACTIVE = 0.72
_WHOLE_ML = 800.0
# Of two readings, the later must leave this much less of the scan unexplained.
_BETTER = 0.97

# Each has TACs of its own in the regional fit, whose time grows with the cube of their number.
MOST_LESIONS = 500


def best_reading(readings: list[LabelReading], grid: Grid, summaries: Summaries) -> LabelReading:
    """The one whose gray and white matter best explain the scan wherever there is a label."""
    if len(readings) == 1:
        return readings[0]
    volume = readings[0].volume
    labels = resample(volume.whole_labels(), volume.grid, grid.canonical, order=0)
    inside = _coarse(labels > 0, grid, _BLUR) > 0.5
    if not inside.any():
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
    coarse, fraction = coarsened(tissue.T, grid.canonical, _BLOCK)[::-1]
    if min(fraction.shape) < 6 or not (is_brain := fraction > 0.8).any():
        return 0.0, np.zeros(3)
    is_active = ndimage.gaussian_filter(fraction, _BLUR / FWHM_PER_SIGMA / coarse.voxel_size) < 0.35
    for image in (summaries.inflow, summaries.uptake):
        smooth = _coarse(image.T, grid, _BLOCK)
        is_active &= smooth > _ACTIVE * np.median(smooth[is_brain])
    parts = ndimage.label(ndimage.binary_opening(is_active, np.ones((3, 3, 3))))[0]
    near = ndimage.binary_dilation(fraction > 0.5, iterations=2)
    is_lacking = np.isin(parts, parts[near & (parts > 0)])
    found = np.argwhere(is_lacking)
    if not found.size:
        return 0.0, np.zeros(3)
    rim = ndimage.binary_dilation(near) & ~near
    is_whole = fraction.sum() * coarse.voxel_ml > _WHOLE_ML
    if is_whole and np.mean(is_lacking[rim]) > 0.4:
        return 0.0, np.zeros(3)
    return len(found) * coarse.voxel_ml, apply_affine(coarse.affine, found.mean(axis=0))


def _coarse(image: np.ndarray, grid: Grid, fwhm: float = 0.0) -> np.ndarray:
    values, coarse = coarsened(image, grid.canonical, _BLOCK)
    return ndimage.gaussian_filter(values, fwhm / FWHM_PER_SIGMA / coarse.voxel_size)


# Fractions of the scan's detail. Maps that explain less than the first are of no use, and the
# second is about what another person's brain explains.
_LEAST_EXPLAINED = 0.2
_AS_ANYONES = 0.55
# In mm. On a static scan the subject's own maps move by about 1 mm, and fit at the scanner's blur.
# Those of a mirrored brain move by 3 to 10 mm, or fit only as a haze.
_FAR_MOVE = 3.0
_HAZE = 10.0
# In mm. Beyond the first a lesion mask follows the maps, and beyond the second the registration
# that the user made has failed.
_NOTICEABLE = 1.0
_MOST_DISPLACEMENT = 2.5
# Of the tissue that the maps have.
_MOST_LACKING = 0.02
_MOST_OVERFULL = 0.05


def lesion_mask_of(sources: SubjectImages, scan: Scan) -> np.ndarray:
    """(z, y, x)."""
    if sources.roi is None:
        return np.zeros(scan.grid.canonical.shape[::-1], bool)
    return np.ascontiguousarray(scan.grid.to_stack(sources.roi.mask_on(scan.grid)))


def refuse_countless_lesions(sources: SubjectImages, scan: Scan) -> None:
    if sources.roi is None:
        return
    count = ndimage.label(lesion_mask_of(sources, scan), np.ones((3, 3, 3)))[1]
    if count > MOST_LESIONS:
        raise InputError(
            f"The lesion mask '{sources.roi.name}' has {count} separate parts, and the limit is "
            f"{MOST_LESIONS}. Remove its specks, or give no mask: binding is then searched for."
        )


def lesion_fraction_of(sources: SubjectImages, grid: Grid) -> np.ndarray:
    """(z, y, x): how much of each voxel the lesion mask fills."""
    shape = grid.canonical.shape[::-1]
    if sources.roi is None:
        return np.zeros(shape, np.float32)
    mask, box = cropped(sources.roi.filled, sources.roi.grid)
    fractions = place_labels(Volume(mask, box.affine), grid)[1]
    return fractions.toarray().reshape(shape)


def guiding_anatomy(
    scan: Scan, sources: SubjectImages, settings: Settings, summaries: Summaries, messages: Messages
) -> tuple[SubjectImages, dict[str, Volume], Anatomy | None]:
    """The sources where they now lie, the maps for the start, and the anatomy if it can guide."""
    sources = with_atlas_as_anatomy(sources, settings)
    registered = next((one for one in sources.volumes if one.check), None)
    if registered and registered.check:
        messages.checks.append(registered.check)
        messages.warn("registration", *registered.warnings)
    messages.findings += sources.findings
    if (labels := sources.segmented) and labels.segmented:
        messages.findings += labels.segmented.findings
        messages.checks += labels.segmented.checks
    elif sources.mni:
        check_transform(sources.mni, sources.volumes[0].name, messages)
    for volume in sources.tissue_maps.values():
        notes, warnings = volume.fraction_messages
        messages.note("anatomy", *notes)
        messages.warn("anatomy", *warnings)
    segmentation = None
    if sources.anatomy is not None:
        segmentation = best_reading(readings_of(sources.anatomy), scan.grid, summaries)
        messages.note("anatomy", segmentation.note)
    maps = _tissue_maps(sources, segmentation, settings)
    if not settings.is_auto or not _has_both(maps, segmentation, messages):
        return sources, maps, None
    report("Fitting the anatomy")
    anatomy = fit_anatomy(
        maps, segmentation, scan.grid, summaries, lesion_fraction_of(sources, scan.grid)
    )
    distance, is_far = anatomy.displacement, anatomy.displacement > _MOST_DISPLACEMENT
    # Maps that were resliced to the scan do not tell which other images lie in their space.
    takes_masks = distance > _NOTICEABLE and not sources.is_resliced_to(scan.grid)
    if anatomy.explained >= _LEAST_EXPLAINED and (is_far or (takes_masks and sources.roi)):
        sources = sources.moved_with_anatomy(anatomy.motion, scan.grid)
        maps = sources.tissue_maps
        if segmentation and sources.anatomy:
            segmentation = replace(segmentation, volume=sources.anatomy)
        anatomy = fit_anatomy(
            maps, segmentation, scan.grid, summaries, lesion_fraction_of(sources, scan.grid)
        )
        moved = "moved onto it, with the masks and the atlas that lie in their space"
        if is_far:
            messages.warn(
                "registration",
                f"The tissue maps do not fit the scan where they lie: they are {distance:.1f} mm "
                f"off. They were {moved}. Look at the result over the scan, or register the MRI "
                "first (slmm register).",
            )
        else:
            messages.note(
                "registration",
                f"The tissue maps lay {distance:.1f} mm off the scan, and were {moved}.",
            )
    return sources, maps, anatomy if is_fit_to_guide(anatomy, scan, summaries, messages) else None


def mni_on_scan(sources: SubjectImages, anatomy: Anatomy | None) -> MniTransform | None:
    """With the last small move by which the anatomy was fitted to the scan."""
    return sources.mni.moved(anatomy.motion) if sources.mni and anatomy else sources.mni


# With the template's tissues. Brains reach 0.85 or more.
_LEAST_LIKENESS = 0.78


def check_transform(transform: MniTransform, name: str, messages: Messages) -> None:
    likeness = transform.likeness
    warning = (
        f"'{name}' fits the MNI template poorly, with a correlation of {likeness:.2f}. Whatever is "
        "carried to or from MNI space may be misplaced, and so may the border between left and "
        "right."
        if not likeness >= _LEAST_LIKENESS
        else ""
    )
    messages.check(
        "MNI space",
        f"Its tissues correlate with the template's by {likeness:.2f}",
        likeness,
        warning,
    )


def _has_both(
    maps: dict[str, Volume], segmentation: LabelReading | None, messages: Messages
) -> bool:
    given = {"gray", "white"} & set(maps)
    if segmentation is None and len(given) == 1:
        messages.note(
            "anatomy",
            "A map of gray or white matter alone gives only its starting TAC. Give both for "
            "the anatomy to guide the run.",
        )
    return segmentation is not None or len(given) == 2


def is_fit_to_guide(anatomy: Anatomy, scan: Scan, summaries: Summaries, messages: Messages) -> bool:
    fraction = anatomy.explained
    # Little of a static scan's detail is anatomy, and one frame does not tell how much is noise.
    is_fit = fraction > 0 if scan.is_static else fraction >= _LEAST_EXPLAINED
    warning = _doubt_on_static(anatomy) if scan.is_static and is_fit else _doubt(fraction)
    overfull = (
        f"Gray and white add up to well over 1 in {anatomy.overfull:.0%} of the brain, and were "
        "scaled to fit. Is one map given twice?"
        if anatomy.overfull > _MOST_OVERFULL
        else ""
    )
    messages.check(
        "Anatomy", f"It explains {fraction:.0%} of the scan's detail", fraction, warning, overfull
    )
    if not is_fit:
        return False
    _check_coverage(anatomy, scan, summaries, messages)
    if anatomy.displacement:
        messages.note(
            "registration",
            f"The tissue maps were moved by {anatomy.displacement:.1f} mm to fit the scan.",
        )
    if anatomy.mending:
        messages.note("anatomy", *_mending_notes(anatomy.mending, scan.grid))
    return True


def _doubt(fraction: float) -> str | None:
    if fraction < _LEAST_EXPLAINED:
        return (
            f"The tissue maps do not fit the scan: they explain {fraction:.0%} of its detail, so "
            "they did not guide the run. Check that they are this subject's, that gray and white "
            "are not swapped, and that they are registered (slmm register)."
        )
    if fraction < _AS_ANYONES:
        return (
            f"The tissue maps do not fit the scan well: they explain {fraction:.0%} of its detail. "
            "They guided the run, so check that they are this subject's."
        )
    return None


def _doubt_on_static(anatomy: Anatomy) -> str | None:
    if anatomy.displacement < _FAR_MOVE and anatomy.fwhm < _HAZE:
        return None
    return (
        f"The tissue maps fit the scan only after a move of {anatomy.displacement:.1f} mm, and at "
        f"a blur of {anatomy.fwhm:.0f} mm. They guided the run, so check that they are this "
        "subject's, and that the scan has the counts to show its anatomy."
    )


def _mending_notes(mending: Mending, grid: Grid) -> Iterator[str]:
    guessed = np.sum(mending.guessed & (mending.cavity < 0.5)) * grid.voxel_ml
    if guessed >= 0.05:
        yield (
            f"In {guessed:.1f} mL of lesion the tissue maps disagree with the scan, and were "
            "filled in from the tissue around."
        )
    if mending.cavity.any():
        yield (
            f"A cavity with no uptake fills {mending.cavity.sum() * grid.voxel_ml:.1f} mL of the "
            "lesion mask. It has no abundance of any tissue, and counts in its lesion's volume "
            "and value."
        )


def _check_coverage(anatomy: Anatomy, scan: Scan, summaries: Summaries, messages: Messages) -> None:
    lacking, (x, y, z) = lacking_brain(anatomy.tissue, scan.grid, summaries)
    warning = (
        f"The tissue maps cover only part of the brain: they lack about {lacking:.0f} mL that look "
        f"like brain in the scan, around RAS ({x:.0f}, {y:.0f}, {z:.0f}) mm. That was left out. "
        "Check the MRI's field of view, and how its labels were read."
        if lacking > _MOST_LACKING * anatomy.tissue.sum() * scan.grid.voxel_ml
        else ""
    )
    messages.check(
        "Coverage", f"The anatomy lacks {lacking:.0f} mL of active brain", lacking, warning
    )


def with_atlas_as_anatomy(sources: SubjectImages, settings: Settings) -> SubjectImages:
    """An atlas that is a whole segmentation stands in for an anatomy that was not given."""
    if sources.atlas is None or sources.has_anatomy or not settings.is_auto:
        return sources
    is_whole = has_freesurfers_tissues(sources.atlas)
    return replace(sources, anatomy=sources.atlas) if is_whole else sources


def _tissue_maps(
    sources: SubjectImages, segmentation: LabelReading | None, settings: Settings
) -> dict[str, Volume]:
    tissues = tissue_names(settings.n_tissues)
    if unknown := [name for name in sources.tissue_maps if name not in (*tissues, "csf")]:
        raise InputError(f"There is no tissue '{unknown[0]}', only {', '.join(tissues)} and csf.")
    if segmentation is None or settings.is_auto:
        return sources.tissue_maps
    return {name: segmentation.mask(name) for name in segmentation.tissues} | sources.tissue_maps
