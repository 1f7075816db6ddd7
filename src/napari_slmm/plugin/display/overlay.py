"""A clear sheet over napari's canvas, with the legend, the sides, contours and the held voxel."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QEvent, QLineF, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QWidget

from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.legend import Bar, CanvasLegend, legend_of
from napari_slmm.plugin.display.origin import origin_of
from napari_slmm.reporting.colours import round_ticks

_OPACITY = 0.5


def is_hairline(layer: Any) -> bool:
    return isinstance(layer, Labels) and bool(layer.contour) and layer.opacity == 0


def can_be_hairline(layer: Any) -> bool:
    return layer.ndim == 3 and isinstance(layer.data, np.ndarray)


def reveal(layer: Any) -> None:
    """Give a layer back to napari, as painting needs."""
    if isinstance(layer, Labels) and layer.opacity == 0:
        layer.opacity, layer.contour = _OPACITY, 0


def edges_of(layer: Any, point: Sequence[float], axis: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, 3): the ends in the world of each edge in a plane; and a label that each bounds."""
    index = round(layer.world_to_data(point[-3:])[axis])
    if not 0 <= index < layer.data.shape[axis]:
        return np.empty((0, 2, 3)), np.empty(0, int)
    plane = np.pad(np.moveaxis(layer.data, axis, 0)[index], 1)
    is_level = plane[1:] != plane[:-1]
    is_upright = plane[:, 1:] != plane[:, :-1]
    level = np.argwhere(is_level)[:, None] + [[-0.5, -1.5], [-0.5, -0.5]]
    upright = np.argwhere(is_upright)[:, None] + [[-1.5, -0.5], [-0.5, -0.5]]
    labels = [
        np.maximum(plane[1:], plane[:-1])[is_level],
        np.maximum(plane[:, 1:], plane[:, :-1])[is_upright],
    ]
    ends = np.insert(np.concatenate([level, upright]), axis, index, axis=2)
    corner, *steps = (np.array(layer.data_to_world(one)) for one in np.eye(4, 3, -1))
    return corner + ends @ (steps - corner), np.concatenate(labels)


_LINE = 15
_MARGIN = 8
_WIDTH = 150
_BAR_HEIGHT = 10
_BACKING, _INK, _CROSS = QColor(0, 0, 0, 170), QColor("#f0f1f2"), QColor("#7dff9b")
_SHADOW = QColor(0, 0, 0, 110)
_ALIGN = Qt.AlignmentFlag


def image_of(colours: np.ndarray) -> QImage:
    """From RGB values between 0 and 1, shaped (rows, columns, 3)."""
    pixels = np.ascontiguousarray(colours * 255).astype(np.uint8)
    height, width = pixels.shape[:2]
    return QImage(pixels.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888).copy()


def use_small_font(painter: QPainter) -> None:
    font = painter.font()
    font.setPixelSize(12)
    painter.setFont(font)
    painter.setPen(_INK)


def draw_label(painter: QPainter, area: QRectF, alignment: Qt.AlignmentFlag, text: str) -> None:
    inner = area.adjusted(5, 3, -5, -3)
    painter.fillRect(painter.boundingRect(inner, alignment, text).adjusted(-2, 0, 2, 0), _BACKING)
    painter.setPen(_INK)
    painter.drawText(inner, alignment, text)


def draw_sides(painter: QPainter, area: QRectF, down: str, across: str) -> None:
    """`down` and `across` are the letters at the start and the end of each direction."""
    for letter, side in zip(down, (_ALIGN.AlignTop, _ALIGN.AlignBottom), strict=True):
        draw_label(painter, area, side | _ALIGN.AlignHCenter, letter)
    for letter, side in zip(across, (_ALIGN.AlignLeft, _ALIGN.AlignRight), strict=True):
        draw_label(painter, area, side | _ALIGN.AlignVCenter, letter)


def draw_crosshair(painter: QPainter, centre: QPointF, gap: float, reach: float) -> None:
    """It leaves the voxel itself uncovered."""
    for pen in (QPen(_SHADOW, 3), QPen(_CROSS, 1)):
        painter.setPen(pen)
        for direction in (QPointF(1, 0), QPointF(-1, 0), QPointF(0, 1), QPointF(0, -1)):
            painter.drawLine(centre + gap * direction, centre + (gap + reach) * direction)


def draw_legend(painter: QPainter, area: QRectF, legend: CanvasLegend) -> None:
    """The bars at the bottom right, and the key at the bottom left."""
    bottom = area.bottom() - _MARGIN
    for bar in reversed(legend.bars):
        height = 58 if bar.title else 58 - _LINE
        box = QRectF(area.right() - _MARGIN - _WIDTH, bottom - height, _WIDTH, height)
        _draw_bar(painter, box, bar)
        bottom = box.top() - 6
    if not legend.key:
        return
    height = _LINE * (len(legend.key) + 1)
    width = max(112, painter.fontMetrics().horizontalAdvance(legend.key_unit) + 1)
    box = QRectF(area.left() + _MARGIN, area.bottom() - _MARGIN - height, width, height)
    painter.fillRect(box.adjusted(-3, -2, 3, 2), _BACKING)
    painter.setPen(_INK)
    painter.drawText(box, _ALIGN.AlignTop, legend.key_unit)
    for row, (tissue, colour) in enumerate(legend.key.items(), 1):
        line = QRectF(box.left(), box.top() + row * _LINE, box.width(), _LINE)
        ramp = np.linspace(0, 1, 32)[None, :, None] * colour
        painter.drawImage(QRectF(line.left(), line.top() + 3, 32, _BAR_HEIGHT), image_of(ramp))
        painter.drawText(line.adjusted(38, 0, 0, 0), _ALIGN.AlignVCenter, tissue)


def _draw_bar(painter: QPainter, box: QRectF, bar: Bar) -> None:
    painter.fillRect(box.adjusted(-3, -2, 3, 2), _BACKING)
    painter.setPen(_INK)
    painter.drawText(box, _ALIGN.AlignTop, f"{bar.title}\n{bar.unit}".strip())
    strip = QRectF(box.left(), box.bottom() - 26, box.width(), _BAR_HEIGHT)
    painter.drawImage(strip, image_of((bar.colours[:, :3] * bar.colours[:, 3:])[None]))
    low, high = bar.limits
    for tick in round_ticks(low, high):
        x, words = float(np.interp(tick, (low, high), (box.left(), box.right()))), f"{tick:g}"
        painter.drawLine(QPointF(x, strip.bottom()), QPointF(x, strip.bottom() + 2))
        width = painter.fontMetrics().horizontalAdvance(words)
        left = min(max(x - width / 2, box.left()), box.right() - width)
        painter.drawText(
            QRectF(left, box.top(), width + 1, box.height()), _ALIGN.AlignBottom, words
        )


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
            use_small_font(painter)
            sides = sides_of(viewer)
            is_flat = viewer.dims.ndisplay == 2 and not viewer.canvas.grid.enabled
            if sides and is_flat:
                self._draw_outlines(painter, area)
            draw_legend(painter, area, legend_of(viewer.layers))
            if sides is None:
                return
            draw_sides(painter, area, *sides)
            if is_flat and (place := self._held()):
                camera = viewer.scene.camera
                point = np.take(viewer.dims.point, viewer.dims.displayed)
                down, across = (point - camera.center[-2:]) * camera.zoom * directions(viewer)
                draw_crosshair(painter, area.center() + QPointF(across, down), 6, 12)
                corner = Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignRight
                draw_label(painter, area, corner, place)

    def _draw_outlines(self, painter: QPainter, area: QRectF) -> None:
        viewer, camera = self._viewer, self._viewer.scene.camera
        if self._outlines is None:
            shown = [one for one in viewer.layers if one.visible and is_hairline(one)]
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
        edges, labels = edges_of(layer, dims.point, normal)
        present = np.unique(labels)
        ends = edges[..., [across, down]].reshape(-1, 4)
        for label, colour in zip(
            present, layer.colormap.map(present) if len(present) else (), strict=True
        ):
            lines = [QLineF(*one) for one in ends[labels == label].tolist()]
            yield QColor.fromRgbF(*map(float, colour[:3])), lines
