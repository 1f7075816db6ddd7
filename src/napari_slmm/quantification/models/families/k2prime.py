"""The reference's rate of washout, k2': its estimate, and which values are plausible."""

from collections.abc import Callable

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.integrals import convolved, running_total
from napari_slmm.core.timing import Timing

# Apparent washout rates per minute, from a tracer that is as good as trapped to one that is not.
RATES = np.geomspace(0.002, 2.0, 160)
# Per minute. No tissue is cleared faster than blood flows through it.
_FASTEST = 0.7
# A real reference is not quite one compartment, and so falls a little faster than its k2'.
_LEEWAY = 0.75


def washouts_of(reference: np.ndarray, timing: Timing) -> np.ndarray:
    """(rates, L)."""
    return convolved(running_total(reference, timing), timing, RATES)


def plausible(reference: np.ndarray, timing: Timing) -> tuple[float, float]:
    """R' + k2' R is what enters from the plasma, so the reference cannot fall faster than k2'."""
    peak = reference.argmax()
    minutes = timing.frame_mid[peak:] / 60
    # Spans of ten minutes or more, so that neither noise nor the bolus's passage counts.
    spans = minutes[:, None] - minutes
    later, earlier = np.nonzero((spans >= 10) & (minutes >= 2))
    logs = np.log(np.maximum(reference[peak:], 1e-3 * reference[peak]))
    falls = (logs[earlier] - logs[later]) / spans[later, earlier]
    slowest = np.quantile(falls, 0.9) if falls.size else 0
    return float(np.clip(slowest, RATES[0], _FASTEST / 2)), _FASTEST


def doubts(k2prime: float, reference: np.ndarray, timing: Timing) -> tuple[str, ...]:
    slowest, fastest = plausible(reference, timing)
    if _LEEWAY * slowest <= k2prime <= fastest:
        return ()
    cause = f"the reference itself falls by {slowest:.2g} per minute"
    if k2prime > fastest:
        cause = "no blood flow clears a tissue that fast"
    return (
        f"k2' = {k2prime:.2g} per minute is implausible: {cause}. The values that rest on it are "
        "in doubt. State a k2' that is known for the tracer, or use logan without one.",
    )


def estimate(reference: np.ndarray, timing: Timing, curves: np.ndarray) -> float:
    """The median of SRTM's k2' over the curves whose shape is least like the reference's."""
    weights = np.sqrt(timing.frame_duration)
    data, washouts = curves.T * weights, washouts_of(reference, timing) * weights
    size = np.linalg.norm(reference * weights)
    unit = reference * weights / size
    rest = washouts - np.outer(washouts @ unit, unit)
    lengths = np.linalg.norm(rest, axis=1)
    along = data @ (rest.T / lengths)
    rate, at_best = peak(np.abs(along))
    gain = at_best(along / lengths)
    r1 = (data @ unit - at_best(along / lengths * (washouts @ unit))) / size
    with np.errstate(all="ignore"):
        k2prime, unlike = gain / r1 + rate, np.abs(at_best(along)) / np.linalg.norm(data, axis=1)
    is_inner = (rate > RATES[1]) & (rate < RATES[-2])
    telling = is_inner & (r1 > 0.2) & (k2prime > 0) & (unlike > 1e-4)
    if not telling.any():
        raise InputError(
            "No curve both differs enough from the reference and washes out, so none gives k2'. "
            "State it. If the tracer is trapped, it has no DVR."
        )
    return float(np.median(k2prime[telling & (unlike >= np.median(unlike[telling]))]))


def peak(scores: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The rate at which each row peaks, by a parabola, and a function that reads rows there."""
    rows, best = np.arange(len(scores)), np.clip(scores.argmax(axis=1), 1, len(RATES) - 2)

    def around(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        before, at, after = (values[rows, best + side] for side in (-1, 0, 1))
        return at, (after - before) / 2, before + after - 2 * at

    _, slope, bend = around(scores)
    offset = np.clip(slope / np.maximum(-bend, 1e-300), -1, 1)

    def read(values: np.ndarray) -> np.ndarray:
        at, slope, bend = around(values)
        return at + offset * slope + offset**2 * bend / 2

    return RATES[best] * (RATES[1] / RATES[0]) ** offset, read
