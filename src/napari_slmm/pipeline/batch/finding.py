"""Finding the blood, the tissue maps and the T1 that go with a scan."""

from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import listed
from napari_slmm.io import files
from napari_slmm.io.sidecar import ACQUISITION
from napari_slmm.pipeline.batch.entities import Entities, entities_of, of_session, space_of

_INPUT_FUNCTION = "sub-*_inputfunction.tsv"
_RECORDINGS = "sub-*_blood.tsv"
_TISSUE_LABELS = {"gray": "GM", "white": "WM"}


def find_blood(
    folders: Iterable[Path], runs: Sequence[Entities], siblings: Sequence[Entities] = ()
) -> list[str]:
    """From the first of the data sets that has any. A fitted input comes before the samples.

    The `runs` make up the scan. Tables that are named for its `siblings`, the other files of its
    injection, will do if it has none. If there is none at all, this is a name that BIDS would give
    it, so that the scan fails with that name.
    """
    own = "/".join(f"{key}-{runs[0][key]}" for key in ("sub", "ses") if key in runs[0])
    places = [_analysis_in(folder, own) / own / "pet" for folder in folders]
    for place, pattern in product(places, (_INPUT_FUNCTION, _RECORDINGS)):
        tables = sorted(place.glob(pattern))
        found = [path for run in runs for path in _named_for(run, tables)]
        found = found or next(filter(None, (_named_for(one, tables) for one in siblings)), [])
        if found:
            return list(map(str, dict.fromkeys(found)))
    return [str(places[0] / f"{own.replace('/', '_')}_recording-manual_blood.tsv")]


def _analysis_in(folder: Path, scan: str) -> Path:
    """Bloodstream keeps a folder for each analysis, with the subjects within that."""
    if any(folder.glob("sub-*/")):
        return folder
    found = sorted(
        {
            path.parents[scan.count("/") + 2]
            for path in folder.glob(f"*/{scan}/pet/{_INPUT_FUNCTION}")
        }
    )
    if len(found) > 1:
        raise InputError(
            f"{folder} holds the analyses {listed(one.name for one in found)}. Give the folder of "
            "the one that you want (--blood)."
        )
    return found[0] if found else folder


def _named_for(scan: Entities, tables: list[Path]) -> list[Path]:
    """Of several that would do, those that name the scan most fully are its own."""
    found = [path for path in tables if _is_of(path, scan)]
    return [path for path in found if _n_named(path) == max(map(_n_named, found))]


def _is_of(path: Path, scan: Entities) -> bool:
    return all(
        scan.get(key) == value for key, value in entities_of(path).items() if key in ACQUISITION
    )


def _n_named(path: Path) -> int:
    return len(set(entities_of(path)) & set(ACQUISITION))


def find_tissues(scan: Path) -> dict[str, Any]:
    """The options for the subject's tissue maps or labels in the scan's own space."""
    own = entities_of(scan)
    space = space_of(own)
    if space is None:
        return {}
    subject = next(folder for folder in scan.parents if folder.name.startswith("sub-"))
    sessions = sorted(subject.glob("ses-*/anat"))
    # An MRI of another session will do only if it is the one that all were registered to.
    for folder in (scan.parents[1] / "anat", subject / "anat", *sessions[: len(sessions) == 1]):
        images = [
            (path, entities_of(path))
            for path in of_session(sorted(folder.glob("sub-*")), own.get("ses"))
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


def find_t1(folders: Iterable[Path], scan: Entities) -> str:
    """The subject's T1 from the first data set that has one: the session's own, or else the first.

    If none has, this is the name that BIDS would give it, so that the scan fails with that name.
    """
    subject = f"sub-{scan['sub']}"
    session = f"ses-{scan['ses']}" if "ses" in scan else ""
    places = [folder / subject for folder in folders]
    for place in places:
        for pattern in (Path(session, "anat"), Path("anat"), Path("ses-*", "anat")):
            found = sorted(place.glob(str(pattern / "sub-*_T1w.nii*")), key=files.natural_key)
            own = [
                path
                for path in of_session(found, scan.get("ses")) or found
                if files.split_name(path)[1] in files.NIFTI
                and space_of(entities_of(path)) in (None, "T1w")
                and entities_of(path).get("part", "mag") == "mag"
                and "ce" not in entities_of(path)
            ]
            if own:
                return str(own[0])
    return str(
        places[0] / session / "anat" / "_".join(filter(None, [subject, session, "T1w.nii.gz"]))
    )
