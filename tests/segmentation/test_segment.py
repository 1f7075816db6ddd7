"""Everything around the network, with one that goes by brightness, on the template's own T1."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from conftest import read_tsv, write_image
from mni_people import write_atlas
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import napari_slmm as slmm
from napari_slmm.core.grid import coarsened
from napari_slmm.core.mni import TEMPLATE_GRID
from napari_slmm.pipeline.analysis import Plan
from napari_slmm.pipeline.batch.fingerprint import fingerprint
from napari_slmm.pipeline.batch.study import plan_study
from napari_slmm.plugin.controls import requests
from napari_slmm.plugin.files.reopening import reopen
from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.preparation.mni import template
from napari_slmm.preparation.segmentation import weights

POSE = from_matvec(
    Rotation.from_euler("xyz", (35, -10, 100), degrees=True).as_matrix(), (30, -20, 55)
)


@pytest.fixture(scope="module")
def files(tmp_path_factory, phantom, on_disk):
    """The T1, and the phantom's lesion drawn on it, in a pose far from the scan's."""
    folder = tmp_path_factory.mktemp("raw")
    for name in ("pet.nii.gz", "pet.json"):
        shutil.copy(on_disk / name, folder)
    values, grid = coarsened(template("t1").data, template("t1").grid, 2.0)
    write_image(folder / "t1.nii.gz", values, POSE @ grid.affine)
    write_image(folder / "lesion.nii.gz", phantom.roi.mask_on(grid), POSE @ grid.affine)
    return folder


@pytest.fixture
def found(files, toy_weights):
    return slmm.segment(files / "t1.nii.gz", files / "lesion.nii.gz")


@pytest.mark.slow
def test_left_right_and_mni_space_are_found_in_any_pose(found):
    labels = found.labels
    assert labels.grid.matches(found.t1.grid) and found.is_usable
    for label, side in ((2, -1), (41, 1), (1001, -1), (2001, 1)):
        x = apply_affine(np.linalg.inv(POSE) @ labels.affine, np.argwhere(labels.data == label))[
            :, 0
        ]
        assert np.mean(side * x > -1) > 0.99
    white, true = found.to_mni(found.white).data > 0.5, template("white").data > 0.5
    assert 2 * np.sum(white & true) / (white.sum() + true.sum()) > 0.85
    assert set(np.unique(found.to_mni(labels).data)) == {0, 2, 41, 1001, 2001}
    assert any("has lost" in one and "Left-Thalamus" in one for one in found.warnings)


def test_the_folder_has_a_transform_that_itk_applies_and_keeps_the_credit(
    found, files, tmp_path, run_cli
):
    out = tmp_path / "out"
    inputs = (files / "t1.nii.gz", "--roi", files / "lesion.nii.gz")
    status, _, said = run_cli("segment", *inputs, "--out", out)
    assert status == 0 and "has lost" in said
    field = sitk.ReadImage(next(out.glob("from-T1w_to-MNI*")), sitk.sitkVectorFloat64)
    own, carried = (sitk.ReadImage(out / name) for name in ("dseg.nii.gz", "mni/dseg.nii.gz"))
    again = sitk.Resample(
        own, carried, sitk.DisplacementFieldTransform(field), sitk.sitkNearestNeighbor
    )
    again, carried = map(sitk.GetArrayFromImage, (again, carried))
    assert np.mean(again[carried > 0] == carried[carried > 0]) > 0.99
    assert read_tsv(out / "dseg.tsv")[0]["name"] == "Left-Cerebral-White-Matter"
    assert json.loads((out / "segmentation.json").read_text())["format_version"] == 1
    assert slmm.load_image(out / "dseg.nii.gz").segmented.network == weights.NAME
    assert np.array_equal(slmm.load_image(out / "gray_probseg.nii.gz").data, found.gray.data)
    assert "already exists" in run_cli("segment", files / "t1.nii.gz", "--out", out)[2]
    assert found.save(out, overwrite=True) == out


@pytest.mark.slow
def test_a_t1_is_segmented_once_wherever_it_is_moved_and_whatever_small_is_marked(found, files):
    stages, t1 = set(), slmm.load_image(files / "t1.nii.gz")
    lesion = slmm.load_image(files / "lesion.nii.gz")
    lesion.data[*np.argwhere(found.labels.data == 2)[100]] = 1
    again = slmm.segment(
        t1.moved(POSE), lesion.moved(POSE), progress=lambda now: stages.add(now.stage)
    )
    assert stages == {"Reading", "Mapping the T1 to MNI space"}
    assert again.labels.grid.matches(t1.moved(POSE).grid)
    assert np.mean(again.labels.data == found.labels.data) > 0.999


def test_it_can_be_cancelled_and_refuses_what_is_no_head(files, toy_weights):
    def cancel(now):
        if now.stage == "Registering the MRI":
            raise slmm.Cancelled

    t1 = slmm.load_image(files / "t1.nii.gz")
    with pytest.raises(slmm.Cancelled):
        slmm.segment(replace(t1, data=2 * t1.data), progress=cancel)
    for data, cause in (
        (np.zeros((70, 70, 70)), "blank"),
        (t1.data[40:60, 40:60, 40:60], "No brain"),
    ):
        with pytest.raises(slmm.InputError, match=cause):
            slmm.segment(replace(t1, data=data))


@pytest.mark.slow
def test_the_viewer_segments_by_itself_and_a_saved_result_keeps_that(
    user, files, toy_weights, tmp_path
):
    user.open(files / "pet.nii.gz", files / "t1.nii.gz", files / "lesion.nii.gz")
    start = user.dock("Analyse a scan, step by step").pages["Start"]
    start.realigns.value = False
    said, subject = user.press(start, start.run), start.scene.subject
    assert subject.tables, said
    result, tables = subject.result, subject.tables.quantities
    assert result.provenance.is_guided_by_anatomy and tables.lesions[0]["binds"]
    assert "ctx-lh-bankssts" in [row["name"] for row in tables.regions]
    assert "brainchop" in tables.methods and "Masoud" in tables.methods
    assert not requests.changed_since_unmixing(start.scene) and subject.roles["anatomy"] is None
    assert not requests.changed_since_tables(start.scene)
    [borders] = [one for one in user.viewer.layers if one.name.startswith("segmentation")]
    assert borders.contour == 1

    mri = start.scene.volume(subject.roles["mri"])
    folder = slmm.Analysis(result, tables, None, mri).save(tmp_path / "saved")
    assert "borders of the segmentation" in (folder / "report.html").read_text()
    opened = slmm.load_result(folder)
    assert np.array_equal(opened.segmentation.data, result.segmentation.data)
    again = slmm.quantify(opened)
    assert again.regions[0]["dvr_se"] == pytest.approx(tables.regions[0]["dvr_se"], rel=0.01)
    assert not reopen(folder).warnings


def test_offline_a_run_says_how_to_get_the_weights_and_goes_on(
    scan, phantom, run_cli, files, tmp_path
):
    t1 = slmm.load_image(files / "t1.nii.gz").moved(np.linalg.inv(POSE))
    t1 = replace(t1, data=3 * t1.data)
    result = slmm.analyse(scan, mri=t1, roi=phantom.roi, realign=False, fwhm=5).result
    [warning] = [one for one in result.findings if one.code == "segmentation"]
    assert (
        warning.level == "warning" and "PET alone" in warning.text and "SLMM_MODELS" in warning.text
    )
    assert result.segmentation is None and result.abundance("specific").max() > 0.5
    assert not any("an MRI" in one.text for one in result.findings)
    path = write_image(tmp_path / "t1.nii.gz", t1.data, t1.affine)
    status, _, said = run_cli("segment", path, "--out", tmp_path / "out")
    assert status == 2 and "cannot be reached" in said and not (tmp_path / "out").exists()


def test_segmenting_needs_a_t1_and_no_anatomy(scan, phantom):
    with pytest.raises(slmm.InputError, match="needs the T1"):
        slmm.unmix(scan, segment=True)
    with pytest.raises(slmm.InputError, match="makes the anatomy"):
        slmm.unmix(scan, mri=phantom.brain, anatomy=phantom.brain, segment=True)


def test_a_batch_finds_each_t1_and_is_redone_once_the_weights_are_there(tmp_path, request):
    t1s = {
        "sub-a/ses-1": "sub-a/ses-1/anat/sub-a_ses-1_T1w.nii.gz",
        "sub-a/ses-2": "sub-a/ses-2/anat/sub-a_ses-2_run-1_T1w.nii",
        "sub-a/ses-3": "sub-a/ses-1/anat/sub-a_ses-1_T1w.nii.gz",
        "sub-b": "sub-b/anat/sub-b_T1w.nii.gz",
    }
    others = ["sub-a/ses-2/anat/sub-a_ses-2_ce-gad_T1w.nii", "sub-b/anat/sub-b_space-MNI_T1w.nii"]
    pets = [f"{one}/pet/{one.replace('/', '_')}_pet.nii" for one in [*t1s, "sub-c"]]
    for name in (*t1s.values(), *others, *pets):
        write_image(tmp_path / name, np.ones((2, 2, 2), "f4"), np.eye(4))
    *entries, lacking = plan_study(
        tmp_path, tmp_path / "out", Plan.of({"segment": True}), []
    ).entries
    assert [one.plan.inputs.mri for one in entries] == [str(tmp_path / one) for one in t1s.values()]
    with pytest.raises(slmm.InputError, match="sub-c_T1w"):
        fingerprint(lacking.plan, lacking.pet)
    key = fingerprint(entries[0].plan, entries[0].pet)
    offline = key(slmm.__version__)
    request.getfixturevalue("toy_weights")
    assert key(slmm.__version__) != offline


@pytest.mark.slow
def test_a_t1_in_another_pose_takes_the_maps_to_mni_space_and_an_atlas_back(
    files, toy_weights, phantom, tmp_path
):
    atlas, out = write_atlas(tmp_path / "lobes.nii"), tmp_path / "out"
    images = {"mri": files / "t1.nii.gz", "roi": files / "lesion.nii.gz", "atlas": atlas}
    found = slmm.analyse(files / "pet.nii.gz", out, **images, mni=True, fwhm=5, report=False)
    true = phantom.roi.mask_on(TEMPLATE_GRID)
    # The phantom lies in MNI space.
    for lesion in (slmm.load_image(out / "mni/roi.nii.gz"), slmm.to_mni(images["roi"], out)):
        assert 2 * np.sum((lesion.data > 0) & true) / (lesion.data.sum() + true.sum()) > 0.85
    labels = slmm.load_image(atlas).labels_on(found.result.grid)
    again = slmm.quantify(slmm.load_result(out), atlas=atlas, reference_labels=[5])
    for tables in (found.quantities, again):
        # The toy network has less gray matter than the template, so only the lobes' borders count.
        in_lobes = np.isin(labels, range(1, 6)) & np.isin(tables.atlas, range(1, 6))
        assert in_lobes.sum() * again.grid.voxel_ml > 600
        assert np.mean((tables.atlas == labels)[in_lobes]) > 0.97
        assert not [one for one in tables.findings if (one.code, one.level) == ("atlas", "warning")]


@pytest.mark.slow
def test_the_viewer_saves_the_maps_in_mni_space(files, toy_weights, user, tmp_path):
    user.open(*(files / f"{name}.nii.gz" for name in ("pet", "t1", "lesion")))
    start = user.dock(GUIDE).go_to("Start")
    start.fwhm.value, start.mni.value = "5", True
    user.press(start, start.run)
    [result] = user.results
    assert (result.save(tmp_path / "out") / "mni/abundances.nii.gz").is_file()
    assert not requests.changed_since_tables(start.scene)
