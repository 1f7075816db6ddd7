"""Kinetic models on a table of regional curves."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.timing import Timing
from napari_slmm.io.metadata import Metadata
from napari_slmm.io.tables.curve_table import CurveTable, read_curves
from napari_slmm.pipeline.steps.arterial import BloodArgument, Tissue
from napari_slmm.pipeline.steps.clean import Messages
from napari_slmm.pipeline.steps.inputs import PathArgument
from napari_slmm.pipeline.steps.methods import SOFTWARE
from napari_slmm.pipeline.steps.modelling import UNUSED_REFERENCE, Choice, model_sentence
from napari_slmm.pipeline.steps.reference_curve import reference_curve
from napari_slmm.quantification.fit_checks import FitChecks, is_brain
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import estimate


def quantify_curves(
    curves: PathArgument | Mapping[str, Sequence[float] | np.ndarray],
    reference: PathArgument | Sequence[str] | None = None,
    timing: Timing | None = None,
    *,
    model: str | None = None,
    t_star: float | Literal["auto"] | None = None,
    k2prime: float | None = None,
    window: tuple[float, float] | None = None,
    blood: BloodArgument | None = None,
    blood_column: str | None = None,
    delay: float | None = None,
    blood_volume: float | None = None,
) -> Quantities:
    """Fit each column of a table, or each named curve, against a `reference` or the `blood`.

    The reference is one curve by its name, the mean of several, or a table of its own. `timing`
    counts from the injection, and is used when the table has no starts and ends. The models and
    their options are those of `quantify`.
    """
    choice = Choice.of(
        {"model": model, "t_star": t_star, "window": window, "k2prime": k2prime}
        | {"blood": blood, "blood_column": blood_column}
        | {"delay": delay, "blood_volume": blood_volume}
    )
    if blood is None and not reference:
        raise InputError("Name the table's reference curve (--reference), or give the blood.")
    table = _table(curves, timing)
    about, frames = table.about, table.timing
    assert frames is not None
    messages = Messages([table.note] * bool(table.note), list(table.warnings), [SOFTWARE])
    choice.check_decay(about.decay_corrected, "By their sidecar, the curves are", messages)
    named, name, driver = table.curves, None, None
    if blood is None and reference:
        name, driver = reference_curve(table, reference, messages)
        is_own = any(curve is driver for curve in named.values())
        named = named if is_own else {"reference": driver} | _renamed(named)
    elif reference:
        messages.warnings.append(UNUSED_REFERENCE)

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
    quantities = Quantities(
        model=kinetics,
        timing=frames,
        reference_name=name or "arterial plasma",
        source=f"table '{table.path.name}'" if table.path else "given curves",
        regions=tuple(rows),
        curves=named,
        tracer=about.tracer,
        reading=(*messages.notes, *notes),
        warnings=(*messages.warnings, *warnings),
        methods=" ".join([*messages.methods, model_sentence(kinetics, name)]),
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
