"""When each frame of a scan was acquired."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.settings import MAX_FRAMES

# Scanners round start times to whole seconds, so frames may seem to overlap by that much.
_ROUNDING_SECONDS = 1.0
# A scan that starts more seconds than this after the injection has missed the tracer's delivery,
# and fewer frames than this cannot follow it.
_LATEST_START = 180.0
_FEWEST_FRAMES = 4
# In seconds: nobody who is after kinetics puts the whole bolus into one frame, and stops so soon.
_BOLUS = 120.0
_LONGEST_STATIC = 1800.0
SECONDS_PER = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
}


class Drug(NamedTuple):
    """One that was given with the scan, at these `times` in seconds after the injection."""

    name: str
    times: tuple[float, ...]


_GROUP = re.compile(r"(?:(\d{1,9})\s*[x\u00d7*]\s*)?(\d+(?:\.\d+)?)\s*([a-z]*)")


class UnitMistake(NamedTuple):
    """What the starts and the durations must be multiplied by to be seconds."""

    cause: str
    start_factor: float
    duration_factor: float


_MISTAKES = (
    UnitMistake("the frames' durations look like minutes, and their starts like seconds", 1, 60),
    UnitMistake("the frames' starts look like minutes, and their durations like seconds", 60, 1),
    UnitMistake("the frames' durations look like milliseconds, unlike their starts", 1, 1e-3),
    UnitMistake("the frames' starts look like milliseconds, unlike their durations", 1e-3, 1),
)


def mixed_units(start: np.ndarray, duration: np.ndarray) -> UnitMistake | None:
    """The mistake without which nearly every frame would end where the next one starts."""
    if len(start) != len(duration) or len(start) < 4:
        return None
    for mistake in _MISTAKES:
        steps, lengths = np.diff(start) * mistake.start_factor, duration * mistake.duration_factor
        if (lengths > 0).all() and np.isclose(steps, lengths[:-1], rtol=0.05).mean() >= 0.75:
            return mistake
    return None


@dataclass(frozen=True, eq=False)
class Timing:
    """The frames of a scan. Gaps are allowed, and overlaps are not.

    Attributes
    ----------
    frame_start, frame_duration : ndarray (L,)
        In seconds.
    frame_mid, frame_end : ndarray (L,)
        In seconds. They follow from the other two.

    Examples
    --------
    >>> slmm.Timing([0, 60, 120], [60, 60, 300]).frame_mid
    """

    frame_start: np.ndarray
    frame_duration: np.ndarray

    def __post_init__(self) -> None:
        start = np.array(self.frame_start, dtype=float, ndmin=1)
        duration = np.array(self.frame_duration, dtype=float, ndmin=1)
        object.__setattr__(self, "frame_start", start)
        object.__setattr__(self, "frame_duration", duration)
        if start.ndim != 1 or start.shape != duration.shape or not start.size:
            raise InputError(
                f"The timing has {start.size} frame starts and {duration.size} durations."
            )
        missing = ~np.isfinite(start + duration)
        if missing.any():
            raise InputError(f"Frame {missing.argmax() + 1} has no start or no duration.")
        if (duration <= 0).any():
            frame = int((duration <= 0).argmax())
            length = "zero length" if duration[frame] == 0 else "a negative duration"
            raise InputError(f"Frame {frame + 1}, at {start[frame]:g} s, has {length}.")
        slack = np.minimum(_ROUNDING_SECONDS, 0.25 * duration[:-1])
        overlap = self.frame_end[:-1] - start[1:] > slack
        if overlap.any():
            frame = int(overlap.argmax())
            raise InputError(
                f"Frames {frame + 1} and {frame + 2} overlap: one ends at "
                f"{self.frame_end[frame]:g} s and the next starts at {start[frame + 1]:g} s."
            )

    @classmethod
    def parse(cls, schedule: str, start: float = 0.0) -> "Timing":
        """Make frames from a schedule.

        Parameters
        ----------
        schedule : str
            Counts and lengths, in seconds unless they have a unit, such as '6x10, 8x30'.
        start : float, optional
            Of the first frame, in seconds.

        Returns
        -------
        Timing
            Without gaps.
        """
        durations: list[float] = []
        for group in filter(None, map(str.strip, re.split(r"[,;+\n]", schedule.lower()))):
            match = _GROUP.fullmatch(group)
            if not match or (match[3] or "s") not in SECONDS_PER:
                raise InputError(f"Cannot read '{group}' as frames. Write them as 6x10, 8x30.")
            count = int(match[1] or 1)
            if len(durations) + count > MAX_FRAMES:
                raise InputError(f"The schedule has more than {MAX_FRAMES} frames.")
            durations += [float(match[2]) * SECONDS_PER[match[3] or "s"]] * count
        if not durations:
            raise InputError("The schedule has no frames. Write them as 6x10, 8x30.")
        return cls(start + np.cumsum([0.0, *durations[:-1]]), np.array(durations))

    def __len__(self) -> int:
        return len(self.frame_start)

    @property
    def frame_end(self) -> np.ndarray:
        return self.frame_start + self.frame_duration

    @property
    def frame_mid(self) -> np.ndarray:
        return self.frame_start + self.frame_duration / 2

    def shifted(self, seconds: float) -> "Timing":
        return Timing(self.frame_start + seconds, self.frame_duration)

    @property
    def misses_delivery(self) -> bool:
        """Whether these frames, counted from the injection, are too late or too few to show it."""
        return bool(self.frame_start[0] > _LATEST_START or len(self) < _FEWEST_FRAMES)

    @property
    def is_static(self) -> bool:
        """Whether they give a ratio, and no kinetics. Static scans often omit the injection."""
        is_brief = self.frame_duration[0] >= _BOLUS and self.frame_end[-1] <= _LONGEST_STATIC
        return self.misses_delivery or bool(is_brief)

    def matches(self, other: "Timing") -> bool:
        return len(self) == len(other) and np.allclose(
            [self.frame_start, self.frame_duration], [other.frame_start, other.frame_duration]
        )


class Untimed(Timing):
    """Stands for the one frame of a static image whose file does not say when it was taken."""

    def __init__(self) -> None:
        super().__init__(np.zeros(1), np.ones(1))

    def shifted(self, seconds: float) -> "Timing":
        return self


def frame_weights(timing: Timing | None, n_frames: int) -> np.ndarray:
    """Each frame's fraction of the scan's length; equal ones when the timing is unknown."""
    duration = np.ones(n_frames) if timing is None else timing.frame_duration
    return duration / duration.sum()


def late_weights(timing: Timing | None, n_frames: int) -> np.ndarray:
    """Weights that give the late uptake: the mean activity over the second half of the scan."""
    fraction = frame_weights(timing, n_frames)
    late = np.clip(np.cumsum(fraction) - 0.5, 0, fraction)
    return late / late.sum()
