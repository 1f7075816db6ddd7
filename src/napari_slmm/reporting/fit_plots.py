"""A TAC with its model's fit and residuals, and the blood that drove the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_slmm.core.blood import ACTIVITIES, Samples
from napari_slmm.core.statistics import Z95
from napari_slmm.kinetics.blood.input_function import MeasuredInput
from napari_slmm.quantification.fit_checks import is_brain
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row
from napari_slmm.reporting import figure as figures
from napari_slmm.reporting import plots, tables
from napari_slmm.reporting.colours import tissue_colour

_DATA, _FIT, _UNUSED = "#3d8fd1", tissue_colour("specific"), tissue_colour("variation")
_LEFT_OUT = "#e5484d"
# The page draws each fit this wide, with the data and the residuals between these heights.
_WIDTH = (34, 196)
_DATA_BAND = (78, 6)
_RESIDUAL_BAND = (112, 88)


def plot_fit(figure: Figure, found: Quantities, name: str, tac: np.ndarray) -> None:
    """A graphical model has the TACs in time beside its own plot."""
    if not found.has_input:
        plots.plot_named_tacs(figure.subplots(), {name: tac}, found.since_injection, found.units)
        return
    diagram, timing = found.model.diagram(found.model.in_time(tac)), found.since_injection
    is_graphical = diagram.y_label is not None
    layout, heights = "A;R", [3, 1]
    if is_graphical:
        layout, heights = (
            ("TA;TR", heights) if figures.is_wide(figure) else ("T;A;R", [2, *heights])
        )
    axes = figure.subplot_mosaic(layout, height_ratios=heights)
    main, lower, in_time = axes["A"], axes["R"], axes.get("T", axes["A"])
    minutes = plots.time_axis(in_time, timing, len(tac), found.units)
    reference = getattr(found.model, "reference", None)
    if reference is not None:
        in_time.plot(
            minutes[: len(reference)],
            reference,
            lw=1,
            color=tissue_colour("gray"),
            label="reference",
        )
    count = len(diagram.x)
    in_time.plot(minutes[:count], tac[:count], "o", ms=3, color=_DATA, label=plots.plain(name))
    in_time.plot(minutes[count:], tac[count:], "o", ms=3, color=_UNUSED)
    is_used = np.isfinite(diagram.fitted)
    if is_graphical:
        main.scatter(diagram.x, diagram.y, 9, np.where(is_used, _DATA, _UNUSED))
        main.set_ylabel(diagram.y_label or "")
    main.plot(diagram.x, diagram.fitted, color=_FIT, label="fit")
    plots.legend(in_time, 3)
    lower.sharex(main)
    lower.axhline(0, lw=0.5, color=_UNUSED)
    lower.plot(diagram.x, diagram.y - diagram.fitted, ".-", ms=3, lw=0.8, color=_DATA)
    lower.set(xlabel=diagram.x_label, ylabel="Residual")
    main.set_xlabel("")
    main.tick_params(labelbottom=False)
    for one in (main, lower):
        one.spines[["top", "right"]].set_visible(False)


def plot_blood(figure: Figure, blood: MeasuredInput, units: str | None, *, is_wide: bool) -> None:
    """The bolus, the whole input on a logarithmic scale, and the parent fraction."""
    count = 2 + (blood.fraction is not None)
    bolus, whole, *rest = figure.subplots(*((1, count) if is_wide else (count, 1)))
    function, peak = blood.function, blood.function.plasma.max()
    minutes, sampled = function.time / 60, "parent samples" if blood.is_parent else "plasma samples"
    for axes in (bolus, whole):
        axes.plot(
            blood.plasma.time / 60, blood.plasma.values, ".", ms=3, color=_DATA, label=sampled
        )
        if blood.whole_blood:
            style = {"lw": 0.8, "color": tissue_colour("blood"), "label": "whole blood"}
            axes.plot(minutes, function.whole_blood, **style)
        axes.plot(minutes, function.plasma, lw=1, color=_FIT, label="input")
        axes.set_ylabel(units or "Activity", parse_math=False)
    at_peak = minutes[function.plasma.argmax()]
    bolus.set_xlim(max(at_peak - 3, minutes[0]), at_peak + 3)
    whole.set(yscale="log", ylim=(max(0.5 * function.plasma[-1], 1e-4 * peak), 2 * peak))
    bolus.set_ylim(bolus.get_ylim())
    for axes in (bolus, whole):
        _mark_left_out(axes, blood.left_out(*ACTIVITIES))
    plots.legend(bolus, 3 if is_wide else 2)
    if blood.fraction and blood.fraction_fit:
        rest[0].plot(blood.fraction.time / 60, blood.fraction.values, "o", ms=3, color=_DATA)
        fitted = blood.fraction_fit.curve(function.time)
        errors = np.linalg.norm(
            [0 * fitted, *blood.fraction_fit.relative_errors(function.time)], axis=0
        )
        ends = (fitted * (1 + side * Z95 * errors) for side in (-1, 1))
        rest[0].fill_between(minutes, *ends, color=_FIT, alpha=0.2, lw=0, label="95 % CI")
        rest[0].plot(minutes, fitted, lw=1, color=_FIT)
        rest[0].set(ylabel="Parent fraction", ylim=(0, 1.05))
        _mark_left_out(rest[0], blood.left_out("fraction"))
        plots.legend(rest[0], 2)
    for axes in figure.axes:
        axes.set_xlabel("Time (min)" if is_wide or axes is figure.axes[-1] else "")
        axes.spines[["top", "right"]].set_visible(False)


def _mark_left_out(axes: Axes, series: list[Samples]) -> None:
    """One that lies off the scale is marked at its edge."""
    if not series:
        return
    minutes = np.concatenate([one.time for one in series]) / 60
    values = np.clip(np.concatenate([one.values for one in series]), *axes.get_ylim())
    first, last = axes.get_xlim()
    shown = (minutes >= first) & (minutes <= last)
    style: dict[str, Any] = {
        "color": _LEFT_OUT,
        "mew": 1.5,
        "clip_on": False,
        "in_layout": False,
        "label": "left out",
    }
    axes.plot(minutes[shown], values[shown], "x", scalex=False, scaley=False, **style)


@dataclass(frozen=True)
class SmallFit:
    """One row's fit as paths for the page, which draws hundreds far sooner than matplotlib."""

    name: str
    value: str
    caveat: str | None
    used: str
    unused: str
    fit: str
    residuals: str
    ticks: tuple[str, ...]
    """The ends of x and of y, and the largest residual."""


def small_fits(found: Quantities) -> list[SmallFit]:
    """Those of the brain that have a caveat come first."""
    rows = (*found.lesions, *found.regions, *found.zones)
    fits = [_small_fit(found, row) for row in rows if found.curve_of(row) is not None]
    return sorted(fits, key=lambda one: (not is_brain(one.name), one.caveat is None))


def _small_fit(found: Quantities, row: Row) -> SmallFit:
    tac = found.curve_of(row)
    assert tac is not None
    with np.errstate(all="ignore"):
        diagram = found.model.diagram(found.model.in_time(tac))
    residuals, is_used = diagram.y - diagram.fitted, np.isfinite(diagram.fitted)
    x_ends = _ends(diagram.x)
    y_ends = _ends(np.append(diagram.y, diagram.fitted))
    largest = np.nan_to_num(np.abs(residuals)).max()
    # Rounding is not drawn as if it were a misfit.
    largest = max(largest, 1e-3 * (y_ends[1] - y_ends[0]))
    x = np.interp(diagram.x, x_ends, _WIDTH)
    y, fit = (np.interp(one, y_ends, _DATA_BAND) for one in (diagram.y, diagram.fitted))
    return SmallFit(
        found.name_of(row),
        tables.with_error(found, row),
        row.get("fit_caveat"),
        _path(x[is_used], y[is_used], "M{} {}h0"),
        _path(x[~is_used], y[~is_used], "M{} {}h0"),
        _path(x, fit, "{},{} "),
        _path(x, np.interp(residuals, (-largest, largest), _RESIDUAL_BAND), "M{} 100V{}"),
        tuple(f"{float(f'{end:.3g}'):g}" for end in (*x_ends, *y_ends, float(f"{largest:.1g}"))),
    )


def _ends(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = min(known.min(initial=0), 0), known.max(initial=0)
    return float(low), float(high if high > low else low + 1)


def _path(x: np.ndarray, y: np.ndarray, step: str) -> str:
    points = np.column_stack([x, y])[np.isfinite(x + y)].round(1).tolist()
    return "".join(step.format(*point) for point in points)
