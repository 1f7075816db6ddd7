"""What every dock is: a scrolling form, with its buttons and progress pinned below."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from magicgui.widgets import Container, PushButton, Widget
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QScrollArea, QVBoxLayout, QWidget

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.progress import Progress
from napari_slmm.plugin import collector
from napari_slmm.plugin.controls import docking
from napari_slmm.plugin.controls.canvas import Plot
from napari_slmm.plugin.controls.messages import Messages, WarningList
from napari_slmm.plugin.controls.runner import Finish, Next, Runner
from napari_slmm.plugin.display.origin import is_input
from napari_slmm.plugin.jobs import Job
from napari_slmm.plugin.scene import scene_of
from napari_slmm.plugin.waiting import breathe

_LAYOUT_MS, _EDIT_MS = 40, 200


class Dock(Container):
    def __init__(self, viewer: Any) -> None:
        super().__init__(labels=False)
        self.scene = scene_of(viewer)
        self.viewer = self.scene.viewer
        self.message, self._runner = Messages(), Runner()
        self.say, self.cancel = self.message.say, self._runner.cancel
        self._actions: list[PushButton] = []
        self._links: list[tuple[Any, Callable]] = []
        self._subject = self.scene.subject

        body = QWidget()
        self._body = QVBoxLayout(body)
        self._body.setContentsMargins(0, 0, 4, 0)
        self._body.addStretch()
        self._scroll = QScrollArea(widgetResizable=True)
        self._scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._scroll.setWidget(body)
        self.append(self._runner.row)
        self._runner.row.hide()
        self.native.layout().insertWidget(0, self._scroll, 1)
        self.warnings = WarningList()
        self.native.layout().insertWidget(1, self.warnings)
        self.native.layout().setContentsMargins(6, 2, 2, 6)
        docking.settle(self.native)

        self._runner.busy_changed.connect(self._on_busy)
        self._runner.progressed.connect(self.on_progress)
        self._runner.failed.connect(self._fail)
        self._runner.cancelled.connect(lambda: self.say("Cancelled."))
        self.listen(self.scene.layers_changed, self._on_scene)
        self.listen(self.scene.record_changed, self._on_scene)
        self._after_edits = QTimer(self.native, singleShot=True, timeout=self._on_scene)
        self.listen(self.scene.edited, self._on_edited)
        self.scene.n_docks += 1
        self.list_warnings()
        self.listen(self.viewer.layers.events.inserted, self._drop_error)
        self.native.destroyed.connect(lambda: self._close())

    @property
    def job(self) -> Job | None:
        return self._runner.job

    def refresh(self) -> None:
        """Bring the choices up to date with the viewer."""

    def forget(self) -> None:
        """Clear what was shown of the subject that is no longer on show."""
        self.say()
        for plot in self.native.findChildren(Plot):
            plot.paint(None)

    def on_progress(self, reports: list[Progress]) -> None:
        """For more than the stage and its bar, which are below every form."""

    def list_warnings(self) -> None:
        self.warnings.show_all(self.scene.subject.warnings)

    def listen(self, signal: Any, slot: Callable) -> None:
        signal.connect(slot)
        self._links.append((signal, slot))

    def stack(self, *parts: Widget | QWidget) -> None:
        for part in parts:
            grows = 100 * isinstance(part, Plot)
            self._body.insertWidget(self._body.count() - 1, getattr(part, "native", part), grows)

    def new_plot(self, height: int) -> Plot:
        plot = Plot(self.viewer, height)
        self.listen(self.viewer.events.theme, plot.repaint_in_theme)
        return plot

    def button(self, text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
        button = PushButton(text=text, tooltip=tooltip)
        button.clicked.connect(lambda: self.guarded(action))
        self._actions.append(button)
        return button

    def guarded(self, action: Callable[[], object]) -> None:
        try:
            with muted():
                action()
        except InputError as error:
            self._fail(error)

    def reveal(self, part: QWidget) -> None:
        """Scroll to a part, once the layout has made room for it."""
        scroll = partial(self._scroll.ensureWidgetVisible, part, 0, 0)
        QTimer(self.native, singleShot=True, timeout=scroll).start(_LAYOUT_MS)

    def start(self, work: Callable[[], Any], finish: Finish, then: Next = None) -> None:
        """The work's value is shown, and `then` run, with the subject that it was started for."""
        scene, subject = self.scene, self.scene.subject

        def finish_at_home(value: Any) -> Iterator[Any]:
            scene.revive(subject)
            for _ in finish(value) or ():
                yield
                scene.revive(subject)

        self.say()
        self._runner.start(work, finish_at_home, then and partial(self.guarded, then))

    def _on_scene(self) -> None:
        if self._subject is not self.scene.subject:
            self._subject = self.scene.subject
            self.forget()
            breathe()
        self.list_warnings()
        self.refresh()

    def _on_edited(self) -> None:
        self._after_edits.start(_EDIT_MS)

    def _on_busy(self, is_busy: bool) -> None:
        for button in self._actions:
            button.enabled = not is_busy
        if not is_busy:
            self.refresh()

    def _drop_error(self, event: Any) -> None:
        """A layer that the user opens or makes may be just what was missing."""
        if self.message.shows_error and is_input(event.value):
            self.say()

    def _fail(self, error: Exception) -> None:
        self.message.fail(error)
        self.reveal(self.message)

    def _close(self) -> None:
        self.scene.n_docks -= 1
        collector.release()
        if self.job:
            self.job.cancel()
        for signal, slot in self._links:
            signal.disconnect(slot)
