import numpy as np
import pytest
from varying_oracle import VaryingOracle

from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.kernels.domain import Domain, as_rows
from napari_slmm.unmixing.abundances import CHECK_EVERY
from napari_slmm.unmixing.auto import varying
from napari_slmm.unmixing.auto.varying import Problem, solve_varying
from napari_slmm.unmixing.misfit import WeightedSquares

# The grid, the tissues, those that vary, the directions in which they do, and the PSF in mm.
PROBLEMS = {
    "anisotropic": ((7, 9, 11), 4, [0, 1], 2, 4.4),
    "single slice": ((1, 14, 12), 3, [1], 3, 5.0),
    "several chunks without a PSF": ((14, 20, 22), 5, [0, 1, 3], 1, 0.0),
}
N_DIRECTIONS = 5


@pytest.fixture(params=PROBLEMS.values(), ids=PROBLEMS)
def case(request):
    """Every term is in play, and Huber's losses are met on both sides of their knees."""
    shape, k, varies, depth, fwhm = request.param
    rng, spacing = np.random.default_rng(0), np.array([3.0, 2.0, 1.5])
    domain = Domain(rng.random(shape) < 0.8, spacing)
    n, f = domain.size, len(varies)
    curves = rng.normal(0, 2, (N_DIRECTIONS, k))
    Y = curves @ rng.dirichlet(np.ones(k), n).T + rng.normal(0, 0.3, (N_DIRECTIONS, n))
    weights, level = rng.uniform(0.3, 1, (2, n))
    links = level * level[domain.neighbours] * (domain.neighbours != np.arange(n))
    problem = Problem(
        domain=domain,
        psf=np.full(3, fwhm),
        misfit=WeightedSquares(as_rows(Y), as_rows(weights)),
        tacs=curves,
        varying=np.array(varies),
        offsets=as_rows(rng.normal(0, 0.3, (f, depth, n))),
        prior=as_rows(rng.dirichlet(np.ones(k), n).T),
        trust=as_rows(rng.uniform(0, 3, (k, n))),
        cost=as_rows(rng.uniform(0, 0.5, (k, n))),
        links=as_rows(links),
        strengths=rng.uniform(0.5, 2, k + f),
        knees=np.append(rng.uniform(0.1, 0.3, k), rng.uniform(0.5, 1, f)),
        units=rng.uniform(0.3, 0.8, depth),
        restraint=as_rows(rng.uniform(0.1, 1, (f, n))),
        ridge=rng.uniform(0.5, 2, depth),
    )
    oracle = VaryingOracle(problem, Y, weights, fwhm / FWHM_PER_SIGMA / spacing)
    return oracle, (rng.dirichlet(np.ones(k), n).T, rng.normal(0, 0.4, (f, depth, n)))


def solve(case, iterations, tolerance=0.0):
    """The fit, and its t and d."""
    oracle, (t, d) = case
    problem = oracle.problem
    start = np.vstack([t - problem.prior, *d])
    fit = solve_varying(problem, start, tolerance=tolerance, max_iterations=iterations)
    return fit, (fit.abundances, fit.deviations - problem.offsets)


@pytest.mark.parametrize("block", [0, 1], ids=["abundances", "deviations"])
def test_gradients_match_finite_differences(case, block):
    oracle, point = case
    direction = np.random.default_rng(1).standard_normal(point[block].shape)
    ahead, behind = (
        oracle.objective(*point[:block], point[block] + h * direction, *point[block + 1 :])
        for h in (1e-6, -1e-6)
    )
    slope = np.sum(oracle.gradient(*point)[block] * direction)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("iterations", [1, CHECK_EVERY])
def test_solver_follows_the_oracle(case, iterations):
    oracle, start = case
    fit, found = solve(case, iterations)
    expected = oracle.fista(*start, iterations)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=2e-5)
    np.testing.assert_allclose(fit.image, oracle.image(*expected), atol=2e-4)
    objective = [oracle.objective(*start), oracle.objective(*expected)]
    np.testing.assert_allclose(fit.objective, objective, rtol=1e-5)


def test_solver_ends_where_a_step_goes_nowhere(case):
    fit, found = solve(case, 2000, tolerance=1e-7)
    assert fit.converged
    for one, other in zip(found, case[0].step(*found), strict=True):
        assert np.sqrt(np.mean((one - other) ** 2)) < 2e-4


def test_a_rise_is_recorded_and_undone(case, monkeypatch):
    oracle, _ = case
    monkeypatch.setattr(WeightedSquares, "curvature", 0.25)
    oracle.problem.strengths[:] *= 1e-3
    fit, found = solve(case, 30 * CHECK_EVERY)
    assert (np.diff(fit.objective) > 0).any()
    assert oracle.objective(*found) == pytest.approx(min(fit.objective), rel=1e-5)


def test_a_small_rise_is_not_convergence(case, monkeypatch):
    values = [100.0, 50.0, 50.001, 40.0, 39.999]
    left = iter(values)
    monkeypatch.setattr(varying._Fista, "objective", lambda _: next(left))
    fit, _ = solve(case, 1000, tolerance=1e-3)
    assert fit.converged and fit.objective == values
