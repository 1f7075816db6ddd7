"""What every dock is: a scrolling form, its messages, and one compartment of work at a time."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from magicgui.widgets import Container, Label, ProgressBar, PushButton, Widget
from napari.utils.notifications import notification_manager
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, QPoint, QSizeF, Qt, QTimer
from qtpy.QtWidgets import QLabel, QScrollArea, QTextEdit, QVBoxLayout, QWidget

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.progress import Progress
from napari_slmm.plugin import background
from napari_slmm.plugin.background import Job, breathe, is_nested
from napari_slmm.plugin.controls import docking, fields
from napari_slmm.plugin.controls.canvas import Plot
from napari_slmm.plugin.controls.fields import form, row
from napari_slmm.plugin.display.origin import is_input
from napari_slmm.plugin.scene import scene_of

_MOST_PIXELS = 96


class MessageLabel(QLabel):
    def __init__(self) -> None:
        super().__init__(wordWrap=True, textFormat=Qt.TextFormat.RichText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(1)
        self.shows_error = False
        self.hide()

    def say(self, text: str = "", *, notes: Iterable[str] = ()) -> None:
        self.shows_error = False
        lines = [escape(text)] if text else []
        lines += [f"Note: {escape(one)}" for one in notes]
        self.setText("".join(f"<div style='margin-bottom:3px'>{one}</div>" for one in lines))
        self.setVisible(bool(lines))

    def fail(self, error: Exception) -> None:
        self.shows_error = True
        self.setText(f"<b style='color:#e5484d'>Error:</b> {escape(str(error) or repr(error))}")
        self.show()
        if not isinstance(error, InputError):
            notification_manager.receive_error(type(error), error, error.__traceback__)


class WarningList(QTextEdit):
    """All of a subject's warnings. It stays in sight, and no message takes its place."""

    def __init__(self) -> None:
        super().__init__(readOnly=True)
        self.warnings: list[str] = []
        self.document().setDocumentMargin(2)
        self.document().documentLayout().documentSizeChanged.connect(self._fit)
        self.hide()

    def show_all(self, warnings: list[str]) -> None:
        if warnings != self.warnings:
            self.warnings, start = warnings, "<div><b style='color:#d98200'>Warning"
            lines = (
                f"{start} {number} of {len(warnings)}:</b> {escape(one)}</div>"
                for number, one in enumerate(warnings, 1)
            )
            self.setHtml("".join(lines))
            self.setVisible(bool(warnings))

    def _fit(self, size: QSizeF) -> None:
        self.setFixedHeight(min(round(size.height()) + 8, _MOST_PIXELS))


class StaleMark(QLabel):
    """Hidden while what stands below it is up to date."""

    def __init__(self) -> None:
        super().__init__(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.setStyleSheet("background: #d98200; color: black; padding: 2px 4px")
        self.hide()

    def mark(self, text: str) -> None:
        self.setText(text)
        self.setVisible(bool(text))


Finish = Callable[[Any], Iterator[Any] | None]
"""Shows the work's value. If it is a generator, the window is served wherever it yields."""
Next = Callable[[], object] | None
_POLL_MS = 40
_STEP_MS = 5


class Runner:
    busy_changed = Signal(bool)
    progressed = Signal(list)
    failed = Signal(Exception)
    cancelled = Signal()

    def __init__(self) -> None:
        self.job: Job | None = None
        self.bar = ProgressBar(max=100, tooltip="How far the present stage has come")
        self.cancel = PushButton(text="Cancel", tooltip="Stop, and keep everything as it was")
        self.cancel.clicked.connect(self._on_cancel)
        self.stage = Label(value="", tooltip="What is being done")
        self.stage.native.setTextFormat(Qt.TextFormat.PlainText)
        self.row = form(self.stage, row(self.bar, self.cancel))
        self.row.labels = False
        self._then: Next = None
        self._steps: Iterator[Any] = iter(())
        self._timer = QTimer(self.row.native, timeout=self._take_a_step)

    def start(self, work: Callable[[], Any], finish: Finish, then: Next = None) -> None:
        if self.job is None:
            self.job, self._then = Job(work), then
            self._steps = self._follow(self.job, finish)
            self.bar.value, self.stage.value = 0, "Working\u2026"
            self.row.visible = self.cancel.enabled = True
            self._timer.start(_POLL_MS)
            self.busy_changed.emit(True)

    def _follow(self, job: Job, finish: Finish) -> Iterator[Any]:
        # A clock shows life. An animated bar would have the whole window drawn again and again.
        is_working, stage, begun = True, "Working", time.monotonic()
        while is_working:
            is_working = job.thread.is_alive()
            if reports := job.new_reports():
                stage, self.bar.value = reports[-1].stage, round(100 * (reports[-1].fraction or 0))
                self.progressed.emit(reports)
            self.stage.value = f"{stage}\u2026 {time.monotonic() - begun:.0f} s"
            yield
        if job.error:
            raise job.error
        self.cancel.enabled = False
        self._timer.setInterval(_STEP_MS)
        yield from finish(job.value) or ()

    def _take_a_step(self) -> None:
        if is_nested():
            return
        try:
            with muted():
                next(self._steps)
        except StopIteration:
            self._stop()
            if self._then:
                self._then()
        except Exception as error:
            self._stop()
            self.failed.emit(error)

    def _on_cancel(self) -> None:
        if self.job:
            self.job.cancel()
            self._stop()
            self.cancelled.emit()

    def _stop(self) -> None:
        self._timer.stop()
        self.job, self._steps, self.row.visible = None, iter(()), False
        self.busy_changed.emit(False)


_LAYOUT_MS = 40
_EDIT_MS = 200
# So much of what lies below a part that fills the view is seen, and invites scrolling.
_PEEK_PIXELS = 22


class _Watcher(QObject):
    """Calls back once widgets have been moved or resized."""

    def __init__(self, call: Callable[[], None], *widgets: QWidget) -> None:
        super().__init__(widgets[0])
        self._soon = QTimer(self, singleShot=True, interval=0, timeout=call)
        for widget in widgets:
            widget.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() in (QEvent.Type.Resize, QEvent.Type.Move):
            self._soon.start()
        return False


class Dock(Container):
    def __init__(self, viewer: Any) -> None:
        super().__init__(labels=False)
        self.scene = scene_of(viewer)
        self.viewer = self.scene.viewer
        self.message, self._runner = MessageLabel(), Runner()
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

    def new_plot(self, height: int, *, keeps_shape: bool = True) -> Plot:
        plot = Plot(self.viewer, height, keeps_shape=keeps_shape)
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

    def file_to_save(self, title: str, ending: str, kinds: str) -> Path | None:
        """The name on offer is the scan's, with this `ending`."""
        return fields.file_to_save(self.native, title, self.scene.subject.path_for(ending), kinds)

    def fill_view(self, part: QWidget, least: int) -> None:
        """Keep a part as high as the room below the parts above it. Those below are scrolled to."""

        def fit() -> None:
            room = (
                self._scroll.viewport().height()
                - part.mapTo(self._scroll.widget(), QPoint()).y()
                - _PEEK_PIXELS
            )
            part.setFixedHeight(max(room, least))

        _Watcher(fit, self._scroll.viewport(), part)

    def start(
        self,
        work: Callable[[], Any],
        finish: Finish,
        then: Next = None,
        *,
        is_of_subject: bool = True,
    ) -> None:
        """The work's value is shown, and `then` run, with the subject that it was started for."""
        scene, subject = self.scene, self.scene.subject

        def finish_at_home(value: Any) -> Iterator[Any]:
            scene.revive(subject)
            for _ in finish(value) or ():
                yield
                scene.revive(subject)

        self.say()
        self._runner.start(
            work, finish_at_home if is_of_subject else finish, then and partial(self.guarded, then)
        )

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
        background.release()
        if self.job:
            self.job.cancel()
        for signal, slot in self._links:
            signal.disconnect(slot)
