"""Joining a scan's blood samples into one series of each kind."""

from dataclasses import dataclass, replace

import numpy as np

from napari_slmm.core.blood import KINDS, Kind, Samples, Series
from napari_slmm.core.errors import InputError
from napari_slmm.core.statistics import student_widening
from napari_slmm.io import metadata
from napari_slmm.kinetics.blood.series import Ledger

# In seconds. Around the peak, a short delay between two series would swamp their ratio.
_PAST_THE_PEAK = 30.0
# Factors: between an autosampler and a well counter, and between two sets of manual samples.
_WELL_CALIBRATED = 1.25
_AGREEING = 1.1
_DRIFTING = 1.2
_OTHER_UNIT = 10.0
# The relative SD of an autosampler's calibration, where no samples bear it out.
_UNCHECKED_SD = 0.05
SAMPLE_SD = 0.03
"""The relative SD of a weighed and counted sample, where too few show their own."""


@dataclass(frozen=True, eq=False)
class Joined(Samples):
    """Each of the `errors` is one SD of an independent error of scale, as a fraction of them."""

    errors: tuple[Samples, ...] = ()
    unit: str | None = None
    is_calibrated: bool = False


def joined(ledger: Ledger, kind: Kind) -> Joined | None:
    """The recording with most samples, and the others before and after it."""
    parts = sorted(ledger.of(kind), key=_rank, reverse=True)
    if not parts:
        return None
    first, *others = parts
    found = Joined(first.time, first.values, first.name, unit=first.unit)
    for other in others:
        overlap = ratios(other, found)
        if found.is_continuous and not other.is_continuous and not found.errors:
            found = _calibrated(ledger, found, first, other, overlap)
        elif not _agrees(ledger, found, other, overlap.values):
            continue
        found = extended(found, other)
    return found


def _rank(series: Series) -> tuple[bool, bool, bool, int]:
    return series.is_continuous, series.is_named, "manual" in series.file, len(series)


def extended(main: Joined, other: Samples) -> Joined:
    beyond = other.where((other.time < main.time[0]) | (other.time > main.time[-1]))
    time = np.concatenate([main.time, beyond.time])
    order = np.argsort(time)

    def longer(own: np.ndarray, more: np.ndarray) -> np.ndarray:
        return np.concatenate([own, more])[order]

    errors = tuple(
        Samples(time[order], longer(one.at(main.time), np.zeros(len(beyond))), one.name)
        for one in main.errors
    )
    values, name = longer(main.values, beyond.values), f"{main.name} and {other.name}"
    return replace(main, time=time[order], values=values, name=name, errors=errors)


def _refuse_other_units(one: Joined, other: Series) -> None:
    if one.unit and other.unit and metadata.unit_factor(one.unit, other.unit) is None:
        raise InputError(
            f"{one.name} is in {one.unit}, and {other.name} in {other.unit}. Too few samples "
            "overlap to put one on the other's scale. Give both in one unit."
        )


def _agrees(ledger: Ledger, main: Joined, other: Series, overlap: np.ndarray) -> bool:
    """Neither of two recordings of one sort is the better measure, so neither scales the other."""
    _refuse_other_units(main, other)
    factor = float(np.median(overlap)) if overlap.size else 1.0
    if 1 / _AGREEING < factor < _AGREEING:
        return True
    own = [one for one in ledger.of(*KINDS) if one.file == other.file and one.file not in main.name]
    ledger.leave(own or [other], f"its recording is {factor:.3g} times the other")
    ledger.warn(
        f"Where both were sampled, {other.name} is {factor:.3g} times {main.name}, and was left "
        "out. Is it venous, or another scan's? --blood-series leaves out either."
    )
    return False


def _calibrated(
    ledger: Ledger, pumped: Joined, own: Series, manual: Series, overlap: Samples
) -> Joined:
    """Manual samples are weighed and counted in a well counter, and give an autosampler's scale."""
    # Some tables repeat the manual samples below the autosampler's.
    overlap = overlap.where(np.abs(overlap.values - 1) > 1e-5)
    logs, factor = np.log(overlap.values), 1.0
    if len(logs) < 2:
        _refuse_other_units(pumped, manual)
        error = _unscaled(ledger, pumped, manual, overlap)
    else:
        factor = float(np.exp(logs.mean()))
        error = pooled_sd(logs - logs.mean(), len(logs) - 1) / np.sqrt(len(logs))
        ledger.put(own, own.remarked(f"scaled by {factor:.3g} to {len(logs)} manual samples"))
        units = pumped.unit, manual.unit
        is_in_counts = units[0] and units[1] and not metadata.unit_factor(units[0], units[1])
        if not (is_in_counts or 1 / _WELL_CALIBRATED < factor < _WELL_CALIBRATED):
            ledger.warn(
                f"Where both were sampled, {manual.name} is {factor:.3g} times {pumped.name}, "
                "which was scaled to match. Check their units and calibration."
            )
        ledger.warn(_drift_warning(pumped, overlap))
    return replace(
        pumped.times(factor),
        errors=(Samples(pumped.time, error * pumped.is_dense, "calibration"),),
        unit=manual.unit or pumped.unit,
        is_calibrated=len(logs) > 1,
    )


def _unscaled(ledger: Ledger, pumped: Joined, manual: Series, overlap: Samples) -> float:
    """The relative SD of an autosampler's scale, which one sample or none can only check."""
    if len(overlap):
        factor, most = float(overlap.values[0]), _AGREEING
    else:
        factor, most = _step_between(pumped.where(pumped.is_dense), manual), _WELL_CALIBRATED
    said = f"Where they meet, {manual.name} is {factor:.3g} times {pumped.name}."
    if not 1 / _OTHER_UNIT < factor < _OTHER_UNIT:
        raise InputError(f"{said} Give each its unit, in the heading or the sidecar.")
    if not 1 / most < factor < most:
        ledger.warn(
            f"{said} That is one sample, which cannot tell which of the two is off, so neither was "
            "scaled. Check their units and calibration."
        )
    else:
        ledger.note(f"Too few manual samples overlap {pumped.name} to calibrate it.")
    return max(abs(np.log(factor)) / 2, _UNCHECKED_SD)


def _step_between(pumped: Samples, manual: Samples) -> float:
    """The least factor by which the next manual sample leaves the autosampler's last trend."""
    last = pumped.where((pumped.time > pumped.time[-1] - _PAST_THE_PEAK) & (pumped.values > 0))
    following = manual.where((manual.time > pumped.time[-1]) & (manual.values > 0))
    if len(last) < 3 or not len(following):
        return 1.0
    slope, level = np.polyfit(last.time - last.time[-1], np.log(last.values), 1)
    # Its fall slows down, and no blood falls below a twentieth between two samples.
    fall = np.clip(slope * (following.time[0] - last.time[-1]), np.log(0.05), 0)
    own = np.log(following.values[0])
    return float(np.exp(own - np.clip(own, level + fall, level)))


def _drift_warning(pumped: Samples, overlap: Samples) -> str | None:
    """Long after the bolus, no delay or dispersion can explain a changing ratio."""
    late = overlap.where(overlap.time > pumped.time[pumped.values.argmax()] + 4 * _PAST_THE_PEAK)
    if len(late) < 3:
        return None
    logs = np.log(late.values)
    change = np.polyfit(late.time, logs, 1)[0] * np.ptp(late.time)
    if abs(change) < np.log(_DRIFTING) or np.corrcoef(late.time, logs)[0, 1] ** 2 < 0.8:
        return None
    return (
        f"{overlap.name} drifts by {np.expm1(change):+.0%} against {pumped.name}. If one of them "
        'is not corrected for decay, say so in its sidecar: "DecayCorrected": false.'
    )


def pooled_sd(residuals: np.ndarray, freedom: int) -> float:
    """Of relative residuals, with the usual SD of a sample counted as one more of them."""
    variance = (residuals @ residuals + SAMPLE_SD**2) / (freedom + 1)
    return float(np.sqrt(variance)) * student_widening(freedom + 4)


def ratios(upper: Samples, lower: Samples) -> Samples:
    """At those of the `upper` samples that lie past the peak and within the `lower` ones."""
    peak = lower.time[lower.values.argmax()]
    both = upper.where((upper.time >= peak + _PAST_THE_PEAK) & (upper.time <= lower.time[-1]))
    level = _level_at(lower, both.time)
    is_known = (both.values > 0) & (level > 0)
    return Samples(both.time[is_known], both.values[is_known] / level[is_known], upper.name)


def _level_at(samples: Samples, time: np.ndarray) -> np.ndarray:
    """One second of an autosampler is noisy, so a line through those around it stands in."""
    reach, dense = np.minimum(0.1 * time, 20), samples.where(samples.is_dense)
    first = np.searchsorted(dense.time, time - reach)
    last = np.searchsorted(dense.time, time + reach, "right")

    def summed(values: np.ndarray) -> np.ndarray:
        totals = np.append(0, np.cumsum(values))
        return (totals[last] - totals[first]) / np.maximum(last - first, 1)

    middle, mean = summed(dense.time), summed(dense.values)
    spread = np.maximum(summed(dense.time**2) - middle**2, 1e-9)
    slope = (summed(dense.time * dense.values) - middle * mean) / spread
    is_within = (last - first >= 5) & samples.is_dense_at(time)
    return np.where(is_within, mean + slope * (time - middle), samples.at(time))
