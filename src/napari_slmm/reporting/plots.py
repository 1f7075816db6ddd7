"""Plots of TACs, drawn on axes that the caller owns: a dock, the report or a file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_slmm.core.basis import Basis
from napari_slmm.core.motion import Motion
from napari_slmm.core.result import Result
from napari_slmm.core.timing import Timing
from napari_slmm.pvc.zones import MIRROR
from napari_slmm.quantification.fitted import Curves
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.reporting.colours import tissue_colour
from napari_slmm.reporting.figure import new_figure

_NEUTRAL = "#8a8f98"
LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "columnspacing": 0.8,
    "handlelength": 1.2,
    "handletextpad": 0.4,
    "borderaxespad": 0,
}


def time_axis(axes: Axes, timing: Timing | None, n_frames: int, units: str | None) -> np.ndarray:
    """Label the axes, and return the middle of each frame in minutes, or its number."""
    axes.set_xlabel("Time (min)" if timing else "Frame")
    axes.set_ylabel(units or "Activity", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return timing.frame_mid / 60 if timing else np.arange(1.0, n_frames + 1)


def legend(axes: Axes, columns: int = 2) -> None:
    """Above the axes, where it covers no TAC."""
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **LEGEND)


def plain(name: str) -> str:
    """A user's name as a legend's label, in which nothing is a formula or hidden."""
    return name.replace("$", r"\$").lstrip("_")


def plot_factors(
    axes: Axes,
    tissues: Sequence[str],
    factors: np.ndarray,
    timing: Timing | None,
    units: str | None,
) -> np.ndarray:
    time = time_axis(axes, timing, len(factors), units)
    for tissue, tac in zip(tissues, factors.T, strict=True):
        if tac.any():
            axes.plot(time, tac, ".-", ms=3, color=tissue_colour(tissue), label=tissue)
    legend(axes, 4)
    # The bolus is several times as high as any tissue, and would flatten them all.
    top = 1.35 * factors[:, [tissue != "blood" for tissue in tissues]].max()
    if 0 < top < (peak := factors.max()):
        axes.set_ylim(min(factors.min(), 0) - 0.03 * top, top)
        where = (time[factors.max(axis=1).argmax()], top)
        style: dict[str, Any] = {"color": tissue_colour("blood"), "size": "small", "va": "top"}
        axes.annotate(f"peak {peak:.3g}", where, (6, -1), textcoords="offset points", **style)
    return time


def plot_result_factors(axes: Axes, result: Result) -> None:
    """The factors, and the band through which the specific TAC varies."""
    time = plot_factors(axes, result.tissues, result.factors, result.timing, result.units)
    if result.variability is None or result.components is None:
        return
    weights = result.variability[result.abundance("specific") >= 0.5]
    if len(weights):
        tacs = result.factors[:, 0] + weights[:: len(weights) // 2000 + 1] @ result.components.T
        band = np.quantile(tacs, [0.05, 0.95], axis=0)
        style: dict[str, Any] = {"color": tissue_colour("specific"), "alpha": 0.25, "lw": 0}
        axes.fill_between(time, *band, label="90 % of its voxels", **style)
        legend(axes, 3)
        axes.set_ylim(top=max(axes.get_ylim()[1], 1.1 * band.max()))


def plot_objective(axes: Axes, objective: Sequence[float], iterations: int) -> None:
    axes.plot(np.linspace(0, iterations, len(objective)), objective, ".-", ms=3, color="#3d8fd1")
    axes.set(xlabel="Iteration", ylabel="Objective")
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useOffset=False)


def plot_motion(figure: Figure, motion: Motion, timing: Timing | None) -> None:
    shifts, turns = figure.subplots(2, sharex=True)
    columns = (motion.parameters[:, :3], np.degrees(motion.parameters[:, 3:]))
    for axes, values, unit in zip(
        (shifts, turns), columns, ("Shift (mm)", "Turn (\u00b0)"), strict=True
    ):
        time = time_axis(axes, timing, len(values), unit)
        axes.plot(time, values, ".-", ms=3, lw=1, label=["x (right)", "y (front)", "z (up)"])
        axes.set_ylim(min(values.min(), -0.5) * 1.1, max(values.max(), 0.5) * 1.1)
    shifts.set_xlabel("")
    figure.legend(handles=shifts.lines, loc="outside upper center", ncols=3, **LEGEND)


def plot_named_tacs(
    axes: Axes, tacs: Mapping[str, np.ndarray], timing: Timing | None, units: str | None
) -> None:
    for name, tac in tacs.items():
        time = time_axis(axes, timing, len(tac), units)
        colour = _NEUTRAL if name == "reference" else None
        axes.plot(time, tac, ".-", ms=3, color=colour, label=plain(name))
    legend(axes, 3)


def plot_basis(figure: Figure, basis: Basis, units: str | None) -> None:
    panels = figure.subplot_mosaic("AAA;BBC", height_ratios=[3, 2])
    tacs, components, variance = panels.values()
    time = time_axis(tacs, basis.timing, len(basis.nominal), units)
    lines = tacs.plot(time, basis.curves.T, color=_NEUTRAL, lw=0.5, alpha=0.35)
    lines[0].set_label("learning set")
    tacs.plot(time, basis.nominal, color=tissue_colour("specific"), lw=2, label="nominal")
    legend(tacs)
    time_axis(components, basis.timing, len(time), "Component")
    for number, component in enumerate(basis.components.T, 1):
        components.plot(time, component, label=f"v{number}")
    legend(components)
    fractions = 100 * basis.explained_variance
    used = np.arange(len(fractions)) < basis.components.shape[1]
    variance.bar(np.arange(1, len(fractions) + 1), fractions, color=np.where(used, "C0", _NEUTRAL))
    variance.set(xlabel="Component", ylabel="Variance (%)", xticks=range(1, len(fractions) + 1, 2))
    variance.spines[["top", "right"]].set_visible(False)


class TacPlot:
    """The inspector's plot. It keeps its lines, so that showing other TACs is quick."""

    def __init__(self, figure: Figure, tacs: Curves, ink: str = "black") -> None:
        self.main, self.lower = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        time = time_axis(self.lower, tacs.timing, len(tacs.measured), "Residual")
        time_axis(self.main, tacs.timing, len(time), tacs.units)
        self.main.set_xlabel("")
        styles = {
            "measured": {"ls": "", "marker": "o", "ms": 3, "color": ink},
            "fit": {"color": ink},
            **{tissue: {"color": tissue_colour(tissue), "lw": 1} for tissue in tacs.shares},
            "own specific TAC": {"color": tissue_colour("specific"), "ls": "--"},
        }
        self.lines = [
            self.main.plot(time, time, label=name, **style)[0]  # type: ignore[arg-type]
            for name, style in styles.items()
        ]
        self.lower.axhline(0, color=_NEUTRAL, lw=0.5)
        self.lines += self.lower.plot(time, time, ".-", ms=3, lw=0.8, color=ink)
        figure.legend(loc="outside lower center", ncols=3, **LEGEND)
        title = self.main.set_title("", fontsize="medium", parse_math=False)
        self.changing = [*self.lines, title]
        if not tacs.shares:
            self.lines[0].set_linestyle("-")
            self.main.set_subplotspec(figure.add_gridspec(1, 1)[0])
            time_axis(self.main, tacs.timing, len(time), tacs.units)
            self.main.tick_params(labelbottom=True)
            self.changing.remove(self.lines[-1])
            self.lower.remove()
            figure.legends.clear()
        self.show(tacs)

    def show(self, tacs: Curves) -> bool:
        """Returns whether an axis had to change, which takes a full drawing."""
        specific = tacs.measured * np.nan if tacs.specific is None else tacs.specific
        values = (tacs.measured, tacs.fit, *tacs.shares.values(), specific, tacs.residual)
        for line, value in zip(self.lines, values, strict=True):
            line.set_ydata(value)
        self.main.title.set_text(tacs.place)
        largest = np.nan_to_num(np.abs(tacs.residual)).max()
        known = np.nan_to_num(values[:-1], posinf=0, neginf=0)
        changes = (
            _keep_in_view(self.main, min(known.min(), 0), known.max()),
            _keep_in_view(self.lower, -largest, largest),
        )
        return any(changes)


def _keep_in_view(axes: Axes, low: float, high: float) -> bool:
    """Leave the limits while they suit, so that neighbouring voxels are seen on one scale."""
    (bottom, top), span = axes.get_ylim(), high - low or 1.0
    if not axes.get_autoscaley_on() and bottom <= low and high <= top and top - bottom < 5 * span:
        return False
    axes.set_ylim(1.3 * low - 0.1 * span, high + 0.25 * span)
    return True


MOST_PLOTTED = 12


def plot_profile(axes: Axes, quantities: Quantities, lesion: int) -> None:
    """With 95 % confidence intervals."""
    key = quantities.key
    rows = [row for row in quantities.zones if row["lesion"] == lesion and row["caveat"] != "empty"]
    zones = [row for row in rows if row["zone"] != MIRROR]
    distances, values = ([row[name] for row in zones] for name in ("distance_mm", key))
    errors = [row[f"{key}_high"] - row[key] for row in zones]
    axes.errorbar(
        distances, values, errors, fmt="o-", ms=4, capsize=2, color=tissue_colour("specific")
    )
    levels = [(row, "mirror", "gray") for row in rows if row["zone"] == MIRROR]
    if quantities.normal_white:
        levels.append((quantities.normal_white, "normal white matter", "white"))
    for row, name, tissue in levels:
        axes.axhline(row[key], lw=1, color=tissue_colour(tissue), label=name)
        axes.axhspan(
            row[f"{key}_low"], row[f"{key}_high"], lw=0, alpha=0.15, color=tissue_colour(tissue)
        )
    axes.axvline(0, lw=0.7, ls=":", color=tissue_colour("variation"))
    axes.set(
        xlabel=f"mm from the edge of lesion {lesion}", ylabel=f"{quantities.quantity} and 95 % CI"
    )
    axes.spines[["top", "right"]].set_visible(False)
    if levels:
        legend(axes)


def profiles_figure(quantities: Quantities) -> Figure:
    """Of the largest lesions."""
    count = min(quantities.zones[-1]["lesion"], MOST_PLOTTED)
    n_rows, n_columns = -(-count // 4), min(count, 4)
    figure = new_figure(max(2.85 * n_columns, 5), 2.6 * n_rows)
    for lesion in range(1, count + 1):
        plot_profile(figure.add_subplot(n_rows, n_columns, lesion), quantities, lesion)
    return figure
