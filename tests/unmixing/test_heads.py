"""The default on a coarse simulated head. benchmarks/heads.py is the full check."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD, HEAD_FWHM
from simulated.head import make_head
from simulated.head_scoring import rbv, score_head, squared_error

import napari_slmm as slmm

pytestmark = pytest.mark.slow


def assert_healthy_brain_is_right(result, head):
    scores = score_head(result, head)
    assert scores["false_half_ml"] <= 0.5 and scores["false_faint_ml"] <= 10
    assert 0.8 <= scores["slope"] <= 1.15 and 0.7 <= scores["blood_peak"] <= 1.3
    assert scores["csf_ml"] <= 80 and result.warnings == ()
    assert np.all(np.diff(result.objective) <= 0) and result.objective[-1] < result.objective[0]
    return scores


def test_a_stroke_with_the_mri(guided, head):
    scores = assert_healthy_brain_is_right(guided, head)
    assert scores["dice"] >= 0.85 and scores["maps_error"] <= 1.1
    assert scores["error"] <= 0.9 * squared_error(head, rbv(head, HEAD_FWHM)[head.brain])
    stroke = head.brain & (head.excess > 0.25)
    assert guided.excess[stroke].mean() == pytest.approx(head.excess[stroke].mean(), rel=0.2)


def test_a_stroke_from_the_pet_alone(head):
    result = slmm.unmix(head.scan, head.roi, fwhm=HEAD_FWHM)
    assert assert_healthy_brain_is_right(result, head)["dice"] >= 0.8


def test_an_outline_is_no_proof_of_binding(head):
    mirrored = (head.outline > 0)[::-1] & (np.abs(head.excess) < 0.02)
    roi = mirrored | (head.outline > 0)
    result = slmm.unmix(head.scan, roi, tissue_maps=head.tissue_maps, fwhm=HEAD_FWHM)
    assert result.abundance("specific")[mirrored].mean() < 0.15


def test_a_tracer_that_binds_throughout_the_cortex():
    head = make_head(replace(HEAD, lesion="cortex", tracer="amyloid", voxel_size=4))
    result = slmm.unmix(head.scan, head.roi, tissue_maps=head.tissue_maps)
    scores = score_head(result, head)
    assert scores["cortex"] >= 0.7 and scores["cerebellum"] <= 0.1


@pytest.mark.parametrize("with_mri", [False, True])
@pytest.mark.parametrize(("factor", "word"), [(0.7, "wider"), (1.3, "narrower")])
def test_a_wrong_psf_is_noticed(head, with_mri, factor, word):
    maps = head.tissue_maps if with_mri else None
    with pytest.warns(slmm.SlmmWarning, match=f"{word} than the stated PSF"):
        slmm.unmix(head.scan, head.roi, tissue_maps=maps, fwhm=factor * HEAD_FWHM)


def test_healthy_variation_reaches_the_inspector(guided, head):
    for region in (head.brain & (head.parts["gray"] > 0.8), head.roi):
        curves = slmm.inspect_curves(guided, region)
        assert "variation" in curves.shares
        assert np.abs(curves.residual[8:]).max() < 0.02 * curves.measured.max()
