"""The participant level: every scan of a BIDS data set, for a script, the command and the dock."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import takes
from napari_slmm.core.options import BIDS_BLOOD, QUANTIFY_OPTIONS
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.settings import Settings
from napari_slmm.io.files import PathArgument
from napari_slmm.kinetics.models import PLASMA_MODELS
from napari_slmm.pipeline.analysis import ANALYSIS_OPTIONS, Plan
from napari_slmm.pipeline.batch.study import plan_study
from napari_slmm.pipeline.batch.task import Outcome

BATCH_OPTIONS = {
    name: one
    for name, one in ANALYSIS_OPTIONS.items()
    if name not in ("series", "flip", "covariates")
}


@takes(BATCH_OPTIONS)
def run_batch(
    bids_dir: PathArgument,
    out_dir: PathArgument,
    *,
    analyse: bool = True,
    roi_optional: bool = False,
    participants: Sequence[str] = (),
    filters: Mapping[str, str] | None = None,
    raw_dir: PathArgument | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    settings: Settings | PathArgument | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
    each: Callable[[dict[str, Any]], object] | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Analyse every PET scan of a BIDS data set on a dask cluster, as ``slmm batch`` does.

    An option that names a file takes a pattern with the scan's entities, such as {sub} and {ses}.
    The workers are processes that import the script, so call this under
    ``if __name__ == "__main__":``.

    Parameters
    ----------
    bids_dir : path
        The data set.
    out_dir : path
        The derivative to write. Scans that it has from the same inputs are not run again.
    analyse : bool, optional
        Treat each scan as `analyse` does. Otherwise it is unmixed, and quantified only if an option
        asks for that.
    roi_optional : bool, optional
        Let a scan have no lesion mask, as a control has none.
    participants : sequence of str, optional
        Only these, by their labels.
    filters : dict of str, optional
        BIDS entities that a scan must have, such as ``{"trc": "pib"}``.
    raw_dir : path, optional
        The raw data set, if `bids_dir` is a derivative.
    scheduler : str, optional
        The address of a running dask scheduler.
    workers : int, optional
        How many to start here instead. By default, as many as the cores and the memory allow.
    {settings}
    overwrite : bool, optional
        Run unchanged scans again too.
    {progress}
    each : callable, optional
        Is given each scan's row as soon as that scan has ended.
    {options}

    Returns
    -------
    list of dict
        For each scan its `scan`, `status`, result `folder`, `messages`, the `verdicts` of its
        checks, and its `lesion_mask`. A scan that fails raises nothing.

    See Also
    --------
    analyse_study : Sets these scans against the controls.

    Examples
    --------
    >>> rows = slmm.run_batch("study", "out", segment=True, mni=True)
    >>> [row["scan"] for row in rows if row["status"] == "failed"]
    """
    if unknown := sorted(set(options) - set(BATCH_OPTIONS)):
        raise InputError(f"run_batch has no option '{unknown[0]}'.")
    template = template_of(options, settings, analyse=analyse, roi_optional=roi_optional)
    labels = [participants] if isinstance(participants, str) else list(map(str, participants))
    raw = Path(raw_dir) if raw_dir else None
    with reporting_to(progress):
        study = plan_study(
            Path(bids_dir), Path(out_dir), template, labels, dict(filters or {}), raw
        )
        rows = {}
        check_cluster(scheduler, workers)
        from napari_slmm.pipeline.batch.runner import run_study

        count = len(study.chosen)
        report(f"0 of {count} scans", 0)
        with closing(
            run_study(study, scheduler, workers, redo=overwrite, notify=report)
        ) as running:
            for outcome in running:
                rows[outcome.scan] = row_of(outcome, study.out)
                if each:
                    each(rows[outcome.scan])
                report(f"{len(rows)} of {count} scans", len(rows) / count)
    return [rows[entry.name] for entry in study.chosen]


def row_of(outcome: Outcome, out: Path) -> dict[str, Any]:
    return {
        "scan": outcome.scan,
        "status": outcome.status,
        "folder": out / outcome.folder if outcome.has_result else None,
        "messages": outcome.messages,
        "verdicts": outcome.verdicts,
        "lesion_mask": outcome.images.get("lesion_mask"),
    }


def template_of(
    given: dict[str, Any],
    settings: Settings | PathArgument | None,
    *,
    analyse: bool,
    roi_optional: bool,
    quantify: bool = False,
    derived: bool = False,
) -> Plan:
    """The plan of every scan, with patterns in the place of its files."""
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        is_file = name in BATCH_OPTIONS and BATCH_OPTIONS[name].file
        if is_file and not isinstance(value, str | PathLike | list | tuple | Mapping):
            raise InputError(
                f"A batch's workers read files, so {name} must be a path or a pattern."
            )
    if str(given.get("model")).lower() in PLASMA_MODELS:
        given.setdefault("blood", [BIDS_BLOOD])
    if isinstance(given.get("blood"), str | PathLike):
        given["blood"] = [os.fspath(given["blood"])]
    asks_for_tables = any(name in QUANTIFY_OPTIONS and name != "fwhm" for name in given)
    return Plan.of(
        given,
        settings,
        is_quantified=quantify or analyse or asks_for_tables or bool(given.get("mni")),
        is_automatic=analyse,
        is_roi_optional=roi_optional,
        derived=derived,
        report=True,
    )


def check_cluster(scheduler: str | None, workers: int | None) -> None:
    if not find_spec("distributed"):
        raise InputError("slmm batch needs dask: install napari-slmm with its 'batch' extra.")
    if scheduler and workers:
        raise InputError("--workers sizes a local cluster, and does not go with --scheduler.")
