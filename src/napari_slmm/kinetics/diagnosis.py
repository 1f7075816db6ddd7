"""Tests of a TAC's shape that hold whichever model is fitted. TACs are (L, n).

A fault has a size: from 1 on it is worth a mention, and from `SERIOUS` on a warning.
"""

from collections.abc import Callable

import numpy as np

from napari_slmm.core.timing import Timing

NO_VALUE = "no value"
TRAPPED = "trapped"
NOT_TRAPPED = "not trapped"
NOT_STRAIGHT = "not straight"
MISFIT = "misfit"
AT_BOUND = "at bound"
# A fault must be this many standard errors large, and also large enough to matter.
SURE = 3.0
SERIOUS = 2.0
# Rates of washout, times the scan's length. Of the slow ones the scan sees next to nothing.
_SLOW = np.array([0, 0.15, 0.3])
_SEEN = np.geomspace(0.7, 60, 14)
# Fractions of the last frames: that much must stay in a trapped tracer, and less is next to none.
_MOSTLY = 0.6
_HARDLY = 0.15
_MOST_MISFIT = 0.05


def trapping(
    timing: Timing,
    direct: np.ndarray,
    washouts: Callable[[np.ndarray], np.ndarray],
    tacs: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The faults of a tracer that surely stays, and of one that surely leaves.

    Each is fitted by the `direct` input and two of its `washouts`: once with one of them too slow
    to be seen, and once with neither.
    """
    lengths = np.append(_SLOW, _SEEN)
    # Two slow washouts of opposite sign could pass for a trap, and no tissue has them.
    pairs = np.argwhere(lengths >= np.maximum(3 * lengths[:, None], 4))
    rates = lengths * 60 / timing.frame_end[-1]
    weights = np.sqrt(timing.frame_duration)[:, None]
    shapes = np.vstack([washouts(rates), direct]).T
    designs = (weights * shapes).T[np.column_stack([pairs, np.full(len(pairs), -1)])].mT
    terms = np.linalg.pinv(designs) @ (weights * tacs)
    misfit = np.square(designs @ terms - weights * tacs).sum(axis=1)
    stays = pairs[:, 0] < len(_SLOW)
    best = misfit[stays].argmin(axis=0)
    held = terms[stays][best, 0, np.arange(len(best))] * shapes[-1, pairs[stays][best, 0]]
    staying, leaving = misfit[stays].min(axis=0), misfit[~stays].min(axis=0)
    # What neither fit explains is no surer a yardstick than noise.
    spare = np.minimum(staying, leaving) / max(len(tacs) - 5, 1)
    scatter = np.maximum(np.mean(np.square(weights * noise), axis=0), spare)
    last, gain = np.abs(tacs[-2:]).mean(axis=0), (leaving - staying) / SURE**2
    is_clear = scatter < 0.01 * _power(weights * tacs)
    return (
        SERIOUS * ((held > _MOSTLY * last) & (gain > scatter)),
        SERIOUS * ((-gain > scatter) | (is_clear & (held < _HARDLY * last))),
    )


def _power(tacs: np.ndarray) -> np.ndarray:
    return np.square(tacs).mean(axis=0)


def misses(timing: Timing, tacs: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The fault of being further from the fit than the noise explains."""
    is_fitted = np.isfinite(fitted).any(axis=1)
    weights = np.sqrt(timing.frame_duration)[is_fitted, None]
    left, expected, whole = (
        _power(weights * one[is_fitted]) for one in (tacs - fitted, noise, tacs)
    )
    beyond = np.sqrt(np.maximum(left - expected, 0) / (whole + 1e-300))
    return np.where(left > SURE * expected, beyond / _MOST_MISFIT, 0)


def arrival(tac: np.ndarray) -> int:
    """The first frame that the tracer has reached."""
    return int(np.argmax(tac > 0.1 * tac.max()))


def late_start_warnings(timing: Timing, tacs: np.ndarray) -> tuple[str, ...]:
    """A scan that starts at the injection has a first frame far below the trend of the next."""
    mean, time = tacs.mean(axis=1)[:4], timing.frame_mid[:4]
    if timing.frame_start[0] > 30 or not (mean > 0).all():
        return ()
    trend = np.exp(np.polyval(np.polyfit(time[1:], np.log(mean[1:]), 1), time[0]))
    if mean[0] < 0.93 * trend or mean[0] < 0.3 * tacs.mean(axis=1).max():
        return ()
    return (
        "The TACs show no rise after the injection: the first frame is already as high as the "
        "next ones foretell. If the scan began late and is timed from its own start, the values "
        "are wrong. Give its InjectionStart, and use suvr or patlak.",
    )
