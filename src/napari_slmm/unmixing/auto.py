"""The auto preset: the abundances by a convex solve, and the curves refined between solves."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.progress import report
from napari_slmm.core.settings import Settings
from napari_slmm.unmixing.abundance_step import Smoothness
from napari_slmm.unmixing.binding import binding_score, find_support, region_core
from napari_slmm.unmixing.convex import solve_abundances
from napari_slmm.unmixing.domain import as_rows, combine
from napari_slmm.unmixing.estimate import Estimate
from napari_slmm.unmixing.noise import sample
from napari_slmm.unmixing.observation import Observation
from napari_slmm.unmixing import refinement
from napari_slmm.unmixing.purest import rough_abundances

P = dict(sm=5, ssm=100, ce=0.5, lo=0.2, hi=0.8, k1=0.03, k=0.15, kb=0.15, sb=1, vf=1.0, ref=2, it=20, tol=3e-3, bcut=0.1, ext=2.0, pw=4, pw0=8, top=0.15, hp=1.0, relearn=1)

def auto_defaults(observation: Observation) -> dict[str, Any]:
    domain = observation.domain
    spacing = float(np.exp(np.log(domain.spacing[domain.long_axes]).mean()))
    per_voxel = observation.noise_correlation**P['ce'] * (2/spacing)**P['hp']
    return {
        "smoothness": P['sm'] * per_voxel,
        "specific_smoothness": P['ssm'] * per_voxel,
        "variability_fwhm": P['vf'] * observation.resolution,
        "detection_threshold": 5.0,
        "refinements": P['ref'],
        "tolerance": P['tol'],
        "max_iterations": 1000,
    }


def solve_auto(observation, start, basis, region, settings, relearn):
    domain = observation.domain
    factors = start.factors.copy()
    if not basis.is_empty and settings.start_method not in ("purest", "masks"):
        factors[:, 0] = basis.nominal / observation.scale
    present = factors.any(axis=0)
    present[0] = True
    names = np.flatnonzero(present)
    factors = factors[:, present]
    components = basis.components / observation.scale[:, None]
    if settings.method == "lmm":
        components = components[:, :0]
    variability = np.zeros((components.shape[1], domain.size), np.float32)
    allowed = np.zeros(domain.size, bool)
    abundances = as_rows(start.abundances[present])
    if not basis.is_empty:
        typical = factors[:, 0] + 0.5 * basis.components[:, 0] / observation.scale
        if region.any():
            core = sample(np.flatnonzero(region_core(observation, region)))
            typical = observation.smooth[:, core].mean(axis=1, dtype=float)
        score, noise = binding_score(observation, typical, factors[:, 0], factors[:, 1:])
        allowed = find_support(observation, score, noise, region, settings.detection_threshold)
        if len(variability):
            weights = allowed * domain.average(np.clip(score, 0, 1), np.ones_like(score), observation.resolution) ** P['pw0']
            projected = combine(np.linalg.pinv(components), observation.data) - (np.linalg.pinv(components) @ factors[:, :1]).astype(np.float32) * observation.coverage
            variability = refinement.spread(observation, projected, observation.coverage, weights, settings.variability_fwhm) * allowed
        else:
            factors[:, 0] = typical
        abundances[0] = np.clip(score, 0, 1) * allowed
    blood = np.flatnonzero(names == 3)
    if len(blood) and settings.refinements:
        factors[:, blood[0]] += (P['ext'] - 1) * (factors[:, blood[0]] - factors[:, 1])
        abundances[blood[0]] /= P['ext']
    abundances[1:] *= (1 - abundances[0]) / np.maximum(abundances[1:].sum(axis=0), 1e-6)
    k = len(names)
    strengths = np.full(k, settings.smoothness); strengths[0] = settings.specific_smoothness
    knees = np.full(k, P['k']); knees[0] = P['k1']; knees[blood] = P['kb']; strengths[blood] *= P['sb']
    mean_spacing = float(np.exp(np.log(domain.spacing[domain.long_axes]).mean()))
    smoothness = Smoothness(domain, strengths, knees, (mean_spacing / domain.spacing) ** 2 * domain.long_axes)
    estimate = Estimate(factors, abundances, components, variability)
    for round_ in range(settings.refinements):
        estimate = solve_abundances(observation, estimate, smoothness, allowed, divergence=settings.divergence, tolerance=settings.tolerance, max_iterations=P['it'] * (2 if round_ == 0 else 1))
        if len(blood) and round_ == 0:
            estimate = refinement.refit_blood(observation, estimate, blood[0], P)
        if not basis.is_empty:
            estimate, basis = refinement.refit_binding(observation, estimate, basis, region if relearn and P['relearn'] else None, allowed, settings, P)
    estimate = solve_abundances(observation, estimate, smoothness, allowed, divergence=settings.divergence, tolerance=settings.tolerance, max_iterations=settings.max_iterations, stage="Unmixing")
    factors = np.zeros_like(start.factors); factors[:, present] = estimate.factors
    abundances = np.zeros_like(start.abundances); abundances[present] = estimate.abundances
    return replace(estimate, factors=factors, abundances=abundances, variability=estimate.variability * (abundances[0] >= P['bcut'])), basis
