"""From what `quantify` was asked for to the curves that it fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.regions import RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import cite, some_of
from napari_slmm.io.tables import label_names as naming
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.brain.mask import find_brain
from napari_slmm.preparation.mri.segmentations import has_freesurfers_tissues
from napari_slmm.preparation.summaries import summarize
from napari_slmm.pvc.areas import Areas
from napari_slmm.pvc.compartments import require_overlap
from napari_slmm.quantification.binding_map import BrainCurves
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.methods import width
from napari_slmm.quantification.parts import Part
from napari_slmm.quantification.placing import brain_in, brain_of, check_atlas
from napari_slmm.quantification.pvc import Tissues, gtm_of
from napari_slmm.quantification.svca import Classes, supervised_reference
from napari_slmm.quantification.tables import Entry, Measurer, Reference, Regions, set_entries
from napari_slmm.quantification.uncertainty import Noise
from napari_slmm.quantification.zones import Zoning, measure_zones

# A reference with more specific binding than this share, or less of it in the brain, is doubted.
_MOST_BINDING, _LEAST_IN_BRAIN = 0.1, 0.6
# A reference is too small with fewer voxels than this, or a smaller share of the brain's.
_FEWEST_VOXELS, _LEAST_SHARE = 20, 0.001


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    source: Result | Scan
    correction: str
    atlas: Volume | None
    atlas_names: Path | None
    reference: Volume | None
    reference_labels: Sequence[naming.Label]
    fwhm: float | tuple[float, ...] | None
    shells: tuple[float, ...]
    classes: Classes | None
    """Those of the controls, if the reference is to be SVCA's."""
    needs_regions: bool
    """Whether the table lists the anatomy's regions, though nobody gave it as an atlas."""
    needs_reference: bool
    sets: Sequence[naming.Label]


@dataclass(frozen=True, eq=False)
class Measured:
    """`labels` has the region of each packed voxel, if the regions are an atlas's."""

    measurer: Measurer
    reference: Reference | None
    regions: list[Entry]
    lesions: list[Entry]
    zoning: Zoning
    labels: np.ndarray | None
    atlas_name: str | None
    sets: list[Entry]


def set_up(request: Request, messages: Messages) -> Measured:
    source, grid = request.source, request.source.grid
    result = source if isinstance(source, Result) else None
    _check(request, result)
    tissues = None
    if result and request.correction == "slmm":
        tissues = Tissues(result, request.atlas, messages)
    motion = tissues.motion if tissues else None
    areas, is_listed = _atlas(request, result, motion, messages)
    mask = request.reference
    if mask is not None and len(request.reference_labels):
        mask = naming.select_labels(mask, request.reference_labels)
    marked = None if mask is None else Areas.of_mask(mask, grid, motion)
    divisions = [one for one in (areas if is_listed else None, marked) if one is not None]

    curves, scan = _curves(request, result, divisions)
    if areas is not None:
        require_overlap(areas, curves.domain.mask)
        if areas.made_of is None and request.atlas is not None:
            _check_atlas(request.atlas, result, scan, motion, messages)
    fit: RegionalFit | None = tissues.fit_for(divisions) if tissues else None
    fwhm = result.settings.fwhm if result and request.fwhm is None else request.fwhm
    if request.correction == "gtm":
        if not is_listed:
            raise InputError("The GTM corrects regions, so it needs an atlas.")
        assert scan is not None
        fit = gtm_of(scan, divisions, result.roi if result else None, curves.noise, fwhm, messages)
    measurer = Measurer(result, curves, fit, request.correction)
    regions = None if areas is None else Regions(measurer, areas, request.atlas)
    reference = None
    if request.classes:
        reference = supervised_reference(request.classes, source, measurer, regions, messages)
    elif request.needs_reference:
        reference = _reference(request, measurer, regions, mask, marked, messages)
    if reference:
        _check_size(reference, curves, messages)
    rows = regions.entries(messages) if regions and is_listed else []
    labels = regions.packed if regions and is_listed else None
    sets = set_entries(request.sets, regions, rows)
    if result:
        rows = rows or measurer.tissues()
        _tell_of_result(result, measurer, messages)
    rows = rows or [measurer.whole_brain()]
    messages.methods.append(_correction_sentence(measurer, fwhm))

    def zones_fit(zones: np.ndarray) -> RegionalFit | None:
        if request.correction == "gtm" and scan:
            return gtm_of(scan, divisions, None, curves.noise, fwhm, Messages(), zones)
        return tissues.with_shells(fit, request.shells) if tissues else None

    zoning = measure_zones(measurer, regions, request.shells, zones_fit, messages)
    name = areas.legend.name if areas is not None and is_listed else None
    return Measured(
        measurer, reference, rows, measurer.lesions(regions), zoning, labels, name, sets
    )


def _check_atlas(
    atlas: Volume,
    result: Result | None,
    scan: Scan | None,
    motion: np.ndarray | None,
    messages: Messages,
) -> None:
    if result:
        brain = brain_of(result)
    else:
        assert scan is not None
        brain = brain_in(summarize(scan).inflow, scan.grid)
    is_whole = result is not None and has_freesurfers_tissues(atlas)
    check_atlas(
        atlas if motion is None else atlas.moved(motion), brain, messages, is_whole=is_whole
    )


def _check_size(reference: Reference, curves: BrainCurves, messages: Messages) -> None:
    count = int(reference.voxels.sum())
    least = max(_FEWEST_VOXELS, _LEAST_SHARE * len(curves) * (3 if reference.kind == "own" else 1))
    millilitres = count * curves.grid.voxel_ml
    doubt = (
        f"The reference region is very small: {count} voxels, or {millilitres:.2g} mL. Its noise "
        "and its chance level enter every value. Give a larger reference."
    ) * (count < least)
    messages.check(
        "Reference", f"It has {count} voxels, or {millilitres:.3g} mL", millilitres, doubt
    )


def _correction_sentence(measurer: Measurer, fwhm: float | tuple[float, ...] | None) -> str:
    if measurer.correction == "gtm":
        psf = "measured from the scan" if fwhm is None else f"of {width(fwhm)}"
        return (
            "Regional curves were corrected for partial volume by the symmetric geometric transfer "
            f"matrix {cite('Rousset 1998', 'Sattarivand 2012')}, with a point spread "
            f"function {psf}."
        )
    if measurer.correction == "none":
        return (
            "Regional curves were the means of their voxels, with no correction for partial volume."
        )
    if measurer.fit is None:
        return "Regional curves were the means of the unmixed scan, without the scanner's blur."
    return (
        "Regional curves were corrected for partial volume by fitting each region's own tissue to "
        "the scan through the point spread function."
    )


def _check(request: Request, result: Result | None) -> None:
    if request.fwhm is not None:
        if request.correction != "gtm":
            raise InputError("A PSF goes with the GTM. For SLMM, give it to the unmixing.")
        Settings().updated(fwhm=request.fwhm)
    has_reference = (
        request.reference is not None or len(request.reference_labels) or request.classes
    )
    if result is None and request.needs_reference and not has_reference:
        raise InputError("A scan that was never unmixed has no reference of its own. Give one.")


def _atlas(
    request: Request, result: Result | None, motion: np.ndarray | None, messages: Messages
) -> tuple[Areas | None, bool]:
    """The atlas that was given or else the fit's, and whether the table lists its regions."""
    atlas, table = request.atlas, request.atlas_names
    fit = result.regions if result else None
    legend = fit and fit.legend
    if atlas is not None:
        if absent := naming.absent_names(atlas, table):
            messages.notes.append(f"The atlas names {some_of(absent)}, but has no such voxel.")
        if not (fit and legend and request.correction == "slmm") or (
            legend.fingerprint != atlas.fingerprint
        ):
            return Areas.of(atlas, request.source.grid, motion, table), True
        names = naming.label_names(atlas, list(legend.names), table)
        return replace(
            Areas.fitted(fit), legend=replace(legend, name=atlas.name, names=names)
        ), True
    if not (fit and legend):
        return None, False
    if table:
        names = naming.read_label_names(table)
        legend = replace(legend, names={n: names.get(n) or f"label {n}" for n in legend.names})
    is_asked = request.needs_regions or (
        len(request.reference_labels) and request.reference is None
    )
    # The labels of a reference are what else would ask for the anatomy's regions.
    is_asked = is_asked or not request.needs_reference
    is_listed = not legend.is_anatomy or is_asked or table or request.correction == "gtm"
    return replace(Areas.fitted(fit), legend=legend), bool(is_listed)


def _curves(
    request: Request, result: Result | None, divisions: list[Areas]
) -> tuple[BrainCurves, Scan | None]:
    """The voxels' curves, and the scan if they are its own."""
    if result and request.correction == "slmm":
        return BrainCurves.corrected(result), None
    if result:
        scan = result.with_scan().scan
        assert scan is not None
        return BrainCurves.raw(scan, model_of(result).domain, Noise.of(result)), scan
    assert isinstance(request.source, Scan)
    scan, grid = request.source, request.source.grid
    summaries = summarize(scan)
    inside = np.zeros(summaries.measured.shape, bool)
    for areas in divisions:
        inside |= np.diff(areas.shares.indptr).reshape(inside.shape) > 0
    if request.atlas is None:
        inside |= find_brain(summaries.uptake, grid, grid.stack_widths(6.0), summaries.inflow)
    if not (inside & summaries.measured).any():
        name = divisions[0].legend.name if divisions else "the brain"
        raise InputError(f"'{name}' does not overlap the scan's activity. Is it registered?")
    return BrainCurves.raw(scan, Domain(inside & summaries.measured, grid.stack_spacing)), scan


def _reference(
    request: Request,
    measurer: Measurer,
    regions: Regions | None,
    mask: Volume | None,
    marked: Areas | None,
    messages: Messages,
) -> Reference:
    curves, result, millilitres = measurer.curves, measurer.result, measurer.curves.grid.voxel_ml
    if mask is not None and marked is not None:
        placed = mask.mask_on(curves.grid)
        voxels, size, name, labels = curves.pack(placed), placed.sum(), mask.name, mask.labels
        part = measurer.of_voxels(np.flatnonzero(voxels))
        if measurer.fit is not None:
            part = Part.of_pieces(measurer.fit, measurer.of_areas(marked)[1][0])
    elif len(request.reference_labels):
        if regions is None:
            raise InputError("Reference labels were chosen, but no atlas that holds them.")
        legend = regions.areas.legend
        name, labels = (
            legend.name,
            naming.numbered(request.reference_labels, legend.names, legend.name),
        )
        if missing := sorted(set(labels) - set(legend.names)):
            raise InputError(f"'{name}' has no label {', '.join(map(str, missing))}.")
        voxels, part = np.isin(regions.packed, labels), regions.part(labels)
        size = sum(legend.volumes[label] for label in labels) / millilitres
    else:
        return _own_reference(measurer)
    if part.curve is None or not voxels.any():
        raise InputError(f"The reference '{name}' does not overlap the brain.")
    if (inside := voxels.sum() / size) < _LEAST_IN_BRAIN:
        messages.warnings.append(f"Only {inside:.0%} of the reference '{name}' lies in the brain.")
    if result and (bound := model_of(result).sharp[0, voxels].mean()) > _MOST_BINDING:
        messages.warnings.append(f"The reference '{name}' is {bound:.0%} specific binding itself.")
    is_chosen = labels and len(request.reference_labels)
    chosen = f"label(s) {', '.join(map(str, labels or ()))} of " if is_chosen else ""
    kind = f"label(s) {', '.join(map(str, sorted(set(labels))))}" if labels else "a mask"
    return Reference(part, f"{chosen}'{name}' ({voxels.sum() * millilitres:.0f} mL)", voxels, kind)


def _own_reference(measurer: Measurer) -> Reference:
    assert measurer.result is not None
    if measurer.correction == "gtm":
        raise InputError("The GTM needs a reference: give a mask, or some labels of the atlas.")
    if not (voxels := reference_voxels(measurer.result)).any():
        raise InputError("No gray matter is free of binding and blood. Give a reference.")
    size = f"{voxels.sum() * measurer.curves.grid.voxel_ml:.0f} mL"
    name = f"the subject's own gray matter that shows no binding ({size})"
    return Reference(measurer.of_voxels(np.flatnonzero(voxels)), name, voxels, "own")


def _tell_of_result(result: Result, measurer: Measurer, messages: Messages) -> None:
    is_ours = measurer.correction == "slmm"
    if result.excess is None:
        messages.warnings.append(
            f"'{result.name}' has no map of the excess, so its lesions were set against the tissue "
            "around them, of whatever kind. Unmix the scan again with the auto preset."
        )
    if result.variation is None and is_ours:
        messages.warnings.append(
            f"The model of '{result.name}' has one curve for all gray matter, so its corrected "
            "scan flattens regional differences. Quantify the raw scan, or unmix again."
        )
    if is_ours and measurer.fit is None:
        messages.notes.append(
            "No anatomy is known, so each value is the mean of its voxels. It is left uncorrected "
            "for the CSF and white matter that share them, and its interval does not cover that. "
            "Unmix with the anatomy, or give FreeSurfer's segmentation as the atlas."
        )
    # Results have recorded an atlas, or its absence, since the values changed.
    if is_ours and "atlas" not in result.inputs:
        messages.notes.append(
            f"Version {result.package_version} made this result, and gave each region the mean of "
            "its voxels. That has been corrected: wherever an anatomy is known, a region's value "
            "is now that of its own tissue. Do not pool these tables with the older ones."
        )


# A reference voxel is this much gray matter, and sees at most these shares through the PSF.
_PURE_GRAY, _SEEN_GRAY = 0.85, 0.75
_MOST_SEEN = {"specific": 0.01, "blood": 0.03}
# Uptake further than this from the healthy level is not typical, whether or not it was called.
_TYPICAL_EXCESS = 0.15


def reference_voxels(result: Result) -> np.ndarray:
    """A packed mask over the result's voxels, which may be empty."""
    model = model_of(result)
    sharp, blurred = (maps[: model.n_tissues] for maps in (model.sharp, model.blurred))
    # Abundances need not sum to one, and the blurred ones fall off at the brain's edge.
    share, seen = (maps / np.maximum(maps.sum(axis=0), 1e-9) for maps in (sharp, blurred))
    gray = result.tissues.index("gray")
    pure = (share[gray] >= _PURE_GRAY) & (seen[gray] >= _SEEN_GRAY)
    for tissue, most in _MOST_SEEN.items():
        if tissue in result.tissues:
            pure &= seen[result.tissues.index(tissue)] <= most
    if result.roi is not None:
        pure &= ~model.pack(result.roi)
    if result.excess is not None:
        pure &= np.abs(model.pack(result.excess)) < _TYPICAL_EXCESS
    inner = pure & (sharp[gray] >= _PURE_GRAY) & (blurred.sum(axis=0) > 0.8)
    return inner if inner.any() else pure
