"""Numbers and paths from what the user has typed. `label` names the field in an error."""

import re
from pathlib import Path

from napari_slmm.core.errors import InputError


def numbers_in(text: str, label: str, kind: type = float) -> tuple:
    """Between spaces or commas."""
    try:
        return tuple(kind(part) for part in text.replace(",", " ").split())
    except ValueError as error:
        wanted = "whole numbers" if kind is int else "numbers, with a decimal point"
        raise InputError(f"'{label}' takes {wanted}, not '{text}'.") from error


def one_number(text: str, label: str, kind: type = float) -> float | None:
    numbers = numbers_in(text, label, kind)
    if len(numbers) > 1:
        raise InputError(f"'{label}' takes one number, with a decimal point.")
    return numbers[0] if numbers else None


def two_numbers(text: str, label: str) -> tuple[float, float] | None:
    """A range, also written as 40-60 or 40 to 60."""
    if not text.strip():
        return None
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:to|[-,\s])\s*(\d+\.?\d*)\s*", text)):
        raise InputError(f"'{label}' takes two numbers, such as 40 60.")
    return float(match[1]), float(match[2])


def widths_in(text: str) -> float | tuple[float, ...] | None:
    if re.fullmatch(r"\s*\d+,\d+\s*", text):
        return float(text.replace(",", "."))
    widths = numbers_in(text, "PSF (mm)")
    return widths[0] if len(widths) == 1 else widths or None


def pairs_in(text: str, label: str) -> dict[str, str]:
    """Such as age=54, sex=F."""
    parts = [part.split("=") for part in text.split(",") if part.strip()]
    if any(len(part) != 2 for part in parts):
        raise InputError(f"'{label}' takes NAME=VALUE between commas, not '{text}'.")
    return {name.strip(): value.strip() for name, value in parts}


def path_in(text: str) -> Path | None:
    typed = text.strip().strip('"')
    return Path(typed).expanduser().absolute() if typed else None
