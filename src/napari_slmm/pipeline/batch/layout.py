"""A BIDS data set's PET files, as injections and the scans that were made of each.

A person has sessions, and a session has injections. One injection may have been scanned in several
runs, which are joined, and reconstructed in several ways, each of which is a scan.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.group.members import Injection
from napari_slmm.group.norms import as_number, is_known
from napari_slmm.group.participants import as_date, read_keyed
from napari_slmm.io import files
from napari_slmm.io.metadata import Metadata, within_day
from napari_slmm.io.runs import are_apart, without_run
from napari_slmm.io.sidecar import find_sidecars, raw_sidecars, read_sidecars
from napari_slmm.pipeline.batch.entities import Entities, entities_of

# In seconds: the clocks of two runs' sidecars put one injection no further apart.
_SAME_MOMENT = 120.0
_NO_DRUG = ("none", "no", "placebo", "saline", "vehicle", "baseline")


@dataclass(frozen=True, eq=False)
class PetFile:
    path: Path
    entities: Entities
    raw: Path | None

    @property
    def name(self) -> str:
        return files.split_name(self.path)[0]

    @cached_property
    def about(self) -> Metadata:
        """A damaged sidecar says nothing here, and fails its own scan later."""
        with suppress(InputError):
            if sidecars := [*raw_sidecars(self.path, self.raw), *find_sidecars(self.path)]:
                return read_sidecars(sidecars)
        return Metadata()

    def field(self, name: str) -> str | None:
        values = (one for key, one in self.about.fields.items() if key.lower() == name.lower())
        value = next(values, None)
        value = ", ".join(map(str, value)) if isinstance(value, list) else value
        return str(value).strip() if is_known(value) else None

    @property
    def drug(self) -> str | None:
        name = (self.field("PharmaceuticalName") or "").lower()
        return name if name and name not in _NO_DRUG else None

    @property
    def injected_at(self) -> float | None:
        """The time of day, in seconds."""
        zero = self.about.time_zero
        return None if zero is None else zero + (self.about.injection_start or 0)

    def but_for(self, *keys: str) -> tuple[tuple[str, str], ...]:
        return tuple(item for item in self.entities.items() if item[0] not in keys)


@dataclass(frozen=True, eq=False)
class BidsScan:
    """One file, or the `runs` of one injection and one reconstruction."""

    name: str
    runs: tuple[PetFile, ...]
    injection: Injection
    siblings: tuple[PetFile, ...]
    """All files of that injection."""

    @property
    def entities(self) -> Entities:
        return self.runs[0].entities

    @property
    def kind(self) -> str:
        return "_".join(
            f"{key}-{value}" for key, value in self.runs[0].but_for("sub", "ses", "run")
        )

    @property
    def parts(self) -> list["BidsScan"]:
        """Each of several runs as a scan of its own."""
        alone = [BidsScan(one.name, (one,), self.injection, self.siblings) for one in self.runs]
        return alone if len(alone) > 1 else []

    def date(self, of_session: str | None, folders: Iterable[Path]) -> datetime | None:
        """As sessions.tsv has it, or scans.tsv in one of the data sets, or its sidecar."""
        first = self.runs[0]
        for text in (of_session, *_listed_times(first, folders), first.field("ScanDate")):
            if found := as_date(text):
                has_time = ":" in str(text)
                return found if has_time else found + timedelta(seconds=first.injected_at or 0)
        return None


def _listed_times(file: PetFile, folders: Iterable[Path]) -> Iterator[str | None]:
    place = [f"{key}-{file.entities[key]}" for key in ("sub", "ses") if key in file.entities]
    for folder in folders:
        table = folder.joinpath(*place, "_".join([*place, "scans.tsv"]))
        # Few data sets have this table, and the page says by what the order is known.
        with suppress(InputError):
            rows = read_keyed(table, "filename")[1]
            yield from (row.get("acq_time") for name, row in rows.items() if "_pet." in name)


def find_scans(root: Path, raw: Path | None) -> list[BidsScan]:
    found = [*root.glob("sub-*/pet/*"), *root.glob("sub-*/ses-*/pet/*")]
    paths = [path for path in sorted(found, key=files.natural_key) if _is_pet(path)]
    if not paths:
        raise InputError(f"{root} holds no sub-*/[ses-*/]pet/*_pet.nii[.gz] file.")
    sessions: dict[tuple[str | None, ...], list[PetFile]] = defaultdict(list)
    seen: set[Path] = set()
    for path in paths:
        file = PetFile(path, _entities(path, root), raw)
        if path.with_name(file.name) in seen:
            raise InputError(f"{file.name} is there both as .nii and as .nii.gz. Keep one.")
        seen.add(path.with_name(file.name))
        sessions[*map(file.entities.get, ("sub", "ses", "trc"))].append(file)
    scans = [scan for own in sessions.values() for scan in _of_session(own)]
    return sorted(scans, key=lambda scan: files.natural_key(scan.runs[0].path))


def _is_pet(path: Path) -> bool:
    stem, extension = files.split_name(path)
    return stem.startswith("sub-") and stem.endswith("_pet") and extension in files.NIFTI


def _entities(path: Path, root: Path) -> Entities:
    folders = path.relative_to(root).parts[:-2]
    return entities_of(path) | dict(folder.split("-", 1) for folder in folders)


def _of_session(found: Sequence[PetFile]) -> Iterator[BidsScan]:
    """These are of one person, session and tracer."""
    injections: list[list[PetFile]] = []
    for file in found:
        own = next((one for one in injections if _belongs_with(file, one)), None)
        if own is None:
            injections.append([file])
        else:
            own.append(file)
    if len(injections) > 1 and all(one[0].injected_at is not None for one in injections):
        injections.sort(key=lambda one: one[0].injected_at or 0)
    for number, siblings in enumerate(injections, 1):
        entities = siblings[0].entities
        drug = next((one.drug for one in siblings if one.drug), None)
        injection = Injection(
            entities["sub"], entities.get("ses"), entities.get("trc"), number, drug
        )
        for key in dict.fromkeys(one.but_for("run") for one in siblings):
            runs = tuple(one for one in siblings if one.but_for("run") == key)
            # The name without a run is free only if these are all the runs that there are.
            is_all = len(runs) == sum(one.but_for("run") == key for one in found)
            name = runs[0].name
            if len(runs) > 1:
                numbers = "+".join(one.entities.get("run", "") for one in runs)
                first = f"_run-{runs[0].entities.get('run')}"
                name = without_run(name) if is_all else name.replace(first, f"_run-{numbers}")
            yield BidsScan(name, runs, injection, tuple(siblings))


def _belongs_with(file: PetFile, others: Sequence[PetFile]) -> bool:
    def run_of(one: PetFile) -> tuple[str | None, str | None]:
        return one.entities.get("task"), one.entities.get("run")

    if any(run_of(one) == run_of(file) for one in others):
        return True
    alike = [one for one in others if one.but_for("run") == file.but_for("run")]
    return bool(alike) and all("run" in one.entities and _are_parts(one, file) for one in alike)


def _are_parts(one: PetFile, other: PetFile) -> bool:
    """Whether two runs cover other minutes of one injection."""
    own, theirs = one.about.since_injection, other.about.since_injection
    if not (own and theirs and are_apart(own, theirs)):
        return False
    if one.injected_at is not None and other.injected_at is not None:
        later = within_day(other.injected_at - one.injected_at)
        if abs(later) < _SAME_MOMENT:
            return True
        # Clocks by which one person lay in the scanner twice at once have been anonymised.
        if are_apart(own, theirs.shifted(later)):
            return False
    doses = [as_number(file.field("InjectedRadioactivity")) for file in (one, other)]
    return None in doses or doses[0] == doses[1]
