"""The methods paragraph and the provenance say what ran, and how each value was obtained."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.simulation.whole_head import NOT_BRAIN

CEREBELLUM = {"reference_labels": [8, 47]}


@pytest.fixture(scope="module")
def assumed(twin):
    """Its spectrum tells the PSF only if a scan shows most of an adult's brain."""
    return slmm.unmix(
        twin.scan,
        twin.outline,
        mask=replace(twin.labels, data=~np.isin(twin.labels.data, NOT_BRAIN)),
    )


def test_a_psf_is_called_what_it_was(result, unmixed_twin, assumed):
    stated, measured, guessed = (
        slmm.quantify(one).methods for one in (result, unmixed_twin, assumed)
    )
    assert "as stated" in stated and "measured" not in stated
    assert "measured from the scan against the anatomy" in measured
    assert "4.4 mm FWHM, which was assumed" in guessed and "measured" not in guessed
    assert "psf" in {one.code for one in assumed.findings if one.level == "warning"}


def test_the_gtm_measures_a_psf_that_was_only_assumed(assumed, twin, tmp_path):
    options = {"pvc": "gtm", "atlas": twin.labels, **CEREBELLUM}
    reopened = slmm.load_result(assumed.save(tmp_path)).with_scan(twin.scan)
    found, of_scan = (slmm.quantify(one, **options) for one in (reopened, twin.scan))
    assert "measured from the scan against the atlas" in found.methods
    values = [{row["label"]: row["dvr"] for row in one.regions} for one in (found, of_scan)]
    assert values[0][10] == pytest.approx(values[1][10], rel=0.03)


def test_only_the_papers_preset_is_credited_to_the_paper(result, scan, given):
    assert "departs from the published method" in slmm.quantify(result).methods
    paper = slmm.unmix(scan, preset="paper", max_iterations=20, **given)
    assert "49:117), as published" in slmm.quantify(paper).methods


def test_motion_that_was_corrected_is_said_to_be(twin):
    data = twin.scan.data.copy()
    data[..., -3:] = ndimage.shift(data[..., -3:], (0, 1.2, 0, 0), order=1)
    options = {"pvc": "none", "atlas": twin.labels, "model": "srtm2", **CEREBELLUM}
    methods = slmm.quantify(slmm.realign(replace(twin.scan, data=data)).scan, **options).methods
    assert "was corrected by rigid realignment" in methods and "k2' was estimated" in methods
    methods = slmm.quantify(slmm.realign(twin.scan).scan, k2prime=0.1, **options).methods
    assert "no frame was realigned" in methods and "k2' was fixed" in methods


@pytest.mark.parametrize("state", [True, False, None])
def test_a_result_knows_what_its_scan_knew_of_decay(scan, given, state, tmp_path):
    own = replace(scan, decay_corrected=state)
    folder = slmm.unmix(own, max_iterations=10, **given).save(tmp_path)
    of_scan = slmm.quantify(own, pvc="none", reference=given["mask"])
    assert slmm.quantify(folder).is_decay_corrected is of_scan.is_decay_corrected is state


def test_an_atlas_that_counts_from_2_is_not_freesurfers(scan, given):
    brain = given["mask"].data > 0
    labels = np.zeros(brain.shape, int)
    labels[brain] = 2 + np.arange(brain.sum()) * 82 // brain.sum()
    found = slmm.quantify(scan, pvc="none", atlas=labels, reference_labels=[3])
    assert {row["name"] for row in found.regions} == {f"label {n}" for n in range(2, 84)}
    assert outside_the_brain(range(2, 84)) == set()
    with pytest.raises(slmm.InputError, match="is not a FreeSurfer aseg"):
        slmm.unmix(scan, anatomy=labels)


def test_norms_refuse_a_shorter_scan_and_another_k2prime(scan, given):
    def quantified(seed, **options):
        noise = np.random.default_rng(seed).normal(1, 0.01, scan.data.shape)
        own = replace(scan, data=scan.data * noise).without_frames(options.pop("without", ()))
        asked = {"model": "srtm2", "k2prime": 0.1} | options
        return slmm.quantify(own, pvc="none", reference=given["roi"], **asked)

    norms = slmm.learn_norms(quantified(seed) for seed in range(4))
    assert np.isfinite(quantified(9, norms=norms).regions[0]["z_score"])
    late = [
        n for n, end in enumerate(scan.timing.frame_end, 1) if end > 0.8 * scan.timing.frame_end[-1]
    ]
    with pytest.raises(slmm.InputError, match=r"the scan length is .* minutes, where the controls"):
        quantified(9, norms=norms, without=late)
    with pytest.raises(slmm.InputError, match=r"k2' = 0\.15 1/min, where .* k2' = 0\.1 1/min"):
        quantified(9, norms=norms, k2prime=0.15)
    with pytest.raises(slmm.InputError, match="its own k2'"):
        quantified(9, norms=norms, k2prime=None)
