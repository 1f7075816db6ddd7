"""The raw scan behind a BIDS derivative, whose sidecars have what PETPrep's leave out."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.io import files
from napari_slmm.io.metadata import Metadata
from napari_slmm.io.text import read_json
from napari_slmm.io.timing.sidecar import find_sidecars, read_sidecars

ACQUISITION = ("sub", "ses", "task", "acq", "trc", "rec", "run")


def description_of(root: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_json(root / "dataset_description.json")
    return {}


def is_derivative(root: Path) -> bool:
    kind = description_of(root).get("DatasetType")
    return kind == "derivative" or (kind is None and root.parent.name == "derivatives")


def raw_places(root: Path, raw: Path | None) -> list[Path]:
    """Where the data set that a derivative was made from may be."""
    if raw:
        return [raw]
    links = description_of(root).get("DatasetLinks")
    linked = links.get("raw") if isinstance(links, dict) else None
    places = [root / str(linked).removeprefix("file://")] * bool(linked)
    places += [root / "sourcedata" / "raw", root / "sourcedata"]
    return places + [
        folder.parent / name
        for folder in (root, *root.parents)
        if folder.name == "derivatives"
        for name in ("", "rawdata")
    ]


def raw_sidecars(image: Path, raw: Path | None = None) -> list[Path]:
    """There are none unless the image is a derivative's. `raw` is its raw data set."""
    image = image.absolute()
    *entities, suffix = files.split_name(image)[0].split("_")
    subject = next((one for one in image.parents[:3] if one.name.startswith("sub-")), None)
    if suffix != "pet" or subject is None or not (raw or is_derivative(subject.parent)):
        return []
    name = "_".join([*(one for one in entities if one.split("-")[0] in ACQUISITION), "pet.nii"])
    for place in raw_places(subject.parent, raw):
        folder = place / image.parent.relative_to(subject.parent)
        if folder.is_dir() and (found := find_sidecars(folder / name)):
            return found
    return []


def filled_in(own: Metadata, sidecars: list[Path], n_frames: int) -> Metadata:
    """A derivative's metadata, with the raw scan's wherever it has none."""
    if not sidecars:
        return own
    theirs = read_sidecars(sidecars)
    if theirs.timing and own.timing:
        # Frames may have been left out, but the clock is the same.
        if np.isin(own.timing.frame_start.round(), theirs.timing.frame_start.round()).all():
            theirs = replace(theirs, timing=own.timing)
    elif theirs.timing and len(theirs.timing) != n_frames == 1:
        theirs = replace(theirs, timing=None)
    return own.over(theirs)
