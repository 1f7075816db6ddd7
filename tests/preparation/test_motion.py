import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD, HEAD_FWHM, read_tsv, write_image
from head_family import draw_motion
from motion_screen import moved
from nibabel.affines import apply_affine
from simulated.head import make_head
from simulated.head_scoring import score_head

import napari_slmm as slmm
from napari_slmm.core import threads
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.preparation.displacement import head_centre, motion_if_still
from napari_slmm.preparation.frames import Overview


@pytest.fixture(scope="module")
def moving(head):
    return make_head(replace(HEAD, motion=draw_motion(head.scan.timing, np.random.default_rng(1))))


def test_a_run_realigns_the_frames_and_records_it(moving, head, guided, tmp_path):
    before = moving.scan.data.copy()
    result = slmm.unmix(
        moving.scan, head.roi, tissue_maps=head.tissue_maps, fwhm=HEAD_FWHM, realign=True
    )
    assert np.array_equal(moving.scan.data, before) and result.warnings == ()
    points = apply_affine(head.scan.affine, np.argwhere(head.brain)[::50])
    poses = (np.linalg.inv(result.motion.matrices) @ moving.recipe.motion)[9:]
    left = np.array([apply_affine(pose, points) for pose in poses])
    errors = np.linalg.norm(left - left.mean(axis=0), axis=2).mean(axis=1)
    assert errors.mean() < 0.3 and errors.max() < 0.7
    assert score_head(result, head)["dice"] > score_head(guided, head)["dice"] - 0.02

    folder = result.save(tmp_path / "out")
    assert len(read_tsv(folder / "motion.tsv")) == 20
    again = slmm.load_result(folder).with_scan(moving.scan)
    np.testing.assert_allclose(again.scan.data, result.scan.data, atol=1e-3)
    assert "attenuation map" in slmm.write_report(again, tmp_path / "report.html").read_text()


def test_a_run_without_realigning_names_the_frames_and_the_distance(moving):
    with pytest.warns(slmm.SlmmWarning, match=r"motion: in frames .*20 it lies up to \d\.\d mm"):
        slmm.unmix(moving.scan, fwhm=HEAD_FWHM)


def test_voxels_that_leave_the_view_are_marked(moving):
    realigned = slmm.realign(replace(moving.scan, data=moving.scan.data[:, :, 12:44]))
    assert realigned.in_view[4:-4, 4:-4, 4:-4].all() and not realigned.in_view[..., [0, -1]].all()


def test_the_motion_and_the_realigned_frames_do_not_depend_on_the_threads(moving, monkeypatch):
    found = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_count", count)
        found.append(slmm.realign(replace(moving.scan, data=moving.scan.data[:, :, 12:44])))
    assert np.array_equal(found[0].motion.parameters, found[1].motion.parameters)
    assert np.array_equal(found[0].scan.data, found[1].scan.data, equal_nan=True)


@pytest.mark.parametrize("kind", ["jerk", "drift"])
def test_the_screen_spares_a_still_head_and_no_other(head, twin, kind):
    for scan in (head.scan, twin.scan):
        overview = Overview.of(scan)
        assert motion_if_still(overview).distances.max() < 0.7
        other = moved(scan, head_centre(overview), kind, np.random.default_rng(0))
        assert motion_if_still(Overview.of(other)) is None


@pytest.mark.parametrize("distance", [5, 10, 20, 40])
def test_the_screen_does_not_take_a_large_jerk_for_none(head, twin, distance):
    rng = np.random.default_rng(distance)
    for scan in (head.scan, twin.scan):
        other = moved(scan, head_centre(Overview.of(scan)), "jerk", rng, distance)
        assert motion_if_still(Overview.of(other)) is None


def test_realigning_can_be_cancelled(moving):
    def stop(progress):
        if progress.stage == "Finding the motion":
            raise slmm.Cancelled

    with pytest.raises(slmm.Cancelled):
        slmm.realign(moving.scan, progress=stop)


@pytest.mark.parametrize(("axis", "degrees"), [(3, 3), (3, 6), (4, 6), (5, 10)])
def test_a_sudden_turn_of_a_real_head(shared, axis, degrees):
    head, rng = slmm.load_image(shared / "real-static/head_pet.nii.gz"), np.random.default_rng(0)
    centre = apply_affine(head.affine, np.array(head.data.shape) / 2)
    pose = rigid_matrix(np.radians(degrees) * np.eye(6)[axis], centre)
    turned = replace(head, affine=pose @ head.affine).values_on(head.grid, order=3)
    frames = np.stack([head.data] * 3 + [turned] * 2, axis=-1)
    frames *= 1 + 0.1 * rng.standard_normal(frames.shape, np.float32)
    motion = slmm.realign(slmm.Scan(frames, head.affine, slmm.Timing.parse("5x300"))).motion
    expected = degrees * np.outer([0, 0, 0, 1, 1], np.eye(3)[axis - 3])
    np.testing.assert_allclose(np.degrees(motion.parameters[:, 3:]), expected, atol=0.3)


def test_the_sidecar_and_the_displacement_are_as_petprep_has_them(moving, tmp_path):
    fields = {"TimeZero": "10:00:00", "BodyWeight": 70, "ScatterFraction": list(range(20))}
    fields |= {"InjectedRadioactivity": 370, "InjectedRadioactivityUnits": "MBq"}
    pet = write_image(tmp_path / "pet.nii", moving.scan.data, moving.scan.affine)
    pet.with_suffix(".json").write_text(sidecar_json(moving.scan, PatientName="Doe", **fields))
    still = slmm.realign(pet, drop_frames=[20]).save(tmp_path / "still.nii")
    kept = json.loads(still.with_suffix(".json").read_text())
    assert kept.items() >= (fields | {"ScatterFraction": list(range(19))}).items()
    assert "PatientName" not in kept
    first, *_, before, last = read_tsv(tmp_path / "still_motion.tsv")
    changes = [abs(float(last[name]) - float(before[name])) for name in list(last)[:6]]
    assert first["framewise_displacement"] == "n/a"
    assert float(last["framewise_displacement"]) == pytest.approx(
        np.dot(changes, [1, 1, 1, 50, 50, 50])
    )
