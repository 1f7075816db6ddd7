"""A matplotlib plot that follows napari's theme."""

from collections.abc import Callable
from typing import Any

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from napari.utils.theme import get_theme

_FONT_POINTS = 8


class Plot(FigureCanvasQTAgg):
    """Hidden until something is drawn on it."""

    def __init__(self, viewer: Any, height: int) -> None:
        super().__init__(Figure(layout="constrained"))
        self._viewer = viewer
        self._painter: Callable[[Figure], object] | None = None
        self.setFixedHeight(height)
        self.setMinimumWidth(240)
        self.hide()

    @property
    def ink(self) -> str:
        return str(get_theme(self._viewer.theme).text.as_hex())

    def sizeHint(self) -> Any:
        return self.minimumSize()

    def wheelEvent(self, event: Any) -> None:
        # Or the dock could not be scrolled while the pointer is over the plot.
        event.ignore()

    def paint(self, painter: Callable[[Figure], object] | None) -> None:
        self._painter = painter
        self.repaint_in_theme()

    def repaint_in_theme(self) -> None:
        self.figure.clear()
        self.setVisible(self._painter is not None)
        if self._painter is None:
            return
        self.figure.set_layout_engine("constrained")
        self._painter(self.figure)
        self.figure.set_facecolor(get_theme(self._viewer.theme).background.as_hex())
        ink = self.ink
        for axes in self.figure.axes:
            axes.set_facecolor("none")
            axes.tick_params(colors=ink, labelsize=_FONT_POINTS)
            axes.spines[:].set_color(ink)
        for text in self.figure.findobj(Text):
            text.set(color=ink, fontsize=_FONT_POINTS)
        self.draw_idle()
