"""The way through the guide: looking, preparing and quantifying, with one subject and with two."""

import re
from dataclasses import replace

import numpy as np
import pytest
from arterial_cases import write_table
from conftest import read_tsv, t1_of_head, write_image
from matplotlib import colormaps
from nibabel.affines import from_matvec
from npe2 import PluginManager
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication, QLineEdit

import napari_slmm as slmm
from napari_slmm.core.blood import InputFunction
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.plugin.display import legend, overlay
from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.plugin.scene import scene_of
from napari_slmm.reporting.colours import COLOUR_MAPS


def write_scan(folder, scan, **fields):
    write_image(folder / "pet.nii", scan.data, scan.affine)
    (folder / "pet.json").write_text(sidecar_json(scan, **fields))
    return folder / "pet.nii"


def ras_of(user):
    place = legend.place_text(user.viewer.dims.point, scene_of(user.viewer).tilt)
    return [float(number) for number in re.findall(r"-?[\d.]+", place)]


def test_a_look_before_unmixing(user, scan, tmp_path):
    dose = {"InjectedRadioactivity": 350, "InjectedRadioactivityUnits": "MBq", "BodyWeight": 70}
    [series] = user.open(write_scan(tmp_path, scan, **dose))
    assert PluginManager.instance()["napari-slmm"].contributions.widgets[0].display_name == GUIDE
    guide, viewer = user.dock(GUIDE), user.viewer
    look = guide.go_to("Look")
    assert viewer.dims.point[0] > 5 and series.contrast_limits_range[1] >= scan.data.max()

    viewer.mouse_over_canvas, viewer.cursor.position = True, (12, -22.0, 5.5, 34.5)
    viewer.status = "napari's own"
    assert viewer.status.startswith("RAS (34.5, -5.5, 22.0) mm") and "SUV" in viewer.status
    look.scene.look_at_ras(np.array([34, -5, 24]))
    planes = []
    for _ in range(3):
        viewer.dims.roll()
        planes.append(tuple(viewer.dims.order))
    assert planes == [(0, 2, 1, 3), (0, 3, 1, 2), (0, 1, 2, 3)]

    look.window.value, look.suv.value = "50 to 60", True
    look.dose.value, look.weight.value = "175", "70"
    assert look.scene.subject.suv_factor == pytest.approx(0.4)
    look.dose.value = ""
    user.press(look, look.sum)
    summed = look.scene.volume(viewer.layers["SUV 50 to 60 min"])
    np.testing.assert_allclose(summed.data, scan.data[..., -2:].mean(axis=3) * 0.2, atol=1e-4)

    user.press(look, look.panes)
    axial, coronal, _ = viewer.window.dock_widgets["Three panes"].panes
    user.until(lambda: coronal.image is not None)
    user.qtbot.mouseClick(
        axial, Qt.MouseButton.LeftButton, pos=axial.rect().center() + QPoint(-30, -30)
    )
    x, y, z = ras_of(user)
    assert x < -10 and y > 0 and z == 24

    look.radiological.value = True
    viewer.window.dock_widgets["Three panes"].redraw()
    assert overlay.sides_of(viewer) == ["AP", "RL"]
    left = axial.rect().center() + QPoint(-30, -30)
    user.qtbot.mouseClick(axial, Qt.MouseButton.LeftButton, pos=left)
    assert ras_of(user)[0] > 10
    user.press(look, look.planes[2])
    assert overlay.sides_of(viewer) == ["SI", "AP"]
    user.qtbot.keyClicks(look.place.native, "RAS (34, -5, 22) mm\r")
    assert ras_of(user) == [34, -5, 22]

    inspector = guide.go_to("Inspect")
    user.until(lambda: inspector.curves is not None)
    value = legend.value_at(series, viewer.dims.point)
    assert inspector.curves.measured[round(viewer.dims.point[0])] == pytest.approx(value)

    user.will_pick(tmp_path / "figure.svg")
    assert "Saved" in user.press(look, look.figure)
    assert "SUV" in (tmp_path / "figure.svg").read_text()


def test_two_subjects_are_never_paired_in_silence(user, unmixing, phantom, scan, tmp_path):
    first, scene = list(user.viewer.layers), unmixing.scene
    tilt = rigid_matrix(np.array([0, 0, 0, 0.2, 0, 0]), np.zeros(3))
    other = replace(phantom.scan(1), affine=tilt @ scan.affine)
    [second] = user.open(write_scan(tmp_path / "sub-02", other))
    assert second.name.startswith("sub-02: ") and not any(layer.visible for layer in first)
    given = unmixing.inputs.read()
    assert given["roi"] is given["mask"] is None
    assert given["scan"].fingerprint == other.fingerprint

    unmixing.inputs.scan.value = first[0]
    assert all(layer.visible for layer in first) and not second.visible
    assert np.array_equal(scene.tilt, np.eye(3))
    assert np.array_equal(unmixing.inputs.read()["roi"].data, phantom.roi.data)


@pytest.mark.slow
def test_preparing_and_its_script(user, head, tmp_path):
    data = head.scan.data.copy()
    data[..., 15] *= 3
    away = from_matvec(np.eye(3), [12, -9, 6]) @ head.scan.affine
    t1 = t1_of_head(head)
    user.open(
        write_scan(tmp_path, replace(head.scan, data=data)),
        write_image(tmp_path / "t1.nii", t1, away),
        write_image(tmp_path / "lesion.nii", head.outline > 0, away),
    )
    dock = user.dock("Prepare scan")
    assert "frame 16" in user.press(dock, dock.check)
    dock.dropped.value = "16"
    assert "no frame was realigned" in user.press(dock, dock.realign)
    user.viewer.dims.set_point(0, 15)
    counter = user.viewer.window._qt_viewer.findChild(QLineEdit, "slmm_frame")
    assert user.caption.startswith("Frame 17 of 20") and counter.text() == "17 of 20"
    assert dock.scan.read().n_frames == 19 and dock.plot.figure.axes[0].lines
    assert "moved by 16" in user.press(dock, dock.register)
    lesion = dock.scene.volume(user.viewer.layers["lesion"])
    np.testing.assert_allclose(lesion.affine, head.scan.affine, atol=1.5)
    assert user.viewer.layers["MRI outlines"].contour
    for name, affine in (("later", away), ("moved", lesion.affine), ("drawn", head.scan.affine)):
        [layer] = user.open(write_image(tmp_path / f"{name}.nii", head.outline > 0, affine))
        np.testing.assert_allclose(dock.scene.volume(layer).affine, head.scan.affine, atol=1.5)

    again = user.run_script(dock, dock.script)
    np.testing.assert_allclose(again["registration"].images[1].affine, lesion.affine, atol=0.05)
    user.will_pick(tmp_path / "prepared")
    assert "Saved" in user.press(dock, dock.save)
    assert slmm.load_pet(tmp_path / "prepared/pet_realigned.nii.gz").n_frames == 19


def test_quantifying_and_the_views_of_a_result(user, unmixing, tmp_path):
    viewer = user.viewer
    user.press(unmixing, unmixing.run)
    assert legend.legend_of(viewer.layers).bars == []
    viewer.layers["variability 1 (SLMM)"].visible = True
    [bar] = (key := legend.legend_of(viewer.layers)).bars
    assert set(key.key) == {"specific", "gray", "white", "blood"} and bar.title == "variability 1"
    np.testing.assert_allclose(
        bar.colours[-1], colormaps[COLOUR_MAPS["variability"]](1.0), atol=0.01
    )
    assert len(repr(user.results[0])) < 200

    shown = [layer.name for layer in viewer.layers if layer.visible]
    viewer.dims.ndisplay = 3
    assert viewer.layers["specific (SLMM)"].visible and not viewer.layers["white (SLMM)"].visible
    assert overlay.sides_of(viewer) == ["AP", "LR"] and viewer.scene.camera.view_direction[0] > 0
    viewer.dims.ndisplay = 2
    assert [layer.name for layer in viewer.layers if layer.visible] == shown
    viewer.canvas.grid.enabled = True
    assert all(layer.name_overlay.visible for layer in viewer.layers)
    viewer.canvas.grid.enabled = False

    dock = user.dock("Quantify")
    unmixing.scene.look_at_ras(np.zeros(3))
    assert "relative to the reference" in user.press(dock, dock.run)
    [row] = dock.quantities.lesions
    dock.findings.lesions.selectRow(0)
    assert ras_of(user) == pytest.approx([row[axis] for axis in "xyz"], abs=2.01)
    assert dock.findings.plot.figure.axes[0].lines
    assert legend.legend_of(viewer.layers).bars[0].title == "DVR of the main tissue"
    assert np.array_equal(
        user.run_script(dock, dock.exports.script)["quantities"].dvr, dock.quantities.dvr
    )
    user.will_pick(tmp_path / "numbers")
    user.press(dock, dock.exports.save)
    assert read_tsv(tmp_path / "numbers/lesions.tsv")[0]["binds"] == "true"

    dock.kinetics.model.value = "ma1"
    assert "needs the table of arterial blood" in user.press(dock, dock.run)
    blood = InputFunction.built_in()
    table = write_table(tmp_path / "blood.tsv", time=blood.time, parent_plasma=blood.plasma)
    dock.kinetics.blood.text.value, dock.fields["t_star"].value = str(table), "auto"
    user.press(dock, dock.run)
    assert legend.legend_of(viewer.layers).bars[0].title == "VT of the main tissue"
    assert not viewer.layers["DVR (SLMM), old"].visible
    assert (
        dock.findings.plot.figure.axes[-1].get_ylabel() == "Residual"
        and dock.blood_plot.figure.axes
    )
    user.press(dock, dock.methods)
    assert "Ichise et al. 2002" in QApplication.clipboard().text()
