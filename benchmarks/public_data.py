"""Fetch and prepare the public data that the figures rest on: python benchmarks/public_data.py.

They go into data/, or the folder that SLMM_DATA names. docs/benchmarks.md has their credits.
"""

import argparse
import gzip
import io
import json
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from urllib.request import urlopen

import nibabel
import numpy as np
from scipy.io import loadmat

from napari_slmm.core.timing import Timing
from napari_slmm.io import atomic
from napari_slmm.io.tables.label_names import FREESURFER

_ROOT = Path(__file__).parents[1]
OWN = Path(os.environ.get("SLMM_DATA") or _ROOT / "data")
# Several checkouts may share one copy.
_BESIDE = _ROOT.parent / "shared/data"
DATA = _BESIDE if _BESIDE.is_dir() and not (OWN.is_dir() or "SLMM_DATA" in os.environ) else OWN
GITHUB = "https://raw.githubusercontent.com"
DIGESTS = Path(__file__).with_name("public_data.sha256")
SLICE_FRAMES = "8x15, 4x30, 6x60, 16x300"
_STROKES = (15, 25, 28, 29, 42, 43, 44, 47, 50, 58, 65, 69, 70, 99, 106, 119)


@dataclass(frozen=True)
class Source:
    """A file of a repository at a commit. `prepare` makes ours of it, by their endings."""

    repository: str
    commit: str
    path: str
    name: str
    prepare: Callable[[bytes], dict[str, bytes]] = lambda content: {"": content}

    @property
    def address(self):
        return f"{self.repository}/{self.commit}/{self.path}"


def _nifti(values, affine):
    return gzip.compress(nibabel.Nifti1Image(values, affine).to_bytes(), 1)


def _brainweb(content):
    files = nibabel.Minc1Image.make_file_map({"image": io.BytesIO(gzip.decompress(content))})
    image = nibabel.Minc1Image.from_file_map(files)
    image = nibabel.as_closest_canonical(
        nibabel.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    )
    return {"": _nifti(np.rint(image.dataobj).astype(np.uint8), image.affine)}


def _static_head(content):
    """Its header says 1 mm. The slices are from its sidecar, and the rest from the head's width."""
    values = nibabel.Nifti1Image.from_bytes(content).get_fdata(dtype=np.float32).squeeze()
    sizes = np.array([-2.574, 2.574, 2.425])
    affine = nibabel.affines.from_matvec(np.diag(sizes), -sizes * (np.array(values.shape) - 1) / 2)
    return {"": _nifti(values, affine)}


def _slice(content):
    """Its voxel size is unknown. Our outline is the top 12 % of the mean from 20 minutes on."""
    timing = Timing.parse(SLICE_FRAMES)
    series = max(map(np.asarray, loadmat(io.BytesIO(content)).values()), key=np.size)
    values = series.squeeze()[:, :, None].astype(np.float32)
    late = values[..., timing.frame_start >= 1200].mean(axis=3)
    frames = {"FrameTimesStart": timing.frame_start, "FrameDuration": timing.frame_duration}
    return {
        "_pet.nii.gz": _nifti(values, np.eye(4)),
        "_pet.json": json.dumps({name: one.tolist() for name, one in frames.items()}).encode(),
        "_roi.nii.gz": _nifti((late > np.quantile(late, 0.88)).astype(np.uint8), np.eye(4)),
    }


def _label_names(content):
    numbers = {name: label for label, name in FREESURFER.items()}
    names = content.decode().splitlines()[0].split("\t")
    return {"": "".join(["index\tname\n", *(f"{numbers[n]}\t{n}\n" for n in names)]).encode()}


def _turku_values(content):
    """tacmagic's tests list the regions, and what the Turku PET Centre's program gave for each."""
    text = content.decode().partition("externally calculated")[2]
    names, *columns = (
        re.findall(r"[\w.]+", listed) for listed in re.findall(r"c\((.*?)\)", text, re.DOTALL)[:3]
    )
    rows = (f"{n}\t{float(a):g}\t{float(b):g}\n" for n, a, b in zip(names, *columns, strict=True))
    return {"": "".join(["region\tdvr\tdvr_with_k2prime\n", *rows]).encode()}


def _sources():
    petprep = ("mnoergaard/petprep_extract_tacs", "7c52a06ad3ddca3dbf2e4e2506e0cd5ca845ec73")
    for person in ("sub-002", "sub-018"):
        session = f"{person}_ses-baseline"
        stem = f"data/derivatives/petprep_extract_tacs_hmc/{person}/ses-baseline/{session}"
        yield Source(*petprep, f"{stem}_desc-gtmseg_dseg.nii.gz", f"twins/{person}_gtmseg.nii.gz")
        curves = f"twins/{session}_pvc-agtm_tacs.tsv"
        yield Source(*petprep, f"{stem}_pvc-agtm_desc-gtmseg_tacs.tsv", curves)
    yield Source(*petprep, f"{stem}_desc-gtmseg_volumes.tsv", "twins/gtmseg_dseg.tsv", _label_names)
    yield Source(
        *("OpenNeuroDatasets/ds005619", "74bd1547709209fa1cf15ae8cdecfe5f864f0deb"),
        "export.tree/derivatives/petprep_extract_tacs/sub-sf02/ses-baseline/"
        "sub-sf02_ses-baseline_trc-sf51_desc-gtmseg_tacs.tsv",
        "tacs/ds005619_tacs.tsv",
    )
    kinfitr = ("mathesong/kinfitr", "640ce892dc51431082d615e4ba99fce28426f1b7")
    for name in ("pbr28_tacdata.csv", "pbr28_blooddata.csv"):
        yield Source(*kinfitr, f"data-raw/{name}", f"pbr28/{name}")
    lesymap = ("dorianps/LESYMAP", "e4c4f56aa4bb6a62e1ecc81c655be9bb2f2687d6")
    for name in (f"Subject_{number:03}.nii.gz" for number in _STROKES):
        yield Source(*lesymap, f"inst/extdata/lesions/{name}", f"stroke-masks/{name}")
    yield Source(
        *("KUL-recon-lab/course_nucmed_tech", "d7ddf3e5260ca14298641c2c061fd2a0b2abc589"),
        *("data/subject04_crisp_v.mnc.gz", "head/brainweb04_labels.nii.gz", _brainweb),
    )
    yield Source(
        *("bilgelm/dynamicpet", "91cc70597eaaa53af8732a7a511e5c06321d86e9"),
        *("Example_usage_SUVR/example_18FAV45.nii", "real-static/head_pet.nii.gz", _static_head),
    )
    yield Source(
        *("mexchy1000/petkinetics", "af79c5e09d2e14c7a80a4e98e1de64310d71bd49"),
        *("sample_data/sampledata.mat", "real-slice/slice", _slice),
    )
    yield Source(
        *("ropensci/tacmagic", "9cbc41c8e43d344c3cfc9a7adaa4535bba0a2d36"),
        *("inst/extdata/AD06_man_fullROI.csv", "pib/ad06_tacs.csv"),
    )
    yield Source(
        *("ropensci/tacmagic", "0ffd95a8f12cbdd618eded6242a8a7355d6dd40f"),
        *("tests/testthat/test_logan.R", "pib/turku_logan.tsv", _turku_values),
    )


SOURCES = list(_sources())


def digest(path):
    """Of what a file means, which neither its compression nor its line ends change."""
    if path.name.endswith(".nii.gz"):
        image = nibabel.load(path)
        values = np.asarray(image.dataobj, np.float32).tobytes("F")
        content = values + repr((image.affine.round(2).astype(float) + 0).tolist()).encode()
    elif path.suffix == ".json":
        content = repr(json.loads(path.read_text(), parse_int=float)).encode()
    else:
        content = "\n".join(path.read_text().splitlines()).encode()
    return sha256(content).hexdigest()


def fetch(folder, mirror=GITHUB):
    """Returns what went wrong. A source whose files are there, and right, is passed over."""
    expected = {name: known for known, name in map(str.split, DIGESTS.read_text().splitlines())}
    faults = []
    for source in SOURCES:
        own = [name for name in expected if name.startswith(source.name)]

        def differing(own=own):
            return [
                n for n in own if not (folder / n).exists() or digest(folder / n) != expected[n]
            ]

        if not differing():
            continue
        print(source.address, flush=True)
        try:
            with urlopen(f"{mirror.rstrip('/')}/{source.address}", timeout=60) as answer:
                prepared = source.prepare(answer.read())
            for ending, content in prepared.items():
                with atomic.new_file(folder / f"{source.name}{ending}", overwrite=True) as draft:
                    draft.write_bytes(content)
            faults += [
                f"{name} differs from the one that the figures rest on" for name in differing()
            ]
        except Exception as error:
            faults.append(f"{source.name} could not be made from {source.address}: {error}")
    return faults


def needed(name):
    if not (DATA / name).exists():
        advice = (
            "See docs/benchmarks.md"
            if name.startswith("t1/")
            else "Run: python benchmarks/public_data.py"
        )
        raise SystemExit(f"{DATA / name} is missing. {advice}")
    return DATA / name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mirror", default=GITHUB, help="A URL with OWNER/NAME/COMMIT/PATH below.")
    sys.exit("\n".join(fetch(OWN, parser.parse_args().mirror)) or 0)
