"""What a reader hands on: voxels, and what the file says about them."""

import re
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from napari_slmm.core.timing import Timing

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
_UNITS = {"bqml": "Bq/mL", "cnts": "counts", "gml": "g/mL", "none": None, "n/a": None, "": None}


@dataclass(frozen=True)
class Metadata:
    timing: Timing | None = None
    units: str | None = None
    injection_start: float | None = None
    decay_corrected: bool | None = None
    half_life: float | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def over(self, other: "Metadata") -> "Metadata":
        """These values, with `other`'s where there are none, and the messages of both."""
        own = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}
        own |= {"warnings": other.warnings + self.warnings, "notes": other.notes + self.notes}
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


def tidy_units(units: str) -> str | None:
    units = units.strip()
    if match := re.fullmatch(r"([kKM]?)(?i:bq\s*/\s*(?:ml|cc|cm3))", units):
        return f"{match[1].replace('K', 'k')}Bq/mL"
    return _UNITS.get(units.lower(), units)
