"""The auto preset: fit the head, test where it binds, and fit SLMM's a1 and B there."""

from dataclasses import astuple

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.provenance import FitFigures
from napari_slmm.core.settings import TISSUES, Settings
from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.abundances import CHECK_EVERY, stack_maps
from napari_slmm.unmixing.auto.binding import judge_binding
from napari_slmm.unmixing.auto.convention import Site, relearn, relearnt
from napari_slmm.unmixing.auto.detection import Test
from napari_slmm.unmixing.auto.flow import shows_inflow
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.auto.mixture import fit_binding
from napari_slmm.unmixing.auto.priors import GRAY, pose_problem, time_directions
from napari_slmm.unmixing.auto.varying import solve_varying
from napari_slmm.unmixing.estimate import Estimate, iteration_limit

# Below this abundance of specific binding, a voxel says nothing about its own TAC.
_LEAST_BINDING = 0.15
# A voxel with less tissue and blood than this is left out of the brain.
_LEAST_TISSUE = 0.1


def solve_auto(
    observation: Observation,
    head: Head,
    frames: np.ndarray,
    factors: np.ndarray,
    suspect: np.ndarray,
    vessels: np.ndarray,
    basis: Basis,
    refines_basis: bool,
    settings: Settings,
) -> tuple[Estimate, Basis, FitFigures]:
    """The estimate on the head's voxels, from the starting `factors` (L, K).

    `solve_varying` states the objective. What follows it only names the parts of the fitted
    image X: [M V] [A; a1 B] and the variation add up to X. Blood or a further tissue whose
    starting TAC is zero is left out, and stays zero.
    """
    blood = TISSUES.index("blood")
    present = [k for k in range(1, factors.shape[1]) if k < blood or factors[:, k].any()]
    directions = time_directions(observation, factors[:, present], suspect, ~vessels)
    observation.release_smooth()
    head = head.with_tail(observation, directions)
    problem, start = pose_problem(
        observation, head, frames, directions, factors[:, present], blood in present, settings
    )
    tolerance = settings.number("tolerance")
    limit = int(settings.number("max_iterations"))
    fit = solve_varying(problem, start, tolerance=tolerance, max_iterations=limit)
    del start
    test = Test(settings.number("false_call_rate"), settings.detection_threshold)
    binding = judge_binding(observation, head, problem, fit, directions, test)

    factors, abundances = factors.copy(), np.zeros((factors.shape[1], head.domain.size), np.float32)
    factors[:, 1:blood] = np.maximum(directions @ binding.health.tacs, 0)
    abundances[present] = fit.abundances[:-1] * (fit.abundances[-1] <= 1 - _LEAST_TISSUE)
    variability = np.zeros((settings.n_components, head.domain.size), np.float32)
    image, misfit = fit.image.copy(), 0.0
    at = binding.is_tissue if test.unmarked_sds == 0 else binding.binds
    if at.sum() > settings.n_components + 1:
        site = Site(observation, head, binding, at, directions)
        if refines_basis:
            gray = binding.health.tacs[:, GRAY]
            basis = relearn(basis, observation, directions, site, gray, settings)
        bound = fit_binding(
            observation,
            head,
            frames,
            directions,
            problem,
            fit,
            site,
            basis,
            settings,
        )
        brain, misfit = slice(1, 1 + len(site.kinds)), bound.misfit
        abundances[0, at] = bound.abundance * abundances[brain, at].sum(axis=0)
        abundances[brain, at] *= 1 - bound.abundance
        variability[:, at] = bound.variability * (abundances[0, at] >= _LEAST_BINDING)
        image[:, at] += site.tissue * (bound.tacs - site.found)
    elif refines_basis:
        basis = relearnt(basis, Basis.empty(observation.n_frames, settings.n_components))
    factors[:, 0] = basis.nominal / observation.scale
    components = basis.components / observation.scale[:, None]
    if settings.method != "slmm":
        factors[:, 0] += components @ (variability @ abundances[0] / max(abundances[0].sum(), 1e-9))
        components, variability = components[:, :0], variability[:0]

    named = combine(
        directions.T @ np.hstack([factors, components]), stack_maps(abundances, variability)
    )
    settled = f"the objective fell by less than {tolerance:g} of itself in {CHECK_EVERY} iterations"
    estimate = Estimate(
        factors,
        abundances,
        components,
        variability,
        objective=fit.objective,
        iterations=fit.iterations,
        converged=fit.converged,
        stop_reason=settled if fit.converged else iteration_limit(fit.iterations),
        excess=binding.excess,
        flow=binding.relative_flow if shows_inflow(observation) else None,
        binds=binding.binds,
        variation_curves=directions,
        variation=image - named,
    )
    places = np.flatnonzero(head.domain.mask)
    figures = FitFigures(
        healthy_spread=binding.gray_spread,
        binding_is_widespread=binding.health.is_widespread,
        basis_misfit=misfit,
        flow_contrast=binding.flow_model.contrast(binding.health.tacs[:, GRAY]),
        lesion_tests={
            str(places[voxels[binding.tissue[voxels].argmax()]]): list(
                astuple(binding.evidence.excess_in(voxels))
            )
            for voxels in binding.lesion_masks
        },
    )
    return estimate, basis, figures
