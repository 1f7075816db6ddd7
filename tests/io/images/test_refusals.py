import gzip
import json
import struct

import nibabel
import numpy as np
import pytest
import writers

import napari_slmm as slmm


def edited(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def cut(path):
    return edited(path, lambda raw: raw[: len(raw) - 300])


def claims_too_much(folder, compress):
    def inflate(raw):
        raw = raw[:42] + struct.pack("<4h", 4000, 4000, 4000, 900) + raw[50:]
        return gzip.compress(raw) if compress else raw

    return edited(writers.nifti(folder, "pet.nii"), inflate)


def with_sidecar(folder, **fields):
    path = writers.nifti(folder)
    (folder / "pet.json").write_text(json.dumps(writers.SIDECAR | fields))
    return path


def dicom_without(folder, pattern):
    for path in writers.dicom(folder).glob(pattern):
        path.unlink()
    return folder / "dicom"


def analyze_without_voxels(folder):
    writers.analyze(folder).with_suffix(".img").unlink()
    return folder / "pet.hdr"


CASES = {
    "cut-off gzip": (lambda f: cut(writers.nifti(f)), "cut off"),
    "cut-off NIfTI": (lambda f: cut(writers.nifti(f, "pet.nii")), "cut off"),
    "cut-off ECAT": (lambda f: cut(writers.ecat(f)), "cut off"),
    "cut-off DICOM": (lambda f: cut(writers.dicom(f) / "1-t2-z2").parent, "cut off"),
    "cut-off enhanced DICOM": (lambda f: cut(writers.enhanced_dicom(f)), "cut off"),
    "wrong checksum": (lambda f: edited(writers.nifti(f), lambda b: b[:-8] + bytes(8)), "damaged"),
    "web page": (
        lambda f: edited(writers.nifti(f), lambda _: b"<!DOCTYPE html><html>"),
        "web page",
    ),
    "empty": (lambda f: edited(writers.nifti(f), lambda _: b""), "is empty"),
    "huge header": (lambda f: claims_too_much(f, False), "4000 x 4000 x 4000 x 900"),
    "huge compressed header": (lambda f: claims_too_much(f, True), "its header is wrong"),
    "no file": (lambda f: f / "pet.nii", "does not exist"),
    "no .img": (analyze_without_voxels, "needs its .img"),
    "one slice missing": (lambda f: dicom_without(f, "1-t4-z1"), "Slices are missing"),
    "a slice missing throughout": (lambda f: dicom_without(f, "*z2"), "Slices are missing"),
    "the last slice missing": (lambda f: dicom_without(f, "*z4"), "4 are here, of 5"),
    "a frame missing": (lambda f: dicom_without(f, "*t5*"), "11 are here, of 12"),
    "overlap": (lambda f: with_sidecar(f, FrameDuration=30), "Frames 1 and 2 overlap"),
    "frame count": (
        lambda f: with_sidecar(f, FrameTimesStart=[0, 10, 20], FrameDuration=10),
        "timing has 3 frames, and the image 'pet' has 12",
    ),
}


@pytest.mark.parametrize(("make", "cause"), CASES.values(), ids=CASES)
def test_a_refusal_is_one_message_that_names_the_file(make, cause, tmp_path, run_cli):
    path = make(tmp_path)
    before = set(tmp_path.rglob("*"))
    status, out, err = run_cli("unmix", path, "--out", tmp_path / "out")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err and str(tmp_path) in err
    assert set(tmp_path.rglob("*")) == before


def test_a_junk_negative_scale_is_named(tmp_path):
    nibabel.AnalyzeImage(np.ones((4, 4, 4, 3), "i2"), np.eye(4)).to_filename(tmp_path / "pet.hdr")
    header = bytearray((tmp_path / "pet.hdr").read_bytes())
    header[112:116] = np.float32(-2.5e7).tobytes()
    (tmp_path / "pet.hdr").write_bytes(header)
    with pytest.raises(slmm.InputError, match=r"negative scale factor, -2\.5e\+07"):
        slmm.load_pet(tmp_path / "pet.hdr")
