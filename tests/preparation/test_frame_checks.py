from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD_FWHM
from hypothesis import given as for_all
from hypothesis import settings
from hypothesis import strategies as st

import napari_slmm as slmm

AS_TEXT = np.argsort(np.arange(1, 21).astype(str))


def scaled(data, frames, factor):
    return data * np.where(np.isin(np.arange(1, 21), frames), factor, 1).astype(np.float32)


FAULTS = {
    "empty": (lambda data: scaled(data, [20], 0), (20,)),
    "nan": (lambda data: scaled(data, [1], np.nan), (1,)),
    "repeated": (lambda data: data[..., [*range(14), 13, *range(15, 20)]], (14, 15)),
    "order": (lambda data: data[..., AS_TEXT], tuple(range(2, 21))),
    "scale": (lambda data: scaled(data, [16], 1000), (16,)),
    "decay": (lambda data: scaled(data, range(17, 21), 0.5 ** (2100 / 1221.8)), (17, 18, 19, 20)),
}


def test_clean_scans_raise_nothing(head, scan):
    before_the_tracer = replace(head.scan, data=scaled(head.scan.data, [1], 0))
    assert not any(map(slmm.check_frames, (head.scan, scan, before_the_tracer)))


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_named_with_its_frames(head, kind):
    spoil, frames = FAULTS[kind]
    [finding] = slmm.check_frames(replace(head.scan, data=spoil(head.scan.data)))
    assert (finding.kind, finding.frames) == (kind, frames)


@settings(max_examples=15)
@for_all(st.integers(11, 20), st.sampled_from([0, np.nan, 0.001, 0.4, 2.5, 37]))
def test_any_late_frame_that_is_off_is_found(head, frame, factor):
    findings = slmm.check_frames(replace(head.scan, data=scaled(head.scan.data, [frame], factor)))
    assert [finding.frames for finding in findings] == [(frame,)]


def test_saturation(head):
    ceiling = 1.5 * head.scan.data[head.brain].mean(axis=0).max()
    findings = slmm.check_frames(replace(head.scan, data=np.minimum(head.scan.data, ceiling)))
    assert [finding.kind for finding in findings] == ["saturated"]


def test_frames_without_data_are_left_out_and_recorded(scan, given, tmp_path):
    spoilt = replace(scan, data=scaled(scan.data, [20], 0))
    with pytest.warns(slmm.SlmmWarning, match="Left out frame 20"):
        result = slmm.unmix(spoilt, **given, drop_frames=[12])
    by_hand = slmm.unmix(scan, **given, drop_frames=[12, 20])
    assert np.array_equal(result.abundances, by_hand.abundances)
    again = slmm.load_result(result.save(tmp_path / "out")).with_scan(spoilt)
    assert again.inputs["frames"]["left_out"] == [12, 20] and again.scan.n_frames == 18


@pytest.mark.slow
def test_noisy_end_slices_do_not_mislead(head):
    data = head.scan.data[:, :, 10:46].copy()
    clean = replace(head.scan, data=data.copy())
    noise = np.abs(np.diff(data, axis=0))[head.brain[1:, :, 10:46]].mean(axis=0)
    ends = [0, 1, -2, -1]
    data[:, :, ends] += 6 * noise * np.random.default_rng(0).standard_normal(data[:, :, ends].shape)
    expected, found = (
        slmm.unmix(one, fwhm=HEAD_FWHM) for one in (clean, replace(clean, data=data))
    )
    blood = expected.named_curves["blood"]
    np.testing.assert_allclose(found.named_curves["blood"], blood, atol=0.2 * blood.max())
    assert np.abs(found.abundances - expected.abundances)[:, :, 4:-4].mean() < 0.01


def test_voxels_that_some_frames_lack_are_left_out_and_counted(head):
    data = head.scan.data.copy()
    data[:, :, :16, :12] = 0
    assert head.brain[:, :, :16].sum() > 500
    with pytest.warns(slmm.SlmmWarning, match=r"\d+ voxel\(s\) are out of view in some frames"):
        result = slmm.unmix(replace(head.scan, data=data), fwhm=HEAD_FWHM)
    assert not result.mask[:, :, :16].any()
