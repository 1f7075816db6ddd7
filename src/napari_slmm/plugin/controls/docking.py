"""Where the plugin's docks go in napari's window."""

from functools import partial
from typing import Any
from weakref import ref

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QWidget

from napari_slmm.plugin.controls.fields import align_labels

_LEAST_WIDTH = 400
_FRACTION_OF_WINDOW = 0.27
_FRACTION_FOR_TABLES = 0.36
_MARK = "slmm_dock"


def settle(widget: QWidget) -> None:
    """Once napari has docked it: as wide as the window affords, and a tab beside the others."""
    widget.setMinimumWidth(_LEAST_WIDTH)
    # Else napari pads it from below, by more for each dock that has been opened before.
    widget.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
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
    *_, width, height = viewer.window.geometry()
    dock = viewer.window.add_dock_widget(
        widget, name=name, area="bottom", add_vertical_stretch=False, tabify=True
    )
    window, sides = dock.parent(), Qt.DockWidgetArea
    window.setCorner(Qt.Corner.BottomLeftCorner, sides.LeftDockWidgetArea)
    window.setCorner(Qt.Corner.BottomRightCorner, sides.RightDockWidgetArea)
    # Until then it lay below the layer list too, and pushed the window off a laptop's screen.
    window.layout().activate()
    window.resize(width, height)
    QTimer(dock, singleShot=True, timeout=partial(_take_a_third, ref(dock))).start(0)
    return dock


def _take_a_third(weak: "ref[Any]") -> None:
    """The timer outlives its one call, and must not keep a closed viewer."""
    if (dock := weak()) is not None:
        window = dock.parent()
        window.resizeDocks([dock], [window.height() // 3], Qt.Orientation.Vertical)
