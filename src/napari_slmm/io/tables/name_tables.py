"""Tables of the names of labels, as segmenters and editors write them."""

import csv
import json
import re
import shlex
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from napari_slmm.core.errors import InputError
from napari_slmm.io.text import read_text

# In the order of preference.
_NUMBER_KEYS = (
    "index",
    "labelvalue",
    "labelid",
    "labelnumber",
    "roiid",
    "id",
    "value",
    "number",
    "no",
    "idx",
    "label",
    "roi",
)
_NAME_KEYS = (
    "name",
    "labelname",
    "roiname",
    "regionname",
    "structname",
    "region",
    "structure",
    "label",
    "description",
    "roi",
    "abbreviation",
)
_WHOLE, _NUMBER = (
    re.compile(r"\d{1,11}(\.0+)?"),
    re.compile(r"-?\d*\.?\d+|#[0-9a-fA-F]{6,8}|0x[0-9a-fA-F]+"),
)
Pairs = list[tuple[str, str]]


def read_label_names(path: Path) -> dict[int, str]:
    text = read_text(path, may_be_xml=True).strip()
    if text.startswith("<"):
        pairs = _of_xml(path, text)
    elif text.startswith("{"):
        pairs = _of_json(text)
    else:
        lines = [line for line in text.split("\n") if line.strip()]
        pairs = _of_lines([line for line in lines if not line.lstrip().startswith("#")])
    names: dict[int, str] = {}
    for number, name in ((a.strip(), " ".join(b.split())) for a, b in pairs):
        if _WHOLE.fullmatch(number) and names.setdefault(int(float(number)), name) != name:
            raise InputError(f"{path} has two names for label {number}, so its layout is unclear.")
    if not any(names.values()):
        raise InputError(f"{path} names no labels. It needs the columns 'index' and 'name'.")
    return names


def _of_xml(path: Path, text: str) -> Pairs:
    """FSL's atlases, and Hammers's. A probabilistic one counts from 0, and its label map from 1."""
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not a well-formed table of names: {error}.") from error
    first = int((root.findtext("header/type") or "").strip().lower().startswith(("prob", "stat")))
    pairs = []
    for label in root.iter("label"):
        number = (label.get("index") or label.findtext("index") or "").strip()
        if number.isdecimal():
            pairs.append((str(int(number) + first), label.findtext("name") or label.text or ""))
    return pairs


def _of_json(text: str) -> Pairs:
    """Names by number, or numbers by name."""
    with suppress(ValueError, AttributeError):
        content = json.loads(text)
        pairs = [(key, str(value)) for key, value in content.get("labels", content).items()]
        return [
            (a, b) if _WHOLE.fullmatch(a) else (b, a)
            for a, b in pairs
            if a.isdecimal() != b.isdecimal()
        ]
    return []


def _of_lines(lines: list[str]) -> Pairs:
    for delimiter in "\t;,":
        with suppress(csv.Error):
            rows = [
                [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)
            ]
            if pairs := _under_header(rows):
                return pairs
            rows = [list(filter(None, row)) for row in rows]
            # Colour tables line their columns up with a mixture of tabs and spaces.
            is_clean = not any(
                re.search(r"^\d+\s|\s\d+\s+\d+$", cell) for row in rows for cell in row
            )
            if is_clean and sum(len(row) > 1 for row in rows) > len(rows) / 2:
                return _by_position(rows, is_spaced=False)
    rows = [_words(line) for line in lines]
    # Workbench gives each name a line of its own, above its number and colour.
    if len(rows) % 2 == 0 and all(
        len(row) == 5 and all(map(str.isdecimal, row)) for row in rows[1::2]
    ):
        return [(row[0], name) for name, row in zip(lines[::2], rows[1::2], strict=True)]
    return _by_position(rows, is_spaced=True)


def _words(line: str) -> list[str]:
    with suppress(ValueError):
        return shlex.split(line) if '"' in line else line.split()
    return line.split()


def _under_header(rows: list[list[str]]) -> Pairs:
    for at, row in enumerate(rows[:20]):
        keys, body = [re.sub(r"[\W_]", "", cell.lower()) for cell in row], rows[at + 1 :]
        numbers, names = (
            [keys.index(key) for key in wanted if key in keys]
            for wanted in (_NUMBER_KEYS, _NAME_KEYS)
        )
        is_whole = [
            any(len(row) > n and _WHOLE.fullmatch(row[n]) for row in body[:2])
            for n in range(len(keys))
        ]
        numbers, names = (
            [n for n in numbers if is_whole[n]],
            sorted(names, key=is_whole.__getitem__),
        )
        if numbers and names and numbers[0] != names[0]:
            return [
                (r[numbers[0]], r[names[0]]) for r in body if len(r) > max(numbers[0], names[0])
            ]
    return []


def _by_position(rows: list[list[str]], *, is_spaced: bool) -> Pairs:
    """The number comes first, or else after the name. Colours may stand on either side of that."""

    def n_numbers(cells: list[str]) -> int:
        return len(list(takewhile(_NUMBER.fullmatch, cells)))

    if not (
        rows := [row for row in rows if 0 < sum(map(bool, map(_NUMBER.fullmatch, row))) < len(row)]
    ):
        return []
    counted = [row for row in rows if _WHOLE.fullmatch(row[0])]
    rows = counted if len(counted) >= len(rows) / 2 else rows
    # A name may begin or end with a number too, but not all of them do.
    before, after = (min(n_numbers(row[::way]) for row in rows) for way in (1, -1))
    if before == 0 and after == 0:
        return []
    words = [row[before : len(row) - after] for row in rows]
    if is_spaced and after == 1 and before == 1 and len({tuple(one) for one in words}) < len(words):
        words = [row[1:] for row in rows]
    names = [" ".join(one) if is_spaced else max(one, key=len) for one in words]
    return [(row[0 if before else -after], name) for row, name in zip(rows, names, strict=True)]
