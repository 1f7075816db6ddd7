"""A BIDS data set's scans, each with the plan of its analysis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import files_named, given_in, options_of, with_files_changed
from napari_slmm.core.options import BIDS_BLOOD, INPUT_OPTIONS, QUANTIFY_OPTIONS
from napari_slmm.group.norms import load_norms
from napari_slmm.group.participants import Participants
from napari_slmm.io import files
from napari_slmm.io.files import PathArgument
from napari_slmm.io.loading import is_schedule
from napari_slmm.io.saved.basis_file import load_basis
from napari_slmm.io.sidecar import is_derivative, raw_places
from napari_slmm.pipeline.analysis import ANALYSIS_OPTIONS, Plan
from napari_slmm.pipeline.batch.entities import (
    Entities,
    acquisition,
    check_filters,
    entities_of,
    fill,
    passes,
    space_of,
)
from napari_slmm.pipeline.batch.finding import find_blood, find_t1, find_tissues


@dataclass(frozen=True)
class StudyScan:
    """One scan. `folder` is where its result goes, from the top of the derivative."""

    name: str
    participant: str
    session: str | None
    folder: str
    pet: Path
    out: Path
    plan: Plan
    left_out: str | None = None
    """Why it is not to be unmixed."""


@dataclass(frozen=True)
class Study:
    root: Path
    out: Path
    entries: list[StudyScan]
    chosen: list[StudyScan]
    raw: Path | None = None


def plan_study(
    root: Path,
    out: Path,
    template: Plan,
    participants: list[str],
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
    found = [*root.glob("sub-*/pet/*"), *root.glob("sub-*/ses-*/pet/*")]
    scans = {p: _entities(p, root) for p in sorted(found, key=files.natural_key) if _is_pet(p)}
    if not scans:
        raise InputError(f"{root} holds no sub-*/[ses-*/]pet/*_pet.nii[.gz] file.")
    is_one_scan = len({acquisition(own) for own in scans.values()}) == 1 or len(participants) == 1
    if template.quantify and not is_one_scan:
        _refuse_one_scans_blood(template.quantify.blood or [], root)
    if template.inputs.basis:
        load_basis(template.inputs.basis)
    check_filters(filters, {key for own in scans.values() for key in own})
    entries = [_entry(root, out, raw, path, scans, template, filters) for path in scans]
    if template.quantify and template.quantify.norms:
        entries = _with_norms(entries, template.quantify.norms, root, raw)
    folders = [entry.folder for entry in entries]
    if twice := [entry.name for entry in entries if folders.count(entry.folder) > 1]:
        raise InputError(f"{twice[0]} is there both as .nii and as .nii.gz. Keep one.")
    wanted = {label.strip().removeprefix("sub-") for label in participants}
    if unknown := sorted(wanted - {entry.participant for entry in entries}):
        raise InputError(f"{root} has no PET scan of participant {', '.join(unknown)}.")
    chosen = [
        entry
        for entry, own in zip(entries, scans.values(), strict=True)
        if (not wanted or entry.participant in wanted) and passes(own, filters)
    ]
    if not chosen:
        raise InputError(f"No scan passes the filter. Their names are like {entries[0].name}.")
    if all(entry.left_out for entry in chosen):
        raise InputError(f"No scan is left to unmix. {chosen[0].name}: {chosen[0].left_out}")
    return Study(root, out, entries, chosen, raw)


def _refuse_one_scans_blood(tables: list[str], root: Path) -> None:
    for table in tables:
        if "{" not in table and (Path(table).is_file() or (root / table).is_file()):
            raise InputError(
                f"{table} is one scan's blood, and cannot serve them all. Give a pattern with "
                "{sub}, or a data set's folder."
            )


def _with_norms(
    entries: list[StudyScan], path: str, root: Path, raw: Path | None
) -> list[StudyScan]:
    """Each scan gets the covariates that the norms depend on from participants.tsv."""
    norms, found = load_norms(path), []
    table = Participants.read(root, raw) if norms.covariates else None
    for entry in entries:
        covariates = None
        if table:
            row = table.rows.get(table.label_of(entry.participant) or "", {})
            covariates = {one.name: row.get(table.column(one.name)) for one in norms.covariates}
        assert entry.plan.quantify is not None
        options = replace(entry.plan.quantify, norms=norms.source, covariates=covariates)
        found.append(replace(entry, plan=replace(entry.plan, quantify=options)))
    return found


def _is_pet(path: Path) -> bool:
    stem, extension = files.split_name(path)
    return stem.startswith("sub-") and stem.endswith("_pet") and extension in files.NIFTI


def _entities(path: Path, root: Path) -> Entities:
    folders = path.relative_to(root).parts[:-2]
    return entities_of(path) | dict(folder.split("-", 1) for folder in folders)


def _entry(
    root: Path,
    out: Path,
    raw: Path | None,
    path: Path,
    scans: dict[Path, Entities],
    template: Plan,
    filters: dict[str, str],
) -> StudyScan:
    own, name = scans[path], files.split_name(path)[0]
    folder = "/".join([*path.relative_to(root).parts[:-1], f"{name.removesuffix('_pet')}_slmm"])
    present = {key for one in scans.values() for key in one}
    plan = _filled(template, lambda pattern: fill(pattern, root, own, present))
    plan = replace(plan, pet=path, raw_dir=raw and raw.absolute())
    if plan.quantify and plan.quantify.blood:
        blood = _blood(plan.quantify.blood, own, root, raw)
        plan = replace(plan, quantify=replace(plan.quantify, blood=blood))
    if plan.inputs.segment and plan.inputs.mri is None:
        t1 = find_t1([root, *raw_places(root, raw)], own)
        plan = replace(plan, inputs=replace(plan.inputs, mri=t1))
    copies = [one for one in scans.values() if acquisition(one) == acquisition(own)]
    left_out = _across_spaces(plan, own, copies)
    if "pvc" in own and "pvc" not in filters:
        left_out = "It is already corrected for partial volume, which unmixing would do again."
    given = plan.inputs
    if (raw or is_derivative(root)) and not (given.anatomy or given.tissue_maps or given.segment):
        plan = replace(plan, inputs=replace(plan.inputs, **find_tissues(path)))
    return StudyScan(name, own["sub"], own.get("ses"), folder, path, out / folder, plan, left_out)


def _blood(asked: list[str], own: Entities, root: Path, raw: Path | None) -> list[str]:
    """A folder stands for the scan's tables within that data set."""
    tables = []
    for given in asked:
        if given == BIDS_BLOOD:
            tables += find_blood([root, *raw_places(root, raw)], own)
        else:
            tables += find_blood([Path(given)], own) if Path(given).is_dir() else [given]
    return tables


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


def named_files(plan: Plan) -> dict[str, Path]:
    """Those that the options name, by a key such as 'roi' or 'blood 0'."""
    found = files_named(given_in(plan.inputs), INPUT_OPTIONS)
    if is_schedule(str(found.get("timing"))):
        del found["timing"]
    return found | files_named(given_in(plan.quantify) if plan.quantify else {}, QUANTIFY_OPTIONS)


def image_files(plan: Plan) -> dict[str, Path]:
    named = named_files(plan).items()
    return {key: path for key, path in named if ANALYSIS_OPTIONS[key.split()[0]].file == "image"}


def _across_spaces(plan: Plan, own: Entities, copies: list[Entities]) -> str | None:
    """An image that names no space is the subject's own, and so fits no scan in a template's."""
    space, spaces = space_of(own), {space_of(copy) for copy in copies}
    registers = plan.inputs.register
    if registers is None:
        registers = plan.inputs.mri is not None and (plan.is_automatic or plan.inputs.segment)
    for path in image_files(plan).values():
        named = entities_of(path)
        if "space" in named:
            theirs = space_of(named)
            fits = theirs == space or (bool(registers) and {theirs, space} == {"T1w", None})
        else:
            theirs = next((one for one in ("T1w", None) if one in spaces), None)
            fits = len(spaces) == 1 or (space == theirs and theirs in spaces)
            if "sub" in named and space not in ("T1w", None):
                fits, theirs = False, "T1w"
        if not fits:
            here, there = (
                f"space-{one}" if one else "the scanner's space" for one in (space, theirs)
            )
            return (
                f"It lies in {here}, and {Path(path).name} in {there}. Give it its own with "
                "{space} in the pattern, or use --register on an MRI's."
            )
    return None
