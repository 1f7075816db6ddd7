from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from conftest import SMALL

import napari_slmm as slmm
from napari_slmm.core import memory, threads


def assert_constraints(result):
    assert result.abundances.min() >= 0 and result.factors.min() >= 0
    assert not result.abundances[~result.mask].any()
    if result.settings.method == "nmf":
        np.testing.assert_allclose(result.abundances.max(axis=(0, 1, 2)), 1, atol=1e-5)
    elif result.settings.is_auto:
        # The rest of a voxel is CSF, which also stands in for a white matter that is left out.
        assert result.abundances.sum(axis=-1).max() < 1 + 1e-4
        if "white" in result.tissues:
            assert np.median(result.abundances.sum(axis=-1)[result.mask]) > 0.95
    else:
        np.testing.assert_allclose(result.abundances.sum(axis=-1), result.mask, atol=1e-4)
    if result.settings.method == "slmm":
        assert result.variability.min() >= 0
        assert result.variability.shape[3] == result.settings.n_components
    else:
        assert result.variability is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lmm"},
        {"method": "nmf"},
        {"method": "vca"},
        {"method": "kmeans"},
        {"preset": "paper"},
        {"preset": "paper", "method": "lmm"},
        {"preset": "paper", "n_tissues": 2, "n_components": 3},
        {"n_tissues": 2},
        {"n_tissues": 3, "fwhm": (4, 5, 6)},
        {"n_tissues": 6, "n_components": 2},
        {"start_method": "kmeans"},
        {"start_method": "vca", "refinements": 0},
        {"start_method": "nfindr", "detection_threshold": 0},
    ],
    ids=str,
)
def test_every_method_meets_its_constraints_and_its_settings_repeat_it(scan, given, options):
    result = slmm.unmix(scan, **given | options)
    assert_constraints(result)
    again = slmm.unmix(scan, given["roi"], mask=given["mask"], settings=result.settings)
    assert np.array_equal(again.abundances, result.abundances)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_units_and_axis_order_do_not_matter(scan, phantom, preset):
    options = {"roi": phantom.roi, "preset": preset}
    plain = slmm.unmix(scan, **options, fwhm=(4.5, 5, 5.5))
    turn = [[2, -1], [0, 1], [1, -1]]
    image = nibabel.Nifti1Image(scan.data * 1000, scan.affine).as_reoriented(turn)
    stored = replace(scan, data=image.dataobj, affine=image.affine)
    other = slmm.unmix(stored, **options, fwhm=(5, 5.5, 4.5))
    assert np.array_equal(other.affine, image.affine)
    expected = nibabel.apply_orientation(plain.abundances, np.array(turn))
    np.testing.assert_allclose(other.abundances, expected, atol=0.01)
    np.testing.assert_allclose(other.factors, 1000 * plain.factors, rtol=0.01, atol=1)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_three_steps_give_the_numbers_of_one(scan, phantom, preset):
    options = {"fwhm": SMALL.fwhm, "preset": preset}
    basis = slmm.learn_basis(scan, phantom.roi, **options)
    stepwise = slmm.unmix(scan, start=slmm.initialize(scan, basis=basis, **options), **options)
    at_once = slmm.unmix(scan, phantom.roi, **options)
    np.testing.assert_allclose(stepwise.abundances, at_once.abundances, atol=1e-5)
    assert np.array_equal(stepwise.roi, at_once.roi)


def test_threads_and_simultaneous_runs_change_nothing(scan, given, result):
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: slmm.unmix(scan, **given), range(2)))
    usual = threads.thread_count()
    try:
        threads.set_thread_count(1 if usual > 1 else 3)
        runs.append(slmm.unmix(scan, **given))
    finally:
        threads.set_thread_count(usual)
    assert all(np.array_equal(run.abundances, result.abundances) for run in runs)


def test_a_mask_on_another_grid_is_resampled(scan, phantom, given, result):
    fine = phantom.roi.data.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    affine = scan.affine @ nibabel.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    roi = slmm.Volume(fine.transpose(1, 0, 2), affine[:, [1, 0, 2, 3]])
    assert np.array_equal(slmm.unmix(scan, **given | {"roi": roi}).roi, result.roi)


def test_a_run_reports_progress_and_can_be_cancelled(scan, given):
    seen = []

    def stop_when_solving(progress):
        seen.append(progress)
        if progress.objective is not None:
            raise slmm.Cancelled

    with pytest.raises(slmm.Cancelled):
        slmm.unmix(scan, **given, progress=stop_when_solving)
    assert {"Masking", "Learning the basis", "Unmixing"} <= {progress.stage for progress in seen}


def test_bad_input_names_its_cause(scan, phantom, given):
    far = slmm.Volume(phantom.roi.data, nibabel.affines.from_matvec(np.eye(3), [900] * 3), "far")
    start = slmm.initialize(scan, **given)
    in_cm = {"roi": None, "mask": None}
    cases = {
        "static image": (replace(scan, data=scan.data[..., :1], timing=None), {}),
        "too few to tell": (replace(scan, data=scan.data[..., :3], timing=None), {}),
        "holds no activity": (replace(scan, data=scan.data * np.nan), {}),
        "is empty": (scan, {"roi": np.zeros(scan.grid.shape)}),
        "'far' does not overlap the scan": (scan, {"mask": far}),
        "does not overlap the brain": (scan, {"roi": ~phantom.head.data}),
        "not swapped": (scan, {"roi": phantom.brain, "mask": phantom.roi}),
        "may be in cm": (replace(scan, affine=np.diag([0.1] * 3 + [1]) @ scan.affine), in_cm),
        "comes after the last frame": (replace(scan, injection_start=9000), {}),
        "has shape": (scan, {"roi": np.ones((3, 3, 3))}),
        "fwhm must be": (scan, {"fwhm": -1}),
        "no setting called 'fwmh'": (scan, {"fwmh": 4}),
        "another scan": (phantom.scan(1), {"start": start}),
        "finds its own TACs": (scan, {"start": start, "method": "kmeans"}),
    }
    for cause, (bad_scan, changes) in cases.items():
        with pytest.raises(slmm.InputError, match=cause):
            slmm.unmix(bad_scan, **given | changes)


def test_a_job_too_large_for_memory_is_refused(scan, given, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**20)
    with pytest.raises(slmm.InputError, match=r"needs [\d.]+ GiB of memory"):
        slmm.unmix(scan, **given)
