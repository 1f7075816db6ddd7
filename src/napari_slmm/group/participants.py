"""Who is who in a study, as participants.tsv has it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.io import text
from napari_slmm.io.text import read_text

FILE = "participants.tsv"
_ID = "participant_id"
_ID_HEADING = re.compile("participant[ _-]?id", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Participants:
    """`rows` has each one's cells by column, under the label without its 'sub-'."""

    path: Path
    columns: list[str]
    rows: dict[str, dict[str, str]]

    @classmethod
    def read(cls, *folders: Path | None) -> "Participants":
        """From the first of the folders that has the table."""
        paths = [folder / FILE for folder in folders if folder]
        path = next((one for one in paths if one.is_file()), None)
        if not path:
            raise InputError(f"There is no {paths[0]}, which says who is who in a study.")
        header, lines = _cells(path)
        rows: dict[str, dict[str, str]] = {}
        for number, cells in lines:
            if len(cells) > len(header):
                raise InputError(
                    f"{path}, line {number}: {len(cells)} cells for {len(header)} columns."
                )
            row = dict.fromkeys(header, "") | dict(zip(header, cells, strict=False))
            label = row[_ID][4:] if row[_ID].lower().startswith("sub-") else row[_ID]
            if not label:
                raise InputError(f"{path}, line {number}: there is no {_ID}.")
            row[_ID] = f"sub-{label}"
            if rows.setdefault(label, row) != row:
                raise InputError(f"{path} has sub-{label} twice, with different values.")
        return cls(path, header, rows)

    def column(self, name: str) -> str:
        key = name.strip().lower()
        if key not in self.columns:
            raise InputError(f"{self.path} has no column '{name}', only {', '.join(self.columns)}.")
        return key

    def label_of(self, participant: str) -> str | None:
        """A spreadsheet turns 007 into 7."""
        if participant in self.rows:
            return participant
        alike = [n for n in self.rows if n.lower().lstrip("0") == participant.lower().lstrip("0")]
        return alike[0] if len(alike) == 1 else None


def _cells(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The headings in lower case, and the other rows with the numbers of their lines."""
    lines = read_text(path).splitlines(keepends=True)
    first = next((n for n, line in enumerate(lines) if _ID_HEADING.search(line)), None)
    if first is None:
        raise InputError(f"{path} has no column {_ID}.")
    delimiter = next((mark for mark in "\t;," if mark in lines[first]), " ")
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        for found in reader:
            cells = [text.clean(cell) for cell in found]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (rows and cells[0].startswith("#")):
                rows.append((first + reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}.") from error
    header = [_ID if _ID_HEADING.fullmatch(cell) else cell.lower() for cell in rows[0][1]]
    if _ID not in header:
        raise InputError(f"{path} has no column {_ID}, only {', '.join(header)}.")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path} has the column '{twice[0]}' twice.")
    return header, rows[1:]


@dataclass(frozen=True)
class Controls:
    """Those whose `column` of participants.tsv has one of the `values`."""

    column: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, table: Participants) -> "Controls":
        name, _, values = text.partition("=")
        if not (name.strip() and values.strip()):
            raise InputError(f"The controls are COLUMN=VALUE, as in group=control, not '{text}'.")
        found = cls(table.column(name), tuple(one.strip().lower() for one in values.split(",")))
        present = sorted({row[found.column].lower() for row in table.rows.values()} - {""})
        if absent := [value for value in found.values if value not in present]:
            raise InputError(
                f"Nobody in {table.path} has {found.column}={absent[0]}, so there are no such "
                f"controls. That column holds {some_of(present or ['nothing'])}."
            )
        return found
