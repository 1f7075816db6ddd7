"""Handing scans to a dask cluster, and collecting what becomes of them."""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from math import prod
from typing import Any
from uuid import uuid4

from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed

from napari_slmm.core.errors import InputError
from napari_slmm.core.memory import BASELINE_BYTES, available_bytes
from napari_slmm.core.progress import checkpoint
from napari_slmm.group.analysis import Group
from napari_slmm.group.options import GroupOptions
from napari_slmm.io.images.nifti import read_shape
from napari_slmm.pipeline.batch import derivative
from napari_slmm.pipeline.batch.group import run_group
from napari_slmm.pipeline.batch.study import Study, StudyScan
from napari_slmm.pipeline.batch.task import Outcome, process

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.05
# Beyond the baseline, as benchmarks/from_t1.py speed has it.
_SEGMENTING_BYTES = 2**30


def local_size(entries: list[StudyScan], workers: int | None) -> tuple[int, int]:
    """Workers, and threads for each, such that the largest scan fits in every worker at once."""
    largest = 0
    for entry in entries:
        with suppress(InputError):
            largest = max(largest, sum(4 * prod(read_shape(run.path)) for run in entry.scan.runs))
    is_segmented = any(entry.plan.may_segment for entry in entries)
    needed = BASELINE_BYTES + 3 * largest + (_SEGMENTING_BYTES if is_segmented else 0)
    fitting = available_bytes() // needed
    workers = min(workers or max(min(CPU_COUNT, fitting), 1), len(entries))
    return workers, max(CPU_COUNT // workers, 1)


@contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator[Client]:
    if scheduler:
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a dask scheduler at {scheduler}: {error}") from error
        with client:
            yield client
        return
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
        # Memory was budgeted above. dask would pause a worker that it cannot relieve.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        yield client


# The group level reads a few tables and maps of each scan, and each reader takes 0.4 GB.
_MOST_READERS = 3


def run_study(
    study: Study,
    scheduler: str | None,
    workers: int | None,
    *,
    redo: bool,
    notify: Callable[[str], None],
) -> Generator[Outcome, None, None]:
    """Yield each chosen scan's outcome. The summary is written however the run ends."""
    derivative.check_destination(study)
    workers, threads = (0, 1) if scheduler else local_size(study.chosen, workers)
    outcomes: dict[str, Outcome] = {}
    with connect(scheduler, workers) as client, derivative.locked(study):
        derivative.describe(study)
        if not client.nthreads():
            notify("The scheduler has no workers yet. Waiting for one.")
        try:
            for outcome in _outcomes(client, study.chosen, threads, redo):
                outcomes[outcome.folder] = outcome
                yield outcome
        finally:
            derivative.summarize(study, outcomes)


def run_group_level(
    study: Study,
    scheduler: str | None,
    workers: int | None,
    options: GroupOptions,
    *,
    overwrite: bool,
) -> Group:
    def on_workers(read: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
        # The workers end with their reading, and leave their memory to the permutations.
        with connect(scheduler, min(workers or CPU_COUNT, _MOST_READERS)) as client:
            futures = deque(client.map(read, items, pure=False))
            # A worker keeps a result for as long as its future lives.
            while futures:
                yield futures.popleft().result()

    return run_group(study, options, on_workers, overwrite=overwrite)


def _outcomes(
    client: Client, entries: list[StudyScan], threads: int, redo: bool
) -> Iterator[Outcome]:
    """Dask blames a worker's death on every scan that it held, so those run again, one by one."""
    run = uuid4().hex
    futures = {
        client.submit(process, entry, threads, redo, key=f"slmm-{run}-{index}"): entry
        for index, entry in enumerate(entries)
    }
    suspects = []
    for future in _as_they_finish(list(futures)):
        if outcome := _outcome(future, entry := futures.pop(future)):
            yield outcome
        else:
            suspects.append(entry)
    for index, entry in enumerate(suspects):
        alone = client.submit(process, entry, threads, redo, key=f"slmm-{run}-alone-{index}")
        next(_as_they_finish([alone]))
        cause = "Every worker that tried this scan died, perhaps for lack of memory."
        yield _outcome(alone, entry) or Outcome(entry.name, entry.folder, "failed", (cause,))


def _as_they_finish(futures: list[Future]) -> Iterator[Future]:
    """While it waits, the run can be cancelled."""
    waiting = as_completed(futures)
    futures.clear()
    while not waiting.is_empty():
        checkpoint()
        if waiting.has_ready():
            yield next(waiting)
        else:
            time.sleep(_POLL_SECONDS)


def _outcome(future: Future, entry: StudyScan) -> Outcome | None:
    """None if its worker died."""
    try:
        return future.result()
    except KilledWorker:
        return None
    # One scan's fault, whatever it is, must not stop the others.
    except Exception as error:
        return Outcome(entry.name, entry.folder, "failed", (f"{type(error).__name__}: {error}",))
    finally:
        # Or dask would compute it again if its worker died later.
        future.release()
