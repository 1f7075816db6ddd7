"""The group level: from the scans' results to the norms, the differences, the maps and the page."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.option import takes
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.wording import some_of
from napari_slmm.group.analysis import Group, compare_with_controls
from napari_slmm.group.mapping import maps_of
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.members import Member
from napari_slmm.group.options import GROUP_OPTIONS, GroupOptions
from napari_slmm.group.participants import Controls, Participants
from napari_slmm.group.template_space import ScanInMni
from napari_slmm.io.files import PathArgument
from napari_slmm.io.saved import mni_folder
from napari_slmm.io.saved.result_folder import MANIFEST
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.kinetics.base import KEYS
from napari_slmm.pipeline.analysis import Plan
from napari_slmm.pipeline.batch import derivative, group_files
from napari_slmm.pipeline.batch.study import Study, StudyScan, plan_study
from napari_slmm.pipeline.batch.task import Outcome, saved_outcome

Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


@takes(GROUP_OPTIONS)
def analyse_study(
    bids_dir: PathArgument,
    out_dir: PathArgument,
    *,
    controls: str,
    filters: Mapping[str, str] | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
    **options: Any,
) -> Group:
    """Set the scans of a quantified batch against its controls, and write the group's files.

    Parameters
    ----------
    bids_dir : path
        The BIDS data set, with its participants.tsv.
    out_dir : path
        The folder that `run_batch` or ``slmm batch --quantify`` wrote.
    controls : str
        A column of participants.tsv and its value, such as 'group=control'.
    filters : dict of str, optional
        BIDS entities that a scan must have, such as ``{"trc": "pib"}``.
    overwrite : bool, optional
        Replace the group's files even if the filters leave out scans that these have. Otherwise
        such a run gets a folder of its own.
    {progress}
    {options}

    Returns
    -------
    Group
        The normative data, the z scores, the differences between groups, and their maps.

    Examples
    --------
    >>> group = slmm.analyse_study("study", "study/derivatives/slmm", controls="group=control")
    >>> group.outliers[0]
    """
    asked = GroupOptions(controls=controls, **options)
    with reporting_to(progress):
        study = plan_study(Path(bids_dir), Path(out_dir), Plan(), [], dict(filters or {}))
        return run_group(study, asked, map, overwrite=overwrite)


def read_roles(study: Study, options: GroupOptions) -> tuple[Participants, Controls]:
    if not options.controls:
        raise InputError("The group level needs --controls, such as group=control.")
    table = Participants.read(*study.data_sets)
    for name in options.covariates:
        table.column(name)
    return table, Controls.parse(options.controls, table)


def run_group(study: Study, options: GroupOptions, mapper: Mapper, *, overwrite: bool) -> Group:
    table, rule = read_roles(study, options)
    derivative.check_destination(study)
    if not derivative.has_results(study):
        raise InputError(f"{study.out} holds no result. Run slmm batch with --quantify first.")
    with derivative.locked(study), quiet_blas:
        folder = group_files.destination(study, overwrite=overwrite)
        members = _members(study, table, mapper)
        # Those whom a filter leaves out were not asked for.
        chosen = set(study.chosen)
        unasked = [one for one in study.entries if one not in chosen and not one.whole]
        people = {one.participant for one in members} | {one.participant for one in unasked}
        scanned = set(map(table.label_of, people))
        absent = [label for label in table.rows if label not in scanned]
        group = compare_with_controls(study.root.name, members, table, rule, options, absent)
        group = replace(_with_maps(group, study.out, mapper), folder=folder)
        if folder != study.out:
            said = (
                f"The group's files in {study.out} are of scans that this run leaves out, and were "
                f"kept. This run's are in {folder.name}. To replace the others, give --overwrite."
            )
            group = replace(group, warnings=(said, *group.warnings))
        report("Saving")
        group_files.save_group(study, group, folder)
    warn_all(group.warnings)
    return group


def _members(study: Study, table: Participants, mapper: Mapper) -> list[Member]:
    last = derivative.last_outcomes(study.out)
    static = {name for name, outcome in last.items() if outcome.status == "static"}
    entries = [one for one in study.chosen if not one.left_out and one.name not in static]
    apart = {one.whole for one in study.entries if one.out.is_dir()}
    members: list[Member] = []
    for entry, member in zip(entries, mapper(read_member, entries), strict=True):
        report("Reading the scans' tables", len(members) / len(entries))
        if fault := _disowned(entry, last.get(entry.name), is_apart=entry.name in apart):
            member = replace(member, measurement=None, fault=fault, messages=())
        date = entry.scan.date(table.date_of(entry.participant, entry.session), study.data_sets)
        members.append(replace(member, date=date))
    return members


def _disowned(entry: StudyScan, last: Outcome | None, *, is_apart: bool) -> str | None:
    """A result that an earlier run left is not that of inputs which have failed since."""
    if last and last.status == "failed":
        return f"It failed: {last.messages[0]}"
    if last and last.status == "left out":
        return last.messages[0]
    if is_apart and not entry.out.is_dir():
        return "Its runs were analysed apart. Run it again to join them, or choose one (--filter)."
    return None


def read_member(entry: StudyScan) -> Member:
    """A worker's part, which reads no image."""
    member = Member(entry.scan.injection, entry.name, entry.folder, entry.scan.kind)
    outcome = saved_outcome(entry)
    if outcome is None:
        is_there = (entry.out / MANIFEST).exists()
        fault = "Its result was changed or damaged." if is_there else "It was not run."
        return replace(member, fault=fault)
    try:
        return replace(member, measurement=Measurement.read(entry.out), messages=outcome.messages)
    except InputError as error:
        return replace(member, fault=str(error), messages=outcome.messages)


def _with_maps(group: Group, out: Path, mapper: Mapper) -> Group:
    """If any scan was carried to MNI space."""
    wanted = [m for m in group.members if m.measurement and (m.stands or not m.is_control)]
    if not (
        group.options.voxelwise or any(mni_folder.has_transform(out / m.folder) for m in wanted)
    ):
        return group
    key = KEYS[group.norms.protocol.quantity]
    read = partial(_read_in_mni, key=key, fwhm=group.options.smoothing)
    scans: dict[str, ScanInMni] = {}
    faults: dict[str, list[str]] = defaultdict(list)
    found = mapper(read, [out / one.folder for one in wanted])
    for number, (member, scan) in enumerate(zip(wanted, found, strict=True)):
        report("Reading the scans' maps", number / len(wanted))
        if isinstance(scan, str):
            faults[scan].append(member.scan)
        else:
            scans[member.scan] = scan
    warnings = [f"In no map: {some_of(names, 30)}. {fault}" for fault, names in faults.items()]
    if not any(one.scan in scans for own in group.people.values() for one in own):
        if group.options.voxelwise:
            raise InputError(
                f"--voxelwise needs the scans' maps in MNI space. {' '.join(warnings)}"
            )
        return group
    maps = maps_of(group, scans, warnings)
    return replace(group, maps=maps, warnings=(*group.warnings, *warnings))


def _read_in_mni(folder: Path, key: str, fwhm: float) -> ScanInMni | str:
    """A worker's part. Text says why there is none."""
    try:
        return ScanInMni.read(folder, key, fwhm)
    except InputError as error:
        return str(error)
