"""The rows of a blood table: when each was sampled, and that all are one person's."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from napari_slmm.core.blood import Samples
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import SECONDS_PER
from napari_slmm.core.wording import some_of
from napari_slmm.io import text
from napari_slmm.io.tables.blood.words import meaning_of_text
from napari_slmm.io.tables.frame_times import END_KEYS, START_KEYS, time_unit
from napari_slmm.io.tables.table import Column, Table

TIME_KEYS = {"time", "times", "t", "sampletime", "midtime", "timepi", "timepostinjection"}
_PERSON = re.compile(
    "(sub(j|ject)?|participant|patient|person|animal|pet|scan|ses(sion)?|visit|study)"
    "(id|name|no|nr|number|code)?|id"
)
_SITE_LETTERS = {"a": "artery", "art": "artery", "v": "vein", "ven": "vein"}
# Two counts of one tube differ by less, as logarithms: on the whole, and in a usual pair.
_MOST_BIAS = 0.05
_MOST_SCATTER = 0.15
_MOST_GROUPS = 50


def clock_columns(table: Table) -> list[Column]:
    clocks = [column for column in table.columns if column.key in TIME_KEYS]
    if not clocks and table.find(START_KEYS) and table.find(END_KEYS):
        return [column for column in table.columns if column.key in START_KEYS | END_KEYS]
    if not clocks:
        clocks = [one for one in table.columns[:1] if one.unit in SECONDS_PER or not one.key]
    return clocks


def sample_times(
    table: Table, clocks: list[Column], column: Column, *, is_bids: bool
) -> np.ndarray:
    """In seconds, or NaN. Series that lie side by side each have their times to their left."""

    def seconds(clock: Column, *others: Column) -> np.ndarray:
        time = table.values(clock, allow_missing=True)
        if is_bids and clock.unit is None:
            return time
        return time * time_unit(table, [*others, clock], np.nan_to_num(time).max())

    if clocks[0].key in START_KEYS | END_KEYS:
        return np.mean([seconds(one, clocks[0]) for one in clocks], axis=0)
    places = [table.columns.index(one) for one in clocks]
    own = max((at for at in places if at < table.columns.index(column)), default=places[0])
    time = seconds(table.columns[own])
    if own - 1 in places and not np.allclose(
        seconds(table.columns[own - 1]), time, rtol=0.01, atol=3, equal_nan=True
    ):
        names = f"'{table.columns[own - 1].heading}' and '{table.columns[own].heading}'"
        raise InputError(f"{table.path} has the columns {names}. Keep only one of them.")
    return time


def by_site(table: Table) -> dict[str | None, Table]:
    """The arterial and the venous rows apart, if a column tells them."""
    for column in (one for one in table.columns if one.is_text):
        sites = {
            cell: _SITE_LETTERS.get(cell.lower()) or meaning_of_text(cell).site
            for cell in set(column.cells)
        }
        if "vein" in sites.values():
            own = np.array([sites[cell] or "artery" for cell in column.cells])
            return {
                str(one): table.with_rows(np.flatnonzero(own == one).tolist())
                for one in np.unique(own)
            }
    return {None: table}


def refuse_several_people(table: Table) -> None:
    for column in table.columns:
        counts = Counter(cell for cell in column.cells if not text.is_missing(cell))
        # A column that numbers the samples has another value in each row.
        is_grouping = len(counts) > 1 and max(counts.values()) >= 3
        # A name may be written only above its own rows.
        is_heading = (
            len(counts) > 1 and column.key != "id" and counts.total() < len(column.cells) / 3
        )
        if _PERSON.fullmatch(column.key) and (is_grouping or is_heading):
            raise InputError(
                f"{table.path} holds {len(counts)} scans, named in its column '{column.heading}': "
                f"{some_of(counts, 4)}. Keep the rows of one."
            )


def refuse_several_curves(table: Table, every: Samples) -> None:
    """`every` has a value or NaN for each row. Repeated counts of one curve are welcome."""
    is_known = np.isfinite(every.time + every.values)
    samples = every.where(is_known)
    for first, second in _rivals(table, samples.time, is_known):
        one, other = samples.where(first).with_repeats_averaged(), samples.where(second)
        after = np.searchsorted(one.time, other.time).clip(1, len(one) - 1)
        gaps = np.abs(one.time[[after - 1, after]] - other.time).min(axis=0)
        other = other.where(gaps <= np.maximum(0.1 * other.time, 2))
        levels = one.at(other.time)
        is_active = (levels > 0) & (other.values > 0)
        apart = np.log(other.values[is_active] / levels[is_active])
        if len(apart) >= 5 and (
            abs(np.median(apart)) > _MOST_BIAS or np.median(np.abs(apart)) > _MOST_SCATTER
        ):
            raise InputError(
                f"{table.path} holds two curves for the same times in {samples.name}, which differ "
                f"by {np.expm1(np.median(np.abs(apart))):.0%}. If they are two scans, keep the "
                "rows of one. If they are two recordings of one scan, give each a file."
            )


def _rivals(
    table: Table, time: np.ndarray, is_known: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of sets of rows that may each be a curve: by repeats, restarts, or a column."""
    order = np.argsort(time, kind="stable")
    is_repeat = np.diff(time[order], prepend=np.nan) == 0
    repeated = np.flatnonzero(is_repeat[1:] & ~is_repeat[:-1])
    groupings = [
        [order[repeated], order[repeated + 1]],
        np.split(np.arange(len(time)), np.flatnonzero(np.diff(time) < 0) + 1),
    ]
    for column in table.columns:
        if len(words := set(column.cells)) <= _MOST_GROUPS:
            cells = np.array(column.cells)[is_known]
            groupings.append([np.flatnonzero(cells == word) for word in sorted(words)])
    for groups in groupings:
        yield from pairwise(rows for rows in groups if len(np.unique(time[rows])) >= 5)
