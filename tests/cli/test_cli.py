import json

import nibabel
import numpy as np
import pytest
from conftest import read_tsv, t1_of_head, write_image

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json


@pytest.fixture
def unmix(run_cli, on_disk):
    def run(out, *options):
        masks = ("--roi", on_disk / "lesion.nii.gz", "--mask", on_disk / "brain.nii.gz")
        return run_cli("unmix", on_disk / "pet.nii.gz", *masks, "--fwhm", 5, "--out", out, *options)

    return run


def test_the_command_gives_the_numbers_of_the_api(unmix, result, tmp_path):
    assert unmix(tmp_path / "out", "--derived", "--report")[0] == 0
    assert np.array_equal(slmm.load_result(tmp_path / "out").abundances, result.abundances)
    assert all((tmp_path / "out" / name).exists() for name in ("corrected.nii.gz", "report.html"))
    status, _, err = unmix(tmp_path / "out")
    assert status == 2 and "--overwrite" in err


def test_options_override_saved_settings(unmix, tmp_path):
    saved = slmm.Settings(preset="paper", seed=4, sparsity=0.5).save(tmp_path / "settings.json")
    options = (
        "--settings",
        saved,
        "--seed",
        6,
        "--set",
        "n_tissues=3",
        "--set",
        "start_method=vca",
    )
    assert unmix(tmp_path / "out", *options)[0] == 0
    used = json.loads((tmp_path / "out/result.json").read_text())["settings"]
    assert [used[name] for name in ("sparsity", "seed", "n_tissues", "start_method")] == [
        0.5,
        6,
        3,
        "vca",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--method", "pca"), "method must be one of"),
        (("--fwhm", "wide"), "--fwhm takes numbers"),
        (("--set", "seed"), "NAME=VALUE"),
        (("--timing", "19x60"), "timing has 19 frames, and the image 'pet' has 20"),
        (("--roi-labels", "7"), "has no label 7"),
        (("--correct-decay",), "already corrected"),
    ],
)
def test_bad_options(unmix, tmp_path, options, cause):
    status, _, err = unmix(tmp_path / "out", *options)
    assert (status, err.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
    assert cause in err


def test_from_a_basis_to_answers(unmix, run_cli, on_disk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pet, lesion = on_disk / "pet.nii.gz", on_disk / "lesion.nii.gz"
    assert run_cli("basis", pet, "--roi", lesion, "--fwhm", 5, "--out", "learnt.json")[0] == 0
    assert run_cli("basis", pet, "--k3", "0.08,0.22", "--out", "simulated.json")[0] == 0
    for name in ("learnt", "simulated"):
        assert unmix(name, "--basis", f"{name}.json")[0] == 0
    status, out, err = run_cli(
        "compare", "learnt", "simulated", "--mask", lesion, "--out", "r.tsv", "--figure", "r.png"
    )
    assert status == 0 and "no independent test" in err
    assert all(float(line.split()[1]) > 0.9 for line in out.splitlines()[1:])
    assert (
        run_cli("curves", "learnt", "--region", lesion, "--out", "c.tsv", "--figure", "c.svg")[0]
        == 0
    )
    assert run_cli("derive", "learnt")[0] == run_cli("report", "learnt")[0] == 0
    written = ("r.tsv", "r.png", "c.tsv", "c.svg", "learnt/labels.nii.gz", "learnt/report.html")
    assert all((tmp_path / name).stat().st_size for name in written)


@pytest.mark.slow
def test_realign_register_and_quantify(run_cli, head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    affine, away = head.scan.affine, nibabel.affines.from_matvec(np.eye(3), [30, -20, 10])
    write_image(tmp_path / "pet.nii", head.scan.data, affine)
    (tmp_path / "pet.json").write_text(sidecar_json(head.scan))
    labels = np.select([head.mri["gray"] > 0.5, head.mri["white"] > 0.5], [42, 41]).astype(np.uint8)
    t1 = t1_of_head(head)
    for name, image in {"t1": t1, "aseg": labels, "lesion": head.outline > 0}.items():
        write_image(tmp_path / f"{name}.nii.gz", image, away @ affine)
    inputs = {path: path.read_bytes() for path in tmp_path.iterdir()}

    assert run_cli("realign", "pet.nii", "--drop-frames", 17, "--out", "still.nii.gz")[0] == 0
    assert np.array_equal(slmm.load_pet("still.nii.gz").data, np.delete(head.scan.data, 16, 3))
    assert list(read_tsv(tmp_path / "still_motion.tsv")[0])[:4] == [
        *("trans_x", "trans_y", "trans_z", "rot_x")
    ]

    also = ("--also", "aseg.nii.gz", "--also", "lesion.nii.gz")
    assert run_cli("register", "t1.nii.gz", "--to", "pet.nii", *also, "--out", "moved")[0] == 0
    moved = slmm.load_image("moved/aseg.nii.gz")
    assert np.array_equal(moved.data, labels)
    np.testing.assert_allclose(moved.affine, affine, atol=1.5)
    status, _, err = run_cli(
        "register", "t1.nii.gz", "--to", "pet.nii", "--out", ".", "--overwrite"
    )
    assert status == 2 and "never changed" in err

    masks = ("--roi", "moved/lesion.nii.gz", "--anatomy", "moved/aseg.nii.gz")
    status, _, err = run_cli("unmix", "still.nii.gz", *masks, "--out", "result")
    assert status == 0 and "measured from the anatomy" in err and "Warning" not in err
    options = ("--model", "srtm2", "--atlas", "moved/aseg.nii.gz", "--report")
    status, _, err = run_cli("quantify", "result", *options, "--out", "numbers")
    assert status == 0 and "binding there lowers every value" in err and "TSPO" not in err
    assert read_tsv(tmp_path / "numbers/lesions.tsv")[0]["binds"] == "true"
    names = [row["name"] for row in read_tsv(tmp_path / "numbers/regions.tsv")]
    assert names == ["Right-Cerebral-White-Matter", "Right-Cerebral-Cortex"]
    assert slmm.load_image("numbers/dvr_se.nii.gz").grid.matches(head.scan.grid)

    table = ("--curves", "numbers/tacs.tsv", "--reference", "reference")
    assert run_cli("quantify", *table, "--t-star", 20, "--out", "tabled")[0] == 0
    assert float(read_tsv(tmp_path / "tabled/regions.tsv")[0]["dvr"]) == pytest.approx(1)
    assert all(path.read_bytes() == content for path, content in inputs.items())


@pytest.mark.slow
def test_the_benchmark_scores_every_method(run_cli, tmp_path):
    options = ("--draws", 1, "--voxel-size", 6, "--out", tmp_path, "--overwrite")
    status, out, _ = run_cli("benchmark", *options)
    errors = {row["method"]: row for row in read_tsv(tmp_path / "nmse.tsv")}
    assert status == 0 and "Variance" in out and len(errors) == 9
    start, published, auto = (
        float(errors[name]["specific_abundance_mean"])
        for name in ("K-means", "SLMM paper", "SLMM auto")
    )
    assert auto < published < start
    assert (tmp_path / "maps.png").exists() and (tmp_path / "curves.png").exists()
