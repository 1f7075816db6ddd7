"""Tables of numbers in CSV, TSV and PMOD files, however they were saved."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import SECONDS_PER
from napari_slmm.io import text
from napari_slmm.io.text import read_text

Row = tuple[int, list[str]]
"""A line number and its cells."""

_DELIMITERS = ("\t", ";", "|", ",", " ")
_MOST_COLUMNS = 5000
MOST_ROWS = 100_000
_BRACKETED = re.compile(r"(.*?)\s*[\[(]\s*([^\[\]()]*?)\s*[\])]")
_UNCERTAINTY = re.compile(
    r"unc|uncert.*|sd|std(e?v|err)?|se|sem|err(or)?|var(iance)?|co?v|sigma|\u00b1"
)
_SUFFIXED = re.compile(rf"(.+?)(?:[\s_/,.-]+|\s+in\s+)({'|'.join(SECONDS_PER)})")


@dataclass(frozen=True, eq=False)
class Column:
    """`key` is the heading in lower case, without its unit and punctuation."""

    heading: str
    key: str
    unit: str | None
    cells: list[str]

    @property
    def is_text(self) -> bool:
        return not any(map(text.is_number, self.cells))


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    columns: list[Column]
    lines: list[int]
    point: str

    def find(self, keys: Collection[str]) -> Column | None:
        found = [column for column in self.columns if column.key in keys]
        if any(column.cells != found[0].cells for column in found):
            names = " and ".join(f"'{column.heading}'" for column in found)
            raise InputError(f"{self.path} has the columns {names}. Keep only one of them.")
        return found[0] if found else None

    @property
    def listing(self) -> str:
        return f"Its columns are: {', '.join(column.heading for column in self.columns[:30])}."

    def values(self, column: Column, *, allow_missing: bool = False) -> np.ndarray:
        values = np.full(len(column.cells), np.nan)
        for index, (line, cell) in enumerate(zip(self.lines, column.cells, strict=True)):
            if allow_missing and text.is_missing(cell):
                continue
            value = text.to_number(cell, self.point)
            if value is None or not np.isfinite(value):
                cause = "has no value" if text.is_missing(cell) else f"holds '{cell[:40]}'"
                raise InputError(
                    f"{self.path}, line {line}: column '{column.heading}' {cause}, where a "
                    "number is needed."
                )
            values[index] = value
        return values

    def with_rows(self, rows: Sequence[int]) -> "Table":
        columns = [replace(one, cells=[one.cells[row] for row in rows]) for one in self.columns]
        return Table(self.path, columns, [self.lines[row] for row in rows], self.point)


def is_uncertainty(column: Column) -> bool:
    """By a word of its heading, as in putamen_unc, SD (plasma) or CerebellumStdErr."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.heading)
    return any(_UNCERTAINTY.fullmatch(word) for word in re.split(r"[^a-z\u00b1]+", spaced.lower()))


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """Those that are not blank."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip()]
    if len(lines) > MOST_ROWS:
        raise InputError(f"{path} has {len(lines):,} rows, and the limit is {MOST_ROWS:,}.")
    return lines


def read_table(path: Path, known_keys: Collection[str] = ()) -> Table:
    """`known_keys` are headings that mark the header, below any title."""
    lines = [one for one in numbered_lines(path) if not one[1].lower().startswith("sep=")]
    return table_of(path, lines, known_keys)


def table_of(path: Path, lines: list[tuple[int, str]], known_keys: Collection[str] = ()) -> Table:
    """From some numbered lines of a file."""
    try:
        delimiter = max(_DELIMITERS, key=lambda mark: _numeric_fraction(lines[-200:], mark))
        rows = _split(lines, delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from error
    headings, body = _find_header(path, rows, known_keys)
    width = len(headings) or max(len(cells) for _, cells in body)
    if width > _MOST_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, and the limit is {_MOST_COLUMNS:,}.")
    for line, cells in body:
        # Between spaces, a cell that is missing would shift the others.
        if len(cells) > width or (delimiter == " " and len(cells) < width):
            raise InputError(f"{path}, line {line}: {len(cells)} cells for {width} columns.")
    columns = [
        new_column(
            headings[index] if headings else "",
            index,
            [cells[index] if index < len(cells) else "" for _, cells in body],
        )
        for index in range(width)
    ]
    columns = [column for column in columns if column.key or any(column.cells)]
    return Table(path, columns, [line for line, _ in body], _decimal_sign(path, body, delimiter))


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        if delimiter == " ":
            line = re.sub(r"\s+(?=[\[(])", "", line.strip()).replace("\t", " ")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [text.clean(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _numeric_fraction(lines: list[tuple[int, str]], delimiter: str) -> float:
    """How well a delimiter cuts the lines into numbers."""
    try:
        rows = _split(lines, delimiter)
    # The wrong one leaves a long line as one cell, which csv refuses.
    except csv.Error:
        return -1
    fractions = [
        sum(map(text.is_number, cells)) / sum(not text.is_missing(cell) for cell in cells)
        for _, cells in rows
        if _holds_numbers(cells)
    ]
    return max(fractions, default=0)


def _holds_numbers(cells: list[str]) -> bool:
    numeric = sum(map(text.is_number, cells))
    return numeric >= 2 or (numeric == 1 and sum(map(text.is_missing, cells)) >= 1)


def _find_header(
    path: Path, rows: list[Row], known_keys: Collection[str]
) -> tuple[list[str], list[Row]]:
    def n_known(cells: list[str]) -> int:
        return sum(_parse_heading(cell)[0] in known_keys for cell in cells)

    def is_data(cells: list[str]) -> bool:
        return _holds_numbers(cells) and not n_known(cells) and not cells[0].startswith("#")

    first = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} holds no rows with two or more numbers.")
    # The row that names most known columns; of equals, the last.
    at = max(range(first), key=lambda index: (n_known(rows[index][1]), index), default=-1)
    headings = rows[at][1] if at >= 0 else []
    body = [row for row in rows[at + 1 :] if not row[1][0].startswith("# ")]
    if headings and body and _is_unit_row(body[0][1]):
        units = [*body.pop(0)[1], *[""] * len(headings)]
        headings = [
            f"{heading} [{unit.strip('[]()')}]"
            if not text.is_missing(unit) and not _parse_heading(heading)[1]
            else heading
            for heading, unit in zip(headings, units, strict=False)
        ]
    if len(headings) < 2:
        headings = []
    return headings, body


def _is_unit_row(cells: list[str]) -> bool:
    has_time = any(cell.strip("[]()").lower() in SECONDS_PER for cell in cells)
    return (has_time or set(cells) == {"-"}) and not any(map(text.is_number, cells))


def _parse_heading(heading: str) -> tuple[str, str | None]:
    name, unit = heading.lower(), None
    if match := _BRACKETED.fullmatch(name) or _SUFFIXED.fullmatch(name):
        name, unit = match[1], match[2].rstrip(".")
    return re.sub(r"[\W_]", "", name), unit


def new_column(heading: str, index: int, cells: list[str]) -> Column:
    return Column(heading or str(index + 1), *_parse_heading(heading), cells)


def _decimal_sign(path: Path, body: list[Row], delimiter: str) -> str:
    proofs, ambiguous = text.decimal_signs(cell for _, cells in body for cell in cells)
    if len(proofs) == 2:
        raise InputError(
            f"{path} mixes decimal points ({proofs['.']}) and decimal commas ({proofs[',']})."
        )
    if not proofs and ambiguous and ("," in ambiguous or delimiter == ";"):
        line = next(line for line, cells in body if ambiguous in cells)
        raise InputError(
            f"{path}, line {line}: '{ambiguous}' could be a decimal or a number of thousands. Save "
            "it with commas or tabs between columns, decimal points and no thousands separators."
        )
    return next(iter(proofs), ".")
