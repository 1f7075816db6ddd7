"""Light views of a plane on one crosshair, and several results side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import QPointF, QRectF, Qt, QTimer
from qtpy.QtGui import QImage, QPainter
from qtpy.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QLabel, QSizePolicy, QWidget

from napari_slmm.core.volume import Volume
from napari_slmm.pipeline.compare import Comparison
from napari_slmm.plugin.display import geometry, layers, legend, overlay
from napari_slmm.plugin.display.geometry import PLANES, SIDES
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.legend import bounds_of, picture_of, shown_layers
from napari_slmm.plugin.scene import Scene
from napari_slmm.reporting import slices, tables

_MOST_PIXELS = 320


class Pane(QWidget):
    """`move` is given the point of the world that the user has clicked, or scrolled to."""

    def __init__(self, axis: int, title: str, move: Callable[[np.ndarray], object]) -> None:
        super().__init__()
        self.axis, self.title, self._move = axis, title, move
        self.image: QImage | None = None
        self._across = 1
        self._box, self._point, self._step = np.eye(2), np.zeros(3), 1.0
        self.setMinimumSize(120, 120)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setCursor(Qt.CursorShape.CrossCursor)

    def display(
        self, layers: Sequence[Any], point: Sequence[float], *, is_mirrored: bool = False
    ) -> None:
        self.image, self._across = None, -1 if is_mirrored else 1
        if layers:
            pixels = min(max(self.width(), self.height()), _MOST_PIXELS)
            picture = picture_of(layers, point, self.axis, bounds_of(layers), pixels)
            self.image = overlay.image_of(picture.with_outlines()[:, :: self._across])
            self._box = picture.box
            self._point = np.array(point[-3:], float)
            self._step = max(layer.extent.step[self.axis - 3] for layer in layers)
        self.update()

    def pixel_of(self, point: np.ndarray) -> QPointF:
        down, across = (np.delete(point, self.axis) - self._box.mean(axis=1)) * self._zoom
        return QRectF(self.rect()).center() + QPointF(self._across * across, down)

    @property
    def _zoom(self) -> float:
        return float(np.min(np.array([self.height(), self.width()]) / np.ptp(self._box, axis=1)))

    def paintEvent(self, event: Any) -> None:
        with QPainter(self) as painter:
            area = QRectF(self.rect())
            painter.fillRect(area, Qt.GlobalColor.black)
            if self.image is None:
                return
            corners = (self.pixel_of(np.insert(corner, self.axis, 0)) for corner in self._box.T)
            painter.drawImage(QRectF(*corners).normalized(), self.image)
            overlay.use_small_font(painter)
            overlay.draw_crosshair(painter, self.pixel_of(self._point), 5, 2000)
            down, across = np.delete(SIDES, self.axis)
            overlay.draw_sides(painter, area, down, across[:: self._across])
            overlay.draw_label(painter, area, Qt.AlignmentFlag.AlignTop, self.title)

    def mousePressEvent(self, event: Any) -> None:
        if self.image is not None and event.buttons() & Qt.MouseButton.LeftButton:
            offset = QPointF(event.pos()) - QRectF(self.rect()).center()
            inside = (
                self._box.mean(axis=1)
                + np.array([offset.y(), self._across * offset.x()]) / self._zoom
            )
            self._move(np.insert(np.clip(inside, *self._box.T), self.axis, self._point[self.axis]))

    def mouseMoveEvent(self, event: Any) -> None:
        self.mousePressEvent(event)

    def wheelEvent(self, event: Any) -> None:
        steps = -np.sign(event.angleDelta().y()) * self._step
        self._move(self._point + steps * np.eye(3)[self.axis])


class ThreePanes(QWidget):
    """The axial, coronal and sagittal planes through the viewer's held voxel."""

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene = scene
        self.panes = [Pane(axis, plane, self._hold) for axis, plane in enumerate(PLANES)]
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for pane in self.panes:
            layout.addWidget(pane)
        # However fast the changes come, only the latest is drawn.
        self._soon = QTimer(self, singleShot=True, interval=20, timeout=self.redraw)
        scene.display.changed.connect(self._redraw_soon)

    def _redraw_soon(self) -> None:
        if not self._soon.isActive():
            self._soon.start()

    def redraw(self) -> None:
        if self.isVisible():
            scene = self._scene
            for pane in self.panes:
                is_mirrored = scene.display.is_mirrored(pane.axis)
                pane.display(
                    shown_layers(scene.layers), scene.viewer.dims.point, is_mirrored=is_mirrored
                )

    def showEvent(self, event: Any) -> None:
        self._soon.start()

    def resizeEvent(self, event: Any) -> None:
        self._soon.start()

    def _hold(self, point: np.ndarray) -> None:
        self._scene.display.hold(point)
        self._scene.display.held.emit()


_COLUMNS = 3
_PANE_PIXELS = 400
Cells = dict[str, list[LayerData]]


def cells_of(comparisons: Mapping[str, Comparison], mri: Volume | None, tilt: np.ndarray) -> Cells:
    """The layers of each result, by its title."""
    first = next(iter(comparisons.values()))
    anatomy = mri or first.result.volume(slices.backdrop(first.result, None), "mean image")
    under, cells = layers.volume_layer(anatomy, layers.anatomy_style(anatomy), tilt=tilt), {}
    for name, one in comparisons.items():
        found = one.result.volume(one.result.abundance(one.tissue), one.tissue)
        cells[f"{name}, Dice {tables.number(one.dice, 2)}"] = [
            under,
            layers.volume_layer(found, layers.tissue_style(one.tissue), tilt=tilt),
            layers.volume_layer(replace(found, data=one.mask), tilt=tilt),
        ]
    return cells


class SideBySide(QWidget):
    def __init__(self, parent: QWidget, scene: Scene) -> None:
        super().__init__(parent, Qt.WindowType.Window)
        self.setWindowTitle("SLMM: side by side")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.panes: dict[Pane, list[Any]] = {}
        self._point, self._tilt = np.array(scene.viewer.dims.point[-3:]), scene.tilt
        self._display = scene.display
        self.plane, self._place = QComboBox(), QLabel()
        self.plane.addItems(geometry.PLANES)
        self.plane.currentIndexChanged.connect(lambda: self.move_to(self._point))
        self._grid = QGridLayout(self)
        self._grid.addWidget(self.plane, 0, 0, Qt.AlignmentFlag.AlignLeft)

    def add_cell(self, title: str, data: list[LayerData]) -> None:
        shown = [Layer.create(*one) for one in data]
        shown[-1].contour = 1
        row, column = divmod(len(self.panes), _COLUMNS)
        self._grid.addWidget(pane := Pane(0, title, self.move_to), row + 1, column)
        self._grid.addWidget(self._place, row + 2, 0, 1, -1)
        self.panes[pane] = shown
        self.resize(_PANE_PIXELS * min(len(self.panes), _COLUMNS), 480 + 200 * row)

    def move_to(self, point: np.ndarray) -> None:
        self._point = point
        for pane, shown in self.panes.items():
            pane.axis = self.plane.currentIndex()
            pane.display(shown, list(point), is_mirrored=self._display.is_mirrored(pane.axis))
        key = "Orange: specific binding. Outline: the mask. Click or scroll to move."
        self._place.setText(f"{legend.place_text(list(point), self._tilt)}.   {key}")

    def showEvent(self, event: Any) -> None:
        self.move_to(self._point)
