"""One blood table: what each of its columns holds, by its heading, its files and the user."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from napari_slmm.core.blood import ACTIVITIES, Kind, Samples, Series, how_to_state
from napari_slmm.core.errors import InputError
from napari_slmm.core.options import LEFT_OUT
from napari_slmm.core.timing import SECONDS_PER
from napari_slmm.io import text
from napari_slmm.io.metadata import is_per_gram, stated_unit, unit_factor
from napari_slmm.io.tables.blood import rows
from napari_slmm.io.tables.blood.sidecar import BloodSidecar
from napari_slmm.io.tables.blood.words import (
    DOUBTS,
    Doubt,
    Meaning,
    meaning_of_heading,
    meaning_of_name,
    meaning_of_text,
)
from napari_slmm.io.tables.table import Column, Table, is_uncertainty, read_table
from napari_slmm.io.tables.turku import read_turku
from napari_slmm.io.tables.voistat import with_a_column_per_region

_KNOWN = rows.TIME_KEYS | {
    "plasma",
    "plasmaradioactivity",
    "wholebloodradioactivity",
    "blood",
    "aif",
}
_KINDS: dict[str, Kind] = {
    "plasma": "plasma",
    "parent": "parent",
    "whole-blood": "blood",
    "parent-fraction": "fraction",
    "metabolite-fraction": "fraction",
    "plasma/blood": "ratio",
    "blood/plasma": "ratio",
}
_SITES = {"arterial": Meaning(site="artery"), "venous": Meaning(site="vein")}
# In g/mL.
_PLASMA_DENSITY = 1.025
_BLOOD_DENSITY = 1.06
_BY_CHOICE = "it was left out by choice"


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


@dataclass(eq=False)
class Statements:
    """What the user says that some columns or files hold. `plasma_column` is in the first file."""

    holds: Mapping[str, str]
    plasma_column: str | None = None
    unmatched: set[str] = field(init=False)

    def __post_init__(self) -> None:
        self.unmatched = set(self.holds)

    def of(self, *names: str) -> str | None:
        found = [name for name in self.holds if _key(name) in map(_key, names)]
        self.unmatched -= set(found)
        return str(self.holds[found[0]]).strip().lower() if found else None


def _names_of_file(path: Path) -> list[str]:
    return [path.name, path.stem, *re.findall(r"recording-([^_]+)", path.name)]


@dataclass(frozen=True, eq=False)
class Recording:
    """Its `series` are on the table's own clock. `doubts` has those whose heading is unclear."""

    path: Path
    series: list[Series]
    doubts: dict[Series, Doubt] = field(default_factory=dict)
    is_bids: bool = False
    free_fraction: float | None = None
    warnings: tuple[str, ...] = ()


def read_recording(path: Path, stated: Statements, *, is_first: bool) -> Recording:
    of_file = stated.of(*_names_of_file(path))
    if of_file == LEFT_OUT:
        none = Series(np.zeros(0), np.zeros(0), path.name, file=path.name, heading="all")
        return Recording(path, [none.unused(_BY_CHOICE)])
    if path.suffix.lower() == ".kmdata":
        raise InputError(
            f"{path} holds several tables. Save each kind of blood in a file of its own."
        )
    return _Reader(path, stated, of_file, stated.plasma_column if is_first else None).recording()


class _Reader:
    def __init__(
        self, path: Path, stated: Statements, of_file: str | None, plasma_column: str | None
    ) -> None:
        self._path, self._stated, self._of_file = path, stated, of_file
        self._plasma_column = plasma_column
        self._table = with_a_column_per_region(read_turku(path) or read_table(path, _KNOWN))
        self._sidecar = BloodSidecar(path)
        self._is_named_bids = path.stem.endswith(("_blood", "_inputfunction")) and any(
            column.heading == "time" for column in self._table.columns
        )
        self._doubts: dict[Series, Doubt] = {}
        self._warnings: list[str] = []

    def recording(self) -> Recording:
        whole = self._table
        whole = replace(whole, columns=[self._with_time_unit(one) for one in whole.columns])
        rows.refuse_several_people(whole)
        series = []
        for site, table in rows.by_site(whole).items():
            series += self._series_of(table, Meaning(site=site))  # type: ignore[arg-type]
        free_fraction, warning = self._sidecar.free_fraction()
        has_bids_headings = any(one.heading.endswith("_radioactivity") for one in whole.columns)
        return Recording(
            self._path,
            _without_rivals(series),
            self._doubts,
            self._is_named_bids or has_bids_headings,
            free_fraction,
            tuple(filter(None, [*self._warnings, warning])),
        )

    def _with_time_unit(self, column: Column) -> Column:
        if column.key not in rows.TIME_KEYS or column.unit:
            return column
        unit = self._sidecar.own_unit(column.heading)
        return replace(column, unit=unit and unit.lower())

    def _series_of(self, table: Table, of_rows: Meaning) -> list[Series]:
        chosen, clocks = self._chosen(table), rows.clock_columns(table)
        if not clocks and chosen and len(table.columns) == 2:
            clocks = [column for column in table.columns if column is not chosen]
        if not clocks:
            raise InputError(
                f"{self._path} has no column of times. Head it 'time [s]' or 'time [min]', from "
                f"the injection. {table.listing}"
            )
        columns = [one for one in table.columns if one not in clocks and _has_numbers(one)]
        # PMOD states the activity's unit in the heading of the samples' ends.
        of_table = Meaning(unit=meaning_of_heading(clocks[-1].heading).unit)
        found, is_alone = [], len(columns) == 1
        for column in columns:
            meaning = of_rows.over(self._meaning(column, is_alone=is_alone)).over(of_table)
            said = self._said(column, is_alone=is_alone)
            meaning = _SITES.get(said or "", _SITES.get(self._of_file or "", Meaning())).over(
                meaning
            )
            if said in _KINDS:
                meaning = replace(meaning, holds=said, doubt=None, is_metabolite_corrected=True)
            elif column is chosen:
                meaning = _as_plasma(meaning)
            series = self._series(table, clocks, column, meaning)
            series = replace(series, is_stated=said in _KINDS or column is chosen)
            why = self._why_unused(series, meaning, said, is_outranked=bool(chosen))
            found.append(series.unused(why) if why else series)
            if meaning.doubt and said != LEFT_OUT and not chosen:
                self._doubts[found[-1]] = meaning.doubt
            self._check_aif(found[-1], meaning, columns)
        return found

    def _chosen(self, table: Table) -> Column | None:
        if not self._plasma_column:
            return None
        for column in table.columns:
            if str(self._plasma_column).strip().lower() in _spellings(column):
                return column
        raise InputError(f"{table.path} has no column '{self._plasma_column}'. {table.listing}")

    def _said(self, column: Column, *, is_alone: bool) -> str | None:
        names = _spellings(column)
        whole = [f"{file}:{name}" for file in _names_of_file(self._path) for name in names]
        said = self._stated.of(*whole) or self._stated.of(*names)
        if self._of_file in _KINDS and not is_alone:
            raise InputError(
                f"{self._path} has several columns, so name one, as in "
                f"{how_to_state(f'{self._path.name}:{column.heading}')}."
            )
        return said or (self._of_file if is_alone else None)

    def _meaning(self, column: Column, *, is_alone: bool) -> Meaning:
        """By the heading, then the sidecar, then the file's name."""
        own = meaning_of_heading(column.heading if column.key or column.unit else "")
        if is_uncertainty(column):
            return Meaning()
        unit = self._unit(column, own)
        recording = re.findall(r"recording-([^_]+)", self._path.name)
        named = meaning_of_text(" ".join(recording))
        if not self._is_named_bids:
            named = meaning_of_name(self._path.stem)
        elif recording:
            named = Meaning(site=meaning_of_name(recording[0]).site).over(named)
        said = self._sidecar.meaning(column.heading)
        meaning = own.over(said).over(replace(named, holds=None, doubt=None))
        is_blank = own.doubt in (None, "fraction") and not own.holds and _is_generic(column)
        if is_alone and is_blank and named.holds:
            meaning = replace(meaning, holds=named.holds, doubt=None)
        elif is_alone and is_blank:
            meaning = replace(meaning, doubt="words")
        by_name = named.is_metabolite_corrected if is_alone else None
        is_corrected = own.over(said).over(Meaning(is_metabolite_corrected=by_name))
        if meaning.holds == "plasma" and is_corrected.is_metabolite_corrected:
            meaning = replace(meaning, holds="parent")
        if meaning.holds == "parent" and not unit and "parent" in f"{column.key} {self._path.stem}":
            values = self._table.values(column, allow_missing=True)
            values = values[np.isfinite(values)]
            # An activity rises from nothing.
            if 0.3 * values.max() <= values[0] and values.max() <= 101:
                meaning = replace(meaning, holds=None, doubt="fraction")
        if unit is None and _KINDS.get(meaning.holds or "") not in ("fraction", "ratio"):
            unit = self._sidecar.activity_unit
        return replace(meaning, unit=unit)

    def _unit(self, column: Column, heading: Meaning) -> str | None:
        own, described = stated_unit(heading.unit), self._sidecar.own_unit(column.heading)
        if own and described and own != "%" and unit_factor(own, described) != 1:
            raise InputError(
                f"'{column.heading}' of {self._path} is in {described} by its sidecar. Mend one of "
                "the two."
            )
        if own:
            at = column.heading.lower().find(own)
            return column.heading[at : at + len(own)] if at >= 0 else own
        return described

    def _series(
        self, table: Table, clocks: list[Column], column: Column, meaning: Meaning
    ) -> Series:
        kind, heading, sidecar = _KINDS.get(meaning.holds or ""), column.heading, self._sidecar
        name = f"'{heading}' of {self._path.name}" if column.key else self._path.name
        time = rows.sample_times(table, clocks, column, is_bids=self._is_named_bids)
        values = table.values(column, allow_missing=True) if kind else np.full(len(time), np.nan)
        samples = Samples(time, values, name)
        if kind in ACTIVITIES:
            rows.refuse_several_curves(table, samples)
        samples = samples.where(np.isfinite(time + values))
        samples = samples.where(np.argsort(samples.time, kind="stable"))
        series = Series(
            samples.time,
            samples.values,
            name,
            file=self._path.name,
            heading=heading,
            kind=kind,
            unit=meaning.unit,
            site=meaning.site,
            is_decay_corrected=meaning.is_decay_corrected,
            corrected_to=sidecar.seconds(heading, "DecayCorrectionTime") or 0.0,
            half_life=sidecar.half_life,
            is_dispersion_corrected=meaning.is_dispersion_corrected,
            dispersion=sidecar.seconds(heading, "DispersionConstant"),
        )
        if kind in ("fraction", "ratio") and len(series):
            return _as_fraction(series, meaning)
        if kind and is_per_gram(series.unit):
            density = _PLASMA_DENSITY
            if kind == "blood":
                density = sidecar.number(heading, "BloodDensity") or _BLOOD_DENSITY
            return series.times(density).remarked(f"converted at {density:g} g/mL")
        return series

    def _why_unused(
        self, series: Series, meaning: Meaning, said: str | None, *, is_outranked: bool
    ) -> str | None:
        if said == LEFT_OUT:
            return _BY_CHOICE
        if series.kind is None:
            return f"its heading {DOUBTS[meaning.doubt]}" if meaning.doubt else "it is not needed"
        if not len(series):
            return "it has no sample with a time"
        if series.is_stated:
            return None
        if is_outranked and series.kind in ("parent", "plasma"):
            return "another column was chosen"
        if self._sidecar.is_unavailable(meaning.holds or ""):
            return "its sidecar says that it was not measured"
        return None

    def _check_aif(self, series: Series, meaning: Meaning, columns: list[Column]) -> None:
        """Beside the plasma, an AIF is plainly corrected. Alone with a fraction, it may not be."""
        if series.why_unused or meaning.holds != "parent" or meaning.is_metabolite_corrected:
            return
        others = {meaning_of_heading(one.heading).holds for one in columns}
        if "parent-fraction" in others and "plasma" not in others:
            self._warnings.append(
                f"{series.name} is taken to be corrected for metabolites, so the parent fraction "
                f"beside it is not used. Say whether it is parent or plasma: "
                f"{how_to_state(series.heading)}."
            )


def _spellings(column: Column) -> tuple[str, str]:
    heading = column.heading.lower()
    return heading, re.sub(r"\s*[\[(].*", "", heading)


def _has_numbers(column: Column) -> bool:
    is_empty = all(map(text.is_missing, column.cells))
    return not (is_empty or column.is_text or column.unit in SECONDS_PER)


def _is_generic(column: Column) -> bool:
    return bool(re.fullmatch(r"|values?|(radio)?activity|conc(entration)?|tac\d*", column.key))


def _as_plasma(meaning: Meaning) -> Meaning:
    """A column that the user calls plasma keeps what its heading says of it beyond that."""
    if meaning.holds == "whole-blood":
        return meaning
    is_parent = meaning.holds == "parent" or meaning.is_metabolite_corrected
    return replace(meaning, holds="parent" if is_parent else "plasma", doubt=None)


def _as_fraction(series: Series, meaning: Meaning) -> Series:
    """Most of the values tell per cent, since any one may be mistyped."""
    positive = series.values[series.values > 0]
    highest = np.quantile(positive, 0.75, method="lower") if positive.size else 0
    is_percent = highest > (5 if series.kind == "ratio" else 1.5)
    series = replace(series.times(0.01 if is_percent else 1), unit="%" if is_percent else None)
    if meaning.holds == "metabolite-fraction":
        return series.remarked("taken from 1", values=1 - series.values)
    if meaning.holds == "blood/plasma":
        values = np.divide(1, series.values, out=series.values.copy(), where=series.values > 0)
        return series.remarked("inverted", values=values)
    return series


def _without_rivals(series: list[Series]) -> list[Series]:
    """Of two columns with the same samples, that with more corrections. Others are in conflict."""

    def rank(one: Series) -> tuple[bool, int, bool]:
        decay = {False: -1, None: 0, True: 1}[one.is_decay_corrected]
        return one.is_stated, decay, one.is_dispersion_corrected is True

    kept: list[Series] = []
    outranked = {}
    for one in sorted((one for one in series if not one.why_unused), key=rank, reverse=True):
        for other in kept:
            is_alike = one.kind == other.kind and (one.site == "vein") == (other.site == "vein")
            shared = np.isin(one.time, other.time).sum()
            if not is_alike or shared < max(len(one), len(other)) / 2:
                continue
            if rank(one) == rank(other) and not np.array_equal(one.values, other.values):
                raise InputError(
                    f"{one.file} has the columns '{other.heading}' and '{one.heading}'. Keep one, "
                    f"or say what the other holds, or none: {how_to_state(one.heading)}."
                )
            outranked[one] = one.unused(f"'{other.heading}' takes its place")
        kept += [] if one in outranked else [one]
    return [outranked.get(one, one) for one in series]
