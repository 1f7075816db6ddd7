"""What a lesion's zones say together: its asymmetry, and whether its rim is active."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.quantification.models.base import KineticModel
from napari_slmm.quantification.rows import with_error

USUAL_SHELLS, USUAL_RIM_RULE = (3.0, 6.0), "1.2*normal"
NORMAL_WHITE, NORMAL_WHITE_LABEL = "normal-appearing white matter", -1
_WIDEST_MM = 40
# No scan places the edge between two zones to a millimetre, so each may have this share of the step
# to its neighbour.
_OF_STEP = 0.15
_YARDSTICKS = {
    "normal": "normal tissue (normal-appearing white matter for a lesion in white matter, and "
    "else the mirror)",
    "nawm": NORMAL_WHITE,
    "mirror": "the mirror",
    "core": "the core",
}
_TERM = re.compile(rf"(\d*\.?\d+)?\s*[*x\u00d7]?\s*({'|'.join(_YARDSTICKS)})?")


def checked_shells(shells: Sequence[float] | float | None) -> tuple[float, ...]:
    try:
        ends = np.atleast_1d(np.array(USUAL_SHELLS if shells is None else shells, float)).tolist()
    except (TypeError, ValueError) as error:
        raise InputError(f"The shells must be distances in mm, not {shells!r}.") from error
    ends = ends[1:] if ends[:1] == [0] else ends
    rise = all(near < far for near, far in pairwise([0, *ends]))
    if not (0 < len(ends) <= 10 and rise and ends[-1] <= _WIDEST_MM):
        raise InputError(
            f"The shells are where each one ends: up to 10 rising distances of at most "
            f"{_WIDEST_MM} mm, such as 3,6. These are {shells!r}."
        )
    return tuple(ends)


@dataclass(frozen=True)
class RimRule:
    """A rim is active if it exceeds every one of the `terms`: a factor, times a zone or 1."""

    terms: tuple[tuple[float, str | None], ...]

    @classmethod
    def parse(cls, text: str | float | None) -> "RimRule":
        terms = []
        for part in str(USUAL_RIM_RULE if text is None else text).lower().split(","):
            match = _TERM.fullmatch(part.strip())
            # A decimal comma would leave a whole number on its own.
            is_torn = "," in str(text) and part.strip().isdecimal()
            if not (match and any(match.groups())) or is_torn:
                raise InputError(
                    f"The rule for an active rim cannot be '{text}'. It is a value such as 1.5, "
                    f"or a factor on {', '.join(_YARDSTICKS)}, such as 1.2*mirror. Several go "
                    "between commas."
                )
            terms.append((float(match[1] or 1), match[2]))
        return cls(tuple(terms))

    def __str__(self) -> str:
        words = (f"{n:g} times {_YARDSTICKS[of]}" if of else f"{n:g}" for n, of in self.terms)
        return f"A rim is active if it exceeds {' and '.join(words)}."

    def verdict(self, rim: float, others: Mapping[str, float]) -> bool | None:
        """None if a zone that it needs has no value."""
        needed = np.array([factor * (others[of] if of else 1) for factor, of in self.terms])
        return None if np.isnan([rim, *needed]).any() else bool((rim > needed).all())


def with_doubt_of_edges(
    rows: Sequence[dict[str, Any]], model: KineticModel
) -> tuple[dict[str, Any], ...]:
    """The `rows` run outwards for each lesion. A mirror has no distance, and no neighbour."""
    key, steps = model.quantity.key, np.zeros(len(rows) + 1)
    for at, (inner, outer) in enumerate(pairwise(rows), 1):
        if inner["lesion"] == outer["lesion"] and inner["distance_mm"] < outer["distance_mm"]:
            steps[at] = np.nan_to_num(inner[key] - outer[key])
    doubts = _OF_STEP * np.hypot(steps[1:], steps[:-1])
    return tuple(
        with_error(row, np.hypot(row[f"{key}_se"], doubt), model)
        for row, doubt in zip(rows, doubts, strict=True)
    )


def asymmetry(lesion: Mapping[str, Any], mirror: Mapping[str, Any], key: str) -> dict[str, float]:
    """The difference of two rows over their mean. Its error takes theirs as independent."""
    own, other = np.float64(lesion[key]), np.float64(mirror[key])
    with np.errstate(all="ignore"):
        index = 2 * (own - other) / (own + other)
        error = (
            4
            * np.hypot(other * lesion[f"{key}_se"], own * mirror[f"{key}_se"])
            / (own + other) ** 2
        )
    return {"asymmetry": float(index), "asymmetry_se": float(error)}
