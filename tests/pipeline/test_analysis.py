import numpy as np
import pytest
from conftest import SMALL, read_tsv, with_scan_record
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.quantification.fitted import model_of

HOSTILE = "=1+1 <script>alert('x')</script> $\\frac$"


def test_the_residual_is_the_scan_less_the_blurred_model(result, scan):
    own = result.factors[:, 0] + result.variability @ result.components.T
    sharp = result.abundances[..., :1] * own + result.abundances[..., 1:] @ result.factors[:, 1:].T
    sharp += result.variation @ result.variation_curves.T
    sigma = SMALL.fwhm / np.sqrt(8 * np.log(2)) / scan.grid.voxel_size
    expected = (scan.data - ndimage.gaussian_filter(sharp, (*sigma, 0))) * result.mask[..., None]
    residual = model_of(result).residual(scan.data)
    np.testing.assert_allclose(residual, expected, atol=0.01)
    np.testing.assert_allclose(
        slmm.derive(result).corrected, sharp * result.mask[..., None], atol=1e-4
    )
    np.testing.assert_allclose(result.residual_rms, np.sqrt((expected**2).mean(axis=3)), atol=0.01)
    turned = residual.reordered(np.transpose)
    for key in (
        3,
        (slice(2, 5), 20),
        (..., 7),
        (4, 22, 25, 20),
        (slice(None, None, -2), 9, slice(3)),
    ):
        np.testing.assert_allclose(turned[key], expected.T[key], atol=0.01)


def test_derived_images_meet_their_targets(result, phantom, scan, tmp_path):
    derived = slmm.derive(result)
    truth = np.stack([phantom.sharp_frame(frame) for frame in range(scan.n_frames)], axis=-1)
    errors = [
        np.square((np.asarray(image) - truth)[result.mask]).sum()
        for image in (derived.corrected, scan.data)
    ]
    assert errors[0] < errors[1] / 3
    assert phantom.abundances[derived.reference_mask, 1].mean() > 0.85
    assert (
        np.mean(derived.labels[result.mask] - 1 == phantom.abundances[result.mask].argmax(axis=1))
        > 0.9
    )
    assert np.array_equal(derived.specific[..., -1] > 0, result.abundance("specific") > 0)

    derived.save(tmp_path)
    assert slmm.load_pet(tmp_path / "corrected.nii.gz").timing.matches(scan.timing)
    rows = read_tsv(tmp_path / "desc-slmm_tacs.tsv")
    assert list(rows[0])[:3] == ["frame_start", "frame_end", "reference"]
    np.testing.assert_allclose(
        [float(row["reference"]) for row in rows], phantom.factors[:, 1], rtol=0.1
    )
    blood = [float(row["blood"]) for row in rows]
    np.testing.assert_allclose(blood, result.named_curves["blood"], rtol=1e-8)
    assert max(blood) == pytest.approx(phantom.factors[:, 3].max(), rel=0.15)


def test_the_blood_curve_holds_in_every_frame(result, phantom):
    np.testing.assert_allclose(result.named_curves["blood"], phantom.factors[:, 3], rtol=0.15)


def test_overlap_counts(result, phantom):
    mask = np.roll(phantom.roi.data, 3, axis=1)
    found = result.abundance("specific") >= 0.3
    comparison = slmm.compare(result, mask).at(0.3)
    both = (found & mask).sum()
    assert comparison.dice == pytest.approx(2 * both / (found.sum() + mask.sum()))
    assert (comparison.sensitivity, comparison.precision) == (both / mask.sum(), both / found.sum())
    assert comparison.found_ml == pytest.approx(found.sum() * 0.064)
    assert np.array_equal(comparison.agreement == 2, mask & ~found)
    assert not comparison.is_circular
    with pytest.warns(slmm.SlmmWarning, match="no independent test"):
        assert slmm.compare(result, phantom.roi).dice > 0.95


def test_regions_of_a_label_map(result, phantom, tmp_path):
    labels = np.where(phantom.binding > 0.5, 9, 4) * phantom.roi.data
    named = with_scan_record(result, name=HOSTILE)
    low, high = read_tsv(slmm.compare(named, labels, labels=[9]).save(tmp_path / "regions.tsv"))
    assert (low["label"], high["label"]) == ("4", "9")
    assert float(high["specific"]) == pytest.approx(
        result.abundance("specific")[labels == 9].mean()
    )
    assert float(high["b1_mean"]) > float(low["b1_mean"]) + 0.3
    assert low["result"] == f"'{HOSTILE} SLMM"


def test_curves_of_a_voxel_and_a_region(result, phantom, scan, tmp_path):
    voxel = tuple(np.argwhere(ndimage.binary_erosion(phantom.roi.data))[0])
    curves = slmm.inspect_curves(result, voxel)
    np.testing.assert_array_equal(curves.measured, scan.data[voxel])
    np.testing.assert_allclose(
        curves.residual, model_of(result).residual(scan.data)[voxel], atol=1e-4
    )
    np.testing.assert_allclose(
        curves.specific,
        result.factors[:, 0] + result.components @ result.variability[voxel],
        rtol=1e-5,
    )
    region = slmm.inspect_curves(result, phantom.roi)
    assert np.abs(region.residual).max() < 0.03 * region.measured.max()
    assert len(read_tsv(region.save(tmp_path / "curves.tsv"))) == scan.n_frames
    with pytest.raises(slmm.InputError, match="outside the brain mask"):
        slmm.inspect_curves(result, (0, 0, 0))
