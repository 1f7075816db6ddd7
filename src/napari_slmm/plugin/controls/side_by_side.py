"""A window with several results in a row, each over the anatomy, on one crosshair."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QWidget

from napari_slmm.core.volume import Volume
from napari_slmm.pipeline.compare import Comparison
from napari_slmm.plugin.controls.panes import Pane
from napari_slmm.plugin.display import geometry, layers, legend
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.scene import Scene
from napari_slmm.reporting import slices, tables

_COLUMNS, _PANE_PIXELS = 3, 400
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
