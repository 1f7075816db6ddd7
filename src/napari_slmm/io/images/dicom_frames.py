"""The order and times of a DICOM series' frames, and the injection among them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
from pydicom import Dataset

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.io import metadata
from napari_slmm.io.images import dicom_headers as fields
from napari_slmm.io.images.dicom_headers import (
    Plane,
    items,
    number,
    seconds_between,
    series_moment,
    text,
)
from napari_slmm.io.metadata import Metadata, decayed, dose_fields

Stacks = list[list[Plane]]
"""By slice, and then by frame."""
_COUNTERS: tuple[Callable[[Plane], float | None], ...] = (
    lambda plane: plane.reference,
    lambda plane: plane.rank,
)
# A dose below this is in MBq, and a weight above that in grams, whatever the standard says.
_LEAST_BQ = 1e4
_MOST_KG = 1000


def order_frames(header: Dataset, stacks: Stacks) -> tuple[Stacks, Metadata]:
    """The stacks in the order of time, and what the series says. Zero is the first frame's start.

    Anonymisers rewrite dates and times, but leave the scanner's own counters alone.
    """
    tracer = [*items(header, "RadiopharmaceuticalInformationSequence"), Dataset()][0]
    half_life = max(number(tracer, "RadionuclideHalfLife") or 0, 0)
    counted = [order for key in _COUNTERS if (order := _sorted_by(stacks, key))]
    zero = stacks[0][0].start
    timed = _sorted_by(
        stacks, lambda p: seconds_between(zero, p.start) if zero and p.start else None
    )
    if len(stacks[0]) > 1 and not (counted or timed):
        raise InputError("Several images share a place and a time, so frames cannot be ordered.")
    stacks, frames, begun = (
        _choose(header, counted, timed, half_life)
        if len(stacks[0]) > 1
        else (stacks, _single(stacks), _moments(stacks)[0])
    )
    return stacks, _injection(header, tracer, frames, begun, half_life)


def _sorted_by(stacks: Stacks, key: Callable[[Plane], float | None]) -> Stacks | None:
    """None unless the key tells all the frames of every slice apart."""
    if any(len({key(plane) for plane in stack} - {None}) < len(stack) for stack in stacks):
        return None
    return [sorted(stack, key=lambda plane: key(plane) or 0) for stack in stacks]


def _moments(stacks: Stacks) -> list[datetime | None]:
    return [
        min((p.start for p in frame if p.start), key=lambda m: m.replace(tzinfo=None), default=None)
        for frame in zip(*stacks, strict=True)
    ]


def _durations(stacks: Stacks) -> np.ndarray:
    return np.max([[plane.duration for plane in stack] for stack in stacks], axis=0)


def _single(stacks: Stacks) -> Metadata:
    duration = _durations(stacks)
    return Metadata(timing=Timing(np.zeros(1), duration) if duration.all() else None)


def _choose(
    header: Dataset, counted: list[Stacks], timed: Stacks | None, half_life: float
) -> tuple[Stacks, Metadata, datetime | None]:
    """The order, the frames' times, and the moment of the first."""
    for order in [*counted, *([timed] if timed else [])]:
        with suppress(InputError):
            if frames := _by_acquisition(order, is_counted=order in counted):
                warnings = _against_counters(order, frames, counted)
                return (
                    order,
                    replace(frames, warnings=frames.warnings + warnings),
                    _moments(order)[0],
                )
    order = counted[0] if counted else timed or []
    duration, begun = _durations(order), _moments(order)[0]
    if not duration.all():
        return order, Metadata(), begun
    start = _by_reference(order, duration, half_life)
    if start is not None:
        series = series_moment(header)
        timing = Timing(start - start[0], duration)
        note = "The DICOM frames were timed by FrameReferenceTime, for want of usable start times."
        begun = series + timedelta(seconds=start[0]) if series else begun
        return order, Metadata(timing=timing, notes=(note,)), begun
    warning = "The DICOM frames have no usable start times of their own, and are laid end to end."
    timing = Timing(np.cumsum(duration) - duration, duration)
    return order, Metadata(timing=timing, warnings=(warning,)), begun


def _by_acquisition(order: Stacks, *, is_counted: bool) -> Metadata | None:
    moments, duration = _moments(order), _durations(order)
    known = [moment for moment in moments if moment]
    if len(known) < len(moments) or not duration.all():
        return None
    start = np.array([seconds_between(known[0], moment) for moment in known])
    steps, references = np.diff(start), [plane.reference for plane in order[0]]
    is_timed = None not in references and len(set(references)) == len(references)
    expected = np.diff(np.array(references, float)) if is_timed else np.where(steps > 0, steps, 0)
    days = np.rint((steps - expected) / metadata.DAY) if is_counted else 0 * steps
    if not is_timed and (steps < 0).any():
        days = np.rint(steps / metadata.DAY)
    start -= np.concatenate([[0], np.cumsum(days)]) * metadata.DAY
    warning = "The DICOM dates disagree with the frames' order, so only the times of day were used."
    return Metadata(timing=Timing(start, duration), warnings=((warning,) if days.any() else ()))


def _against_counters(order: Stacks, frames: Metadata, counted: list[Stacks]) -> tuple[str, ...]:
    timing, references = frames.timing, [plane.reference for plane in order[0]]
    assert timing is not None
    if any(other != order for other in counted):
        return (
            "The DICOM frames were ordered by their acquisition times, and ImageIndex or "
            "FrameReferenceTime gives another order. Check the frames.",
        )
    if None in references or len(set(references)) < len(references):
        return ()
    within = np.array(references, float) - timing.frame_start
    return (
        (
            "The DICOM acquisition times, which were used, disagree with FrameReferenceTime. Check "
            "the frames' starts.",
        )
        if (within - timing.frame_duration).max() > within.min() + 2
        else ()
    )


def _by_reference(order: Stacks, duration: np.ndarray, half_life: float) -> np.ndarray | None:
    """Makers put it at the frame's start, its middle, or the mean of the decay. One will fit."""
    references = np.array([plane.reference for plane in order[0]], float)
    offsets = [duration / 2, 0 * duration, duration]
    if half_life:
        decay = np.log(2) / half_life * duration
        offsets.append(np.log(decay / -np.expm1(-decay)) / decay * duration)
    fitting = []
    for start in ((references - offset).round(3) for offset in offsets):
        with suppress(InputError):
            gaps = start[1:] - Timing(start, duration).frame_end[:-1]
            fitting.append((np.minimum(np.abs(gaps), 5).sum().round(1), abs(start[0]), start))
    return min(fitting, key=lambda fit: fit[:2])[2] if fitting else None


def _injection(
    header: Dataset, tracer: Dataset, frames: Metadata, begun: datetime | None, half_life: float
) -> Metadata:
    injected, is_dated, warnings = _injected(header, tracer)
    injection = None
    if injected and begun:
        length = float(frames.timing.frame_end[-1]) if frames.timing else 0.0
        seconds = seconds_between(begun, injected)
        injection, more = metadata.dated_injection(seconds, is_dated, length, half_life)
        warnings += more
    corrected = text(header, "DecayCorrection") or text(header, "DecayCorrected")
    if not corrected and (corrections := fields.words(header, "CorrectedImage")):
        corrected = "YES" if "DECY" in corrections else "NO"
    dose = number(tracer, "RadionuclideTotalDose") or 0
    weight = number(header, "PatientWeight") or 0
    dose *= 1e6 if dose < _LEAST_BQ else 1
    weight = max(weight, 0) / (1000 if weight > _MOST_KG else 1)
    elapsed = 0.0 if corrected == "ADMIN" else _corrected_after(header, begun, injection)
    corrected_to = None if elapsed is None else elapsed + (injection or 0)
    names = [text(code, "CodeMeaning") for code in items(tracer, "RadiopharmaceuticalCodeSequence")]
    return replace(
        frames,
        injection_start=injection,
        decay_corrected=corrected not in ("NONE", "NO") if corrected else None,
        half_life=half_life or None,
        tracer=text(tracer, "Radiopharmaceutical") or "".join(names[:1]) or None,
        dose=decayed(dose, elapsed, half_life),
        weight=weight or None,
        fields=dose_fields(dose, weight, corrected_to),
        corrected_to=0.0 if corrected_to is None and corrected == "START" else corrected_to,
        warnings=frames.warnings + warnings,
    )


def _corrected_after(
    header: Dataset, begun: datetime | None, injection: float | None
) -> float | None:
    """Seconds from the injection to the series' time, unless that is a later reconstruction's."""
    if injection is None or begun is None:
        return None
    zone = text(header, "TimezoneOffsetFromUTC")
    stated = fields.moment_of(text(header, "DecayCorrectionDateTime"), zone)
    moment = stated or series_moment(header)
    if moment is None:
        return -injection
    offset = metadata.within_day(seconds_between(begun, moment))
    return (offset if stated else min(offset, 0)) - injection


def _injected(header: Dataset, tracer: Dataset) -> tuple[datetime | None, bool, tuple[str, ...]]:
    """The moment, whether its date is recorded, and any warning."""
    zone = text(header, "TimezoneOffsetFromUTC")
    whole, time = (text(tracer, f"RadiopharmaceuticalStart{n}") for n in ("DateTime", "Time"))
    moment = fields.moment_of(whole, zone)
    day = fields.date_of(whole)
    since_midnight = fields.time_of(time)
    if since_midnight is None:
        warning = f"The DICOM time of the injection, '{(time or whole)[:26]}', cannot be read."
        return moment, True, ((warning,) if (time or whole) and not moment else ())
    by_time = fields.in_zone((day or fields.ANY_DAY) + since_midnight, zone)
    if moment is None:
        return by_time, day is not None, ()
    # Of two that agree, one may be cut short. Of two that do not, the date's was rewritten.
    apart = abs(metadata.within_day(seconds_between(moment, by_time)))
    is_coarse = apart < {2: 3600, 4: 60}.get(len(time.replace(":", "")), 1)
    if is_coarse:
        return moment, True, ()
    warning = f"The DICOM header gives two times for the injection. That of {time} was used."
    return (
        by_time,
        True,
        ((warning,) if apart > 60 and len(whole) > 10 and not moment.tzinfo else ()),
    )
