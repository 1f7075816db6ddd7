"""A window with several maps, each over the anatomy, on one crosshair."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.pipeline.compare import Comparison
from napari_slmm.plugin.controls.panes import Pane
from napari_slmm.plugin.display import geometry, layers, legend
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.result_layers import unmixed_maps
from napari_slmm.plugin.scene import Scene
from napari_slmm.reporting import slices, tables

_COLUMNS = 3
_FRACTION_OF_SCREEN = 0.88
Cells = dict[str, list[LayerData]]
"""The layers of each pane, by its title."""


def compared_cells(
    comparisons: Mapping[str, Comparison], mri: Volume | None, tilt: np.ndarray
) -> Cells:
    under, cells = _anatomy(next(iter(comparisons.values())).result, mri, tilt), {}
    for name, one in comparisons.items():
        found = one.result.volume(one.result.abundance(one.tissue), one.tissue)
        cells[f"{name}, Dice {tables.number(one.dice, 2)}"] = [
            under,
            layers.volume_layer(found, layers.tissue_style(one.tissue, is_alone=True), tilt=tilt),
            layers.volume_layer(replace(found, data=one.mask), tilt=tilt),
        ]
    return cells


def unmixed_cells(result: Result, mri: Volume | None, tilt: np.ndarray) -> Cells:
    """As the paper shows a result."""
    under, lesion = _anatomy(result, mri, tilt), []
    if result.roi is not None:
        lesion = [layers.volume_layer(result.volume(result.roi, "lesion"), tilt=tilt)]
    return {title: [under, one, *lesion] for title, one in unmixed_maps(result).items()}


def _anatomy(result: Result, mri: Volume | None, tilt: np.ndarray) -> LayerData:
    anatomy = mri or result.volume(slices.backdrop(result, None), "mean image")
    return layers.volume_layer(anatomy, layers.anatomy_style(anatomy), tilt=tilt)


class SideBySide(QWidget):
    """`key` says what the outline is. With `save`, it has a button for a figure."""

    def __init__(
        self, parent: QWidget, scene: Scene, key: str, save: Callable[[], object] | None = None
    ) -> None:
        super().__init__(parent, Qt.WindowType.Window)
        self.setWindowTitle(f"{scene.subject.name or 'SLMM'}: side by side")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.panes: dict[Pane, list[Any]] = {}
        self.point, self._tilt = np.array(scene.viewer.dims.point[-3:]), scene.tilt
        self._display, self._key = scene.display, key
        self.plane, self._place = QComboBox(), QLabel(textFormat=Qt.TextFormat.PlainText)
        self.plane.addItems(geometry.PLANES)
        self.plane.setCurrentIndex(scene.display.plane)
        self.plane.currentIndexChanged.connect(lambda: self.move_to(self.point))
        self.save = QPushButton("Save figure\u2026", toolTip="Three views of each, through here")
        self._grid, header, layout = QGridLayout(), QHBoxLayout(), QVBoxLayout(self)
        for part, stretch in ((self.plane, 0), (self._place, 1), (self.save, 0)):
            header.addWidget(part, stretch)
        self.save.setVisible(save is not None)
        self.save.clicked.connect(lambda: save and save())
        self._grid.setSpacing(2)
        layout.addLayout(header)
        layout.addLayout(self._grid, 1)

    def fill(self, cells: Cells) -> Iterator[None]:
        """Yields after each pane, and shows itself at the end."""
        made: dict[int, Any] = {}
        columns, box = max(_COLUMNS, -(-len(cells) // 2)), None
        for title, data in cells.items():
            for one in (one for one in data if id(one) not in made):
                made[id(one)] = Layer.create(*one)
                if one[2] == "labels":
                    made[id(one)].contour = 1
                yield
            shown = [made[id(one)] for one in data]
            box = legend.head_in(shown[:1]) if box is None else box
            pane = Pane(0, title, self.move_to, box)
            self._grid.addWidget(pane, *divmod(len(self.panes), columns))
            self.panes[pane] = shown
        screen, rows = self.screen().availableGeometry(), self._grid.rowCount()
        high = _FRACTION_OF_SCREEN * screen.height() * (1 if rows > 1 else 0.65)
        wide = min(
            _FRACTION_OF_SCREEN * screen.width(), 1.35 * high / rows * self._grid.columnCount()
        )
        self.resize(round(max(wide, 600)), round(high))
        self.show()

    def move_to(self, point: np.ndarray) -> None:
        self.point = point
        for pane, shown in self.panes.items():
            pane.axis = self.plane.currentIndex()
            pane.display(shown, list(point), is_mirrored=self._display.is_mirrored(pane.axis))
        place = legend.place_text(list(point), self._tilt)
        self._place.setText(f"  {place}.   {self._key} Click or scroll to move.")

    def showEvent(self, event: Any) -> None:
        self.move_to(self.point)
