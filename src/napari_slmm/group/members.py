"""A study's scans as its group level knows them, and which of them stands for each person."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import listed, some_of
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.norms import as_number

UNKNOWN = "n/a"
_FIRST = re.compile(r"pre.*|base.*|bl\d*|before|test|first|screening", re.IGNORECASE)


class Injection(NamedTuple):
    """Scans with the same one are runs, reconstructions or copies of one measurement."""

    participant: str
    session: str | None
    tracer: str | None
    number: int
    """Among that session's injections of the tracer, in their order."""
    drug: str | None = None
    """One that was given with it, such as a blocker."""


@dataclass(frozen=True, eq=False)
class Member:
    """One scan. Without a `measurement`, `fault` says why. `folder` is within the derivative."""

    injection: Injection
    scan: str
    folder: str
    kind: str = ""
    """Its entities but for the person, the session and the run, such as 'trc-pib_rec-osem'."""
    date: datetime | None = None
    measurement: Measurement | None = None
    fault: str | None = None
    messages: tuple[str, ...] = ()
    group: str = UNKNOWN
    is_control: bool = False
    given: dict[str, str] = field(default_factory=dict)
    stands: str | None = None
    """Why it stands for its person in the norms and the comparisons, if it does."""
    is_retest: bool = False
    is_mirrored: bool = False
    """Whether its left and right change places, so that the lesions' side is the left."""
    is_compared: bool = True
    """False if it has no such side."""
    z_scores: dict[int, float] = field(default_factory=dict)

    @property
    def participant(self) -> str:
        return self.injection.participant

    @property
    def session(self) -> str:
        return self.injection.session or ""

    def value(self, label: int) -> float:
        known = self.measurement.values if self.measurement else {}
        return known[label][0] if label in known else np.nan


def with_standing(
    members: Sequence[Member], sessions: Sequence[str], warnings: list[str]
) -> list[Member]:
    """Each person's first injection without a drug stands for them, and the next is the retest.

    `sessions` is their order, if the user has stated it.
    """
    people: dict[str, list[Member]] = defaultdict(list)
    for member in members:
        people[member.participant].append(member)
    stated = [one.strip().removeprefix("ses-").lower() for one in sessions]
    if unknown := set(stated) - {one.session.lower() for one in members}:
        raise InputError(f"No scan is of the session {listed(sorted(unknown))} (--sessions).")
    measured = [one for one in members if one.measurement]
    controls = [one for one in measured if one.is_control] or measured
    drug = _most_common(controls, lambda one: one.injection.drug or "")[:1]
    kinds = _most_common(
        [m for m in controls if [m.injection.drug or ""] == drug], lambda m: m.kind
    )
    usual = _Usual(next(iter(drug), "") or None, next(iter(kinds), ""))
    changed: dict[Member, Member] = {}
    for scans in people.values():
        changed |= _of_person(scans, usual, stated, warnings)
    found = [changed.get(one, one) for one in members]
    if len(kinds) > 1:
        warnings.append(
            f"The controls have {listed(one or 'a plain scan' for one in kinds)} alike, and "
            f"{kinds[0] or 'the plain scan'} was taken. --filter chooses another."
        )
    warnings += _unevenness(found, usual, is_stated=bool(stated))
    return found


class _Usual(NamedTuple):
    """What most controls' scans are like."""

    drug: str | None
    kind: str

    def rank(self, member: Member) -> tuple[bool, bool]:
        return member.injection.drug != self.drug, member.kind != self.kind


def _most_common(members: Sequence[Member], feature: Callable[[Member], str]) -> list[str]:
    """Those that most people have, by the alphabet."""
    counts = Counter(own for _, own in {(one.participant, feature(one)) for one in members})
    return sorted(own for own, count in counts.items() if count == max(counts.values()))


def _of_person(
    scans: list[Member], usual: _Usual, stated: list[str], warnings: list[str]
) -> dict[Member, Member]:
    """The scan that stands and its retest, each with what it becomes."""
    measured = [one for one in scans if one.measurement]
    if not measured:
        return {}
    best = min(map(usual.rank, measured))
    rivals = [one for one in scans if usual.rank(one) == best]
    order = (_in_order(rivals, stated) or _measured_in_order(rivals, stated))[0]
    first, *later = (one for one in order if one.measurement)
    drug = first.injection.drug
    if drug != usual.drug:
        state = f"under {drug}" if drug else f"without {usual.drug}"
        outcome = ", and is left out of the norms and the groups" if first.is_control else ""
        warnings.append(f"{first.scan} was made {state}, unlike most controls' scans{outcome}.")
        if first.is_control:
            return {}
    if order[0].injection != first.injection:
        warnings.append(
            f"{first.scan} stands for sub-{first.participant}, since the earlier {order[0].scan} "
            "has no result that can be used."
        )
    found = {first: replace(first, stands=_reason(first, order, scans, stated))}
    assert first.measurement is not None
    for other in later:
        is_copy = (
            other.measurement and other.measurement.fingerprint == first.measurement.fingerprint
        )
        is_alike = (other.kind, other.injection.drug) == (first.kind, drug)
        if is_alike and other.injection != first.injection and not is_copy:
            return found | {other: replace(other, is_retest=True)}
    return found


def _reason(first: Member, rivals: list[Member], scans: list[Member], stated: list[str]) -> str:
    """`rivals` are those of the person's `scans` that are like it, in their order."""
    reasons = []
    others = [one for one in scans if one is not first]
    has_sessions = any(one.session != first.session for one in others)
    if rivals[0].injection != first.injection:
        reasons.append("the first that has a result")
    elif has_sessions and (how := _why_first(first, (scans, rivals), stated)):
        reasons.append(f"the first session {how}")
    elif any(one.injection != first.injection for one in rivals):
        reasons.append("the session's first injection")
    if drugs := sorted({one.injection.drug or "" for one in others} - {first.injection.drug, ""}):
        reasons.append(f"not under {listed(drugs)}")
    if any(one.kind != first.kind for one in others):
        reasons.append(f"{first.kind or 'the plain scan'}, as of most controls")
    return "; ".join(reasons) or ("the only scan with a result" if others else "the only scan")


def _why_first(first: Member, choices: Sequence[list[Member]], stated: list[str]) -> str | None:
    for scans in choices:
        order = _in_order(scans, stated)
        is_a_choice = len({one.session for one in scans}) > 1
        if order and is_a_choice and order[0][0].session == first.session:
            return order[1]
    return None


def _in_order(scans: list[Member], stated: list[str]) -> tuple[list[Member], str] | None:
    """From the first, and how that is known. None if it is not."""
    sessions: dict[str, Member] = {}
    for one in scans:
        sessions.setdefault(one.session, one)
    names = list(sessions)
    ways: dict[str, list[Any]] = {
        "as stated": [[*stated, n.lower()].index(n.lower()) for n in names] if stated else [None],
        "by date": [one.date for one in sessions.values()],
        "by age": [as_number(one.given.get("age")) for one in sessions.values()],
        "by its number": _numbers_in(names),
        "by its name": [not _FIRST.fullmatch(name) for name in names],
    }
    for how, keys in ways.items():
        if len(names) == 1 or (None not in keys and keys.count(min(keys)) == 1):
            key = dict(zip(names, keys, strict=True)) if len(names) > 1 else {names[0]: 0}
            return sorted(scans, key=lambda m: (key[m.session], m.session, m.injection.number)), how
    return None


def _measured_in_order(scans: list[Member], stated: list[str]) -> tuple[list[Member], str]:
    found = _in_order([one for one in scans if one.measurement], stated)
    if found is None:
        names = list(dict.fromkeys(one.session for one in scans))
        raise InputError(
            f"sub-{scans[0].participant} has the sessions {listed(names)}, and nothing says which "
            "is to stand for the person. List them with that one first, as in --sessions "
            f"{','.join(names)}, or give their acq_time in sub-{scans[0].participant}_sessions.tsv."
        )
    return found


def _numbers_in(names: list[str]) -> list[Any]:
    """Of names such as 1 and 2, v01 and v02, or a and b. [None] for any others."""
    if all(len(name) == 1 and name.isalpha() for name in names):
        return [name.lower() for name in names]
    if len({re.sub(r"[0-9]+", "#", name.lower()) for name in names}) > 1:
        return [None]
    return [[int(number) for number in re.findall(r"[0-9]+", name)] for name in names]


def _unevenness(members: list[Member], usual: _Usual, *, is_stated: bool) -> list[str]:
    """Warnings, if people do not stand with like scans."""
    warnings, standing = [], [one for one in members if one.stands]
    if unlike := [one.scan for one in standing if one.kind != usual.kind]:
        warnings.append(
            f"Unlike most controls' scans, these are not the {usual.kind or 'plain scan'}: "
            f"{some_of(unlike)}."
        )
    # A name such as 'post' says what was done, where a number only counts the visits.
    first = {one.participant: one.session for one in standing}
    later = {m.session for m in members if m.is_retest and m.session != first[m.participant]}
    odd = [one.scan for one in standing if one.session in later and not one.session.isdecimal()]
    if odd and not is_stated:
        warnings.append(
            f"{some_of(odd)}: this session stands for the person, and is the second of others. If "
            "the sessions differ in more than their date, choose one with --sessions."
        )
    return warnings
