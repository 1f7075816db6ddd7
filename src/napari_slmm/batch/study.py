"""Finding a data set's scans, and the job for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from napari_slmm.batch import preprocessed
from napari_slmm.batch.blood import find_blood
from napari_slmm.batch.entities import Entities, check_filters, entities_of, fill, passes
from napari_slmm.batch.preprocessed import acquisition, space_of
from napari_slmm.core.errors import InputError
from napari_slmm.group.norms import load_norms
from napari_slmm.group.participants import Participants
from napari_slmm.io import files
from napari_slmm.io.loading import is_schedule
from napari_slmm.io.saved.basis_file import load_basis
from napari_slmm.io.timing.derivatives import is_derivative, raw_places
from napari_slmm.pipeline.unmix_files import Job
from napari_slmm.quantification.svca import is_svca

OWN_BLOOD = "bids"
"""In place of a table: the blood that the data set itself has for each scan."""


@dataclass(frozen=True)
class Entry:
    """One scan. `folder` is where its result goes, from the top of the derivative."""

    name: str
    participant: str
    session: str | None
    folder: str
    job: Job
    left_out: str | None = None
    """Why it is not to be unmixed."""


@dataclass(frozen=True)
class Study:
    root: Path
    out: Path
    entries: list[Entry]
    chosen: list[Entry]
    raw: Path | None = None


def plan_study(
    root: Path,
    template: Job,
    participants: list[str],
    filters: dict[str, str] | None = None,
    raw: Path | None = None,
) -> Study:
    """`filters` choose scans by their entities. `raw` is the data set that `root` was made from."""
    root, out, filters = root.absolute(), template.out.absolute(), filters or {}
    for folder in filter(None, (root, raw)):
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder.")
    if out.resolve() == root.resolve():
        raise InputError("The output must not be the data set itself. Try derivatives/slmm in it.")
    found = [*root.glob("sub-*/pet/*"), *root.glob("sub-*/ses-*/pet/*")]
    scans = {p: _entities(p, root) for p in sorted(found, key=files.natural_key) if _is_pet(p)}
    if not scans:
        raise InputError(f"{root} holds no sub-*/[ses-*/]pet/*_pet.nii[.gz] file.")
    for table in (template.quantify or {}).get("blood", ()):
        is_one_file = "{" not in table and (Path(table).is_file() or (root / table).is_file())
        if (
            is_one_file
            and len({acquisition(own) for own in scans.values()}) > 1
            and len(participants) != 1
        ):
            raise InputError(
                f"{table} is one scan's blood, and cannot serve them all. Give a pattern with "
                "{sub}, or a data set's folder."
            )
    if template.basis:
        load_basis(template.basis)
    check_filters(filters, {key for own in scans.values() for key in own})
    entries = [_entry(root, raw, path, scans, template, filters) for path in scans]
    if template.quantify and "norms" in template.quantify:
        entries = _with_norms(entries, template.quantify["norms"], root, raw)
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


def _with_norms(entries: list[Entry], path: str, root: Path, raw: Path | None) -> list[Entry]:
    """Each scan gets the covariates that the norms depend on from participants.tsv."""
    norms, found = load_norms(path), []
    table = Participants.read(root, raw) if norms.covariates else None
    for entry in entries:
        choices = {**(entry.job.quantify or {}), "norms": norms.source}
        if table:
            row = table.rows.get(table.label_of(entry.participant) or "", {})
            choices["covariates"] = {
                n.name: row.get(table.column(n.name)) for n in norms.covariates
            }
        found.append(replace(entry, job=replace(entry.job, quantify=choices)))
    return found


def _is_pet(path: Path) -> bool:
    stem, extension = files.split_name(path)
    return stem.startswith("sub-") and stem.endswith("_pet") and extension in files.NIFTI


def _entities(path: Path, root: Path) -> Entities:
    folders = path.relative_to(root).parts[:-2]
    return entities_of(path) | dict(folder.split("-", 1) for folder in folders)


def _entry(
    root: Path,
    raw: Path | None,
    path: Path,
    scans: dict[Path, Entities],
    template: Job,
    filters: dict[str, str],
) -> Entry:
    own, name = scans[path], files.split_name(path)[0]
    folder = "/".join([*path.relative_to(root).parts[:-1], f"{name.removesuffix('_pet')}_slmm"])
    present = {key for one in scans.values() for key in one}
    job = _filled(template, lambda pattern: fill(pattern, root, own, present))
    job = replace(job, pet=(path,), out=template.out.absolute() / folder)
    if job.quantify and "blood" in job.quantify:
        job = replace(job, quantify=job.quantify | {"blood": _blood(job, own, root, raw)})
    copies = [one for one in scans.values() if acquisition(one) == acquisition(own)]
    left_out = _across_spaces(job, own, copies)
    if "pvc" in own and "pvc" not in filters:
        left_out = "It is already corrected for partial volume, which unmixing would do again."
    job = replace(job, raw=raw and raw.absolute())
    if (raw or is_derivative(root)) and not (job.anatomy or job.tissue_maps):
        job = replace(job, **preprocessed.find_tissues(path))
    return Entry(name, own["sub"], own.get("ses"), folder, job, left_out)


def _blood(job: Job, own: Entities, root: Path, raw: Path | None) -> list[str]:
    """A folder stands for the scan's tables within that data set."""
    tables = []
    for given in (job.quantify or {})["blood"]:
        if given == OWN_BLOOD:
            tables += find_blood([root, *raw_places(root, raw)], own)
        else:
            tables += find_blood([Path(given)], own) if Path(given).is_dir() else [given]
    return tables


def _filled(job: Job, filled: Callable[[str], str]) -> Job:
    names = (
        "roi",
        "mask",
        "mri",
        "anatomy",
        "atlas",
        *["timing"] * (not is_schedule(job.timing or "")),
    )
    paths = {name: filled(pattern) for name in names if (pattern := getattr(job, name))}
    choices = job.quantify and job.quantify | {
        name: filled(job.quantify[name])
        for name in ("reference", "atlas", "atlas_names")
        if name in job.quantify and not is_svca(job.quantify[name])
    }
    if choices and "blood" in choices:
        choices["blood"] = [one if one == OWN_BLOOD else filled(one) for one in choices["blood"]]
    return replace(
        replace(job, **paths),  # type: ignore[arg-type]
        tissue_maps={tissue: filled(pattern) for tissue, pattern in job.tissue_maps.items()},
        basis=job.basis and job.basis.absolute(),
        quantify=choices,
    )


def _across_spaces(job: Job, own: Entities, copies: list[Entities]) -> str | None:
    """An image that names no space is the subject's own, and so fits no scan in a template's."""
    space, spaces = space_of(own), {space_of(copy) for copy in copies}
    for path in job.image_paths.values():
        if "space" in (named := entities_of(path)):
            theirs = space_of(named)
            fits = theirs == space or (job.register and {theirs, space} == {"T1w", None})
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
