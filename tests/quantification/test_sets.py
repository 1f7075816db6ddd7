"""Regions that are taken together, and uncorrected values beside the corrected ones."""

import pytest
from conftest import read_tsv

import napari_slmm as slmm
from napari_slmm.io.tables.label_sets import named_set
from napari_slmm.quantification.rows import is_newest_column

CEREBELLUM = {"reference_labels": ["cerebellar cortex"]}


def test_a_set_is_the_region_that_its_labels_would_make(unmixed_twin, twin):
    found = slmm.quantify(unmixed_twin, sets=["usual", "putamen+10"], with_raw=True, **CEREBELLUM)
    sets = {row["name"]: row for row in found.sets}
    assert sets["cerebellar cortex"]["dvr"] == pytest.approx(1)
    assert sets["cerebellar cortex"]["raw_dvr"] == pytest.approx(1)
    assert sets["putamen+10"]["labels"] == "12 51 10"
    joined = twin.labels.data.copy()
    joined[joined == 51] = 12
    atlas = slmm.Volume(joined, twin.labels.affine, "aseg")
    [row] = (
        r
        for r in slmm.quantify(unmixed_twin, atlas=atlas, **CEREBELLUM).regions
        if r["label"] == 12
    )
    assert sets["putamen"]["dvr"] == pytest.approx(row["dvr"], rel=3e-3)
    assert sets["putamen"]["volume_ml"] == pytest.approx(row["volume_ml"])

    raw = slmm.quantify(unmixed_twin, pvc="none", **CEREBELLUM)
    for table in ("regions", "lesions", "zones"):
        assert [released(row)[-1] for row in getattr(found, table)] == ["raw_dvr"] * len(
            getattr(raw, table)
        )
        assert [row["raw_dvr"] for row in getattr(found, table)] == pytest.approx(
            [row["dvr"] for row in getattr(raw, table)], nan_ok=True
        )


def test_sets_from_the_command_line(unmixed_twin, result, run_cli, tmp_path):
    folder, out = unmixed_twin.save(tmp_path / "result"), tmp_path / "out"
    status, printed, _ = run_cli("quantify", folder, "--sets", "thalamus", "--out", out)
    assert status == 0 and "thalamus" in printed and len(read_tsv(out / "sets.tsv")) == 1
    assert run_cli("quantify", folder, "--out", out, "--overwrite")[0] == 0
    assert not (out / "sets.tsv").exists()
    with pytest.raises(slmm.InputError, match="Did you mean"):
        slmm.quantify(unmixed_twin, sets=["left-putamn"])
    with pytest.raises(slmm.InputError, match="need an atlas"):
        slmm.quantify(result, sets=["putamen"])


def test_the_thalamus_is_found_under_its_older_name():
    names = ["Left-Thalamus-Proper", "Right-Thalamus-Proper*", "Left-Putamen"]
    assert named_set("thalamus", names) == named_set("Thalamus-Proper", names) == names[:2]
    assert named_set("left thalamus", names) == names[:1]


def released(row):
    return [name for name in row if not is_newest_column(name)]
