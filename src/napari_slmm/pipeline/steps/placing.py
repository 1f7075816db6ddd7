"""Placing a subject's images on a scan that is not unmixed, as they are placed for unmixing."""

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.mri.anatomy import (
    guiding_anatomy,
    lesion_fraction_of,
    lesion_mask_of,
    refuse_countless_lesions,
)
from napari_slmm.preparation.summaries import require_activity, summarize
from napari_slmm.pvc.compartments import head_compartments
from napari_slmm.quantification.subject import LesionMask, PlacedImages


def placed_on(scan: Scan, images: SubjectImages, messages: Messages) -> PlacedImages:
    refuse_countless_lesions(images, scan)
    summaries, grid = summarize(scan), scan.grid
    require_activity(scan, summaries)
    if images.roi is not None:
        messages.note("mask", *images.roi.mask_notes)
    images, _, anatomy = guiding_anatomy(scan, images, Settings(), summaries, messages)
    marked, lesions = lesion_mask_of(images, scan), None
    if images.roi is not None:
        if not (marked & summaries.measured).any():
            raise InputError(f"The mask '{images.roi.name}' does not overlap the scan's activity.")
        lesions = LesionMask(marked, lesion_fraction_of(images, grid))
    if anatomy is None:
        return PlacedImages(images=images, lesions=lesions)
    brain = Domain(anatomy.brain & summaries.measured, grid.stack_spacing)
    compartments, legend = head_compartments(anatomy, images, grid, brain, marked)
    return PlacedImages(
        images=images, lesions=lesions, anatomy=anatomy, compartments=compartments, legend=legend
    )
