"""A study's scans against its controls, as participants.tsv names them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.table import Table
from napari_slmm.core.wording import listed, some_of
from napari_slmm.group.contrast import Contrast, with_covariates
from napari_slmm.group.differences import Difference, corrected, within
from napari_slmm.group.maps import GroupMaps
from napari_slmm.group.measurement import LESION
from napari_slmm.group.members import UNKNOWN, Member, with_standing
from napari_slmm.group.norms import (
    FEWEST_CONTROLS,
    Covariate,
    Norms,
    is_known,
)
from napari_slmm.group.options import GroupOptions
from napari_slmm.group.participants import Controls, Participants, group_named
from napari_slmm.group.regression import reliability
from napari_slmm.group.sides import Sides, with_lesions_on_the_left
from napari_slmm.kinetics.base import KEYS
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.pvc.zones import MIRROR
from napari_slmm.quantification.rows import Row

PAGE = "group.html"
EVERYONE = "all"
OUTLYING = 3.0
"""The z beyond which a region is listed. One healthy region in 370 is."""
# A control gets a warning if this fraction of the brain's regions lie that far from the other
# controls'.
_ODD_CONTROL = 0.2
CONTROLS = "controls"
DIFFERENCE_COLUMNS = ("table", "group", "against", "label", "name")
_Compared = tuple[str, str, int | None, str, Difference]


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
    differences : sequence of dict
        A row for each comparison of a region, a set, a lesion or a zone.
    maps : GroupMaps or None
        The maps in MNI space, if the scans have them, and the `clusters` of a voxelwise test.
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
    options: GroupOptions = field(default_factory=GroupOptions)
    maps: GroupMaps | None = None
    folder: Path | None = None
    """Where its files were written."""

    def __repr__(self) -> str:
        return f"<Group '{self.name}': {len(self.members)} scans, {len(self.norms.scans)} controls>"

    @property
    def notes(self) -> tuple[str, ...]:
        """Which scans stood for the people who have several, and why."""
        counts = Counter(one.participant for one in self.members)
        scans: dict[tuple[str, str], list[str]] = defaultdict(list)
        for one in self.members:
            if one.stands and counts[one.participant] > 1:
                session = f"ses-{one.session}" if one.session else "one scan"
                scans[session, one.stands].append(f"sub-{one.participant}")
        return tuple(
            f"For {some_of(people, 5)}, {session} stands: {why}."
            for (session, why), people in scans.items()
        )

    @cached_property
    def labels(self) -> list[int]:
        """The brain's regions."""
        outside = outside_the_brain(self.norms.atlas)
        return [label for label in self.norms.atlas if label not in outside]

    @cached_property
    def people(self) -> dict[str, list[Member]]:
        """By group, with the controls' first: the scan that stands for each person."""
        found: dict[str, list[Member]] = defaultdict(list)
        for member in sorted(self.members, key=lambda one: not one.is_control):
            if member.stands and member.is_compared:
                found[member.group].append(member)
        return dict(found)

    @cached_property
    def contrasts(self) -> dict[str, "Contrast"]:
        """Each group against all controls, by its name."""
        controls = [one for own in self.people.values() for one in own if one.is_control]
        return {
            name: Contrast.of(own, controls, self.covariates)
            for name, own in self.people.items()
            if name != UNKNOWN and not own[0].is_control
        }

    @property
    def covariates(self) -> list[str]:
        return [one.name for one in self.norms.covariates]

    @cached_property
    def sides(self) -> Sides:
        names = [*(one.name for one in self.norms.atlas.values()), *self.sets]
        return Sides.of(names) if self.options.ipsilateral else Sides()

    @cached_property
    def sets(self) -> list[str]:
        measured = (one.measurement for one in self.members if one.stands and one.measurement)
        return list(dict.fromkeys(name for one in measured for name in one.sets))

    def name_of(self, label: int) -> str:
        return self.sides.name(self.norms.atlas[label].name)

    def own_label(self, label: int, member: Member) -> int:
        """That of the member's region which the groups have under this one."""
        name = self.norms.atlas[label].name
        source = self.sides.source(name, member)
        return label if source == name else self._labels_by_name[source]

    def values(self, label: int, members: Sequence[Member]) -> np.ndarray:
        return np.array([one.value(self.own_label(label, one)) for one in members])

    @cached_property
    def _labels_by_name(self) -> dict[str, int]:
        return {region.name: label for label, region in self.norms.atlas.items()}

    @cached_property
    def z_scores(self) -> Table:
        return Table(
            {"participant_id": f"sub-{member.participant}", "scan": member.scan}
            | self._about(member.group, label)
            | {KEYS[self.norms.protocol.quantity]: member.value(label), "z_score": score}
            for member in self.members
            for label, score in member.z_scores.items()
        )

    @cached_property
    def outliers(self) -> Table:
        brain = set(self.labels)
        rows = (r for r in self.z_scores if r["label"] in brain and abs(r["z_score"]) > OUTLYING)
        return Table(sorted(rows, key=lambda row: -abs(row["z_score"])))

    @cached_property
    def regions(self) -> Table:
        """By region and group, from the scan that stands for each person."""
        rows = []
        for label in self.norms.atlas:
            for group, people in self.people.items():
                values = self.values(label, people)
                scores = np.array(
                    [m.z_scores.get(self.own_label(label, m), np.nan) for m in people]
                )
                values = values[np.isfinite(values)]
                scores = scores[np.isfinite(scores)]
                figures = {
                    "people": len(values),
                    "mean": float(values.mean()) if len(values) else np.nan,
                    "sd": float(values.std(ddof=1)) if len(values) > 1 else np.nan,
                    "mean_z_score": float(scores.mean()) if len(scores) else np.nan,
                }
                rows.append(self._about(group, label) | {"name": self.name_of(label)} | figures)
        return Table(rows)

    @cached_property
    def differences(self) -> Table:
        """Each table's p values are corrected for their number."""
        tables = {
            "regions": list(self._of_regions()),
            "sets": list(self._of_sets()),
            "lesions": list(self._of_lesions(are_zones=False)),
            "zones": list(self._of_lesions(are_zones=True)),
        }
        rows = []
        for table, found in tables.items():
            family_wise, rate = corrected([one[-1].p for one in found])
            for at, (*about, difference) in enumerate(found):
                row = dict(zip(DIFFERENCE_COLUMNS, (table, *about), strict=False))
                p_values = {"p_fwe": float(family_wise[at]), "p_fdr": float(rate[at])}
                rows.append(row | difference._asdict() | p_values)
        return Table(rows)

    def _of_regions(self) -> Iterator[_Compared]:
        for group, contrast in self.contrasts.items():
            for label in self.labels:
                values = self.values(label, contrast.members)
                yield group, CONTROLS, label, self.name_of(label), contrast.difference(values)

    def _of_sets(self) -> Iterator[_Compared]:
        for group, contrast in self.contrasts.items():
            for name in self.sets:
                values = [
                    one.measurement.sets.get(self.sides.source(name, one), np.nan)
                    for one in contrast.members
                    if one.measurement
                ]
                yield group, CONTROLS, None, self.sides.name(name), contrast.difference(values)

    def _of_lesions(self, *, are_zones: bool) -> Iterator[_Compared]:
        """Controls have none, so each is set against its mirror, and against other groups'."""
        parts = {
            one: one.measurement.lesions.values
            for one in self.members
            if one.stands and one.measurement and one.measurement.lesions
        }
        groups: dict[str, list[Member]] = defaultdict(list)
        for member in (one for one in parts if one.group != UNKNOWN):
            groups[member.group].append(member)
        names = dict.fromkeys(name for own in parts.values() for name in own)
        for name in (one for one in names if (one != LESION) == are_zones):
            pairs = {one: own.get(name, (np.nan, np.nan)) for one, own in parts.items()}
            for group, people in groups.items():
                yield group, MIRROR, None, name, within(*np.array([pairs[m] for m in people]).T)
            for against, group in combinations(groups, 2):
                contrast = Contrast.of(groups[group], groups[against], self.covariates)
                values = [pairs[one][0] for one in contrast.members]
                yield group, against, None, name, contrast.difference(values)

    @cached_property
    def retest(self) -> Table:
        """By region and group, from the first two injections of those who had two."""
        first = {one.participant: one for one in self.members if one.stands}
        twice: dict[str, list[tuple[Member, Member]]] = defaultdict(list)
        for member in sorted(self.members, key=lambda one: not one.is_control):
            if member.is_retest:
                twice[member.group].append((first[member.participant], member))
        if len(twice) > 1:
            twice = {EVERYONE: [scans for people in twice.values() for scans in people]} | twice
        return Table(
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
    options: GroupOptions,
    absent: Sequence[str],
) -> Group:
    """`absent` are the participants of the table who have no scan."""
    members = _alike([_identified(member, table, controls) for member in members])
    columns = list(dict.fromkeys(table.column(one) for one in options.covariates))
    warnings = [*table.warnings, *controls.warnings(table)]
    warnings += _membership_warnings(members, table, controls, absent)
    members = with_standing(members, options.sessions, warnings)
    if options.ipsilateral:
        members = with_lesions_on_the_left(members, warnings)
    chosen = with_covariates([one for one in members if one.is_control and one.stands], columns)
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
        lacking = {f"sub-{m.participant}" for m in members if m.is_control and m.stands}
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
    group = Group(name, norms, tuple(scored), (), options)
    for patients, contrast in group.contrasts.items():
        warnings += contrast.warnings(patients)
    return replace(
        group, warnings=tuple(dict.fromkeys([*warnings, *_norm_warnings(group, chosen)]))
    )


def _identified(member: Member, table: Participants, controls: Controls) -> Member:
    label = table.label_of(member.participant)
    if label is None:
        return member
    cell = table.rows[label][controls.column]
    group = group_named(cell) if is_known(cell) else UNKNOWN
    given = table.covariates_of(member.participant, member.injection.session)
    return replace(member, group=group, is_control=group in controls.values, given=given)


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
