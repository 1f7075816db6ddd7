"""Where tables and their plot go: in the dock and below the canvas, or in a window of their own."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import PushButton, Widget
from matplotlib.figure import Figure
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QSplitter, QVBoxLayout, QWidget

from napari_slmm.plugin.controls import docking, fields
from napari_slmm.plugin.controls.canvas import Plot
from napari_slmm.plugin.controls.dock import Dock

_LEAST_HEIGHT = 260
_FRACTION_OF_SCREEN = 0.88
_REFIT_MS = 100


class _Window(QSplitter):
    closed = Signal()

    def closeEvent(self, event: Any) -> None:
        self.closed.emit()


class TableRoom(QWidget):
    """It fills its dock with the tables. The plot shows only while they do."""

    def __init__(
        self, dock: Dock, parts: Sequence[QWidget], tools: Sequence[Widget], plot: Plot, title: str
    ) -> None:
        """`tools` go in a row below the `parts`. `title` is that of the plot's dock."""
        super().__init__()
        self._scene, self._plot, self._title = dock.scene, plot, title
        self.enlarge = PushButton(text="Enlarge", tooltip="Show all columns, in a window")
        self.enlarge.clicked.connect(self._toggle)
        self._tools = fields.row(*tools, self.enlarge)
        self._tables, self._below = _column(*parts, self._tools.native), _column(plot)
        self._has_plot = False
        self.large = _Window(self)
        self.large.setWindowFlag(Qt.WindowType.Window)
        self.large.closed.connect(self._put_back)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._tables)
        self._soon = QTimer(self, singleShot=True, interval=0, timeout=self._place_plot)
        self.destroyed.connect(self._below.deleteLater)
        dock.fill_view(self, _LEAST_HEIGHT)
        self.hide()

    def offer(self, *, has_tables: bool) -> None:
        self.setVisible(has_tables)
        if not has_tables:
            self.large.close()

    def paint(self, painter: Callable[[Figure], object] | None) -> None:
        self._has_plot = painter is not None
        self._plot.paint(painter)
        self._soon.start()

    def _toggle(self) -> None:
        if self.large.isVisible():
            self.large.close()
            return
        self.large.setWindowTitle(f"{self._scene.subject.name or 'SLMM'}: tables")
        self.large.addWidget(self._tables)
        self.large.addWidget(self._plot)
        size = self.screen().availableGeometry().size() * _FRACTION_OF_SCREEN
        self.large.resize(size)
        self.large.setSizes([2 * size.width() // 3, size.width() // 3])
        self.large.show()
        self.enlarge.text = "Put back"
        self._soon.start()

    def _put_back(self) -> None:
        self.layout().addWidget(self._tables)
        self._below.layout().addWidget(self._plot)
        self._plot.setVisible(self._has_plot)
        self.enlarge.text = "Enlarge"
        self._soon.start()

    def showEvent(self, event: Any) -> None:
        self._soon.start()

    def hideEvent(self, event: Any) -> None:
        self._soon.start()

    def _place_plot(self) -> None:
        is_wanted = self._has_plot and self.isVisible() and not self.large.isVisible()
        # napari gives the widget back when the user closes its dock.
        dock = self._below.parent()
        if is_wanted == bool(dock and dock.isVisible()):
            return
        if dock is None:
            dock = docking.below_canvas(self._scene.viewer, self._below, self._title)
            self.destroyed.connect(dock.hide)
            docking.widen_for_tables(self)
        dock.setVisible(is_wanted)
        QTimer(self, singleShot=True, timeout=self._scene.display.fit).start(_REFIT_MS)


def _column(*parts: QWidget) -> QWidget:
    column = QWidget()
    layout = QVBoxLayout(column)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    for part in parts:
        layout.addWidget(part)
    return column
