"""The methods as the paper runs them: SLMM and LMM, and the baselines that model no PSF."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import report
from napari_slmm.core.settings import Settings
from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.abundances import Smoothness, solve_abundances
from napari_slmm.unmixing.estimate import Estimate, iteration_limit
from napari_slmm.unmixing.initialization import nearest_tac
from napari_slmm.unmixing.misfit import gram, residual_sums
from napari_slmm.unmixing.published.palm import solve_palm

_TINY = 1e-12


def constrained_least_squares(
    observation: Observation, factors: np.ndarray, *, tolerance: float, max_iterations: int
) -> Estimate:
    """Minimise |Y - M A|^2 over A on the simplex, which is the problem that SUnSAL solves."""
    domain, k = observation.domain, factors.shape[1]
    even = np.full((k, domain.size), 1 / k, np.float32)
    return solve_abundances(
        replace(observation, psf=np.zeros(3)),
        Estimate.without_variability(factors, even),
        Smoothness(domain, np.zeros(k), np.ones(k), np.ones(3)),
        tolerance=tolerance,
        max_iterations=max_iterations,
    )


def solve_nmf(
    observation: Observation, start: Estimate, *, tolerance: float, max_iterations: int
) -> Estimate:
    """Lee and Seung's multiplicative updates for |Y - M A|^2, with negative values of Y at 0.

    Each map is then divided by its maximum, so abundances do not sum to one.
    """
    data = np.maximum(observation.data, 0)
    # A zero can never be multiplied into anything else.
    factors = np.maximum(start.factors, 1e-6)
    maps = np.maximum(start.abundances, 0.1)
    history: list[float] = []
    while True:
        sums = residual_sums(data, factors, maps, with_maps=True)
        history.append(float(sums[:, 0].sum() / 2))
        done = len(history) - 1
        report("Unmixing", done / max_iterations, done, history[-1])
        converged = done > 0 and abs(history[-2] - history[-1]) <= tolerance * history[-2]
        if converged or done == max_iterations:
            break
        model = factors @ gram(maps)
        factors = factors * np.maximum(model - sums[:, 1:], 0) / (model + _TINY)
        maps *= combine(factors.T, data) / (combine(factors.T @ factors, maps) + _TINY)
    peaks = np.maximum(maps.max(axis=1), _TINY)
    settled = f"the objective changed by less than {tolerance:g} of itself"
    return replace(
        start,
        factors=factors * peaks,
        abundances=maps / peaks[:, None],
        objective=history,
        iterations=done,
        converged=converged,
        stop_reason=settled if converged else iteration_limit(max_iterations),
    )


def published_defaults(method: str) -> dict[str, Any]:
    if method == "kmeans":
        return {}
    stopping = {"tolerance": 1e-3, "max_iterations": 2000 if method == "vca" else 1000}
    if method in ("vca", "nmf"):
        return stopping
    return stopping | {"smoothness": 0.01, "anchoring": 0.01, "sparsity": 0.02 * (method == "slmm")}


def solve_published(
    observation: Observation, first: Estimate, basis: Basis | None, settings: Settings
) -> Estimate:
    stopping: dict[str, Any] = {
        "tolerance": settings.tolerance,
        "max_iterations": settings.max_iterations,
    }
    if settings.method == "kmeans":
        return replace(first, abundances=nearest_tac(first.factors, observation.data))
    if settings.method == "vca":
        return constrained_least_squares(observation, first.factors, **stopping)
    if settings.method == "nmf":
        return solve_nmf(observation, first, **stopping)
    scale, lengths = observation.scale, np.ones(0)
    if basis is not None:
        if basis.is_empty:
            raise InputError("The basis is empty, and the paper preset needs a specific TAC.")
        # The paper's lambda is for components of length one.
        components = basis.components / scale[:, None]
        lengths = np.linalg.norm(components, axis=0)
        first = replace(
            first,
            factors=np.column_stack([basis.nominal / scale, first.factors[:, 1:]]),
            components=components / lengths,
            variability=np.zeros((len(lengths), first.abundances.shape[1]), np.float32),
        )
    estimate = solve_palm(
        observation,
        first,
        alpha=settings.number("smoothness"),
        beta=settings.number("anchoring"),
        lambda_=settings.number("sparsity"),
        **stopping,
    )
    return replace(
        estimate,
        components=estimate.components * lengths,
        variability=estimate.variability / lengths[:, None].astype(np.float32),
    )
