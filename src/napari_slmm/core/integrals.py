"""Integrals and convolutions of TACs that are known only by their means over frames."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from napari_slmm.core.timing import Timing

Total = Callable[[np.ndarray], np.ndarray]
"""A TAC's integral over seconds, up to the given ones."""
# In seconds: an input may rise this long before the injection by its own clock, and changes fast
# up to this long after it.
_LEAD = 120.0
_BOLUS = 300.0


@lru_cache(maxsize=8)
def integral_matrix(timing: Timing) -> np.ndarray:
    """(L, L): from frame means to their integrals up to the middle of each frame, in minutes.

    A gap is bridged by the line between the frames on either side, and the time before the first
    frame by a line from zero at the injection.
    """
    own = np.eye(len(timing))
    lengths = np.clip(timing.frame_end, 0, None) - np.clip(timing.frame_start, 0, None)
    areas = own * lengths[:, None]
    matrix = (np.cumsum(areas + _gap_areas(timing), axis=0) - areas / 2) / 60
    matrix.flags.writeable = False
    return matrix


def _gap_areas(timing: Timing) -> np.ndarray:
    """(L, L): row f gives the area of the gap before frame f."""
    own, mid = np.eye(len(timing)), timing.frame_mid
    begin = np.maximum(np.concatenate([[0], timing.frame_end[:-1]]), 0)
    gaps = np.maximum(timing.frame_start - begin, 0)
    earlier = np.concatenate([[0], mid[:-1]])
    along = ((begin + gaps / 2 - earlier) / np.where(gaps > 0, mid - earlier, 1))[:, None]
    return gaps[:, None] * (along * own + (1 - along) * np.eye(len(timing), k=-1))


def running_total(tac: np.ndarray, timing: Timing) -> Total:
    """A smooth one, whose slope keeps every frame's mean."""
    from scipy.interpolate import PchipInterpolator

    gaps = _gap_areas(timing) @ tac
    ends = np.cumsum(gaps + tac * timing.frame_duration)
    starts = ends - tac * timing.frame_duration
    has_gap = np.diff(timing.frame_start, prepend=-np.inf) > np.roll(timing.frame_duration, 1) + 1
    knots = np.concatenate([timing.frame_start[has_gap], timing.frame_end])
    totals = np.concatenate([starts[has_gap], ends])
    if timing.frame_start[0] > 0:
        knots, totals = np.append(knots, 0), np.append(totals, 0)
    order = np.argsort(knots)
    smooth = PchipInterpolator(knots[order], totals[order])
    return lambda seconds: smooth(np.maximum(seconds, knots.min()))


def stepped_total(tac: np.ndarray, timing: Timing) -> Total:
    """As if the TAC were level within each frame, which is quicker."""
    ends = np.cumsum(_gap_areas(timing) @ tac + tac * timing.frame_duration)
    knots = np.append(min(timing.frame_start[0], 0), timing.frame_end)
    return lambda seconds: np.interp(seconds, knots, np.append(0, ends))


def frame_means_of(total: Total, timing: Timing) -> np.ndarray:
    return (total(timing.frame_end) - total(timing.frame_start)) / timing.frame_duration


def convolved(total: Total, timing: Timing, rates: np.ndarray) -> np.ndarray:
    """(rates, L): the frame means of a TAC convolved with exp(-rate t), for rates per minute.

    The convolution E obeys E' = TAC - rate E, so its mean over a frame follows from its values
    at the frame's two ends. Those are exact for a TAC that is level within each short cell.
    """
    first, last = min(timing.frame_start[0], 0) - _LEAD, timing.frame_end[-1]
    edges = np.unique(np.concatenate([[first], timing.frame_start, timing.frame_end]))
    cuts = np.append(np.arange(-_LEAD, _BOLUS), np.geomspace(_BOLUS, max(last, _BOLUS), 300))
    cuts = np.union1d(edges, cuts[cuts < last])
    rates = np.maximum(rates, 1e-7)[:, None] / 60
    closing, widths = edges[np.searchsorted(edges, cuts[1:])], np.diff(cuts)
    left = np.exp(-rates * (closing - cuts[1:])) * -np.expm1(-rates * widths) / (rates * widths)
    gains = np.add.reduceat(left * np.diff(total(cuts)), np.searchsorted(cuts, edges[:-1]), axis=1)
    kept = np.exp(-rates * np.diff(edges))
    held = np.zeros((len(rates), len(edges)))
    for span in range(len(edges) - 1):
        held[:, span + 1] = held[:, span] * kept[:, span] + gains[:, span]
    start, end = (
        held[:, np.searchsorted(edges, t)] for t in (timing.frame_start, timing.frame_end)
    )
    return (frame_means_of(total, timing) - (end - start) / timing.frame_duration) / rates / 60
