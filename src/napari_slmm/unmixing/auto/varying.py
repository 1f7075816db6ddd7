"""The default's solver: a mixture in which every tissue varies."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.core.progress import report
from napari_slmm.kernels import loops, tissue_loops
from napari_slmm.kernels.domain import Domain, as_rows
from napari_slmm.kernels.threads import run_split
from napari_slmm.unmixing.abundances import CHECK_EVERY, progress_made
from napari_slmm.unmixing.misfit import Misfit


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The terms of `solve_varying`'s objective, for K tissues of which F vary.

    TACs are coordinates along R orthonormal directions in time, and deviations lie along the
    first D of those.
    """

    domain: Domain
    psf: np.ndarray
    misfit: Misfit
    tacs: np.ndarray
    """m (R, K)."""
    varying: np.ndarray
    """(F,): the tissues that vary."""
    offsets: np.ndarray
    """o (F, D, N): the region's TAC, less m."""
    prior: np.ndarray
    """p (K, N)."""
    trust: np.ndarray
    """kappa (K, N)."""
    cost: np.ndarray
    """c (K, N). A prohibitive one keeps a tissue out of a voxel."""
    links: np.ndarray
    """omega (6, N), for the pairs of `domain.neighbours`."""
    strengths: np.ndarray
    """alpha for each tissue, then gamma for each that varies."""
    knees: np.ndarray
    """Where Huber's loss turns linear, in the same order."""
    units: np.ndarray
    """(D,): the size that counts as a deviation of 1, along each direction."""
    restraint: np.ndarray
    """(F, N), which times `ridge` (D,) is mu."""
    ridge: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """Abundances t (K, N), deviations o + d (F, D, N), and their sharp image X (R, N)."""

    abundances: np.ndarray
    deviations: np.ndarray
    image: np.ndarray
    objective: list[float]
    """At the start and at each check, also where the iterations were then undone."""
    iterations: int
    converged: bool


def solve_varying(
    problem: Problem, start: np.ndarray, *, tolerance: float, max_iterations: int
) -> Fit:
    """The first pass, which fits the scan as if nothing bound.

    Minimise over abundances t (simplex) and deviations d, with X = sum_k t_k (m_k + o_k + d_k),

        1/2 sum_n w_n |y_n - (X H)_n|^2                          the scan, in units of its noise
        + sum_k sum_n kappa_kn / 2 (t_kn - p_kn)^2 + c_kn t_kn   the anatomy
        + sum_k alpha_k sum_nm omega_nm huber((t - p)_kn - (t - p)_km)
        + sum_k gamma_k sum_nm omega_nm huber(|d_kn - d_km|)     smooth variation, with edges
        + sum_k sum_n sum_j mu_knj / 2 d_knj^2                   tissue is mostly typical

    The last tissue is whatever is not brain, and `start` has the rows of t - p and of d. This is
    FISTA on t and d together, with a step for each voxel from a diagonal bound on the curvature.
    X is bilinear, so that bound is only local: if the objective has risen after CHECK_EVERY
    iterations, they are undone, and the steps are shortened. The run stops when those iterations
    lower it by less than `tolerance` of itself.
    """
    solver = _Fista(problem, start)
    lowest, kept = solver.objective(), solver.state.copy()
    history = [lowest]
    report("Unmixing", 0, 0, lowest)
    done, converged, first_change = 0, False, None
    while done < max_iterations and not converged:
        count = min(CHECK_EVERY, max_iterations - done)
        for _ in range(count):
            solver.step()
        done += count
        value = solver.objective()
        history.append(value)
        fraction = done / max_iterations
        if value <= lowest:
            change = (lowest - value) / max(value, 1e-30)
            first_change = first_change or change
            converged = change < tolerance and count == CHECK_EVERY
            fraction = max(fraction, progress_made(first_change, change, tolerance))
            lowest = value
            np.copyto(kept, solver.state)
        else:
            solver.retreat(kept)
        report("Unmixing", fraction, done, value)
    k = len(problem.prior)
    abundances = np.maximum(kept[:k] + problem.prior, 0, out=kept[:k])
    deviations = kept[k:].reshape(problem.offsets.shape)
    deviations += problem.offsets
    return Fit(abundances, deviations, solver.image, history, done, converged)


class _Fista:
    def __init__(self, problem: Problem, start: np.ndarray) -> None:
        self._problem, size = problem, problem.domain.size
        n_deviations = len(problem.varying) * len(problem.units)
        self.state = as_rows(start)
        self._point, self._next = self.state.copy(), np.empty_like(self.state)
        self.image = np.zeros((len(problem.tacs), size), np.float32)
        self._blurred = np.zeros_like(self.image)
        self._sums = np.empty(loops.count_chunks(size))
        self._caution, self._speed = 1.5 * problem.misfit.curvature, 1.0
        tacs = as_rows(problem.tacs)
        # Abundances move on the simplex, so a TAC that all tissues have in common costs no step.
        centre = tacs[:, problem.varying].mean(axis=1)
        offsets = problem.offsets.reshape(n_deviations, size)
        self._mixing = (problem.prior, tacs, offsets, problem.varying)
        self._terms = (
            *map(as_rows, (problem.prior, problem.trust, problem.cost, problem.restraint)),
            *(
                problem.domain.neighbours,
                as_rows(problem.links),
                tacs,
                offsets,
                centre,
                problem.varying,
            ),
            *map(as_rows, (problem.units**-2.0, problem.ridge, problem.strengths, problem.knees)),
        )

    def _seen(self, state: np.ndarray) -> np.ndarray:
        run_split(tissue_loops.compose, len(self._sums), state, *self._mixing, self.image)
        return self._problem.domain.blur(self.image, self._problem.psf, self._blurred)

    def _run(self, point: np.ndarray, caution: float, momentum: float) -> None:
        moves = (
            np.float32(caution),
            np.float32(momentum),
            self.state,
            self._next,
            self._sums,
        )
        run_split(
            tissue_loops.step_tissues, len(self._sums), point, self._blurred, *self._terms, *moves
        )

    def objective(self) -> float:
        misfit = self._problem.misfit.value(self._seen(self.state))
        self._run(self.state, 0, 0)
        return misfit + float(self._sums.sum())

    def step(self) -> None:
        problem = self._problem
        problem.domain.blur(
            problem.misfit.pull(self._seen(self._point), self.image), problem.psf, self._blurred
        )
        last_speed, self._speed = self._speed, (1 + np.sqrt(1 + 4 * self._speed**2)) / 2
        self._run(self._point, self._caution, (last_speed - 1) / self._speed)
        self._point, self._next = self._next, self._point

    def retreat(self, state: np.ndarray) -> None:
        np.copyto(self.state, state)
        np.copyto(self._point, state)
        self._caution, self._speed = 2 * self._caution, 1.0
        self._seen(self.state)
