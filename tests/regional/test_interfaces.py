"""The same twin, and the real slice, from the command line, in a batch and in the viewer."""

import shutil

import pytest
from conftest import read_tsv, write_image

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json

CEREBELLUM = ("--reference-labels", "Left-Cerebellum-Cortex,47")


@pytest.fixture(scope="module")
def files(tmp_path_factory, twin):
    """A study of one scan, with the MRI's labels and the outline at its top."""
    root = tmp_path_factory.mktemp("study")
    pet = write_image(root / "sub-1/pet/sub-1_pet.nii", twin.scan.data, twin.scan.affine)
    pet.with_suffix(".json").write_text(sidecar_json(twin.scan))
    labels, outline = (
        write_image(root / f"{name}.nii.gz", image.data.astype("i2"), image.affine)
        for name, image in (("gtmseg", twin.labels), ("lesion", twin.outline))
    )
    return root, pet, labels, outline


@pytest.fixture(scope="module")
def expected(unmixed_twin):
    return values(slmm.quantify(unmixed_twin, reference_labels=[8, 47]).regions)


def values(rows):
    return {row["name"]: float(row["dvr"]) for row in rows if row["name"].startswith("ctx")}


def test_the_commands(files, expected, run_cli, tmp_path):
    _, pet, labels, outline = files
    result = tmp_path / "result"
    assert run_cli("unmix", pet, "--roi", outline, "--atlas", labels, "--out", result)[0] == 0

    def table(source, *options):
        out = tmp_path / "numbers"
        arguments = (source, *CEREBELLUM, *options, "--out", out, "--overwrite")
        status, _, err = run_cli("quantify", *arguments)
        assert status == 0, err
        return read_tsv(out / "regions.tsv")

    ours = table(result)
    assert values(ours) == pytest.approx(expected, rel=1e-3)
    assert list(ours[0])[-11:-6] == ["uncorrected", "tissue", "caveat", "flow", "fit_caveat"]
    plain = table(pet, "--atlas", labels, "--pvc", "none")
    assert plain[0]["uncorrected"] == "all partial volume"
    assert table(result, "--raw") == table(result, "--pvc", "none")
    assert values(table(result, "--atlas", labels, "--raw")) == pytest.approx(values(plain), 0.02)
    for gtm in (table(result, "--pvc", "gtm"), table(pet, "--atlas", labels, "--pvc", "gtm")):
        assert values(gtm) == pytest.approx(expected, rel=0.2)
    status, _, err = run_cli("quantify", pet, "--out", tmp_path / "refused")
    assert status == 2 and "quantify it with --pvc gtm" in err


@pytest.mark.slow
def test_a_batch(files, expected, run_cli, tmp_path):
    root, _, labels, outline = files
    options = ("--roi", outline.name, "--anatomy", labels.name, "--quantify", *CEREBELLUM)
    assert run_cli("batch", root, tmp_path, *options, "--workers", 1)[0] == 0
    rows = read_tsv(tmp_path / "regions.tsv")
    assert values(rows) == pytest.approx(expected, rel=1e-3) and rows[0]["pvc"] == "slmm"


@pytest.mark.slow
def test_the_docks(files, expected, user):
    user.open(*files[1:])
    start, labels = user.dock("Initialization"), user.viewer.layers["gtmseg"]
    assert start.inputs.anatomy.value is labels and not start.inputs.atlas.native.isHidden()
    start.inputs.atlas.value = labels
    unmixing = user.dock("SLMM unmixing")
    user.press(unmixing, unmixing.run)
    dock = user.dock("Quantify")
    dock.kinetics.reference.value = CEREBELLUM[1]
    user.press(dock, dock.run)
    assert values(dock.quantities.regions) == pytest.approx(expected, rel=1e-3)
    assert user.viewer.layers["zones (SLMM)"].data.max() == len(dock.quantities.zones) >= 5
    dock.findings.zones.selectRow(0)
    assert "mm from the edge" in dock.findings.plot.figure.axes[0].get_xlabel()
    dock.pvc.value = "gtm"
    assert "GTM" in user.press(dock, dock.run)
    assert values(
        user.run_script(dock, dock.exports.script)["quantities"].regions
    ) == pytest.approx(values(dock.quantities.regions))


def test_the_real_slice_gives_the_same_everywhere(shared, user, run_cli, tmp_path):
    folder, roi = tmp_path / "study/sub-1/pet", shared / "real-slice/slice_roi.nii.gz"
    folder.mkdir(parents=True)
    for ending in ("json", "nii.gz"):
        pet = shutil.copy(shared / f"real-slice/slice_pet.{ending}", folder / f"sub-1_pet.{ending}")
    options = ("--roi", roi, "--fwhm", 0)
    assert run_cli("unmix", pet, *options, "--out", tmp_path / "result")[0] == 0
    assert run_cli("quantify", tmp_path / "result", "--out", tmp_path / "one")[0] == 0
    assert run_cli("batch", tmp_path / "study", tmp_path / "all", *options, "--quantify")[0] == 0
    user.open(pet, roi)
    unmixing = user.dock("SLMM unmixing")
    unmixing.inputs.fwhm.value = "0"
    user.press(unmixing, unmixing.run)
    dock = user.dock("Quantify")
    user.press(dock, dock.run)
    shown = dock.quantities.lesions[0]
    assert shown["binds"] and shown["dvr_low"] > 1
    for name in ("one", "all"):
        saved = read_tsv(tmp_path / name / "lesions.tsv")[0]
        assert float(saved["dvr"]) == pytest.approx(shown["dvr"], rel=1e-3)
