"""The MRI's tissues: read, moved onto the scan with what lies in their space, and checked."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.start import Sources
from napari_slmm.core.volume import Volume
from napari_slmm.initialization.naming import tissue_names
from napari_slmm.pipeline.steps.clean import Messages
from napari_slmm.preparation.anatomy.coverage import best_reading, lacking_brain
from napari_slmm.preparation.anatomy.fitting import Anatomy, fit_anatomy
from napari_slmm.preparation.anatomy.segmentations import (
    Segmentation,
    has_freesurfers_tissues,
    readings_of,
)
from napari_slmm.preparation.summaries import Summaries

# Shares of the scan's detail. Maps that explain less than the first are of no use, and the second
# is about what another person's brain explains.
_LEAST_EXPLAINED, _AS_ANYONES = 0.2, 0.55
# In mm. Beyond the first an outline follows the maps, and beyond the second the registration that
# the user made has failed.
_NOTICEABLE, _MOST_DISPLACEMENT = 1.0, 2.5
# Of the tissue that the maps have.
_MOST_LACKING, _MOST_OVERFULL = 0.02, 0.05


def outline_of(sources: Sources, scan: Scan) -> np.ndarray:
    """(z, y, x)."""
    if sources.roi is None:
        return np.zeros(scan.grid.canonical.shape[::-1], bool)
    return np.ascontiguousarray(scan.grid.to_stack(sources.roi.mask_on(scan.grid)))


def guiding_anatomy(
    scan: Scan, sources: Sources, settings: Settings, summaries: Summaries, messages: Messages
) -> tuple[Sources, dict[str, Volume], Anatomy | None]:
    """The sources where they now lie, the maps for the start, and the anatomy if it can guide."""
    sources = _with_atlas_as_anatomy(sources, settings)
    messages.checks += list({one.check: 0 for one in sources.volumes if one.check})[:1]
    for volume in sources.tissue_maps.values():
        notes, warnings = volume.share_doubts
        messages.notes += notes
        messages.warnings += warnings
    segmentation = None
    if sources.anatomy is not None:
        segmentation = best_reading(readings_of(sources.anatomy), scan.grid, summaries)
        messages.notes.append(segmentation.note)
    maps = _tissue_maps(sources, segmentation, settings)
    if not settings.is_auto or not _has_both(maps, segmentation, messages):
        return sources, maps, None
    report("Fitting the anatomy")
    anatomy = fit_anatomy(maps, segmentation, scan.grid, summaries, outline_of(sources, scan))
    distance, is_far = anatomy.displacement, anatomy.displacement > _MOST_DISPLACEMENT
    # Maps that were resliced to the scan do not tell which other images lie in their space.
    takes_masks = distance > _NOTICEABLE and not sources.is_resliced_to(scan.grid)
    if anatomy.explained >= _LEAST_EXPLAINED and (is_far or (takes_masks and sources.roi)):
        sources = sources.with_the_mri(anatomy.motion, scan.grid)
        maps = sources.tissue_maps
        if segmentation and sources.anatomy:
            segmentation = replace(segmentation, volume=sources.anatomy)
        anatomy = fit_anatomy(maps, segmentation, scan.grid, summaries, outline_of(sources, scan))
        moved = "moved onto it, with the masks and the atlas that lie in their space"
        if is_far:
            messages.warnings.append(
                f"The tissue maps do not fit the scan where they lie: they are {distance:.1f} mm "
                f"off. They were {moved}. Look at the result over the scan, or register the MRI "
                "first (slmm register)."
            )
        else:
            messages.notes.append(
                f"The tissue maps lay {distance:.1f} mm off the scan, and were {moved}."
            )
    return sources, maps, anatomy if is_fit_to_guide(anatomy, scan, summaries, messages) else None


def _has_both(
    maps: dict[str, Volume], segmentation: Segmentation | None, messages: Messages
) -> bool:
    given = {"gray", "white"} & set(maps)
    if segmentation is None and len(given) == 1:
        messages.notes.append(
            "A map of gray or white matter alone gives only its starting curve. Give both for "
            "the anatomy to guide the run."
        )
    return segmentation is not None or len(given) == 2


def is_fit_to_guide(anatomy: Anatomy, scan: Scan, summaries: Summaries, messages: Messages) -> bool:
    share, doubt = anatomy.explained, None
    if share < _LEAST_EXPLAINED:
        doubt = (
            f"The tissue maps do not fit the scan: they explain {share:.0%} of its detail, so they "
            "did not guide the run. Check that they are this subject's, that gray and white are "
            "not swapped, and that they are registered (slmm register)."
        )
    elif share < _AS_ANYONES:
        doubt = (
            f"The tissue maps do not fit the scan well: they explain {share:.0%} of its detail. "
            "They guided the run, so check that they are this subject's."
        )
    overfull = (
        f"Gray and white add up to well over 1 in {anatomy.overfull:.0%} of the brain, and were "
        "scaled to fit. Is one map given twice?"
    ) * (anatomy.overfull > _MOST_OVERFULL)
    messages.check(
        "Anatomy", f"It explains {share:.0%} of the scan's detail", share, doubt, overfull
    )
    if share < _LEAST_EXPLAINED:
        return False
    _check_coverage(anatomy, scan, summaries, messages)
    if anatomy.displacement:
        messages.notes.append(
            f"The tissue maps were moved by {anatomy.displacement:.1f} mm to fit the scan."
        )
    if anatomy.relabelled is not None:
        messages.notes.append(
            f"In {anatomy.relabelled.sum() * scan.grid.voxel_ml:.1f} mL of lesion the tissue maps "
            "disagree with the scan's perfusion, and were filled in from the tissue around."
        )
    return True


def _check_coverage(anatomy: Anatomy, scan: Scan, summaries: Summaries, messages: Messages) -> None:
    lacking, (x, y, z) = lacking_brain(anatomy.tissue, scan.grid, summaries)
    doubt = (
        f"The tissue maps cover only part of the brain: they lack about {lacking:.0f} mL that look "
        f"like brain in the scan, around RAS ({x:.0f}, {y:.0f}, {z:.0f}) mm. That was left out. "
        "Check the MRI's field of view, and how its labels were read."
    ) * bool(lacking > _MOST_LACKING * anatomy.tissue.sum() * scan.grid.voxel_ml)
    messages.check(
        "Coverage", f"The anatomy lacks {lacking:.0f} mL of active brain", lacking, doubt
    )


def _with_atlas_as_anatomy(sources: Sources, settings: Settings) -> Sources:
    """An atlas that is a whole segmentation stands in for an anatomy that was not given."""
    has_anatomy = sources.anatomy is not None or {"gray", "white"} <= set(sources.tissue_maps)
    if sources.atlas is None or has_anatomy or not settings.is_auto:
        return sources
    is_whole = has_freesurfers_tissues(sources.atlas)
    return replace(sources, anatomy=sources.atlas) if is_whole else sources


def _tissue_maps(
    sources: Sources, segmentation: Segmentation | None, settings: Settings
) -> dict[str, Volume]:
    tissues = tissue_names(settings.n_tissues)
    if unknown := [name for name in sources.tissue_maps if name not in (*tissues, "csf")]:
        raise InputError(f"There is no tissue '{unknown[0]}', only {', '.join(tissues)} and csf.")
    if segmentation is None or settings.is_auto:
        return sources.tissue_maps
    return {name: segmentation.mask(name) for name in segmentation.tissues} | sources.tissue_maps
