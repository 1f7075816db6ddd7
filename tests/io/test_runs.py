"""One injection in several runs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import write_image
from nibabel.affines import from_matvec

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json

HALF_LIFE = 1221.8
EARLY, LATE = slice(0, 12), slice(15, None)


def write_run(folder, number, scan, frames, zero=0.0, affine=None, **fields):
    """`zero` is its time zero after the injection, to which it is corrected for decay."""
    timing = slmm.Timing(scan.timing.frame_start[frames] - zero, scan.timing.frame_duration[frames])
    data = scan.data[..., frames] * np.float32(2 ** (-zero / HALF_LIFE))
    run = slmm.Scan(data, scan.affine, timing, "Bq/mL", injection_start=-zero, decay_corrected=True)
    path = folder / f"sub-1_run-{number}_pet.nii"
    sidecar = json.loads(sidecar_json(replace(run, half_life=HALF_LIFE, corrected_to=0.0)))
    sidecar = {key: one for key, one in (sidecar | fields).items() if one is not None}
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    return write_image(path, data, scan.affine if affine is None else affine)


@pytest.mark.parametrize("has_own_clock", [False, True])
def test_runs_are_joined_on_one_clock_and_one_decay(scan, tmp_path, has_own_clock):
    zero = scan.timing.frame_start[LATE][0] * has_own_clock
    # The bed stood elsewhere, and the head where it was.
    affine = from_matvec(np.eye(3), [0, 0, 80 * has_own_clock]) @ scan.affine
    paths = [write_run(tmp_path, 2, scan, LATE, zero, affine), write_run(tmp_path, 1, scan, EARLY)]
    found, whole = slmm.load_pet(paths), scan.without_frames([13, 14, 15])
    assert found.name == "sub-1_pet" and not found.warnings and "were joined" in found.notes[-1]
    assert found.since_injection.matches(whole.timing)
    np.testing.assert_allclose(found.data, whole.data, rtol=1e-3, atol=1e-3)


def test_a_wrong_decay_time_shows_as_a_jump(scan, tmp_path):
    zero = scan.timing.frame_start[LATE][0]
    late = write_run(tmp_path, 2, scan, LATE, zero, ImageDecayCorrectionTime=-zero)
    with pytest.warns(slmm.SlmmWarning, match=r"is 0\.[34]\d* times .* ImageDecayCorrectionTime"):
        slmm.load_pet([write_run(tmp_path, 1, scan, EARLY), late])


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [
        (slice(8, None), {}, "cover the same minutes"),
        (LATE, {"Units": "kBq/mL"}, "differ in their unit"),
        (LATE, {"zero": 900.0, "ImageDecayCorrectionTime": None}, "must give the ImageDecayCorr"),
    ],
)
def test_runs_that_do_not_fit_are_refused(scan, tmp_path, frames, options, cause):
    paths = [write_run(tmp_path, 1, scan, EARLY), write_run(tmp_path, 2, scan, frames, **options)]
    with pytest.raises(slmm.InputError, match=cause):
        slmm.load_pet(paths)


@pytest.mark.slow
def test_a_head_that_lies_otherwise_after_the_break_is_realigned(head, tmp_path, run_cli):
    scan, count = head.scan, head.scan.n_frames
    moved = replace(scan, data=np.roll(scan.data, 2, axis=1))
    paths = [
        write_run(tmp_path, 1, scan, slice(0, count - 4)),
        write_run(tmp_path, 2, moved, slice(count - 3, None)),
    ]
    assert run_cli("unmix", *paths, "--fwhm", 5.7, "--out", tmp_path / "out")[0] == 0
    result = slmm.load_result(tmp_path / "out").with_scan()
    shifts = result.motion.parameters[:, 1]
    assert abs(shifts[-3:].mean() - np.median(shifts[:-3])) == pytest.approx(7, abs=0.7)
    assert result.scan.n_frames == count - 1
