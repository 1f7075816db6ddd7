import numpy as np
import pytest
from oracle import Oracle

from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.estimate import Estimate
from napari_slmm.unmixing.published.palm import solve_palm

PROBLEMS = {
    "anisotropic": ((7, 9, 11), 4, 1, 4.4),
    "single slice": ((1, 14, 12), 3, 2, 5.0),
    "two factors without a PSF": ((5, 6, 7), 2, 3, 0.0),
    "LMM": ((6, 8, 9), 5, 0, 4.4),
}
PENALTIES = {"alpha": 0.3, "beta": 0.5, "lambda_": 0.02}


@pytest.fixture(params=PROBLEMS.values(), ids=PROBLEMS)
def problem(request):
    shape, k, n_components, fwhm = request.param
    rng, spacing = np.random.default_rng(0), np.array([3.0, 2.0, 1.5])
    domain = Domain(rng.random(shape) < 0.8, spacing)
    M, V = rng.random((8, k)) + 0.2, rng.standard_normal((8, n_components)) / 3
    A, B = rng.dirichlet(np.ones(k), domain.size).T, rng.random((n_components, domain.size))
    Y = M @ rng.dirichlet(np.ones(k), domain.size).T + rng.normal(0, 0.3, (8, domain.size))
    sigma = fwhm / FWHM_PER_SIGMA / spacing
    data = np.ascontiguousarray(Y, np.float32)
    observation = Observation(domain, data, np.ones(8), np.full(3, fwhm), None)
    return Oracle(Y, domain.mask, sigma, M, V, **PENALTIES), observation, (M, A, B)


def solve(problem, iterations):
    oracle, observation, (M, A, B) = problem
    start = Estimate(M, A, oracle.V, B)
    return solve_palm(observation, start, **PENALTIES, tolerance=0, max_iterations=iterations)


def test_gradients_match_finite_differences(problem):
    oracle, _, (M, A, B) = problem
    rng, point = np.random.default_rng(1), [M + 0.1, A, B]
    for block, gradient in enumerate((oracle.gradient_M, oracle.gradient_A, oracle.gradient_B)):
        direction = rng.standard_normal(point[block].shape)
        ahead, behind = (
            oracle.smooth_part(*point[:block], point[block] + h * direction, *point[block + 1 :])
            for h in (1e-5, -1e-5)
        )
        slope = np.sum(gradient(*point) * direction)
        assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-6, abs=1e-8)


def test_every_block_step_descends(problem):
    oracle, _, point = problem
    values = [oracle.objective(*point)]
    for _ in range(10):
        steps = list(oracle.steps(*point))
        values += [oracle.objective(*step) for step in steps]
        point = steps[-1]
    assert np.all(np.diff(values) < 0)


def test_solver_follows_the_oracle(problem):
    oracle, _, point = problem
    objective = [oracle.objective(*point)]
    for _ in range(15):
        point = oracle.iterate(*point)
        objective.append(oracle.objective(*point))
    estimate = solve(problem, 15)
    np.testing.assert_allclose(estimate.objective, objective, rtol=1e-5)
    found = (estimate.factors, estimate.abundances, estimate.variability)
    for ours, theirs in zip(found, point, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_constraints_hold_and_the_nominal_curve_stays(problem):
    estimate, start = solve(problem, 40), problem[2][0]
    assert np.all(np.diff(estimate.objective) <= 0)
    assert all(
        np.all(x >= 0) for x in (estimate.factors, estimate.abundances, estimate.variability)
    )
    np.testing.assert_allclose(estimate.abundances.sum(axis=0), 1, atol=1e-5)
    assert np.array_equal(estimate.factors[:, 0], start[:, 0]) == bool(len(estimate.variability))
