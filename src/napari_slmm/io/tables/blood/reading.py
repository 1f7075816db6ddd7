"""The blood tables of one scan: BIDS recordings, bloodstream's, PMOD's, Turku's and the like."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from glob import escape
from pathlib import Path

from napari_slmm.core.blood import ACTIVITIES, BloodTables, Series, how_to_state
from napari_slmm.core.errors import InputError
from napari_slmm.core.options import LEFT_OUT
from napari_slmm.core.wording import some_of
from napari_slmm.io import metadata
from napari_slmm.io.metadata import Metadata
from napari_slmm.io.sidecar import find_sidecars, read_sidecars
from napari_slmm.io.tables.blood.recording import (
    Recording,
    Statements,
    read_recording,
)
from napari_slmm.io.tables.blood.words import DOUBTS

_RECORDING = re.compile(r"_recording-[a-zA-Z0-9+]+(?=_blood\.tsv$)")
_HOLDS = "plasma, parent if it is corrected for metabolites, whole-blood, parent-fraction, "
_HOLDS += "metabolite-fraction, plasma/blood, or none"


def read_blood(
    paths: Sequence[Path],
    bids_injection: float | None = None,
    plasma_column: str | None = None,
    holds: Mapping[str, str] | None = None,
    *,
    is_bids_clock: bool = True,
) -> BloodTables:
    """These tables, and the other recordings of the same scan.

    Tables count from the injection, but for those of BIDS. On their clock it lies at
    `bids_injection`, or else where the scan's sidecar beside them says. A scanner's own files know
    nothing of TimeZero, so theirs is no `is_bids_clock`. `holds` is what the user has stated.
    """
    stated, files = Statements(holds or {}, plasma_column), blood_files(paths)
    entities = _one_scan(files)
    recordings = [read_recording(one, stated, is_first=one is files[0]) for one in files]
    warnings = [warning for one in recordings for warning in one.warnings]
    warnings += _unmatched(stated, recordings)
    injection = _injection(recordings, bids_injection, is_bids_clock=is_bids_clock)
    zeros = _time_zeros(recordings, injection)
    named = {path.resolve() for path in paths}
    series = [
        replace(
            one,
            time=one.time - zero,
            corrected_to=one.corrected_to - zero,
            is_named=recording.path.resolve() in named,
        )
        for recording, zero in zip(recordings, zeros, strict=True)
        for one in recording.series
    ]
    series = _with_chosen_whole_blood(series, plasma_column, warnings)
    _refuse_doubts(series, recordings)
    fractions = [one.free_fraction for one in recordings if one.free_fraction]
    return BloodTables(
        files[0].name, tuple(series), next(iter(fractions), None), entities, tuple(warnings)
    )


def blood_files(paths: Sequence[Path]) -> list[Path]:
    """These, and the recordings that BIDS names as belonging with the first."""
    first, found = paths[0], list(paths[1:])
    parts = _RECORDING.split(first.name)
    if len(parts) == 2:
        found += sorted(first.parent.glob("_recording-*".join(map(escape, parts))))
    others = {path.resolve(): path for path in found}
    others.pop(first.resolve(), None)
    return [first, *others.values()]


def scan_sidecars(table: Path) -> list[Path]:
    """Those of the scan that a BIDS recording is named for."""
    stem = re.sub(r"_(blood|inputfunction)\.tsv$", "", _RECORDING.sub("", table.name))
    return find_sidecars(table.with_name(f"{stem}_pet.nii"))


def scan_beside(table: Path) -> Metadata:
    sidecars = scan_sidecars(table)
    return read_sidecars(sidecars, with_timing=False) if sidecars else Metadata()


def entities_in(name: str) -> dict[str, str]:
    """Those that tell one injection from another."""
    return dict(re.findall(r"(?:^|_)(sub|ses|trc)-([a-zA-Z0-9+]+)", name))


def _one_scan(files: list[Path]) -> dict[str, str]:
    found: dict[str, tuple[str, Path]] = {}
    for path in files:
        for key, value in entities_in(path.name).items():
            other, theirs = found.setdefault(key, (value, path))
            if other != value:
                raise InputError(
                    f"{theirs.name} and {path.name} are the blood of two scans: {key}-{other} and "
                    f"{key}-{value}. Give that of one."
                )
    return {key: value for key, (value, _) in found.items()}


def _unmatched(stated: Statements, recordings: list[Recording]) -> list[str]:
    """In a study, not every scan has the recording that is to be left out."""
    warnings = []
    for name in sorted(stated.unmatched):
        known = some_of((one.name for own in recordings for one in own.series), 20)
        warnings.append(f"The blood has no column or file '{name}'. It has {known}.")
        if str(stated.holds[name]).strip().lower() != LEFT_OUT:
            raise InputError(warnings[-1])
    return warnings


def _injection(recordings: list[Recording], given: float | None, *, is_bids_clock: bool) -> float:
    own = [one for one in recordings if one.is_bids]
    if not own or (is_bids_clock and given is not None):
        return given or 0.0
    beside = scan_beside(own[0].path).injection_start
    if beside is not None or not given:
        return beside or 0.0
    # TimeZero is the injection or the scan's start, and the bolus tells which.
    active = [s for one in own for s in one.series if s.kind in ACTIVITIES and len(s)]
    earliest = min(active, key=lambda one: one.time[0], default=None)
    is_off = earliest and metadata.blood_warnings(earliest.time, earliest.values)
    return given if is_off else 0.0


def _time_zeros(recordings: list[Recording], injection: float) -> list[float]:
    """When the injection is on each one's clock. A later run's table has that run's TimeZero."""
    beside = {
        one.path: scan_beside(one.path).injection_start for one in recordings[1:] if one.is_bids
    }
    first = scan_beside(recordings[0].path).injection_start if beside else None
    zeros = []
    for one in recordings:
        own = beside.get(one.path)
        later = 0 if own is None or first is None else own - first
        zeros.append(injection + later if one.is_bids else 0)
    return zeros


def _kinds(series: list[Series]) -> set[str | None]:
    return {one.kind for one in series if not one.why_unused}


def _with_chosen_whole_blood(
    series: list[Series], column: str | None, warnings: list[str]
) -> list[Series]:
    """Whole blood that was chosen as the plasma stands for it only if nothing converts it."""
    if not column or {"ratio", "plasma", "parent"} & _kinds(series):
        return series
    chosen = next((one for one in series if one.is_stated and one.kind == "blood"), None)
    if chosen is None:
        return series
    warnings.append(
        f"{chosen.name} is whole blood, and stands in for the plasma. That is right only for a "
        "tracer that enters the blood's cells freely, as water does. Otherwise give the plasma, or "
        "its ratio to whole blood."
    )
    return [replace(one, kind="plasma") if one is chosen else one for one in series]


def _refuse_doubts(series: list[Series], recordings: list[Recording]) -> None:
    """An unclear heading is refused if the input could depend on it."""
    kinds = _kinds(series)
    has_plasma = bool({"parent", "plasma"} & kinds) or {"blood", "ratio"} <= kinds
    matters = {
        "corrected": "parent" not in kinds,
        "fraction": not {"parent", "fraction"} & kinds,
        "words": not has_plasma,
    }
    for recording in recordings:
        for one, doubt in recording.doubts.items():
            if not matters[doubt]:
                continue
            is_bare = len(recording.series) == 1 and doubt == "words"
            cause = "does not say what it holds" if is_bare else DOUBTS[doubt]
            raise InputError(
                f"In {recording.path}, the column '{one.heading}' {cause}. State it with "
                f"{how_to_state(one.file if is_bare else one.heading)}: {_HOLDS}."
            )
    if has_plasma:
        return
    listing = (
        some_of((f"{one.name} ({one.why_unused or one.kind})" for one in series), 20)
        if series
        else "none"
    )
    advice = "Add the plasma, or its ratio to whole blood, as a column 'plasma/blood'."
    if "blood" not in kinds:
        advice = "Add the plasma, or the whole blood that its ratio goes with."
    if any(one.kind is None for one in series):
        advice = "If a column holds it, name that with --blood-column."
    raise InputError(
        f"{recordings[0].path} has no column that is known to hold the activity in plasma. Whole "
        f"blood and fractions cannot stand in for it. {advice} Its series are: {listing}."
    )
