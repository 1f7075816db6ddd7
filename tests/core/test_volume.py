import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.core.volume import Volume

BALL = np.linalg.norm(np.indices((30, 30, 30)) - 14.5, axis=0) < 9
SOFTENED = {
    "cubic": ndimage.shift(BALL * 1.0, 0.3),
    "linear": ndimage.shift(BALL * 1.0, 0.3, order=1),
    "smoothed": ndimage.gaussian_filter(BALL * 1.0, 1.0),
}


@given(st.sampled_from(list(SOFTENED)), st.sampled_from([0.01, 0.4, 1, 7, 100, 255, 32767]))
def test_a_soft_mask_of_any_height_is_cut_at_half(how, height):
    values = SOFTENED[how] * height
    mask = slmm.Volume(values.round().astype(np.int32) if height == 255 else values, np.eye(4))
    found = mask.mask_on(mask.grid)
    assert 2 * (found & BALL).sum() / (found.sum() + BALL.sum()) > 0.95
    assert "soft edges" in mask.mask_notes[0]


def test_every_label_of_a_hard_mask_counts():
    mask = slmm.Volume(BALL * np.where(np.arange(30) < 15, 1.0, 2035), np.eye(4))
    assert np.array_equal(mask.mask_on(mask.grid), BALL) and not mask.mask_notes


def test_labels_survive_a_scaled_header(tmp_path):
    labels = BALL * np.where(np.arange(30) < 15, 49.0, 2035)
    nibabel.Nifti1Image(labels, np.eye(4), dtype=np.int16).to_filename(tmp_path / "labels.nii")
    assert 49 not in slmm.load_image(tmp_path / "labels.nii").data
    assert np.array_equal(slmm.load_mask(tmp_path / "labels.nii", labels=[49]).data, labels == 49)


def test_interpolated_labels_are_refused():
    with pytest.raises(slmm.InputError, match="nearest neighbour"):
        slmm.Volume(17 * SOFTENED["linear"], np.eye(4)).select((17,))


@pytest.mark.parametrize("whole", [100, 255])
def test_a_spline_overshoots_alike_in_per_cent_and_in_fractions(whole):
    folds = (
        ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((30, 30, 30)), 1) > 0.05
    )
    one, scaled = (Volume(ndimage.shift(folds * float(top), 0.25), np.eye(4)) for top in (1, whole))
    assert one.data.max() > 1.2
    assert np.allclose(scaled.fraction_on(one.grid), one.fraction_on(one.grid), atol=1e-5)
