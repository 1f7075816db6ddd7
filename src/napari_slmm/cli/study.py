"""The subcommand for a whole BIDS data set."""

import signal
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar, say
from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.group.options import GROUP_OPTIONS, GroupOptions

if TYPE_CHECKING:
    from napari_slmm.pipeline.batch.study import Study


@o.taking(
    o.without(o.ANALYSING, "series", "flip", "covariates") | GROUP_OPTIONS,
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
    roi_optional: Annotated[
        bool,
        Option("--roi-optional", help="Let a scan have no lesion mask, as a control has none."),
    ] = False,
    settings: o.SettingsFile = None,
    assignments: o.Assignments = None,
    derived: o.Derived = False,
    overwrite: Annotated[
        bool,
        Option(
            "--overwrite",
            help="Redo unchanged scans too, or let a filtered group level replace a wider one.",
        ),
    ] = False,
    **given: Any,
) -> None:
    """Unmix every dynamic PET scan of a BIDS data set, or set them against its controls.

    The analysis level, participant or group, may follow OUT_DIR. File names may hold any of the
    scan's entities, such as {sub}, {ses}, {trc}, {run} and {space}. Without --mri, --segment finds
    each subject's T1.
    """
    from napari_slmm.pipeline.batch.scans import check_cluster, template_of
    from napari_slmm.pipeline.batch.study import plan_study

    check_cluster(scheduler, workers)
    is_group = "group" in context.args
    extra = [word for word in context.args if word not in ("participant", "group")]
    if extra and not participants:
        raise InputError(
            f"Unexpected argument '{extra[0]}'. The analysis level is 'participant' or 'group'."
        )
    of_group = {name: given.pop(name) for name in GROUP_OPTIONS if name in given}
    if of_group and not is_group:
        raise InputError(f"--{next(iter(of_group))} goes with the analysis level 'group'.")
    options = GroupOptions(**of_group)
    if is_group and not options.controls:
        raise InputError("The group level needs --controls, such as group=control.")
    # BIDS apps take several labels after one flag.
    labels = [part for text in [*(participants or ()), *extra] for part in text.split(",")]
    template = template_of(
        *o.with_assignments(
            given | ({"mni": True} if options.voxelwise else {}), settings, assignments
        ),
        analyse=analyse,
        roi_optional=roi_optional,
        quantify=quantify or is_group,
        derived=derived,
    )
    chosen = parsing.assignments(filters, "--filter")
    study = plan_study(bids_dir, out_dir, template, labels, chosen, raw_dir)
    # Job schedulers end a command with this signal.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not is_group:
        raise Exit(_participant_level(study, scheduler, workers, overwrite))
    has_options = bool(given or analyse or settings or assignments or derived)
    raise Exit(_group_level(study, scheduler, workers, options, overwrite, has_options))


def _group_level(
    study: "Study",
    scheduler: str | None,
    workers: int | None,
    options: GroupOptions,
    overwrite: bool,
    has_scans_options: bool,
) -> int:
    """Returns the exit status."""
    from napari_slmm.group.analysis import PAGE
    from napari_slmm.pipeline.batch import derivative
    from napari_slmm.pipeline.batch.group import read_roles
    from napari_slmm.pipeline.batch.runner import run_group_level
    from napari_slmm.reporting.study_page import cluster_table

    status = 0
    read_roles(study, options)
    if not derivative.has_results(study):
        status = _participant_level(study, scheduler, workers, overwrite)
    elif has_scans_options or (overwrite and not study.selection):
        say("Note: The group level takes the scans' results as they are, whatever their options.")
    with progress_bar():
        group = run_group_level(study, scheduler, workers, options, overwrite=overwrite)
    if not group.norms.has_atlas:
        say("Note: The scans' tables list tissues. For regions, quantify them with --atlas.")
    for note in group.notes:
        say(f"Note: {note}")
    if group.maps and group.maps.clusters:
        print_table(cluster_table(group))
    assert group.folder is not None
    counts = f"{len(group.members)} scans against {len(group.norms.scans)} controls"
    print(f"{counts}. See {group.folder / PAGE}")
    return status


def _participant_level(
    study: "Study", scheduler: str | None, workers: int | None, redo: bool
) -> int:
    """Returns the exit status."""
    from rich import console, progress

    from napari_slmm.pipeline.batch.receipt import NO_IMAGE
    from napari_slmm.pipeline.batch.runner import run_study

    tally: Counter[str] = Counter()
    outcomes = []
    columns = ("Scans", progress.BarColumn(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task("", total=len(study.chosen))
        try:
            for outcome in run_study(study, scheduler, workers, redo=redo, notify=say):
                tally[outcome.status] += 1
                outcomes.append(outcome)
                cause = f" ({outcome.messages[0]})" if outcome.must_be_read else ""
                say(
                    f"[{tally.total()}/{len(study.chosen)}] {outcome.scan}: {outcome.status}{cause}"
                )
                bar.advance(task)
        except KeyboardInterrupt:
            say("Interrupted. The finished scans are kept: run the command again to go on.")
            raise Exit(130) from None
    unmarked = sorted(one.scan for one in outcomes if one.images.get("lesion_mask") == NO_IMAGE)
    if unmarked and study.chosen[0].plan.is_roi_optional:
        say(f"Note: Without a lesion mask: {some_of(unmarked, 50)}.")
    counts = ", ".join(f"{number} {status}" for status, number in sorted(tally.items()))
    print(f"{counts}. See {study.out / 'index.html'}")
    return 1 if tally["failed"] else 0
