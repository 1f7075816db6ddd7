"""The tables on drawn twins, against their truth and against a GTM that is written out in full."""

from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from simulated import twin_scoring as scoring

import napari_slmm as slmm
from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.kernels.fractions import place_labels

REFERENCE = {"reference_labels": scoring.CEREBELLAR_CORTEX}
PONS, AIR = 174, 130


@pytest.fixture(scope="module")
def fitted(healthy):
    return slmm.unmix(healthy.scan, anatomy=healthy.labels)


def by_label(found):
    return {row["label"]: row for row in found.regions}


def score(twin, found):
    true = scoring.logan(twin, twin.regions, twin.regions)
    values = ({n: row[name] for n, row in by_label(found).items()} for name in ("dvr", "dvr_se"))
    return scoring.Score.of(scoring.scored_labels(twin), true, *values)


def gtm(twin, **options):
    options = {"atlas": twin.labels, "fwhm": 6.5} | REFERENCE | options
    return slmm.quantify(twin.scan, pvc="gtm", **options)


def tissue_maps(twin):
    labels = twin.labels.data
    gray = np.isin(labels, (8, 47, 10, 49, 12, 51)) | (labels > 1000)
    masks = {"gray": gray, "white": np.isin(labels, (2, 41, PONS))}
    return {name: slmm.Volume(mask, twin.labels.affine, name) for name, mask in masks.items()}


def test_a_healthy_head_is_as_near_the_truth_as_by_the_gtm(healthy, fitted):
    found = slmm.quantify(fitted, **REFERENCE)
    ours, plain = score(healthy, found), slmm.quantify(fitted, pvc="none", **REFERENCE)
    assert ours.rms <= 1.1 * score(healthy, gtm(healthy)).rms
    assert ours.rms < 0.5 * score(healthy, plain).rms
    assert abs(ours.cortex_bias) < 0.04 and 0.85 < ours.slope < 1.15
    assert not found.warnings
    assert (by_label(found)[PONS]["tissue"], by_label(found)[PONS]["caveat"]) == ("white", None)
    pons = replace(healthy.labels, data=healthy.labels.data == PONS).mask_on(fitted.grid)
    assert fitted.mask[pons].mean() > 0.98


def test_the_intervals_hold_and_are_not_idle(healthy, fitted, twin, unmixed_twin):
    """Twenty regions tell the real error only to a sixth, so two heads are pooled."""
    pairs = ((healthy, fitted), (twin, unmixed_twin))
    scores = [astuple(score(one, slmm.quantify(result, **REFERENCE))) for one, result in pairs]
    pooled = scoring.Score(*np.hstack(scores))
    assert pooled.coverage >= 0.88 and pooled.width < 1.5


def test_a_stroke_does_not_spoil_its_regions_and_all_binding_is_listed(twin, unmixed_twin):
    found = slmm.quantify(unmixed_twin, **REFERENCE)
    assert score(twin, found).rms < score(twin, gtm(twin)).rms
    on_map = np.count_nonzero(unmixed_twin.abundance("specific") >= 0.5) * twin.scan.grid.voxel_ml
    assert on_map > 10
    assert sum(row["binding_ml"] for row in found.lesions) == pytest.approx(on_map)
    assert {row["region"] for row in found.lesions} <= {row["name"] for row in found.regions}


def test_the_gtm_is_least_squares_on_the_blurred_labels(healthy):
    """Where every voxel has a label, and so none needs a region of its own."""
    grid, padded = healthy.scan.grid, np.pad(healthy.labels.data, 30).astype(int)
    affine = healthy.labels.affine @ from_matvec(np.eye(3), [-30] * 3)
    atlas = slmm.Volume(np.where(padded, padded, AIR), affine, "gtmseg")
    labels, shares = place_labels(atlas, grid)
    sharp = shares.toarray().T.reshape(len(labels), *grid.shape[::-1])
    seen = ndimage.gaussian_filter(sharp, (0, *6.5 / FWHM_PER_SIGMA / grid.stack_spacing))
    frames = grid.to_stack(healthy.scan.data).reshape(healthy.scan.n_frames, -1)
    curves = np.linalg.lstsq(seen.reshape(len(labels), -1).T.astype(float), frames.T)[0]
    curves = dict(zip(labels.tolist(), curves, strict=True))
    expected, found = scoring.logan(healthy, curves, curves), gtm(healthy, atlas=atlas)
    for label in scoring.scored_labels(healthy):
        assert by_label(found)[label]["dvr"] == pytest.approx(expected[label], rel=0.01)
    assert np.unique(found.dvr).size <= len(labels) + 1


def test_the_psf_is_measured_unless_it_is_stated(healthy, fitted):
    assert 5 < fitted.settings.fwhm < 7
    with pytest.warns(slmm.SlmmWarning) as caught:
        stated = slmm.unmix(healthy.scan, anatomy=healthy.labels, fwhm=9)
    assert stated.settings.fwhm == 9
    assert any("narrower than the stated PSF" in str(one.message) for one in caught)


@pytest.mark.parametrize("has_maps", [True, False])
def test_an_atlas_that_comes_only_at_the_end_gives_the_same(healthy, fitted, has_maps):
    result = slmm.unmix(
        healthy.scan, tissue_maps=tissue_maps(healthy) if has_maps else None, fwhm=6
    )
    late = score(healthy, slmm.quantify(result, atlas=healthy.labels, **REFERENCE))
    assert late.rms < 1.5 * score(healthy, slmm.quantify(fitted, **REFERENCE)).rms
    assert abs(late.cortex_bias) < 0.04


def test_a_coarse_atlas_gives_the_gray_matter_within_its_parcels(healthy):
    labels = healthy.labels.data
    is_parcel = (labels > 1000) | np.isin(labels, scoring.CEREBELLAR_CORTEX)
    distance, nearest = ndimage.distance_transform_edt(~is_parcel, return_indices=True)
    is_near = (distance <= 3) & ~np.isin(labels, scoring.DEEP_NUCLEI)
    coarse = replace(healthy.labels, data=labels[tuple(nearest)] * is_near, name="parcels")
    result = slmm.unmix(healthy.scan, tissue_maps=tissue_maps(healthy), atlas=coarse)
    found = slmm.quantify(result, **REFERENCE)
    true = scoring.logan(healthy, healthy.regions, healthy.regions)
    errors = [row["dvr"] / true[row["label"]] - 1 for row in found.regions]
    assert np.sqrt(np.mean(np.square(errors))) < 0.06
    assert {(row["tissue"], row["uncorrected"]) for row in found.regions} == {("gray", "nothing")}


def test_without_an_anatomy_the_table_says_what_is_left(result, phantom):
    found = slmm.quantify(result, atlas=phantom.brain)
    assert found.regions[0]["uncorrected"] == "CSF and other tissue in its voxels"
    assert any("No anatomy is known" in note for note in found.notes)


@pytest.mark.parametrize("pvc", ["slmm", "gtm", "none"])
def test_empty_tiny_and_cut_regions_are_named_and_spoil_no_other(healthy, fitted, pvc):
    labels = np.pad(healthy.labels.data, ((0, 0), (0, 0), (80, 0)))
    x, y, z = np.argwhere(labels == 1024)[500]
    labels[x, y, z], labels[50:60, 50:60, :5] = 7001, 7002
    x, y, z = np.argwhere(labels == PONS).mean(axis=0).astype(int)
    labels[x - 4 : x + 4, y - 4 : y + 4, 10:z] = 7003
    affine = healthy.labels.affine @ from_matvec(np.eye(3), [0, 0, -80])
    options = {"pvc": pvc, **REFERENCE}
    with pytest.warns(slmm.SlmmWarning, match="no value for label 7002"):
        found = slmm.quantify(fitted, atlas=slmm.Volume(labels, affine, "gtmseg"), **options)
    rows, usual = by_label(found), by_label(slmm.quantify(fitted, atlas=healthy.labels, **options))
    assert [rows[n]["caveat"] for n in (7001, 7002, 7003)] == ["tiny", "empty", "cut"]
    assert np.isnan(rows[7002]["dvr"])
    said = " ".join((*found.notes, *found.warnings))
    assert "label 7001" in said and "label 7003" in said
    for label in scoring.scored_labels(healthy):
        assert rows[label]["dvr"] == pytest.approx(usual[label]["dvr"], rel=0.015)


def test_names_do_as_well_as_numbers(fitted):
    names = ["left-cerebellum-cortex", "Right-Cerebellum-Cortex"]
    by_name, by_number = (slmm.quantify(fitted, reference_labels=one) for one in (names, [8, 47]))
    assert by_label(by_name)[10] == by_label(by_number)[10]
    with pytest.raises(slmm.InputError, match="Did you mean Left-Thalamus"):
        slmm.quantify(fitted, reference_labels=["Left-Thalamos"])


def test_a_saved_fit_needs_no_scan_until_the_atlas_changes(healthy, fitted, tmp_path):
    again = slmm.load_result(fitted.save(tmp_path / "result"))
    before, after = (score(healthy, slmm.quantify(one, **REFERENCE)) for one in (fitted, again))
    np.testing.assert_allclose([after.found, after.stated], [before.found, before.stated], 1e-5)
    labels = healthy.labels.data.copy()
    left = labels[: labels.shape[0] // 4]
    left[left > 1000] += 500
    with pytest.warns(slmm.SlmmWarning, match="is not at hand"):
        slmm.quantify(again, atlas=replace(healthy.labels, data=labels), **REFERENCE)

    stored = tmp_path / "result/regions.npz"
    stored.write_bytes(stored.read_bytes()[:-200])
    with pytest.raises(slmm.InputError, match=r"regions\.npz is missing or damaged"):
        slmm.load_result(stored.parent)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pvc": "rbv"}, "must be one of slmm, gtm, none"),
        ({"pvc": "gtm", "raw": True}, "does not go with"),
        ({"fwhm": 6}, "goes with the GTM"),
        ({"pvc": "gtm"}, "needs a reference"),
    ],
)
def test_choices_that_do_not_go_together_are_refused(fitted, options, cause):
    with pytest.raises(slmm.InputError, match=cause):
        slmm.quantify(fitted, **options)


@pytest.mark.parametrize("stated", [5.0, 6.0, 7.0])
def test_the_psf_that_is_measured_on_coarse_voxels_does_not_follow_the_stated_one(stated):
    """The voxels are 5 mm. On finer ones, this scanner's PSF measures 5.8 mm."""
    study = Path(__file__).parents[1] / "saved/version-3/study"
    roi, labels = (study / f"masks/sub-1_{name}.nii.gz" for name in ("lesion", "dseg"))
    result = slmm.unmix(study / "sub-1/pet/sub-1_pet.nii.gz", roi, anatomy=labels, fwhm=stated)
    assert result.figures.measured_fwhm == pytest.approx(5.8, abs=0.15)
