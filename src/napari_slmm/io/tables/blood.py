"""The blood tables of one scan: BIDS recordings, bloodstream's, PMOD files and the like."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.blood import BloodTables, Samples
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import SECONDS_PER
from napari_slmm.io import files, text
from napari_slmm.io.metadata import becquerels_per_ml
from napari_slmm.io.sidecar import find_sidecars, read_sidecars
from napari_slmm.io.tables.frame_times import refuse_several_scans, time_unit
from napari_slmm.io.tables.table import Column, Table, is_uncertainty, read_table
from napari_slmm.io.text import read_json

_TIME = {"time", "times", "t", "sampletime", "midtime"}
_ACTIVITY = "(radio)?(activity|conc(entration)?)?"
_KINDS = {
    "parent": re.compile(
        r"(aif|parent(in)?plasma|plasmaparent|parent|(cpl?|plasma)metab(olite)?corr(ected)?)"
        + _ACTIVITY
    ),
    "plasma": re.compile(rf"(total|arterial)?(plasma|cpl?){_ACTIVITY}"),
    "blood": re.compile(rf"(arterial)?((whole)?blood|wb|cbl?)(dispcorr)?{_ACTIVITY}"),
}
_PARENT_FRACTION = re.compile(
    r"(metabolite|plasma)?(parent|intact|unchanged)(frac(tion)?|percent(age)?|pct)?"
    r"|(frac(tion)?|percent(age)?)(parent|intact|unchanged)"
)
_SHARE = re.compile(r"frac|ratio|percent|pct|%|1/1|unitless")
_AVAILABLE = {"plasma": "PlasmaAvail", "blood": "WholeBloodAvail", "fraction": "MetaboliteAvail"}
_KNOWN = _TIME | {"plasma", "plasmaradioactivity", "wholebloodradioactivity", "blood", "aif"}
HOW_TO_CHOOSE = "If one holds the activity in plasma, name it with --blood-column."


@dataclass(frozen=True, eq=False)
class Recording:
    """`kinds` holds those of 'parent', 'plasma', 'blood' and 'fraction' that the file has."""

    table: Table
    kinds: dict[str, Samples]
    is_bids: bool


def read_recording(path: Path, plasma_column: str | None = None) -> Recording:
    described: dict[str, Any] = {}
    for sidecar in files.inherited(path, ".json"):
        described |= read_json(sidecar)
    table = read_table(path, _KNOWN)
    table = replace(table, columns=[_with_unit(column, described) for column in table.columns])
    chosen = _chosen(table, plasma_column)
    clock = table.find(_TIME)
    if clock is None and chosen and len(table.columns) == 2:
        clock = next(column for column in table.columns if column is not chosen)
    if clock is None:
        raise InputError(
            f"{path} needs a 'time' and a 'plasma' column. {table.listing} {HOW_TO_CHOOSE}"
        )
    is_named_bids = path.stem.endswith(("_blood", "_inputfunction")) and clock.heading == "time"
    time = table.values(clock, allow_missing=True)
    refuse_several_scans(table, time)
    if not (is_named_bids and clock.unit is None):
        time *= time_unit(table, [clock], np.nan_to_num(time).max())
    found: dict[str, Column] = {}
    for column in table.columns:
        kind = _kind(table, column) if column is not clock else None
        if column is chosen:
            kind = "parent" if kind == "parent" else "plasma"
        elif (chosen and kind in ("parent", "plasma")) or (
            described.get(_AVAILABLE.get(kind or "", "")) in (False, "false") and kind
        ):
            continue
        if kind and found.setdefault(kind, column).cells != column.cells:
            names = f"'{found[kind].heading}' and '{column.heading}'"
            raise InputError(f"{path} has the columns {names}. Keep one. {HOW_TO_CHOOSE}")
    kinds = {kind: _samples(table, time, column, kind) for kind, column in found.items()}
    has_bids_headings = any(column.heading.endswith("_radioactivity") for column in table.columns)
    return Recording(table, kinds, is_named_bids or has_bids_headings)


def _with_unit(column: Column, described: dict[str, Any]) -> Column:
    entry = described.get(column.heading)
    unit = entry.get("Units") if isinstance(entry, dict) else None
    is_stated = isinstance(unit, str) and not text.is_missing(unit) and not column.unit
    return replace(column, unit=str(unit).strip().lower()) if is_stated else column


def _chosen(table: Table, name: str | None) -> Column | None:
    for column in table.columns if name else ():
        spellings = (column.heading.lower(), re.sub(r"\s*[\[(].*", "", column.heading.lower()))
        if str(name).strip().lower() in spellings:
            return column
    if name:
        raise InputError(f"{table.path} has no column '{name}'. {table.listing}")
    return None


def _kind(table: Table, column: Column) -> str | None:
    is_empty = all(map(text.is_missing, column.cells))
    if is_empty or is_uncertainty(column) or column.unit in SECONDS_PER:
        return None
    # As in "concentration", a word may hold "ratio" and mean none.
    words = f"{column.heading} {column.unit or ''}".lower().replace("concentration", "")
    if _SHARE.search(words) or column.unit == "1":
        return "fraction" if _PARENT_FRACTION.fullmatch(column.key) else None
    kind = next((kind for kind, form in _KINDS.items() if form.fullmatch(column.key)), None)
    if column.key == "parent" and not column.unit:
        values = table.values(column, allow_missing=True)
        values = values[np.isfinite(values)]
        if 0.8 * values.max() <= values[0] <= 100:
            raise InputError(
                f"{table.path}: '{column.heading}' could be a fraction or an activity. Head it "
                f"'parent_fraction' or 'parent [kBq/mL]'. {table.listing}"
            )
    return None if column.is_text else kind


def _samples(table: Table, time: np.ndarray, column: Column, kind: str) -> Samples:
    values = table.values(column, allow_missing=True)
    known = np.isfinite(values + time)
    if known.sum() < (least := 3 if kind in ("parent", "plasma") else 1):
        raise InputError(f"{table.path}: column '{column.heading}' has fewer than {least} samples.")
    times, index = np.unique(time[known], return_inverse=True)
    values = np.bincount(index, values[known]) / np.bincount(index)
    if kind == "fraction":
        is_percent = re.search("%|percent|pct", f"{column.heading} {column.unit}".lower())
        values /= 100 if is_percent or values.max() > 2 else 1
        if values.min() < -0.05 or values.max() > 1.2:
            raise InputError(f"{table.path}: '{column.heading}' is no fraction from 0 to 1.")
    name = f"'{column.heading}' of {table.path.name}"
    return Samples(times, values, name, becquerels_per_ml(column.unit))


_RECORDING = re.compile(r"_recording-[a-zA-Z0-9+]+(?=_blood\.tsv$)")


def read_blood(
    paths: Sequence[Path], bids_injection: float | None = None, plasma_column: str | None = None
) -> BloodTables:
    """These tables, and the other recordings of the same scan.

    Tables count from the injection, but for those of BIDS. On their clock it lies at
    `bids_injection`, or else where the scan's sidecar beside them says.
    """
    first, *others = blood_files(paths)
    recordings = [read_recording(first, plasma_column), *map(read_recording, others)]
    kinds: dict[str, list[Samples]] = {}
    for recording in recordings:
        injection = _injection(recording, bids_injection)
        for kind, samples in recording.kinds.items():
            kinds.setdefault(kind, []).append(replace(samples, time=samples.time - injection))
    if not {"parent", "plasma"} & set(kinds):
        raise InputError(
            f"{first} has no column that is known to hold the activity in plasma. Whole blood "
            f"and fractions cannot stand in for it. {recordings[0].table.listing} {HOW_TO_CHOOSE}"
        )
    return BloodTables(first.name, kinds)


def blood_files(paths: Sequence[Path]) -> list[Path]:
    """These, and the recordings that BIDS names as belonging with the first."""
    first, found = paths[0], list(paths[1:])
    parts = _RECORDING.split(first.name)
    if len(parts) == 2:
        found += sorted(first.parent.glob("_recording-*".join(map(escape, parts))))
    others = {path.resolve(): path for path in found}
    others.pop(first.resolve(), None)
    return [first, *others.values()]


def _injection(recording: Recording, given: float | None) -> float:
    if not recording.is_bids or given is not None:
        return (given or 0.0) if recording.is_bids else 0.0
    path = recording.table.path
    stem = _RECORDING.sub("", path.name).removesuffix("_blood.tsv")
    sidecars = find_sidecars(path.with_name(f"{stem}_pet.nii"))
    return (read_sidecars(sidecars, with_timing=False).injection_start or 0.0) if sidecars else 0.0
