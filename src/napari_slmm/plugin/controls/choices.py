"""Fields that show the subject's record and layers, and change the record."""

from collections.abc import Iterable
from typing import Any

from napari.layers import Image, Labels
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QSizePolicy, QWidget

from napari_slmm.core.errors import InputError
from napari_slmm.core.parsing import as_labels
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_names import select_labels
from napari_slmm.plugin.controls.fields import Choice
from napari_slmm.plugin.display.origin import is_input, origin_of, results_in, scan_of, short_name
from napari_slmm.plugin.record import ROLE_NAMES, Role
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.subjects import Roles, can_be_scan, is_series, is_volume


class BoundFields:
    """Fields that show some of the record's choices, and change them."""

    def __init__(self, scene: Scene, **fields: Any) -> None:
        self._scene, self._fields = scene, fields
        for name, field in fields.items():
            field.changed.connect(lambda value, name=name: scene.choose(**{name: value}))

    def refresh(self) -> None:
        for name, field in self._fields.items():
            value = self._scene.subject.choice(name)
            if field.value != value:
                with field.changed.blocked():
                    field.value = value


def series_layers(viewer: Any) -> list[Any]:
    """The layers that could be a scan, of any subject, the latest first."""
    return list(filter(is_series, reversed(viewer.layers)))


def volume_layers(scene: Scene) -> list[Any]:
    """The subject's layers that could be a mask or a map, labels first."""
    found = [
        layer
        for layer in reversed(scene.layers)
        if is_volume(layer) and (isinstance(layer, Labels) or _is_given(layer))
    ]
    return sorted(found, key=lambda layer: (not is_input(layer), not isinstance(layer, Labels)))


def _is_given(layer: Any) -> bool:
    origin = origin_of(layer)
    return origin is None or origin.role in ("input", "truth")


def named(layers: Iterable[Any], nothing: str | None = None) -> list[tuple[str, Any]]:
    return [*([(nothing, None)] if nothing else []), *((layer.name, layer) for layer in layers)]


def result_entries(scene: Scene) -> list[tuple[str, Result]]:
    """The subject's results, the latest first, by the names of their layers."""
    entries = [
        (f"{short_name(layer)}, {result.provenance.scan.name}", result)
        for result, layer in results_in(scene.layers).items()
    ]
    names = [name for name, _ in entries]
    return [
        (name if names.count(name) == 1 else f"{name} [{number}]", result)
        for number, (name, result) in enumerate(entries, 1)
    ][::-1]


def read_mri(scene: Scene) -> Volume | None:
    return read_volume(scene, scene.subject.roles["mri"])


class ScanChoice(Choice):
    """Every subject's scans. Choosing another subject's shows that subject."""

    def __init__(self, scene: Scene) -> None:
        super().__init__("PET", "The scan, in any unit of activity")
        self._scene = scene
        self.changed.connect(self._on_chosen)

    def refresh(self) -> None:
        scene = self._scene
        scans = series_layers(scene.viewer)
        own = scene.subject.roles["scan"]
        static = (one.roles["scan"] for one in scene.subjects)
        scans += [one for one in static if one is not None and one not in scans]
        self.offer(named(scans, "none for this subject" if scans and own is None else None), own)

    def read(self) -> Scan:
        return read_scan(self._scene)

    def _on_chosen(self, layer: Any) -> None:
        self._scene.show(self._scene.subject_of(layer))
        self._scene.assign("scan", layer)


class RoleChoice(Choice):
    """The layer that has a role. `nothing` says what stands in for it."""

    def __init__(
        self, scene: Scene, role: Role, label: str, tooltip: str, nothing: str = "none"
    ) -> None:
        super().__init__(label, tooltip)
        self._scene, self._role, self._nothing = scene, role, nothing
        self.changed.connect(lambda layer: scene.assign(role, layer))

    def refresh(self, roles: Roles) -> None:
        self.offer(named(volume_layers(self._scene), self._nothing), roles[self._role])


class ResultChoice(Choice):
    """The subject's result, which is hidden while there is no other."""

    def __init__(self, scene: Scene) -> None:
        super().__init__("Result", "The result that the tables, plots and buttons belong to")
        self._scene = scene
        self.changed.connect(self._on_chosen)

    def refresh(self) -> None:
        self.offer(result_entries(self._scene), self._scene.subject.result)
        self.visible = len(self.choices) > 1

    def _on_chosen(self, result: Result) -> None:
        self._scene.record.result = result
        self._scene.record_changed.emit()


class SubjectChoice(Choice):
    def __init__(self, scene: Scene) -> None:
        super().__init__("Subject", "One is shown at a time, with its own layers and tables")
        self._scene = scene
        self.changed.connect(scene.show)

    def refresh(self) -> None:
        scene = self._scene
        self.offer([(one.name or "none yet", one) for one in scene.subjects], scene.subject)
        self.visible = len(scene.subjects) > 1


def read_scan(scene: Scene) -> Scan:
    layer = scene.subject.roles["scan"]
    if layer is not None:
        return scan_of(layer, scene.tilt)
    images = [layer for layer in scene.layers if isinstance(layer, Image)]
    hint = f" If '{images[-1].name}' is a static one, say so on the first page." if images else ""
    raise InputError(f"Open a PET scan first.{hint}")


def read_volume(scene: Scene, layer: Any, labels: str = "") -> Volume | None:
    """A snapshot, which later edits to the layer do not reach."""
    if layer is None:
        return None
    volume, chosen = scene.volume(layer), as_labels(labels)
    return select_labels(volume, chosen) if chosen else volume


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
        titles = [
            title
            for role, title in ROLE_NAMES.items()
            if (can_be_scan(layer) if role == "scan" else not is_series(layer))
        ]
        choice.addItems([_UNUSED, *titles])
        choice.textActivated.connect(lambda title: self._correct(layer, title))
        self._grid.addWidget(name, at, 0)
        self._grid.addWidget(choice, at, 1)
        return name, choice


_MADE_BY = {"basis": "Basis learning", "start": "Initialization"}


class Offer(Choice):
    def __init__(self, scene: Scene, step: str) -> None:
        super().__init__(
            step.capitalize(),
            f"The {step} from {_MADE_BY[step]}, which is redone if its inputs have changed since",
        )
        self._scene, self._step = scene, step
        self.changed.connect(lambda value: scene.choose(**{f"use_{step}": value}))

    def refresh(self) -> None:
        record = self._scene.record
        made = [(f"from {_MADE_BY[self._step]}", True)] if getattr(record, self._step) else []
        self.offer([("automatic", False), *made], getattr(record.choices, f"use_{self._step}"))

    def taken(self) -> Step | None:
        return getattr(self._scene.record, self._step) if self.value else None
