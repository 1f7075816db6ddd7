"""What the plugin keeps up in a viewer: one subject on show, with layers that line up."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakSet, WeakValueDictionary

import napari
import numpy as np
from napari.layers import Image, Labels
from napari.utils.notifications import show_info
from psygnal import Signal

from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.plugin import background, subjects
from napari_slmm.plugin.background import breathe, served
from napari_slmm.plugin.display import geometry, layers, legend
from napari_slmm.plugin.display.display import Display
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import (
    KEY,
    SEGMENTATION,
    Origin,
    is_input,
    origin_of,
    results_in,
    volume_of,
)
from napari_slmm.plugin.record import Choices, Record, Role
from napari_slmm.plugin.subjects import Subject
from napari_slmm.reporting.colours import MASK_COLOURS

_scenes: WeakValueDictionary[int, "Scene"] = WeakValueDictionary()
_EDITS = ("data", "affine", "translate", "rotate", "scale")


def scene_of(viewer: Any) -> "Scene":
    # napari hands widgets a proxy, and readers the viewer itself.
    viewer = getattr(viewer, "__wrapped__", viewer)
    return _scenes.get(id(viewer)) or _scenes.setdefault(id(viewer), Scene(viewer))


def current_scene() -> "Scene | None":
    viewer = napari.current_viewer()
    return None if viewer is None else scene_of(viewer)


class Scene:
    layers_changed = Signal()
    record_changed = Signal()
    edited = Signal()
    """A layer was painted or moved."""
    opened = Signal()
    """A saved result, or a subject's folder, has been opened."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.subject = Subject()
        self.subjects = [self.subject]
        self.display = Display(viewer, lambda: self.subject)
        self.n_docks = 0
        self.painted: WeakSet[Any] = WeakSet()
        self._is_busy = self._is_adding = False
        self._expected: list[Origin] = []
        self._when_complete: Callable[[], object] | None = None
        events = viewer.layers.events
        # napari holds methods weakly. This closure makes the scene live as long as the viewer.
        events.inserted.connect(lambda event: self._on_inserted(event.value), position="last")
        events.removing.connect(background.release)
        events.removed.connect(self._on_removed)
        for layer in list(viewer.layers):
            self._on_inserted(layer)

    @property
    def tilt(self) -> np.ndarray:
        return self.subject.tilt

    @property
    def record(self) -> Record:
        return self.subject.record

    @property
    def layers(self) -> list[Any]:
        """Those of the subject on show, from the bottom up."""
        return [layer for layer in self.viewer.layers if layer in self.subject.layers]

    @property
    def grids(self) -> list[Grid]:
        """The grids that layers were loaded from, those of scans first."""
        origins = [origin for layer in self.viewer.layers if (origin := origin_of(layer))]
        return [origin.grid for origin in sorted(origins, key=lambda one: one.scan is None)]

    def subject_of(self, layer: Any) -> Subject:
        return next((one for one in self.subjects if layer in one.layers), self.subject)

    def choose(self, **values: Any) -> None:
        """Change some of the record's choices."""
        for name, value in values.items():
            self.record.choices.set(name, value)
        self.record_changed.emit()

    def assign(self, role: Role, layer: Any) -> None:
        self.record.chosen[role] = layer
        self.record_changed.emit()

    def warn(self, step: str, warnings: Iterable[str]) -> None:
        self.record.warnings[step] = tuple(warnings)
        self.record_changed.emit()

    def volume(self, layer: Any) -> Volume:
        return volume_of(layer, self.subject_of(layer).tilt, self.grids)

    def add(self, data: LayerData) -> Any:
        """Add a layer to the subject on show."""
        self._is_adding = True
        try:
            return getattr(self.viewer, f"add_{data[2]}")(data[0], **data[1])
        finally:
            self._is_adding = False

    def put(self, layer: Any, data: LayerData) -> None:
        """Give a layer other voxels, which is far quicker than replacing it."""
        layer.metadata[KEY] = data[1]["metadata"][KEY]
        layer.data = data[0]
        layer.affine, layer.rotate = np.eye(layer.ndim + 1), np.eye(layer.ndim)
        layer.scale, layer.translate = data[1]["scale"], data[1]["translate"]

    def expect(self, data: list[LayerData], then: Callable[[], object] | None = None) -> None:
        """Napari is about to add these to the subject on show. The window is served between."""
        self._expected, self._when_complete = [one[1]["metadata"][KEY] for one in data], then

    def look_at(self, grid: Grid, voxel: tuple[int, ...]) -> None:
        self.look_at_ras((grid.affine @ [*voxel, 1])[:3])

    def look_at_ras(self, point: np.ndarray) -> None:
        self.display.hold(geometry.to_world(np.asarray(point, float), self.tilt))

    def show(self, subject: Subject) -> None:
        """Hide the layers of the subject on show, and bring back those of another."""
        earlier = self.subject
        if subject is earlier or subject not in self.subjects:
            return
        earlier.hidden = [layer for layer in earlier.layers if layer.visible]
        earlier.point, self.subject = tuple(self.viewer.dims.point), subject
        with self._busy():
            for layer, is_shown in [
                *((one, False) for one in earlier.hidden),
                *((one, True) for one in subject.hidden if one in subject.layers),
            ]:
                layer.visible = is_shown
                breathe()
        if subject.point and len(subject.point) == self.viewer.dims.ndim:
            self.viewer.dims.point = subject.point
            breathe()
            self.viewer.layers.selection.active = next(reversed(self.layers), None)
            self.display.fit()
        self._on_changed()

    def revive(self, subject: Subject) -> None:
        """Show a subject for which work has ended, also if its layers were closed meanwhile."""
        if subject not in self.subjects and subject.scans & self.subject.scans:
            return
        self.subjects += [subject] if subject not in self.subjects else []
        earlier = self.subject
        self.show(subject)
        if earlier is not subject and not earlier.layers:
            self.subjects.remove(earlier)

    def show_scan(self, key: str, name: str, source: str | None) -> None:
        """Turn to the subject of a scan, given by its fingerprint, or to a new one."""
        home = subjects.home_of_scan(self.subjects, self.subject, key, source)
        earlier, is_new = self.subject, home is None
        home = home or self._new_subject()
        self.show(home)
        if not home.scans:
            home.source = source
            home.name = subjects.name_for(home, name, [s for s in self.subjects if s is not home])
        home.scans.add(key)
        strays = [
            layer
            for layer in earlier.layers
            if is_new
            and (path := _source_of(layer))
            and subjects.kinship(path, source) > subjects.kinship(path, earlier.source)
        ]
        self.adopt(strays)
        if is_new and self.display.has_window and (strays or not self.n_docks):
            moved = ", ".join(layer.name for layer in strays)
            show_info(
                f"'{home.name}' is a subject of its own{f', with {moved}' if moved else ''}. "
                "The plugin's first page switches subjects."
            )

    def show_result(self, result: Result) -> None:
        """Turn to a result's subject. One from a scan that a script added has no file to go by."""
        if not self.subject.is_foreign or result.provenance.scan.path:
            self.show_scan(
                _key_of(result), result.provenance.scan.name, result.provenance.scan.path
            )

    def adopt(self, chosen: list[Any]) -> None:
        """Move layers of other subjects to the one on show."""
        for layer in chosen:
            former = self.subject_of(layer)
            if former is self.subject:
                continue
            self._align(layer, former.tilt, self.tilt)
            former.layers.remove(layer)
            self.subject.layers.append(layer)
            with self._busy():
                layer.name, layer.visible = layer.name.removeprefix(f"{former.name}: "), True
            if not former.layers:
                self.subjects.remove(former)
        self._tidy()

    def _new_subject(self) -> Subject:
        # The scanner and the preset are likely to be the same for the next subject.
        last = self.record.choices if self.subject.source else Choices()
        self.subjects.append(Subject(record=Record(Choices(fwhm=last.fwhm, preset=last.preset))))
        return self.subjects[-1]

    @contextmanager
    def _busy(self) -> Iterator[None]:
        was_busy, self._is_busy = self._is_busy, True
        try:
            yield
        finally:
            self._is_busy = was_busy

    def _on_changed(self, event: Any = None) -> None:
        if not self._is_busy:
            self.layers_changed.emit()

    def _on_edited(self, event: Any) -> None:
        self.edited.emit()

    def _on_painted(self, event: Any) -> None:
        self.painted.add(event.source)
        # An undo gives no event but this one.
        event.source.events.set_data.connect(self._on_edited)
        self.edited.emit()

    def _on_visible(self, event: Any) -> None:
        """Showing another subject's layer shows that subject."""
        if not self._is_busy and event.source.visible:
            self.show(self.subject_of(event.source))

    def _on_removed(self, event: Any) -> None:
        layer = event.value
        subject = self.subject_of(layer)
        subject.layers = [one for one in subject.layers if one is not layer]
        subject.hidden = [one for one in subject.hidden if one is not layer]
        record, left = subject.record, results_in(subject.layers)
        record.runs = {result: run for result, run in record.runs.items() if result in left}
        record.result = record.result if record.result in left else None
        if not subject.layers:
            others = [one for one in self.subjects if one is not subject and one.layers]
            if subject is self.subject:
                self.show(others[-1] if others else self._new_subject())
            self.subjects.remove(subject)
        self._on_changed()

    def _on_inserted(self, layer: Any) -> None:
        origin = origin_of(layer)
        is_expected = origin_of(layer) in self._expected
        layer.events.name.connect(self._on_changed)
        layer.events.visible.connect(self._on_visible)
        for name in _EDITS:
            getattr(layer.events, name).connect(self._on_edited)
        if isinstance(layer, Labels):
            layer.events.paint.connect(self._on_painted)
        if not (self._is_adding or is_expected):
            self._route(layer, origin)
        self.subject.layers.append(layer)
        if origin:
            if origin.scan:
                self._turn_to(geometry.tilt_of(origin.grid))
            elif origin.result and not self.subject.is_foreign:
                self._turn_to(geometry.tilt_of(origin.result.grid))
            self._align(layer, self.tilt, self.tilt)
            if source := origin.scan or origin.result:
                self.subject.scans.add(_key_of(source))
            self.display.welcome(layer, origin)
            self._colour_apart(layer)
            if origin.role == SEGMENTATION:
                layer.contour = 1
        self._tidy(layer)
        if is_expected:
            self._expected.remove(origin)  # type: ignore[arg-type]
            breathe()
            if not self._expected and (then := self._when_complete):
                self._when_complete = None
                then()

    def _route(self, layer: Any, origin: Origin | None) -> None:
        """Turn to the subject that a layer from a file or a script belongs to."""
        if origin and origin.scan:
            self.show_scan(origin.scan.fingerprint, origin.scan.name, origin.scan.source)
        elif origin and (result := origin.result):
            self.show_result(result)
        elif origin is None and isinstance(layer, Image) and layer.ndim == 4 and not layer.rgb:
            self.show_scan(f"layer {id(layer)}", layer.name, None)
            self.subject.is_foreign = True
        else:
            source = _source_of(layer)
            self.show(
                subjects.home_of_image(self.subjects, self.subject, source) or self._new_subject()
            )
            if not self.subject.scans and source:
                self.subject.source = source
                self.subject.name = subjects.name_for(self.subject, layer.name, self.subjects)

    def rename(self, names: dict[Any, str]) -> None:
        """Give layers new names, of which the docks hear once."""
        with self._busy():
            # Or napari would number a layer that takes the name which another is about to leave.
            for layer in [one for one in names if one.name in names.values()]:
                layer.name += " "
            for layer, name in names.items():
                layer.name = name
        self._on_changed()

    def _colour_apart(self, layer: Any) -> None:
        """Give a mask the colour that the subject's others have least. The first is a lesion's."""
        if _colour_of(layer) != 0:
            return
        taken = [_colour_of(one) for one in self.layers if one is not layer]
        is_lesion = is_input(layer) and subjects.may_be_lesion(layer)
        free = min(range(0 if is_lesion else 1, len(MASK_COLOURS)), key=taken.count)
        if free:
            layer.colormap = layers.mask_colours(free)

    def _tidy(self, new: Any = None) -> None:
        """Keep each subject's layers together, with its name on them once there are several."""
        stack = self.viewer.layers
        with self._busy():
            if new is not None and layers.is_anatomy(new):
                # Beneath the scan and the maps, or it would hide them.
                above = (one for one in self.layers if not layers.is_anatomy(one))
                lowest = next(above, None)
                if lowest and stack.index(lowest) < stack.index(new):
                    stack.move(stack.index(new), stack.index(lowest))
            rank = [self.subjects.index(self.subject_of(layer)) for layer in stack]
            if rank != sorted(rank):
                stack.move_multiple(np.argsort(rank, kind="stable").tolist(), 0)
            for subject in self.subjects if len(self.subjects) > 1 else ():
                for layer in subject.layers:
                    if subject.name and not layer.name.startswith(subject.name):
                        own = re.sub(r" \[\d+\]$", "", layer.name)
                        layer.name = f"{subject.name}: {own}"
        self._on_changed()

    def _turn_to(self, tilt: np.ndarray) -> None:
        if not geometry.same_tilt(tilt, self.tilt):
            for layer in self.layers:
                self._align(layer, self.tilt, tilt)
            self.subject.tilt = tilt

    def _align(self, layer: Any, now: np.ndarray, tilt: np.ndarray) -> None:
        origin, is_labels = origin_of(layer), isinstance(layer, Labels)
        if layer.ndim != 3 or not (origin or is_labels):
            return
        if geometry.same_tilt(origin.tilt if origin else now, tilt):
            return
        style, grids = None if is_labels else layers.Style("gray", (0, 1)), self.grids
        data = served(
            f"Lining '{layer.name}' up with the scan",
            lambda: layers.volume_layer(volume_of(layer, now, grids), style, tilt=tilt),
            can_cancel=False,
        )
        if origin:
            moved = data[1]["metadata"][KEY]
            names = ("result", "role", "unit", "label_names", "content", "warnings", "static")
            kept = {name: getattr(origin, name) for name in names}
            data[1]["metadata"][KEY] = replace(moved, **kept)
        self.put(layer, data)


def _key_of(source: Any) -> str:
    return str(getattr(source, "fingerprint", None) or source.provenance.scan.fingerprint)


def _source_of(layer: Any) -> str | None:
    origin = origin_of(layer)
    return origin.volume.source if origin and origin.volume else None


def _colour_of(layer: Any) -> int | None:
    """Which of the masks' colours a layer has, if it has theirs at all."""
    colours = getattr(layer.colormap, "colors", []) if isinstance(layer, Labels) else []
    if len(colours) != len(MASK_COLOURS) + 1:
        return None
    own = legend.hex_of(colours[1])
    return MASK_COLOURS.index(own) if own in MASK_COLOURS else None
