"""What every dock has: a scrolling form, with its buttons and progress pinned below."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from inspect import isgeneratorfunction
from pathlib import Path
from typing import Any

from magicgui.widgets import Container, ProgressBar, PushButton, Widget
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import (
    QDockWidget,
    QFileDialog,
    QLabel,
    QMainWindow,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.progress import Progress
from napari_slmm.plugin.scene import scene_of
from napari_slmm.plugin.widgets.canvas import Plot
from napari_slmm.plugin.widgets.fields import align_labels, is_input, row
from napari_slmm.plugin.widgets.jobs import Job

_WIDTH = 350
_POLL_MS = 40
_MARK = "slmm_dock"


class Dock(Container):
    def __init__(self, viewer: Any) -> None:
        super().__init__(labels=False)
        self.scene = scene_of(viewer)
        self.viewer = self.scene.viewer
        self.job: Job | None = None
        self._on_done: Callable[[Any], Iterator | None] = print
        self._last_steps: Iterator | None = None
        self._shows_error = False
        self._plots: list[Plot] = []
        self._actions: list[PushButton] = []

        self.message = QLabel(wordWrap=True, textFormat=Qt.TextFormat.RichText)
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.message.setMinimumWidth(1)
        body = QWidget()
        self._body = QVBoxLayout(body)
        self._body.setContentsMargins(0, 0, 4, 0)
        self._body.addStretch()
        self._scroll = QScrollArea(widgetResizable=True)
        self._scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._scroll.setWidget(body)
        self.progress = ProgressBar(max=100, tooltip="How far the present stage has come")
        self.cancel = PushButton(text="Cancel", tooltip="Stop, and keep everything as it was")
        self.cancel.clicked.connect(self._cancel)
        self._busy = row(self.progress, self.cancel)
        self.append(self._busy)
        self._busy.hide()
        self.native.layout().insertWidget(0, self._scroll, 1)
        self.native.layout().setContentsMargins(6, 2, 2, 6)
        self.native.setMinimumWidth(_WIDTH)
        self.native.setProperty(_MARK, True)

        self._timer = QTimer(self.native, interval=_POLL_MS, timeout=self._poll)
        QTimer(self.native, singleShot=True, timeout=self._on_docked).start(0)
        self._links: list[tuple[Any, Callable]] = []
        self.listen(self.viewer.events.theme, self._follow_theme)
        self.listen(self.scene.layers_changed, self.refresh)
        self.listen(self.scene.shared_changed, self.refresh)
        self.listen(self.viewer.layers.events.inserted, self._drop_error)
        self.native.destroyed.connect(lambda: self._close())

    def refresh(self) -> None:
        """Bring the choices up to date with the viewer."""

    def on_progress(self, reports: list[Progress]) -> None:
        """Show more of a running job than its stage."""

    def listen(self, signal: Any, slot: Callable) -> None:
        signal.connect(slot)
        self._links.append((signal, slot))

    def stack(self, *parts: Widget | QWidget) -> None:
        for part in parts:
            self._body.insertWidget(self._body.count() - 1, getattr(part, "native", part))

    def new_plot(self, height: int) -> Plot:
        self._plots.append(Plot(self.viewer, height))
        return self._plots[-1]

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

    def say(self, text: str = "", warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> None:
        self._shows_error = False
        lines = [escape(text)] if text else []
        lines += [f"<b style='color:#d98200'>Warning:</b> {escape(one)}" for one in warnings]
        lines += [f"Note: {escape(one)}" for one in notes]
        self.message.setText(
            "".join(f"<div style='margin-bottom:3px'>{one}</div>" for one in lines)
        )

    def reveal(self, part: QWidget) -> None:
        """Scroll to a part, once the layout has made room for it."""
        scroll = partial(self._scroll.ensureWidgetVisible, part, 0, 0)
        QTimer(self.native, singleShot=True, timeout=scroll).start(_POLL_MS)

    def ask_path(self, title: str, name: str, kinds: str = "", *, save: bool = True) -> Path | None:
        """The save dialog itself asks before a file is replaced."""
        dialog = QFileDialog.getSaveFileName if save else QFileDialog.getOpenFileName
        chosen = dialog(self.native, title, name, kinds)[0]
        return Path(chosen) if chosen else None

    def start(self, work: Callable[[], Any], on_done: Callable[[Any], Iterator | None]) -> None:
        """If `on_done` is a generator, the window is served wherever it yields."""
        if self.job is None:
            self.job, self._on_done = Job(work), on_done
            self._set_busy(True)

    def _set_busy(self, busy: bool) -> None:
        self.progress.native.setRange(0, 0)
        self._busy.visible = self.cancel.enabled = busy
        for button in self._actions:
            button.enabled = not busy
        if busy:
            self._timer.start()
        else:
            self._timer.stop()
            self.job = self._last_steps = None
            self.refresh()

    def _poll(self) -> None:
        if (job := self.job) is None:
            return
        if self._last_steps is not None:
            self._take_a_step(self._last_steps)
            return
        finished = not job.thread.is_alive()
        if reports := [job.reports.get() for _ in range(job.reports.qsize())]:
            self.say(f"{reports[-1].stage}\u2026")
            self.progress.native.setRange(0, 0 if reports[-1].fraction is None else 100)
            self.progress.native.setValue(round(100 * (reports[-1].fraction or 0)))
            self.on_progress(reports)
        if not finished:
            return
        if job.error is None and isgeneratorfunction(self._on_done):
            self._last_steps, self.cancel.enabled = self._on_done(job.value), False
            return
        self._set_busy(False)
        if job.error is None:
            self.guarded(lambda: self._on_done(job.value))
        else:
            self._fail(job.error)

    def _take_a_step(self, steps: Iterator) -> None:
        try:
            with muted():
                next(steps)
        except StopIteration:
            self._set_busy(False)
        except Exception as error:
            self._set_busy(False)
            self._fail(error)

    def _drop_error(self, event: Any) -> None:
        """A layer that the user opens or makes may be just what was missing."""
        if self._shows_error and is_input(event.value):
            self.say()

    def _fail(self, error: Exception) -> None:
        self._shows_error = True
        self.message.setText(
            f"<b style='color:#e5484d'>Error:</b> {escape(str(error) or repr(error))}"
        )
        self.reveal(self.message)
        if not isinstance(error, InputError):
            notification_manager.receive_error(type(error), error, error.__traceback__)

    def _cancel(self) -> None:
        if self.job:
            self.job.cancel()
            self._set_busy(False)
            self.say("Cancelled.")

    def _follow_theme(self, event: Any = None) -> None:
        for plot in self._plots:
            plot.repaint_in_theme()

    def _on_docked(self) -> None:
        align_labels(self.native)
        self._join_tabs()

    def _join_tabs(self) -> None:
        """Stacked, the plugin's docks would leave each other no room on a laptop."""
        own = self.native.parent()
        if not isinstance(own, QDockWidget) or not isinstance(window := own.parent(), QMainWindow):
            return
        for other in window.findChildren(QDockWidget):
            is_ours = other.widget() is not None and other.widget().property(_MARK)
            if is_ours and other is not own and not other.isHidden() and not other.isFloating():
                window.tabifyDockWidget(other, own)
                own.show()
                own.raise_()
                return

    def _close(self) -> None:
        if self.job:
            self.job.cancel()
        for signal, slot in self._links:
            signal.disconnect(slot)
