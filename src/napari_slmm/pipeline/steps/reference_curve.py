"""The reference of a table of curves: one of its columns, several, or a table of its own."""

import re
from collections.abc import Sequence
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import listed, some_of
from napari_slmm.io.metadata import becquerels_per_ml
from napari_slmm.io.tables.curve_table import CurveTable, read_curves, read_volumes
from napari_slmm.io.tables.label_sets import named_set
from napari_slmm.pipeline.steps.clean import Messages
from napari_slmm.pipeline.steps.inputs import PathArgument


def reference_curve(
    table: CurveTable, reference: PathArgument | Sequence[str], messages: Messages
) -> tuple[str, np.ndarray]:
    """Its name in a sentence, and its curve."""
    if not isinstance(reference, str | PathLike):
        return _mean(table, [one for word in reference for one in _columns(table, word)], messages)
    text = fspath(reference)
    if not _matching(table, text) and Path(text).is_file():
        return _of_own_table(table, Path(text), messages)
    words = [text] if _matching(table, text) else re.split(r"\s*,\s*|\s+\+\s+", text.strip())
    return _mean(table, [one for word in words for one in _columns(table, word)], messages)


def _matching(table: CurveTable, word: str) -> list[str]:
    return [word] if word in table.curves else named_set(word, list(table.curves))


def _columns(table: CurveTable, word: str) -> list[str]:
    if not (found := _matching(table, word)):
        raise InputError(f"There is no curve '{word}', only {some_of(table.curves, 30)}.")
    return found


def _mean(table: CurveTable, names: list[str], messages: Messages) -> tuple[str, np.ndarray]:
    names = list(dict.fromkeys(names))
    if len(names) == 1:
        return f"'{names[0]}'", table.curves[names[0]]
    volumes = read_volumes(table.path) if table.path else {}
    weights = [volumes.get(name, 0) for name in names]
    if not all(weights):
        messages.notes.append("The reference's curves count alike: their volumes are not known.")
    curve = np.average([table.curves[name] for name in names], 0, weights if all(weights) else None)
    return "the mean of " + listed(f"'{name}'" for name in names), curve


def _of_own_table(table: CurveTable, path: Path, messages: Messages) -> tuple[str, np.ndarray]:
    own = read_curves(path, least=1).framed(table.timing)
    messages.warnings += own.warnings
    assert own.timing is not None and table.timing is not None
    if not own.timing.matches(table.timing) or any(
        len(c) != len(own.timing) for c in own.curves.values()
    ):
        raise InputError(f"{path} does not have the frames of the curves that it is to serve.")
    if len(own.curves) > 2:
        raise InputError(
            f"{path} holds {len(own.curves)} curves, and a reference's table has one, or its left "
            "and right."
        )
    name, curve = _mean(own, list(own.curves), messages)
    units = [becquerels_per_ml(one.about.units) for one in (own, table)]
    factor = units[0] / units[1] if units[0] and units[1] else 1.0
    return f"{name} of {path.name}", factor * curve
