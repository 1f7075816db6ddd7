"""What a worker does with one scan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from napari_slmm.core.errors import InputError
from napari_slmm.core.version import __version__
from napari_slmm.io.atomic import remove_leftovers
from napari_slmm.io.images.nifti import read_shape
from napari_slmm.kinetics.models import ModelChoice
from napari_slmm.kinetics.suvr import Suvr
from napari_slmm.pipeline.analysis import Plan, run
from napari_slmm.pipeline.batch.fingerprint import Fingerprint, fingerprint
from napari_slmm.pipeline.batch.receipt import figures, read_receipt, sign
from napari_slmm.pipeline.batch.study import StudyScan


@dataclass(frozen=True)
class Outcome:
    """`status` is 'done', 'unchanged', 'failed', 'static', 'left out' or 'not run'."""

    scan: str
    folder: str
    status: str
    messages: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)
    is_of_other_version: bool = False

    @property
    def has_result(self) -> bool:
        return self.status in ("done", "unchanged")

    @property
    def must_be_read(self) -> bool:
        """Whether the first message says why there is no result, or that it is an older one."""
        return not self.has_result or self.is_of_other_version


def process(entry: StudyScan, threads: int, redo: bool) -> Outcome:
    from threadpoolctl import threadpool_limits

    from napari_slmm.kernels.threads import set_thread_count

    set_thread_count(threads)
    threadpool_limits(threads)
    if entry.left_out:
        return Outcome(entry.name, entry.folder, "left out", (entry.left_out,))
    try:
        if read_shape(entry.pet)[3] == 1 and not _asks_for_suvr(entry.plan):
            said = "It has one frame. For its SUVR, give --analyse, or --quantify --model suvr."
            return Outcome(entry.name, entry.folder, "static", (said,))
        with _alone_with(entry.out):
            key = fingerprint(entry.plan, entry.pet)
            if not redo and (earlier := saved_outcome(entry, key)):
                return earlier
            analysis = run(entry.plan, entry.out, overwrite=True, finish=partial(sign, key=key))
    except InputError as error:
        return Outcome(entry.name, entry.folder, "failed", (str(error),))
    return Outcome(entry.name, entry.folder, "done", analysis.warnings, figures(analysis))


def _asks_for_suvr(plan: Plan) -> bool:
    """Otherwise a stray static scan would put its SUVR among a study's other values."""
    if plan.quantify is None or not (plan.is_automatic or plan.quantify.model):
        return False
    return ModelChoice.of(plan.quantify, is_static=True).model is Suvr


@contextmanager
def _alone_with(folder: Path) -> Iterator[None]:
    """Wait for any worker that an interrupted run left on this scan, and clear up after it."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_name(f".{folder.name}.lock")):
        remove_leftovers(folder.parent, folder)
        yield


def saved_outcome(entry: StudyScan, key: Fingerprint | None = None) -> Outcome | None:
    receipt = read_receipt(entry.out, key)
    if receipt is None:
        return None
    messages, is_other = receipt.warnings, receipt.version != __version__
    if is_other:
        redo = (
            f"Version {receipt.version} made this result, and it may differ from those of "
            f"{__version__}. Before you pool them, redo it with --overwrite."
        )
        messages = (redo, *messages)
    return Outcome(entry.name, entry.folder, "unchanged", messages, receipt.figures, is_other)
