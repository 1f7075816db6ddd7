"""Tables of time-activity curves (TACs), with a row per frame: CSV, TSV, PMOD and Turku's DFT."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import SECONDS_PER, Timing
from napari_slmm.core.wording import some_of
from napari_slmm.io import files, text
from napari_slmm.io.metadata import Metadata, becquerels_per_ml, tidy_units
from napari_slmm.io.sidecar import raw_sidecars, read_sidecars
from napari_slmm.io.tables.frame_times import (
    DURATION_KEYS,
    FRAME_KEYS,
    START_KEYS,
    frames_around,
    timing_from_table,
)
from napari_slmm.io.tables.table import Column, Table, is_uncertainty, read_table
from napari_slmm.io.tables.turku import comment_fields, read_turku
from napari_slmm.io.tables.voistat import with_a_column_per_region
from napari_slmm.io.text import read_text

_TIME_KEYS = {"t", "time", "times", "mid", "midtime", "framemid", "midframe", "frametime"}
_OTHER_TIME = re.compile(
    r"(frame)?(reference|ref|mid|middle|acquisition|sample|scan)?(times?)(mid)?|t(mid|ref)|frame.*"
)
_ACTIVITY = re.compile(r".?(bq|ci)\b.*|suv.*|g/ml|%id.*|counts.*|cps.*")
# What tools list beside the TACs: numbering, weights, counts, corrections and the head's motion.
_NOT_ACTIVITY = re.compile(
    r"index|id|no|nr|number|weights?|prompts|randoms|trues|(decay|scale|scatter|deadtime).*"
    r"|(trans|rot)[xyz]|fd|.*(volume|voxels|fraction|factor)s?"
)


@dataclass(frozen=True, eq=False)
class TacTable:
    """The TACs by their headings, and their frames if the table gives them."""

    path: Path | None
    tacs: dict[str, np.ndarray]
    timing: Timing | None
    about: Metadata
    """What the headings and a sidecar say of the scan."""
    note: str = ""
    warnings: tuple[str, ...] = ()
    table: Table | None = None

    @property
    def weights(self) -> np.ndarray | None:
        column = self.table and self.table.find({"weight", "weights"})
        return self.table.values(column) if self.table and column else None

    def framed(self, given: Timing | None) -> "TacTable":
        """With its own frames, or else the `given` ones, or else those around its mid-times."""
        if self.timing is not None or self.table is None:
            return self
        if given is not None:
            about = replace(self.about, injection_start=None, corrected_to=None)
            return replace(self, timing=given, about=about)
        clocks = [column for column in self.table.columns if _is_mid_time(column)]
        if not clocks:
            return self
        note = f"{self.note} Its times are taken for the middles of the frames."
        return replace(self, timing=frames_around(self.table, clocks[0]), note=note)


def read_frame_table(path: Path) -> Table:
    table = read_turku(path) or read_table(path, FRAME_KEYS | _TIME_KEYS)
    table = with_a_column_per_region(table)
    # Kinetic modelling tools put a row of zeros before the first frame.
    numeric = [column for column in table.columns if not column.is_text]
    if len(table.lines) > 1 and len(numeric) > 2 and table.find(DURATION_KEYS):
        first_row = [table.values(column, allow_missing=True)[0] for column in numeric]
        return table if any(first_row) else table.with_rows(range(1, len(table.lines)))
    return table


def read_tacs(path: Path, least: int = 2) -> TacTable:
    table = read_frame_table(path)
    timing, warnings = timing_from_table(table) if table.find(START_KEYS) else (None, [])
    if not any(column.key for column in table.columns):
        raise InputError(f"{path} has no header, so its times cannot be told from its TACs.")
    times = _time_columns(table)
    if not times:
        raise InputError(
            f"{path} has no column of times. Head them 'start' and 'end', or 'time', so that "
            "they are not taken for a TAC."
        )
    used = [column for column in table.columns if column not in times and _is_tac(column)]
    if len(used) < least:
        raise InputError(
            f"{path} holds {len(used)} TAC(s), and at least {least} are needed. {table.listing}"
        )
    # PMOD states the activity's unit once, in the heading of the frames' ends.
    units = {c.unit for c in (*used, *times) if c.unit and _ACTIVITY.fullmatch(c.unit)}
    if len({becquerels_per_ml(unit) or unit for unit in units}) > 1:
        raise InputError(f"{path} has TACs in different units. {table.listing}")
    tacs: dict[str, np.ndarray] = {}
    for column in used:
        name = column.heading
        if column.unit in units or column.unit == "1/1":
            name = re.sub(r"\s*\[[^\[\]]*\]$", "", name)
        tacs[name if name not in tacs else f"{name} {len(tacs) + 1}"] = table.values(column)
    known = {*used, *times}
    others = [c.heading for c in table.columns if c not in known and c.key]
    note = f"The TACs of {path.name} are {some_of(tacs, 30)}."
    note += f" Not used: {some_of(others, 30)}." if others else ""
    about = _about(path)
    about = replace(about, units=tidy_units(min(units)) if units else about.units)
    return TacTable(path, tacs, timing, about, note, tuple(warnings), table)


def _about(path: Path) -> Metadata:
    """By its sidecar. A derivative's table is on the clock of its raw scan, and may say no more."""
    raw, own = (
        read_sidecars(sidecars, with_timing=False) if sidecars else Metadata()
        for sidecars in (raw_sidecars(path), files.siblings(path, ".json"))
    )
    about = own.over(raw)
    if "decaycorrection" in (remarks := comment_fields(path)):
        is_corrected = {"yes": True, "no": False}.get(remarks["decaycorrection"].lower())
        about = replace(about, decay_corrected=is_corrected)
    return about


def read_volumes(path: Path) -> dict[str, float]:
    """By name, from PETPrep's morph.tsv: beside the table, or among the subject's anatomy."""
    own = _entities(path)
    folder = path.absolute().parent
    places = [folder]
    if folder.name == "pet":
        places += [folder.parent / "anat"]
        places += [folder.parent.parent / "anat"] if folder.parent.name.startswith("ses-") else []
    for place in places:
        found = [
            other
            for other in sorted(place.glob("*_morph.tsv"))
            if (theirs := _entities(other)).get("seg") == own.get("seg")
            and theirs.get("sub") == own.get("sub")
            and all(own.get(key) == theirs[key] for key in theirs.keys() - {"desc", "pvc"})
        ]
        for other in sorted(found, key=lambda one: -len(_entities(one).items() & own.items())):
            with suppress(KeyError, ValueError, TypeError):
                rows = csv.DictReader(read_text(other).splitlines(), delimiter="\t")
                return {row["name"]: float(row["volume-mm3"]) for row in rows}
    return {}


def _entities(path: Path) -> dict[str, str]:
    return dict(part.partition("-")[::2] for part in path.stem.split("_")[:-1])


def _time_columns(table: Table) -> list[Column]:
    """By their names. A unit alone tells only if no name does: Caudate (H) is not in hours."""
    named = [
        c for c in table.columns if c.key in FRAME_KEYS | _TIME_KEYS or _OTHER_TIME.fullmatch(c.key)
    ]
    timed = [c for c in table.columns if c.unit in SECONDS_PER and c.heading[-1] in "])"]
    return [
        c
        for c in table.columns
        if c in named or (c in timed and (not named or len(c.unit or "") > 1))
    ]


def _is_mid_time(column: Column) -> bool:
    return column.key in _TIME_KEYS or (column.key not in FRAME_KEYS and "time" in column.key)


def _is_tac(column: Column) -> bool:
    is_other = is_uncertainty(column) or _NOT_ACTIVITY.fullmatch(column.key)
    has_values = not column.is_text and not all(map(text.is_missing, column.cells))
    return bool(column.key) and has_values and not is_other and column.unit not in ("%", "mm")
