"""Properties of the shares, and of the blurred design, against dense arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import from_matvec
from scipy import sparse

import napari_slmm as slmm
from napari_slmm.core.grid import Grid
from napari_slmm.kernels.domain import Domain
from napari_slmm.kernels.fractions import place_labels
from napari_slmm.pvc.areas import overlap
from napari_slmm.pvc.design import Design
from napari_slmm.pvc.shrinkage import Effects, posterior

SEEDS = st.integers(0, 2**16)


def random_shares(rng, n_voxels, n_columns):
    shares = rng.random((n_voxels, n_columns)) * (rng.random((n_voxels, n_columns)) < 0.4)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return sparse.csr_array(shares.astype(np.float32))


@settings(max_examples=25)
@given(SEEDS, st.permutations(range(3)))
def test_labels_keep_their_volume_and_their_place_however_they_are_stored(seed, axes):
    rng = np.random.default_rng(seed)
    blocks = rng.choice([0, 3, 17, 2035], (4, 5, 3)).repeat(3, 0).repeat(3, 1).repeat(3, 2)
    turned = np.diag(rng.uniform(0.8, 1.2, 3) * rng.choice([-1, 1], 3))[list(axes)]
    atlas = slmm.Volume(blocks, from_matvec(turned, rng.uniform(-2, 2, 3)))
    grid = Grid((28, 28, 28), from_matvec(np.diag(rng.uniform(1.8, 2.6, 3)), [-25, -25, -25]))
    labels, shares = place_labels(atlas, grid)
    assert shares.sum(axis=1).max() <= 1 + 1e-5
    places = np.indices(grid.shape[::-1]).reshape(3, -1)[::-1].T @ grid.affine[:3, :3] - 25
    for label, share in zip(labels, shares.toarray().T, strict=True):
        own = np.argwhere(blocks == label)
        true_ml = len(own) * atlas.grid.voxel_ml
        assert share.sum() * grid.voxel_ml == pytest.approx(true_ml, rel=0.005)
        centre = turned @ own.mean(axis=0) + atlas.affine[:3, 3]
        assert share @ places / share.sum() == pytest.approx(centre, abs=0.15)


@settings(max_examples=25)
@given(SEEDS)
def test_an_overlap_loses_nothing_of_any_piece(seed):
    rng = np.random.default_rng(seed)
    compartments, areas = random_shares(rng, 200, 5), random_shares(rng, 200, 4)
    np.testing.assert_allclose(
        overlap(compartments, areas).sizes.sum(axis=1), compartments.sum(axis=0), 1e-4
    )


def test_a_shared_voxel_goes_to_the_tissue_that_an_area_is_elsewhere():
    cortex = np.repeat([1, 0.5, 0], 20)
    compartments = sparse.csr_array(np.column_stack([cortex, 1 - cortex]).astype(np.float32))
    sizes = overlap(compartments, compartments[:, [0]]).sizes
    np.testing.assert_allclose(sizes, [[30, 0], [0, 30]], atol=0.01)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([(23, 20, 21), (1, 40, 25)]))
def test_the_design_is_the_blurred_shares(seed, shape):
    rng = np.random.default_rng(seed)
    domain = Domain(rng.random(shape) < 0.8, rng.uniform(1.5, 3, 3))
    shares, psf = random_shares(rng, domain.size, 6), rng.uniform(0, 7, 3)
    weights = (rng.random(domain.size) * (rng.random(domain.size) < 0.7)).astype(np.float32)
    design, dense = Design(shares, domain, psf), domain.blur(shares.toarray().T, psf).astype(float)
    rows, curves = rng.random((5, domain.size), np.float32), rng.random((6, 2))
    np.testing.assert_allclose(design.gram(weights), dense * weights @ dense.T, rtol=1e-4)
    np.testing.assert_allclose(design.project(rows, weights), dense * weights @ rows.T, rtol=1e-4)
    np.testing.assert_allclose(design.image(curves), curves.T @ dense, rtol=1e-4, atol=1e-6)


def test_shrinking_helps_noisy_effects_and_spares_one_that_stands_out():
    rng = np.random.default_rng(0)
    true = np.append(rng.normal(0, 0.5, 199), 12)
    seen = true + rng.normal(0, 1, 200)
    model = Effects(np.eye(200), np.ones(200, int), 1.0)
    found, covariance = posterior(np.eye(200), seen[:, None], model, 1.0, 100.0)
    assert np.mean((found[:, 0] - true) ** 2) < 0.4 * np.mean((seen - true) ** 2)
    assert found[-1, 0] > 0.9 * seen[-1]
    assert np.mean(np.abs(found[:, 0] - true) < 1.96 * np.sqrt(np.diag(covariance))) > 0.88
