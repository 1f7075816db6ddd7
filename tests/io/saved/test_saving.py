import json
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from conftest import read_tsv

import napari_slmm as slmm
from napari_slmm.io.saved import result_folder

VERSION_1 = Path(__file__).parents[2] / "saved" / "version-1"
VERSION_2 = VERSION_1.with_name("version-2")
FILES = set(result_folder.FILES) - {
    "motion.tsv",
    "regions.npz",
    "kept_atlas.nii.gz",
    "kept_atlas.tsv",
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_folder_is_as_documented_and_reopens_whole(result, tmp_path):
    folder = result.save(tmp_path / "out")
    image = nibabel.load(folder / "abundances.nii.gz")
    assert np.array_equal(image.get_fdata(), result.abundances)
    assert np.allclose(image.affine, result.affine) and np.allclose(
        image.get_qform(), result.affine
    )
    header = (folder / "factors.tsv").read_text().split("\n")[0].split("\t")
    assert header == ["frame_start", "frame_end", "specific", "gray", "white", "blood", "v1"]
    assert json.loads((folder / "result.json").read_text())["format_version"] == 4

    again = slmm.load_result(folder)
    for name in (
        "abundances",
        "variability",
        "residual_rms",
        "mask",
        "roi",
        "factors",
        "components",
        "excess",
        "flow",
        "binds",
        "variation",
        "variation_curves",
    ):
        np.testing.assert_allclose(getattr(again, name), getattr(result, name), rtol=1e-8)
    for name in (
        "tissues",
        "settings",
        "objective",
        "stop_reason",
        "notes",
        "diagnostics",
        "findings",
        "units",
    ):
        assert getattr(again, name) == getattr(result, name)
    assert slmm.load_settings(folder / "result.json") == result.settings


def test_nothing_is_overwritten_unasked_and_the_users_files_stay(result, tmp_path):
    folder = result.save(tmp_path / "out", derived=True)
    (folder / "mine.txt").write_text("keep")
    with pytest.raises(slmm.InputError, match="already holds a result"):
        result.save(folder)
    with pytest.raises(slmm.InputError, match="holds other files"):
        result.save(tmp_path, overwrite=True)
    replace(result, roi=None).save(folder, overwrite=True)
    assert set(contents(folder)) == {*FILES, "mine.txt"} - {"roi.nii.gz"}
    assert list(tmp_path.iterdir()) == [folder]


def test_a_failed_save_leaves_the_earlier_result(result, tmp_path, monkeypatch):
    folder = result.save(tmp_path / "out")
    before = contents(folder)

    def disk_full(basis):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(result_folder, "basis_json", disk_full)
    with pytest.raises(slmm.InputError, match="No space left"):
        result.save(folder, overwrite=True)
    assert contents(folder) == before and list(tmp_path.iterdir()) == [folder]


def test_saving_into_the_working_folder(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.save(".")
    result.save(".", overwrite=True)
    assert {path.name for path in Path.cwd().iterdir()} == FILES


def test_only_its_own_scan_is_attached_to_a_result(result, phantom, on_disk, tmp_path):
    again = slmm.load_result(result.save(tmp_path / "out"))
    assert again.with_scan(on_disk / "pet.nii.gz").scan.n_frames == 20
    with pytest.raises(slmm.InputError, match="is not the scan"):
        again.with_scan(phantom.scan(1))


def test_files_of_format_version_1_open():
    """These files stand for what users have saved. Never regenerate them."""
    result = slmm.load_result(VERSION_1 / "result")
    assert (result.abundances.shape, result.settings.fwhm) == ((23, 28, 3, 4), 8)
    np.testing.assert_allclose(result.abundances.sum(axis=-1), result.mask, atol=1e-4)
    assert result.variability.any() and result.roi.any() and len(result.timing) == 8
    np.testing.assert_allclose(slmm.load_basis(VERSION_1 / "result").nominal, result.factors[:, 0])
    expected = slmm.Settings(fwhm=(4, 4, 5), preset="paper", smoothness=0.02, seed=3)
    assert slmm.load_settings(VERSION_1 / "settings.json") == expected


def test_a_result_of_format_version_1_can_be_worked_on(tmp_path):
    result = slmm.load_result(VERSION_1 / "result")
    again = slmm.load_result(result.save(tmp_path / "again"))
    assert again.settings == result.settings and again.settings.edge_ratio
    assert np.array_equal(again.variability, result.variability)
    with pytest.warns(slmm.SlmmWarning, match="no map of the excess"):
        assert slmm.quantify(result).lesions[0]["excess"] > 0
    assert "Cavalcanti" in slmm.write_report(result, tmp_path / "report.html").read_text()


def test_files_of_format_version_2_open():
    result = slmm.load_result(VERSION_2 / "result")
    assert result.excess[result.roi].mean() > 0.2 and result.inputs["frames"]["left_out"] == [3]
    assert result.variation.shape[3] == result.variation_curves.shape[1]
    assert result.motion.parameters.shape == (len(result.timing), 6)
    expected = slmm.Settings(fwhm=8, realign=True, drop_frames=(3,), anatomy_weight=20)
    assert slmm.load_settings(VERSION_2 / "settings.json") == expected


def test_an_old_result_is_told_that_regional_values_were_corrected(result):
    def is_told(one):
        return any("has been corrected" in note for note in slmm.quantify(one).notes)

    assert is_told(slmm.load_result(VERSION_2 / "result")) and not is_told(result)


def test_files_of_format_version_3_open():
    result = slmm.load_result(VERSION_2.with_name("version-3") / "result")
    rows = {row["name"]: row for row in slmm.quantify(result, reference_labels=[2, 41]).regions}
    saved = read_tsv(VERSION_2.with_name("version-3") / "result/regions.tsv")
    for row in (row for row in saved if row["tissue"] == "gray"):
        assert rows[row["name"]]["dvr"] == pytest.approx(float(row["dvr"]), rel=1e-4)
    assert set(rows) == {"normal-appearing white matter", *(row["name"] for row in saved)}
    assert len(saved) > 10
    settings = slmm.load_settings(VERSION_2.with_name("version-3") / "settings.json")
    assert settings == slmm.Settings(fwhm=6, false_call_rate=0.01)


def test_a_version_number_may_be_quoted(tmp_path):
    document = json.loads((VERSION_1 / "settings.json").read_text()) | {"format_version": "1"}
    (tmp_path / "settings.json").write_text(json.dumps(document))
    assert slmm.load_settings(tmp_path / "settings.json").preset == "paper"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 5}, "Upgrade"),
        ({"settings": 3}, "malformed"),
        ({"tissues": ["a"]}, "one result"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(tmp_path, change, cause):
    manifest = shutil.copytree(VERSION_1 / "result", tmp_path / "result") / "result.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(slmm.InputError, match=cause):
        slmm.load_result(manifest.parent)
