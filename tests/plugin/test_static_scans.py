"""A static PET in the viewer, from its file to its saved tables."""

import numpy as np
import pytest
from conftest import write_image
from drawn_head import late_frames, t1_of

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json

GUIDE = "Analyse a scan, step by step"


@pytest.fixture
def files(twin, tmp_path):
    images = {"t1": t1_of(twin.labels), "gtmseg": twin.labels, "lesion": twin.outline}
    images["t1"] = slmm.Volume(900 * images["t1"].data + np.float32(0.5), twin.labels.affine)
    return [write_image(tmp_path / f"{n}.nii", one.data, one.affine) for n, one in images.items()]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n_frames"), [("scan", 1), ("late", 4)])
def test_from_the_file_to_saved_tables_and_back(user, twin, files, tmp_path, name, n_frames):
    scan = late_frames(twin.scan, n_frames)
    pet = write_image(tmp_path / f"{name}.nii", scan.data.squeeze(), scan.affine)
    if n_frames > 1:
        pet.with_suffix(".json").write_text(sidecar_json(scan))
    t1, *_, layer = user.open(*files, pet)
    guide = user.dock(GUIDE)
    start, subject = guide.pages["Start"], guide.pages["Start"].scene.subject
    assert subject.roles["scan"] is layer and subject.roles["mri"] is t1
    assert start.kinetics.model.value == "suvr"
    start.registers.value = False
    user.press(start, start.run)
    dock, found = guide.pages["Quantify"], subject.tables.quantities
    assert not user.results and not dock.findings.stale.text()
    assert user.viewer.layers["SUVR of the main tissue (static)"].visible
    dock.findings.regions.selectRow(3)
    assert user.viewer.layers["chosen region"].data.any()
    scripted = user.run_script(dock, dock.exports.script)["quantities"]
    values = [row["dvr"] for row in found.regions]
    assert [row["dvr"] for row in scripted.regions] == pytest.approx(values)

    (tmp_path / "saved").mkdir()
    user.will_pick(tmp_path / "saved")
    assert "Saved" in user.press(dock, dock.exports.save)
    dock.pvc.value = "none"
    assert "Out of date" in dock.findings.stale.text()
    user.press(dock, dock.run)
    assert subject.tables.quantities.pvc == "none" and not dock.findings.stale.text()
    user.open(tmp_path / "saved")
    assert [row["dvr"] for row in dock.quantities.regions] == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("name", ["mean_pet", "pet1"])
def test_a_static_pet_is_no_mri_beside_a_dynamic_one(user, twin, tmp_path, name):
    pet = write_image(tmp_path / "scan.nii", twin.scan.data, twin.scan.affine)
    mean = write_image(tmp_path / f"{name}.nii", twin.scan.data.mean(axis=3), twin.scan.affine)
    _, dynamic = user.open(mean, pet)
    roles = user.dock(GUIDE).pages["Start"].scene.subject.roles
    assert roles["scan"] is dynamic and roles["mri"] is None
