"""Work on a background thread, while the window stays alive and the garbage collector waits.

A full collection visits the million objects of napari's and SciPy's modules, for half a second.
Those never become garbage, so they are set aside.
"""

import atexit
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, TypeVar
from weakref import WeakSet

from qtpy.QtCore import QEventLoop, Qt
from qtpy.QtWidgets import QApplication, QLabel, QProgressBar, QProgressDialog

from napari_slmm.core.errors import Cancelled, muted
from napari_slmm.core.progress import Progress, reporting_to

_NEW_MODULES = 50
_modules = {"at_last_freeze": 0}


def set_aside() -> None:
    """Only after many imports, since what else is alive by then is set aside too."""
    if len(sys.modules) > _modules["at_last_freeze"] + _NEW_MODULES:
        gc.freeze()
        _modules["at_last_freeze"] = len(sys.modules)


def release(event: Any = None) -> None:
    """A layer or a dock is going, and its memory must be free to follow."""
    gc.unfreeze()
    _modules["at_last_freeze"] = 0


_running: WeakSet["Job"] = WeakSet()


class Job:
    """The thread touches no Qt object, so a dock can be closed at any moment."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._reports: SimpleQueue[Progress] = SimpleQueue()
        self.value: Any = None
        self.error: Exception | None = None
        self._cancelled = Event()
        self.thread = Thread(target=self._run, args=(work,), name="slmm-job", daemon=True)
        _running.add(self)
        set_aside()
        self.thread.start()

    def cancel(self) -> None:
        self._cancelled.set()

    def new_reports(self) -> list[Progress]:
        return [self._reports.get() for _ in range(self._reports.qsize())]

    def _run(self, work: Callable[[], Any]) -> None:
        try:
            with reporting_to(self._listen), muted():
                self.value = work()
        except Exception as error:
            self.error = error

    def _listen(self, progress: Progress) -> None:
        if self._cancelled.is_set():
            raise Cancelled
        self._reports.put(progress)


@atexit.register
def _stop_all() -> None:
    """Let a half-written save clean up after itself."""
    for job in list(_running):
        job.cancel()
        job.thread.join(10)


T = TypeVar("T")
# In seconds: how long the window may go unserved, and work may last before it shows its progress.
_BREATH = 0.08
_PATIENCE = 0.4
_state = {"depth": 0, "served_at": 0.0}


def is_nested() -> bool:
    """Whether events are being served from within another call, which must not be disturbed."""
    return _state["depth"] > 0


def breathe() -> None:
    """Let the window redraw, if it has not for a while. Clicks and keys wait their turn."""
    if _has_window() and not is_nested() and time.monotonic() - _state["served_at"] > _BREATH:
        _serve(takes_input=False)


def served(title: str, work: Callable[[], T], *, can_cancel: bool = True) -> T:
    """Do the work on another thread, under a dialog with its progress if it takes long."""
    if not _has_window():
        return work()
    job, begun = Job(work), time.monotonic()
    with _dialog(title, can_cancel) as dialog:
        while job.thread.is_alive():
            job.thread.join(0.02)
            for report in job.new_reports():
                dialog.setLabelText(f"{title}\n{report.stage}\u2026")
                dialog.setMaximum(0 if report.fraction is None else 100)
                dialog.findChild(QProgressBar).setValue(round(99 * (report.fraction or 0)))
            if dialog.wasCanceled() and can_cancel:
                job.cancel()
                raise Cancelled
            if time.monotonic() - begun > _PATIENCE:
                dialog.show()
            # The dialog is modal, so once it shows, input reaches nothing else.
            _serve(takes_input=dialog.isVisible())
    if job.error:
        raise job.error
    return job.value


def _has_window() -> bool:
    return (
        QApplication.instance() is not None
        and threading.current_thread() is threading.main_thread()
    )


def _serve(*, takes_input: bool) -> None:
    flags = QEventLoop.ProcessEventsFlag
    _state["depth"] += 1
    try:
        QApplication.processEvents(flags.AllEvents if takes_input else flags.ExcludeUserInputEvents)
    finally:
        _state["depth"] -= 1
        _state["served_at"] = time.monotonic()


@contextmanager
def _dialog(title: str, can_cancel: bool) -> Iterator[Any]:
    dialog = QProgressDialog(
        title, "Cancel" if can_cancel else None, 0, 0, QApplication.activeWindow()
    )
    dialog.setWindowTitle("SLMM")
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    dialog.findChild(QLabel).setTextFormat(Qt.TextFormat.PlainText)
    try:
        yield dialog
    finally:
        dialog.reset()
        dialog.hide()
        dialog.deleteLater()
