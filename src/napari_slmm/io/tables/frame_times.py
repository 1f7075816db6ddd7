"""Frame times from the columns of a table, or from a scan information file (SIF)."""

import re
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError, blaming
from napari_slmm.core.timing import SECONDS_PER, Timing
from napari_slmm.io import metadata, text
from napari_slmm.io.files import siblings, split_name
from napari_slmm.io.metadata import Metadata, half_life_of
from napari_slmm.io.tables.table import Column, Table
from napari_slmm.io.text import read_text


def _spellings(*words: str) -> set[str]:
    forms = ("{}", "frame{}", "{}time", "frame{}time", "time{}", "t{}", "frametimes{}")
    return {form.format(word) for word in words for form in forms}


START_KEYS = _spellings("start", "begin")
END_KEYS = _spellings("end", "stop")
DURATION_KEYS = _spellings("duration", "dur", "length")
FRAME_KEYS = START_KEYS | END_KEYS | DURATION_KEYS
_SECONDS_BY_STANDARD = {"framestart", "frametimesstart"}
# Times with no unit that run past this cannot be minutes: that would be five hours.
_SURELY_SECONDS = 300


def timing_from_table(table: Table) -> tuple[Timing, list[str]]:
    """The frames that a table lists, and any warnings about them."""
    start, end, duration = (table.find(keys) for keys in (START_KEYS, END_KEYS, DURATION_KEYS))
    if len(table.columns) == 2 and not any(column.key for column in table.columns):
        start, end, duration = _name_by_values(table)
    if start is None or (end is None and duration is None):
        found = ", ".join(column.heading for column in table.columns[:8])
        raise InputError(
            f"{table.path} needs a 'start' column, and an 'end' or a 'duration' column. It has: "
            f"{found}."
        )
    given = [column for column in (start, end, duration) if column]
    refuse_several_scans(table, table.values(start))
    last = table.values(start).max() + np.diff(table.values(start), prepend=0).max()
    last = table.values(end).max() if end else last
    warnings = []
    if start.key in _SECONDS_BY_STANDARD and not any(c.unit in SECONDS_PER for c in given):
        usual = 1.0
        if last <= _SURELY_SECONDS:
            warnings.append(
                f"{table.path} is read in seconds, which makes the scan very short. If it is in "
                f"minutes, head the column '{start.heading} [min]'."
            )
    else:
        usual = time_unit(table, given, last)

    def seconds(column: Column) -> np.ndarray:
        return table.values(column) * SECONDS_PER.get(column.unit or "", usual)

    lengths = [seconds(end) - seconds(start)] if end else []
    lengths += [seconds(duration)] if duration else []
    wrong = ~np.isclose(lengths[0], lengths[-1], rtol=0.02, atol=1)
    if wrong.any():
        line = table.lines[wrong.argmax()]
        raise InputError(f"{table.path}, line {line}: start plus duration is not the end.")
    with blaming(table.path):
        timing, mended = metadata.frames_from(seconds(start), lengths[0], table.path.name)
    return timing, warnings + mended


def frames_around(table: Table, column: Column) -> Timing:
    """The frames that have these middles: back to back if that can be, and else with gaps."""
    times = table.values(column)
    refuse_several_scans(table, times)
    mid = times * time_unit(table, [column], times.max())
    if len(mid) < 2 or (np.diff(mid) <= 0).any():
        raise InputError(f"{table.path}: the times in '{column.heading}' must rise.")
    signs = (-1.0) ** np.arange(len(mid))
    for first in (0, 1.5 * mid[0] - 0.5 * mid[1]):
        # Each frame ends as far after its middle as it starts before it.
        edges = np.append(first, signs * (2 * np.cumsum(signs * mid) - first))
        lengths = np.diff(edges)
        if (lengths > 0).all() and (lengths[1:] > 0.7 * lengths[:-1]).all():
            return Timing(edges[:-1], lengths)
    steps = np.diff(mid)
    lengths = np.minimum(np.append(steps[0], steps), np.append(steps, steps[-1]))
    return Timing(mid - lengths / 2, lengths)


def time_unit(table: Table, columns: list[Column], latest: float) -> float:
    """Seconds per unit. PMOD states it in the first heading, and the activity's in the second."""
    for column in columns:
        if column.unit in SECONDS_PER:
            return SECONDS_PER[column.unit]
    if columns[0].unit:
        raise InputError(f"{table.path}: '{columns[0].unit}' is not a known unit of time.")
    if latest <= _SURELY_SECONDS:
        name = columns[0].heading if columns[0].key else "start"
        raise InputError(
            f"{table.path} does not say whether its times are seconds or minutes. Head the "
            f"column '{name} [s]' or '{name} [min]'."
        )
    return 1.0


def refuse_several_scans(table: Table, times: np.ndarray) -> None:
    restarts = np.flatnonzero(np.diff(times) < 0)
    for column in table.columns if len(restarts) else ():
        if column.is_text and 1 < (count := len(set(column.cells))) <= len(restarts) + 1:
            raise InputError(
                f"{table.path} holds {count} scans, named in its column '{column.heading}'. Keep "
                "the rows of one."
            )


def _name_by_values(table: Table) -> tuple[Column, Column | None, Column | None]:
    first, second = table.columns
    start, other = table.values(first), table.values(second)
    is_end = np.allclose(other[:-1], start[1:], rtol=1e-3)
    if is_end == np.allclose((start + other)[:-1], start[1:], rtol=1e-3):
        raise InputError(
            f"{table.path} has no header to say whether its second column holds ends or "
            "durations. Add the line 'start,end' or 'start,duration'."
        )
    return (first, second, None) if is_end else (first, None, second)


def find_sifs(image: Path) -> list[Path]:
    """pet.sif, or pet.img.sif as the Turku PET Centre's programs name it."""
    own = split_name(image)[1]
    endings = (".sif", f"{own}.sif", f"{own.removesuffix('.gz')}.sif", ".img.sif")
    return siblings(image, *endings)


def read_sif(path: Path) -> Metadata:
    lines = [
        (number, line.split())
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    header: list[str] = []
    # Some writers leave the header out, and some write one of numbers alone.
    if len(lines) > 1 and not _leads_into(lines[0][1], lines[1][1]):
        header = lines.pop(0)[1]
    frames = []
    for number, cells in lines:
        times = _times(cells)
        if times is None:
            raise InputError(f"{path}, line {number}: expected a frame's start and end in seconds.")
        frames.append(times)
    announced = re.match(r"\S+ \d+:\d+:\d+ (\d+)", " ".join(header))
    if announced and int(announced[1]) != len(frames):
        raise InputError(f"{path} announces {announced[1]} frames, and lists {len(frames)}.")
    start, end = np.array(frames).reshape(-1, 2).T
    with blaming(path):
        timing = Timing(start, end - start)
    return Metadata(timing=timing, half_life=half_life_of(header[-1]) if header else None)


def _times(cells: list[str]) -> tuple[float, float] | None:
    values = [text.to_number(cell, "," if "," in cell else ".") for cell in cells[:2]]
    if len(values) < 2 or values[0] is None or values[1] is None:
        return None
    return values[0], values[1]


def _leads_into(first: list[str], second: list[str]) -> bool:
    one, two = _times(first), _times(second)
    return bool(one and two and len(first) == len(second) and one[0] < one[1] <= two[0] + 1)
