"""Light views of a plane, on one crosshair."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, QTimer
from qtpy.QtGui import QImage, QPainter
from qtpy.QtWidgets import QHBoxLayout, QSizePolicy, QWidget

from napari_slmm.plugin.display import overlay
from napari_slmm.plugin.display.geometry import PLANES, SIDES
from napari_slmm.plugin.display.legend import (
    Bar,
    CanvasLegend,
    bounds_of,
    legend_of,
    picture_of,
    shown_layers,
)
from napari_slmm.plugin.scene import Scene

_MOST_PIXELS = 320


class Pane(QWidget):
    """`move` is given the point of the world that the user has clicked, or scrolled to."""

    def __init__(
        self,
        axis: int,
        title: str,
        move: Callable[[np.ndarray], object],
        box: np.ndarray | None = None,
    ) -> None:
        """With a `box` (2, 3) of the world to show, it stands alone, and has its own colour bar."""
        super().__init__()
        self._bounds, self._is_alone = box, box is not None
        self._bar: Bar | None = None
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
            pixels = min(max(self.width(), self.height()), _MOST_PIXELS * (1 + self._is_alone))
            self._bar = next(iter(legend_of(layers).all_bars), None) if self._is_alone else None
            bounds = bounds_of(layers) if self._bounds is None else self._bounds
            picture = picture_of(layers, point, self.axis, bounds, pixels)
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
            reach = 12 if self._is_alone else 2000
            overlay.draw_crosshair(painter, self.pixel_of(self._point), 5, reach)
            if self._bar:
                overlay.draw_legend(painter, area, CanvasLegend([replace(self._bar, title="")], {}))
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
