"""The tracer in blood, which drives every tissue's TAC."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing

_LONGEST_SCAN_SECONDS = 48 * 3600


Kind = Literal["plasma", "parent", "blood", "fraction", "ratio"]
KINDS: dict[Kind, str] = {
    "plasma": "plasma",
    "parent": "parent in plasma",
    "blood": "whole blood",
    "fraction": "parent fraction",
    "ratio": "plasma over whole blood",
}
ACTIVITIES: tuple[Kind, ...] = ("plasma", "parent", "blood")

# Nobody draws blood by hand this many seconds apart, or that many times in a row.
_DENSE_SECONDS = 3.0
_LEAST_DENSE = 30


@dataclass(frozen=True, eq=False)
class Samples:
    """Values against seconds, in order."""

    time: np.ndarray
    values: np.ndarray
    name: str

    def __len__(self) -> int:
        return len(self.time)

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.time, self.values)

    def where(self, is_kept: np.ndarray) -> Self:
        return replace(self, time=self.time[is_kept], values=self.values[is_kept])

    def times(self, factor: np.ndarray | float) -> Self:
        return replace(self, values=self.values * factor)

    def from_injection(self, value: float) -> Self:
        """With this value at the injection, if they begin after it."""
        if self.time[0] <= 0:
            return self
        return replace(self, time=np.append(0, self.time), values=np.append(value, self.values))

    def with_repeats_averaged(self) -> Self:
        time, index = np.unique(self.time, return_inverse=True)
        return replace(self, time=time, values=np.bincount(index, self.values) / np.bincount(index))

    @cached_property
    def is_dense(self) -> np.ndarray:
        """Which of them are an autosampler's, or points of another tool's curve."""
        gaps = np.diff(self.time, prepend=-np.inf, append=np.inf)
        is_close = (gaps > 0) & (gaps <= _DENSE_SECONDS)
        return (is_close[1:] | is_close[:-1]) & (is_close.sum() >= _LEAST_DENSE)

    def has_any_at(self, time: np.ndarray) -> np.ndarray:
        """To a second, since two tables may round the time of one tube differently."""
        return np.searchsorted(self.time, time - 1) < np.searchsorted(self.time, time + 1)

    def is_dense_at(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.time, self.is_dense, left=0, right=0) == 1

    @property
    def is_continuous(self) -> bool:
        return bool(self.is_dense.any())


@dataclass(frozen=True, eq=False, kw_only=True)
class Series(Samples):
    """One column of a blood table, with all that its file or the user says of it.

    Its times count from the injection. None stands for what nobody has said.
    """

    file: str
    heading: str
    kind: Kind | None = None
    unit: str | None = None
    site: Literal["artery", "vein"] | None = None
    is_decay_corrected: bool | None = None
    corrected_to: float = 0.0
    """The time to which it is corrected for decay: that of its table's zero, unless it says."""
    half_life: float | None = None
    is_dispersion_corrected: bool | None = None
    dispersion: float | None = None
    """The time constant of its tubing, in seconds."""
    is_named: bool = True
    """False if it was only found beside a table that the user named."""
    is_stated: bool = False
    """Whether the user has said what it holds."""
    remarks: tuple[str, ...] = ()
    """What was done to it."""
    why_unused: str | None = None
    left_out: Samples | None = None

    def remarked(self, remark: str, **changes: Any) -> Self:
        return replace(self, remarks=(*self.remarks, remark), **changes)

    def unused(self, why: str) -> Self:
        return replace(self, why_unused=why)

    def how_to_state(self, holds: str) -> str:
        return how_to_state(f"{self.file}:{self.heading}", holds)


def how_to_state(name: str, holds: str = "...") -> str:
    """The option for this heading or file, without the signs that part its entries."""
    return f'--blood-series "{re.sub("[,=]", " ", name)}={holds}"'


@dataclass(frozen=True, eq=False)
class BloodTables:
    """The recordings of one scan. `name` is that of the first file."""

    name: str
    series: tuple[Series, ...]
    free_fraction: float | None = None
    entities: dict[str, str] = field(default_factory=dict)
    """The subject and session that the files are named for."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class InputFunction:
    """Parent tracer in plasma, and activity in whole blood, against seconds since injection."""

    time: np.ndarray
    plasma: np.ndarray
    whole_blood: np.ndarray

    @classmethod
    def built_in(cls, arrival: float = 15.0) -> "InputFunction":
        """A bolus with a three-exponential washout in kBq/mL, shaped like a TSPO tracer's."""
        time = np.arange(4 * 3600.0)
        t = np.maximum(time - arrival, 0) / 60
        rise = 1 - np.exp(-6 * t)
        plasma = 1100 * t * np.exp(-4 * t) + rise * (18 * np.exp(-0.25 * t) + 2.5 * np.exp(-t / 45))
        metabolites = 6 * (1 - np.exp(-0.12 * t))
        return cls(time, plasma, 0.8 * plasma + metabolites)

    def plasma_each_second(self, timing: Timing) -> np.ndarray:
        return self._each_second(self.plasma, timing)

    def blood_tac(self, timing: Timing) -> np.ndarray:
        return frame_means(self._each_second(self.whole_blood, timing), timing)

    def _each_second(self, values: np.ndarray, timing: Timing) -> np.ndarray:
        if not 0 < timing.frame_end[-1] < _LONGEST_SCAN_SECONDS:
            raise InputError(f"The scan ends {timing.frame_end[-1]:g} s after the injection.")
        seconds = np.arange(np.ceil(timing.frame_end[-1]) + 1) + 0.5
        return np.maximum(np.interp(seconds, self.time, values, left=0), 0)


def frame_means(each_second: np.ndarray, timing: Timing) -> np.ndarray:
    integral = np.concatenate([[0], np.cumsum(each_second)])
    start, end = np.interp(
        [timing.frame_start, timing.frame_end], np.arange(len(integral)), integral
    )
    return (end - start) / timing.frame_duration
