"""What was written against a release keeps working."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import read_tsv
from napari.components import ViewerModel

import napari_slmm as slmm
from napari_slmm.plugin.files.reopening import reopen


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted(Path(__file__).parent.glob("saved/*/script.py")), ids=lambda p: p.parent.name
)
def test_a_script_of_an_earlier_release_runs(script, on_disk, tmp_path, monkeypatch, run_cli):
    def run(arguments):
        status, out, err = run_cli(*arguments.split())
        assert status == 0, err
        return out

    monkeypatch.chdir(shutil.copytree(on_disk, tmp_path / "work"))
    program = runpy.run_path(str(script))
    program["use_the_library"](ViewerModel())
    program["use_the_command"](run)


SAVED = Path(__file__).parent / "saved"


def headings(path):
    return path.read_text().partition("\n")[0].split("\t")


@pytest.mark.slow
def test_a_quantified_batch_of_the_second_release(tmp_path, run_cli):
    """Its receipt holds, its folder opens, and each of its tables keeps its columns in front."""
    root = shutil.copytree(SAVED / "version-1/study", tmp_path / "study")
    old, new = SAVED / "version-2/batch", shutil.copytree(SAVED / "version-2/batch", root / "out")
    options = ("--roi", "masks/sub-{sub}_ses-{ses}_lesion.nii.gz", "--fwhm", 8, "--quantify")
    status, out, err = run_cli("batch", root, new, *options, "--workers", 1)
    assert status == 0 and "1 unchanged" in out and "Version 0.2.0" in err
    assert read_tsv(new / "regions.tsv")[0].items() >= read_tsv(old / "regions.tsv")[0].items()

    folder = new / "sub-1/ses-a/pet/sub-1_ses-a_slmm"
    found = reopen(folder)
    assert found.result.excess.any() and found.choices.get("t_star") == "20.5"
    assert found.tables.value.lesions[0]["dvr"] == 1.919711242
    assert run_cli("batch", root, new, *options, "--workers", 1, "--overwrite")[0] == 0
    for table in old.rglob("*.tsv"):
        before, now = headings(table), headings(new / table.relative_to(old))
        assert now[: len(before)] == before or table.name == "variation.tsv", table.name
    for file in old.rglob("*.json"):
        before, now = (json.loads(one.read_text()) for one in (file, new / file.relative_to(old)))
        assert set(before) <= set(now), file.name


def test_a_registration_of_the_second_release(tmp_path):
    folder = shutil.copytree(SAVED / "version-2/registration", tmp_path / "moved")
    before = json.loads((folder / "registration.json").read_text())
    t1, lesion = (slmm.load_image(folder / name) for name in before["images"])
    assert lesion.data.any() and np.allclose(t1.affine, np.diag([8, 8, 8, 1]), atol=0.2)
    slmm.register(slmm.Volume(t1.data, t1.affine, "t1"), t1).save(folder, overwrite=True)
    assert set(json.loads((folder / "registration.json").read_text())) >= set(before)


@pytest.mark.slow
def test_a_quantified_batch_of_the_third_release(tmp_path, run_cli):
    """Its receipt holds, and each of its tables and documents keeps what it had."""
    root = shutil.copytree(SAVED / "version-3/study", tmp_path / "study")
    old, new = SAVED / "version-3/study/out/sub-1", root / "out/sub-1"
    images = ("--roi", "masks/sub-{sub}_lesion.nii.gz", "--anatomy", "masks/sub-{sub}_dseg.nii.gz")
    tables = ("--reference-labels", "8,47", "--sets", "usual", "--with-raw")
    command = ("batch", root, root / "out", *images, *tables, "--fwhm", 6, "--workers", 1)
    status, out, err = run_cli(*command)
    assert status == 0 and "1 unchanged" in out, err
    assert run_cli(*command, "--overwrite")[0] == 0
    for table in old.rglob("*.tsv"):
        before, now = headings(table), headings(new / table.relative_to(old))
        # That one was the binding around the first, which is now part of the first one's row.
        before = [name for name in before if name != "lesion 2"]
        assert now[: len(before)] == before or table.name == "variation.tsv", table.name
    for file in old.rglob("*.json"):
        before, now = (json.loads(one.read_text()) for one in (file, new / file.relative_to(old)))
        assert set(before) <= set(now), file.name


QUANTIFIED = sorted(path.parent for path in SAVED.rglob("quantification.json"))


@pytest.mark.parametrize(
    "folder", QUANTIFIED, ids=lambda path: f"{path.parts[len(SAVED.parts)]} {path.name}"
)
def test_saved_tables_open_whole(folder, tmp_path):
    """Written again, each cell and each voxel is what it was."""
    found = slmm.load_quantities(folder)
    found.save(tmp_path)
    tables = [path for path in folder.glob("*.tsv") if (tmp_path / path.name).exists()]
    assert {"regions.tsv", "tacs.tsv"} <= {path.name for path in tables}
    for name in ("regions", "sets", "lesions", "zones", "tacs", "lesion_tacs"):
        if (folder / f"{name}.tsv").exists():
            assert read_tsv(tmp_path / f"{name}.tsv") == read_tsv(folder / f"{name}.tsv"), name
    for name in ("dvr", "dvr_se", "vt", "r1", "z_score", "zones", "reference"):
        if (folder / f"{name}.nii.gz").exists():
            before, now = (slmm.load_image(one / f"{name}.nii.gz") for one in (folder, tmp_path))
            np.testing.assert_array_equal(now.data, before.data)
    before, now = (
        json.loads((one / "quantification.json").read_text()) for one in (folder, tmp_path)
    )
    for key in ("package_version", "model", "t_star", "reference", "warnings"):
        assert now[key] == before[key], key
    assert found.regions[0]["name"] in slmm.write_report(found, tmp_path / "page.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder",
    [
        "version-2/batch/sub-1/ses-a/pet/sub-1_ses-a_slmm",
        "version-3/study/out/sub-1/pet/sub-1_slmm",
    ],
)
def test_saved_tables_show_in_the_viewer(folder, user, tmp_path):
    user.open(SAVED / folder)
    dock = user.dock("Quantify")
    user.until(lambda: dock.findings.regions.rowCount() > 0)
    saved = read_tsv(SAVED / folder / "regions.tsv")
    table = dock.findings.regions
    shown = {table.verticalHeaderItem(n).text(): table.item(n, 0).text() for n in range(len(saved))}
    assert shown[saved[0]["name"]].startswith(f"{float(saved[0]['dvr']):.3f}")
    table.selectRow(0)
    user.will_pick(tmp_path / "again")
    assert "Saved" in user.press(dock, dock.exports.save)
    assert read_tsv(tmp_path / "again/regions.tsv") == saved


def test_norms_of_the_third_release_still_score_a_scan():
    study = SAVED / "version-3/study"
    result = slmm.load_result(study / "out/sub-1/pet/sub-1_slmm")
    [norms] = study.rglob("norms.json")
    found = slmm.quantify(result, reference_labels=[8, 47], norms=norms)
    saved = {
        int(row["label"]): float(row["z_score"].replace("n/a", "nan"))
        for row in read_tsv(study / "z/regions.tsv")
    }
    scores = {row["label"]: row["z_score"] for row in found.regions}
    assert scores == pytest.approx(saved, abs=0.05, nan_ok=True)


def test_a_table_that_was_edited_opens_or_is_named(tmp_path):
    folder = shutil.copytree(SAVED / "version-3/study/gtm", tmp_path / "gtm")
    path, rows = folder / "regions.tsv", slmm.load_quantities(folder).regions
    text = path.read_text()
    path.write_text(text.replace("\n", "\tchecked\r\n") + "\t\t\r\n")
    again = slmm.load_quantities(folder).regions
    assert len(again) == len(rows) and again[0]["dvr"] == rows[0]["dvr"]
    assert again[0]["checked"] == "checked"
    for edited, cause in (
        (text.replace(".", ","), "volume_ml"),
        (text.replace("dvr", "DVR"), "no column"),
    ):
        path.write_text(edited)
        with pytest.raises(slmm.InputError, match=rf"regions.tsv has been changed.*{cause}"):
            slmm.load_quantities(folder)


def test_a_result_whose_values_have_been_corrected_says_so_once(result, tmp_path):
    def said(found):
        return sum("been corrected" in note for note in found.notes)

    folder = SAVED / "version-3/study/out/sub-1/pet/sub-1_slmm"
    old = slmm.load_result(folder)
    assert said(old) == said(slmm.load_result(old.save(tmp_path / "again"))) == 1
    assert said(slmm.load_quantities(folder)) == 1
    assert not said(slmm.load_result(result.save(tmp_path / "new")))
