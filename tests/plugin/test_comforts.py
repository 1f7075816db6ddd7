"""Drawing, runs side by side, room for the tables, figures, and opening loose files."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from conftest import write_image
from matplotlib.image import imread
from nibabel.affines import apply_affine, from_matvec
from qtpy.QtWidgets import QFileDialog

import napari_slmm as slmm
from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.plugin.controls import requests
from napari_slmm.plugin.display import legend
from napari_slmm.plugin.files.loose_files import plain_folder
from napari_slmm.plugin.files.reader import open_in
from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.plugin.run_names import run_names
from napari_slmm.plugin.scene import scene_of

BLOOD = "time (s)\tplasma (kBq/mL)\n0\t0\n30\t90\n60\t40\n600\t9\n3600\t3\n"


@pytest.fixture
def smith(on_disk, phantom, tmp_path):
    """A plain folder. Its T1 is tilted, has voxels of 2 mm, and is dark in the lesion."""
    folder = shutil.copytree(on_disk, tmp_path / "smith")
    turn = rigid_matrix(np.array([0, 0, 0, 0.15, 0, 0]), np.zeros(3))
    grid = Grid((90, 110, 90), turn @ from_matvec(2 * np.eye(3), [-90, -126, -72]))
    t1 = 100 * phantom.brain.fraction_on(grid) - 50 * phantom.roi.fraction_on(grid)
    write_image(
        folder / "t1.nii.gz", t1 + np.random.default_rng(0).normal(0, 3, t1.shape), grid.affine
    )
    (folder / "blood.tsv").write_text(BLOOD)
    return folder


def test_a_plain_folder_opens_and_a_lesion_is_drawn_on_its_t1(user, smith, phantom):
    user.open(smith)
    scene, guide = scene_of(user.viewer), user.dock(GUIDE)
    roles = scene.subject.roles
    assert [roles[one].name for one in ("scan", "mri", "roi", "mask")] == [
        "pet",
        "t1",
        "lesion",
        "brain",
    ]
    assert scene.subject.choice("blood") == str(smith / "blood.tsv")
    assert scene.subject.path_for("maps.png") == smith / "smith_pet_maps.png"

    draw = guide.go_to("Draw")
    user.press(draw, draw.lesion)
    layer = scene.subject.roles["roi"]
    scene.look_at_ras(apply_affine(phantom.roi.affine, np.argwhere(phantom.roi.data).mean(axis=0)))
    layer.paint(layer.world_to_data(user.viewer.dims.point[-3:]), 1)
    dab = layer.data.copy()
    assert "up to" in user.press(draw, draw.grow)
    drawn = requests.input_arguments(scene)["roi"]
    found, true = drawn.mask_on(phantom.roi.grid), phantom.roi.data
    assert drawn.grid.matches(scene.volume(roles["mri"]).grid) and scene.subject.moves_with_mri(
        layer
    )
    assert 2 * (found & true).sum() / (found.sum() + true.sum()) > 0.85
    user.press(draw, draw.undo)
    assert np.array_equal(layer.data, dab)

    user.press(draw, draw.reference)
    reference = scene.subject.roles["reference"]
    assert "empty" in user.press(draw, draw.threshold)
    reference.data[(20, 26), 30:40, 30:40] = 1
    user.press(draw, draw.between)
    assert reference.data.sum() == 700 and scene.subject.roles["roi"] is layer
    assert requests.quantify_options(scene).reference.data.any()
    masks = [roles["roi"], roles["mask"], layer, reference]
    assert len({legend.hex_of(one.colormap.colors[1]) for one in masks}) == 4


def test_a_table_of_blood_is_taken_and_any_other_file_is_named(user, smith, tmp_path):
    open_in(user.viewer, [smith / name for name in ("blood.tsv", "pet.json", "pet.nii.gz")])
    subject = scene_of(user.viewer).subject
    assert requests.quantify_options(scene_of(user.viewer)).blood == [smith / "blood.tsv"]
    (smith / "ages.tsv").write_text("participant\tage\nsmith\t61\n")
    (smith / "letter.docx").write_text("Dear")
    (tmp_path / "jones").mkdir()
    other = shutil.copy(smith / "blood.tsv", tmp_path / "jones/blood.tsv")
    for path, cause in (
        (smith / "ages.tsv", "blood"),
        (smith / "letter.docx", "not opened"),
        (other, "not of smith"),
    ):
        with pytest.raises(slmm.InputError, match=cause):
            open_in(user.viewer, [smith / "lesion.nii.gz", path][path.suffix == ".tsv" :])
    assert subject.choice("blood") == str(smith / "blood.tsv")


def test_a_folder_of_two_scans_is_refused_and_one_of_two_people_doubted(smith):
    shutil.copy(smith / "pet.nii.gz", smith / "retest.nii.gz")
    with pytest.raises(slmm.InputError, match="holds the scans"):
        plain_folder(smith)
    (smith / "retest.nii.gz").unlink()
    (smith / "pet.nii.gz").rename(smith / "p01_pet.nii.gz")
    (smith / "lesion.nii.gz").rename(smith / "p02_lesion.nii.gz")
    (warning,) = plain_folder(smith).warnings
    assert "p02_lesion.nii.gz may be another person's" in warning


def test_runs_are_named_by_what_differs(result):
    def asked(**settings):
        provenance = replace(
            result.provenance, requested_settings=result.provenance.requested_settings | settings
        )
        return replace(result, settings=result.settings.updated(**settings), provenance=provenance)

    assert run_names([result, result]) == ["SLMM", "SLMM 2"]
    assert run_names([result, asked(fwhm=7)]) == ["PSF 5 mm", "PSF 7 mm"]
    assert run_names([result, replace(result, roi=None)])[1] == "no mask"
    names = run_names([result, asked(preset="paper"), asked(method="nmf")])
    assert names == ["SLMM, auto", "SLMM, paper", "NMF"]


@pytest.mark.slow
def test_the_earlier_of_two_runs_is_not_out_of_date(user, unmixing):
    user.press(unmixing, unmixing.run)
    assert not user.viewer.layers["variability 1 (SLMM)"].visible
    assert user.viewer.layers["gray (SLMM)"].opacity > 0.8
    unmixing.inputs.preset.value = "paper"
    assert "assumed" in unmixing.inputs.fwhm.native.placeholderText()
    unmixing.settings.fields["max_iterations"].value = "3"
    user.press(unmixing, unmixing.run)
    assert {"specific (auto)", "specific (paper)"} <= {one.name for one in user.viewer.layers}
    tables = user.dock("Quantify")
    tables.result.value = user.results[0]
    user.press(tables, tables.run)
    assert tables.findings.stale.text() == "" and "DVR (auto)" in user.viewer.layers
    unmixing.inputs.fwhm.value = "9"
    assert tables.findings.stale.text() == "Out of date: the PSF changed."


def test_a_scripts_analysis_shows_with_its_tables_maps_and_figures(
    user, unmixed_twin, twin, tmp_path, monkeypatch
):
    found = slmm.quantify(unmixed_twin, reference="cerebellar cortex", model="srtm2")
    t1 = slmm.Volume(
        unmixed_twin.abundances @ np.float32([0.5, 0.6, 1, 0]), unmixed_twin.affine, "T1"
    )
    added = slmm.add_result(user.viewer, slmm.Analysis(unmixed_twin, found, None, t1))
    assert {"T1", "specific (SLMM)", "DVR of the main tissue (SLMM)"} <= {one.name for one in added}
    assert slmm.add_result(user.viewer, found) == []
    with pytest.raises(slmm.InputError, match="no maps"):
        slmm.add_result(user.viewer, replace(found, result=None, grid=None))

    user.viewer.window.resize(1366, 768)
    guide = user.dock(GUIDE)
    dock = guide.pages["Quantify"]
    table, room = dock.findings.regions, dock.findings.room
    user.until(dock.findings.plot.isVisible)
    user.until(lambda: table.viewport().height() // table.rowHeight(0) >= 15)
    assert guide.window().height() == 768
    assert dock.quantities is found and dock.kinetics.model.value == "srtm2"
    user.until(lambda: dock.findings.plot.width() > 450 and dock.findings.plot.height() > 200)
    user.press(dock, room.enlarge)
    user.until(lambda: table.horizontalScrollBar().maximum() == 0)
    room.large.close()
    assert table.window() is guide.window()

    user.press(dock, dock.exports.maps)
    window = dock.exports.side_window
    titles = [pane.title for pane in window.panes]
    assert titles == [*unmixed_twin.tissues, "variability 1", "residual RMS"]
    user.will_pick(tmp_path / "maps.png")
    window.save.click()
    assert "Saved" in user.wait(dock)
    window.close()

    look, zones = guide.go_to("Look"), user.viewer.layers["zones (SLMM)"]
    user.until(lambda: not dock.findings.plot.isVisible())
    zones.visible = True
    assert {"core", "rim", "mirror"} <= set(legend.outline_key(user.viewer.layers))
    offered = []
    monkeypatch.setattr(
        QFileDialog,
        "getSaveFileName",
        lambda *a: offered.append(a[2]) or (str(tmp_path / "m.png"), ""),
    )
    look.count.value = "4"
    assert "Saved" in user.press(look, look.mosaic) and imread(tmp_path / "m.png").shape[1] == 2130
    assert offered[0].endswith(f"{twin.scan.name}_mosaic.png")


def test_compare_scores_gray_against_the_mris_map(user, result, phantom, tmp_path):
    slmm.add_result(user.viewer, result)
    for at, tissue in ((1, "gray"), (2, "white")):
        user.open(
            write_image(tmp_path / f"{tissue}.nii.gz", phantom.abundances[..., at], result.affine)
        )
    dock = user.dock("Compare with MRI")
    dock.tissue.value = "white"
    assert "independent" not in user.press(dock, dock.run)
    (scored,) = dock.comparisons
    assert (scored.tissue, scored.mask_name) == ("white", "white") and scored.correlation > 0.9
