import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import project_on_simplex
from scipy import ndimage, optimize

from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.kernels.domain import Domain, as_rows
from napari_slmm.kernels.splines import Spline
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.abundances import Smoothness, step_abundances
from napari_slmm.unmixing.misfit import BetaDivergence, LeastSquares
from napari_slmm.unmixing.published.solve import constrained_least_squares

seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(*[st.integers(1, 12)] * 3).filter(lambda shape: max(shape) > 1)


def random_domain(shape, rng):
    mask = rng.random(shape) < rng.uniform(0.1, 1.2)
    mask.flat[rng.integers(mask.size)] = True
    return Domain(mask, rng.uniform(1, 4, 3))


@given(shapes, seeds)
def test_blur_is_scipys_gaussian_and_its_own_adjoint(shape, seed):
    rng = np.random.default_rng(seed)
    domain, fwhm = random_domain(shape, rng), rng.uniform(0, 9, 3)
    x, y = rng.standard_normal((2, 3, domain.size))
    sigma = fwhm / FWHM_PER_SIGMA / domain.spacing
    expected = ndimage.gaussian_filter(domain.unpack(x), (0, *sigma), truncate=3.5)
    np.testing.assert_allclose(domain.blur(x, fwhm), domain.pack(expected), atol=1e-5)
    assert np.sum(domain.blur(x, fwhm) * y) == pytest.approx(
        np.sum(x * domain.blur(y, fwhm)), abs=1e-3
    )


@given(shapes, st.integers(2, 9), seeds)
def test_a_step_is_the_projection_on_the_simplex(shape, k, seed):
    rng = np.random.default_rng(seed)
    domain = random_domain(shape, rng)
    point = as_rows(rng.normal(0, 2, (k, domain.size)))
    zero, projected, unused = np.zeros((3, *point.shape), np.float32)
    flat = Smoothness(domain, np.zeros(k), np.ones(k), np.ones(3))
    step_abundances(point, zero, zero[:0], flat, np.ones(k), 0, projected, unused)
    np.testing.assert_allclose(projected, project_on_simplex(point.astype(float)), atol=1e-5)


@pytest.mark.parametrize("beta", [0, 0.5, 1, 2])
def test_each_data_term_has_the_gradient_of_its_value(beta):
    rng = np.random.default_rng(0)
    curves, maps = rng.uniform(1, 5, (9, 3)), as_rows(rng.uniform(0.2, 1, (3, 50)))
    data = as_rows(curves @ maps + rng.normal(0, 3, (9, 50)))
    misfit = (
        LeastSquares(data, curves)
        if beta == 2
        else BetaDivergence(data, curves, beta, rng.random(50))
    )
    gradient = misfit.pull(maps, np.empty_like(maps))
    direction = gradient / np.abs(gradient).max()
    ahead, behind = (misfit.value(as_rows(maps + h * direction)) for h in (0.01, -0.01))
    assert data.min() < 0
    assert np.sum(gradient * direction) == pytest.approx((ahead - behind) / 0.02, rel=5e-3)


def test_constrained_least_squares_agrees_with_scipy():
    rng = np.random.default_rng(0)
    factors, data = rng.random((10, 4)), rng.random((10, 30))
    domain = Domain(np.ones((1, 5, 6), bool), np.ones(3))
    observation = Observation(domain, as_rows(data), np.ones(10), np.zeros(3), None)
    found = constrained_least_squares(observation, factors, tolerance=1e-6, max_iterations=2000)
    heavy = np.vstack([factors, np.full(4, 1e4)])
    expected = [optimize.nnls(heavy, np.append(curve, 1e4))[0] for curve in data.T]
    np.testing.assert_allclose(found.abundances.T, expected, atol=1e-4)


@pytest.mark.parametrize("side", [1, 2, 7])
def test_growing_reaches_its_distance_from_a_region_of_any_size(side):
    spacing = np.array([3.0, 2.0, 1.5])
    domain, region = Domain(np.ones((13, 17, 20), bool), spacing), np.zeros((13, 17, 20), bool)
    region[1 : 1 + side, 6 : 6 + side, 8 : 8 + side] = True
    offsets = (np.argwhere(domain.mask)[:, None] - np.argwhere(region)) * spacing
    expected = np.linalg.norm(offsets, axis=2).min(axis=1) <= 6
    assert np.array_equal(domain.grow(domain.pack(region), 6.0), expected)


@given(st.tuples(*[st.integers(3, 12)] * 3), seeds)
def test_a_spline_is_scipys_where_the_image_is_known(shape, seed):
    rng = np.random.default_rng(seed)
    image, is_known = rng.random(shape, np.float32), rng.random(shape) < 0.9
    mapping = np.eye(4)
    mapping[:3] += rng.normal(0, 0.1, (3, 4))
    voxels = np.argwhere(np.ones(shape))
    places = mapping[:3, :3] @ voxels.T + mapping[:3, 3:]
    expected = ndimage.map_coordinates(image, places, order=3, mode="mirror")
    has_value = ndimage.map_coordinates(is_known, places, order=0, mode="grid-constant")
    found = Spline.of(image, is_known).at(mapping, voxels)
    np.testing.assert_allclose(found, np.where(has_value, expected, np.nan), atol=1e-4)
