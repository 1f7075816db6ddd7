"""The files, and the machines, of other laboratories."""

import json
import os
import subprocess
import sys

import numpy as np
import pydicom
import pytest
import writers

import napari_slmm as slmm
from napari_slmm.io.tables.table import read_table


@pytest.mark.parametrize("is_linked", [True, False])
def test_a_derivative_gets_what_it_lacks_from_its_raw_scan(tmp_path, is_linked):
    raw, derived = tmp_path / "raw/sub-1/pet", tmp_path / "petprep/sub-1/pet"
    for folder in (raw, derived):
        folder.mkdir(parents=True)
    lacking = {"InjectionStart": -1800, "ImageDecayCorrected": False}
    (raw / "sub-1_pet.json").write_text(json.dumps(writers.SIDECAR | lacking))
    pet = writers.nifti(derived)
    pet = pet.rename(derived / f"sub-1_space-T1w_desc-preproc_pet{''.join(pet.suffixes)}")
    own = {key: writers.SIDECAR[key] for key in ("FrameTimesStart", "FrameDuration")}
    (derived / "sub-1_space-T1w_desc-preproc_pet.json").write_text(json.dumps(own))
    links = {"raw": str(tmp_path / "raw")} if is_linked else {}
    description = {"DatasetType": "derivative", "DatasetLinks": links}
    (tmp_path / "petprep/dataset_description.json").write_text(json.dumps(description))
    scan = slmm.load_pet(pet, raw=None if is_linked else tmp_path / "raw")
    assert (scan.injection_start, scan.decay_corrected) == (-1800, False)


def test_an_injection_that_is_not_stated_is_unknown(tmp_path, run_cli):
    pet = writers.nifti(tmp_path)
    fields = {key: value for key, value in writers.SIDECAR.items() if key != "InjectionStart"}
    (tmp_path / "pet.json").write_text(json.dumps(fields))
    assert "unknown, and taken as 0" in run_cli("info", pet)[1]


def multi_frame(path, **fields):
    header = pydicom.Dataset()
    header.update({"SOPClassUID": "1.2.840.10008.5.1.4.1.1.128.1", "SOPInstanceUID": "1.2.3"})
    header.update({"SeriesInstanceUID": "1.2", "Modality": "PT", **fields})
    header.file_meta = pydicom.dataset.FileMetaDataset()
    header.set_pixel_data(np.ones((2, 4, 4), np.uint16), "MONOCHROME2", 16)
    if "PerFrameFunctionalGroupsSequence" not in fields:
        header.private_block(0x0055, "PMOD_1", create=True).add_new(0x01, "FD", [0.0, 30.0])
    header.save_as(path, enforce_file_format=True)
    return path


def items(**fields):
    (item := pydicom.Dataset()).update(fields)
    return [item]


def test_a_converted_series_keeps_its_classic_fields(tmp_path):
    tracer = items(RadiopharmaceuticalStartDateTime="20210504095915", RadionuclideHalfLife=1221.8)
    shared = items(
        PlaneOrientationSequence=items(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PlanePositionSequence=items(ImagePositionPatient=[0, 0, 0]),
        PixelMeasuresSequence=items(PixelSpacing=[2, 2]),
        UnassignedSharedConvertedAttributesSequence=items(
            Units="BQML", DecayCorrection="START", RadiopharmaceuticalInformationSequence=tracer
        ),
    )
    frames = [
        items(
            FrameContentSequence=items(
                FrameAcquisitionDateTime=f"202105041000{s}", FrameAcquisitionDuration=30000.0
            )
        )[0]
        for s in ("00", "30")
    ]
    groups = {"SharedFunctionalGroupsSequence": shared, "PerFrameFunctionalGroupsSequence": frames}
    scan = slmm.load_pet(multi_frame(tmp_path / "pet.dcm", **groups))
    assert (scan.units, scan.injection_start, scan.decay_corrected) == ("Bq/mL", -45, True)


def test_pmods_multi_frame_export_is_refused_as_what_it_is(tmp_path):
    with pytest.raises(slmm.InputError, match="PMOD's multi-frame export"):
        slmm.load_pet(multi_frame(tmp_path / "pet.dcm"))


def test_a_very_wide_table_names_the_limit(tmp_path):
    rows = ["\t".join(f"region{n}" for n in range(20_000)), "\t".join(["1234.5678"] * 20_000)]
    (tmp_path / "wide.tsv").write_text("\n".join(rows))
    with pytest.raises(slmm.InputError, match="20,000 columns, and the limit is 5,000"):
        read_table(tmp_path / "wide.tsv")


def test_an_escape_in_a_name_does_not_reach_the_terminal(tmp_path, run_cli):
    rows = [f"{60 * n}\t{60 * n + 60}\t{n + 1}\t{2 * n + 2}" for n in range(8)]
    (tmp_path / "a.tsv").write_text("\n".join(["start\tend\tr\ta\x1b[31m", *rows]))
    options = ("--reference", "r", "--model", "suvr", "--out", tmp_path / "out")
    status, out, err = run_cli("quantify", "--curves", tmp_path / "a.tsv", *options)
    assert status == 0 and "\x1b" not in out + err and r"a\x1b[31m" in out


def test_it_runs_where_numba_has_nowhere_to_keep_its_cache():
    program = """
import tempfile, numpy
def refuse(*arguments, **options): raise PermissionError
tempfile.TemporaryFile = refuse
from napari_slmm.kernels import domain, loops
assert not loops.OPTIONS["cache"] and domain.combine(numpy.ones(1), numpy.ones((1, 1))) == 1
"""
    assert subprocess.run([sys.executable, "-c", program], env=os.environ).returncode == 0
