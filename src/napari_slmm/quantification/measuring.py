"""From a request to the TACs of the reference and of every row."""

from dataclasses import dataclass

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.parsing import as_labels
from napari_slmm.core.threads import beside
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.io.tables import label_names as naming
from napari_slmm.preparation.mri.segmentations import has_freesurfers_tissues
from napari_slmm.preparation.summaries import summarize
from napari_slmm.quantification.placing import brain_in, brain_of, check_atlas
from napari_slmm.quantification.pvc.base import Pvc
from napari_slmm.quantification.reference import Reference, chosen_reference
from napari_slmm.quantification.request import Request, names_table
from napari_slmm.quantification.tables import (
    Entry,
    Flow,
    lesion_entries,
    region_entries,
    set_entries,
)
from napari_slmm.quantification.zones import Zoning, checked_shells, measure_zones


@dataclass(frozen=True, eq=False)
class Measured:
    pvc: Pvc
    reference: Reference | None
    regions: list[Entry]
    sets: list[Entry]
    lesions: list[Entry]
    zoning: Zoning


def measure(request: Request, method: type[Pvc], messages: Messages) -> Measured:
    result, options = request.result, request.options
    if result is None and request.needs_reference and not _has_reference(request):
        raise InputError(
            "A scan that was never unmixed has no reference of its own. Give one: labels of the "
            "atlas (--reference-labels), or a mask (--reference)."
        )
    pvc = method.of(request, messages)
    if request.atlas is not None:
        _check_atlas(request.atlas, pvc, messages)
    flow, of_zones = Flow(pvc), Messages()
    with beside(measure_zones, pvc, flow, checked_shells(options.shells), of_zones) as zoning:
        reference = chosen_reference(pvc, messages)
        regions = region_entries(pvc, flow, messages)
        sets = set_entries(as_labels(options.sets or ()), pvc, regions)
        lesions = lesion_entries(pvc, flow)
        measured = Measured(pvc, reference, regions, sets, lesions, zoning())
    if result and result.excess is None:
        messages.warn(
            "binding",
            f"'{result.name}' has no map of the excess, so its lesions were set against the tissue "
            "around them, of whatever kind. Unmix the scan again with the auto preset.",
        )
    messages.findings += of_zones.findings
    return measured


def _has_reference(request: Request) -> bool:
    return bool(request.reference or request.reference_labels or request.classes)


def _check_atlas(atlas: Volume, pvc: Pvc, messages: Messages) -> None:
    if absent := naming.absent_names(atlas, names_table(pvc.request.options)):
        messages.note("atlas", f"The atlas names {some_of(absent)}, but has no such voxel.")
    # The unmixing has checked the one that it fitted.
    if pvc.atlas.made_of is not None:
        return
    if pvc.result:
        brain = brain_of(pvc.result)
    else:
        assert pvc.scan is not None
        brain = brain_in(summarize(pvc.scan).inflow, pvc.scan.grid)
    placed = atlas if pvc.motion is None else atlas.moved(pvc.motion)
    is_whole = pvc.result is not None and has_freesurfers_tissues(atlas)
    check_atlas(placed, brain, messages, is_whole=is_whole)
