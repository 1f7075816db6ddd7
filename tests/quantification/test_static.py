"""One frame, or a few late ones: SUVR under every PVC method, with no unmixing."""

import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import read_tsv, write_image
from drawn_head import late_frames
from simulated import twin_scoring as scoring

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json

REFERENCE = {"reference_labels": scoring.CEREBELLAR_CORTEX}


def errors_of(twin, found, n_frames):
    """The window is the last third of the hour, which two frames fill."""
    n_frames = min(n_frames, 2)
    late = {label: tac[-n_frames:].mean() for label, tac in twin.regions.items()}
    reference = np.mean([late[label] for label in scoring.CEREBELLAR_CORTEX])
    rows = {row["label"]: row for row in found.regions}
    return np.array([rows[n]["dvr"] * reference / late[n] - 1 for n in scoring.scored_labels(twin)])


@pytest.mark.parametrize("n_frames", [1, 4])
def test_late_frames_give_suvr_under_every_method(twin, n_frames):
    scan, rms = late_frames(twin.scan, n_frames), {}
    for pvc in ("slmm", "gtm", "none"):
        analysis = slmm.analyse(scan, roi=twin.outline, anatomy=twin.labels, pvc=pvc, **REFERENCE)
        found = analysis.quantities
        assert analysis.result is None and found.quantity == "SUVR" and not analysis.warnings
        assert found.lesions[0]["dvr"] > 0 and found.lesions[0]["binds"] is None
        assert (found.tissue_map is not None) == (pvc == "slmm")
        rms[pvc] = np.sqrt(np.mean(errors_of(twin, found, n_frames) ** 2))
    assert max(rms["slmm"], rms["gtm"]) < 0.6 * rms["none"]
    assert rms["slmm"] < 0.08


def test_an_anatomy_that_lies_the_wrong_way_round_is_doubted(twin):
    mirrored = replace(twin.labels, data=twin.labels.data[:, :, ::-1])
    with pytest.warns(slmm.SlmmWarning) as caught:
        slmm.analyse(late_frames(twin.scan, 1), anatomy=mirrored, **REFERENCE)
    assert any("this subject's" in str(one.message) for one in caught)


def test_an_image_without_timing_is_saved_and_opens_whole(twin, tmp_path, run_cli):
    pet = write_image(tmp_path / "pet.nii", twin.scan.data[..., -2:].mean(axis=3), twin.scan.affine)
    labels = write_image(tmp_path / "gtmseg.nii.gz", twin.labels.data, twin.labels.affine)
    command = ("analyse", pet, "--anatomy", labels, "--out", tmp_path / "out")
    assert run_cli(*command)[0] == 0
    found, rows = slmm.load_quantities(tmp_path / "out"), read_tsv(tmp_path / "out/regions.tsv")
    assert [row["dvr"] for row in found.regions] == pytest.approx([float(r["dvr"]) for r in rows])
    assert found.quantity == "SUVR" and found.tissue_map.any() and 10 in found.atlas
    assert "main tissue" in (tmp_path / "out/report.html").read_text()
    assert "injection" not in found.methods and not (tmp_path / "out/result.json").exists()
    assert "--overwrite" in run_cli(*command)[2]
    assert run_cli(*command, "--overwrite")[0] == 0


def test_what_a_static_scan_cannot_give_is_refused_by_name(twin):
    untimed = replace(late_frames(twin.scan, 1), timing=None)
    with pytest.raises(slmm.InputError, match="no frame timing"):
        slmm.quantify(untimed, atlas=twin.labels, pvc="none", window=(50, 60), **REFERENCE)
    with pytest.raises(slmm.InputError, match="needs an atlas, an anatomy or a T1"):
        slmm.quantify(untimed, reference=twin.outline)
    with pytest.raises(slmm.InputError, match=r"static|frames"):
        slmm.unmix(untimed)


@pytest.mark.slow
def test_a_batch_analyses_static_scans_once(twin, tmp_path, run_cli):
    root, out = tmp_path / "study", tmp_path / "out"
    for number, n_frames in ((1, 1), (2, 4)):
        scan = late_frames(twin.scan, n_frames)
        stem = root / f"sub-{number}/pet/sub-{number}_pet"
        write_image(stem.with_suffix(".nii"), scan.data.squeeze(), scan.affine)
        stem.with_suffix(".json").write_text(sidecar_json(scan))
    labels = write_image(tmp_path / "gtmseg.nii.gz", twin.labels.data, twin.labels.affine)
    command = ("batch", root, out, "--analyse", "--anatomy", labels, "--workers", 1)
    for status in ("done", "unchanged"):
        assert run_cli(*command)[0] == 0
        assert [row["status"] for row in read_tsv(out / "summary.tsv")] == [status] * 2
    records = [json.loads(one.read_text()) for one in out.rglob("quantification.json")]
    assert [one["quantity"] for one in records] == ["SUVR"] * 2
    assert {row["participant_id"] for row in read_tsv(out / "regions.tsv")} == {"sub-1", "sub-2"}


@pytest.mark.parametrize("number", [1, 2])
def test_real_spheres_of_one_concentration_get_one_value(shared, number):
    scan, labels = (shared / f"nema/{name}{number}.nii.gz" for name in ("pet", "labels"))
    found = slmm.quantify(scan, atlas=labels, reference_labels=[1])
    spheres = [row["dvr"] for row in found.regions if 2 <= row["label"] <= 7]
    assert spheres == pytest.approx([10] * 6, rel=0.06) and not found.warnings
