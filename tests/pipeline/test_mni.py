"""Maps in MNI space, the saved transform, and atlases that come from there."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from conftest import read_tsv, with_scan_record, write_image
from mni_people import GRID, NAMES, in_mni, tissue_maps, warped, warped_scan, write_atlas
from nibabel.affines import apply_affine
from scipy.ndimage import binary_erosion

import napari_slmm as slmm
from napari_slmm.core.mni import TEMPLATE_GRID
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.pipeline.steps.normalising import Brain

pytestmark = pytest.mark.slow


def dice(one, other):
    return 2 * np.sum(one & other) / (one.sum() + other.sum())


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return write_atlas(tmp_path_factory.mktemp("atlas") / "lobes.nii")


@pytest.fixture(scope="module")
def person(phantom, scan):
    lesion = warped(replace(phantom.roi, data=phantom.roi.data * 1.0)) > 0.5
    return {"pet": warped_scan(scan), "roi": lesion, "tissue_maps": tissue_maps(), "realign": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mni") / "out"


@pytest.fixture(scope="module")
def analysis(person, atlas, folder):
    return slmm.analyse(
        out=folder, **person, atlas=atlas, reference_labels=["cerebellum"], mni=True
    )


def test_the_warp_is_found_and_shown(analysis, folder):
    result = analysis.result
    points = apply_affine(GRID.affine, np.argwhere(result.mask))
    errors = np.linalg.norm(result.mni.to_mni(points) - in_mni(points), axis=1)
    assert errors.mean() < 1.5
    assert [one.is_sound for one in result.checks if one.step == "MNI space"] == [True]
    assert "<h2>MNI space</h2>" in (folder / "report.html").read_text()
    assert "diffeomorphic demons" in analysis.quantities.methods


def test_each_map_is_there_again(analysis, folder, phantom):
    names = ("abundances", "variability", "excess", "roi", "dvr", "dvr_se", "dvr_tissue")
    assert all((folder / f"mni/{name}.nii.gz").is_file() for name in names)
    roi, dvr = (slmm.load_image(folder / f"mni/{name}.nii.gz") for name in ("roi", "dvr"))
    assert roi.grid.matches(TEMPLATE_GRID) and roi.space == 4
    assert dice(roi.data > 0, phantom.roi.mask_on(TEMPLATE_GRID)) > 0.85
    own = analysis.quantities.dvr
    # Away from its edge, which voxels of 4 mm blur.
    inner, own_inner = binary_erosion(roi.data, iterations=5), binary_erosion(analysis.result.roi)
    assert dvr.data[inner].mean() == pytest.approx(own[own_inner].mean(), rel=0.03)
    assert np.quantile(dvr.data[dvr.data != 0], 0.02) >= np.quantile(own[own != 0], 0.02)


def test_the_saved_transform_serves_any_image_and_itk(analysis, folder, tmp_path, run_cli):
    there, back = tmp_path / "there.nii.gz", tmp_path / "back.nii"
    assert run_cli("mni", folder / "roi.nii.gz", "--transform", folder, "--out", there)[0] == 0
    assert run_cli("mni", there, "--transform", folder, "--out", back, "--inverse")[0] == 0
    assert dice(slmm.load_image(back).data > 0, analysis.result.roi) > 0.97
    field = sitk.ReadImage(next(folder.glob("mni/from-pet*")), sitk.sitkVectorFloat64)
    ours, transform = sitk.ReadImage(there), sitk.DisplacementFieldTransform(field)
    theirs = sitk.Resample(
        sitk.ReadImage(folder / "roi.nii.gz"), ours, transform, sitk.sitkNearestNeighbor
    )
    assert dice(*(sitk.GetArrayFromImage(one) > 0 for one in (ours, theirs))) > 0.99
    status, _, said = run_cli("mni", there, "--transform", tmp_path, "--out", tmp_path / "x.nii")
    assert status == 2 and "holds no transform" in said


def test_an_atlas_of_mni_space_is_recognised_and_the_subjects_own_is_not(
    analysis, person, atlas, folder
):
    true = warped(slmm.load_image(atlas), order=0)
    result = slmm.unmix(person["pet"], person["roi"], tissue_maps=person["tissue_maps"])
    later = slmm.quantify(result, atlas=atlas)
    for found in (analysis.quantities, slmm.load_quantities(folder), later):
        assert [row["name"] for row in found.regions][:6] == list(NAMES.values())
        assert min(dice(found.atlas == label, true == label) for label in NAMES) > 0.8
    assert "was carried to the subject" in " ".join(later.notes)
    fine = person["tissue_maps"]["gray"].grid
    own = slmm.Volume(warped(slmm.load_image(atlas), fine, 0), fine.affine, "lobes_from_MNI")
    for image, space in ((own, None), (atlas, "subject")):
        assert "carried" not in " ".join(
            slmm.quantify(result, atlas=image, atlas_space=space).notes
        )


def test_new_tables_and_a_new_result_leave_no_stale_map(analysis, tmp_path):
    folder = analysis.save(tmp_path / "out", report=False)
    mine = write_image(folder / "mni/flair.nii.gz", np.ones((2, 2, 2)), np.eye(4))
    before = slmm.load_image(folder / "mni/dvr.nii.gz").data
    slmm.quantify(slmm.load_result(folder), model="suvr").save(folder, overwrite=True)
    assert not (folder / "mni/bpnd.nii.gz").exists() and slmm.load_result(folder).mni
    assert not np.allclose(slmm.load_image(folder / "mni/dvr.nii.gz").data, before, atol=0.02)
    replace(analysis.result, mni=None).save(folder, overwrite=True)
    assert list((folder / "mni").iterdir()) == [mine]


def test_a_static_scan_goes_there_too(person, atlas, tmp_path):
    scan = person["pet"]
    static = slmm.Scan(scan.data[..., -4:].mean(axis=3, keepdims=True), scan.affine)
    options = {"atlas": atlas, "reference_labels": [5], "mni": True, "fwhm": 6}
    slmm.analyse(**person | {"pet": static}, out=tmp_path / "out", **options)
    assert read_tsv(tmp_path / "out/lesions.tsv")[0]["left_fraction"] == "0"
    assert slmm.load_image(tmp_path / "out/mni/suvr.nii.gz").grid.matches(TEMPLATE_GRID)
    assert slmm.to_mni(person["roi"], slmm.load_quantities(tmp_path / "out")).data.any()


def test_a_field_of_view_that_cuts_the_brain_does_not_stretch_it(person):
    maps = {
        name: replace(one, data=one.data[..., :66]) for name, one in person["tissue_maps"].items()
    }
    assert maps["gray"].data[..., -1].sum() > 500
    transform = Brain.of_images(SubjectImages(tissue_maps=maps), None).transform
    points = apply_affine(maps["gray"].affine, np.argwhere(maps["gray"].data > 0.5))
    assert np.linalg.norm(transform.to_mni(points) - in_mni(points), axis=1).mean() < 1.5


def test_mni_space_needs_an_anatomy(scan, result, atlas):
    with pytest.raises(slmm.InputError, match="reached by the subject's anatomy"):
        slmm.analyse(scan, mni=True)
    with pytest.raises(slmm.InputError, match="only an anatomy can carry it"):
        slmm.quantify(result, atlas=atlas, atlas_space="MNI")
    with pytest.raises(slmm.InputError, match="has no transform"):
        slmm.to_mni(result.roi, result)


def test_a_scan_that_was_normalised_takes_such_an_atlas_as_it_lies(person, atlas):
    result = slmm.unmix(person["pet"], person["roi"], fwhm=6)
    named = replace(slmm.load_image(atlas), name="lobes_space-MNI")
    with pytest.warns(slmm.SlmmWarning, match="By its name .* lies in MNI space"):
        slmm.quantify(result, atlas=named)
    normalised = with_scan_record(result, name="sub-1_space-MNI152NLin2009cAsym_pet")
    assert "MNI space" not in " ".join(slmm.quantify(normalised, atlas=named).warnings)
