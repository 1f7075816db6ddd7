"""What a derivative such as PETPrep's has beside its scans, and what it leaves to the raw data."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_slmm.batch.entities import Entities, entities_of
from napari_slmm.core.errors import InputError
from napari_slmm.io import files
from napari_slmm.io.text import read_json
from napari_slmm.io.timing.sidecar import find_sidecars, read_sidecars

ACQUISITION = ("sub", "ses", "task", "acq", "trc", "rec", "run")
_TISSUE_LABELS = {"gray": "GM", "white": "WM"}
_ANATOMICAL = ("t1w", "anat", "fsnative")
_SCANNER = ("pet", "petref", "native", "orig", "individual")


def description_of(root: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_json(root / "dataset_description.json")
    return {}


def acquisition(entities: Entities) -> str:
    """The name of the raw scan, which its copies in other spaces share."""
    return "_".join(f"{key}-{value}" for key, value in entities.items() if key in ACQUISITION)


def space_of(entities: Entities) -> str | None:
    """None for the scanner's own, and one name for the spellings of the MRI's."""
    space = entities.get("space", "native")
    return None if space.lower() in _SCANNER else "T1w" if space.lower() in _ANATOMICAL else space


def find_tissues(scan: Path) -> dict[str, Any]:
    """The fields of a job for the subject's tissue maps or labels in the scan's own space."""
    own = entities_of(scan)
    if (space := space_of(own)) is None:
        return {}
    subject = next(folder for folder in scan.parents if folder.name.startswith("sub-"))
    sessions = sorted(subject.glob("ses-*/anat"))
    # An MRI of another session will do only if it is the one that all were registered to.
    for folder in (scan.parents[1] / "anat", subject / "anat", *sessions[: len(sessions) == 1]):
        images = [
            (path, entities_of(path))
            for path in sorted(folder.glob("sub-*"))
            if files.split_name(path)[1] in files.NIFTI
            and (space_of(entities_of(path)) or "T1w") == space
        ]
        maps = {
            tissue: str(path)
            for path, named in images
            for tissue, label in _TISSUE_LABELS.items()
            if "_probseg." in path.name and named.get("label") == label
        }
        if len(maps) == len(_TISSUE_LABELS):
            return {"tissue_maps": maps}
        for path, named in images:
            if "_dseg." in path.name and not {"desc", "seg", "atlas"} & set(named):
                return {"anatomy": str(path)}
    return {}


def find_raw_timing(scan: Path, root: Path, raw: Path | None) -> str | None:
    """The raw scan whose sidecars time a derivative that has no timing of its own."""
    if _is_timed(scan) or files.siblings(scan, ".sif"):
        return None
    name = f"{acquisition(entities_of(scan))}_pet.nii.gz"
    candidates = (place / scan.parent.relative_to(root) / name for place in raw_places(root, raw))
    return next((str(path.absolute()) for path in candidates if _is_timed(path)), None)


def raw_places(root: Path, raw: Path | None) -> list[Path]:
    """Where the data set that a derivative was made from may be."""
    if raw:
        return [raw]
    links = description_of(root).get("DatasetLinks")
    linked = links.get("raw") if isinstance(links, dict) else None
    places = [root / str(linked).removeprefix("file://")] * bool(linked)
    places += [root / "sourcedata" / "raw", root / "sourcedata"]
    places += [
        folder.parent / name
        for folder in (root, *root.parents)
        if folder.name == "derivatives"
        for name in ("", "rawdata")
    ]
    return places


def _is_timed(image: Path) -> bool:
    try:
        return bool((sidecars := find_sidecars(image)) and read_sidecars(sidecars).timing)
    # The scan's own run will say what is wrong with it.
    except InputError:
        return True
