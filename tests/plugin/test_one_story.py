"""Two subjects in real napari: the dock, the files and the report give the same numbers."""

import html
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from conftest import read_tsv, write_image
from drawn_head import t1_of
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QApplication

from napari_slmm.core.motion import rigid_matrix
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.plugin.display import overlay
from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.plugin.record import OWN_REFERENCE

POSE = rigid_matrix(np.array([9, -12, 6, 0.1, 0, 0.15]), np.zeros(3))


def write_subject(twin, paths, scale=1.0, pose=POSE):
    scan = replace(twin.scan, data=twin.scan.data * np.float32(scale))
    write_image(paths[0], scan.data, scan.affine).with_suffix(".json").write_text(
        sidecar_json(scan)
    )
    t1 = t1_of(twin.labels)
    t1 = replace(
        t1, data=t1.data * np.random.default_rng(0).normal(300, 9, t1.data.shape).astype("f4")
    )
    for path, image in zip(paths[1:], (t1, twin.labels, twin.outline), strict=True):
        write_image(path, image.data, pose @ image.affine)
    return paths


def drop(user, guide, *paths):
    count, data = len(user.viewer.layers), QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
    keys = (Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
    guide.dropEvent(QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, data, *keys))
    user.until(lambda: len(user.viewer.layers) >= count + len(paths))
    return guide.pages["Start"]


def taken_for(start):
    return {name.text(): choice.currentText() for name, choice in start.roles.rows.values()}


def shown(table):
    return {
        table.verticalHeaderItem(row).text(): (table.item(row, 0).text(), table.item(row, 1).text())
        for row in range(table.rowCount())
    }


def in_files(path):
    numbers = {
        row["name"]: [float(row[key].replace("n/a", "nan")) for key in ("dvr", "dvr_se", "raw_dvr")]
        for row in read_tsv(path)
    }
    return {
        name: (f"{dvr:.3f} ± {se:.3f}".replace("nan ± nan", "nan"), f"{raw:.3f}")
        for name, (dvr, se, raw) in numbers.items()
    }


def in_report(path):
    rows = re.findall(r"<tr><td>(.*?)</td><td>(.*?)</td><td>(.*?)</td>", path.read_text())
    return {html.unescape(name): tuple(cells) for name, *cells in rows}


def shoot(user, name):
    """SLMM_SCREENSHOTS names a folder for pictures of the window."""
    user.qtbot.wait(50)
    if folder := os.environ.get("SLMM_SCREENSHOTS"):
        user.viewer.window._qt_window.grab().save(f"{folder}/{name}.png")


@pytest.mark.slow
def test_two_subjects_tell_one_story_each(user, twin, tmp_path):
    user.viewer.window.resize(1366, 768)
    guide, bids = user.dock(GUIDE), tmp_path / "bids"
    names = ("pet/sub-stroke_pet.nii", "anat/sub-stroke_T1w.nii")
    derived = ("fs/sub-stroke/sub-stroke_dseg.nii", "drawn/sub-stroke/anat/sub-stroke_mask.nii")
    paths = [bids / "sub-stroke" / one for one in names]
    write_subject(twin, paths + [bids / "derivatives" / one for one in derived])
    start = drop(user, guide, bids / "sub-stroke")
    assert list(taken_for(start).values()) == ["PET scan", "MRI", "lesion", "MRI labels"]
    shoot(user, "dropped")
    assert "Error" not in user.press(start, start.run)
    dock, scene = guide.pages["Quantify"], start.scene
    assert dock.native.isVisible() and dock.quantities.reference_kind == "label(s) 8, 47"
    assert {"Registration", "Motion"} <= {check.step for check in scene.subject.result.checks}
    first, of_first = scene.subject, shown(dock.findings.regions)
    shoot(user, "first")

    # Names that say nothing, or mislead.
    names = ("pet.nii", "aseg.nii", "lesion.nii", "t1.nii")
    paths = write_subject(twin, [tmp_path / "smith" / one for one in names], 1.1, np.eye(4))
    drop(user, guide, *paths)
    assert taken_for(start) == {
        "pet": "PET scan",
        "aseg": "MRI",
        "lesion": "MRI labels",
        "t1": "lesion",
    }
    assert not dock.findings.tabs.isVisibleTo(dock.native)
    start.realigns.value = start.registers.value = False
    start.kinetics.reference.menu().actions()[0].trigger()
    user.press(start, start.run)
    second, of_second = scene.subject, shown(dock.findings.regions)
    assert (
        second.name == "smith" and dock.quantities.reference_kind == "own" and of_first != of_second
    )

    for subject, numbers, reference in ((first, of_first, ""), (second, of_second, OWN_REFERENCE)):
        dock.subject.value = subject
        assert shown(dock.findings.regions) == numbers and not dock.findings.stale.text()
        assert dock.kinetics.reference.value == reference
        user.will_pick(folder := tmp_path / "saved" / subject.name)
        unmixing = guide.go_to("Unmix")
        assert "Saved" in user.press(unmixing, unmixing.exports.save)
        numbers = {
            name: tuple(c.replace("n/a", "nan") for c in one) for name, one in numbers.items()
        }
        assert in_files(folder / "regions.tsv") == numbers
        assert in_report(folder / "report.html").items() >= shown(dock.findings.regions).items()
        assert in_files(folder / "sets.tsv") == shown(dock.findings.sets)
        assert f"<h1>{subject.name}</h1>" in (folder / "report.html").read_text()

    user.viewer.layers.clear()
    for name, numbers, kind in (
        ("smith", of_second, "own"),
        ("sub-stroke", of_first, "label(s) 8, 47"),
    ):
        user.open(tmp_path / "saved" / name)
        assert dock.native.isVisible() and shown(dock.findings.regions) == numbers
        assert dock.quantities.reference_kind == kind and not dock.findings.stale.text()
        assert scene.subject.name == name and scene.subject.roles["mri"].visible
    np.testing.assert_allclose(
        scene.volume(scene.subject.roles["mri"]).affine, twin.labels.affine, atol=2
    )
    user.press(dock, dock.run)
    assert shown(dock.findings.regions) == of_first
    shoot(user, "reopened")
    tables_behave(user, dock)
    assert user.viewer.window._qt_window.size().width() <= 1366


def tables_behave(user, dock):
    findings, found, scene = dock.findings, dock.quantities, dock.scene
    table = findings.regions
    table.horizontalHeader().sectionClicked.emit(0)
    highest = max(found.regions, key=lambda row: np.nan_to_num(row["dvr"]))
    assert next(iter(shown(table))) == highest["name"]
    findings.copy.native.click()
    heading, line = (one.split("\t") for one in QApplication.clipboard().text().splitlines()[:2])
    assert float(line[heading.index("dvr")]) == pytest.approx(highest["dvr"])

    findings.find.value = "cerebellar cortex"
    assert set(shown(table)) == {"Left-Cerebellum-Cortex", "Right-Cerebellum-Cortex"}
    table.selectRow(0)
    chosen, place = table.chosen_row, user.viewer.dims.point
    findings.paint.value = "raw_dvr"
    user.wait(dock)
    [painted] = [layer for layer in scene.layers if layer.name.endswith("by region")]
    assert painted.get_value(place, world=True) == pytest.approx(found.regions[chosen]["raw_dvr"])
    findings.find.value = "putamen"
    table.selectRow(0)
    scene.display.hold(place)
    scene.display.held.emit()
    assert table.chosen_row == chosen and user.viewer.dims.point == place

    lesion = scene.subject.roles["roi"]
    assert overlay.is_hairline(lesion) and not scene.subject.roles["anatomy"].visible
    findings.tabs.setCurrentWidget(findings.lesions)
    findings.lesions.selectRow(0)
    dock.fields["t_star"].value = "30"
    assert findings.stale.text() == "Out of date: the model changed."
    shoot(user, "stale")
    dock.fields["t_star"].value = ""
    assert not findings.stale.text()
    lesion.mode = "paint"
    lesion.paint(np.array(lesion.data.shape) // 2, 1)
    user.until(lambda: "the lesion changed" in findings.stale.text())
    assert lesion.opacity > 0
    lesion.undo()


def test_another_persons_outline_is_kept_apart(user, scan, phantom, tmp_path):
    guide = user.dock(GUIDE)
    pet = write_image(tmp_path / "smith/pet.nii", scan.data, scan.affine)
    roi = write_image(tmp_path / "jones/roi.nii", phantom.roi.data, scan.affine)
    start = drop(user, guide, roi, pet)
    smith = start.scene.subjects[0]
    assert smith.roles["roi"] is None and "not of smith" in start.hint.text()
    user.press(start, start.give)
    assert start.scene.subjects == [smith] and taken_for(start)["roi"] == "lesion"
    _, choice = start.roles.rows[smith.roles["roi"]]
    choice.textActivated.emit("reference region")
    assert smith.roles["roi"] is None and taken_for(start)["roi"] == "reference region"

    assert "no frame timing" in start.warnings.toPlainText()
    assert "Error" in user.press(start, start.run)
    assert "no frame timing" in start.warnings.toPlainText() and start.warnings.isVisible()
