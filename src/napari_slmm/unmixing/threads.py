"""Running kernels on several cores.

The kernels release the GIL and run on a plain thread pool. numba's own pool would abort the
process when two runs entered it at once, and its kernels take far longer to compile.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from threading import Lock
from typing import Any

import numba
from numba.core import event
from threadpoolctl import threadpool_limits

from napari_slmm.core.progress import COMPILING, report

# The kernels are bound by memory traffic, which more threads than this do not raise.
_MOST_THREADS = 8
_count = min(int(numba.config.NUMBA_NUM_THREADS), _MOST_THREADS)


def thread_count() -> int:
    return _count


def set_thread_count(count: int) -> None:
    global _count
    _count = max(1, count)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 2), thread_name_prefix="slmm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


class _QuietBlas:
    """Holds BLAS to one thread during runs: its idle threads spin on the kernels' cores."""

    def __init__(self) -> None:
        self._lock, self._runs = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                self._limits = threadpool_limits(1, "blas")
            self._runs += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._limits.restore_original_limits()


quiet_blas = _QuietBlas()


class _CompileNotice(event.Listener):
    def on_start(self, compilation: Any) -> None:
        report(COMPILING)

    def on_end(self, compilation: Any) -> None:
        """numba requires both."""


def run_split(kernel: Callable[..., None], n_items: int, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` on equal shares of `range(n_items)`."""
    if getattr(kernel, "signatures", None) == []:
        # Load or compile it on this thread, where a compilation can be reported.
        with event.install_listener("numba:compile", _CompileNotice()):
            kernel(0, 0, *arguments)
    parts = max(1, min(_count, n_items))
    own, *others = pairwise(n_items * part // parts for part in range(parts + 1))
    futures = [_pool().submit(kernel, *share, *arguments) for share in others]
    try:
        kernel(*own, *arguments)
    finally:
        wait(futures)
    for future in futures:
        future.result()
