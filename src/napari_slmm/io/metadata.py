"""What a reader hands on: voxels, what the file says about them, and their place on one time line.

Each file counts from a zero of its own: BIDS from TimeZero, DICOM as read here from the first
frame, a SIF and most tables from the injection. So a time is only carried from one file to
another through an event that both know: the first frame's start, or the injection.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from napari_slmm.core.timing import Drug, Timing, mixed_units

DAY = 86400.0
# In seconds: clocks in one department agree this well.
_SAME_MOMENT = 60.0
# After this many half-lives, too little is left to scan.
_MOST_HALF_LIVES = 8
# In seconds after the injection: a bolus has reached the artery by then.
_LATEST_ARRIVAL = 300.0
Placed = tuple[float | None, tuple[str, ...]]
"""The injection in seconds, if it is known, and any warnings."""


def within_day(seconds: float) -> float:
    """The difference between two times of day, across midnight if that is shorter."""
    return (seconds + DAY / 2) % DAY - DAY / 2


def frames_from(start: np.ndarray, duration: np.ndarray, source: str) -> tuple[Timing, list[str]]:
    """Frames in seconds, also if one of the two lists was written in another unit."""
    mistake = mixed_units(start, duration)
    if mistake is None:
        return Timing(start, duration), []
    timing = Timing(start * mistake.start_factor, duration * mistake.duration_factor)
    return timing, [f"In {source}, {mistake.cause}. They were read so: check them."]


def carry_injection(injection: float | None, known_on: Timing | None, to: Timing) -> Placed:
    """The injection on the clock of the frames `to`, from a file that times the same frames."""
    if injection is None or known_on is None:
        return injection, ()
    first = float(to.frame_start[0])
    other_first = float(known_on.frame_start[0])
    delay = other_first - injection
    if abs(first - other_first) <= 1:
        return injection, ()
    if first == 0:
        return -delay, ()
    if abs(first - delay) <= _SAME_MOMENT:
        return 0.0, ()
    warning = (
        f"The frame times start at {first:g} s, and are taken to count from the injection. By the "
        f"scan's own files, it starts {delay:g} s after the injection."
    )
    return 0.0, (warning,)


def dated_injection(seconds: float, is_dated: bool, length: float, half_life: float) -> Placed:
    """The injection from a difference of two moments, whose dates an anonymiser may have moved.

    `length` is the scan's, and `half_life` is 0 if unknown.
    """
    earliest = -(_MOST_HALF_LIVES * half_life or DAY)
    if is_dated and earliest <= seconds < max(length, 1):
        return seconds, ()
    seconds = within_day(seconds)
    if seconds > length and seconds - DAY >= earliest and half_life:
        seconds -= DAY
    if not half_life or seconds - DAY < earliest:
        return seconds, ()
    warning = (
        f"The day of the injection is not recorded. It is taken to be {-seconds / 3600:.1f} hours "
        "before the scan, and may be whole days earlier."
    )
    return seconds, (warning,)


def checked_injection(injection: float | None, timing: Timing | None) -> Placed:
    if injection is None or timing is None or injection < timing.frame_end[-1]:
        return injection, ()
    return None, (
        f"The injection is recorded at {injection:g} s, after the last frame ends at "
        f"{timing.frame_end[-1]:g} s. That cannot be, so times count from time zero instead.",
    )


def blood_warnings(since_injection: np.ndarray, activity: np.ndarray) -> list[str]:
    """Whether the blood rises when the injection says that it should."""
    arrival = since_injection[np.argmax(activity > 0.1 * activity.max())]
    if 0 <= arrival <= _LATEST_ARRIVAL:
        return []
    when = f"{-arrival:g} s before" if arrival < 0 else f"only {arrival:g} s after"
    return [
        f"The blood rises {when} the injection. Check InjectionStart, and that the samples count "
        "from the same zero: TimeZero in BIDS, and the injection in other tables."
    ]


_HALF_LIFE_SECONDS = {
    "c11": 1221.8,
    "n13": 597.9,
    "o15": 122.24,
    "f18": 6586.2,
    "cu64": 45723.6,
    "ga68": 4062.6,
    "rb82": 75.45,
    "zr89": 282276.0,
    "i124": 360806.0,
}
_UNITS = {
    "bqml": "Bq/mL",
    "cnts": "counts",
    "propcnts": "counts",
    "gml": "g/mL",
    "none": None,
    "n/a": None,
    "": None,
}


@dataclass(frozen=True)
class Metadata:
    timing: Timing | None = None
    units: str | None = None
    injection_start: float | None = None
    decay_corrected: bool | None = None
    half_life: float | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    tracer: str | None = None
    dose: float | None = None
    """In Bq, as it was at the time to which the image is corrected for decay."""
    weight: float | None = None
    """In kg."""
    fields: dict[str, Any] = field(default_factory=dict)
    """All that the file says, as a BIDS sidecar has it, to be handed on to the scan's copies."""
    corrected_to: float | None = None
    """The time to which the image is corrected for decay, on the clock of its frames."""
    drug: Drug | None = None
    time_zero: float | None = None
    """The time of day at which its clock starts, in seconds."""

    @property
    def since_injection(self) -> Timing | None:
        return self.timing and self.timing.shifted(-(self.injection_start or 0))

    @property
    def suv_factor(self) -> float | None:
        if self.units == "SUV":
            return 1.0
        per_ml = becquerels((self.units or "").removesuffix("/mL"))
        if not (per_ml and self.dose and self.weight) or self.decay_corrected is False:
            return None
        return per_ml * 1000 * self.weight / self.dose

    def over(self, other: "Metadata") -> "Metadata":
        """These values, with `other`'s where there are none, and the messages of both."""
        own = {name: value for name, value in vars(self).items() if value is not None}
        own["fields"] = other.fields | self.fields
        own |= {"warnings": other.warnings + self.warnings, "notes": other.notes + self.notes}
        if self.timing and self.injection_start is None:
            own["injection_start"], warnings = carry_injection(
                other.injection_start, other.timing, self.timing
            )
            own["warnings"] += warnings
        if self.timing and other.timing:
            later = float(self.timing.frame_start[0] - other.timing.frame_start[0])
            if self.corrected_to is None and other.corrected_to is not None:
                own["corrected_to"] = other.corrected_to + later
        return replace(other, **own)


@dataclass(frozen=True, eq=False)
class StoredImage:
    """`data` is (x, y, z, t). `identifiers` are the patient's, which must go no further."""

    data: np.ndarray
    affine: np.ndarray
    space: int = 1
    metadata: Metadata = field(default_factory=Metadata)
    identifiers: tuple[str, ...] = field(default=(), repr=False)
    parts: frozenset[Path] = frozenset()
    """The files of a DICOM series or an Analyze pair, any one of which opens the whole."""


def half_life_of(radionuclide: str) -> float | None:
    """In seconds, for spellings such as F18, 18F, F-18 and [18F]."""
    letters, digits = (re.sub(other, "", radionuclide.lower()) for other in ("[^a-z]", r"\D"))
    return _HALF_LIFE_SECONDS.get(letters + digits)


def half_life_of_tracer(tracer: str | None) -> float | None:
    """By the radionuclide in a name such as [11C]PBR28. FDG is made with no other."""
    name = (tracer or "").lower()
    found = re.search(r"(?<![a-z\d])(11c|13n|15o|18f|68ga|(c-?11|o-?15|f-?18|ga-?68)(?!\d))", name)
    return half_life_of(found[0] if found else "f18" if "fdg" in name else "")


def becquerels(unit: str) -> float | None:
    """How many there are in a unit such as kBq or mCi. No PET quantity is in millibecquerels."""
    match = re.fullmatch("([knmug\u00b5\u03bc]?)(bq|ci)", unit.strip().lower())
    if match and match[2] == "bq":
        return {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.get(match[1])
    return match and 3.7e10 * {"": 1, "m": 1e-3, "n": 1e-9}.get(match[1], 1e-6)


_MILLILITRES = {"": 1.0, "ml": 1.0, "cc": 1.0, "ccm": 1.0, "cm3": 1.0, "g": 1.0, "l": 1e3}
_MILLILITRES |= dict.fromkeys(("ul", "\u03bcl", "mm3"), 1e-3)
_NO_UNIT = re.compile(r"|a\.?u\.?|arb.*|unknown|n/?a|none|unitless|1|1/1|\.")


def _plain_unit(unit: str | None) -> str:
    """Such as kbq/ml for 'kBq mL-1'."""
    plain = re.sub(r"\^|\.$", "", normalize("NFKC", unit or "").strip().lower())
    plain = re.sub(r"[\s.*\u00b7]+(\w+)[-\u2212]1$", r"/\1", plain)
    return re.sub(r"\s*(/|_| per )\s*", "/", plain)


def stated_unit(unit: str | None) -> str | None:
    """None for one that says nothing, such as 'a.u.'."""
    return None if _NO_UNIT.fullmatch((unit or "").strip().lower()) else unit


def becquerels_per_ml(unit: str | None) -> float | None:
    """For a concentration such as kBq/cc. BIDS data sets and bloodstream often write only kBq."""
    activity, _, volume = _plain_unit(unit).partition("/")
    size = 1 / 60 if activity == "dpm" else becquerels(activity)
    return size / _MILLILITRES[volume] if size and volume in _MILLILITRES else None


def is_per_gram(unit: str | None) -> bool:
    return bool(becquerels_per_ml(unit)) and _plain_unit(unit).endswith("/g")


def unit_factor(unit: str, to: str) -> float | None:
    """What values in one stated unit are multiplied by to be in another, if that can be told."""
    own, other = becquerels_per_ml(unit), becquerels_per_ml(to)
    if own and other:
        return own / other
    plain = {
        re.sub(r"^(suv.*|g/ml)$", "suv", re.sub("/(cc|ccm|cm3)", "/ml", _plain_unit(one)))
        for one in (unit, to)
    }
    return 1.0 if len(plain) == 1 else None


def decayed(dose: float | None, seconds: float | None, half_life: float | None) -> float | None:
    """What is left of a dose after some time, where that can be told."""
    if not dose or dose < 0 or seconds is None or (seconds and not half_life):
        return None
    half_lives = seconds / half_life if half_life else 0
    return dose * 0.5**half_lives if abs(half_lives) < 30 else None


def dose_fields(dose: float, weight: float, corrected_to: float | None) -> dict[str, Any]:
    """From Bq at the injection, kg, and the time to which the image is corrected for decay."""
    found: dict[str, Any] = {"BodyWeight": weight, "BodyWeightUnits": "kg"} if weight > 0 else {}
    if dose > 0 and corrected_to is not None:
        found |= {"InjectedRadioactivity": dose / 1e6, "InjectedRadioactivityUnits": "MBq"}
        found["ImageDecayCorrectionTime"] = corrected_to
    return found


def tidy_units(units: str) -> str | None:
    units = units.strip()
    if match := re.fullmatch(r"([kKM]?)(?i:bq\s*/\s*(?:ml|cc|cm3))", units):
        return f"{match[1].replace('K', 'k')}Bq/mL"
    return _UNITS.get(units.lower(), units)
