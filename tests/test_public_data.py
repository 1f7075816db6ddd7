"""The script that fetches the public data, against a mirror that is laid out from a local copy."""

import gzip
import io
import os
import subprocess
import sys

import nibabel
import numpy as np
import public_data
from conftest import read_tsv
from scipy.io import netcdf_file, savemat


def as_minc(path):
    image, file = nibabel.load(path), io.BytesIO()
    minc = netcdf_file(file, "w")
    for axis in (2, 1, 0):
        minc.createDimension(name := f"{'xyz'[axis]}space", image.shape[axis])
        space = minc.createVariable(name, "i", ())
        space.spacing, space.step, space.start = b"regular__", 0.5, image.affine[axis, 3]
    labels = minc.createVariable("image", "b", ("zspace", "yspace", "xspace"))
    labels[:], labels.signtype = np.asarray(image.dataobj).T, b"unsigned"
    for name, value in (("image-min", 0), ("image-max", 255)):
        minc.createVariable(name, "d", ()).data[()] = value
    minc.flush()
    return gzip.compress(file.getvalue(), 1)


def as_matlab(path):
    series = nibabel.load(f"{path}_pet.nii.gz").get_fdata()
    savemat(file := io.BytesIO(), {"image": series, "ref": series[0, 0, 0]})
    return file.getvalue()


def as_r(path):
    columns = zip(*(row.values() for row in read_tsv(path)), strict=True)
    lists = "\n".join(f"c({', '.join(column)})" for column in columns)
    return f"c(0)\n# externally calculated\n{lists}".encode()


AS_PUBLISHED = {
    ".mnc.gz": as_minc,
    ".mat": as_matlab,
    ".R": as_r,
    "volumes.tsv": lambda path: "\t".join(row["name"] for row in read_tsv(path)).encode(),
    ".nii": lambda path: nibabel.Nifti1Image(nibabel.load(path).dataobj, np.eye(4)).to_bytes(),
    "": lambda path: path.read_bytes(),
}


def test_the_data_are_fetched_prepared_and_checked(shared, tmp_path, monkeypatch, capsys):
    mirror, folder = tmp_path / "mirror", tmp_path / "data"
    for source in public_data.SOURCES:
        publish = next(one for ending, one in AS_PUBLISHED.items() if source.path.endswith(ending))
        (mirror / source.address).parent.mkdir(parents=True, exist_ok=True)
        (mirror / source.address).write_bytes(publish(shared / source.name))
    *_, changed, missing = (mirror / source.address for source in public_data.SOURCES)
    changed.write_bytes(changed.read_bytes().replace(b"15", b"16"))
    missing.rename(missing.with_name("aside"))
    command = [sys.executable, public_data.__file__, "--mirror", mirror.as_uri()]
    done = subprocess.run(
        command, env=os.environ | {"SLMM_DATA": str(folder)}, capture_output=True, text=True
    )
    first, second = done.stderr.splitlines()
    assert done.returncode == 1 and "ad06_tacs.csv differs" in first and "could not" in second
    assert len(list(folder.rglob("*.*"))) == len(public_data.DIGESTS.read_text().splitlines()) - 1

    missing.with_name("aside").rename(missing)
    changed.write_bytes((shared / "pib/ad06_tacs.csv").read_bytes())
    monkeypatch.setattr(public_data, "SOURCES", public_data.SOURCES[-3:])
    assert public_data.fetch(folder, mirror.as_uri()) == []
    assert len(capsys.readouterr().out.splitlines()) == 2


def test_the_manual_has_every_source_and_commit():
    text = (public_data.DIGESTS.parents[1] / "docs/benchmarks.md").read_text()
    assert all(one.repository in text and one.commit[:7] in text for one in public_data.SOURCES)
    names = public_data.DIGESTS.read_text()
    assert all(f" {source.name}" in names for source in public_data.SOURCES)
