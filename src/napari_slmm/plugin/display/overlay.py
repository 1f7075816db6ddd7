"""A clear sheet over napari's canvas, with the legend, the sides and the held voxel."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QLineF, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen
from qtpy.QtWidgets import QWidget

from napari_slmm.plugin.display import geometry, outlines, painting
from napari_slmm.plugin.display.legend import legend_of
from napari_slmm.plugin.display.origin import origin_of


def canvas_of(viewer: Any) -> QWidget | None:
    """None without a window, or if napari's private way to its canvas's widget is gone."""
    try:
        return viewer.window._qt_viewer.canvas.native
    except AttributeError:
        return None


def directions(viewer: Any) -> np.ndarray:
    """1 or -1: whether the two displayed axes run down the screen, and to its right."""
    vertical, horizontal = map(str, viewer.scene.camera.orientation2d)
    return np.array([1 if vertical == "down" else -1, 1 if horizontal == "right" else -1])


def sides_of(viewer: Any) -> list[str] | None:
    """The letters at the top and bottom, and at the left and right. The nearest ones in 3D."""
    axes = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
    if len(axes) < 2 or min(axes) < -3:
        return None
    if len(axes) == 2:
        return [geometry.SIDES[a][::way] for a, way in zip(axes, directions(viewer), strict=True)]
    camera, (ahead, up) = viewer.scene.camera, np.zeros((2, 3))
    ahead[axes], up[axes] = camera.view_direction, camera.up_direction
    right = np.cross(up, ahead) * (1 if str(camera.orientation[0]) == true_depth(viewer) else -1)
    nearest = [(int(np.abs(way).argmax()), way) for way in (-up, right)]
    return [geometry.SIDES[axis][:: int(np.sign(way[axis]))] for axis, way in nearest]


def true_depth(viewer: Any) -> str:
    """The way for the first axis to run, without which the head in 3D is its mirror image."""
    order = np.argsort(viewer.dims.order[-3:])
    return "away" if np.linalg.det(np.eye(3)[order]) * directions(viewer).prod() > 0 else "towards"


class Overlay(QWidget):
    def __init__(self, canvas: QWidget, viewer: Any, held: Callable[[], str | None]) -> None:
        """`held` gives the place of the held voxel in words, if one is held."""
        super().__init__(canvas)
        self._viewer, self._held = viewer, held
        self._outlines: list[tuple[QColor, list[QLineF]]] | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(canvas.size())
        canvas.installEventFilter(self)
        self.show()

    def forget_outlines(self) -> None:
        self._outlines = None

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.resize(event.size())
        return False

    def paintEvent(self, event: Any) -> None:
        viewer, area = self._viewer, QRectF(self.rect())
        if not any(origin_of(layer) for layer in viewer.layers):
            return
        with QPainter(self) as painter:
            painting.use_small_font(painter)
            sides = sides_of(viewer)
            is_flat = viewer.dims.ndisplay == 2 and not viewer.canvas.grid.enabled
            if sides and is_flat:
                self._draw_outlines(painter, area)
            painting.draw_legend(painter, area, legend_of(viewer.layers))
            if sides is None:
                return
            painting.draw_sides(painter, area, *sides)
            if is_flat and (place := self._held()):
                camera, point = (
                    viewer.scene.camera,
                    np.take(viewer.dims.point, viewer.dims.displayed),
                )
                down, across = (point - camera.center[-2:]) * camera.zoom * directions(viewer)
                painting.draw_crosshair(painter, area.center() + QPointF(across, down), 6, 12)
                corner = Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignRight
                painting.draw_label(painter, area, corner, place)

    def _draw_outlines(self, painter: QPainter, area: QRectF) -> None:
        viewer, camera = self._viewer, self._viewer.scene.camera
        if self._outlines is None:
            shown = [one for one in viewer.layers if one.visible and outlines.is_hairline(one)]
            self._outlines = [lines for layer in shown for lines in self._lines_of(layer)]
        down, across = camera.zoom * directions(viewer)
        painter.translate(area.center())
        painter.scale(across, down)
        painter.translate(-camera.center[-1], -camera.center[-2])
        for colour, lines in self._outlines:
            # A pen of no width is one pixel wide at any zoom.
            painter.setPen(QPen(colour, 0))
            painter.drawLines(lines)
        painter.resetTransform()

    def _lines_of(self, layer: Any) -> Iterator[tuple[QColor, list[QLineF]]]:
        dims = self._viewer.dims
        normal, down, across = (axis - dims.ndim + 3 for axis in dims.order[-3:])
        edges, labels = outlines.edges_of(layer, dims.point, normal)
        present, ends = np.unique(labels), edges[..., [across, down]].reshape(-1, 4)
        for label, colour in zip(
            present, layer.colormap.map(present) if len(present) else (), strict=True
        ):
            lines = [QLineF(*one) for one in ends[labels == label].tolist()]
            yield QColor.fromRgbF(*map(float, colour[:3])), lines
