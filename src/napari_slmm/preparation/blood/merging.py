"""One series of each kind, in one unit, from a scan's manual samples and its autosampler."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.blood import Samples

# In seconds. Around the peak, a short delay between two series would swamp their ratio.
PAST_THE_PEAK = 30.0
_WELL_CALIBRATED = 1.25


def in_unit(samples: Samples, unit: float | None) -> Samples:
    """If both units are stated."""
    if not (unit and samples.becquerels):
        return samples
    return replace(samples, values=samples.values * samples.becquerels / unit, becquerels=unit)


def joined(parts: list[Samples], unit: float | None, doubts: list[str]) -> Samples | None:
    """The recording with most samples, and the others before and after it.

    It is put on the scale of the others where they overlap: manual samples are weighed and counted
    in a well counter, and calibrate an autosampler.
    """
    if not parts:
        return None
    main, *others = sorted((in_unit(one, unit) for one in parts), key=lambda one: -len(one.time))
    for other in others:
        main = extended(_calibrated(main, other, doubts), other)
    return main


def extended(main: Samples, other: Samples) -> Samples:
    beyond = (other.time < main.time[0]) | (other.time > main.time[-1])
    time = np.concatenate([main.time, other.time[beyond]])
    values, order = np.concatenate([main.values, other.values[beyond]]), np.argsort(time)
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


def _calibrated(main: Samples, other: Samples, doubts: list[str]) -> Samples:
    if not (found := ratios(other, main).values).size:
        return main
    factor = float(np.median(found))
    if not 1 / _WELL_CALIBRATED < factor < _WELL_CALIBRATED:
        doubts.append(
            f"Where both were sampled, {other.name} is {factor:.3g} times {main.name}, which was "
            "scaled to match. Check their units and calibration."
        )
    return replace(main, values=main.values * factor)
