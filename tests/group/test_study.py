"""The group level, norms for one patient, and SVCA, on the drawn study."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import read_tsv, with_scan_record
from drawn_study import OPTIONS, TABLE, run_study
from simulated.twin_disease import TEMPORAL

import napari_slmm as slmm

pytestmark = pytest.mark.slow
CEREBELLUM = {"reference_labels": (8, 47)}
PATIENT = "sub-05/ses-0/pet/sub-05_ses-0_slmm"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return run_study(tmp_path_factory.mktemp("group") / "study")


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


@pytest.fixture(scope="module")
def patient(original):
    return slmm.load_result(original / "out" / PATIENT).with_scan()


def analyse(root, **options):
    return slmm.analyse_study(root, root / "out", **{"controls": "group=control"} | options)


def scores(root, scan):
    rows = read_tsv(root / "out/regions.tsv")
    return {int(r["label"]): float(r["z_score"]) for r in rows if r["scan"] == f"{scan}_pet"}


def test_the_patient_stands_out_where_the_disease_is(original):
    found = scores(original, "sub-05_ses-0")
    cortex = {label: z for label, z in found.items() if label > 1000}
    assert np.mean([z > 2 for label, z in cortex.items() if label in TEMPORAL]) >= 0.5
    assert np.mean([z > 2 for label, z in cortex.items() if label not in TEMPORAL]) <= 0.1
    columns = list(read_tsv(original / "out/regions.tsv")[0])
    assert columns[-8:-5] == ["pvc", "z_score", "dvr_more_gray"]
    norms = json.loads((original / "out/norms.json").read_text())
    assert (norms["format_version"], norms["controls"]) == (2, 4)


def test_a_groups_name_stays_text(root):
    (root / "participants.tsv").write_text(TABLE.replace("patient", "=ms<b>$\\frac$"))
    analyse(root)
    page = (root / "out/group.html").read_text()
    assert "=ms&lt;b&gt;" in page and "<b>" not in page and "ICC(1,1)" in page
    assert read_tsv(root / "out/groups.tsv")[1]["group"].startswith("'=ms")


def test_a_control_is_scored_without_either_of_its_scans(original):
    others = slmm.learn_norms(sorted(original.glob("out/sub-0[234]/*/pet/*_slmm")))
    for folder in sorted(original.glob("out/sub-01/*/pet/*_slmm"), reverse=True):
        rows = slmm.quantify(folder, norms=others, **CEREBELLUM).regions
        expected = scores(original, folder.name.removesuffix("_slmm"))
        assert {r["label"]: r["z_score"] for r in rows} == pytest.approx(expected, abs=1e-3)
    with pytest.warns(slmm.SlmmWarning, match="is one of the controls"):
        slmm.quantify(folder, norms=original / "out", **CEREBELLUM)


def test_one_new_patient_gets_the_same_scores_painted_on_the_atlas(original, run_cli, tmp_path):
    options = ("--reference-labels", "47,8", "--norms", original / "out/norms.json", "--report")
    status, out, err = run_cli("quantify", original / "out" / PATIENT, *options, "--out", tmp_path)
    assert status == 0 and "temporal" in out, err
    found = {int(r["label"]): float(r["z_score"]) for r in read_tsv(tmp_path / "regions.tsv")}
    assert found == pytest.approx(scores(original, "sub-05_ses-0"), abs=1e-3)
    image = slmm.load_image(tmp_path / "z_score.nii.gz")
    labels = slmm.load_image(original / "labels/05_0.nii.gz").values_on(image.grid, order=0)
    assert np.median(image.data[labels == 49]) == pytest.approx(found[49], abs=1e-3)
    assert "painted on the atlas" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tracer": "PiB"}, r"the tracer is PiB, where the controls have \[11C\]PBR28"),
        ({"model": "suvr"}, "the model is suvr with window = .* where the controls have logan"),
        ({"t_star": 5}, r"the model is logan with t\* = 5 min"),
        ({"k2prime": 0.1}, "and k2' = 0.1 1/min, where"),
        ({"reference_labels": [174]}, r"the reference is label\(s\) 174 .* have label\(s\) 8, 47"),
        ({"pvc": "none"}, "the PVC is none, .* where the controls have slmm"),
        ({"atlas": "lobes"}, "the atlas is another"),
        ({"covariates": {"age": 50}}, "do not depend on age"),
    ],
)
def test_norms_that_do_not_fit_are_refused(original, patient, change, cause):
    options = CEREBELLUM | change
    # The same tracer under another spelling is no difference.
    result = with_scan_record(patient, tracer=options.pop("tracer", "pbr-28"))
    if "atlas" in options:
        labels = slmm.load_image(original / "labels/05_0.nii.gz")
        options["atlas"] = replace(labels, data=np.minimum(labels.data, 1000), source=None)
    with pytest.raises(slmm.InputError, match=cause):
        slmm.quantify(result, norms=original / "out/norms.json", **options)


def test_covariates(root, patient):
    (root / "participants.tsv").write_text(TABLE.replace("\t65", "\tn/a"))
    with pytest.warns(slmm.SlmmWarning, match="sub-05 has no z scores. .* depend on age"):
        group = analyse(root, covariates=["Age"])
    rows = [row for row in group.z_scores if row["label"] == 49 and "ses-0" in row["scan"]]
    slope = np.polyfit([37, 44, 51, 58], [row["dvr"] for row in rows], 1)[0]
    saved = {row["label"]: row for row in slmm.load_norms(root / "out").regions}
    assert saved[49]["slopes"] == pytest.approx([slope])
    options = {"norms": root / "out", **CEREBELLUM}
    with pytest.raises(slmm.InputError, match="depend on age, which is not given"):
        slmm.quantify(patient, **options)
    with pytest.warns(slmm.SlmmWarning, match="age of 90 lies far outside"):
        slmm.quantify(patient, covariates={"age": "90"}, **options)


def test_nobody_is_dropped_in_silence(root, run_cli):
    (root / "participants.tsv").write_text(TABLE.replace("sub-05", "sub-09") + "sub-06\tn/a\t1\n")
    shutil.copytree(root / "sub-05", root / "sub-06")
    (root / "out/sub-04/ses-0/pet/sub-04_ses-0_slmm/regions.tsv").write_text("")
    summary = root / "out/summary.tsv"
    summary.write_text(summary.read_text().replace("ses-1_pet\tdone", "ses-1_pet\tfailed"))
    for pet in root.glob("sub-06/*/pet/*"):
        pet.rename(pet.with_name(pet.name.replace("05", "06")))
    status, _, err = run_cli(
        "batch", root, root / "out", "group", "--controls", "Group=Control", "--workers", 1
    )
    page = (root / "out/group.html").read_text()
    for words in (
        "Not in participants.tsv, and so in no group: sub-05",
        "Without a group in participants.tsv, and so in no group: sub-06",
        "but without a dynamic scan: sub-09",
        "sub-04_ses-0_pet. Its result was changed",
        "sub-01_ses-1_pet. It failed",
        "sub-06_ses-0_pet. It was not run",
    ):
        assert words in err and words in page
    assert status == 0 and scores(root, "sub-05_ses-0")


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (
            TABLE.replace("control", "n/a", 2),
            {},
            "Too few controls: there are 2.* sub-01 and sub-02",
        ),
        (TABLE, {"controls": "group=healthy"}, "Nobody in .* has group=healthy"),
        (TABLE, {"controls": "control"}, "COLUMN=VALUE"),
        (TABLE, {"covariates": ["sex"]}, "no column 'sex'"),
        (TABLE, {"covariates": ["group"]}, "do not differ in group"),
        (TABLE.replace("\t44", "\told"), {"covariates": ["age"]}, "at least 4.* of sub-02"),
        (TABLE + "sub-01\tms\t37\n", {}, "sub-01 twice"),
        ("subject\tgroup\n", {}, "no column participant_id"),
    ],
)
def test_a_bad_table_leaves_the_earlier_norms(root, table, options, cause):
    before = (root / "out/norms.json").read_bytes()
    (root / "participants.tsv").write_text(table)
    with pytest.raises(slmm.InputError, match=cause):
        analyse(root, **options)
    assert (root / "out/norms.json").read_bytes() == before


def test_a_table_that_a_spreadsheet_saved(root):
    before = scores(root, "sub-05_ses-0")
    table = TABLE.replace("\t", ";").replace("sub-0", "").replace("\n", ";;\r\n").upper()
    (root / "participants.tsv").write_text(table, encoding="utf-16")
    assert analyse(root).warnings == () and scores(root, "sub-05_ses-0") == before


def test_the_retest_table(original):
    rows = read_tsv(original / "out/regions.tsv")
    one, other = (
        float(r["dvr"]) for r in rows if (r["participant_id"], r["label"]) == ("sub-01", "49")
    )
    [row] = [row for row in read_tsv(original / "out/retest.tsv") if row["label"] == "49"]
    assert (row["people"], row["icc"]) == ("1", "n/a")
    assert float(row["variability"]) == pytest.approx(200 * abs(one - other) / (one + other))


def test_a_second_run_of_the_scans_keeps_the_scores(root, run_cli):
    before = scores(root, "sub-05_ses-0")
    assert "6 unchanged" in run_cli("batch", root, root / "out", *OPTIONS)[1]
    assert scores(root, "sub-05_ses-0") == before
    assert "sets the scans against" in (root / "out/index.html").read_text()


@pytest.mark.parametrize("pvc", ["slmm", "gtm", "none"])
def test_svca_finds_gray_matter(original, patient, pvc, tmp_path):
    labels = slmm.load_image(original / "labels/05_0.nii.gz")
    found = slmm.quantify(patient, reference="svca", norms=original / "out", pvc=pvc)
    assert "There are no z scores" in " ".join(found.notes)
    # So coarse a scan of so thin a cortex has few voxels of pure gray matter.
    is_small = found.reference.sum() * patient.grid.voxel_ml < 5
    assert ["SVCA finds only" in text for text in found.warnings] == [True] * int(is_small)
    on_grid = labels.values_on(patient.grid, order=0)
    gray, white = (found.svca_weights[np.isin(on_grid, one)].mean(0) for one in ((8, 47), (2, 41)))
    assert gray[0] > white[0] and white[1] > gray[1]
    cortex = [row["dvr"] for row in found.regions if row["label"] in (1008, 1011, 1024, 1028)]
    # Uncorrected, the cortex loses more to the blur than the thicker gray matter that was found.
    assert np.mean(cortex) < 0.9 if pvc == "none" else abs(np.mean(cortex) - 1) < 0.12
    assert (found.save(tmp_path) / "svca_weights.nii.gz").exists()


def test_norms_that_were_made_with_svca_bring_it_and_give_scores(original, patient):
    folders = sorted(original.glob("out/sub-0[234]/*/pet/*_slmm"))
    first = {"reference": "svca", "norms": original / "out"}
    norms = slmm.learn_norms(slmm.quantify(folder, **first) for folder in folders)
    found = slmm.quantify(patient, norms=norms)
    temporal = [row["z_score"] for row in found.regions if row["label"] in TEMPORAL]
    assert found.reference_kind == "svca" and np.median(temporal) > 1


def test_svca_needs_norms_of_the_same_tracer(original, patient):
    with pytest.raises(slmm.InputError, match="Give their norms"):
        slmm.quantify(patient, reference="svca")
    other = with_scan_record(patient, tracer="PiB")
    with pytest.raises(slmm.InputError, match="the tracer is PiB"):
        slmm.quantify(other, reference="SVCA", norms=original / "out")


def test_the_docks(root, user):
    dock = user.dock("Study and controls")
    assert "Choose the data set" in user.press(dock, dock.run)
    dock.bids_dir.text.value = str(root)
    user.will_pick(root / "out")
    dock.out_dir.browse.native.click()
    assert "4 controls" in user.press(dock, dock.run)
    assert dock.groups.tables["Regions"].rowCount() > 20 and dock.groups.plot.figure.axes[0].lines
    assert user.run_script(dock, dock.script)["group"].z_scores == dock.group.z_scores

    user.open(root / "out" / PATIENT)
    dock = user.dock("Quantify")
    dock.kinetics.reference.value, dock.fields["norms"].text.value = (
        "8, 47",
        str(root / "out/norms.json"),
    )
    assert "against 4 controls" in user.press(dock, dock.run)
    found = {row["label"]: row["z_score"] for row in dock.quantities.regions}
    assert found == pytest.approx(scores(root, "sub-05_ses-0"), abs=1e-3)
    assert user.viewer.layers["z score (SLMM)"].data.max() > 2
    dock.kinetics.reference.value = "svca"
    assert "SVCA finds" in user.press(dock, dock.run)
    assert user.viewer.layers["SVCA gray (SLMM)"].data.max() > 0.5
    assert user.run_script(dock, dock.exports.script)["quantities"].reference_kind == "svca"


def test_a_batch_with_norms_takes_the_covariates_from_the_table(root, run_cli, tmp_path):
    analyse(root, covariates=["age"]).norms.save(path := tmp_path / "norms.json")
    expected = scores(root, "sub-05_ses-0")
    options = (*OPTIONS, "--norms", path, "--participant-label", "05")
    assert run_cli("batch", root, root / "new", *options)[0] == 0
    rows = read_tsv(root / "new/regions.tsv")
    assert {int(r["label"]): float(r["z_score"]) for r in rows} == pytest.approx(expected, abs=1e-3)


def test_norms_of_format_version_1_open():
    path = Path(__file__).parents[1] / "saved/version-3/norms.json"
    norms, saved = slmm.load_norms(path), json.loads(path.read_text())
    assert json.loads(norms.to_json()) | {"package_version": ""} == saved | {
        "package_version": "",
        "format_version": 2,
        "blood_volume": None,
        "obtained": None,
        "segmenter": None,
        "scan_end": 60.0,
    }
    assert norms.classes.tacs.shape == (14, 4) and norms.covariates[0].name == "age"
