"""Where the plugin's docks go in napari's window."""

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

from napari_slmm.plugin.controls.fields import align_labels

_LEAST_WIDTH = 400
_FRACTION_OF_WINDOW = 0.27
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
