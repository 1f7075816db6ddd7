"""The blood tables of one scan: BIDS recordings, bloodstream's, PMOD files and the like."""

import re
from collections.abc import Sequence
from dataclasses import replace
from glob import escape
from pathlib import Path

from napari_slmm.core.blood import BloodTables, Samples
from napari_slmm.core.errors import InputError
from napari_slmm.io.tables.blood_columns import HOW_TO_CHOOSE, Recording, read_recording
from napari_slmm.io.timing.sidecar import find_sidecars, read_sidecars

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
    if len(parts := _RECORDING.split(first.name)) == 2:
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
