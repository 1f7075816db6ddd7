"""Work on a background thread, which the window polls and never waits for."""

import atexit
from collections.abc import Callable
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any
from weakref import WeakSet

from napari_slmm.core.errors import Cancelled, muted
from napari_slmm.core.progress import Progress, reporting_to
from napari_slmm.plugin import collector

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
        collector.set_aside()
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
