"""The group level: from the scans' tables to the norms, the z scores and the study's page."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.progress import report
from napari_slmm.group.analysis import Group, Member, compare_with_controls
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.participants import Controls, Participants
from napari_slmm.io.files import PathArgument
from napari_slmm.io.saved.result_folder import MANIFEST
from napari_slmm.pipeline.analysis import Plan
from napari_slmm.pipeline.batch import derivative
from napari_slmm.pipeline.batch.study import Study, StudyScan, plan_study
from napari_slmm.pipeline.batch.task import saved_outcome

Mapper = Callable[[Callable[[StudyScan], Member], list[StudyScan]], Iterable[Member]]


def analyse_study(
    bids_dir: PathArgument,
    out_dir: PathArgument,
    *,
    controls: str,
    covariates: Sequence[str] = (),
    filters: Mapping[str, str] | None = None,
) -> Group:
    """Set the scans of a quantified batch against its controls, and write the group's files.

    Parameters
    ----------
    bids_dir : path
        The BIDS data set, with its participants.tsv.
    out_dir : path
        The folder that ``slmm batch --quantify`` wrote.
    controls : str
        A column of participants.tsv and its value, such as 'group=control'.
    covariates : sequence of str, optional
        Columns that the normative data are to depend on, such as age.
    filters : dict of str, optional
        BIDS entities that a scan must have, such as ``{"trc": "pib"}``.

    Returns
    -------
    Group
        The normative data, and the rows of z scores.

    Examples
    --------
    >>> group = slmm.analyse_study("study", "study/derivatives/slmm", controls="group=control")
    >>> group.outliers[0]
    """
    study = plan_study(Path(bids_dir), Path(out_dir), Plan(), [], dict(filters or {}))
    names = covariates.split(",") if isinstance(covariates, str) else covariates
    return run_group(study, controls, names, map)


def read_roles(
    study: Study, controls: str, covariates: Sequence[str]
) -> tuple[Participants, Controls]:
    table = Participants.read(study.root, study.raw)
    for name in covariates:
        table.column(name)
    return table, Controls.parse(controls, table)


def run_group(study: Study, controls: str, covariates: Sequence[str], mapper: Mapper) -> Group:
    table, rule = read_roles(study, controls, covariates)
    derivative.check_destination(study)
    if not derivative.has_results(study):
        raise InputError(f"{study.out} holds no result. Run slmm batch with --quantify first.")
    with derivative.locked(study):
        last = derivative.last_outcomes(study)
        static = {name for name, outcome in last.items() if outcome.status == "static"}
        entries = [one for one in study.chosen if not one.left_out and one.name not in static]
        members: list[Member] = []
        for entry, member in zip(entries, mapper(read_member, entries), strict=True):
            report("Reading the scans' tables", len(members) / len(entries))
            # A result that an earlier run left is not that of the inputs which failed.
            if entry.name in last and last[entry.name].status == "failed":
                member = _member(entry, None, f"It failed: {last[entry.name].messages[0]}")
            members.append(member)
        # Those whom a filter leaves out were not asked for.
        unasked = [one for one in study.entries if one not in study.chosen]
        scanned = {table.label_of(entry.participant) for entry in (*entries, *unasked)}
        absent = [label for label in table.rows if label not in scanned]
        group = compare_with_controls(study.root.name, members, table, rule, covariates, absent)
        derivative.add_group(study, group)
    warn_all(group.warnings)
    return group


def read_member(entry: StudyScan) -> Member:
    """A worker's part, which reads no image."""
    outcome = saved_outcome(entry)
    if outcome is None:
        is_there = (entry.out / MANIFEST).exists()
        return _member(
            entry, None, "Its result was changed or damaged." if is_there else "It was not run."
        )
    try:
        return _member(entry, Measurement.read(entry.out), None, outcome.messages)
    except InputError as error:
        return _member(entry, None, str(error), outcome.messages)


def _member(
    entry: StudyScan,
    measurement: Measurement | None,
    fault: str | None,
    messages: tuple[str, ...] = (),
) -> Member:
    return Member(entry.participant, entry.name, entry.folder, measurement, fault, messages)
