"""Who is who in a study, as participants.tsv and each person's sessions.tsv have it."""

import csv
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from difflib import SequenceMatcher
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.group.norms import is_known
from napari_slmm.io import text
from napari_slmm.io.text import read_text

Cells = dict[str, str]
FILE = "participants.tsv"
_ID = "participant_id"
_SESSION = "session_id"
_SESSIONS = "sub-*/sub-*_sessions.tsv"
_DATE_COLUMNS = ("acq_time", "acq time", "acq_date", "date", "scan_date")
# A spreadsheet's user ends a cell with these by accident. A + or a - may tell two groups apart.
_STRAY = ".,;:!'\" "


@dataclass(frozen=True, eq=False)
class Participants:
    """`rows` has each one's cells by column, under the label without its 'sub-'.

    `sessions` has the rows of those who have a sessions.tsv, under their folder's label and then
    the session's.
    """

    path: Path
    columns: list[str]
    rows: dict[str, Cells]
    sessions: dict[str, dict[str, Cells]] = field(default_factory=dict)
    faults: tuple[str, ...] = ()
    """Of the tables of sessions that could not be read."""

    @classmethod
    def read(cls, *folders: Path | None) -> "Participants":
        """Each table from the first of the folders that has it."""
        places = [folder for folder in folders if folder]
        path = next((one / FILE for one in places if (one / FILE).is_file()), None)
        if not path:
            raise InputError(f"There is no {places[0] / FILE}, which says who is who in a study.")
        sessions, faults = {}, []
        for table in (one for place in places[::-1] for one in sorted(place.glob(_SESSIONS))):
            try:
                sessions[table.parent.name[4:]] = read_keyed(table, _SESSION, "ses-")[1]
            except InputError as error:
                faults.append(f"A table of sessions was not used. {error}")
        return cls(path, *read_keyed(path, _ID, "sub-"), sessions, tuple(faults))

    def column(self, name: str, *, of_sessions: bool = True) -> str:
        known = dict.fromkeys(self.columns)
        for sessions in self.sessions.values() if of_sessions else ():
            known |= dict.fromkeys(next(iter(sessions.values()), ()))
        key = name.strip().lower()
        if key not in known:
            raise InputError(f"{self.path} has no column '{name}', only {', '.join(known)}.")
        return key

    def label_of(self, participant: str) -> str | None:
        return _spelt_as(participant, self.rows)

    def of_session(self, participant: str, session: str | None) -> Cells:
        rows = self.sessions.get(participant, {})
        return rows.get(_spelt_as(session or "", rows) or "", {})

    def date_of(self, participant: str, session: str | None) -> str | None:
        row = self.of_session(participant, session)
        return next(filter(is_known, map(row.get, _DATE_COLUMNS)), None)

    @property
    def warnings(self) -> list[str]:
        """03/04/2001 may be in March or in April."""
        dates = (
            self.date_of(n, one) for n, own in self.sessions.items() if len(own) > 1 for one in own
        )
        unclear = [date for date in dates if date and as_date(date) is None]
        if not unclear:
            return list(self.faults)
        return [
            *self.faults,
            f"Dates of sessions such as '{unclear[0]}' were not used. Write them as 2001-03-24.",
        ]

    def covariates_of(self, participant: str, session: str | None) -> Cells:
        """What is known of a session, such as the age then, comes before the person's own."""
        own = self.of_session(participant, session)
        row = self.rows.get(self.label_of(participant) or "", {})
        return own | row | {name: cell for name, cell in own.items() if is_known(cell)}


def _spelt_as(label: str, known: Collection[str]) -> str | None:
    """A spreadsheet turns 007 into 7."""
    if label in known:
        return label
    alike = [one for one in known if one.lower().lstrip("0") == label.lower().lstrip("0")]
    return alike[0] if len(alike) == 1 else None


def as_date(text: str | None) -> datetime | None:
    """As BIDS writes one. With a time zone, it is given in UTC."""
    with suppress(ValueError, OverflowError):
        found = datetime.fromisoformat(text or "")
        return found.astimezone(UTC).replace(tzinfo=None) if found.tzinfo else found
    return None


def read_keyed(path: Path, key: str, prefix: str = "") -> tuple[list[str], dict[str, Cells]]:
    """A BIDS table's columns, and its rows by their `key` without its `prefix`."""
    header, lines = _cells(path, key)
    rows: dict[str, Cells] = {}
    for number, cells in lines:
        if len(cells) > len(header):
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells for {len(header)} columns."
            )
        row = dict.fromkeys(header, "") | dict(zip(header, cells, strict=False))
        label = row[key][len(prefix) :] if row[key].lower().startswith(prefix) else row[key]
        if not label:
            raise InputError(f"{path}, line {number}: there is no {key}.")
        row[key] = prefix + label
        if rows.setdefault(label, row) != row:
            raise InputError(f"{path} has {row[key]} twice, with different values.")
    return header, rows


def _cells(path: Path, key: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The headings in lower case, and the other rows with the numbers of their lines."""
    heading = re.compile(key.replace("_", "[ _-]?"), re.IGNORECASE)
    lines = read_text(path).splitlines(keepends=True)
    first = next((n for n, line in enumerate(lines) if heading.search(line)), None)
    if first is None:
        raise InputError(f"{path} has no column {key}.")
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
    header = [key if heading.fullmatch(cell) else cell.lower() for cell in rows[0][1]]
    if key not in header:
        raise InputError(f"{path} has no column {key}, only {', '.join(header)}.")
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
        column = table.column(name, of_sessions=False)
        found = cls(column, tuple(map(group_named, values.split(","))))
        present = sorted({group_named(row[column]) for row in table.rows.values()} - {""})
        if absent := [value for value in found.values if value not in present]:
            raise InputError(
                f"Nobody in {table.path} has {found.column}={absent[0]}, so there are no such "
                f"controls. That column holds {some_of(present or ['nothing'])}."
            )
        return found

    def warnings(self, table: Participants) -> list[str]:
        """Of those whose group looks like a slip of the pen."""
        found = []
        for label, row in table.rows.items():
            cell, group = row[self.column], group_named(row[self.column])
            said = f"sub-{label} has {self.column} '{cell}' in {table.path.name}"
            if is_known(cell) and group != cell.lower():
                found.append(f"{said}, which was taken for '{group}'.")
            elif like := [
                one for one in self.values if group not in self.values and _is_slip_of(group, one)
            ]:
                found.append(f"{said}, and so is no control. Is it meant to be '{like[0]}'?")
        return found


def group_named(cell: str) -> str:
    return cell.lower().strip(_STRAY)


def _is_slip_of(word: str, meant: str) -> bool:
    has_same_marks = re.sub("[a-z ]", "", word) == re.sub("[a-z ]", "", meant)
    is_as_long = abs(len(word) - len(meant)) <= 1
    return has_same_marks and is_as_long and SequenceMatcher(None, word, meant).ratio() > 0.8
