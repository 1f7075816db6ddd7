"""A user's program, written against release 0.3.0. It must run unchanged in every later one.

It runs in a folder with pet.nii.gz, pet.json, lesion.nii.gz and brain.nii.gz, and uses what that
release added.
"""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_slmm as slmm

STUDY = Path(__file__).with_name("study")
PET, LABELS = "study/sub-1/pet/sub-1_pet.nii.gz", "study/masks/sub-1_dseg.nii.gz"
MODELLING = (
    "--pvc --shells --active-rim --norms --covariates --blood --blood-column --delay "
    "--blood-volume --sets --with-raw"
)
FLAGS = {
    "unmix": "--atlas",
    "quantify": f"{MODELLING} --fwhm",
    "batch": f"{MODELLING} --controls",
    "benchmark": "--anatomy",
}


def use_the_library(viewer):
    shutil.copytree(STUDY, "study", ignore=shutil.ignore_patterns("out"))
    scan, seen = slmm.load_pet(PET, raw=None), []
    lesion, images = "study/masks/sub-1_lesion.nii.gz", {"anatomy": LABELS, "atlas": LABELS}
    settings = slmm.Settings(fwhm=6, false_call_rate=0.05)
    basis = slmm.learn_basis(scan, lesion, **images, settings=settings)
    start = slmm.initialize(scan, lesion, basis=basis, **images, settings=settings)
    result = slmm.unmix(scan, lesion, start=start, atlas=LABELS, settings=settings)
    assert result.binds.any() and result.flow.shape == result.excess.shape
    step, finding, value, is_sound = next(one for one in result.checks if one.step == "PSF")
    assert step in finding + step and value == pytest.approx(6, abs=1) and is_sound
    assert all(isinstance(one, str) for one in (*result.warnings, *result.notes))
    result.save("result")

    cerebellum = {"reference_labels": ["cerebellar cortex"]}
    found = slmm.quantify(
        result,
        **cerebellum,
        t_star="auto",
        pvc="slmm",
        shells=(4, 8),
        active_rim="1.2*mirror",
        sets=["usual", "thalamus+putamen"],
        with_raw=True,
        progress=seen.append,
    )
    assert found.zones and found.zone_labels.any() and "Logan" in found.methods
    assert "thalamus+putamen" in [row["name"] for row in found.sets]
    assert found.regions[0]["raw_dvr"] > 0 and found.checks[0].is_sound
    assert found.z_score is None and found.svca_weights is None and found.vt is None
    assert slmm.quantify(result, model="mrtm2", **cerebellum).dvr.any()
    gtm = slmm.quantify(scan, pvc="gtm", fwhm=6, atlas=LABELS, **cerebellum)
    assert slmm.write_report(gtm, "gtm.html").exists()

    blood = {"blood": "study/blood.tsv", "delay": 0, "blood_volume": 0.05}
    by_blood = slmm.quantify(result, **blood, blood_column="plasma_radioactivity")
    assert by_blood.vt.any() and by_blood.vt_se.any() and by_blood.regions[0]["vt"] > 0
    assert slmm.quantify(result, model="patlak", **blood).ki_se.shape == result.mask.shape
    for model in ("1tcm", "2tcm", "logan-plasma", "ma1"):
        tacs = {"reference": found.curves["reference"]}
        tabled = slmm.quantify_curves(tacs, None, scan.timing, model=model, **blood)
        assert tabled.regions[0]["vt"] > 0

    norms = slmm.load_norms(STUDY / "out/norms.json")
    scored = slmm.quantify("result", reference_labels=[8, 47], norms=norms, covariates=None)
    assert np.isfinite(scored.regions[0]["z_score"]) and scored.z_score.any()
    assert norms.regions and norms.save("norms.json").exists()
    with pytest.raises(slmm.InputError):
        slmm.learn_norms([found], covariates=None)
    agreement = slmm.reliability([1.0, 2.0, 3.0, 4.0], [1.1, 2.1, 2.9, 4.0])
    assert agreement.icc > 0.9 and agreement.variability < 10 and agreement.people == 4
    with pytest.raises(slmm.InputError):
        slmm.analyse_study("study", "none", controls="group=control", covariates=(), filters=None)
    assert slmm.add_result(viewer, result)


def use_the_command(run):
    """After `use_the_library`, whose files it reads."""
    for command, flags in FLAGS.items():
        assert set(flags.split()) <= set(re.findall(r"--[\w-]+", run(f"{command} --help")))
    cerebellum = "--reference-labels 8,47"
    zones = "--shells 4,8 --active-rim 1.3 --sets usual --with-raw"
    run(f"quantify result {cerebellum} {zones} --norms norms.json --out numbers")
    run(f"quantify {PET} --pvc gtm --fwhm 6,6,7 --atlas {LABELS} {cerebellum} --out gtm")
    run("quantify result --blood study/blood.tsv --delay -2 --blood-volume 0.04 --out blood")
    run("quantify --curves numbers/tacs.tsv --blood study/blood.tsv --t-star auto --out tacs")
    for name, column in {"numbers": "z_score", "gtm": "dvr", "blood": "vt", "tacs": "vt"}.items():
        with Path(name, "regions.tsv").open() as file:
            assert np.isfinite(float(next(csv.DictReader(file, delimiter="\t"))[column]))
    assert Path("numbers/zones.tsv").exists() and Path("numbers/sets.tsv").exists()
