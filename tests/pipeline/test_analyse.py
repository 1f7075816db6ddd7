"""One analysis: a script, the command and a batch give the same numbers from the same files."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import read_tsv, write_image
from drawn_head import t1_of

import napari_slmm as slmm
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.pipeline.analysis import Plan, run
from napari_slmm.pipeline.batch.fingerprint import files_read, fingerprint

POSE = rigid_matrix(np.array([9, -12, 6, 0.1, 0, 0.15]), np.zeros(3))
PET = "sub-1/pet/sub-1_pet.nii"
IMAGES = {"mri": "t1.nii", "anatomy": "aseg.nii", "roi": "lesion.nii"}


@pytest.fixture(scope="module")
def study(twin, tmp_path_factory):
    """The MRI and what was drawn on it lie 16 mm and 10 degrees off the scan."""
    root = tmp_path_factory.mktemp("study")
    write_image(root / PET, twin.scan.data, twin.scan.affine)
    (root / PET).with_suffix(".json").write_text(sidecar_json(twin.scan))
    t1 = t1_of(twin.labels)
    t1 = replace(t1, data=t1.data * np.random.default_rng(0).normal(300, 9, t1.data.shape))
    for name, image in zip(IMAGES.values(), (t1, twin.labels, twin.outline), strict=True):
        write_image(root / name, image.data, POSE @ image.affine)
    return root


@pytest.fixture(scope="module")
def analysis(study):
    images = {role: study / name for role, name in IMAGES.items()}
    return slmm.analyse(study / PET, study / "script", **images)


def test_it_does_what_the_inputs_need(analysis, study, unmixed_twin):
    found = analysis.quantities
    assert {"Registration", "Motion"} <= {check.step for check in analysis.result.checks}
    assert found.reference_kind == "label(s) 8, 47" and found.sets and "raw_dvr" in found.regions[0]
    in_place = slmm.quantify(unmixed_twin, reference_labels=[8, 47])
    assert found.lesions[0]["dvr"] == pytest.approx(in_place.lesions[0]["dvr"], rel=0.03)
    assert "The reference region was the cerebellar cortex" in found.methods
    assert found.methods in (study / "script/methods.txt").read_text()
    assert (study / "script/report.html").exists()
    saved = slmm.load_quantities(study / "script")
    assert saved.lesions[0]["dvr"] == pytest.approx(found.lesions[0]["dvr"])
    assert np.mean(saved.atlas == found.atlas) > 0.999 and saved.notes == found.notes


@pytest.mark.slow
def test_the_command_and_a_batch_give_the_same_tables(analysis, study, run_cli, tmp_path):
    flags = [word for role, name in IMAGES.items() for word in (f"--{role}", study / name)]
    status, out, err = run_cli(
        "analyse", study / PET, *flags, "--no-report", "--out", tmp_path / "one"
    )
    assert status == 0 and "Rim active" in out and not (tmp_path / "one/report.html").exists(), err
    command = ("batch", study, tmp_path / "all", *flags, "--analyse", "--workers", 1)
    assert "1 done" in run_cli(*command)[1]
    for folder in (tmp_path / "one", tmp_path / "all/sub-1/pet/sub-1_slmm"):
        for table in ("regions.tsv", "lesions.tsv", "sets.tsv"):
            own, expected = (
                [float(row["dvr"].replace("n/a", "nan")) for row in read_tsv(one / table)]
                for one in (folder, study / "script")
            )
            assert own == pytest.approx(expected, rel=1e-3, nan_ok=True)


def test_a_later_atlas_follows_the_mri(analysis, study):
    for atlas in (study / "aseg.nii", analysis.registration.images[1]):
        again = slmm.quantify(analysis.result, atlas=atlas, reference_labels=[8, 47])
        values = [[row["dvr"] for row in one.regions] for one in (again, analysis.quantities)]
        assert values[0] == pytest.approx(values[1], nan_ok=True)


def test_without_an_atlas_the_reference_is_the_subjects_own(scan, given):
    found = slmm.analyse(scan, realign=False, **given)
    assert found.quantities.reference_kind == "own" and found.registration is None
    assert found.result.motion is None and found.quantities.lesions[0]["dvr"] > 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--model", "ma1"), "needs the table of arterial blood"),
        (("--blood", "nowhere.tsv"), "does not exist"),
        (("--reference-labels", "cerebelum"), "no label named 'cerebelum'"),
        (("--sets", "thalamus+nothing"), "no label named 'nothing'"),
        (("--window", "40,60"), "window goes with suvr"),
        (("--register",), "needs the --mri"),
        (("--set", "smoothnes=1"), "no setting called 'smoothnes'"),
    ],
)
def test_a_slip_is_refused_before_the_long_steps(
    study, run_cli, tmp_path, monkeypatch, options, cause
):
    monkeypatch.setattr("napari_slmm.pipeline.unmix.unmixed", lambda *_: pytest.fail("It unmixed."))
    arguments = (study / PET, "--anatomy", study / "aseg.nii", "--out", tmp_path / "out")
    status, _, err = run_cli("analyse", *arguments, *options)
    assert status == 2 and cause in err and not (tmp_path / "out").exists()


def test_an_atlas_without_an_anatomy_is_kept(scan, given, tmp_path):
    halves = np.where(np.indices(scan.grid.shape)[0] < scan.grid.shape[0] // 2, 3, 7)
    path = write_image(tmp_path / "halves.nii", halves.astype("i2"), scan.affine)
    path.with_suffix(".tsv").write_text("index\tname\n3\t=left\n7\tright\n")
    result = slmm.unmix(scan, atlas=path, **given)
    result.save(tmp_path / "out")
    expected = [(row["name"], row["dvr"]) for row in slmm.quantify(result, atlas=path).regions]
    path.unlink()
    rows = slmm.quantify(tmp_path / "out").regions
    assert [row["name"] for row in rows] == ["=left", "right"]
    assert [row["dvr"] for row in rows] == pytest.approx([dvr for _, dvr in expected], rel=1e-4)


def test_every_file_that_is_read_is_in_the_fingerprint(on_disk, phantom, tmp_path):
    root = shutil.copytree(on_disk, tmp_path / "in")
    atlas = write_image(
        root / "atlas_dseg.nii",
        (phantom.brain.data + 2 * phantom.roi.data).astype("i2"),
        phantom.roi.affine,
    )
    names = atlas.with_suffix(".tsv")
    names.write_text("index\tname\n1\trest\n3\tlesion\n")
    options = {"roi": root / "lesion.nii.gz", "mask": root / "brain.nii.gz", "atlas": atlas}
    plan = Plan.of(options | {"fwhm": 5, "reference_labels": ["rest"]}, pet=root / "pet.nii.gz")
    opened, is_listening = set(), [True]

    def listen(event, arguments):
        if is_listening and event == "open" and str(arguments[0]).startswith(str(root)):
            opened.add(Path(arguments[0]))

    sys.addaudithook(listen)
    run(plan, None, overwrite=False)
    is_listening.clear()
    known = {path for paths in files_read(plan, plan.pet).values() for path in paths}
    assert names in opened and opened <= known

    before = fingerprint(plan, plan.pet)(slmm.__version__)
    names.write_text("index\tname\n3\trest\n1\tlesion\n")
    assert fingerprint(plan, plan.pet)(slmm.__version__) != before


def test_the_real_slice(shared, run_cli, tmp_path):
    pet, roi = (shared / f"real-slice/slice_{name}.nii.gz" for name in ("pet", "roi"))
    status, _, err = run_cli("analyse", pet, "--roi", roi, "--fwhm", 0, "--out", tmp_path / "out")
    assert status == 0, err
    assert float(read_tsv(tmp_path / "out/lesions.tsv")[0]["dvr"]) > 1
    assert json.loads((tmp_path / "out/quantification.json").read_text())["reference_kind"] == "own"
