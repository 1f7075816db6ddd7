"""Text, JSON and numbers as people, editors and spreadsheets write them."""

import codecs
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, may_be_xml: bool = False) -> str:
    """The file's text, with every line ending as a newline."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for text.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive. Save it as CSV or TSV.")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is cut off, or is not text.") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n")
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    if looks_like_web_page(text) and not (may_be_xml and "<label" in text and "<html" not in text):
        raise InputError(f"{path} is a web page. The download may have failed.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def looks_like_web_page(beginning: str) -> bool:
    return beginning.lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "<head", "<body"))


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw.count(0) > len(raw) / 4:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    # Digits and column keys are the same in every code page, so a wrong guess changes no number.
    for encoding in ("utf-8", "cp1252"):
        try:
            raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def read_json(path: Path) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) != value and value == value:
                raise InputError(f"{path} gives '{key}' twice, with different values.")
        return found

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON: line {error.lineno}, column {error.colno}: {error.msg}."
        ) from error
    except RecursionError as error:
        raise InputError(f"{path} is not valid JSON: it is nested too deeply.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object.")
    return content


_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none", ".", "-", "--", "\u2013", "\u2014"}
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_FORMS = {
    point: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_LOOK_ALIKES = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")


def clean(cell: str) -> str:
    """Without padding, quotes, and the marks by which spreadsheets keep a number as text."""
    cell = cell.translate(_LOOK_ALIKES).replace("\u200b", "").replace("\ufeff", "").strip()
    return cell.removeprefix('="').strip("\"'\u201c\u201d").strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _FORMS.values())


def to_number(cell: str, point: str) -> float | None:
    """The value with `point` as the decimal sign; None if the cell cannot be read so."""
    if not _FORMS[point].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+\-{point}]", "", cell).replace(",", "."))


def decimal_signs(cells: Iterable[str]) -> tuple[dict[str, str], str | None]:
    """A cell that proves each decimal sign, and a cell such as 1,200 that could have either."""
    proofs: dict[str, str] = {}
    ambiguous = None
    for cell in cells:
        with_point, with_comma = to_number(cell, "."), to_number(cell, ",")
        if with_point == with_comma:
            continue
        if with_point is None or with_comma is None:
            proofs.setdefault("." if with_comma is None else ",", cell)
        elif ambiguous is None or "," in cell:
            ambiguous = cell
    return proofs, ambiguous


FORMULA_MARKS = ("=", "+", "-", "@")
"""A spreadsheet would run a cell that starts with one of these, so ours get an apostrophe."""


def text_of(written: str) -> str:
    """A cell without the apostrophe that guards it."""
    return written[1:] if written[:1] == "'" and written.startswith(FORMULA_MARKS, 1) else written
