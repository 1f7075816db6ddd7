"""What a reader hands on: voxels, and what the file says about them."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.timing import Timing
from napari_slmm.io.clock import carry_injection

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
            own["injection_start"], doubts = carry_injection(
                other.injection_start, other.timing, self.timing
            )
            own["warnings"] += doubts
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


def becquerels(unit: str) -> float | None:
    """How many there are in a unit such as kBq or mCi. No PET quantity is in millibecquerels."""
    match = re.fullmatch("([knmug\u00b5\u03bc]?)(bq|ci)", unit.strip().lower())
    if match and match[2] == "bq":
        return {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.get(match[1])
    return match and 3.7e10 * {"": 1, "m": 1e-3, "n": 1e-9}.get(match[1], 1e-6)


def becquerels_per_ml(unit: str | None) -> float | None:
    """For a concentration such as kBq/cc. BIDS data sets and bloodstream often write only kBq."""
    match = re.fullmatch(r"(\w+)\s*(/\s*(ml|cc|cm3|g))?", (unit or "").strip().lower())
    return becquerels(match[1]) if match else None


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
