"""Binding against the distance from an outline."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_slmm.quantification.quantities import Quantities
from napari_slmm.regional.zones import MIRROR
from napari_slmm.reporting import plots
from napari_slmm.reporting.colours import tissue_colour

MOST_PLOTTED = 12


def plot_profile(axes: Axes, quantities: Quantities, lesion: int) -> None:
    """With 95 % intervals."""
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
    axes.set(xlabel=f"mm from the outline of lesion {lesion}", ylabel=quantities.quantity)
    axes.spines[["top", "right"]].set_visible(False)
    if levels:
        plots.legend(axes)


def profiles_figure(quantities: Quantities) -> Figure:
    """Of the largest lesions."""
    count = min(quantities.zones[-1]["lesion"], MOST_PLOTTED)
    n_rows, n_columns = -(-count // 4), min(count, 4)
    figure = plots.new_figure(max(2.85 * n_columns, 5), 2.6 * n_rows)
    for lesion in range(1, count + 1):
        plot_profile(figure.add_subplot(n_rows, n_columns, lesion), quantities, lesion)
    return figure
