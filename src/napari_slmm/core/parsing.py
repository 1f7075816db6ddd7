"""Values from what a user has typed, in a form or on the command line, and back to text.

Each parser takes the text and the name of its field, which an error quotes. Empty text gives None.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError

Label = int | str

_WHOLE_NUMBERS = re.compile(r"-?\d{1,11}([\s;]+-?\d{1,11})*;?")
_SPAN = re.compile(r"\s*(\d*\.?\d+)\.?\s*(?:to|[-,\s])\s*(\d*\.?\d+)\.?\s*")


def word(text: str, name: str) -> str | None:
    return text.strip() or None


def numbers(text: str, name: str) -> tuple[float, ...] | None:
    """Between spaces or commas."""
    try:
        return tuple(map(float, text.replace(",", " ").split())) or None
    except ValueError as error:
        raise InputError(f"{name} takes numbers, with a decimal point, not '{text}'.") from error


def whole_numbers(text: str, name: str) -> tuple[int, ...] | None:
    try:
        return tuple(map(int, text.replace(",", " ").split())) or None
    except ValueError as error:
        raise InputError(f"{name} takes whole numbers, not '{text}'.") from error


def number(text: str, name: str) -> float | None:
    found = numbers(text, name)
    if found and len(found) > 1:
        raise InputError(f"{name} takes one number, with a decimal point, not '{text}'.")
    return found[0] if found else None


def whole_number(text: str, name: str) -> int | None:
    found = whole_numbers(text, name)
    if found and len(found) > 1:
        raise InputError(f"{name} takes one whole number, not '{text}'.")
    return found[0] if found else None


def minutes_or_auto(text: str, name: str) -> float | str | None:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        return number(text, name)
    except InputError as error:
        raise InputError(f"{name} takes minutes, or auto, not '{text}'.") from error


def span(text: str, name: str) -> tuple[float, float] | None:
    """Such as 40,60 or 40-60 or 40 to 60."""
    if not text.strip():
        return None
    match = _SPAN.fullmatch(text)
    if not match:
        raise InputError(f"{name} takes two numbers, such as 40,60, not '{text}'.")
    return float(match[1]), float(match[2])


def widths(text: str, name: str) -> float | tuple[float, ...] | None:
    """One for all axes, or three. Since two would be neither, 4,5 has a decimal comma."""
    if re.fullmatch(r"\s*\d+,\d+\s*", text):
        return float(text.replace(",", "."))
    found = numbers(text, name)
    return found[0] if found and len(found) == 1 else found


def labels(text: str, name: str) -> tuple[Label, ...] | None:
    chosen = as_labels(text)
    if text.strip() and not chosen:
        raise InputError(f"{name} takes numbers or names between commas, not '{text}'.")
    return chosen or None


def as_labels(chosen: Sequence[Label]) -> tuple[Label, ...]:
    """Text is split at its commas, and is a number wherever it can be."""
    found: list[Label] = []
    for item in [chosen] if isinstance(chosen, str) else chosen:
        if not isinstance(item, str):
            found.append(int(item))
            continue
        for part in filter(None, map(str.strip, item.split(","))):
            if _WHOLE_NUMBERS.fullmatch(part):
                found += map(int, re.findall(r"-?\d+", part))
            else:
                found.append(part)
    return tuple(found)


def pairs(text: str, name: str) -> dict[str, str] | None:
    """Such as age=54, sex=F."""
    return assignments([part for part in text.split(",") if part.strip()], name) or None


def assignments(items: Sequence[str] | None, name: str) -> dict[str, str]:
    """Each is NAME=VALUE."""
    found = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{name} takes NAME=VALUE, not '{item.strip()}'.")
        found[key.strip()] = value.strip()
    return found


def pasted_path(text: str) -> Path | None:
    """From a form, where no shell has taken off its quotes."""
    typed = text.strip().strip('"')
    return Path(typed).expanduser().absolute() if typed else None


def as_text(value: Any, form: str = "") -> str:
    """What would parse to `value`. `form` is the format of its numbers."""
    if value is None:
        return ""
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={one}" for key, one in value.items())
    if isinstance(value, list | tuple):
        are_numbers = all(isinstance(one, int | float) for one in value)
        return (" " if are_numbers else ", ").join(as_text(one, form) for one in value)
    return f"{value:{form}}".removesuffix(".0") if isinstance(value, float) else str(value)
