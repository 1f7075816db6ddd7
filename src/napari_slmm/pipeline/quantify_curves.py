"""Kinetic models on a table of regional TACs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from napari_slmm.io.loading import existing
from napari_slmm.io.metadata import Metadata, becquerels_per_ml
from napari_slmm.io.tables.blood.reading import scan_beside
from napari_slmm.io.tables.label_sets import named_set
from napari_slmm.io.tables.tacs import TacTable, read_tacs, read_volumes
from napari_slmm.kinetics.blood.arterial import Tissue
from napari_slmm.kinetics.models import UNUSED_REFERENCE, ModelChoice
from napari_slmm.quantification import methods
from napari_slmm.quantification.comparing import with_models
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
    blood = choice.asked.blood
    if blood is None and not reference:
        raise InputError("Name the table's reference TAC (--reference), or give the blood.")
    table = _table(curves, timing)
    if blood is not None and timing is None:
        table = _on_the_clock_of_its_blood(table, existing(blood)[0])
    found, *others = (_fitted(table, reference, one) for one in (choice, *choice.others))
    quantities = with_models(found, others).finished()
    warn_all(quantities.warnings)
    return quantities


def _fitted(
    table: TacTable, reference: PathArgument | Sequence[str] | None, choice: ModelChoice
) -> Quantities:
    about, frames, blood = table.about, table.timing, choice.asked.blood
    assert frames is not None
    messages = Messages()
    messages.note("file", table.note)
    messages.warn("file", *table.warnings)
    choice.check_decay(about.decay_corrected, "By their sidecar, the TACs are", messages)
    named, name, driver = table.tacs, None, None
    if blood is None and reference:
        name, driver = reference_tac(table, reference, messages)
        is_own = any(tac is driver for tac in named.values())
        named = named if is_own else {"reference": driver} | _renamed(named)
    elif reference:
        messages.warn("reference", UNUSED_REFERENCE)

    values = np.column_stack(list(named.values()))
    informative = {n: one for n, one in enumerate(named) if is_brain(one)} or dict(enumerate(named))
    brain, name_of_table = values[:, list(informative)], table.path.stem if table.path else "curves"
    tissue = Tissue.of_table(about, frames, brain.mean(axis=1), name_of_table)
    if choice.options.get("weights") == "table":
        tissue = replace(tissue, weights=table.weights)
    kinetics, measured = choice.resolved(tissue, brain, None, driver, messages)
    checks = FitChecks(kinetics, values)
    errors = checks.noise_errors[0]
    rows = [
        checks.applied(
            {"name": one} | estimate(fitted, errors[column], kinetics),
            None if named[one] is driver else column,
        )
        for column, (one, fitted) in enumerate(zip(named, kinetics.fit(values).T, strict=True))
    ]
    warnings, notes = checks.messages(
        {n: one for n, one in informative.items() if named[one] is not driver}
    )
    messages.warn("model", *warnings)
    messages.note("model", *notes)
    obtained = choice.obtained(kinetics)
    sentences = methods.blood_sentences(measured) if measured else []
    return Quantities(
        model=kinetics,
        obtained=obtained,
        timing=frames,
        reference_name=name or "arterial plasma",
        source=f"table '{table.path.name}'" if table.path else "given TACs",
        regions=tuple(rows),
        curves=named,
        tracer=about.tracer,
        findings=tuple(messages.findings),
        methods=methods.paragraph(*sentences, *methods.model_sentences(kinetics, obtained, name)),
        checks=(checks.verdict(informative, is_sound=not warnings),),
        blood=measured,
        blood_series=measured.rows if measured else (),
        free_fraction=measured.free_fraction if measured else None,
        decay=tissue.decay,
        drug=tissue.drug,
        units=about.units,
        is_decay_corrected=about.decay_corrected,
        name=name_of_table,
    )


def _on_the_clock_of_its_blood(table: TacTable, blood: Path) -> TacTable:
    """A table that does not say when the injection was may be timed as the blood's scan is."""
    assert table.timing is not None
    if table.about.injection_start is not None:
        return table
    scan, first = scan_beside(blood), table.timing.frame_start[0]
    is_bids = table.path is not None and table.path.name.startswith("sub-")
    # A scan that began after the injection has no frame at 0, unless it counts from its start.
    starts_late = (scan.injection_start or 0) < 0 and first == 0
    if scan.injection_start and not (is_bids or starts_late):
        corrected_to = scan.corrected_to
        corrected_to = None if corrected_to is None else corrected_to - scan.injection_start
        scan = replace(scan, injection_start=None, corrected_to=corrected_to)
    inherited = replace(scan, units=None, decay_corrected=None, notes=(), warnings=())
    return replace(table, about=table.about.over(inherited))


def _table(
    tacs: PathArgument | Mapping[str, Sequence[float] | np.ndarray], timing: Timing | None
) -> TacTable:
    """With its frames, and as many finite values in each TAC."""
    if isinstance(tacs, str | PathLike):
        table = read_tacs(Path(tacs), least=1).framed(timing)
    else:
        named = {name: np.asarray(tac, float) for name, tac in tacs.items()}
        table = TacTable(None, named, timing, Metadata())
    if table.timing is None:
        raise InputError("The TACs have no frames. Head two columns 'start' and 'end'.")
    shape = (len(table.timing),)
    is_whole = [one.shape == shape and np.isfinite(one).all() for one in table.tacs.values()]
    if not (is_whole and all(is_whole)):
        raise InputError(f"Each TAC must have {shape[0]} finite values, one for each frame.")
    return table


def _renamed(tacs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """To make way for a reference that is none of them."""
    return {f"{name} of the table" if name == "reference" else name: c for name, c in tacs.items()}


def reference_tac(
    table: TacTable, reference: PathArgument | Sequence[str], messages: Messages
) -> tuple[str, np.ndarray]:
    """Its name in a sentence, and its TAC."""
    if not isinstance(reference, str | PathLike):
        return _mean(table, [one for word in reference for one in _columns(table, word)], messages)
    text = fspath(reference)
    if not _matching(table, text) and Path(text).is_file():
        return _of_own_table(table, Path(text), messages)
    words = [text] if _matching(table, text) else re.split(r"\s*,\s*|\s+\+\s+", text.strip())
    return _mean(table, [one for word in words for one in _columns(table, word)], messages)


def _matching(table: TacTable, word: str) -> list[str]:
    return [word] if word in table.tacs else named_set(word, list(table.tacs))


def _columns(table: TacTable, word: str) -> list[str]:
    found = _matching(table, word)
    if not found:
        raise InputError(f"There is no TAC '{word}', only {some_of(table.tacs, 30)}.")
    return found


def _mean(table: TacTable, names: list[str], messages: Messages) -> tuple[str, np.ndarray]:
    names = list(dict.fromkeys(names))
    if len(names) == 1:
        return f"'{names[0]}'", table.tacs[names[0]]
    volumes = read_volumes(table.path) if table.path else {}
    weights = [volumes.get(name, 0) for name in names]
    if not all(weights):
        messages.note("reference", "The reference's TACs count alike: their volumes are not known.")
    tac = np.average([table.tacs[name] for name in names], 0, weights if all(weights) else None)
    return "the mean of " + listed(f"'{name}'" for name in names), tac


def _of_own_table(table: TacTable, path: Path, messages: Messages) -> tuple[str, np.ndarray]:
    own = read_tacs(path, least=1).framed(table.timing)
    messages.warn("reference", *own.warnings)
    assert own.timing is not None and table.timing is not None
    if not own.timing.matches(table.timing) or any(
        len(c) != len(own.timing) for c in own.tacs.values()
    ):
        raise InputError(f"{path} does not have the frames of the TACs that it is to serve.")
    if len(own.tacs) > 2:
        raise InputError(
            f"{path} holds {len(own.tacs)} TACs, and a reference's table has one, or its left "
            "and right."
        )
    name, tac = _mean(own, list(own.tacs), messages)
    units = [becquerels_per_ml(one.about.units) for one in (own, table)]
    factor = units[0] / units[1] if units[0] and units[1] else 1.0
    return f"{name} of {path.name}", factor * tac
