"""A scan's blood samples: one series of each kind in one unit, and whether they cover the scan."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.blood import Samples
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.io import metadata

# In seconds. Around the peak, a short delay between two series would swamp their ratio.
PAST_THE_PEAK = 30.0
_WELL_CALIBRATED = 1.25


def in_unit(samples: Samples, unit: float | None) -> Samples:
    """If both units are stated."""
    if not (unit and samples.becquerels):
        return samples
    return replace(samples, values=samples.values * samples.becquerels / unit, becquerels=unit)


def joined(parts: list[Samples], unit: float | None, warnings: list[str]) -> Samples | None:
    """The recording with most samples, and the others before and after it.

    It is put on the scale of the others where they overlap: manual samples are weighed and counted
    in a well counter, and calibrate an autosampler.
    """
    if not parts:
        return None
    main, *others = sorted((in_unit(one, unit) for one in parts), key=lambda one: -len(one.time))
    for other in others:
        main = extended(_calibrated(main, other, warnings), other)
    return main


def extended(main: Samples, other: Samples) -> Samples:
    beyond = (other.time < main.time[0]) | (other.time > main.time[-1])
    time = np.concatenate([main.time, other.time[beyond]])
    values = np.concatenate([main.values, other.values[beyond]])
    order = np.argsort(time)
    return Samples(time[order], values[order], f"{main.name} and {other.name}", main.becquerels)


def ratios(upper: Samples, lower: Samples) -> Samples:
    """At those of the `upper` samples that lie past the peak and within the `lower` ones."""
    peak = lower.time[lower.values.argmax()]
    both = upper.where((upper.time >= peak + PAST_THE_PEAK) & (upper.time <= lower.time[-1]))
    level = np.array([_level_at(lower, time) for time in both.time])
    is_known = (both.values > 0) & (level > 0)
    return Samples(both.time[is_known], both.values[is_known] / level[is_known], upper.name)


def _level_at(samples: Samples, time: float) -> float:
    """One second of an autosampler is noisy, so a line through those around it stands in."""
    near = samples.where(np.abs(samples.time - time) <= min(0.1 * time, 20))
    if len(near.time) < 5:
        return float(samples.at(np.array(time)))
    return float(np.polyfit(near.time - time, near.values, 1)[1])


def _calibrated(main: Samples, other: Samples, warnings: list[str]) -> Samples:
    found = ratios(other, main).values
    if not found.size:
        return main
    factor = float(np.median(found))
    if not 1 / _WELL_CALIBRATED < factor < _WELL_CALIBRATED:
        warnings.append(
            f"Where both were sampled, {other.name} is {factor:.3g} times {main.name}, which was "
            "scaled to match. Check their units and calibration."
        )
    return replace(main, values=main.values * factor)


# Fractions of the scan: samples that end before the first are refused, and before the second
# warned of.
_LEAST_COVERAGE = 0.75
_FULL_COVERAGE = 0.9
# In seconds: if the blood changes steeply between samples this far apart, its peak is uncertain, or
# lost.
_COARSE_GAP = 45.0
_MISSED_GAP = 90.0


def plasma_warnings(name: str, plasma: Samples, frames: Timing) -> list[str]:
    if not plasma.values.max() > 0:
        raise InputError(f"{name} holds no activity in {plasma.name}.")
    last, end = plasma.time[-1], frames.frame_end[-1]
    early = f"{name} ends at {last:g} s, and the scan runs to {end:g} s."
    if last < _LEAST_COVERAGE * end:
        raise InputError(f"{early} Add the late samples, or leave out the last frames.")
    warnings = metadata.blood_warnings(plasma.time, plasma.values) + _bolus_warnings(name, plasma)
    if last < _FULL_COVERAGE * end:
        warnings.append(f"{early} The rest of the input is extrapolated from its last samples.")
    return warnings


def fraction_warnings(name: str, fraction: Samples, scatter: float, frames: Timing) -> list[str]:
    warnings = []
    if fraction.time[-1] < frames.frame_end[-1] / 2 and fraction.values.min() < 0.99:
        warnings.append(
            f"In {name}, the parent fraction ends early, at {fraction.time[-1]:g} s of a scan that "
            f"runs to {frames.frame_end[-1]:g} s. The rest of it is extrapolated."
        )
    if len(fraction.time) > 1 and fraction.values[-1] > fraction.values[0] + 0.1:
        warnings.append(
            f"The parent fraction, {fraction.name}, rises with time. Does the column hold the "
            "fraction of metabolites?"
        )
    elif scatter > 0.1:
        warnings.append(f"No smooth curve fits the parent fraction, {fraction.name}. Look at it.")
    return warnings


def _bolus_warnings(name: str, plasma: Samples) -> list[str]:
    whole, peak = plasma.from_injection(0), plasma.values.max()
    rises, gaps = np.diff(whole.values) / peak, np.diff(whole.time)
    is_steep = (rises > 0.4) | ((rises < -0.4) & (whole.values[:-1] == peak))
    at = (gaps * is_steep).argmax()
    span = f"no sample between {whole.time[at]:g} and {whole.time[at + 1]:g} s"
    if is_steep[at] and gaps[at] > _MISSED_GAP:
        raise InputError(
            f"{name} misses the bolus and its peak: it has {span} after the injection. Add the "
            "early samples, or the autosampler's recording."
        )
    if is_steep[at] and gaps[at] > _COARSE_GAP:
        return [f"{name} has {span}, so the peak of the bolus is uncertain."]
    if plasma.values[0] == peak or (plasma.time[0] <= 0 and plasma.values[0] > 0.5 * peak):
        return [f"In {name}, the first sample is already high: the bolus's peak may be missed."]
    return []
