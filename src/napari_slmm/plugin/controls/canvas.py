"""A matplotlib plot that follows napari's theme."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from napari.utils.theme import get_theme
from qtpy.QtCore import QTimer

from napari_slmm.reporting.figure import is_wide

_FONT_POINTS = 8


class Plot(FigureCanvasQTAgg):
    """Hidden until something is drawn on it."""

    def __init__(self, viewer: Any, height: int, *, keeps_shape: bool = True) -> None:
        super().__init__(Figure(layout="constrained"))
        self._viewer = viewer
        self._painter: Callable[[Figure], object] | None = None
        self._changing: Sequence[Artist] = ()
        self._backdrop: Any = None
        self.mpl_connect("draw_event", self._on_drawn)
        adapt = self._keep_proportions if keeps_shape else self._suit_shape
        self._resized, self._was_wide = QTimer(self, singleShot=True, timeout=adapt), False
        self.setMinimumHeight(height)
        self.setMinimumWidth(240)
        self.hide()

    @property
    def ink(self) -> str:
        return str(get_theme(self._viewer.theme).text.as_hex())

    def sizeHint(self) -> Any:
        return self.minimumSize()

    def resizeEvent(self, event: Any) -> None:
        self._backdrop = None
        self.figure.set_layout_engine("constrained")
        super().resizeEvent(event)
        # Qt would lose a change of size that is made while it shows the widget.
        self._resized.start(0)

    def _keep_proportions(self) -> None:
        """It grows with the dock, in the shape that it has on a laptop."""
        self.setMaximumHeight(round(self.minimumHeight() * max(self.width() / 270, 1)))

    def _suit_shape(self) -> None:
        """A painter may set its panels side by side, or one above the other."""
        if is_wide(self.figure) != self._was_wide:
            self.repaint_in_theme()

    def wheelEvent(self, event: Any) -> None:
        # Or the dock could not be scrolled while the pointer is over the plot.
        event.ignore()

    def paint(self, painter: Callable[[Figure], object] | None) -> None:
        self._painter = painter
        self.repaint_in_theme()

    def repaint_in_theme(self, event: Any = None) -> None:
        self.figure.clear()
        self._changing, self._backdrop = (), None
        self.setVisible(self._painter is not None)
        if self._painter is None:
            return
        self.figure.set_layout_engine("constrained")
        self._was_wide = is_wide(self.figure)
        self._painter(self.figure)
        self.figure.set_facecolor(get_theme(self._viewer.theme).background.as_hex())
        ink, points = (
            self.ink,
            _FONT_POINTS + (max(self.width(), self.parentWidget().width()) > 500),
        )
        for axes in self.figure.axes:
            axes.set_facecolor("none")
            axes.tick_params(colors=ink, labelsize=points)
            axes.spines[:].set_color(ink)
        for text in self.figure.findobj(Text):
            text.set(color=ink, fontsize=points)
        self.draw_idle()

    def draw_apart(self, artists: Sequence[Artist]) -> None:
        """Keep a picture of all but these, since ticks and legends take most of a drawing."""
        self._changing = artists
        for artist in artists:
            artist.set_animated(True)

    def redraw(self, *, in_full: bool) -> None:
        if in_full or self._backdrop is None:
            self._backdrop = None
            self.draw_idle()
            return
        self.restore_region(self._backdrop)
        self._draw_changing()
        self.update()

    def _on_drawn(self, event: Any) -> None:
        if self._changing:
            # Laying the figure out again would take longer than drawing it.
            self.figure.set_layout_engine("none")
            self._backdrop = self.copy_from_bbox(self.figure.bbox)
            self._draw_changing()

    def _draw_changing(self) -> None:
        for artist in self._changing:
            self.figure.draw_artist(artist)
