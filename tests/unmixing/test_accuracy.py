"""Small seeded checks of the default preset. benchmarks/accuracy.py is the full one."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from conftest import SMALL

import napari_slmm as slmm
from napari_slmm.core.timing import late_weights
from napari_slmm.simulation.phantom import PhantomLesion, make_phantom, score
from napari_slmm.simulation.striatal import striatal_phantom

pytestmark = pytest.mark.slow

TARGETS = np.array([0.04, 0.05, 0.009, 0.04, 0.13])
HARD = {
    "schedule": "6x10, 8x30, 4x60, 5x120, 8x300",
    "k3_per_voxel": True,
    "noise": "frames",
    "noise_fwhm": 4.0,
    "snr_db": 13.0,
    "seed": 7,
}


def unmixed(**changes):
    phantom = make_phantom(replace(SMALL, **changes))
    roi = phantom.roi if phantom.roi.data.any() else None
    mask = phantom.head if phantom.recipe.csf_and_scalp else phantom.brain
    return phantom, slmm.unmix(phantom.scan(), roi, mask=mask, fwhm=SMALL.fwhm)


def test_targets_are_met_without_a_warning(phantom, result):
    np.testing.assert_array_less(astuple(score(result, phantom)), TARGETS)
    assert result.warnings == ()


@pytest.mark.parametrize("changes", [HARD, {"csf_and_scalp": True}], ids=["hard", "scalp"])
def test_targets_are_met_on_harder_phantoms(changes):
    phantom, result = unmixed(**changes)
    np.testing.assert_array_less(astuple(score(result, phantom)), TARGETS)


def test_no_masks_at_all(phantom, scan):
    result = slmm.unmix(scan, fwhm=SMALL.fwhm)
    np.testing.assert_array_less(astuple(score(result, phantom)), 2 * TARGETS)
    assert any("high-uptake region" in note for note in result.notes)


def test_a_zeroed_outside_does_not_mislead_the_noise_estimate(phantom, scan, given):
    zeroed = replace(scan, data=scan.data * phantom.brain.data[..., None])
    result = slmm.unmix(zeroed, **given)
    true_noise = (scan.data - phantom.clean.data).std(axis=(0, 1, 2))
    np.testing.assert_allclose(result.settings.frame_noise, true_noise, rtol=0.15)
    np.testing.assert_array_less(astuple(score(result, phantom)), TARGETS)


def test_an_unmarked_lesion_is_found():
    second = PhantomLesion((-30, -30, 24), 11, (0.3, 0.6), marked=False)
    phantom, result = unmixed(**HARD, lesions=(PhantomLesion(), second))
    unmarked = (phantom.abundances[..., 0] > 0) & ~phantom.roi.data
    assert result.abundance("specific")[unmarked].mean() > 0.7


@pytest.mark.parametrize("marked", [False, True])
def test_no_lesion_is_invented(phantom, marked):
    healthy = make_phantom(replace(SMALL, **HARD, lesions=()))
    with pytest.warns(slmm.SlmmWarning, match="No specific binding was found"):
        result = slmm.unmix(healthy.scan(), phantom.roi if marked else None, fwhm=SMALL.fwhm)
    assert not result.abundance("specific").any()
    assert not result.variability.any()


def test_a_psf_that_is_stated_too_narrow_does_little_harm(phantom, scan, given):
    result = slmm.unmix(scan, **given | {"fwhm": 0.8 * SMALL.fwhm})
    assert score(result, phantom).other_abundances < TARGETS[1]


def test_with_an_mri_the_excess_is_right_where_no_voxel_is_pure_binding():
    phantom = make_phantom(
        replace(SMALL, lesion_in_gray=True, lesions=(PhantomLesion((28, 22, 14)),))
    )
    maps = {"gray": phantom.abundances[..., :2].sum(axis=3), "white": phantom.abundances[..., 2]}
    result = slmm.unmix(phantom.scan(), phantom.roi, tissue_maps=maps, fwhm=SMALL.fwhm)
    lesion, late = phantom.roi.data, late_weights(result.timing, len(result.factors))
    shares, levels = phantom.abundances[lesion], late @ phantom.factors
    added = shares[:, 0] * (phantom.specific_tacs @ late - levels[1])
    healthy = shares @ levels[[1, 1, 2, 3]]
    assert result.excess[lesion].mean() == pytest.approx(np.mean(added / healthy), rel=0.25)


def test_kullback_leibler_unmixes_counts():
    phantom = make_phantom(replace(SMALL, noise="poisson", snr_db=8))
    given = {"mask": phantom.brain, "fwhm": SMALL.fwhm}
    results = [slmm.unmix(phantom.scan(), phantom.roi, **given, divergence=b) for b in (1, 2)]
    assert results[0].converged
    assert score(results[0], phantom).specific_abundance < 2 * TARGETS[0]
    assert not np.allclose(results[0].abundances, results[1].abundances, atol=0.01)


def test_the_real_slice(shared):
    scan = slmm.load_pet(shared / "real-slice/slice_pet.nii.gz")
    roi = slmm.load_mask(shared / "real-slice/slice_roi.nii.gz").data > 0
    result = slmm.unmix(scan, roi, fwhm=0)
    a1, mask = result.abundance("specific"), result.mask
    assert a1[roi].mean() >= max(0.6, 2 * a1[mask & ~roi].mean())
    fit = (
        result.abundances @ result.factors.T
        + a1[..., None] * result.variability @ result.components.T
    )
    weights = np.sqrt(scan.timing.frame_duration)
    beyond_rank_2 = np.linalg.svd(scan.data[mask] * weights, compute_uv=False)[2:]
    assert np.linalg.norm((scan.data - fit)[mask] * weights) < 1.25 * np.linalg.norm(beyond_rank_2)


def test_a_vessel_is_no_binding_where_tissues_differ_in_their_blood():
    white = (0.25 * SMALL.gray[0], *SMALL.gray[1:])
    phantom, result = unmixed(**HARD | {"snr_db": 20}, white=white, blood_volume=0.04)
    vessels = phantom.abundances[..., 3] > 0.7
    assert result.abundance("specific")[vessels].max() < 0.15
    assert result.abundance("blood")[vessels].mean() > 0.6


def test_noise_does_not_raise_the_blood_peak():
    phantom, result = unmixed(schedule=HARD["schedule"], noise="poisson", snr_db=0)
    assert result.named_curves["blood"].max() == pytest.approx(phantom.factors[:, 3].max(), rel=0.2)


def test_air_without_counts_is_not_out_of_view():
    _, result = unmixed(schedule=HARD["schedule"], noise="poisson", snr_db=5)
    assert result.diagnostics["excluded_voxels"] == 0


def test_the_rim_of_strong_binding_does_not_dilute_the_nominal_tac():
    phantom = striatal_phantom(3.0)
    given = {"roi": phantom.roi, "mask": phantom.brain, "fwhm": phantom.recipe.fwhm}
    result = slmm.unmix(phantom.scan(), **given)
    assert result.factors[-1, 0] == pytest.approx(phantom.factors[-1, 0], rel=0.1)
    assert score(result, phantom, phantom.roi.data).variability < 0.5
