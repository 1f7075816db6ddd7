"""A clear sheet over napari's canvas, with the legend, the sides and the held voxel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QPointF, QRectF, Qt
from qtpy.QtGui import QPainter
from qtpy.QtWidgets import QWidget

from napari_slmm.plugin.display import geometry, painting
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
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(canvas.size())
        canvas.installEventFilter(self)
        self.show()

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
            painting.draw_legend(painter, area, legend_of(viewer.layers))
            if (sides := sides_of(viewer)) is None:
                return
            painting.draw_sides(painter, area, *sides)
            is_flat = viewer.dims.ndisplay == 2 and not viewer.canvas.grid.enabled
            if is_flat and (place := self._held()):
                camera, point = (
                    viewer.scene.camera,
                    np.take(viewer.dims.point, viewer.dims.displayed),
                )
                down, across = (point - camera.center[-2:]) * camera.zoom * directions(viewer)
                painting.draw_crosshair(painter, area.center() + QPointF(across, down), 6, 12)
                corner = Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignRight
                painting.draw_label(painter, area, corner, place)
