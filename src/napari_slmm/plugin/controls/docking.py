"""Where the plugin's docks go in napari's window."""

from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

from napari_slmm.plugin.controls.fields import align_labels

_LEAST_WIDTH = 400
_FRACTION_OF_WINDOW = 0.27
_FRACTION_FOR_TABLES = 0.36
_MARK = "slmm_dock"


def settle(widget: QWidget) -> None:
    """Once napari has docked it: as wide as the window affords, and a tab beside the others."""
    widget.setMinimumWidth(_LEAST_WIDTH)
    QTimer(widget, singleShot=True, timeout=lambda: _on_docked(widget)).start(0)


def _on_docked(widget: QWidget) -> None:
    align_labels(widget)
    own = widget.parent()
    if not isinstance(own, QDockWidget) or not isinstance(window := own.parent(), QMainWindow):
        return
    widget.setProperty(_MARK, True)
    # Stacked, they would leave each other no room on a laptop.
    for other in window.findChildren(QDockWidget):
        is_ours = other.widget() is not None and other.widget().property(_MARK)
        if is_ours and other is not own and not other.isHidden() and not other.isFloating():
            window.tabifyDockWidget(other, own)
            own.show()
            own.raise_()
            return
    width = max(_LEAST_WIDTH, round(_FRACTION_OF_WINDOW * window.width()))
    window.resizeDocks([own], [width], Qt.Orientation.Horizontal)


def widen_for_tables(part: QWidget) -> None:
    """The dock that holds it, unless the user has made that wider."""
    dock = part
    while dock is not None and not isinstance(dock, QDockWidget):
        dock = dock.parent()
    if dock is not None and isinstance(window := dock.parent(), QMainWindow):
        width = max(dock.width(), round(_FRACTION_FOR_TABLES * window.width()))
        window.resizeDocks([dock], [width], Qt.Orientation.Horizontal)


def below_canvas(viewer: Any, widget: QWidget, name: str) -> Any:
    """Under the canvas only, so that the layer list and the other docks keep their height."""
    dock = viewer.window.add_dock_widget(
        widget, name=name, area="bottom", add_vertical_stretch=False, tabify=True
    )
    window, sides = dock.parent(), Qt.DockWidgetArea
    window.setCorner(Qt.Corner.BottomLeftCorner, sides.LeftDockWidgetArea)
    window.setCorner(Qt.Corner.BottomRightCorner, sides.RightDockWidgetArea)
    window.resizeDocks([dock], [window.height() // 3], Qt.Orientation.Vertical)
    return dock
