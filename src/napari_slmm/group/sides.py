"""Left and right as ipsilateral and contralateral, for a study of one-sided lesions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.group.members import Member
from napari_slmm.io.tables.label_sets import left_and_right, with_side_named

# Of a person's lesions, by volume. A large stroke's mask strays a little over the midline.
_ONE_SIDED = 0.85


@dataclass(frozen=True)
class Sides:
    """By the name of a region or a set: its twin on the other side, and what it is now called."""

    opposite: dict[str, str] = field(default_factory=dict)
    called: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Sequence[str]) -> "Sides":
        """The left stands for the lesions' side."""
        found = cls()
        for left, right in left_and_right(names):
            found.opposite.update({left: right, right: left})
            found.called[left] = with_side_named(left, "ipsilateral")
            found.called[right] = with_side_named(right, "contralateral")
        return found

    def name(self, name: str) -> str:
        return self.called.get(name, name)

    def source(self, name: str, member: Member) -> str:
        """The region of the member's that goes under this name."""
        return self.opposite.get(name, name) if member.is_mirrored else name


def with_lesions_on_the_left(members: Sequence[Member], warnings: list[str]) -> list[Member]:
    """Those with a lesion on the right are mirrored, and as large a share of those without any.

    The healthy brain's own asymmetry is then the same in all groups. Whoever has lesions on both
    sides has no such side, and no longer stands.
    """
    standing = [one for one in members if one.stands]
    lefts = {
        m: m.measurement.lesions.left_fraction
        for m in standing
        if m.measurement and m.measurement.lesions
    }
    if not lefts:
        raise InputError("--ipsilateral needs lesions, and no scan was run with a lesion mask.")
    if unknown := [one.scan for one, left in lefts.items() if np.isnan(left)]:
        raise InputError(
            f"The side of the lesions is not recorded for {some_of(unknown)}. Run these again "
            "(--overwrite), with a T1 or an anatomy."
        )
    is_right = {m: left < 0.5 for m, left in lefts.items() if max(left, 1 - left) >= _ONE_SIDED}
    if not is_right:
        raise InputError("--ipsilateral needs one-sided lesions, and everyone's lie on both sides.")
    on_both = [one for one in lefts if one not in is_right]
    if on_both:
        warnings.append(
            "With lesions on both sides, and so left out of the groups and their comparisons: "
            f"{some_of((one.scan for one in on_both), 30)}."
        )
    share = float(np.mean(list(is_right.values())))
    for group in dict.fromkeys(one.group for one in standing):
        plain = [one for one in standing if one.group == group and one not in lefts]
        turns = np.diff(np.floor(share * np.arange(len(plain) + 1) + 0.5))
        is_right |= zip(plain, turns > 0, strict=True)
    mirrored = {one.participant for one, is_turned in is_right.items() if is_turned}
    return [
        replace(one, is_mirrored=one.participant in mirrored, is_compared=one not in on_both)
        for one in members
    ]
