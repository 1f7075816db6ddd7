"""One self-contained HTML page for a study."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_slmm.core.volume import Volume
from napari_slmm.group.analysis import OUTLYING, Group
from napari_slmm.group.clusters import CLUSTER_FORMING_P, FAMILY_WISE_ERROR
from napari_slmm.group.template_space import GRID, template_brain
from napari_slmm.kinetics.base import KEYS
from napari_slmm.quantification.rows import Row
from napari_slmm.reporting import plots
from napari_slmm.reporting.colours import COLOUR_MAPS, group_colour
from napari_slmm.reporting.figure import new_figure
from napari_slmm.reporting.mosaic import map_mosaic
from napari_slmm.reporting.pages import embedded, render
from napari_slmm.reporting.sheet import Panel
from napari_slmm.reporting.tables import number

_ROWS_PER_PANEL = 48
_MOST_OUTLIERS = 100
# Of the mosaics' slices, in MNI mm.
_HEIGHTS, _MANY_HEIGHTS = range(-34, 65, 14), range(-46, 75, 8)


def study_page(group: Group, to_top: str = "") -> str:
    """`to_top` leads from the page's folder to the top of the derivative."""
    differences = [row for row in group.differences if row["p"] == row["p"]]
    return render(
        "study.html",
        group=group,
        to_top=to_top,
        protocol={
            name[0].upper() + name[1:]: words for name, words in group.norms.protocol.words.items()
        },
        figure=embedded(_groups_figure(group)),
        regions=group_table(group),
        significant=difference_table([r for r in differences if r["p_fwe"] < FAMILY_WISE_ERROR]),
        differences=difference_table(differences),
        mosaics={name: embedded(figure) for name, figure in _mosaics(group)},
        clusters=cluster_table(group),
        cluster_forming_p=CLUSTER_FORMING_P,
        outliers=outlier_table(group)[: _MOST_OUTLIERS + 1],
        outlying=OUTLYING,
        retest=retest_table(group),
    )


def difference_table(rows: Sequence[Row]) -> list[Sequence[str]]:
    """The surest first."""

    def with_interval(row: Row, name: str, digits: int) -> str:
        value, low, high = (f"{row[name + end]:+.{digits}f}" for end in ("", "_low", "_high"))
        return f"{value} ({low} to {high})"

    lines = (
        (
            row["name"],
            with_interval(row, "difference", 4 if abs(row["mean_against"]) < 0.2 else 3),
            with_interval(row, "effect_size", 1),
            *(_p_value(row[name]) for name in ("p", "p_fwe", "p_fdr")),
            f"{row['group']} \u2212 {row['against']}",
        )
        for row in sorted(rows, key=lambda row: row["p"] if row["p"] == row["p"] else 1)
    )
    headings = ("Region", "Difference (95 % CI)", "Hedges' g (95 % CI)")
    return [(*headings, "p", "p, FWE", "p, FDR", "Groups"), *lines]


def cluster_table(group: Group) -> list[Sequence[str]]:
    lines = (
        (
            f"{row['group']}\u00a0{row['cluster']}",
            f"{row['difference']:+.3g}",
            f"{row['volume_ml']:.1f}",
            _p_value(row["p_fwe"]),
            f"{row['peak_t']:+.1f}",
            f"{row['x']:.0f}, {row['y']:.0f}, {row['z']:.0f}",
            row["regions"],
        )
        for row in (group.maps.clusters if group.maps else ())
    )
    return [("Cluster", "Difference", "mL", "p, FWE", "Peak t", "At (MNI mm)", "Regions"), *lines]


def _p_value(p: float) -> str:
    return "n/a" if p != p else "< 0.001" if p < 0.001 else f"{p:.3f}"


def _mosaics(group: Group) -> Iterator[tuple[str, Figure]]:
    """Each with its caption."""
    if (maps := group.maps) is None:
        return
    brain, quantity = template_brain(), group.norms.protocol.quantity
    sides = ("ipsi", "contra") if group.options.ipsilateral else ("L", "R")

    def mosaic(values: np.ndarray, heights: Sequence[float], *style: Any) -> Figure:
        image = np.where(brain.mask, brain.unpack(values.astype(np.float32)), np.nan)
        panel, t1 = Panel("", image, *style), Volume(brain.t1, GRID.affine)
        return map_mosaic(panel, GRID, t1, {}, "axial", heights, sides=sides, width=11.4, columns=8)

    for name, test in maps.tests.items():
        shown, top = (
            np.where(test.clusters > 0, test.t, np.nan),
            max(float(np.abs(test.t).max()), 1),
        )
        caption = f"Where {name} differs from the controls: t within the significant clusters."
        if not test.clusters.any():
            shown, caption = (
                test.t,
                f"No cluster of {name} is significant. This is t, with no threshold.",
            )
        yield caption, mosaic(shown, _MANY_HEIGHTS, COLOUR_MAPS["z"], top, "t", -top)
    low, top = np.nanquantile(list(maps.means.values()), (0.002, 0.998))
    for name, mean in maps.means.items():
        caption = f"The mean {quantity} of {name}."
        yield caption, mosaic(mean, _HEIGHTS, COLOUR_MAPS["dvr"], top, quantity, low)
    if maps.overlap is not None:
        count = np.where(maps.overlap > 0, maps.overlap, np.nan)
        style = (COLOUR_MAPS["variability"], maps.overlap.max(), "people")
        yield "The overlap of the lesions.", mosaic(count, _HEIGHTS, *style)


def group_table(group: Group) -> list[Sequence[str]]:
    """The headings come first."""
    rows = {(row["label"], row["group"]): row for row in group.regions}
    headings, cells = ["Region"], [[group.name_of(label)] for label in group.labels]
    for name, people in group.people.items():
        is_control = people[0].is_control
        headings += [f"{name} ({len(people)}), mean \u00b1 SD", *([] if is_control else ["Mean z"])]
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
    figure = new_figure(11.4, 1.2 + 0.19 * len(parts[0]))
    for axes, labels in zip(figure.subplots(1, n_panels, squeeze=False)[0], parts, strict=True):
        for at, name in enumerate(group.people):
            values = np.transpose([group.values(label, group.people[name]) for label in labels])
            offset = 0.6 * ((at + 0.5) / len(group.people) - 0.5)
            rows = np.tile(np.arange(len(labels)) + offset, len(values))
            axes.plot(np.ravel(values), rows, "o", ms=3, mew=0, alpha=0.7, color=group_colour(at))
        names = [group.name_of(label) for label in labels]
        axes.set_yticks(range(len(labels)), names, size="x-small", parse_math=False)
        axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=group.norms.protocol.quantity)
        axes.grid(axis="y", color="#e2e5ea", lw=0.5)
        axes.spines[["top", "right"]].set_visible(False)
    style = {"loc": "outside upper center", "ncols": 6, "markerscale": 2, **plots.LEGEND}
    for text in figure.legend(axes.lines, list(group.people), **style).get_texts():
        text.set_parse_math(False)
    return figure


def plot_region(axes: Axes, group: Group, label: int) -> None:
    """Each person's value, by group."""
    for at, people in enumerate(group.people.values()):
        across = at + 0.4 * (np.arange(0.5, len(people)) / len(people) - 0.5)
        values = group.values(label, people)
        axes.plot(across, values, "o", ms=4, color=group_colour(at))
    axes.set_xticks(range(len(group.people)), list(group.people), parse_math=False)
    axes.set(xlim=(-0.6, len(group.people) - 0.4), ylabel=group.norms.protocol.quantity)
    axes.set_title(group.name_of(label), size="medium", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
