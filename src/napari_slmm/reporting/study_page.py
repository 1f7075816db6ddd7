"""One self-contained HTML page for a study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_slmm.group.analysis import OUTLYING, Group
from napari_slmm.kinetics.base import KEYS
from napari_slmm.reporting import plots
from napari_slmm.reporting.colours import group_colour
from napari_slmm.reporting.pages import embedded, render
from napari_slmm.reporting.tables import number

_ROWS_PER_PANEL = 48
_MOST_OUTLIERS = 100


def study_page(group: Group) -> str:
    return render(
        "study.html",
        group=group,
        protocol={name.capitalize(): words for name, words in group.norms.protocol.words.items()},
        figure=embedded(_groups_figure(group)),
        regions=group_table(group),
        outliers=outlier_table(group)[: _MOST_OUTLIERS + 1],
        outlying=OUTLYING,
        retest=retest_table(group),
    )


def group_table(group: Group) -> list[Sequence[str]]:
    """The headings come first."""
    rows = {(row["label"], row["group"]): row for row in group.regions}
    headings, cells = ["Region"], [[group.norms.atlas[label].name] for label in group.labels]
    for name, people in group.people.items():
        is_control = people[0][0].is_control
        headings += [f"{name} ({len(people)})", *([] if is_control else ["Mean z"])]
        for line, row in zip(cells, (rows[label, name] for label in group.labels), strict=True):
            line.append(
                number(row["mean"], 3) + (f" \u00b1 {row['sd']:.3f}" if row["people"] > 1 else "")
            )
            line += [] if is_control else [number(row["mean_z_score"], 1)]
    return [headings, *cells]


def outlier_table(group: Group) -> list[Sequence[str]]:
    key = KEYS[group.norms.protocol.quantity]
    rows = (
        (row["scan"], row["group"], row["name"], f"{row[key]:.4g}", f"{row['z_score']:+.1f}")
        for row in group.outliers
    )
    return [("Scan", "Group", "Region", group.norms.protocol.quantity, "z"), *rows]


def retest_table(group: Group) -> list[Sequence[str]]:
    headings, cells = {"Region": None}, {n: [group.norms.atlas[n].name] for n in group.labels}
    for row in (row for row in group.retest if row["label"] in cells):
        headings |= dict.fromkeys(
            f"{name}, {row['group']}" for name in ("People", "ICC", "Variability")
        )
        figures = (str(row["people"]), number(row["icc"], 2), f"{number(row['variability'], 1)} %")
        cells[row["label"]] += figures
    return [list(headings), *cells.values()] if group.retest else []


def _groups_figure(group: Group) -> Figure:
    n_panels = min(-(-len(group.labels) // _ROWS_PER_PANEL), 3)
    parts = np.array_split(group.labels, n_panels)
    figure = plots.new_figure(11.4, 1.2 + 0.19 * len(parts[0]))
    for axes, labels in zip(figure.subplots(1, n_panels, squeeze=False)[0], parts, strict=True):
        for at, name in enumerate(group.people):
            values = [[scans[0].value(n) for n in labels] for scans in group.people[name]]
            offset = 0.6 * ((at + 0.5) / len(group.people) - 0.5)
            rows = np.tile(np.arange(len(labels)) + offset, len(values))
            axes.plot(np.ravel(values), rows, "o", ms=3, mew=0, alpha=0.7, color=group_colour(at))
        names = [group.norms.atlas[label].name for label in labels]
        axes.set_yticks(range(len(labels)), names, size="x-small", parse_math=False)
        axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=group.norms.protocol.quantity)
        axes.grid(axis="y", color="#e2e5ea", lw=0.5)
        axes.spines[["top", "right"]].set_visible(False)
    style = {"loc": "outside upper center", "ncols": 6, "markerscale": 2, **plots.LEGEND}
    for text in figure.legend(axes.lines, list(group.people), **style).get_texts():
        text.set_parse_math(False)
    return figure


def plot_region(axes: Axes, group: Group, label: int) -> None:
    """Each person's first scan, by group."""
    for at, people in enumerate(group.people.values()):
        across = at + 0.4 * (np.arange(0.5, len(people)) / len(people) - 0.5)
        values = [scans[0].value(label) for scans in people]
        axes.plot(across, values, "o", ms=4, color=group_colour(at))
    axes.set_xticks(range(len(group.people)), list(group.people), parse_math=False)
    axes.set(xlim=(-0.6, len(group.people) - 0.4), ylabel=group.norms.protocol.quantity)
    axes.set_title(group.norms.atlas[label].name, size="medium", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
