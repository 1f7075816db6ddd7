"""The subcommand for a whole BIDS data set."""

import signal
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

from napari_slmm.cli import options as o
from napari_slmm.cli.console import say
from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.options import BIDS_BLOOD, QUANTIFY_OPTIONS

if TYPE_CHECKING:
    from napari_slmm.pipeline.batch.study import Study


@o.taking(
    o.without(o.ANALYSING, "series", "flip", "covariates"),
    negatable=("realign", "register", "segment"),
)
def batch(
    context: Context,
    bids_dir: Annotated[Path, Argument(metavar="BIDS_DIR", help="The data set.")],
    out_dir: Annotated[Path, Argument(metavar="OUT_DIR", help="The derivative to write.")],
    participants: Annotated[
        list[str] | None,
        Option(
            "--participant-label",
            "--participant_label",
            metavar="LABEL...",
            help="Only these participants.",
        ),
    ] = None,
    filters: Annotated[
        list[str] | None,
        Option("--filter", metavar="ENTITY=VALUES", help="Such as trc=pib or run=1,2. Repeatable."),
    ] = None,
    raw_dir: Annotated[
        Path | None, Option(metavar="DIR", help="The raw data set, if BIDS_DIR is a derivative.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A running dask scheduler to use.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Local workers. Default: by cores and memory.")
    ] = None,
    quantify: Annotated[
        bool, Option("--quantify", help="Also map DVR and join the tables.")
    ] = False,
    analyse: Annotated[
        bool, Option("--analyse", help="Treat each scan as slmm analyse does, with its defaults.")
    ] = False,
    controls: Annotated[
        str | None, Option(metavar="COLUMN=VALUE", help="Who they are, at the group level.")
    ] = None,
    covariates: Annotated[
        str | None, Option(metavar="age,sex", help="Columns that the norms are to depend on.")
    ] = None,
    settings: o.SettingsFile = None,
    assignments: o.Assignments = None,
    derived: o.Derived = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Redo unchanged scans too.")] = False,
    **given: Any,
) -> None:
    """Unmix every dynamic PET scan of a BIDS data set, or set them against its controls.

    The analysis level, participant or group, may follow OUT_DIR. File names may hold any of the
    scan's entities, such as {sub}, {ses}, {trc}, {run} and {space}. Without --mri, --segment finds
    each subject's T1.
    """
    if not find_spec("distributed"):
        raise InputError("slmm batch needs dask: install napari-slmm with its 'batch' extra.")
    is_group = "group" in context.args
    extra = [word for word in context.args if word not in ("participant", "group")]
    if extra and not participants:
        raise InputError(
            f"Unexpected argument '{extra[0]}'. The analysis level is 'participant' or 'group'."
        )
    if is_group and not controls:
        raise InputError("The group level needs --controls, such as group=control.")
    if not is_group and (controls or covariates):
        raise InputError("--controls and --covariates go with the analysis level 'group'.")
    if scheduler and workers:
        raise InputError("--workers sizes a local cluster, and does not go with --scheduler.")
    from napari_slmm.group.analysis import PAGE
    from napari_slmm.kinetics.models import PLASMA_MODELS
    from napari_slmm.pipeline.batch import derivative
    from napari_slmm.pipeline.batch.group import read_roles
    from napari_slmm.pipeline.batch.runner import run_group_level
    from napari_slmm.pipeline.batch.study import plan_study

    # BIDS apps take several labels after one flag.
    labels = [part for text in [*(participants or ()), *extra] for part in text.split(",")]
    if str(given.get("model")).lower() in PLASMA_MODELS:
        given.setdefault("blood", [BIDS_BLOOD])
    asks_for_tables = any(name in QUANTIFY_OPTIONS and name != "fwhm" for name in given)
    template = o.plan_from(
        given,
        settings,
        assignments,
        is_quantified=quantify or analyse or is_group or asks_for_tables,
        is_automatic=analyse,
        derived=derived,
        report=True,
    )
    chosen = parsing.assignments(filters, "--filter")
    study = plan_study(bids_dir, out_dir, template, labels, chosen, raw_dir)
    # Job schedulers end a command with this signal.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not controls:
        raise Exit(_participant_level(study, scheduler, workers, overwrite))
    columns, status = covariates.replace(",", " ").split() if covariates else [], 0
    read_roles(study, controls, columns)
    if not derivative.has_results(study):
        status = _participant_level(study, scheduler, workers, overwrite)
    elif overwrite or given or analyse or settings or assignments or derived:
        say("Note: The group level takes the scans' results as they are, whatever their options.")
    group = run_group_level(study, scheduler, workers, controls, columns)
    if not group.norms.has_atlas:
        say("Note: The scans' tables list tissues. For regions, quantify them with --atlas.")
    counts = f"{len(group.members)} scans against {len(group.norms.scans)} controls"
    print(f"{counts}. See {out_dir / PAGE}")
    raise Exit(status)


def _participant_level(
    study: "Study", scheduler: str | None, workers: int | None, redo: bool
) -> int:
    """Returns the exit status."""
    from rich import console, progress

    from napari_slmm.pipeline.batch.runner import run_study

    tally: Counter[str] = Counter()
    columns = ("Scans", progress.BarColumn(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task("", total=len(study.chosen))
        try:
            for outcome in run_study(study, scheduler, workers, redo=redo, notify=say):
                tally[outcome.status] += 1
                cause = f" ({outcome.messages[0]})" if outcome.must_be_read else ""
                say(
                    f"[{tally.total()}/{len(study.chosen)}] {outcome.scan}: {outcome.status}{cause}"
                )
                bar.advance(task)
        except KeyboardInterrupt:
            say("Interrupted. The finished scans are kept: run the command again to go on.")
            raise Exit(130) from None
    counts = ", ".join(f"{number} {status}" for status, number in sorted(tally.items()))
    print(f"{counts}. See {study.out / 'index.html'}")
    return 1 if tally["failed"] else 0
