"""One colour per tissue and one colour map per quantity, for layers, plots and the report."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from math import ceil, floor, log10
from typing import Any

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_TISSUE_COLOURS = {
    "specific": "#e69f00",
    "gray": "#009e73",
    "white": "#56b4e9",
    "blood": "#d6336c",
    "variation": "#8a8f98",
}
_FURTHER_COLOURS = ("#cc79a7", "#0072b2", "#b8a800", "#999999")
ZONE_COLOURS = ("#d55e00", "#e69f00", "#f0e442", "#ffffff", "#cc79a7", "#56b4e9", "#009e73")
OUTLINE = "#00e5ff"
MASK_COLOURS = (OUTLINE, "#ff6ec7", "#b6ff3c", "#ffffff", "#ff7043", "#b388ff")
"""The first is the lesion's."""
# matplotlib's names. All run from dark to bright, but flow's and z's, which are pale if usual.
COLOUR_MAPS = {
    "activity": "inferno",
    "variability": "plasma",
    "excess": "hot",
    "flow": "coolwarm",
    "dvr": "viridis",
    "error": "magma",
    "r1": "cividis",
    "z": "RdBu_r",
}
# The scale of the excess reaches at least this far, or healthy variation would look like binding.
LEAST_EXCESS_SHOWN = 0.5
MOST_FLOW_SHOWN = 2.0
MOST_Z_SHOWN = 4.0
# Variability is shown where at least this fraction of a voxel binds.
LEAST_SPECIFIC_SHOWN = 0.15


def tissue_colour(tissue: str) -> str:
    return _TISSUE_COLOURS.get(tissue) or _FURTHER_COLOURS[ord(tissue[-1]) % len(_FURTHER_COLOURS)]


def group_colour(number: int) -> str:
    colours = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
    return colours[number % len(colours)]


def zone_colours(zones: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """By kind: each has one colour, whichever lesion its row is of."""
    return dict(zip(dict.fromkeys(row["zone"] for row in zones), cycle(ZONE_COLOURS)))


BORDERS = {"brain": "#e69f00", "white": "#56b4e9", "nuclei": "#009e73"}
"""Of a segmentation, over its T1."""


def round_ticks(bottom: float, top: float, most: int = 4) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, between these two.

    There are more than `most` only where a coarser step would leave a single one.
    """
    if not top > bottom:
        return [bottom]
    unit = 10.0 ** floor(log10((top - bottom) / (most + 1)))
    ticks: list[float] = []
    for step in (unit * factor for factor in (1, 2, 5, 10, 20)):
        first, last = ceil(bottom / step - 1e-6), floor(top / step + 1e-6)
        if last > first and not 0 < len(ticks) <= most:
            ticks = [float(f"{number * step:.10g}") for number in range(first, last + 1)]
    return ticks
