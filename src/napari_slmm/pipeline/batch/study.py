"""Finding a BIDS data set's scans, and the files that go with each."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import files_named, given_in, options_of, with_files_changed
from napari_slmm.core.options import BIDS_BLOOD, INPUT_OPTIONS, QUANTIFY_OPTIONS
from napari_slmm.group.analysis import Participants
from napari_slmm.group.norms import load_norms
from napari_slmm.io import files
from napari_slmm.io.files import PathArgument
from napari_slmm.io.loading import is_schedule
from napari_slmm.io.saved.basis_file import load_basis
from napari_slmm.io.sidecar import ACQUISITION, is_derivative, raw_places
from napari_slmm.pipeline.analysis import ANALYSIS_OPTIONS, Plan

Entities = dict[str, str]
_KNOWN = ("sub", "ses", "task", "acq", "trc", "rec", "run", "space", "res", "desc", "pvc")
_LONG_NAMES = {"subject": "sub", "session": "ses", "tracer": "trc", "reconstruction": "rec"}
_FIELD = re.compile(r"\{([^{}]*)\}?")


def entities_of(path: Path | str) -> Entities:
    parts = files.split_name(Path(path))[0].split("_")
    return dict(part.split("-", 1) for part in parts if "-" in part)


def passes(entities: Entities, filters: dict[str, str]) -> bool:
    """A filter lists values between commas, with 'none' for a scan that lacks the entity."""

    def plain(value: str) -> str:
        return value.lower().lstrip("0") if value.isdecimal() else value.lower()

    for name, values in filters.items():
        key = _LONG_NAMES.get(name, name)
        wanted = {plain(value.strip().removeprefix(f"{key}-")) for value in values.split(",")}
        if plain(entities.get(key, "none")) not in wanted:
            return False
    return True


def check_names(names: Collection[str], present: Collection[str], where: str) -> None:
    known = list(dict.fromkeys([*_KNOWN, *present]))
    if unknown := [name for name in names if name.strip("{}") not in known]:
        raise InputError(f"'{unknown[0]}' in {where} is none of the entities {', '.join(known)}.")


def check_filters(filters: dict[str, str], present: Collection[str]) -> None:
    check_names([_LONG_NAMES.get(name, name) for name in filters], present, "--filter")


def fill(pattern: str, root: Path, entities: Entities, present: Collection[str]) -> str:
    """{sub} is the label, as in sub-{sub}, or sub-01 whole where only that names a file.

    An entity that the scan lacks drops out, with its key and the separator before it.
    """
    keys = _FIELD.findall(pattern)
    check_names([f"{{{key}}}" for key in keys], present, pattern)
    for key in set(keys) - set(entities):
        pattern = re.sub(rf"[/_]?({key}-)?\{{{key}\}}", "", pattern)
    candidates = [
        base / Path(_FIELD.sub(spell, pattern)).expanduser()
        for base in (Path.cwd(), root)
        for spell in (lambda field: entities[field[1]], lambda f: f"{f[1]}-{entities[f[1]]}")
    ]
    found = next((path for path in candidates if path.exists()), None)
    if found is None and not keys:
        raise InputError(f"{pattern} does not exist.")
    return str(found or candidates[0])


_INPUT_FUNCTION = "*_inputfunction.tsv"
_RECORDINGS = "*_blood.tsv"


def find_blood(folders: Iterable[Path], scan: Entities) -> list[str]:
    """From the first of the data sets that has any. A fitted input comes before the samples.

    If none has, this is a name that BIDS would give it, so that the scan fails with that name.
    """
    own = "/".join(f"{key}-{scan[key]}" for key in ("sub", "ses") if key in scan)
    places = [folder / own / "pet" for folder in folders]
    for place in places:
        for pattern in (_INPUT_FUNCTION, _RECORDINGS):
            found = [path for path in sorted(place.glob(pattern)) if _is_of(path, scan)]
            if found:
                # Of several that would do, those that name the scan most fully are its own.
                most = max(map(_n_named, found))
                return [str(path) for path in found if _n_named(path) == most]
    return [str(places[0] / f"{own.replace('/', '_')}_recording-manual_blood.tsv")]


def _is_of(path: Path, scan: Entities) -> bool:
    return all(
        scan.get(key) == value for key, value in entities_of(path).items() if key in ACQUISITION
    )


def _n_named(path: Path) -> int:
    return len(set(entities_of(path)) & set(ACQUISITION))


_TISSUE_LABELS = {"gray": "GM", "white": "WM"}
_ANATOMICAL = ("t1w", "anat", "fsnative")
_SCANNER = ("pet", "petref", "native", "orig", "individual")


def acquisition(entities: Entities) -> str:
    """The name of the raw scan, which its copies in other spaces share."""
    return "_".join(f"{key}-{value}" for key, value in entities.items() if key in ACQUISITION)


def space_of(entities: Entities) -> str | None:
    """None for the scanner's own, and one name for the spellings of the MRI's."""
    space = entities.get("space", "native")
    return None if space.lower() in _SCANNER else "T1w" if space.lower() in _ANATOMICAL else space


def find_tissues(scan: Path) -> dict[str, Any]:
    """The options for the subject's tissue maps or labels in the scan's own space."""
    own = entities_of(scan)
    space = space_of(own)
    if space is None:
        return {}
    subject = next(folder for folder in scan.parents if folder.name.startswith("sub-"))
    sessions = sorted(subject.glob("ses-*/anat"))
    # An MRI of another session will do only if it is the one that all were registered to.
    for folder in (scan.parents[1] / "anat", subject / "anat", *sessions[: len(sessions) == 1]):
        images = [
            (path, entities_of(path))
            for path in sorted(folder.glob("sub-*"))
            if files.split_name(path)[1] in files.NIFTI
            and (space_of(entities_of(path)) or "T1w") == space
        ]
        maps = {
            tissue: str(path)
            for path, named in images
            for tissue, label in _TISSUE_LABELS.items()
            if "_probseg." in path.name and named.get("label") == label
        }
        if len(maps) == len(_TISSUE_LABELS):
            return {"tissue_maps": maps}
        for path, named in images:
            if "_dseg." in path.name and not {"desc", "seg", "atlas"} & set(named):
                return {"anatomy": str(path)}
    return {}


def find_t1(folders: Iterable[Path], scan: Entities) -> str:
    """The subject's T1 from the first data set that has one: the session's own, or else the first.

    If none has, this is the name that BIDS would give it, so that the scan fails with that name.
    """
    subject = f"sub-{scan['sub']}"
    session = f"ses-{scan['ses']}" if "ses" in scan else ""
    places = [folder / subject for folder in folders]
    for place in places:
        for pattern in (Path(session, "anat"), Path("anat"), Path("ses-*", "anat")):
            found = sorted(place.glob(str(pattern / "sub-*_T1w.nii*")), key=files.natural_key)
            own = [
                path
                for path in found
                if files.split_name(path)[1] in files.NIFTI
                and space_of(entities_of(path)) in (None, "T1w")
                and entities_of(path).get("part", "mag") == "mag"
                and "ce" not in entities_of(path)
            ]
            if own:
                return str(own[0])
    return str(
        places[0] / session / "anat" / "_".join(filter(None, [subject, session, "T1w.nii.gz"]))
    )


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
