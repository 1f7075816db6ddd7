"""Plasma models on a scan whose regions follow a known input, from the command line to a batch."""

import json
import shutil
from dataclasses import replace

import arterial_cases as cases
import nibabel
import numpy as np
import pytest
from conftest import read_tsv, write_image
from drawn_head import twin_recipe
from simulated.twin import make_twin

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json

GRAY, WHITE = (0.16, 0.13, 0.06, 0.05), (0.06, 0.07, 0.05, 0.05)
PET, BLOOD = "sub-01/pet/sub-01_pet.nii", "sub-01/pet/sub-01_recording-manual_blood.tsv"
CORTEX = 0.16 / 0.13 * (1 + 0.06 / 0.05)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, recipe = tmp_path_factory.mktemp("arterial"), twin_recipe(case="stroke")
    kinds = {label: WHITE if label in (2, 41) else GRAY for label in recipe.curves}
    curves = {n: 1000 * cases.tissue(*kinds[n], delay=6, timing=recipe.timing) for n in kinds}
    curves |= {n: 0.1 * curves[n] for n in curves if n in (4, 43, 24, 165, 257, 258)}
    twin = make_twin(replace(recipe, curves=curves))
    for name, image in {PET: twin.scan, "aseg.nii": twin.labels, "roi.nii": twin.outline}.items():
        write_image(root / name, image.data, image.affine)
    (root / PET).with_suffix(".json").write_text(sidecar_json(twin.scan, Units="Bq/mL"))
    units = {f"{kind}_radioactivity": {"Units": "kBq/mL"} for kind in ("plasma", "whole_blood")}
    cases.blood_table(root / BLOOD).with_suffix(".json").write_text(json.dumps(units))
    slmm.unmix(root / PET, root / "roi.nii", anatomy=root / "aseg.nii").save(root / "result")
    return root


def cortex(rows):
    return np.median([float(row["vt"]) for row in rows if row["name"].startswith("ctx")])


@pytest.mark.parametrize(("model", "has_map"), [("ma1", True), ("2tcm", False)])
def test_regions_lesions_and_zones_get_a_volume(study, run_cli, tmp_path, model, has_map):
    options = ("--blood", study / BLOOD, "--model", model, "--report", "--out", tmp_path)
    status, _, err = run_cli("quantify", study / "result", *options)
    assert status == 0 and "Warning" not in err, err
    rows, (lesion, *_) = read_tsv(tmp_path / "regions.tsv"), read_tsv(tmp_path / "lesions.tsv")
    assert cortex(rows) == pytest.approx(CORTEX, rel=0.08)
    mirror = read_tsv(tmp_path / "zones.tsv")[4]
    assert float(lesion["vt_low"]) > float(mirror["vt_high"]) and "dvr" not in rows[0]
    assert (tmp_path / "vt.nii.gz").exists() == has_map and not list(tmp_path.glob("[dr][ve]*.gz"))
    methods, page = ((tmp_path / name).read_text() for name in ("methods.txt", "report.html"))
    assert all(
        word in methods for word in ("Cavalcanti", "parent fraction", "VT", "partial volume")
    )
    assert page.count("<svg") >= len(rows) and "its parent fraction" in page


def test_the_curves_have_petfits_names_and_give_the_same_values_again(study, tmp_path):
    found = slmm.quantify(study / "result", blood=study / BLOOD)
    stem = found.save(tmp_path) / "sub-01_pvc-slmm_seg-aseg_desc-slmm"
    again = slmm.quantify_curves(f"{stem}_tacs.tsv", blood=study / BLOOD)
    assert cortex(again.regions) == pytest.approx(cortex(found.regions), rel=0.005)
    assert {row["name"] for row in read_tsv(stem.with_name(f"{stem.name}_morph.tsv"))} == set(
        again.curves
    )
    slmm.quantify(study / "result", pvc="none").save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("*pvc-slmm*")) + list(tmp_path.glob("vt*"))


def test_a_bare_scan_gets_a_map_and_a_report(study, run_cli, tmp_path):
    options = (
        "--blood",
        study / BLOOD,
        "--model",
        "patlak",
        "--raw",
        "--report",
        "--out",
        tmp_path,
    )
    status, _, err = run_cli("quantify", study / PET, *options)
    assert status == 0 and "not trapped in brain" in err
    assert nibabel.load(tmp_path / "ki.nii.gz").get_fdata().any()
    run_cli("quantify", study / PET, *options[:2], "--raw", "--out", tmp_path, "--overwrite")
    page = (tmp_path / "report.html").read_text()
    assert "MA1" in page and "Patlak" not in page


@pytest.mark.parametrize("model", ["2tcm-irreversible", "patlak-reference", "srtm2"])
def test_a_scans_fit_ends_early_and_opens_again(study, tmp_path, model):
    options = {"reference_labels": [8, 47], "compare_models": ["logan"]}
    if model == "2tcm-irreversible":
        options = {"blood": study / BLOOD, "compare_models": ["patlak"]}
    found = slmm.quantify(study / "result", model=model, t_end=45, **options)
    assert found.model.timing.frame_end[-1] <= 45 * 60 < found.timing.frame_end[-1]
    lesion = found.lesions[0]
    assert 0 < lesion[f"{found.key}_se"] < abs(lesion[found.key]) + 0.01 and np.isfinite(
        lesion["aic"]
    )
    again = slmm.load_quantities(found.save(tmp_path), found.result)
    assert len(again.models) == len(found.models) > 2 * len(found.regions)
    assert again.model.description == found.model.description
    assert (tmp_path / "bpnd.nii.gz").exists() == (model == "srtm2")
    slmm.write_report(again, tmp_path / "page.html")


def test_a_result_keeps_its_scans_decay_time_and_drug(study, tmp_path):
    root = shutil.copytree(study / "sub-01", tmp_path / "sub-01").parent
    sidecar = (root / PET).with_suffix(".json")
    fields = {
        "ImageDecayCorrectionTime": 600,
        "TracerRadionuclide": "C11",
        "PharmaceuticalDoseTime": 1500,
    }
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | fields))
    slmm.unmix(root / PET, anatomy=study / "aseg.nii").save(tmp_path / "result")
    found = slmm.quantify(tmp_path / "result", blood=root / BLOOD)
    assert cortex(found.regions) == pytest.approx(CORTEX * 2 ** (600 / 1221.8), rel=0.08)
    assert any("given 25 minutes" in text for text in found.warnings)


def test_countless_lesions_are_refused(study):
    scan = slmm.load_pet(study / PET)
    specks = np.zeros(scan.data.shape[:3], bool)
    specks[::2, ::2, ::2] = True
    with pytest.raises(slmm.InputError, match="limit is 500"):
        slmm.unmix(scan, specks)


@pytest.mark.slow
def test_a_batch_finds_each_scans_blood_and_notices_its_change(study, run_cli, tmp_path):
    root, out = shutil.copytree(study, tmp_path / "study"), tmp_path / "out"
    (root / "sub-02/pet").mkdir(parents=True)
    for path in root.glob("sub-01/pet/*_pet.*"):
        shutil.copy(path, root / "sub-02/pet" / path.name.replace("01", "02"))
    command = ("batch", root, out, "--anatomy", "aseg.nii", "--model", "ma1", "--workers", 1)
    assert "sub-02_recording-manual_blood.tsv" in run_cli(*command)[2]
    before = cortex(read_tsv(out / "regions.tsv"))
    assert before == pytest.approx(CORTEX, rel=0.08)
    assert "cannot serve them all" in run_cli(*command, "--blood", root / BLOOD)[2]
    (place := tmp_path / "bloodstream/sub-01/pet").mkdir(parents=True)
    seconds = cases.SAMPLED
    aif = 2000 * cases.plasma(seconds) * cases.parent_fraction(seconds)
    cases.write_table(place / "sub-01_inputfunction.tsv", time=seconds, AIF=aif)
    run_cli(*command, "--blood", tmp_path / "bloodstream")
    assert cortex(read_tsv(out / "regions.tsv")) == pytest.approx(before / 2, rel=0.02)
