"""The entities in the names of BIDS files, such as sub, ses and run."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.io import files
from napari_slmm.io.images.frames import IMAGE_EXTENSIONS
from napari_slmm.io.sidecar import ACQUISITION

Entities = dict[str, str]
_KNOWN = ("sub", "ses", "task", "acq", "trc", "rec", "run", "space", "res", "desc", "pvc")
_LONG_NAMES = {"subject": "sub", "session": "ses", "tracer": "trc", "reconstruction": "rec"}
_FIELD = re.compile(r"\{([^{}]*)\}?")
_ANATOMICAL = ("t1w", "anat", "fsnative")
_SCANNER = ("pet", "petref", "native", "orig", "individual")


def entities_of(path: Path | str) -> Entities:
    parts = files.split_name(Path(path))[0].split("_")
    return dict(part.split("-", 1) for part in parts if "-" in part)


def passes(entities: Entities, filters: dict[str, str]) -> bool:
    """A filter lists values between commas, with 'none' for a scan that lacks the entity."""

    def plain(value: str) -> str:
        return value.lower().lstrip("0") if value.isdecimal() else value.lower()

    for name, values in filters.items():
        key = _LONG_NAMES.get(name, name)
        wanted = {plain(value.strip().removeprefix(f"{key}-")) for value in values.split(",")}
        if plain(entities.get(key, "none")) not in wanted:
            return False
    return True


def check_names(names: Collection[str], present: Collection[str], where: str) -> None:
    known = list(dict.fromkeys([*_KNOWN, *present]))
    if unknown := [name for name in names if name.strip("{}") not in known]:
        raise InputError(f"'{unknown[0]}' in {where} is none of the entities {', '.join(known)}.")


def check_filters(filters: dict[str, str], present: Collection[str]) -> None:
    check_names([_LONG_NAMES.get(name, name) for name in filters], present, "--filter")


def fill(pattern: str, root: Path, entities: Entities, present: Collection[str]) -> str:
    """{sub} is the label, as in sub-{sub}, or sub-01 whole where only that names a file.

    An entity that the scan lacks drops out, with its key and the separator before it.
    """
    keys = _FIELD.findall(pattern)
    check_names([f"{{{key}}}" for key in keys], present, pattern)
    for key in set(keys) - set(entities):
        pattern = re.sub(rf"[/_]?({key}-)?\{{{key}\}}", "", pattern)
    candidates = [
        base / Path(_FIELD.sub(spell, pattern)).expanduser()
        for base in (Path.cwd(), root)
        for spell in (lambda field: entities[field[1]], lambda f: f"{f[1]}-{entities[f[1]]}")
    ]
    found = next(filter(os.path.lexists, candidates), None)
    if found is None and not keys:
        raise InputError(f"{pattern} does not exist.")
    # Where a file was meant to be is best told by one that lacks only its ending.
    likely = (path for path in candidates if files.siblings(path, *IMAGE_EXTENSIONS))
    return str(found or next(likely, candidates[0]))


def acquisition(entities: Entities) -> str:
    """The name of the raw scan, which its copies in other spaces share."""
    return "_".join(f"{key}-{value}" for key, value in entities.items() if key in ACQUISITION)


def space_of(entities: Entities) -> str | None:
    """None for the scanner's own, and one name for the spellings of the MRI's."""
    space = entities.get("space", "native")
    return None if space.lower() in _SCANNER else "T1w" if space.lower() in _ANATOMICAL else space


def of_session(paths: Sequence[Path], session: str | None) -> list[Path]:
    """Those that are named for it or for none. Another session's will do if no other has any."""
    named = {entities_of(path).get("ses") for path in paths} - {None}
    wanted = (None, *named) if len(named) == 1 else (None, session)
    return [path for path in paths if entities_of(path).get("ses") in wanted]


def named_in(path: Path) -> Entities:
    """The person and the session that a file's name has, or else the folders that it lies in."""
    found: Entities = {}
    for part in path.parts[-4:]:
        found |= re.findall(r"(?:^|_)(sub|ses)-([a-zA-Z0-9+]+)", part)
    return found
