"""What a derivative such as PETPrep's has beside its scans."""

from pathlib import Path
from typing import Any

from napari_slmm.batch.entities import Entities, entities_of
from napari_slmm.io import files
from napari_slmm.io.timing.derivatives import ACQUISITION

_TISSUE_LABELS = {"gray": "GM", "white": "WM"}
_ANATOMICAL = ("t1w", "anat", "fsnative")
_SCANNER = ("pet", "petref", "native", "orig", "individual")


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
