"""The abundances for fixed factors: a projected gradient step, and the convex problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.progress import report
from napari_slmm.kernels import loops
from napari_slmm.kernels.domain import Domain, as_rows
from napari_slmm.kernels.threads import run_split
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.estimate import Estimate, iteration_limit
from napari_slmm.unmixing.misfit import LeastSquares


def stack_maps(
    abundances: np.ndarray, variability: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """C = [A; a1 B], so that the model is [M V] C H."""
    k, size = abundances.shape
    out = np.empty((k + len(variability), size), np.float32) if out is None else out
    out[:k] = abundances
    np.multiply(abundances[0], variability, out=out[k:])
    return out


@dataclass(frozen=True, eq=False)
class Smoothness:
    """The sum over tissues and neighbouring voxels of strength * weight * huber(difference).

    `strengths` and `knees` have one value per tissue, and `axis_weights` one per axis. Huber's
    loss is half the square up to the knee, and linear beyond it.
    """

    domain: Domain
    strengths: np.ndarray
    knees: np.ndarray
    axis_weights: np.ndarray

    @property
    def curvature(self) -> np.ndarray:
        """A bound on the penalty's Hessian for each tissue: |S S'| <= 4 per axis."""
        return self.strengths * 4 * self.axis_weights[self.domain.long_axes].sum()

    @cached_property
    def kernel_arguments(self) -> tuple[np.ndarray, ...]:
        small = (self.axis_weights, self.strengths, self.knees)
        return self.domain.neighbours, *map(as_rows, small)

    def value(self, abundances: np.ndarray) -> float:
        neighbours, weights, _, knees = self.kernel_arguments
        sums = np.empty((loops.count_chunks(self.domain.size), len(abundances)))
        run_split(loops.sum_roughness, len(sums), abundances, neighbours, weights, knees, sums)
        return float(sums.sum(axis=0) @ self.strengths)


def step_abundances(
    point: np.ndarray,
    gradient: np.ndarray,
    variability: np.ndarray,
    smoothness: Smoothness,
    steps: np.ndarray,
    momentum: float,
    abundances: np.ndarray,
    next_point: np.ndarray,
) -> bool:
    """Run `loops.step_abundances`, and say whether the move went uphill."""
    sums = np.empty(loops.count_chunks(point.shape[1]))
    run_split(
        loops.step_abundances,
        len(sums),
        *(point, gradient, variability),
        *smoothness.kernel_arguments,
        *(as_rows(steps), np.float32(momentum), abundances, next_point, sums),
    )
    return bool(sums.sum() > 0)


CHECK_EVERY = 10


def solve_abundances(
    observation: Observation,
    estimate: Estimate,
    smoothness: Smoothness,
    *,
    tolerance: float,
    max_iterations: int,
) -> Estimate:
    """Minimise misfit(Y, [M V] [A; a1 B] H) + smoothness(A) over A on the simplex.

    This is FISTA, restarted whenever a move goes uphill,
    with a step for each tissue. It stops when no map has moved by more than `tolerance`, as a
    root mean square weighted towards where its tissue is, over CHECK_EVERY iterations.
    """
    domain, psf = observation.domain, observation.psf
    misfit = LeastSquares(observation.data, estimate.curves)
    abundances = as_rows(estimate.abundances).copy()
    variability = as_rows(estimate.variability)
    steps = 1 / (misfit.curvature * _curvatures(estimate) + smoothness.curvature)
    point = stack_maps(abundances, variability)
    next_point, blurred, pull = (np.empty_like(point) for _ in range(3))
    history, previous = list(estimate.objective), abundances.copy()
    if not history:
        history.append(misfit.value(domain.blur(point, psf)) + smoothness.value(abundances))
        report("Unmixing", 0, 0, history[0])
    speed, converged, first_change = 1.0, False, None
    for done in range(1, max_iterations + 1):
        gradient = domain.blur(misfit.pull(domain.blur(point, psf, blurred), pull), psf, blurred)
        last_speed, speed = speed, (1 + np.sqrt(1 + 4 * speed**2)) / 2
        momentum = (last_speed - 1) / speed
        if step_abundances(
            point,
            gradient,
            variability,
            smoothness,
            steps,
            momentum,
            abundances,
            next_point,
        ):
            speed = 1.0
        point, next_point = next_point, point
        if done % CHECK_EVERY and done < max_iterations:
            continue
        domain.blur(stack_maps(abundances, variability, next_point), psf, blurred)
        history.append(misfit.value(blurred) + smoothness.value(abundances))
        change = _largest_change(abundances, previous)
        first_change = first_change or change
        converged = change < tolerance and done % CHECK_EVERY == 0
        fraction = max(progress_made(first_change, change, tolerance), done / max_iterations)
        report("Unmixing", fraction, estimate.iterations + done, history[-1])
        if converged:
            break
    total = estimate.iterations + done
    settled = f"the maps moved by less than {tolerance:g} in {CHECK_EVERY} iterations"
    return replace(
        estimate,
        abundances=abundances,
        objective=history,
        iterations=total,
        converged=converged,
        stop_reason=settled if converged else iteration_limit(total),
    )


def _curvatures(estimate: Estimate) -> np.ndarray:
    """A diagonal bound on the data term's Hessian along the simplex.

    Moves sum to zero there, so a TAC common to all tissues can be taken off first. That
    frees the similar tissues from the small step that blood needs.
    """
    bound = np.zeros(estimate.factors.shape[1])
    highest = estimate.components @ estimate.variability.max(axis=1)
    for shift in (0, highest):
        factors = estimate.factors.copy()
        factors[:, 0] += shift
        factors -= np.median(estimate.factors, axis=1, keepdims=True)
        norms = np.linalg.norm(factors, axis=0)
        norms = np.maximum(norms, 1e-2 * norms.max() + 1e-12)
        bound = np.maximum(bound, (norms * np.linalg.norm(factors / norms, 2)) ** 2)
    return bound + 1e-12


def _largest_change(new: np.ndarray, old: np.ndarray) -> float:
    """The largest move of a map, relative to that map's own size. `old` becomes `new`."""
    sums = np.empty((loops.count_chunks(new.shape[1]), len(new), 2))
    run_split(loops.sum_squared_moves, len(sums), new, old, sums)
    moves, sizes = sums.sum(axis=0).T
    return float(np.sqrt(moves / np.maximum(sizes, 1)).max())


def progress_made(first_change: float, change: float, tolerance: float) -> float:
    """Changes shrink about geometrically, so their logarithm tells how much is left."""
    if not 0 < tolerance < min(first_change, change):
        return float(change <= tolerance)
    return float(np.clip(np.log(first_change / change) / np.log(first_change / tolerance), 0, 1))
