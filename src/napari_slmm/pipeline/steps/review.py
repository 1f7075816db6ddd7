"""The last step: the residual, and the warnings of a result that should not be trusted."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.findings import Check, Messages, unique
from napari_slmm.core.progress import report
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.result import Result
from napari_slmm.core.threads import beside
from napari_slmm.kernels.domain import combine
from napari_slmm.pipeline.steps.basis import NO_BINDING
from napari_slmm.pipeline.steps.prepare import Prepared
from napari_slmm.preparation.brain.landmarks import has_early_frames
from napari_slmm.preparation.mri.segmentations import has_freesurfers_tissues
from napari_slmm.preparation.observation import psf_warning, width_from_spectrum
from napari_slmm.quantification.fitted import model_of, share_model
from napari_slmm.quantification.placing import brain_of, check_atlas
from napari_slmm.unmixing import estimate

_MOST_UNCERTAINTY = 0.25
_MOST_NOISE_IN_BASIS = 0.5
_MOST_MISFIT = 0.02
_MOST_UNTESTED_BINDING = 0.15
# A true basis leaves up to 3 % of the TACs that bind, and a flat line 6 % or more.
_MOST_BASIS_MISFIT = 0.05
# Scans of an hour or more have 0.8 or so, and those of 10 minutes under 0.3.
_LEAST_FLOW_CONTRAST = 0.55


def review(prepared: Prepared, result: Result) -> Result:
    report("Reviewing")
    observation, model, grid = prepared.observation, model_of(result), result.grid
    tacs, index = model.curves / observation.scale[:, None], prepared.pack(model.index)
    with beside(_residual_rms, prepared, result) as measuring:
        noise, misfit_share = estimate.residual_structure(observation, tacs, model.blurred, index)
        residual_rms = measuring()
    factors = tacs[:, : model.n_tissues].copy()
    bound = model.sharp[0].sum()
    if bound > 0:
        own = model.variability_rows
        factors[:, 0] += tacs[:, own] @ model.sharp[own].sum(axis=1) / bound
    uncertainty = estimate.abundance_uncertainty(factors, noise)
    summaries = prepared.summaries
    figures = replace(
        result.figures,
        brain_ml=model.sharp.shape[1] * grid.voxel_ml,
        specific_ml=np.count_nonzero(model.sharp[0] >= 0.5) * grid.voxel_ml,
        excluded_voxels=int(np.count_nonzero(~summaries.finite | summaries.lacking)),
        noise_correlation=observation.noise_correlation,
        misfit_share=misfit_share,
        abundance_uncertainty=dict(zip(result.tissues, uncertainty.tolist(), strict=True)),
        measured_fwhm=_measured_fwhm(prepared),
    )
    reviewed = replace(result, figures=figures, residual_rms=residual_rms)
    share_model(result, reviewed)
    messages = _judged(prepared, reviewed)
    # Rounded as they are saved, so that a result that is opened again has the same.
    checks = [Check(**one.record) for one in messages.checks]
    reviewed = replace(reviewed, findings=unique(messages.findings), checks=checks)
    share_model(result, reviewed)
    return reviewed


def _judged(prepared: Prepared, result: Result) -> Messages:
    """The findings and checks of the earlier steps, and then those of the fit."""
    messages = Messages(list(result.findings), list(prepared.messages.checks))
    atlas, figures = prepared.sources.atlas, result.figures
    if atlas and prepared.anatomy and atlas is not prepared.sources.anatomy:
        placed = atlas.moved(prepared.anatomy.motion)
        check_atlas(placed, brain_of(result), messages, is_whole=has_freesurfers_tissues(atlas))
    if width := figures.measured_fwhm:
        messages.check("PSF", f"It measures {width:.1f} mm", width, _psf_warning(prepared, width))
    said = f"Structure is left in the residual of {figures.misfit_share:.1%} of the brain"
    messages.check("Unmixing", said, figures.misfit_share, *_fit_warnings(result))
    messages.warn("binding", *_binding_warnings(result))
    messages.warn("blood", *_blood_warnings(prepared, result))
    messages.warn("flow", *_flow_warnings(result))
    messages.note("binding", *_binding_notes(result))
    return messages


def _residual_rms(prepared: Prepared, result: Result) -> np.ndarray:
    model, grid = model_of(result), result.grid
    domain = model.domain
    total = np.zeros(domain.size)
    for frame, weights in zip(grid.to_stack(prepared.scan.data), model.curves, strict=True):
        total += np.square(domain.pack(frame) - combine(weights, model.blurred), dtype=float)
    return grid.from_stack(domain.unpack(np.sqrt(total / len(model.curves)).astype(np.float32)))


def _fit_warnings(result: Result) -> Iterator[str]:
    figures = result.figures
    if not result.converged:
        yield f"The solver did not converge: it {result.stop_reason}."
    if alike := [t for t, u in figures.abundance_uncertainty.items() if u > _MOST_UNCERTAINTY]:
        yield (
            f"The factors are too alike to separate at this noise: the TAC of {', '.join(alike)} "
            "is nearly a mixture of the others."
        )
    if figures.misfit_share > _MOST_MISFIT:
        yield (
            f"Structure is left in the residual, in {figures.misfit_share:.0%} of the brain. "
            "Look at the residual for a faulty frame, or a tissue that the model lacks."
        )


def _binding_warnings(result: Result) -> Iterator[str]:
    fraction = result.figures.specific_ml / result.figures.brain_ml
    # Only the auto preset tests binding against healthy tissue.
    if not result.settings.is_auto and fraction > _MOST_UNTESTED_BINDING:
        yield (
            f"Specific binding covers {fraction:.0%} of the brain. Unless the tracer binds that "
            "widely, gray matter was taken for it. Compare with SLMM's auto preset."
        )
    basis = result.basis
    if basis is None:
        return
    is_detected = result.binds is not None and result.binds.any()
    misfit = result.figures.basis_misfit or 0
    if misfit > _MOST_BASIS_MISFIT:
        yield (
            f"The basis {_basis_name(basis)} cannot describe the tissue that binds: it leaves "
            f"{misfit:.0%} of those TACs in the residual, so a1 and B are wrong there. Try "
            "another basis, or more components."
        )
    elif not is_detected and result.abundance("specific").max() < 0.2:
        yield NO_BINDING
    elif result.settings.method == "slmm" and basis.noise_share > _MOST_NOISE_IN_BASIS:
        yield (
            f"The basis is mostly noise ({basis.noise_share:.0%} of its first component), so the "
            "variability map says little. Use a larger region, or a saved basis."
        )


def _basis_name(basis: Basis) -> str:
    if basis.region is not None:
        return "that was learnt from this scan"
    return f"from '{Path(basis.source).name}'" if basis.source else "that was given"


def _flow_warnings(result: Result) -> Iterator[str]:
    contrast = result.figures.flow_contrast
    if contrast is None or contrast >= _LEAST_FLOW_CONTRAST:
        return
    if result.timing is None:
        cause = "has no frame timing"
    elif result.flow is None:
        cause = "starts too late to show the tracer's inflow"
    else:
        cause = "ends too early, while uptake still follows the inflow"
    yield (
        f"Flow cannot be told from binding: the scan {cause}. Tissue with another flow may be "
        "called binding, and binding may be missed."
    )


def _binding_notes(result: Result) -> Iterator[str]:
    if result.flow is not None and not result.provenance.is_guided_by_anatomy:
        yield (
            "No segmentation guided the run, so a change in flow is partly taken for one between "
            "gray and white matter. So relative flow lies too near 1, and some of it may pass for "
            "binding."
        )
    if result.figures.binding_is_widespread:
        yield "Most gray matter binds, so the part of it that binds least was taken for healthy."


def _blood_warnings(prepared: Prepared, result: Result) -> Iterator[str]:
    blood = result.named_curves.get("blood")
    if blood is None:
        return
    observation = prepared.observation
    outcome = "Do not trust its map." if blood.any() else "Its map and TAC are zero."
    if not has_early_frames(observation):
        yield f"The scan has no early frames, so blood cannot be told apart from tissue. {outcome}"
    elif not blood.any():
        yield f"No vessel stands out in the scan, so blood was left out. {outcome}"
    elif not estimate.looks_like_blood(observation, blood / observation.scale):
        yield f"The factor named blood has no early peak, and is probably a tissue. {outcome}"


def _measured_fwhm(prepared: Prepared) -> float | None:
    if prepared.anatomy is not None:
        return prepared.anatomy.fwhm
    if prepared.psf is Obtained.ESTIMATED:
        return float(prepared.observation.psf.max())
    if prepared.psf is Obtained.ASSUMED or not (
        prepared.settings.is_auto and prepared.observation.psf.any()
    ):
        return None
    scan = prepared.scan
    return width_from_spectrum(prepared.observation, scan.grid.to_stack(scan.data))


def _psf_warning(prepared: Prepared, measured: float) -> str | None:
    observation = prepared.observation
    stated = float(np.sqrt(np.mean(observation.psf[observation.domain.long_axes] ** 2)))
    return psf_warning(stated, measured, by_anatomy=prepared.anatomy is not None)
