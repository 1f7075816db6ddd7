"""A study's scans against its controls, as participants.tsv names them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.wording import listed, some_of
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.norms import (
    FEWEST_CONTROLS,
    Covariate,
    Norms,
    as_number,
    is_known,
    is_numeric,
)
from napari_slmm.group.participants import Controls, Participants
from napari_slmm.group.regression import reliability
from napari_slmm.kinetics.base import KEYS
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.quantification.rows import Row

PAGE = "group.html"
UNKNOWN = "n/a"
EVERYONE = "all"
OUTLYING = 3.0
"""The z beyond which a region is listed. One healthy region in 370 is."""
# A control gets a warning if this fraction of the brain's regions lie that far from the other
# controls'.
_ODD_CONTROL = 0.2


@dataclass(frozen=True, eq=False)
class Member:
    """One scan. Without a `measurement`, `fault` says why. `folder` is within the derivative."""

    participant: str
    scan: str
    folder: str
    measurement: Measurement | None
    fault: str | None = None
    messages: tuple[str, ...] = ()
    group: str = UNKNOWN
    is_control: bool = False
    given: dict[str, str] = field(default_factory=dict)
    z_scores: dict[int, float] = field(default_factory=dict)

    def value(self, label: int) -> float:
        known = self.measurement.values if self.measurement else {}
        return known[label][0] if label in known else np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Group:
    """What `analyse_study` gives. Its rows are those of the tables that it writes.

    Attributes
    ----------
    norms : Norms
        The normative data.
    z_scores : sequence of dict
        A row for each scan and region.
    regions : sequence of dict
        A row for each group and region.
    outliers : sequence of dict
        The values that lie farthest from the controls'.
    retest : sequence of dict
        Each region's test-retest reliability, if people were scanned twice.
    warnings : tuple of str
        Among them, each scan that has no measurement.

    Examples
    --------
    >>> slmm.analyse_study("study", "out", controls="group=control").z_scores[0]
    """

    name: str
    norms: Norms
    members: tuple[Member, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Group '{self.name}': {len(self.members)} scans, {len(self.norms.scans)} controls>"

    @cached_property
    def labels(self) -> list[int]:
        """The brain's regions."""
        outside = outside_the_brain(self.norms.atlas)
        return [label for label in self.norms.atlas if label not in outside]

    @cached_property
    def people(self) -> dict[str, list[list[Member]]]:
        """By group, with the controls' first: each person's scans that were measured."""
        found: dict[str, dict[str, list[Member]]] = defaultdict(lambda: defaultdict(list))
        for member in sorted(self.members, key=lambda one: not one.is_control):
            if member.measurement:
                found[member.group][member.participant].append(member)
        return {group: list(people.values()) for group, people in found.items()}

    @cached_property
    def z_scores(self) -> tuple[Row, ...]:
        return tuple(
            {"participant_id": f"sub-{member.participant}", "scan": member.scan}
            | self._about(member.group, label)
            | {KEYS[self.norms.protocol.quantity]: member.value(label), "z_score": score}
            for member in self.members
            for label, score in member.z_scores.items()
        )

    @cached_property
    def outliers(self) -> tuple[Row, ...]:
        brain = set(self.labels)
        rows = (r for r in self.z_scores if r["label"] in brain and abs(r["z_score"]) > OUTLYING)
        return tuple(sorted(rows, key=lambda row: -abs(row["z_score"])))

    @cached_property
    def regions(self) -> tuple[Row, ...]:
        """By region and group, from each person's first scan."""
        rows = []
        for label in self.norms.atlas:
            for group, people in self.people.items():
                values = np.array([scans[0].value(label) for scans in people])
                scores = np.array([scans[0].z_scores.get(label, np.nan) for scans in people])
                values = values[np.isfinite(values)]
                scores = scores[np.isfinite(scores)]
                figures = {
                    "people": len(values),
                    "mean": float(values.mean()) if len(values) else np.nan,
                    "sd": float(values.std(ddof=1)) if len(values) > 1 else np.nan,
                    "mean_z_score": float(scores.mean()) if len(scores) else np.nan,
                }
                rows.append(self._about(group, label) | figures)
        return tuple(rows)

    @cached_property
    def retest(self) -> tuple[Row, ...]:
        """By region and group, from the first two scans of those who have two."""
        twice = {group: [s for s in people if len(s) > 1] for group, people in self.people.items()}
        twice = {group: people for group, people in twice.items() if people}
        if len(twice) > 1:
            twice = {EVERYONE: [scans for people in twice.values() for scans in people]} | twice
        return tuple(
            self._about(group, label)
            | asdict(reliability(*([scans[n].value(label) for scans in people] for n in (0, 1))))
            for label in self.norms.atlas
            for group, people in twice.items()
        )

    def _about(self, group: str, label: int) -> Row:
        return {"group": group, "label": label, "name": self.norms.atlas[label].name}


def compare_with_controls(
    name: str,
    members: Sequence[Member],
    table: Participants,
    controls: Controls,
    covariates: Sequence[str],
    absent: Sequence[str],
) -> Group:
    """`absent` are the participants of the table who have no scan."""
    members = _alike([_identified(member, table, controls) for member in members])
    columns = list(dict.fromkeys(table.column(one) for one in covariates))
    chosen = _first_scans(members, columns, table)
    warnings = _membership_warnings(members, table, controls, absent)
    scans = [one.measurement for one in chosen if one.measurement]
    given = [m.given for m in chosen]
    try:
        terms = [
            Covariate.of(n, [one[n] for one in given])
            for n in columns
            if len(given) >= FEWEST_CONTROLS
        ]
        norms = Norms.of(scans, given, terms)
    except InputError as error:
        lacking = {f"sub-{m.participant}" for m in members if m.is_control and m.measurement}
        lacking -= {f"sub-{m.participant}" for m in chosen}
        if lacking:
            warnings.append(f"The table lacks a covariate of {listed(sorted(lacking))}.")
        raise InputError(" ".join([str(error), *warnings[:6]])) from None
    unlike: dict[str, list[str]] = {}
    for member in members:
        if how := member.measurement and member.measurement.protocol.other_segmenter(
            norms.protocol
        ):
            unlike.setdefault(how, []).append(member.scan)
    warnings += [f"{some_of(names)}: {how}" for how, names in unlike.items()]
    scored = []
    for member in members:
        checkpoint()
        others = [n for n, one in enumerate(chosen) if one.participant != member.participant]
        own = norms
        if len(others) < len(chosen):
            own = norms.refitted([scans[n] for n in others], [given[n] for n in others])
        scored.append(_scored(member, own, warnings))
    group = Group(name, norms, tuple(scored), ())
    return replace(
        group, warnings=tuple(dict.fromkeys([*warnings, *_norm_warnings(group, chosen)]))
    )


def _identified(member: Member, table: Participants, controls: Controls) -> Member:
    label = table.label_of(member.participant)
    if label is None:
        return member
    row = table.rows[label]
    group = row[controls.column].lower() if is_known(row[controls.column]) else UNKNOWN
    return replace(member, group=group, is_control=group in controls.values, given=row)


def _alike(members: list[Member]) -> list[Member]:
    """A scan that was not made as most controls' were loses its measurement."""
    scans = [one.measurement for one in members if one.is_control and one.measurement]
    if not scans:
        return members
    usual = max(
        scans[:: len(scans) // 10 + 1],
        key=lambda model: sum(not one.differences(model.protocol, model.regions) for one in scans),
    )
    found = []
    for member in members:
        how = member.measurement and member.measurement.differences(usual.protocol, usual.regions)
        if how:
            member = replace(member, measurement=None, fault=f"Here {'; '.join(how.values())}.")
        found.append(member)
    return found


def _first_scans(members: list[Member], columns: list[str], table: Participants) -> list[Member]:
    """Of the controls who have every covariate. A mean of two would stray less than one scan."""
    numeric = [name for name in columns if is_numeric([row[name] for row in table.rows.values()])]
    first: dict[str, Member] = {}
    for member in (one for one in members if one.is_control and one.measurement):
        has_all = all(is_known(member.given[name]) for name in columns)
        if has_all and all(as_number(member.given[name]) is not None for name in numeric):
            first.setdefault(member.participant, member)
    return list(first.values())


def _membership_warnings(
    members: list[Member], table: Participants, controls: Controls, absent: Sequence[str]
) -> list[str]:
    warnings, name = [], table.path.name
    kinds = {
        f"Not in {name}, and so in no group": [m.participant for m in members if not m.given],
        f"Without a {controls.column} in {name}, and so in no group": [
            m.participant for m in members if m.given and m.group == UNKNOWN
        ],
        f"In {name}, but without a dynamic scan": absent,
    }
    for words, labels in kinds.items():
        if labels:
            warnings.append(f"{words}: {listed(f'sub-{n}' for n in dict.fromkeys(labels))}.")
    faults = defaultdict(list)
    for member in (one for one in members if one.fault):
        faults[member.fault].append(member.scan)
    return warnings + [f"Left out: {listed(scans)}. {fault}" for fault, scans in faults.items()]


def _scored(member: Member, norms: Norms, warnings: list[str]) -> Member:
    if member.measurement is None:
        return member
    try:
        scores = norms.z_scores(member.measurement, member.given)
    except InputError as error:
        also = ", and is not among the controls" if member.is_control else ""
        warnings.append(f"sub-{member.participant} has no z scores{also}. {error}")
        return member
    if np.isnan(list(scores.values())).all():
        warnings.append(
            f"sub-{member.participant} has no z scores: the other controls are too few."
        )
    warnings += [f"sub-{member.participant}: {text}" for text in norms.warnings(member.given)]
    return replace(
        member, z_scores={n: z for n, z in scores.items() if n in member.measurement.values}
    )


def _norm_warnings(group: Group, chosen: list[Member]) -> list[str]:
    warnings, by_scan = [], defaultdict(list)
    for member in (one for one in group.members if one.measurement):
        assert member.measurement is not None
        by_scan[member.measurement.fingerprint].append(member.scan)
        scores = np.array([member.z_scores.get(label, 0) for label in group.labels])
        if member.is_control and (odd := np.mean(np.abs(scores) > OUTLYING)) > _ODD_CONTROL:
            warnings.append(
                f"The control {member.scan} is unlike the others in {odd:.0%} of the regions, and "
                "widens the norms. Look at its report."
            )
    copies = (scans for fingerprint, scans in by_scan.items() if fingerprint and len(scans) > 1)
    warnings += [f"{some_of(scans)} are copies of one scan." for scans in copies]
    lacking = [m.scan for m in chosen if m.measurement and m.measurement.classes is None]
    if lacking and group.norms.classes:
        warnings.append(f"The classes for SVCA were made without {listed(lacking)}.")
    return warnings
