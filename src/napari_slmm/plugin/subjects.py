"""Which layers belong together: a scan, and the MRI, masks and results that go with it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.naming import bids_label, names_a_person, subject_names, telling_words
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.io.metadata import Metadata
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.origin import origin_of, results_in, scan_in
from napari_slmm.plugin.record import Record, Run, Tables
from napari_slmm.plugin.roles import Roles, roles_of


@dataclass(eq=False)
class Subject:
    """The world is tilted as its scan is. `scans` are fingerprints, and stay when a layer goes."""

    name: str = ""
    source: str | None = None
    scans: set[str] = field(default_factory=set)
    layers: list[Any] = field(default_factory=list)
    tilt: np.ndarray = field(default_factory=geometry.UPRIGHT.copy)
    record: Record = field(default_factory=Record)
    hidden: list[Any] = field(default_factory=list)
    """The layers that were visible when another subject was shown."""
    point: tuple[float, ...] | None = None
    is_foreign: bool = False
    """Whether its scan is a layer from a script or another reader."""

    @property
    def roles(self) -> Roles:
        return roles_of(self.record, self.layers)

    @property
    def result(self) -> Result | None:
        """A result lasts as long as any of its layers."""
        results = results_in(self.layers)
        return (
            self.record.result if self.record.result in results else next(reversed(results), None)
        )

    @property
    def run(self) -> Run | None:
        result = self.result
        return self.record.runs.setdefault(result, Run()) if result else None

    @property
    def tables(self) -> Tables | None:
        run = self.run
        return run.tables if run else None

    @property
    def suv_factor(self) -> float | None:
        """By the dose and weight that were typed, or else by those of the scan's file."""
        layer, choices = self.roles["scan"], self.record.choices
        if layer is None or (scan := scan_in(layer)) is None:
            return None
        try:
            dose, weight = (float(one.replace(",", ".")) for one in (choices.dose, choices.weight))
        except ValueError:
            return scan.suv_factor
        typed = Metadata(
            units=scan.units, decay_corrected=scan.decay_corrected, dose=1e6 * dose, weight=weight
        )
        return typed.suv_factor if 0 < dose < np.inf and 0 < weight < np.inf else None

    def with_the_mri(self, volume: Volume) -> Volume:
        """An image that comes after the registration moves as it would have with the others."""
        origins = [origin for origin in map(origin_of, self.layers) if origin]
        moved = [one.volume for one in origins if one.volume and one.volume.registered is not None]
        placed = [*(one.grid for one in moved), *(one.grid for one in origins if one.scan)]
        if not moved or any(volume.grid.canonical.matches(grid.canonical) for grid in placed):
            return volume
        assert moved[0].registered is not None
        return volume.moved(moved[0].registered)

    @property
    def warnings(self) -> list[str]:
        """Of the files, of each step, and of the result and its tables."""
        layer = self.roles["scan"]
        scan = None if layer is None else scan_in(layer)
        groups = [
            scan.cautions if scan else (),
            *(origin.warnings for origin in map(origin_of, self.layers) if origin),
            *self.record.warnings.values(),
            self.result.warnings if self.result else (),
            self.tables.quantities.warnings if self.tables else (),
        ]
        return list(dict.fromkeys(one for group in groups for one in group))


def may_be_same(one: str | None, other: str | None) -> bool:
    """Whether nothing in two paths says that they are of different people."""
    if not (one and other):
        return True
    if None not in (labels := {bids_label(one), bids_label(other)}):
        return len(labels) == 1
    common = len(set(Path(one).parents) & set(Path(other).parents))
    first, second = (Path(path).parts[common:] for path in (one, other))
    own, theirs = (telling_words(" ".join(parts)) for parts in (first, second))
    people = [telling_words(" ".join(filter(names_a_person, one[:-1]))) for one in (first, second)]
    if all(people) and not (people[0] & theirs or people[1] & own):
        return False
    # Such as p01_pet beside p02_roi.
    return not _numbered(own - theirs) & _numbered(theirs - own) or bool(people[0] & people[1])


def _numbered(words: set[str]) -> set[str]:
    return {re.sub(r"\d", "#", word) for word in words if re.search(r"\d\d", word)}


def kinship(image: str | None, scan: str | None) -> int:
    """How many words and numbers two paths share, such as a subject's folder or initials."""
    return len(telling_words(image) & telling_words(scan)) if may_be_same(image, scan) else -1


def home_of_scan(
    subjects: list[Subject], shown: Subject, key: str, source: str | None
) -> Subject | None:
    """The subject that has this scan, or waits for one. None if it is a new subject's."""
    candidates = [shown, *reversed(subjects)]
    waiting = (one for one in candidates if not one.scans and may_be_same(one.source, source))
    return next((one for one in candidates if key in one.scans), None) or next(waiting, None)


def home_of_image(subjects: list[Subject], shown: Subject, source: str | None) -> Subject | None:
    """The subject on show, unless the image's path speaks for another."""
    if source is None or (not shown.scans and may_be_same(shown.source, source)):
        return shown
    closest = max([shown, *reversed(subjects)], key=lambda one: kinship(source, one.source))
    return closest if may_be_same(source, closest.source) else None


def name_for(subject: Subject, scan_name: str, others: list[Subject]) -> str:
    """The first of its possible names that tells the subject apart."""
    taken = {one.name for one in others}
    fitting = (name for name in subject_names(scan_name, subject.source) if name not in taken)
    return next(fitting, f"{scan_name} {len(others) + 1}")
