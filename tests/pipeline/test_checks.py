"""Inputs that once gave a wrong number in silence. Each is mended, or named."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD_FWHM, write_image
from drawn_head import t1_of
from nibabel.affines import apply_affine
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.preparation.mri.anatomy import best_reading
from napari_slmm.preparation.mri.segmentations import readings_of
from napari_slmm.preparation.summaries import summarize

POSE = rigid_matrix(np.array([3, -5, 8, *np.radians([6, 2, -3])]), np.zeros(3))
CEREBELLUM = {"reference_labels": (8, 47)}


def away(volume, pose=POSE):
    return replace(volume, affine=pose @ volume.affine)


def test_what_lies_in_the_mris_space_moves_with_it(twin, unmixed_twin, run_cli, tmp_path):
    images = {"t1": t1_of(twin.labels), "aseg": twin.labels, "roi": twin.outline}
    paths = {
        n: write_image(tmp_path / f"{n}.nii", v.data, POSE @ v.affine) for n, v in images.items()
    }
    pet = write_image(tmp_path / "pet.nii", twin.scan.data, twin.scan.affine)
    pet.with_suffix(".json").write_text(sidecar_json(twin.scan))
    options = ("--mri", paths["t1"], "--anatomy", paths["aseg"], "--roi", paths["roi"])
    assert run_cli("unmix", pet, *options, "--register", "--out", tmp_path / "out")[0] == 0
    result = slmm.load_result(tmp_path / "out")
    for pvc in ("slmm", "none"):
        control = slmm.quantify(unmixed_twin, atlas=twin.labels, pvc=pvc, **CEREBELLUM)
        for atlas in (paths["aseg"], twin.labels):
            found = slmm.quantify(result, atlas=atlas, pvc=pvc, **CEREBELLUM)
            apart = [
                a["dvr"] / b["dvr"] - 1
                for a, b in zip(found.regions, control.regions, strict=True)
                if a["label"] > 1000
            ]
            assert np.abs(apart).mean() < 0.02 and not found.warnings
    assert slmm.compare(result, paths["roi"]).dice == pytest.approx(
        slmm.compare(unmixed_twin, twin.outline).dice, abs=0.05
    )
    steps = [check.step for check in result.checks]
    assert {"Frames", "Registration", "Anatomy", "Coverage", "Brain mask", "Unmixing"} <= set(steps)
    page = (tmp_path / "out/report.html").read_text()
    assert all(
        check.is_sound and check.finding[:16] in page.replace("&#39;", "'")
        for check in result.checks
    )


def test_an_outline_follows_maps_that_lay_off_the_scan(twin, unmixed_twin):
    shift = rigid_matrix(np.array([0, 4, 0, 0, 0, 0]), np.zeros(3))
    result = slmm.unmix(twin.scan, away(twin.outline, shift), anatomy=away(twin.labels, shift))
    assert "mm off" in result.warnings[0]
    assert np.mean(result.roi[unmixed_twin.roi]) > 0.9


def test_an_atlas_that_does_not_fit_is_named(twin, unmixed_twin):
    half = replace(twin.labels, data=twin.labels.data * (np.arange(128) > 64))
    for source, options in ((unmixed_twin, {}), (twin.scan, {"pvc": "none"})):
        found = slmm.quantify(source, atlas=away(twin.labels), **options, **CEREBELLUM)
        assert "does not fit the brain" in " ".join(found.warnings)
        assert not slmm.quantify(source, atlas=twin.labels, **options, **CEREBELLUM).warnings
    assert "covers only part" in " ".join(slmm.quantify(unmixed_twin, atlas=half).warnings)


@pytest.mark.parametrize(
    ("scheme", "numbers"),
    [("ANTs", (1, 2, 3, 4, 5, 6)), ("FSL", (1, 2, 3, 2, 3, 2)), ("BIDS", (3, 8, 2, 9, 10, 11))],
)
def test_the_scan_decides_how_labels_are_read(twin, scheme, numbers):
    own = twin.labels.data
    kinds = [
        np.isin(own, one)
        for one in ([24, 257, 4, 43], own[own > 1000], [2, 41], [10, 49, 12, 51], [174], [8, 47])
    ]
    labels = replace(twin.labels, data=np.select(kinds, numbers))
    found = best_reading(readings_of(labels), twin.scan.grid, summarize(twin.scan))
    assert scheme in found.note and f"label {numbers[0]} (" in found.note
    assert np.array_equal(found.mask("gray").data, kinds[1] | kinds[3] | kinds[5])


def test_maps_that_lack_active_brain_are_named(head):
    is_above = np.arange(head.brain.shape[2]) > np.quantile(np.nonzero(head.brain)[2], 0.12)
    maps = {name: head.mri[name] * is_above for name in ("gray", "white")}
    assert "cover only part of the brain" in " ".join(
        slmm.initialize(head.scan, tissue_maps=maps).warnings
    )


def test_shares_outside_0_to_1_are_mended_or_named(head):
    gray, grid = head.tissue_maps["gray"], head.scan.grid
    stray = gray.data.copy()
    stray[0, 0, 0] = 1000
    for data in (100 * gray.data, 255 * gray.data, stray):
        mended = replace(gray, data=data)
        np.testing.assert_allclose(
            mended.fraction_on(grid)[1:], gray.fraction_on(grid)[1:], atol=0.02
        )
        assert mended.fraction_messages[0] and not mended.fraction_messages[1]
    assert gray.fraction_messages == ([], [])
    for data in (2.5 * gray.data, 2 * gray.data - 1):
        assert "outside 0 to 1" in replace(gray, data=data).fraction_messages[1][0]


def test_white_matter_may_be_the_brighter_in_a_late_scan(head):
    image = ndimage.gaussian_filter(1000 * head.parts["gray"] + 1900 * head.parts["white"], 0.7)
    frames = image[..., None] + np.random.default_rng(0).normal(0, 40, (*image.shape, 4))
    late = slmm.Scan(frames, head.scan.affine, slmm.Timing.parse("4x300", 3000))
    start = slmm.initialize(late, head.roi, tissue_maps=head.tissue_maps, fwhm=HEAD_FWHM)
    assert not any("tissue maps" in warning for warning in start.warnings)


@pytest.mark.parametrize("degrees", [(90, 0, 0), (0, 0, 180), (0, 0, 40), (130, -50, 70)])
@pytest.mark.slow
def test_the_head_is_found_from_any_pose(twin, degrees):
    pose = rigid_matrix(np.array([10, 0, -20, *np.radians(degrees)]), np.zeros(3))
    found = slmm.register(away(t1_of(twin.labels), pose), twin.scan)
    points = 35 * np.vstack([np.eye(3), -np.eye(3)])
    assert np.abs(apply_affine(found.matrix @ pose, points) - points).max() < 1.5
    assert not found.warnings


@pytest.mark.slow
def test_a_mirrored_mri_and_another_persons_are_named(twin):
    t1 = t1_of(twin.labels)
    assert (
        "left and right swapped"
        in slmm.register(replace(t1, data=t1.data[::-1]), twin.scan).warnings[0]
    )
    moves = np.random.default_rng(0).standard_normal((3, *t1.data.shape), np.float32)
    moves = ndimage.gaussian_filter(moves, (0, 6, 6, 6))
    places = np.indices(t1.data.shape) + 3.5 * moves / moves.std()
    other = replace(t1, data=ndimage.map_coordinates(t1.data, places, order=1))
    assert "another person" in slmm.register(other, twin.scan).warnings[0]


@pytest.mark.parametrize("kind", ["to its highest value", "at random"])
def test_frames_that_each_have_a_scale_of_their_own(head, kind):
    data, rng = head.scan.data, np.random.default_rng(0)
    factors = (
        32767 / data.max(axis=(0, 1, 2)).clip(1)
        if kind.startswith("to")
        else rng.uniform(0.9, 1.1, data.shape[3])
    )
    finding = slmm.check_frames(replace(head.scan, data=data * factors))[-1]
    assert finding.kind == "scales" and "scale of its own" in finding.message


def test_a_tiny_reference_is_doubted(unmixed_twin):
    voxels = np.argwhere(slmm.quantify(unmixed_twin).reference)[:5]
    mask = np.zeros(unmixed_twin.grid.shape, bool)
    mask[tuple(voxels.T)] = True
    assert "very small: 5 voxels" in " ".join(
        slmm.quantify(unmixed_twin, reference=mask, raw=True).warnings
    )


def test_a_very_fine_anatomy_is_thinned_in_place(twin):
    fine = slmm.Volume(
        np.broadcast_to(np.arange(400, dtype="i2"), (400, 400, 400)), np.diag([0.3, 0.3, 0.3, 1])
    )
    thinned = fine.thinned_for(twin.scan.grid)
    assert (
        thinned.data.size <= fine.data.size / 8
        and twin.labels.thinned_for(twin.scan.grid) is twin.labels
    )
    assert apply_affine(thinned.affine, [0, 0, 7])[2] == pytest.approx(0.3 * thinned.data[0, 0, 7])
