"""Models that are driven by a reference tissue's TAC, and its rate of washout, k2'."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.integrals import convolved, integral_matrix, running_total, stepped_total
from napari_slmm.core.timing import Timing
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import DVR, KineticModel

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


def k2prime_warnings(k2prime: float, reference: np.ndarray, timing: Timing) -> tuple[str, ...]:
    slowest, fastest = plausible(reference, timing)
    if _LEEWAY * slowest <= k2prime <= fastest:
        return ()
    cause = f"the reference itself falls by {slowest:.2g} per minute"
    if k2prime > fastest:
        cause = "no blood flow clears a tissue that fast"
    return (
        f"k2' = {k2prime:.2g} per minute is implausible: {cause}. The values that rest on it are "
        "uncertain. State a k2' that is known for the tracer, or use logan without one.",
    )


def estimate(reference: np.ndarray, timing: Timing, tacs: np.ndarray) -> float:
    """The median of SRTM's k2' over the TACs whose shape is least like the reference's."""
    weights = np.sqrt(timing.frame_duration)
    data, washouts = tacs.T * weights, washouts_of(reference, timing) * weights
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
    informative = is_inner & (r1 > 0.2) & (k2prime > 0) & (unlike > 1e-4)
    if not informative.any():
        raise InputError(
            "No TAC both differs enough from the reference and washes out, so none gives k2'. "
            "State it. If the tracer is trapped, it has no DVR."
        )
    return float(np.median(k2prime[informative & (unlike >= np.median(unlike[informative]))]))


def peak(scores: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The rate at which each row peaks, by a parabola, and a function that reads rows there."""
    rows = np.arange(len(scores))
    best = np.clip(scores.argmax(axis=1), 1, len(RATES) - 2)

    def around(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        before, at, after = (values[rows, best + side] for side in (-1, 0, 1))
        return at, (after - before) / 2, before + after - 2 * at

    _, slope, bend = around(scores)
    offset = np.clip(slope / np.maximum(-bend, 1e-300), -1, 1)

    def read(values: np.ndarray) -> np.ndarray:
        at, slope, bend = around(values)
        return at + offset * slope + offset**2 * bend / 2

    return RATES[best] * (RATES[1] / RATES[0]) ** offset, read


@dataclass(frozen=True, eq=False, kw_only=True)
class ReferenceModel(KineticModel):
    quantity = DVR

    reference: np.ndarray

    def smooth_shapes(self) -> np.ndarray:
        """A TAC's ratio to the reference is smooth, and is as noisy as the two together."""
        root = np.sqrt(np.maximum(self.timing.frame_mid, 0))
        along = 2 * (root - root[0]) / (np.ptp(root) or 1) - 1
        return self.reference[:, None] * np.polynomial.legendre.legvander(along, 6)


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicReferenceModel(ReferenceModel):
    """`k2prime` is the reference's rate of washout, per minute."""

    k2prime: float | None = None

    def resolved(self, tacs: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        self._require_delivery("suvr")
        warnings = diagnosis.late_start_warnings(self.timing, tacs)
        if self.k2prime:
            warnings += k2prime_warnings(self.k2prime, self.reference, self.timing)
        return replace(self, warnings=warnings)

    @property
    def settings(self) -> list[str]:
        return [f"with k2' = {self.k2prime:.3g} per minute"] if self.k2prime else []

    @cached_property
    def driving(self) -> np.ndarray:
        """What stands in for the integral of the plasma."""
        held = self.reference / (self.k2prime or np.inf)
        return integral_matrix(self.timing) @ self.reference + held

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        washouts = partial(convolved, stepped_total(self.reference, self.timing), self.timing)
        stays, _ = diagnosis.trapping(self.timing, self.reference, washouts, tacs, noise)
        return {diagnosis.TRAPPED: stays}


_N_LIKELY = 9
# All TACs share the reference's noise and its misfit, so many say no more than this many would.
_MOST_INDEPENDENT = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedK2Prime(DynamicReferenceModel):
    likely_k2primes: tuple[float, ...] = ()
    """Equally likely values, if k2' was not stated."""

    def resolved(self, tacs: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        model = super().resolved(tacs, voxels)
        if self.k2prime:
            return model
        found = estimate(self.reference, self.timing, tacs if voxels is None else voxels)
        warnings = model.warnings + k2prime_warnings(found, self.reference, self.timing)
        model = replace(model, k2prime=found, warnings=warnings)
        return replace(model, likely_k2primes=model._likely(tacs))

    def _with_k2prime(self, value: float) -> Self:
        return replace(self, k2prime=value)

    def _likely(self, tacs: np.ndarray) -> tuple[float, ...]:
        """Quantiles of k2' among the plausible values, by how well each lets the TACs fit."""
        assert self.k2prime is not None
        low, high = np.log(np.array(plausible(self.reference, self.timing)) / self.k2prime)
        # The steps are finest around the estimate.
        edges = np.sinh(np.linspace(np.arcsinh(low / 0.02), np.arcsinh(high / 0.02), 61)) * 0.02
        values = self.k2prime * np.exp((edges[1:] + edges[:-1]) / 2)
        with np.errstate(all="ignore"):
            left = np.array([self._with_k2prime(k).predicted(tacs) - tacs for k in values])
        squares = np.nansum(self.weight[:, None] * left**2, axis=1)
        is_informative = squares.min(axis=0) > 0
        is_informative &= np.abs(tacs - self.reference[:, None]).max(axis=0) > 0
        squares = squares[:, is_informative]
        freedom = np.isfinite(left[0]).any(axis=1).sum() - 3
        fraction = min(_MOST_INDEPENDENT / max(squares.shape[1], 1), 1)
        misfit = fraction * freedom / 2 * np.log(squares).sum(axis=1)
        mass = np.append(0, np.cumsum(np.exp(misfit.min() - misfit) * np.diff(edges)))
        levels = (np.arange(_N_LIKELY) + 0.5) / _N_LIKELY
        return tuple(self.k2prime * np.exp(np.interp(levels * mass[-1], mass, edges)))

    def input_changes(self, tacs: np.ndarray) -> np.ndarray:
        own, others = (
            self.fit(tacs),
            [self._with_k2prime(k).fit(tacs) for k in self.likely_k2primes],
        )
        return np.nan_to_num(np.reshape(others, (len(others), *own.shape)) - own) / np.sqrt(
            _N_LIKELY
        )

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        missed = diagnosis.misses(self.timing, tacs, self.predicted(tacs), noise)
        return super().faults(tacs, noise) | {diagnosis.MISFIT: missed}
