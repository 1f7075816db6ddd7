"""The subject's layers, each with what it is taken for, which the user can correct."""

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QSizePolicy, QWidget

from napari_slmm.plugin.display.origin import is_input
from napari_slmm.plugin.record import ROLE_NAMES
from napari_slmm.plugin.roles import is_series, is_volume
from napari_slmm.plugin.scene import Scene

_UNUSED = "not used"


class RoleList(QWidget):
    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene, self._grid = scene, QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setVerticalSpacing(3)
        self._grid.setColumnStretch(0, 1)
        self.rows: dict[Any, tuple[QLabel, QComboBox]] = {}

    def refresh(self) -> None:
        subject = self._scene.subject
        roles = subject.roles
        layers = [
            one for one in subject.layers if is_series(one) or (is_volume(one) and is_input(one))
        ]
        if layers != list(self.rows):
            for part in (part for row in self.rows.values() for part in row):
                part.hide()
                part.deleteLater()
            self.rows = {layer: self._add_row(at, layer) for at, layer in enumerate(layers)}
        for layer, (name, choice) in self.rows.items():
            name.setText(layer.name.removeprefix(f"{subject.name}: "))
            own = next((ROLE_NAMES[role] for role in ROLE_NAMES if roles[role] is layer), _UNUSED)
            choice.setCurrentIndex(max(choice.findText(own), 0))

    def _correct(self, layer: Any, title: str) -> None:
        record = self._scene.record
        record.chosen = {role: one for role, one in record.chosen.items() if one is not layer}
        record.chosen |= {role: layer for role, name in ROLE_NAMES.items() if name == title}
        record.corrected.append(layer)
        self._scene.record_changed.emit()

    def _add_row(self, at: int, layer: Any) -> tuple[QLabel, QComboBox]:
        name, choice = QLabel(textFormat=Qt.TextFormat.PlainText), QComboBox()
        name.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        choice.setToolTip("What this was taken for, by what it holds")
        titles = [one for role, one in ROLE_NAMES.items() if (role == "scan") == is_series(layer)]
        choice.addItems([_UNUSED, *titles])
        choice.textActivated.connect(lambda title: self._correct(layer, title))
        self._grid.addWidget(name, at, 0)
        self._grid.addWidget(choice, at, 1)
        return name, choice
