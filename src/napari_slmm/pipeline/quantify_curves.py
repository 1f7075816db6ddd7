"""Kinetic models on a table of regional curves."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Messages
from napari_slmm.core.option import takes
from napari_slmm.core.options import QUANTIFY_OPTIONS, QuantifyOptions
from napari_slmm.core.timing import Timing
from napari_slmm.core.wording import listed, some_of
from napari_slmm.io.files import PathArgument
from napari_slmm.io.metadata import Metadata, becquerels_per_ml
from napari_slmm.io.tables.label_sets import named_set
from napari_slmm.io.tables.tacs import CurveTable, read_curves, read_volumes
from napari_slmm.kinetics.arterial import Tissue
from napari_slmm.kinetics.models import UNUSED_REFERENCE, ModelChoice
from napari_slmm.quantification import methods
from napari_slmm.quantification.fit_checks import FitChecks, is_brain
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import estimate

TABLE_OPTIONS = [
    name
    for name, one in QUANTIFY_OPTIONS.items()
    if not one.needs_images and name != "reference_labels"
]


@takes({name: one for name, one in QUANTIFY_OPTIONS.items() if name in TABLE_OPTIONS})
def quantify_curves(
    curves: PathArgument | Mapping[str, Sequence[float] | np.ndarray],
    reference: PathArgument | Sequence[str] | None = None,
    timing: Timing | None = None,
    **options: Any,
) -> Quantities:
    """Fit a kinetic model to each TAC of a table, against a reference region or the blood.

    Parameters
    ----------
    curves : path or dict of array (L,)
        A table with a column for each TAC, or the TACs by name, in any unit of activity.
    reference : str, sequence of str or path, optional
        The reference region: one TAC by its name, the mean of several, or a table of its own.
    timing : Timing, optional
        The frames in seconds from the injection, if the table has no starts and ends.
    {options}

    Returns
    -------
    Quantities
        With a row of `regions` for each TAC, and neither maps nor lesions.

    Examples
    --------
    >>> found = slmm.quantify_curves("tacs.tsv", "cerebellum", model="srtm2")
    >>> {row["name"]: row["dvr"] for row in found.regions}
    """
    if unknown := set(options) - set(TABLE_OPTIONS):
        raise TypeError(f"quantify_curves() got an unexpected keyword argument '{min(unknown)}'")
    choice = ModelChoice.of(QuantifyOptions(**options))
    blood = choice.blood
    if blood is None and not reference:
        raise InputError("Name the table's reference curve (--reference), or give the blood.")
    table = _table(curves, timing)
    about, frames = table.about, table.timing
    assert frames is not None
    messages = Messages()
    messages.note("file", table.note)
    messages.warn("file", *table.warnings)
    choice.check_decay(about.decay_corrected, "By their sidecar, the curves are", messages)
    named, name, driver = table.curves, None, None
    if blood is None and reference:
        name, driver = reference_curve(table, reference, messages)
        is_own = any(curve is driver for curve in named.values())
        named = named if is_own else {"reference": driver} | _renamed(named)
    elif reference:
        messages.warn("reference", UNUSED_REFERENCE)

    values = np.column_stack(list(named.values()))
    telling = {n: one for n, one in enumerate(named) if is_brain(one)} or dict(enumerate(named))
    brain, injection = values[:, list(telling)], about.injection_start
    since = frames.shifted(-(injection or 0))
    tissue = Tissue(since, brain.mean(axis=1), injection, about.units, about.tracer)
    kinetics, measured = choice.prepared(tissue, driver, messages)
    kinetics = kinetics.resolved(brain)
    checks = FitChecks(kinetics, values, counts_bias=True)
    errors = np.linalg.norm(kinetics.sensitivity(values) * checks.noise, axis=0)
    rows = [
        checks.applied(
            {"name": one} | estimate(fitted, errors[column], kinetics),
            None if named[one] is driver else column,
        )
        for column, (one, fitted) in enumerate(zip(named, kinetics.fit(values).T, strict=True))
    ]
    warnings, notes = checks.messages(
        {n: one for n, one in telling.items() if named[one] is not driver}
    )
    messages.warn("model", *warnings)
    messages.note("model", *notes)
    obtained = choice.obtained(kinetics)
    sentences = methods.blood_sentences(measured) if measured else []
    quantities = Quantities(
        model=kinetics,
        obtained=obtained,
        timing=frames,
        reference_name=name or "arterial plasma",
        source=f"table '{table.path.name}'" if table.path else "given curves",
        regions=tuple(rows),
        curves=named,
        tracer=about.tracer,
        findings=tuple(messages.findings),
        methods=methods.paragraph(*sentences, *methods.model_sentences(kinetics, obtained, name)),
        checks=(checks.verdict(telling, is_sound=not warnings),),
        blood=measured,
        units=about.units,
        is_decay_corrected=about.decay_corrected,
        name=table.path.stem if table.path else "curves",
    )
    warn_all(quantities.warnings)
    return quantities


def _table(
    curves: PathArgument | Mapping[str, Sequence[float] | np.ndarray], timing: Timing | None
) -> CurveTable:
    """With its frames, and as many finite values in each curve."""
    if isinstance(curves, str | PathLike):
        table = read_curves(Path(curves), least=1).framed(timing)
    else:
        named = {name: np.asarray(curve, float) for name, curve in curves.items()}
        table = CurveTable(None, named, timing, Metadata())
    if table.timing is None:
        raise InputError("The curves have no frames. Head two columns 'start' and 'end'.")
    shape = (len(table.timing),)
    is_whole = [one.shape == shape and np.isfinite(one).all() for one in table.curves.values()]
    if not (is_whole and all(is_whole)):
        raise InputError(f"Each curve must have {shape[0]} finite values, one for each frame.")
    return table


def _renamed(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """To make way for a reference that is none of them."""
    return {
        f"{name} of the table" if name == "reference" else name: c for name, c in curves.items()
    }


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
        messages.note(
            "reference", "The reference's curves count alike: their volumes are not known."
        )
    curve = np.average([table.curves[name] for name in names], 0, weights if all(weights) else None)
    return "the mean of " + listed(f"'{name}'" for name in names), curve


def _of_own_table(table: CurveTable, path: Path, messages: Messages) -> tuple[str, np.ndarray]:
    own = read_curves(path, least=1).framed(table.timing)
    messages.warn("reference", *own.warnings)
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
