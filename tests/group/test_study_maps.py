"""From a data set to its clusters: four controls, and five people with a lesion on either side."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from browser import BROWSER, measured
from conftest import SMALL, read_tsv, write_image
from mni_people import GRID, tissue_maps, warped, warped_scan, write_atlas
from nibabel.affines import apply_affine
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.simulation.phantom import PhantomLesion, make_phantom

pytestmark = pytest.mark.slow
# The x of each one's lesion in MNI space.
LESIONS = {
    "c1": None,
    "c2": None,
    "c3": None,
    "c4": None,
    "p1": 32,
    "p2": -32,
    "p3": 32,
    "p4": -32,
    "p5": 32,
}
GROUP = {"controls": "group=control", "permutations": 400}
SPACE = "space-MNI152NLin2009aSym"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("maps") / "study"
    phantoms = {
        x: make_phantom(
            replace(SMALL, lesions=(PhantomLesion((x, -14, 22), levels=(0.6,) * 4),) if x else ())
        )
        for x in set(LESIONS.values())
    }
    for draw, (label, x) in enumerate(LESIONS.items()):
        scan = warped_scan(phantoms[x].scan(draw))
        # People differ by a few per cent from place to place.
        field = ndimage.gaussian_filter(np.random.default_rng(draw).normal(size=GRID.shape), 3)
        data = scan.data * (1 + 0.04 * field / field.std()).astype(np.float32)[..., None]
        pet = write_image(root / f"sub-{label}/pet/sub-{label}_pet.nii", data, scan.affine)
        pet.with_suffix(".json").write_text(sidecar_json(scan))
        if x or label == "c1":
            lesion = warped(replace(phantoms[x].roi, data=phantoms[x].roi.data * 1.0)) > 0.5
            write_image(root / f"masks/{label}.nii", lesion, GRID.affine)
    maps = {
        n: write_image(root / f"{n}.nii", one.data, one.affine) for n, one in tissue_maps().items()
    }
    rows = (f"sub-{n}\t{'<b>stroke' if x else 'control'}\n" for n, x in LESIONS.items())
    (root / "participants.tsv").write_text("participant_id\tgroup\n" + "".join(rows))
    options = {
        "atlas": write_atlas(root / "atlas_space-MNI.nii"),
        "reference_labels": ["cerebellum"],
    }
    options |= {"roi": "masks/{sub}.nii", "roi_optional": True, "realign": False, "fwhm": 6}
    found = slmm.run_batch(root, root / "out", tissue_maps=maps, mni=True, workers=1, **options)
    assert [row["status"] for row in found] == ["done"] * len(LESIONS), found
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


@pytest.fixture(scope="module")
def sided(original):
    return slmm.analyse_study(original, original / "out", voxelwise=True, ipsilateral=True, **GROUP)


def value_at(image, point):
    return image.data[*np.rint(apply_affine(np.linalg.inv(image.affine), point)).astype(int)]


def test_the_summary_says_who_had_no_mask_and_the_maps_have_bids_names(original):
    masks = [row["lesion_mask"] for row in read_tsv(original / "out/summary.tsv")]
    assert masks == [f"{label}.nii" if x else "none" for label, x in LESIONS.items()]
    folder = original / "out/sub-p1/pet"
    for name, ending in (("dvr", "desc-dvr_mimap"), ("roi", "desc-lesion_mask")):
        named = folder / f"sub-p1_{SPACE}_{ending}.nii.gz"
        assert named.read_bytes() == (folder / f"sub-p1_slmm/mni/{name}.nii.gz").read_bytes()


def test_lesions_of_either_side_meet_on_the_left(sided, original):
    first = sided.maps.clusters[0]
    assert first["direction"] == "higher" and first["p_fwe"] < 0.05 and first["volume_ml"] > 15
    assert np.linalg.norm([first["x"] + 32, first["y"] + 14, first["z"] - 22]) < 24
    assert "ipsilateral" in first["regions"] and "contralateral" not in first["regions"]
    for name, least in (("lesion_overlap", 5), ("z_sub-p1_pet", 3), ("clusters_-b-stroke", 1)):
        image = slmm.load_image(original / f"out/maps/{name}.nii.gz")
        assert value_at(image, (-32, -14, 22)) >= least > abs(value_at(image, (32, -14, 22)))
    assert sum(one.is_mirrored for one in sided.members if one.is_control) == 2


def test_the_table_of_differences(sided, original):
    rows = {(row["table"], row["name"]): row for row in sided.differences}
    lesion = rows["lesions", "lesion"]
    assert (
        lesion["against"] == "mirror" and lesion["difference_low"] > 0.5 and lesion["p_fwe"] < 0.01
    )
    assert rows["zones", "core"]["difference"] > rows["zones", "3-6 mm"]["difference"]
    own, other = (rows["regions", f"{side} front"] for side in ("ipsilateral", "contralateral"))
    for row, labels in ((own, (1, 2)), (other, (2, 1))):
        values = [
            one.value(labels[LESIONS[one.participant] > 0]) for one in sided.people["<b>stroke"]
        ]
        assert row["mean"] == pytest.approx(np.mean(values))
    assert own["difference"] > other["difference"]
    assert np.isnan(rows["regions", "cerebellum"]["p"])
    assert len(read_tsv(original / "out/differences.tsv")) == len(rows)


def test_without_that_option_each_keeps_their_side_and_no_old_map_stays(sided, root):
    group = slmm.analyse_study(root, root / "out", **GROUP)
    overlap = group.maps.image("lesion_overlap")
    assert [value_at(overlap, (x, -14, 22)) for x in (-32, 32)] == [2, 3]
    assert sorted(one.name for one in (root / "out/maps").iterdir()) == sorted(
        f"{name}.nii.gz" for name in group.maps.names
    )
    assert not (root / "out/clusters.tsv").exists()
    np.testing.assert_equal(group.z_scores, sided.z_scores)


def test_a_narrower_run_loses_nothing(sided, root, run_cli):
    def contents():
        return {one.name: one.read_bytes() for one in (root / "out").iterdir() if one.is_file()}

    before = contents()
    command = ("batch", root, root / "out", "group", "--controls", "group=control", "--voxelwise")
    command += ("--filter", "sub=c1,c2,c3,p1,p2", "--workers", 1)
    status, out, said = run_cli(*command)
    assert status == 0 and "too few for any cluster" in said and contents() == before
    [folder] = (root / "out").glob("group_*")
    assert folder.name in out and len(slmm.load_norms(folder).scans) == 3
    assert (
        run_cli(*command, "--overwrite")[0] == 0 and len(slmm.load_norms(root / "out").scans) == 3
    )


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed.")
def test_the_page_in_a_browser(sided, original, tmp_path):
    page = original / "out/group.html"
    seen = measured(page, tmp_path)
    assert seen["overflow"] <= 0 and seen["broken"] == seen["fetched"] == 0
    assert list(seen["tops"])[1:5] == ["Warnings", "Maps", "Clusters", "Differences"]
    text = page.read_text()
    assert "<b>" not in text and "Stands for sub-p1: the only scan" in text
    assert all((page.parent / link).is_file() for link in re.findall(r'href="([^"#]+)"', text))


def test_the_dock(root, user):
    dock = user.dock("Study and controls")
    dock.bids_dir.text.value, dock.out_dir.text.value = str(root), str(root / "out")
    assert (
        dock.scans.table.rowCount() == len(LESIONS)
        and "MNI space" in dock.scans.rows[0]["verdicts"]
    )
    dock.scans.table.selectRow(4)
    dock.scans.table.cellDoubleClicked.emit(4, 0)
    assert [one.provenance.scan.name for one in user.results] == ["sub-p1_pet"]
    fields = dock.groups.fields
    fields["voxelwise"].value = fields["ipsilateral"].value = True
    fields["permutations"].value = "400"
    for _ in range(2):
        assert "4 controls" in user.press(dock, dock.run)
        shown = [layer.name.rpartition(": ")[2] for layer in user.viewer.layers if layer.visible]
        assert shown == ["MNI template", "clusters of <b>stroke"]
    dock.groups.patient.value = "sub-p2_pet"
    assert user.viewer.layers[-1].visible and user.viewer.layers[-1].data.max() > 3


def test_the_dock_runs_the_scans_and_can_be_cancelled(root, user):
    dock = user.dock("Study and controls")
    dock.bids_dir.text.value, dock.filters.value = str(root), "sub=c1,c2,c3"
    dock.scans.segment.value = dock.scans.mni.value = False
    dock.scans.fwhm.value = "6"
    dock.run_scans.native.click()
    job = dock.job
    user.until(lambda: bool(dock.scans.rows) or dock.job is None)
    dock.cancel.native.click()
    job.thread.join(120)
    assert "Cancelled" in user.wait(dock) and not job.thread.is_alive()
    assert re.search(r"\d unchanged", user.press(dock, dock.run_scans))
    assert [row["status"] for row in read_tsv(root / "derivatives/slmm/summary.tsv")].count(
        "failed"
    ) == 0
    assert dock.scans.table.rowCount() == 3 and dock.page.enabled
