"""The tracer in blood, which drives every tissue's TAC."""

from dataclasses import dataclass, replace

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing

_LONGEST_SCAN_SECONDS = 48 * 3600


@dataclass(frozen=True, eq=False)
class Samples:
    """One column's values where it has any, against seconds in order.

    `becquerels` is how many Bq/mL its unit stands for, if it states one.
    """

    time: np.ndarray
    values: np.ndarray
    name: str
    becquerels: float | None = None

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.time, self.values)

    def where(self, is_kept: np.ndarray) -> "Samples":
        return replace(self, time=self.time[is_kept], values=self.values[is_kept])

    def from_injection(self, value: float) -> "Samples":
        """With this value at the injection, if they begin after it."""
        if self.time[0] <= 0:
            return self
        return replace(self, time=np.append(0, self.time), values=np.append(value, self.values))


@dataclass(frozen=True, eq=False)
class BloodTables:
    """The recordings of one scan, since its injection. `name` is that of the first file.

    `kinds` has those of 'parent', 'plasma', 'blood' and 'fraction' that any of them holds.
    """

    name: str
    kinds: dict[str, list[Samples]]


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
