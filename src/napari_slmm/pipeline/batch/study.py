"""A BIDS data set's scans, each with the plan of its analysis."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import given_in, options_of, with_files_changed
from napari_slmm.core.options import BIDS_BLOOD, MNI
from napari_slmm.group.norms import Norms
from napari_slmm.group.participants import Participants
from napari_slmm.io import files
from napari_slmm.io.files import PathArgument
from napari_slmm.io.images.frames import IMAGE_EXTENSIONS
from napari_slmm.io.loading import is_schedule
from napari_slmm.io.saved.basis_file import load_basis
from napari_slmm.io.sidecar import is_derivative, raw_places
from napari_slmm.pipeline.analysis import Plan
from napari_slmm.pipeline.batch import belonging
from napari_slmm.pipeline.batch.entities import (
    acquisition,
    check_filters,
    fill,
    passes,
)
from napari_slmm.pipeline.batch.finding import find_blood, find_t1, find_tissues
from napari_slmm.pipeline.batch.layout import BidsScan, find_scans
from napari_slmm.pipeline.quantify import norms_of


@dataclass(frozen=True, eq=False)
class StudyScan:
    """One scan. `folder` is where its result goes, from the top of the derivative."""

    scan: BidsScan
    folder: str
    out: Path
    plan: Plan
    left_out: str | None = None
    """Why it is not to be unmixed."""
    fault: str | None = None
    """Why it is bound to fail."""
    whole: str | None = None
    """If it is one run of several: the name of the scan that they make up."""
    has_copies: bool = False
    """Whether its raw scan is also there in another space, or made in another way."""

    @property
    def name(self) -> str:
        return self.scan.name

    @property
    def participant(self) -> str:
        return self.scan.injection.participant

    @property
    def session(self) -> str | None:
        return self.scan.injection.session

    @property
    def pet(self) -> Path:
        return self.scan.runs[0].path


@dataclass(frozen=True)
class Study:
    """`selection` has the filters and the participants by which its scans were `chosen`."""

    root: Path
    out: Path
    entries: list[StudyScan]
    chosen: list[StudyScan]
    raw: Path | None = None
    selection: dict[str, str] = field(default_factory=dict)

    @property
    def data_sets(self) -> list[Path]:
        """Itself, and wherever the raw one behind it may be."""
        is_derived = self.raw or is_derivative(self.root)
        return [self.root, *(raw_places(self.root, self.raw) if is_derived else ())]


def plan_study(
    root: Path,
    out: Path,
    template: Plan,
    participants: Sequence[str],
    filters: dict[str, str] | None = None,
    raw: Path | None = None,
) -> Study:
    """`filters` choose scans by their entities. `raw` is the data set that `root` was made from."""
    root, out, filters = root.absolute(), out.absolute(), filters or {}
    for folder in filter(None, (root, raw)):
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder.")
    if out.resolve() == root.resolve():
        raise InputError("The output must not be the data set itself. Try derivatives/slmm in it.")
    wanted = {label.strip().removeprefix("sub-") for label in participants}
    selection = filters | ({"sub": ",".join(sorted(wanted))} if wanted else {})
    study, scans = Study(root, out, [], [], raw, selection), find_scans(root, raw)
    is_one_scan = len({scan.injection for scan in scans}) == 1 or len(participants) == 1
    _check_template(template, root, is_one_scan=is_one_scan)
    planner = _Planner(study, scans, template, filters)
    check_filters(filters, planner.present)
    if unknown := sorted(wanted - {scan.injection.participant for scan in scans}):
        raise InputError(f"{root} has no PET scan of participant {', '.join(unknown)}.")
    for scan in scans:
        whole = planner.entry(scan)
        parts = [replace(planner.entry(part), whole=scan.name) for part in scan.parts]
        study.entries.extend([whole, *parts])
        if not wanted or whole.participant in wanted:
            study.chosen.extend(_passing(whole, parts, filters))
    if not study.chosen:
        raise InputError(f"No scan passes the filter. Their names are like {scans[0].name}.")
    if all(entry.left_out for entry in study.chosen):
        first = study.chosen[0]
        raise InputError(f"No scan is left to unmix. {first.name}: {first.left_out}")
    if template.inputs.roi and not any(one.plan.inputs.roi for one in study.entries):
        raise InputError(
            f"No scan at all has a lesion mask by the pattern {template.inputs.roi}. Check it, or "
            "leave --roi out."
        )
    return _with_own_blood(study)


def _check_template(template: Plan, root: Path, *, is_one_scan: bool) -> None:
    if template.quantify and not is_one_scan:
        belonging.refuse_one_scans_blood(template.quantify.blood or [], root)
    if template.inputs.basis:
        load_basis(template.inputs.basis)


def _passing(whole: StudyScan, parts: list[StudyScan], filters: dict[str, str]) -> list[StudyScan]:
    """Runs stay apart if a filter takes only some, or if each is given its frames."""
    passing = [one for one in parts or [whole] if passes(one.scan.entities, filters)]
    is_joined = len(passing) == len(parts) and whole.plan.inputs.timing is None
    return [whole] if parts and is_joined else passing


def _with_own_blood(study: Study) -> Study:
    faults = belonging.shared_blood(
        {
            one.name: (one.scan.injection, one.plan)
            for one in study.chosen
            if not (one.left_out or one.fault)
        }
    )
    failing = {
        one: replace(one, fault=faults[one.name]) for one in study.chosen if one.name in faults
    }
    entries, chosen = (
        [failing.get(one, one) for one in own] for own in (study.entries, study.chosen)
    )
    return replace(study, entries=entries, chosen=chosen)


@dataclass(frozen=True, eq=False)
class _Planner:
    """Gives each of a study's `scans` its own files in the `template`."""

    study: Study
    scans: list[BidsScan]
    template: Plan
    filters: dict[str, str]

    @cached_property
    def present(self) -> set[str]:
        return {key for scan in self.scans for key in scan.entities}

    def entry(self, scan: BidsScan) -> StudyScan:
        root, own, pet = self.study.root, scan.entities, scan.runs[0].path
        folder = "/".join(
            [*pet.relative_to(root).parts[:-1], f"{scan.name.removesuffix('_pet')}_slmm"]
        )
        plan = _filled(self.template, lambda pattern: fill(pattern, root, own, self.present))
        plan, fault = self._with_mask_if_any(self._with_found_files(plan, scan))
        copies = [
            one.entities for one in scan.siblings if acquisition(one.entities) == acquisition(own)
        ]
        left_out = belonging.across_spaces(plan, own, copies)
        if "pvc" in own and "pvc" not in self.filters:
            left_out = "It is already corrected for partial volume, which unmixing would do again."
        scanned = {one.injection.session for one in self.scans if one.entities["sub"] == own["sub"]}
        fault = fault or belonging.across_sessions(plan, own, scanned)
        out = self.study.out / folder
        return StudyScan(scan, folder, out, plan, left_out, fault, has_copies=len(copies) > 1)

    def _with_found_files(self, plan: Plan, scan: BidsScan) -> Plan:
        root, raw, paths = self.study.root, self.study.raw, [one.path for one in scan.runs]
        plan = replace(
            plan, pet=paths if len(paths) > 1 else paths[0], raw_dir=raw and raw.absolute()
        )
        given = plan.inputs
        if (raw or is_derivative(root)) and not (
            given.anatomy or given.tissue_maps or given.segment
        ):
            given = replace(given, **find_tissues(paths[0]))
        is_needed = (given.mni or given.atlas_space == MNI) and given.segment is None
        if given.mri is None and (
            given.segment or (is_needed and not (given.anatomy or given.tissue_maps))
        ):
            given = replace(given, mri=find_t1([root, *raw_places(root, raw)], scan.entities))
        options = plan.quantify
        if options and options.blood:
            options = replace(options, blood=self._blood(options.blood, scan))
        if options and options.norms:
            options = replace(options, norms=self._norms.source, covariates=self._covariates(scan))
        return replace(plan, inputs=given, quantify=options)

    def _with_mask_if_any(self, plan: Plan) -> tuple[Plan, str | None]:
        """With why it must fail, if its mask seems to be there under another name."""
        # A link to a mask that has not been fetched is a mask.
        if not (plan.is_roi_optional and plan.inputs.roi) or os.path.lexists(plan.inputs.roi):
            return plan, None
        mask = Path(plan.inputs.roi)
        if near := files.siblings(mask, *IMAGE_EXTENSIONS):
            return plan, f"There is no {mask}, but there is {near[0].name}. Give them one ending."
        return without_lesion(plan), None

    def _blood(self, asked: list[str], scan: BidsScan) -> list[str]:
        """A folder stands for the scan's tables within that data set."""
        root, tables = self.study.root, []
        runs, siblings = ([one.entities for one in own] for own in (scan.runs, scan.siblings))
        for given in asked:
            if given == BIDS_BLOOD:
                tables += find_blood([root, *raw_places(root, self.study.raw)], runs, siblings)
            else:
                tables += (
                    find_blood([Path(given)], runs, siblings) if Path(given).is_dir() else [given]
                )
        return tables

    @cached_property
    def _norms(self) -> Norms:
        assert self.template.quantify is not None
        norms = norms_of(self.template.quantify)
        assert norms is not None
        return norms

    @cached_property
    def _participants(self) -> Participants:
        return Participants.read(*self.study.data_sets)

    def _covariates(self, scan: BidsScan) -> dict[str, str | None] | None:
        """Those that the norms depend on."""
        if not self._norms.covariates:
            return None
        table = self._participants
        row = table.covariates_of(scan.injection.participant, scan.injection.session)
        return {one.name: row.get(table.column(one.name)) for one in self._norms.covariates}


def without_lesion(plan: Plan) -> Plan:
    return replace(plan, inputs=replace(plan.inputs, roi=None, roi_labels=None))


def _filled(plan: Plan, filled: Callable[[str], str]) -> Plan:
    """With the scan's own file in the place of each pattern."""

    def own_file(key: str, pattern: PathArgument) -> str:
        if key == "timing" and is_schedule(str(pattern)):
            return str(pattern)
        # These serve the whole study.
        return str(Path(pattern).absolute()) if key in ("basis", "norms") else filled(str(pattern))

    def with_own_files(options: Any) -> Any:
        changes = with_files_changed(given_in(options), options_of(options), own_file)
        return replace(options, **changes)

    quantify = plan.quantify and with_own_files(plan.quantify)
    return replace(plan, inputs=with_own_files(plan.inputs), quantify=quantify)
