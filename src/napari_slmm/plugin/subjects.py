"""Which layers belong to one subject, and what each of them is taken for."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Labels

from napari_slmm.core.errors import InputError
from napari_slmm.core.naming import (
    bids_label,
    distinctive_words,
    names_a_person,
    subject_names,
    without_bids_labels,
)
from napari_slmm.core.result import Result
from napari_slmm.core.spaces import MriMove, lies_with_mri, needs_registration
from napari_slmm.core.volume import Volume
from napari_slmm.io.metadata import Metadata
from napari_slmm.kinetics.models import usual_model
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.origin import (
    Content,
    content_of,
    is_input,
    origin_of,
    results_in,
    scan_in,
    tissue_named,
    volume_of,
)
from napari_slmm.plugin.record import ROLE_NAMES, Record, Role, Run, Tables

Roles = dict[Role, Any]
_T1_NAME = re.compile(r"t1|mprage|^(orig|norm|nu)$", re.IGNORECASE)
_REFERENCE_NAME = re.compile(r"(?<![a-z])ref|cerebell|pons", re.IGNORECASE)
# Bone, scalp and CSF leave more of the brain's middle empty than this.
_MOST_HOLLOW = 0.8
# A layer keeps what it was first found to hold, however it is painted or moved.
_contents: WeakKeyDictionary[Any, Content] = WeakKeyDictionary()


def is_series(layer: Any) -> bool:
    return isinstance(layer, Image) and layer.ndim == 4 and is_input(layer)


def can_be_scan(layer: Any) -> bool:
    """A static scan has one frame, and looks like any other image."""
    is_image = isinstance(layer, Image) and layer.ndim == 3 and is_input(layer)
    return is_series(layer) or (is_image and content_in(layer).kind in ("image", "pet"))


def is_volume(layer: Any) -> bool:
    return isinstance(layer, Labels) or (isinstance(layer, Image) and layer.ndim <= 3)


def has_anatomy(roles: Roles) -> bool:
    """Whether there are labels, or both maps, to guide a run."""
    return roles["anatomy"] is not None or None not in (roles["gray"], roles["white"])


def content_in(layer: Any) -> Content:
    if layer not in _contents:
        origin, is_labels = origin_of(layer), isinstance(layer, Labels)
        content = origin and origin.content
        if content is None and isinstance(layer.data, np.ndarray) and (origin or is_labels):
            with suppress(InputError):
                content = content_of(volume_of(layer, np.eye(3)), is_labels=is_labels)
        _contents[layer] = content or Content("atlas" if is_labels else "image")
    return _contents[layer]


def own_name(layer: Any) -> str:
    """Without the subject's name, which may hold any word."""
    return without_bids_labels(layer.name.rpartition(": ")[2])


def may_be_lesion(layer: Any) -> bool:
    return content_in(layer).kind == "outline" and not _REFERENCE_NAME.search(own_name(layer))


def roles_of(record: Record, layers: list[Any]) -> Roles:
    """The user's choices, and for the other roles the latest layer whose content fits."""
    chosen = {role: one for role, one in record.chosen.items() if one is None or one in layers}
    free = [one for one in reversed(layers) if is_input(one) and one not in record.corrected]
    volumes = [one for one in free if is_volume(one)]

    def holding(kind: str) -> list[Any]:
        return [one for one in volumes if content_in(one).kind == kind]

    outlines = [one for one in holding("outline") if one not in chosen.values()]
    references = [one for one in outlines if _REFERENCE_NAME.search(own_name(one))]
    images = [one for one in holding("image") if one.ndim == 3]
    segmentations = sorted(holding("segmentation"), key=lambda one: -len(content_in(one).names))
    static = [one for one in images if content_in(one).may_be_pet and one not in chosen.values()]
    scans = [*filter(is_series, free), *holding("pet"), *static]
    scan = chosen.get("scan", next(iter(scans), None))
    images = [one for one in images if one is not scan]
    candidates: dict[Role, list[Any]] = {
        "scan": scans,
        "mri": sorted(images, key=lambda one: not _T1_NAME.search(own_name(one))),
        "roi": [one for one in outlines if one not in references],
        "reference": references,
        "mask": holding("brain"),
        "anatomy": segmentations,
        "atlas": holding("atlas"),
    }
    roles: Roles = {role: next(iter(candidates.get(role, ())), None) for role in ROLE_NAMES}
    roles |= _gray_and_white(holding("tissue")) | chosen
    if roles["anatomy"] is not None and (roles["gray"] is not None or roles["white"] is not None):
        roles |= _one_anatomy(roles, chosen)
    return roles


def _gray_and_white(maps: list[Any]) -> Roles:
    """Gray matter lies farther out."""
    inner = [one for one in maps if content_in(one).hollow < _MOST_HOLLOW]
    named = {tissue_named(own_name(one)): one for one in reversed(maps)}
    pair = inner
    if len(inner) != 2 and {"gray", "white"} <= set(named):
        pair = [named["gray"], named["white"]]
    pair = sorted(pair, key=lambda one: content_in(one).hollow)[:2]
    pair.sort(key=lambda one: -content_in(one).spread)
    return {"gray": pair[0], "white": pair[1]} if len(pair) == 2 else {}


def _one_anatomy(roles: Roles, chosen: Roles) -> Roles:
    """Of labels and maps, the maps are the finer, unless the labels have the skull and scalp."""
    names = content_in(roles["anatomy"]).names
    has_chosen_maps = chosen.get("gray") is not None or chosen.get("white") is not None
    if "anatomy" in chosen or ("Skull" in names and not has_chosen_maps):
        return {"gray": chosen.get("gray"), "white": chosen.get("white")}
    is_atlas = len(names) > 12 and roles["atlas"] is None and "atlas" not in chosen
    return {"anatomy": None, "atlas": roles["anatomy"] if is_atlas else roles["atlas"]}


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
        if self.record.static and self.record.result is None:
            return None
        results = results_in(self.layers)
        return (
            self.record.result if self.record.result in results else next(reversed(results), None)
        )

    @property
    def run(self) -> Run | None:
        result = self.result
        return self.record.runs.setdefault(result, Run()) if result else self.record.static

    @property
    def tables(self) -> Tables | None:
        run = self.run
        return run.tables if run else None

    @property
    def has_static_scan(self) -> bool:
        layer = self.roles["scan"]
        if layer is None:
            return False
        scan = scan_in(layer)
        return scan.is_static if scan else layer.ndim == 3

    def choice(self, name: str) -> Any:
        """One of the record's choices. Until a model is chosen, it is the scan's usual one."""
        value = self.record.choices.get(name)
        if name == "model" and not value:
            return usual_model(has_blood=False, is_static=self.has_static_scan)
        return value

    def path_for(self, ending: str) -> Path:
        """Beside the scan, and named for it. A name such as 'pet' has the subject's before it."""
        layer, result = self.roles["scan"], self.result
        record = (layer is not None and scan_in(layer)) or (result and result.provenance.scan)
        name = record.name if record else ""
        words = [name] if distinctive_words(name) else dict.fromkeys([self.name, name])
        stem = "_".join(re.sub(r"[^\w+-]", "_", word) for word in words if word)
        beside = Path(self.source).parent if self.source else Path()
        return beside / f"{stem}_{ending}".lstrip("_")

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
        move = MriMove.of(one.volume for one in origins if one.volume)
        scan = next((one.grid for one in origins if one.scan), None)
        if scan is None and (layer := self.roles["scan"]) and (static := origin_of(layer)):
            scan = static.grid
        return move.follow(volume, scan) if move and scan else volume

    @property
    def has_unregistered_mri(self) -> bool:
        roles = self.roles
        if roles["mri"] is None:
            return False
        mri = origin_of(roles["mri"])
        scan = None if roles["scan"] is None else origin_of(roles["scan"])
        return not (mri and mri.volume and scan) or needs_registration(mri.volume, scan.grid)

    def moves_with_mri(self, layer: Any) -> bool:
        """Whether a layer would. One that no file or step gave may lie anywhere, and does."""
        roles = self.roles
        own, scan, mri = (
            None if one is None else origin_of(one) for one in (layer, roles["scan"], roles["mri"])
        )
        return not (own and scan) or lies_with_mri(own.grid, mri.grid if mri else None, scan.grid)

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
    labels = {bids_label(one), bids_label(other)}
    if None not in labels:
        return len(labels) == 1
    common = len(set(Path(one).parents) & set(Path(other).parents))
    first, second = (Path(path).parts[common:] for path in (one, other))
    own, theirs = (distinctive_words(" ".join(parts)) for parts in (first, second))
    people = [
        distinctive_words(" ".join(filter(names_a_person, one[:-1]))) for one in (first, second)
    ]
    if all(people) and not (people[0] & theirs or people[1] & own):
        return False
    # Such as p01_pet beside p02_roi.
    return not _numbered(own - theirs) & _numbered(theirs - own) or bool(people[0] & people[1])


def _numbered(words: set[str]) -> set[str]:
    return {re.sub(r"\d", "#", word) for word in words if re.search(r"\d\d", word)}


def kinship(image: str | None, scan: str | None) -> int:
    """How many words and numbers two paths share, such as a subject's folder or initials."""
    return (
        len(distinctive_words(image) & distinctive_words(scan)) if may_be_same(image, scan) else -1
    )


def home_of_scan(
    subjects: list[Subject], shown: Subject, key: str, source: str | None
) -> Subject | None:
    """The subject that has this scan, or waits for one. None if it is a new subject's."""
    candidates = [shown, *reversed(subjects)]
    waiting = (one for one in candidates if not one.scans and may_be_same(one.source, source))
    return next((one for one in candidates if key in one.scans), None) or next(waiting, None)


def home_of_image(subjects: list[Subject], shown: Subject, source: str | None) -> Subject | None:
    """The subject on show, unless the image's path is more like another's."""
    if source is None or (not shown.scans and may_be_same(shown.source, source)):
        return shown
    closest = max([shown, *reversed(subjects)], key=lambda one: kinship(source, one.source))
    return closest if may_be_same(source, closest.source) else None


def name_for(subject: Subject, scan_name: str, others: list[Subject]) -> str:
    """The first of its possible names that tells the subject apart."""
    taken = {one.name for one in others}
    fitting = (name for name in subject_names(scan_name, subject.source) if name not in taken)
    return next(fitting, f"{scan_name} {len(others) + 1}")
