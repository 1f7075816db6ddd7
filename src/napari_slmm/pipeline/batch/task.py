"""What a worker does with one scan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.parsing import as_labels
from napari_slmm.core.version import __version__
from napari_slmm.io.atomic import remove_leftovers
from napari_slmm.io.images.nifti import read_shape
from napari_slmm.io.loading import load_image
from napari_slmm.io.tables.label_names import label_numbers
from napari_slmm.kinetics.models import ModelChoice
from napari_slmm.kinetics.suvr import Suvr
from napari_slmm.pipeline.analysis import Analysis, Plan, run
from napari_slmm.pipeline.batch.fingerprint import Fingerprint, fingerprint
from napari_slmm.pipeline.batch.naming import link_maps, rename_for_petfit
from napari_slmm.pipeline.batch.receipt import read_receipt, sign
from napari_slmm.pipeline.batch.study import StudyScan, without_lesion


@dataclass(frozen=True)
class Outcome:
    """`status` is 'done', 'unchanged', 'failed', 'static', 'left out' or 'not run'."""

    scan: str
    folder: str
    status: str
    messages: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)
    is_of_other_version: bool = False
    images: dict[str, str] = field(default_factory=dict)
    """The names of its lesion mask and its T1."""
    verdicts: dict[str, bool] = field(default_factory=dict)

    @property
    def has_result(self) -> bool:
        return self.status in ("done", "unchanged")

    @property
    def must_be_read(self) -> bool:
        """Whether the first message says why there is no result, or that it is an older one."""
        return not self.has_result or self.is_of_other_version


def process(entry: StudyScan, threads: int, redo: bool) -> Outcome:
    from threadpoolctl import threadpool_limits

    from napari_slmm.core.threads import set_thread_count

    set_thread_count(threads)
    threadpool_limits(threads)
    outcome = _outcome(entry, redo)
    try:
        link_maps(entry, has_result=outcome.has_result)
    except InputError as error:
        return Outcome(entry.name, entry.folder, "failed", (str(error),))
    return outcome


def _outcome(entry: StudyScan, redo: bool) -> Outcome:
    def without_result(status: str, cause: str) -> Outcome:
        return Outcome(entry.name, entry.folder, status, (cause,))

    if entry.left_out:
        return without_result("left out", entry.left_out)
    if entry.fault:
        return without_result("failed", entry.fault)
    try:
        n_frames = sum(read_shape(run.path)[3] for run in entry.scan.runs)
        if n_frames == 1 and not _asks_for_suvr(entry.plan):
            said = "It has one frame. For its SUVR, give --analyse, or --quantify --model suvr."
            return without_result("static", said)
        plan = without_lesion(entry.plan) if _has_empty_mask(entry.plan) else entry.plan
        with _alone_with(entry.out):
            key = fingerprint(plan, entry.pet)
            if not redo and (earlier := saved_outcome(entry, key)):
                return earlier

            def finish(analysis: Analysis, draft: Path) -> None:
                rename_for_petfit(entry, draft)
                sign(analysis, draft, key, plan)

            run(plan, entry.out, overwrite=True, finish=finish)
            saved = saved_outcome(entry)
    except InputError as error:
        return without_result("failed", str(error))
    if saved is None:
        return without_result("failed", "Its result was changed while it was being saved.")
    return replace(saved, status="done")


def _has_empty_mask(plan: Plan) -> bool:
    """Where masks are optional, a control's may be all 0, or lack the lesion's label."""
    if not plan.is_roi_optional or plan.inputs.roi is None:
        return False
    with muted():
        mask = load_image(plan.inputs.roi)
    if plan.inputs.roi_labels is None:
        return not np.nan_to_num(mask.data).any()
    numbers = [one for one in as_labels(plan.inputs.roi_labels) if isinstance(one, int)]
    return bool(numbers) and not set(label_numbers(mask, plan.inputs.roi_labels)) & set(
        mask.label_sizes
    )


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
    about = (receipt.figures, is_other, receipt.images, receipt.verdicts)
    return Outcome(entry.name, entry.folder, "unchanged", messages, *about)
