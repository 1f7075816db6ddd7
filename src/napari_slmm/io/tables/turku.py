"""The Turku PET Centre's text files: DFT with its four title lines, and the plain form without."""

import re
from dataclasses import replace
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.io import text
from napari_slmm.io.tables.table import Table, new_column, numbered_lines, table_of

_TIMES = re.compile(r"\s*time(s?)\s*\(\s*(\w+)\s*\)", re.IGNORECASE)
_COMMENT = re.compile(r'[\s"]*#\s*([a-z_ ]+?)\s*(?::=|[:=])\s*(.+?)[\s",;]*', re.IGNORECASE)

Lines = list[tuple[int, str]]


def comment_fields(path: Path) -> dict[str, str]:
    """Those such as '# timeunit := min', by their keys in lower case and in one word."""
    matches = (_COMMENT.fullmatch(line[:500]) for _, line in numbered_lines(path))
    return {re.sub("[_ ]", "", one[1].lower()): one[2] for one in matches if one}


def read_turku(path: Path) -> Table | None:
    """None for a file of another kind."""
    every = numbered_lines(path)
    lines = [one for one in every if not one[1].lstrip(' "').startswith("#")]
    if len(lines) > 3 and lines[0][1].startswith("DFT") and (times := _TIMES.match(lines[3][1])):
        return _table(path, _titles(lines, has_ends=bool(times[1]), unit=times[2]), lines[4:])
    fields = comment_fields(path) if len(lines) < len(every) else {}
    unit = fields.get("timeunit") or fields.get("timeunits")
    if unit is None:
        return None
    table = table_of(path, lines)
    first, *others = table.columns
    if first.unit or first.key not in ("", "time"):
        return None
    return replace(table, columns=[new_column(f"time [{unit}]", 0, first.cells), *others])


def _titles(lines: Lines, *, has_ends: bool, unit: str) -> list[str]:
    (_, *names), (_, *sides), (activity, *planes) = (_cells(line) for _, line in lines[:3])
    headings = [f"{name} [{unit}]" for name in (("start", "end") if has_ends else ("time",))]
    for index, name in enumerate(names):
        parts = (name, *sides[index : index + 1], *planes[index : index + 1])
        heading = " ".join(part for part in parts if part != ".")
        is_stated = not text.is_missing(activity) and activity.lower() != "unknown"
        heading += f" [{activity}]" if is_stated else ""
        headings.append(name if name == "weight" else heading.strip())
    return headings


def _table(path: Path, headings: list[str], lines: Lines) -> Table:
    rows = [(number, _cells(line)) for number, line in lines]
    if not rows:
        raise InputError(f"{path} holds no frames.")
    for number, cells in rows:
        if len(cells) != len(headings):
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells for {len(headings)} columns."
            )
    columns = [
        new_column(heading, index, [cells[index] for _, cells in rows])
        for index, heading in enumerate(headings)
    ]
    point = "," if any("," in cell for _, cells in rows for cell in cells) else "."
    return Table(path, columns, [number for number, _ in rows], point)


def _cells(line: str) -> list[str]:
    """Names may hold spaces where tabs part them."""
    return [cell.strip() for cell in line.strip().split("\t" if "\t" in line else None)]
