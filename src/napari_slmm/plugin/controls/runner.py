"""A dock's one piece of work at a time: on a thread, and then in steps on the window's own."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from magicgui.widgets import Label, ProgressBar, PushButton
from psygnal import Signal
from qtpy.QtCore import Qt, QTimer

from napari_slmm.core.errors import muted
from napari_slmm.plugin.controls.fields import form, row
from napari_slmm.plugin.jobs import Job
from napari_slmm.plugin.waiting import is_nested

Finish = Callable[[Any], Iterator[Any] | None]
"""Shows the work's value. If it is a generator, the window is served wherever it yields."""
Next = Callable[[], object] | None
_POLL_MS, _STEP_MS = 40, 5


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
