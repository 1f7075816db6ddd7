"""Blood samples that were lost or mistyped, told by the smooth curve through the others.

No one function fits every input, so a sample is set against all that its neighbours allow: the line
between them, and the trend on either side, on a logarithmic scale.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_slmm.core.blood import ACTIVITIES, Samples, Series
from napari_slmm.preparation.noise import robust_sd

# Factors by which a sample may lie beyond those curves. The plasma of 23 real scans needs up to
# nine tenths of that room. A last sample has neighbours on one side alone.
_LATER = 1.25
_OF_FRACTION = 1.35
_AT_AN_END = 1.5
_IN_BOLUS = 2.0
_AT_PEAK = 3.0
_SDS = 5.0
# In seconds: how long after its peak the bolus passes, and the widest gap that resolves that peak.
_BOLUS_SECONDS = 120.0
_FINE_GAP = 20.0
# Of the peak: the tracer has arrived at the first level, and the second is as good as nothing.
_ARRIVED = 0.1
_NOTHING = 0.002
_MOST_FRACTION = 1.2
_MOST_RATIO = 10.0
_MEDIAN_OF = 15


def judged(series: Series, beside: Sequence[Samples] = ()) -> Series:
    """Without the samples that cannot be right, which become its `left_out`.

    The activities `beside` it in its table show when the tracer had arrived.
    """
    values, is_blank = series.values, np.zeros(len(series), bool)
    if series.kind in ACTIVITIES:
        is_odd = _odd_activities(series, min(map(_arrival, (series, *beside))))
    else:
        is_odd = _odd_fractions(series)
        # Tables write a fraction of 0 before the tracer has arrived, or wherever they have none.
        is_zero, has_begun = is_odd & (values == 0), np.cumsum(values > 0) > 0
        is_blank = is_zero & (~has_begun | (np.sum(is_zero & has_begun) >= 3))
    odd = Samples(series.time, values, series.name).where(is_odd & ~is_blank)
    kept = series.where(~is_odd).with_repeats_averaged()
    return kept.remarked(f"{len(odd)} left out", left_out=odd) if len(odd) else kept


def _levels(samples: Samples) -> Samples:
    """The running median of those that hold any activity."""
    active = samples.where(samples.values > 0)
    return replace(active, values=ndimage.median_filter(active.values, 3, mode="mirror"))


def _arrival(samples: Samples) -> float:
    levels = _levels(samples)
    if not len(levels):
        return np.inf
    return float(levels.time[np.argmax(levels.values > _ARRIVED * levels.values.max())])


def _odd_activities(samples: Samples, arrival: float) -> np.ndarray:
    time, values = samples.time, samples.values
    peak = _levels(samples).values.max(initial=0)
    if len(samples) < 5 or not peak > 0:
        return np.zeros(len(samples), bool)
    before = values[np.maximum.accumulate(np.where(values > 0, np.arange(len(values)), 0))]
    is_spent = (time > _arrival(samples)) & (before <= _NOTHING * peak)
    is_expected = (time > arrival) & ~is_spent
    # An autosampler's noise may fall below 0, but not to a whole number.
    is_code = (values <= 0) & (~samples.is_dense | (values == np.round(values)))
    is_odd = (is_code & is_expected) | (values < -_ARRIVED * peak)
    is_odd[~is_odd] = _spikes(samples.where(~is_odd), peak)
    if not (~is_odd & ~samples.is_dense).any():
        return is_odd
    is_odd[~is_odd] = _in_odd_pairs(samples.where(~is_odd), arrival)
    while (~is_odd).sum() >= 5:
        rest = samples.where(~is_odd)
        excess = _excess_of_activities(rest, peak) * ~samples.is_dense[~is_odd]
        if excess.max() <= 1:
            break
        is_odd[np.flatnonzero(~is_odd)[excess.argmax()]] = True
    return is_odd


def _spikes(samples: Samples, peak: float) -> np.ndarray:
    """Of an autosampler, whose seconds are many enough for a running median."""
    level = ndimage.median_filter(samples.values, _MEDIAN_OF, mode="nearest")
    steps = np.abs(np.diff(samples.values, prepend=samples.values[0]))
    noise = ndimage.median_filter(steps, 2 * _MEDIAN_OF + 1, mode="mirror")
    is_far = (samples.values > _AT_PEAK * level) | (samples.values < level / _IN_BOLUS)
    is_sure = np.abs(samples.values - level) > np.maximum(2 * _SDS * noise, _NOTHING * peak)
    return samples.is_dense & is_far & is_sure & (level > _NOTHING * peak)


def _in_odd_pairs(samples: Samples, arrival: float) -> np.ndarray:
    """Two in a row would vouch for each other, but not against the median of five."""
    level = ndimage.median_filter(samples.values, 5, mode="nearest")
    is_far = (samples.values > _AT_PEAK * level) | (samples.values < level / _AT_PEAK)
    return is_far & ~samples.is_dense & (samples.time > arrival + 2 * _BOLUS_SECONDS)


def _excess_of_activities(samples: Samples, peak: float) -> np.ndarray:
    """How far each lies from where it could, in units of what is allowed."""
    time, values = samples.time, samples.values
    top = int(ndimage.median_filter(values, 3, mode="mirror").argmax())
    is_bolus = (time <= time[top] + _BOLUS_SECONDS) | (np.arange(len(time)) <= top + 1)
    logs = np.log(np.maximum(values, np.where(is_bolus, _ARRIVED / 2, _NOTHING / 10) * peak))
    logs[top:] = np.log(np.maximum(values[top:], _NOTHING / 10 * peak))
    beyond, off_line = _beyond_neighbours(time, logs, is_bolus)
    is_settled = ~is_bolus & ~samples.is_dense
    noise = float(robust_sd(off_line[is_settled])) if is_settled.sum() >= 5 else 0.0
    allowed = np.log(np.where(is_bolus, np.where(beyond > 0, _AT_PEAK, _IN_BOLUS), _LATER))
    allowed[-1] = max(allowed[-1], np.log(_AT_AN_END))
    gaps = np.diff(time, prepend=-np.inf, append=np.inf)
    could_be_peak = (np.maximum(gaps[1:], gaps[:-1]) > _FINE_GAP) & (
        time <= time[top + (top + 1 < len(time))]
    )
    beyond[could_be_peak & (beyond > 0)] = 0
    return np.abs(beyond) / np.where(is_bolus, allowed, np.maximum(allowed, _SDS * noise))


def _beyond_neighbours(
    time: np.ndarray, logs: np.ndarray, is_rough: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each lies beyond the curves through the others, and off the line between two.

    One that `is_rough` may lie anywhere between its neighbours. The first is not judged.
    """
    times, others = np.pad(time, 2, mode="edge"), np.pad(logs, 2, mode="edge")

    def line(first: int, second: int) -> np.ndarray:
        one, other = (slice(2 + step, len(time) + 2 + step) for step in (first, second))
        span = times[other] - times[one]
        along = np.divide(time - times[one], span, out=np.zeros(len(time)), where=span != 0)
        return others[one] + along * (others[other] - others[one])

    least, most = np.sort([others[1:-3], others[3:-1]], axis=0)
    curves = np.clip([line(-1, 1), line(-1, -2), line(1, 2)], least, most)
    low, high = np.where(is_rough, [least, most], [curves.min(axis=0), curves.max(axis=0)])
    trends = [logs[-2], line(-1, -2)[-1]]
    if len(time) > 3 and time[-2] > time[-4]:
        trends.append(
            logs[-2] + (logs[-2] - logs[-4]) * np.diff(time[-2:])[0] / (time[-2] - time[-4])
        )
    low[-1], high[-1] = min(trends), max(trends)
    low[0] = high[0] = logs[0]
    return logs - np.clip(logs, low, high), logs - curves[0]


def _odd_fractions(series: Series) -> np.ndarray:
    values = series.values
    before = np.maximum.accumulate(np.where(values > 0, np.arange(len(values)), 0))
    # No parent may be left at the end, of one that was all but gone.
    is_gone = (
        (values == 0) & (values[before] < 0.05) & (before == before[-1]) & (values[before] > 0)
    )
    is_odd = (values <= 0) | (values > (_MOST_RATIO if series.kind == "ratio" else _MOST_FRACTION))
    while not series.is_continuous and (~is_odd).sum() >= 4:
        rest = series.where(~is_odd)
        # Their error is about the same however low they are.
        logs = np.log(rest.values + 0.05)
        beyond = _beyond_neighbours(rest.time, logs, np.zeros(len(rest), bool))[0]
        excess = np.abs(beyond) / np.log(_OF_FRACTION)
        excess[-1] = abs(beyond[-1]) / np.log(_IN_BOLUS)
        # The lungs hold back the parent of some tracers at first, but not that much of it.
        excess[0] = (logs[1] - logs[0]) / np.log(_AT_PEAK)
        if excess.max() <= 1:
            break
        is_odd[np.flatnonzero(~is_odd)[excess.argmax()]] = True
    return is_odd & ~is_gone
