"""What the default expects of a head: the terms of `solve_varying`'s objective, with their numbers.

Weights are for 2 mm voxels with independent noise, in units of its variance. `_Scales` carries
them to other scans. Deviations count in units of gray matter's whole TAC.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_slmm.core import regions
from napari_slmm.core.settings import Settings
from napari_slmm.core.threads import beside
from napari_slmm.kernels.domain import combine
from napari_slmm.kernels.scaled_frames import ScaledFrames
from napari_slmm.preparation.noise import sample
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.auto.varying import Problem
from napari_slmm.unmixing.misfit import BetaDivergence, Misfit, WeightedSquares

GRAY, WHITE, BLOOD = range(3)

# A deviation has three directions in time: perfusion, retention, and the rest of its shape. The
# last varies half as much.
_DEVIATION_UNITS = (1.0, 1.0, 0.5)
# A cosine: a third direction that is this like blood's own gives way to the next.
_LIKE_BLOOD = 0.9
# Slopes per mm from which a difference counts as an edge. Abundances cross from one tissue to the
# next within 13 mm, and healthy uptake drifts by 10 % over 17 mm.
_ABUNDANCE_KNEE = 0.075
_DEVIATION_KNEE = 0.006
# In SDs of the noise: blood must explain this much, or an abundance that cannot be negative turns
# noise into a faint blood everywhere.
_BLOOD_COST = 0.1
# Times `variation_smoothness`: scalp, glands and bone differ more than parts of the brain do.
_OUTSIDE_SMOOTHNESS = 0.3
# What is left of the smoothness across the lesion's edge, and of mu within it.
_ACROSS_LESION_EDGE = 0.06
_WITHIN_LESION = 0.1
# mu along each direction. With an MRI it only keeps the problem well posed. Without one it
# decides between another tissue and a deviation, and leaves that mostly to perfusion.
_RIDGE_WITH_MRI = (0.3, 0.3, 0.3)
_RIDGE_ALONE = (20.0, 4.0, 4.0)
# Times mu: CSF hardly varies, and what lies outside the brain may be anything.
_IN_CSF = 100.0
_OUTSIDE = 0.01
# Without an MRI: kappa for the fraction that is not brain, at the brain's rim and deep within it.
_RIM_TRUST = 10.0
_DEEP_TRUST = 40.0
# A voxel's activity over that of the faintest tissue, at which it is all CSF and all tissue.
_CSF_LEVELS = (0.65, 0.95)
# The brain's surface is cortex, so within about this many mm of it white matter has a cost.
_CORTEX_MM = 6.0
_WHITE_AT_SURFACE = 3.0
# The blurred brain mask has these values 1 and 4 mm under a flat surface.
_UNDER_THE_CORTEX = (0.65, 0.95)
# Blurred by so many mm, it has these from 6 mm down, where the sulci end.
_DEEP_MM, _DEEP = 16.0, (0.8, 1.0)
# Of the brain's activity: what a voxel may see, and still show only what lies outside.
_NO_SPILL = 0.03
# The penalties grow with the number of voxels that share a draw of the noise, but to this power,
# since the finest detail has less of that noise than the coarse.
_CORRELATION_POWER = 0.7
_PROHIBITIVE = 1e15


def auto_defaults(observation: Observation) -> dict[str, Any]:
    return {
        "smoothness": 1.0,
        "variation_smoothness": 130.0,
        "anatomy_weight": 30.0,
        "variability_fwhm": round(observation.resolution, 2),
        "false_call_rate": 0.05,
        "tolerance": 0.01,
        "max_iterations": 1000,
    }


@dataclass(frozen=True)
class _Scales:
    """The voxel size in mm, and what a penalty weighs for a pair of voxels and for one."""

    size: float
    pair: float
    voxel: float

    @classmethod
    def of(cls, observation: Observation) -> "_Scales":
        size = observation.domain.mean_spacing
        shared = observation.noise_correlation**_CORRELATION_POWER
        return cls(size, shared * size / 2, shared * (size / 2) ** 3)


def time_directions(
    observation: Observation, healthy: np.ndarray, suspect: np.ndarray, tissue: np.ndarray
) -> np.ndarray:
    """(L, R), orthonormal: the few directions in time along which the scan differs from noise.

    They are the principal components of `tissue`, with `suspect` voxels and the `healthy` TACs
    counted as a good part of it however few they are, and then the TACs of blood and further
    tissues. Deviations lie along the first three, of which only the first changes the inflow.
    """
    depth, moments = len(_DEVIATION_UNITS), healthy[:, :BLOOD] @ healthy[:, :BLOOD].T
    for voxels, weight in ((tissue, 3), (suspect & tissue, 1)):
        if voxels.any():
            tacs = observation.smooth[:, sample(np.flatnonzero(voxels))].astype(float)
            moments += weight * tacs @ tacs.T / tacs.shape[1]
    leading = _principal(moments, depth + 1)
    if healthy.shape[1] > BLOOD:
        # Tissues differ in the blood they hold. A deviation along that could pass for a vessel.
        known = np.linalg.qr(np.column_stack([leading[:, :2], healthy[:, BLOOD]]))[0]
        if abs(known[:, 2] @ leading[:, 2]) > _LIKE_BLOOD:
            beyond = np.eye(len(moments)) - known @ known.T
            leading[:, 2:] = _principal(beyond @ moments @ beyond, leading.shape[1] - 2)
    varying = leading[:, :depth]
    turned = varying @ varying.T @ np.column_stack([observation.inflow_weights, healthy[:, GRAY]])
    directions, triangle = np.linalg.qr(
        np.column_stack([turned, leading[:, 2:], healthy[:, BLOOD:]])
    )
    return directions * np.where(np.diag(triangle) < 0, -1, 1)


def _principal(moments: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(moments)[1][:, ::-1][:, :count]


def pose_problem(
    observation: Observation,
    head: Head,
    frames: np.ndarray,
    directions: np.ndarray,
    healthy: np.ndarray,
    has_blood: bool,
    settings: Settings,
) -> tuple[Problem, np.ndarray]:
    """The problem for `healthy` TACs (L, K - 1), gray first, and the state to start from."""
    domain, scales = head.domain, _Scales.of(observation)
    k, n_brain = healthy.shape[1] + 1, min(healthy.shape[1], 2)
    varying = np.array([*range(n_brain), k - 1])
    with beside(_regional, head, directions / observation.scale[:, None], len(varying)) as regional:
        misfit, reduced = data_term(observation, head, frames, directions, settings.divergence)
        coverage, links = domain.blur(head.brain, observation.psf), _links(head)
        of_regions = regional()
    far = ~head.possible & (head.weights > 0) & (coverage < _NO_SPILL)
    outside = np.median(sample(reduced[:, far]), axis=1) if far.any() else np.zeros(len(reduced))
    tacs = np.column_stack([directions.T @ healthy, outside])

    prior, trust, cost = np.zeros((3, k, domain.size), np.float32)
    if head.anatomy is not None:
        prior[:n_brain] = (
            head.anatomy if n_brain == 2 else head.anatomy.sum(axis=0)
        ) * head.possible
        prior[-1] = np.maximum(1 - prior.sum(axis=0), 0)
        trust[:n_brain] = settings.number("anatomy_weight")
        start = prior.copy()
    else:
        inflow = observation.inflow_weights @ directions
        start = _abundances_from_scan(
            observation, head, reduced, coverage, tacs[:, :n_brain], inflow, k
        )
        prior[-1] = start[-1]
        trust[-1] = np.interp(domain.blur(head.brain, _DEEP_MM), _DEEP, (_RIM_TRUST, _DEEP_TRUST))
        cost[WHITE:n_brain] = np.interp(
            domain.blur(head.brain, _CORTEX_MM), _UNDER_THE_CORTEX, (_WHITE_AT_SURFACE, 0)
        )
    strengths = np.full(k, settings.number("smoothness"))
    knees = np.full(k, _ABUNDANCE_KNEE)
    if has_blood:
        cost[BLOOD] = _BLOOD_COST * np.linalg.norm(tacs[:, BLOOD])
    cost[:-1, ~head.possible] = _PROHIBITIVE

    depth = min(len(_DEVIATION_UNITS), len(tacs))
    restraint = np.empty((len(varying), domain.size), np.float32)
    restraint[:-1] = np.where(head.lesion_mask, _WITHIN_LESION, 1)
    restraint[-1] = np.where(head.possible, _IN_CSF, _OUTSIDE)
    gamma = settings.number("variation_smoothness") * np.array(
        [1] * n_brain + [_OUTSIDE_SMOOTHNESS]
    )
    offsets = np.zeros((len(varying), depth, domain.size), np.float32)
    deviations = np.zeros_like(offsets)
    for field, own in of_regions.items():
        offsets[field] = own[:depth] - tacs[:depth, varying[field], None]
        deviations[field] = own[depth:]
    for weights in (trust, cost, restraint):
        weights *= np.float32(scales.voxel)
    problem = Problem(
        domain=domain,
        psf=observation.psf,
        misfit=misfit,
        tacs=tacs,
        varying=varying,
        offsets=offsets,
        prior=prior,
        trust=trust,
        cost=cost,
        links=links,
        strengths=scales.pair * np.concatenate([strengths, gamma]),
        knees=scales.size * np.concatenate([knees, np.full(len(varying), _DEVIATION_KNEE)]),
        units=max(np.linalg.norm(tacs[:, GRAY]), 1e-3) * np.array(_DEVIATION_UNITS[:depth]),
        restraint=restraint,
        ridge=np.array(_RIDGE_ALONE if head.anatomy is None else _RIDGE_WITH_MRI)[:depth],
    )
    return problem, np.vstack([start - prior, *deviations])


def _regional(head: Head, directions: np.ndarray, n_fields: int) -> dict[int, np.ndarray]:
    """By varying tissue, (2 D, N): the TAC of each voxel's region, and what its lesion adds."""
    fit = head.regions
    if fit is None:
        return {}
    healthy, along = fit.healthy_tacs, directions[:, : len(_DEVIATION_UNITS)]
    both = np.hstack([part @ along for part in (healthy, fit.tacs - healthy)])
    in_brain = (
        [[regions.GRAY], [regions.WHITE]] if n_fields == 3 else [[regions.GRAY, regions.WHITE]]
    )
    kinds = [*in_brain, [regions.OTHER, regions.CAVITY]]
    found = (head.regional_tacs(one, both) for one in kinds)
    return {field: own for field, own in enumerate(found) if own is not None}


def _abundances_from_scan(
    observation: Observation,
    head: Head,
    reduced: np.ndarray,
    coverage: np.ndarray,
    tacs: np.ndarray,
    inflow: np.ndarray,
    k: int,
) -> np.ndarray:
    """A rough (K, N): CSF where activity is below every tissue's, and gray or white by inflow."""
    faintest = tacs[:, np.argmin(np.linalg.norm(tacs, axis=0))]
    rows = combine(np.array([faintest / max(faintest @ faintest, 1e-12), inflow]), reduced)
    level, seen = head.domain.average(
        rows, head.brain * np.float32(1), observation.resolution / 2
    ) / np.maximum(coverage, 0.3)
    tissue = np.where(head.lesion_mask, 1, head.brain * np.interp(level, _CSF_LEVELS, (0, 1)))
    abundances = np.zeros((k, head.domain.size), np.float32)
    abundances[GRAY], abundances[-1] = tissue, 1 - tissue
    if tacs.shape[1] == 2:
        gray, white = inflow @ tacs
        abundances[GRAY] *= np.clip((seen - white) / (gray - white + 1e-30), 0, 1)
        abundances[WHITE] = tissue - abundances[GRAY]
    return abundances


def _links(head: Head) -> np.ndarray:
    """omega: nothing is smoothed across the brain's edge, and little across the lesion's edge."""
    domain, side = head.domain, head.possible.view(np.uint8) + head.lesion_mask
    table = np.array(
        [[1, 0, 0], [0, 1, _ACROSS_LESION_EDGE], [0, _ACROSS_LESION_EDGE, 1]], np.float32
    )
    links = table.ravel()[3 * side + side[domain.neighbours]]
    links *= np.repeat((domain.mean_spacing / domain.spacing) ** 2, 2)[:, None].astype(np.float32)
    return links * (domain.neighbours != np.arange(domain.size, dtype=np.uint32))


def data_term(
    observation: Observation, head: Head, frames: np.ndarray, directions: np.ndarray, beta: float
) -> tuple[Misfit, np.ndarray]:
    """The data term, and the scan (R, N) along the directions, less what the PSF's tail adds."""
    scaled = ScaledFrames(head.domain, frames, observation.scale, head.weights)
    reduced = scaled.combined(directions.T)
    if head.tail is not None:
        reduced -= combine(directions.T @ head.tail.directions, head.tail.maps)
    if beta == 2:
        return WeightedSquares(reduced, head.weights), reduced
    data = scaled[:]
    if head.tail is not None:
        data -= combine(head.tail.directions, head.tail.maps)
    return BetaDivergence(data, directions, beta, head.weights), reduced
