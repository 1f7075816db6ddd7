"""A user's program, written against release 0.2.0. It must run unchanged in every later one.

It runs in a folder with pet.nii.gz, pet.json, lesion.nii.gz and brain.nii.gz, and uses what that
release added.
"""

import csv
import json
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

import napari_slmm as slmm

FLAGS = {
    "info": "--timing --series --flip --json",
    "realign": "--out --drop-frames --timing --series --flip --overwrite",
    "register": "--to --out --also --timing --series --flip --overwrite",
    "basis": "--blood-column --flip",
    "unmix": "--anatomy --realign --register --drop-frames --flip",
    "quantify": "--out --curves --model --reference --reference-labels --t-star --k2prime --window "
    "--atlas --atlas-names --raw --timing --pet --report --mri --overwrite",
    "batch": "--participant_label --filter --raw-dir --anatomy --realign --register --drop-frames "
    "--quantify --model --reference --reference-labels --t-star --k2prime --window --atlas "
    "--atlas-names --raw",
}


def use_the_library(viewer):
    scan = slmm.load_pet("pet.nii.gz", timing="pet.json", flip=None)
    assert slmm.load_pet("pet.nii.gz", flip="x").n_frames == 20
    lesion, brain = slmm.load_mask("lesion.nii.gz", labels=[1]), slmm.load_image("brain.nii.gz")
    spoilt = scan.data * np.where(np.arange(20) == 15, 3, 1).astype(np.float32)
    [finding] = slmm.check_frames(slmm.Scan(spoilt, scan.affine, scan.timing))
    assert 16 in finding.frames and finding.kind and finding.message
    assert scan.without_frames(numbers=[16]).n_frames == 19

    seen = []
    still = slmm.realign(scan, drop_frames=range(8, 19), progress=seen.append)
    assert still.motion.parameters.shape == (still.scan.n_frames, 6) and still.in_view.any()
    assert still.save("still.nii.gz").exists()
    t1 = slmm.Volume(scan.data[..., 3:9].mean(axis=3), scan.affine, "t1")
    moved = slmm.register(t1, to=scan, also=["lesion.nii.gz"], progress=seen.append)
    assert len(moved.images) == 2 and np.allclose(moved.matrix, np.eye(4), atol=1)
    moved.save("moved")

    settings = slmm.Settings(
        fwhm=5, realign=False, drop_frames=(2,), anatomy_weight=20, variation_smoothness=None
    )
    first = slmm.unmix(scan, lesion, mask=brain, settings=settings)
    assert first.excess[lesion.data].mean() > 0.2
    assert first.variation.shape[3] == first.variation_curves.shape[1]
    gray, white = first.abundance("gray"), first.abundance("white")
    labels = (brain.data * np.where(gray > white, 1, 2)).astype(np.uint8)
    halves = labels + 2 * (np.indices(labels.shape)[0] > len(labels) // 2) * (labels > 0)
    for name, image in (("dseg", labels), ("atlas", halves)):
        nibabel.Nifti1Image(image.astype(np.uint8), scan.affine).to_filename(f"{name}.nii.gz")
    Path("names.tsv").write_text("index\tname\n1\tgray\n2\twhite\n3\tfar gray\n4\tfar white\n")
    basis = slmm.learn_basis(scan, lesion, anatomy="dseg.nii.gz", fwhm=5)
    start = slmm.initialize(scan, lesion, basis=basis, anatomy="dseg.nii.gz", fwhm=5)
    result = slmm.unmix(scan, lesion, start=start, fwhm=5)
    result.save("result")
    Path("blood.tsv").write_text("time\tmine\n0\t0\n30\t100\n60\t30\n300\t8\n3600\t2\n")
    assert slmm.simulate_basis(scan, blood="blood.tsv", blood_column="mine").curves.any()
    assert slmm.inspect_curves(scan, lesion).measured.shape == (20,)

    atlas = {"atlas": "atlas.nii.gz", "atlas_names": "names.tsv", "reference_labels": [1]}
    found = slmm.quantify(
        result, model="logan", t_star=20, k2prime=0.1, **atlas, progress=seen.append
    )
    assert [row["name"] for row in found.regions] == ["gray", "white", "far gray", "far white"]
    assert found.lesions[0]["dvr_low"] > 1 and found.lesions[0]["binds"] and found.r1 is None
    assert found.dvr.shape == found.dvr_se.shape == labels.shape and "reference" in found.curves
    found.save("numbers")
    assert slmm.quantify(result, model="srtm2", reference=labels == 1).r1.any()
    assert slmm.quantify(result, model="suvr", window=(40, 60), raw=True).dvr.any()
    tabled = slmm.quantify_curves(found.curves, "reference", scan.timing, t_star=20, k2prime=0.1)
    again = {row["name"]: row["dvr"] for row in tabled.regions}
    assert again["white"] == pytest.approx(found.regions[1]["dvr"], rel=0.01)
    assert slmm.quantify_curves("numbers/tacs.tsv", "gray", model="suvr", window=(40, 60)).regions
    assert slmm.write_report(result, "report.html", mri=t1, quantities=found).exists()
    assert slmm.add_result(viewer, result)


def use_the_command(run):
    """After `use_the_library`, whose files it reads."""
    for command, flags in FLAGS.items():
        assert set(flags.split()) <= set(re.findall(r"--[\w-]+", run(f"{command} --help")))
    assert json.loads(run("info pet.nii.gz --flip x --json"))["shape"][3] == 20
    run("realign still.nii.gz --drop-frames 2 --out again.nii.gz")
    run("register moved/t1.nii.gz --to pet.nii.gz --also lesion.nii.gz --out again")
    assert len(json.loads(Path("again/registration.json").read_text())["matrix"]) == 4
    atlas = "--atlas atlas.nii.gz --atlas-names names.tsv --reference-labels 1"
    logan = "--t-star 20 --k2prime 0.1 --pet pet.nii.gz"
    run(f"quantify result {atlas} {logan} --out numbers --overwrite")
    reference = "--reference dseg.nii.gz --reference-labels 1"
    run(f"quantify result --model suvr --window 40,60 --raw {reference} --out suvr")
    table = "--curves numbers/tacs.tsv --timing pet.json"
    run(f"quantify {table} --reference gray --model srtm2 --out t")
    with Path("numbers/regions.tsv").open() as file:
        assert float(next(csv.DictReader(file, delimiter="\t"))["dvr"]) == pytest.approx(
            1, abs=0.05
        )
    assert Path("suvr/dvr.nii.gz").exists() and Path("t/regions.tsv").exists()
    shutil.rmtree("result")
    run("unmix pet.nii.gz --anatomy dseg.nii.gz --drop-frames 2,3 --fwhm 5 --out result")
