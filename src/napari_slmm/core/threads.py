"""How many threads a run has, and work that goes on beside the caller's."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, partial
from threading import Event
from typing import ParamSpec, TypeVar

from napari_slmm.core import progress
from napari_slmm.core.errors import Cancelled

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Value = TypeVar("Value")

# A kernel's call lasts a few milliseconds, and more threads would spend that on waking up.
_MOST_THREADS = 8
_WAIT_SECONDS = 0.05


def _usual_count() -> int:
    """As numba has it, which takes too long to import for this."""
    given = os.environ.get("NUMBA_NUM_THREADS", "")
    if given.isdecimal():
        return max(int(given), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_count = min(_usual_count(), _MOST_THREADS)


def thread_count() -> int:
    return _count


def set_thread_count(count: int) -> None:
    global _count
    _count = max(1, count)


@contextmanager
def beside(
    work: Callable[Arguments, Value], *arguments: Arguments.args, **options: Arguments.kwargs
) -> Iterator[Callable[[], Value]]:
    """Start some work, and give a function that waits for its value, or raises its error.

    The work must change nothing that the caller uses meanwhile. It is stopped at the end of the
    block, and with one thread it is only done when asked for. So neither the values nor the first
    error depend on the number of threads. Its progress is passed on while the caller waits.
    """
    call = partial(work, *arguments, **options)
    if _count == 1:
        yield cache(call)
        return
    stopped, reports = Event(), deque[progress.Progress]()

    def listen(now: progress.Progress) -> None:
        if stopped.is_set():
            raise Cancelled
        reports.append(now)

    def run() -> Value:
        with progress.reporting_to(listen):
            return call()

    def value() -> Value:
        is_done = False
        while not is_done:
            is_done = bool(wait([future], _WAIT_SECONDS).done)
            # Each stage is heard of, also one that ended before anyone waited.
            news = [reports.popleft() for _ in range(len(reports))]
            for stage, fraction in {one.stage: one.fraction for one in news}.items():
                progress.report(stage, fraction)
            progress.checkpoint()
        return future.result()

    with ThreadPoolExecutor(1, "slmm-beside") as pool:
        future = pool.submit(copy_context().run, run)
        try:
            yield value
        finally:
            stopped.set()


def in_parallel(work: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """The value for each of the items, of which each thread takes the next when it is free."""
    listed = list(items)
    waiting = iter(range(len(listed)))

    def take_some() -> dict[int, Value]:
        return {index: work(listed[index]) for index in waiting}

    with ExitStack() as stack:
        others = [stack.enter_context(beside(take_some)) for _ in listed[1:_count]]
        found = take_some()
        for other in others:
            found |= other()
    return [found[index] for index in range(len(listed))]
