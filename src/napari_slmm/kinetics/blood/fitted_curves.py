"""Smooth curves through the parent fraction and the plasma's ratio to blood, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaincc

from napari_slmm.core.blood import Samples
from napari_slmm.core.statistics import student_widening
from napari_slmm.core.wording import cite, listed
from napari_slmm.kinetics.blood.joining import pooled_sd

Curve = Callable[[np.ndarray], np.ndarray]
LINEAR = "linear"
# A table with more samples than this holds another tool's fitted curve.
_MOST_MEASURED = 60


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A `curve` of seconds. Each of the `errors` is that curve if it were one SD off in one way.

    `how` completes 'It was'.
    """

    curve: Curve
    how: str
    errors: tuple[Curve, ...] = ()
    scatter: float = 0.0

    def relative_errors(self, seconds: np.ndarray) -> list[np.ndarray]:
        fitted = self.curve(seconds)
        return [(off(seconds) - fitted) / np.maximum(fitted, 1e-3) for off in self.errors]


# The forms take minutes. Their parameters are logarithms and logits, and so have no bounds.
def _hill(minutes: np.ndarray, last: float, half: float, power: float) -> np.ndarray:
    falling = expit(np.exp(power) * (half - np.log(minutes)))
    return expit(last) + expit(-last) * falling


def _exponentials(minutes: np.ndarray, share: float, fast: float, slow: float) -> np.ndarray:
    fading = expit(share) + expit(-share) * np.exp(-np.exp(fast) * minutes)
    return fading * np.exp(-np.exp(slow) * minutes)


def _power(minutes: np.ndarray, outer: float, half: float, power: float) -> np.ndarray:
    return np.exp(-np.exp(outer) * np.logaddexp(0, np.exp(power) * (np.log(minutes) - half)))


def _inverse_gamma(minutes: np.ndarray, last: float, half: float, shape: float) -> np.ndarray:
    return 1 - expit(-last) * gammaincc(np.exp(shape), np.exp(half + shape) / minutes)


def _rising(minutes: np.ndarray, *parameters: float) -> np.ndarray:
    """At first the lungs hold back a tracer such as DASB, but not its metabolites."""
    *of_hill, depth, rate = parameters
    return _hill(minutes, *of_hill) * (1 - expit(depth) * np.exp(-np.exp(rate) * minutes))


class _Form(NamedTuple):
    """The `usual` parameters and their `spread` span the tracers in use, and steady a fit."""

    title: str
    work: str | None
    shape: Callable[..., np.ndarray]
    usual: tuple[float, ...]
    spread: tuple[float, ...]


_FORMS = {
    "hill": _Form("a Hill function", "Gunn 1998", _hill, (-2, 3, 0.3), (2, 2, 0.7)),
    "exponential": _Form("two exponentials", None, _exponentials, (-0.5, -2.5, -5), (2, 2, 2)),
    "power": _Form("a power function", "Watabe 2000", _power, (-0.7, 2, 0.5), (1.5, 2, 0.7)),
    "inverse-gamma": _Form(
        "an inverse gamma function", None, _inverse_gamma, (-2.5, 2.5, 0), (2, 2, 1)
    ),
    "rising": _Form(
        "a Hill function that rises at first",
        None,
        _rising,
        (-2, 3, 0.3, 0, -1),
        (2, 2, 0.7, 1.5, 1),
    ),
}
# SDs: of the injected tracer's purity, and of a fraction near 1 as HPLC gives it.
_IMPURITY = 0.03
_SAMPLE_SD = 0.015
# That SD counts for as much as this many samples' own scatter.
_PRIOR_SAMPLES = 2
# A form with less than this weight adds nothing to the mean.
_LEAST_WEIGHT = 0.05
# Beyond the last sample, this fraction of the further fall is uncertain, whatever the form.
_OF_EXTRAPOLATION = 0.25


@dataclass(frozen=True, eq=False)
class _Fit:
    form: _Form
    parameters: np.ndarray
    """In units of their prior SD, from the usual ones. The first is the purity."""
    jacobian: np.ndarray
    squares: float

    def curve(self, seconds: np.ndarray, step: np.ndarray | float = 0.0) -> np.ndarray:
        return _evaluated(self.form, self.parameters + step, seconds)

    def changes(self, scatter: float) -> list[Curve]:
        """Along the tangent, since a parameter that the samples do not fix has a wide error."""
        slopes = self.jacobian / scatter
        strengths, directions = np.linalg.eigh(slopes.T @ slopes + np.eye(len(self.parameters)))

        def change(step: np.ndarray, seconds: np.ndarray) -> np.ndarray:
            return (self.curve(seconds, 1e-4 * step) - self.curve(seconds)) / 1e-4

        return [partial(change, step) for step in (directions / np.sqrt(strengths)).T]


def _evaluated(form: _Form, parameters: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    own = np.array(form.usual) + np.array(form.spread) * np.clip(parameters[1:], -6, 6)
    return (1 + _IMPURITY * parameters[0]) * form.shape(np.maximum(seconds, 1e-3) / 60, *own)


def _weights(samples: Samples) -> np.ndarray:
    """A late sample has few counts, but its error still shrinks with the fraction."""
    return 1 / np.sqrt(np.maximum(samples.values, 0.05))


def _fitted(form: _Form, samples: Samples, scatter: float) -> _Fit:
    from scipy.optimize import least_squares

    def misfit(parameters: np.ndarray) -> np.ndarray:
        off = _evaluated(form, parameters, samples.time) - samples.values
        return np.append(_weights(samples) * off, scatter * parameters)

    found, count = least_squares(misfit, np.zeros(1 + len(form.usual)), method="lm"), len(samples)
    return _Fit(form, found.x, found.jac[:count], float(found.fun[:count] @ found.fun[:count]))


def fit_parent_fraction(samples: Samples, form: str | None = None) -> FittedCurve:
    """One `form`, or the mean of all by their Akaike weights."""
    lines = samples.from_injection(1).at
    if len(samples) > _MOST_MEASURED or (len(samples) > 1 and not np.ptp(samples.values)):
        return FittedCurve(lines, "interpolated")
    if samples.values.min() >= 0.99:
        return FittedCurve(lines, "interpolated")
    rises = samples.values.max() > samples.values[0] + 2 * _SAMPLE_SD
    names = [name for name in _FORMS if name != "rising" or rises or form == name]
    freedom = max(len(samples) - 3, 0) + _PRIOR_SAMPLES
    # The fewer samples there are, the more the usual SD counts.
    guess = _SAMPLE_SD * np.sqrt(_PRIOR_SAMPLES / freedom)
    fits = {name: _fitted(_FORMS[name], samples, guess) for name in names}
    scatter = np.sqrt(guess**2 + min(one.squares for one in fits.values()) / freedom)
    scores = np.array([one.squares / scatter**2 + 2 * len(one.parameters) for one in fits.values()])
    chances = np.exp((scores.min() - scores) / 2)
    chances *= chances >= _LEAST_WEIGHT * chances.sum()
    likely = {
        fits[name]: one / chances.sum() for name, one in zip(names, chances, strict=True) if one
    }

    def mean(seconds: np.ndarray) -> np.ndarray:
        return np.sum([weight * one.curve(seconds) for one, weight in likely.items()], axis=0)

    curve: Curve = mean
    how = _averaged([one.form for one in likely])
    if form == LINEAR:
        curve, how = lines, "interpolated"
    elif form is not None:
        curve, how = fits[form].curve, _averaged([_FORMS[form]])
    errors = _errors(curve, likely, scatter * student_widening(freedom + 2), samples.time[-1])
    left = _weights(samples) * (curve(samples.time) - samples.values)
    return FittedCurve(curve, how, errors, float(np.sqrt(left @ left / freedom)))


def _averaged(forms: list[_Form]) -> str:
    titles = listed(f"{one.title} {cite(one.work)}" if one.work else one.title for one in forms)
    return f"fitted with {titles}" + (", averaged by their Akaike weights" if forms[1:] else "")


def _errors(
    curve: Curve, likely: dict[_Fit, float], scatter: float, end: float
) -> tuple[Curve, ...]:
    """Of the samples within each form, of the choice of the form, and of what follows the `end`."""

    def off_by(change: Curve, weight: float, seconds: np.ndarray) -> np.ndarray:
        return curve(seconds) + np.sqrt(weight) * change(seconds)

    def apart(fit: _Fit, seconds: np.ndarray) -> np.ndarray:
        return fit.curve(seconds) - curve(seconds)

    def further(seconds: np.ndarray) -> np.ndarray:
        return _OF_EXTRAPOLATION * (curve(np.minimum(seconds, end)) - curve(seconds))

    errors = [partial(off_by, further, 1)]
    for fit, weight in likely.items():
        changes: list[Curve] = [*fit.changes(scatter), partial(apart, fit)]
        errors += [partial(off_by, one, weight) for one in changes]
    return tuple(errors)


def fit_ratio(samples: Samples) -> FittedCurve:
    """The polynomial in the root of time that best foresees each sample from the others.

    It is held level before the first sample and after the last.
    """

    def powers(seconds: np.ndarray, count: int) -> np.ndarray:
        within = np.maximum(np.clip(seconds, *samples.time[[0, -1]]), 0)
        return np.vander(np.sqrt(within / 3600), count)

    def foresight(count: int) -> float:
        basis = np.linalg.qr(powers(samples.time, count))[0]
        left = samples.values - basis @ (basis.T @ samples.values)
        return float(np.sum((left / np.maximum(1 - np.square(basis).sum(axis=1), 1e-9)) ** 2))

    count = min(range(1, min(len(samples), 5)), key=foresight, default=1)
    design, level = powers(samples.time, count), float(samples.values.mean())
    terms = np.linalg.lstsq(design, samples.values)[0]
    scatter = level * pooled_sd((design @ terms - samples.values) / level, len(samples) - count)
    _, strengths, directions = np.linalg.svd(design, full_matrices=False)

    def curve(terms: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return powers(seconds, count) @ terms

    steps = scatter * directions / np.maximum(strengths, 1e-4 * strengths[0])[:, None]
    form = ("a constant", "a line in the root of time", "a polynomial in the root of time")
    return FittedCurve(
        partial(curve, terms),
        f"fitted with {form[min(count - 1, 2)]}",
        tuple(partial(curve, terms + step) for step in steps),
        scatter,
    )
