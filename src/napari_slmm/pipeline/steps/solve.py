"""Step 3: running the chosen solver, and laying its estimate out as a result."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.findings import Messages, unique
from napari_slmm.core.provenance import (
    FitFigures,
    ImageRecord,
    Provenance,
    ScanRecord,
)
from napari_slmm.core.result import Result
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import MriMove
from napari_slmm.core.start import Start
from napari_slmm.core.version import __version__
from napari_slmm.kernels.domain import Domain
from napari_slmm.pipeline.steps.basis import is_own, search_note
from napari_slmm.pipeline.steps.prepare import Prepared
from napari_slmm.preparation.mri.anatomy import mni_on_scan
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.auto.priors import auto_defaults
from napari_slmm.unmixing.auto.solve import solve_auto
from napari_slmm.unmixing.estimate import Estimate
from napari_slmm.unmixing.published.solve import published_defaults, solve_published


def solve(prepared: Prepared, start: Start, basis: Basis | None, requested: Settings) -> Result:
    """The result, still without its residual and the review's warnings."""
    observation, method = prepared.observation, prepared.settings.method
    factors = start.factors / observation.scale[:, None]
    if prepared.settings.is_auto:
        assert basis is not None
        return _solve_auto(prepared, start, factors, basis, requested)
    basis = basis if method == "slmm" else None
    first = Estimate.without_variability(factors, prepared.pack(start.abundances))
    estimate = solve_published(
        observation, first, basis, prepared.choose(**published_defaults(method))
    )
    return _as_result(
        prepared, start, basis, requested, estimate, observation.domain, prepared.mask, FitFigures()
    )


def _solve_auto(
    prepared: Prepared, start: Start, factors: np.ndarray, basis: Basis, requested: Settings
) -> Result:
    scan, observation = prepared.scan, prepared.observation
    settings = prepared.choose(**auto_defaults(observation))
    refines = is_own(basis, scan)
    head = Head.around(
        observation,
        prepared.possible,
        prepared.lesion_mask,
        prepared.weights,
        prepared.anatomy,
        prepared.regions,
        has_rough_nuclei=prepared.sources.segmented is not None,
    )
    suspect, vessels = prepared.marked | prepared.high_uptake, prepared.landmarks.vessels
    frames = scan.grid.to_stack(scan.data)
    estimate, basis, figures = solve_auto(
        observation, head, frames, factors, suspect, vessels, basis, refines, settings
    )
    if refines:
        # The run has judged the binding anew, so the first step's warnings no longer hold.
        binds = estimate.abundances[0] >= 0.5
        is_searched = bool(binds.any()) and not (binds & head.lesion_mask).any()
        notes = (search_note(binds.sum() * scan.grid.voxel_ml),) if is_searched else ()
        origin = "search" if is_searched or not head.lesion_mask.any() else "mask"
        basis = replace(basis, origin=origin, notes=notes, warnings=())
    is_given = prepared.sources.mask is not None
    kept = estimate.abundances.any(axis=0) | (
        head.brain & (is_given or prepared.anatomy is not None)
    )
    mask = scan.grid.from_stack(head.domain.unpack(kept))
    return _as_result(prepared, start, basis, requested, estimate, head.domain, mask, figures)


def _as_result(
    prepared: Prepared,
    start: Start,
    basis: Basis | None,
    requested: Settings,
    estimate: Estimate,
    domain: Domain,
    mask: np.ndarray,
    figures: FitFigures,
) -> Result:
    scan, roi, scale = prepared.scan, prepared.sources.roi, prepared.observation.scale[:, None]
    varies, tacs = prepared.settings.method == "slmm", estimate.variation_curves

    def image(rows: np.ndarray) -> np.ndarray:
        return scan.grid.from_stack(domain.unpack(rows))

    of_basis = Messages()
    if basis:
        of_basis.note("basis", *basis.notes)
        of_basis.warn("basis", *basis.warnings)
    return Result(
        tissues=start.tissues,
        abundances=image(estimate.abundances),
        factors=estimate.factors * scale,
        variability=image(estimate.variability) if varies else None,
        components=estimate.components * scale if varies else None,
        excess=None if estimate.excess is None else image(estimate.excess),
        flow=None if estimate.flow is None else image(estimate.flow),
        binds=None if estimate.binds is None else image(estimate.binds),
        variation=None if estimate.variation is None else image(estimate.variation),
        variation_curves=None if tacs is None else tacs * scale,
        motion=scan.past.motion,
        regions=prepared.regions,
        residual_rms=np.zeros(scan.grid.shape, np.float32),
        mask=mask,
        roi=scan.grid.from_stack(prepared.lesion_mask) & mask if basis and roi else None,
        grid=scan.grid,
        timing=scan.timing,
        units=scan.units,
        settings=prepared.settings,
        provenance=_provenance(prepared, basis, requested),
        objective=tuple(estimate.objective),
        iterations=estimate.iterations,
        converged=estimate.converged,
        stop_reason=estimate.stop_reason,
        package_version=__version__,
        findings=unique([*of_basis.findings, *start.findings, *prepared.messages.findings]),
        figures=figures,
        kept_atlas=prepared.sources.atlas if prepared.regions is None else None,
        segmentation=prepared.sources.segmented,
        mni=mni_on_scan(prepared.sources, prepared.anatomy),
        basis=basis,
        scan=scan,
    )


def _provenance(prepared: Prepared, basis: Basis | None, requested: Settings) -> Provenance:
    images, is_guided = prepared.sources, prepared.anatomy is not None
    given = {role: getattr(images, role) for role in ("roi", "mask", "anatomy", "atlas", "mri")}
    return Provenance(
        scan=ScanRecord.of(prepared.scan),
        images={role: ImageRecord.of(one) for role, one in given.items() if one},
        tissue_maps={tissue: ImageRecord.of(one) for tissue, one in images.tissue_maps.items()},
        mri_move=MriMove.of(images.volumes),
        basis_origin=basis.origin if basis else None,
        basis_source=basis.source if basis else None,
        requested_settings={k: v for k, v in requested.to_dict().items() if v is not None},
        psf=prepared.psf,
        is_guided_by_anatomy=is_guided,
    )
