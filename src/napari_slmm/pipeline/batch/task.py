"""What a worker does with one scan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from napari_slmm.core.errors import InputError, muted
from napari_slmm.io.atomic import remove_leftovers
from napari_slmm.io.images.nifti import read_shape
from napari_slmm.pipeline.batch.receipt import (
    REDO_OLDER,
    Fingerprint,
    figures,
    fingerprint,
    read_receipt,
    sign,
)
from napari_slmm.pipeline.batch.study import Entry


@dataclass(frozen=True)
class Outcome:
    """`status` is 'done', 'unchanged', 'failed', 'static', 'left out' or 'not run'."""

    scan: str
    folder: str
    status: str
    messages: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def has_result(self) -> bool:
        return self.status in ("done", "unchanged")

    @property
    def must_be_read(self) -> bool:
        """Whether the first message says why there is no result, or that it is an older one."""
        return not self.has_result or "".join(self.messages[:1]).endswith(REDO_OLDER)


def process(entry: Entry, threads: int, redo: bool) -> Outcome:
    from threadpoolctl import threadpool_limits

    from napari_slmm.kernels.threads import set_thread_count

    set_thread_count(threads)
    threadpool_limits(threads)
    if entry.left_out:
        return Outcome(entry.name, entry.folder, "left out", (entry.left_out,))
    try:
        if read_shape(entry.job.pet[0])[3] == 1:
            return Outcome(entry.name, entry.folder, "static", ("It has one frame.",))
        with _alone_with(entry.job.out):
            key = fingerprint(entry.job)
            if not redo and (earlier := saved_outcome(entry, key)):
                return earlier
            # Warnings are in the result, and need not fill the workers' logs as well.
            with muted():
                result = entry.job.run(overwrite=True, finish=lambda r, draft: sign(r, draft, key))
    except InputError as error:
        return Outcome(entry.name, entry.folder, "failed", (str(error),))
    return Outcome(entry.name, entry.folder, "done", result.warnings, figures(result))


@contextmanager
def _alone_with(folder: Path) -> Iterator[None]:
    """Wait for any worker that an interrupted run left on this scan, and clear up after it."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_name(f".{folder.name}.lock")):
        remove_leftovers(folder.parent, folder)
        yield


def saved_outcome(entry: Entry, key: Fingerprint | None = None) -> Outcome | None:
    found = read_receipt(entry.job.out, key)
    return Outcome(entry.name, entry.folder, "unchanged", *found) if found else None
