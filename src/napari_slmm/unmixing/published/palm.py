"""The published solver: proximal alternating linearised minimisation (PALM)."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.progress import report
from napari_slmm.kernels import loops
from napari_slmm.kernels.domain import as_rows, combine
from napari_slmm.kernels.threads import run_split
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.abundances import Smoothness, stack_maps, step_abundances
from napari_slmm.unmixing.estimate import Estimate, iteration_limit
from napari_slmm.unmixing.misfit import LeastSquares, gram, residual_sums

GAMMA = 0.99
_TINY = 1e-12


def solve_palm(
    observation: Observation,
    start: Estimate,
    *,
    alpha: float,
    beta: float,
    lambda_: float,
    tolerance: float,
    max_iterations: int,
) -> Estimate:
    """PALM, the paper's Algorithm 1.

    Minimise, over M >= 0, A on the simplex and B >= 0,

        1/2 |Y - [M V] [A; a1 B] H|^2 + alpha/2 |A S|^2 + beta/2 |M - M0|^2 + lambda |B|_1.

    Each iteration takes a projected gradient step of length GAMMA / L in M, then A, then B, on
    the newest values of the others. With |H| <= 1, the Lipschitz constants are

        L_M = |(A H)(A H)'| + beta, over the columns of M that move
        L_A = (|M| + max_n |V b_n|)^2 + 4 alpha * (number of axes)
        L_B = |V|^2 max_n a1_n^2.

    The nominal TAC stays fixed. Without components this is LMM, and all of M moves. The run
    stops when the objective changes by less than `tolerance` of itself.
    """
    domain, data, psf = observation.domain, observation.data, observation.psf
    factors, components = start.factors.astype(float), start.components
    abundances = as_rows(start.abundances).copy()
    variability = as_rows(start.variability).copy()
    k, n_components = len(abundances), len(variability)
    moving = slice(1 if n_components else 0, k)
    smoothness = Smoothness(domain, np.full(k, alpha), np.full(k, 2.0), np.ones(3))
    maps = stack_maps(abundances, variability)
    blurred = domain.blur(maps, psf)
    next_maps, pull, gradient = (np.empty_like(maps) for _ in range(3))
    triangle = as_rows(np.linalg.qr(components)[1])
    basis_norm = np.linalg.norm(components, 2) if n_components else 0.0
    totals = np.empty((loops.count_chunks(domain.size), n_components))
    l1_norm = variability.sum(dtype=float)
    history: list[float] = []
    while True:
        sums = residual_sums(data, np.hstack([factors, components]), blurred, with_maps=True)
        drift = factors - start.factors
        history.append(
            float(sums[:, 0].sum() / 2 + beta / 2 * np.sum(drift**2))
            + smoothness.value(abundances)
            + lambda_ * float(l1_norm)
        )
        done = len(history) - 1
        report("Unmixing", done / max_iterations, done, history[-1])
        converged = done > 0 and abs(history[-2] - history[-1]) < tolerance * history[-2]
        if converged or done == max_iterations:
            break

        step = GAMMA / (np.linalg.norm(gram(blurred[moving]), 2) + beta + _TINY)
        slope = sums[:, 1 : k + 1] + beta * drift
        factors[:, moving] = np.maximum(factors - step * slope, 0)[:, moving]

        misfit = LeastSquares(data, np.hstack([factors, components]))
        domain.blur(misfit.pull(blurred, pull), psf, gradient)
        reach = _longest(triangle, variability)
        steps = GAMMA / ((np.linalg.norm(factors, 2) + reach) ** 2 + smoothness.curvature + _TINY)
        step_abundances(maps, gradient, variability, smoothness, steps, 0, abundances, next_maps)
        maps, next_maps = next_maps, maps
        domain.blur(maps, psf, blurred)

        if n_components:
            along = domain.blur(misfit.pull(blurred, pull)[k:], psf, gradient[k:])
            lipschitz = (basis_norm * abundances[0].max()) ** 2
            step = np.float32(GAMMA / (lipschitz + _TINY))
            arguments = (abundances[0], along, step, np.float32(lambda_), variability, maps[k:])
            run_split(loops.step_variability, len(totals), *arguments, totals)
            l1_norm = totals.sum()
            domain.blur(maps[k:], psf, blurred[k:])

    settled = f"the objective changed by less than {tolerance:g} of itself"
    return replace(
        start,
        factors=factors,
        abundances=abundances,
        variability=variability,
        objective=history,
        iterations=done,
        converged=converged,
        stop_reason=settled if converged else iteration_limit(max_iterations),
    )


def _longest(triangle: np.ndarray, variability: np.ndarray) -> float:
    """max_n |V b_n|, for V = Q `triangle`."""
    if len(variability) == 1:
        return float(abs(triangle[0, 0]) * variability.max())
    return float(np.sqrt(np.square(combine(triangle, variability)).sum(axis=0).max()))
