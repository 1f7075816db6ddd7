"""Running kernels on several cores.

The kernels release the GIL and run on a plain thread pool. numba's own pool would abort the
process when two runs entered it at once, and its kernels take far longer to compile.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, lru_cache
from itertools import pairwise
from threading import Lock
from typing import Any

from numba.core import event
from threadpoolctl import threadpool_limits

from napari_slmm.core.progress import COMPILING, report
from napari_slmm.core.threads import thread_count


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
        """Numba requires both."""


@lru_cache
def _shares(n_items: int, n_threads: int, least: int) -> tuple[tuple[int, int], ...]:
    """Large parts first, then small ones with which a fast core makes up for a slow one."""
    ends = [n_items]
    for left in (n_items // 16, n_items // 4):
        if n_threads > 1 and left >= least * n_threads:
            ends.insert(0, n_items - left)
    return tuple(
        share
        for low, high in pairwise([0, *ends])
        for share in pairwise(low + (high - low) * n // n_threads for n in range(n_threads + 1))
    )


def run_split(kernel: Callable[..., None], n_items: int, *arguments: Any, least: int = 2) -> None:
    """Call `kernel(first, last, *arguments)` on parts of `range(n_items)`.

    `least` is the smallest share that is worth a call of its own.
    """
    if getattr(kernel, "overloads", None) == {}:
        # Load or compile it on this thread, where a compilation can be reported.
        with event.install_listener("numba:compile", _CompileNotice()):
            kernel(0, 0, *arguments)
    n_threads = max(1, min(thread_count(), n_items))
    shares = iter(_shares(n_items, n_threads, least))

    def work() -> None:
        for share in shares:
            kernel(*share, *arguments)

    futures = [_pool().submit(work) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        # A helper that has not begun has nothing left to do.
        futures = [future for future in futures if not future.cancel()]
        wait(futures)
    for future in futures:
        future.result()
