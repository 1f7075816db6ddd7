"""A figure on which slices, words and colour bars are placed by hand, in inches.

A set of axes for each slice and each bar takes three times as long to make and to draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from napari_slmm.reporting.colours import round_ticks
from napari_slmm.reporting.figure import JOURNAL_DPI, ShownFigure

Box = tuple[float, float, float, float]
"""Left, right, bottom and top."""
_TICK = 0.04
# About the width of one, in inches.
_DIGIT = 0.075


@dataclass(frozen=True, eq=False)
class Panel:
    """An (x, y, z) map, with its colours from `bottom` to `top`. It is clear where it is NaN."""

    title: str
    image: np.ndarray
    colours: Colormap | str
    top: float = 1.0
    unit: str = ""
    bottom: float = 0.0

    def over(self, gray: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(..., 3): some of its `values` in colour, over a brightness from 0 to 1."""
        levels = (values.astype(float) - self.bottom) / (self.top - self.bottom or 1)
        colours = colormaps.get_cmap(self.colours)(levels.clip(0, 1))
        opacity = colours[..., 3:] * np.isfinite(levels)[..., None]
        return opacity * colours[..., :3] + (1 - opacity) * gray.clip(0, 1)[..., None]


class Sheet:
    def __init__(self, width: float, height: float, *, is_dark: bool = False) -> None:
        paper = "black" if is_dark else "white"
        self.figure: Figure = ShownFigure((width, height), JOURNAL_DPI, facecolor=paper)
        self._ink = "white" if is_dark else "black"
        self._axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
        self._axes.set_axis_off()
        self._axes.set_autoscale_on(False)

    def picture(self, colours: np.ndarray, box: Box) -> None:
        """(rows, columns, 3), with the first row at the bottom."""
        whole = np.rint(255 * np.nan_to_num(colours)).astype(np.uint8)
        self._axes.imshow(whole, extent=box, origin="lower", aspect="auto", interpolation="nearest")

    def outline(self, mask: np.ndarray, box: Box, colour: str, width: float = 0.7) -> None:
        """Of a mask that lies as a `picture` does."""
        if min(mask.shape) < 2 or mask.all() or not mask.any():
            return
        left, right, bottom, top = box
        step = np.divide((right - left, top - bottom), mask.shape[::-1])
        found: Any = contour_generator(z=mask.astype(float)).lines(0.5)
        self.lines([(left, bottom) + (one + 0.5) * step for one in found], colour, width)

    def lines(self, lines: Sequence[Any], colour: str | None = None, width: float = 0.7) -> None:
        drawn = LineCollection(lines, colors=colour or self._ink, linewidths=width)
        self._axes.add_collection(drawn, autolim=False)

    def text(self, x: float, y: float, words: str, **style: Any) -> None:
        style.setdefault("color", self._ink)
        self._axes.text(x, y, words, parse_math=False, **style)

    def sides(self, box: Box, names: Sequence[str]) -> None:
        """In the lower corners of a picture."""
        left, right, bottom, _ = box
        for name, x, side in zip(
            names, (left + _TICK, right - _TICK), ("left", "right"), strict=True
        ):
            self.text(x, bottom + _TICK, name, color="white", size="small", ha=side)

    def colour_bar(self, panel: Panel, box: Box) -> None:
        """A level one, with its ticks and its unit below it."""
        left, right, bottom, _ = box
        paper = np.full((1, 256), float(self._ink == "black"))
        self.picture(panel.over(paper, np.linspace(panel.bottom, panel.top, 256)[None]), box)
        for most in (6, 4, 3):
            ticks = round_ticks(panel.bottom, panel.top, most)
            if len(ticks) * (2 + max(len(f"{tick:g}") for tick in ticks)) * _DIGIT < right - left:
                break
        places = np.interp(ticks, (panel.bottom, panel.top), (left, right))
        self.lines([[(x, bottom), (x, bottom - _TICK)] for x in places])
        for tick, x in zip(ticks, places, strict=True):
            words = f"{tick:g}".replace("-", "\u2212")
            self.text(x, bottom - 1.5 * _TICK, words, size="small", ha="center", va="top")
        self.text(
            (left + right) / 2, bottom - 0.24, panel.unit, size="small", ha="center", va="top"
        )
