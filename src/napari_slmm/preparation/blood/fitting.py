"""Smooth curves through the few samples of the parent fraction, and of plasma over blood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_slmm.core.blood import Samples
from napari_slmm.core.statistics import student_widening

Curve = Callable[[np.ndarray], np.ndarray]
# A table with more samples than this holds another tool's fitted curve.
_MOST_MEASURED = 60
_LEAST_FITTED = 5


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A `curve` of seconds. Each of the `errors` is that curve if it were one SD off in one way."""

    curve: Curve
    form: str
    errors: tuple[Curve, ...] = ()
    scatter: float = 0.0


def _hill(parameters: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Gunn et al. 1998."""
    first, last, log_half, power = parameters
    rise = (np.maximum(seconds, 0) / 60 / np.exp(log_half)) ** power
    return first * (last + (1 - last) / (1 + rise))


def _two_exponentials(parameters: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    first, slow_share, log_fast, slow = parameters
    minutes = np.maximum(seconds, 0) / 60
    fading = slow_share + (1 - slow_share) * np.exp(-np.exp(log_fast) * minutes)
    return first * fading * np.exp(-slow * minutes)


def _power(parameters: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Watabe et al. 2000."""
    first, outer, log_half, power = parameters
    return first / (1 + (np.maximum(seconds, 0) / 60 / np.exp(log_half)) ** power) ** outer


# Each form with its start and bounds. The first parameter is the fraction at the injection.
_FORMS = {
    "a Hill function": (_hill, [0.99, 0.1, 3, 1.5], ([0.7, 0, -2, 0.3], [1, 1, 8, 6])),
    "two exponentials": (
        _two_exponentials,
        [0.99, 0.4, -2.5, 0.003],
        ([0.7, 0, -7, 0], [1, 1, 1, 0.2]),
    ),
    "a power function": (_power, [0.99, 0.5, 2, 1.5], ([0.7, 0.01, -2, 0.3], [1, 10, 8, 6])),
}
# Samples seldom begin early enough to say that the injected tracer was not pure.
_IMPURITY = 0.03
_SAMPLE_ERROR = 0.015


def fit_parent_fraction(samples: Samples) -> FittedCurve:
    """The usual form that fits best. Too few samples for that are joined by lines."""
    if not _LEAST_FITTED <= len(samples.time) <= _MOST_MEASURED or not np.ptp(samples.values):
        return FittedCurve(samples.from_injection(1).at, "interpolation")
    return min((_fitted_form(name, samples) for name in _FORMS), key=lambda fit: fit.scatter)


def _fitted_form(name: str, samples: Samples) -> FittedCurve:
    from scipy.optimize import least_squares

    form, start, bounds = _FORMS[name]
    # A late sample has few counts, but its error still shrinks with the fraction.
    weights = 1 / np.sqrt(np.maximum(samples.values, 0.05))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        impurity = (1 - parameters[0]) * _SAMPLE_ERROR / _IMPURITY
        return np.append(weights * (form(parameters, samples.time) - samples.values), impurity)

    found = least_squares(misfit, start, bounds=bounds)
    scatter = float(np.sqrt(2 * found.cost / (len(found.fun) - len(start))))

    def off_by(step: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        # Along the tangent: a parameter that the samples do not fix may have a huge error.
        fitted, small = form(found.x, seconds), 1e-4 / max(np.abs(step).max(), 1e-4)
        return fitted + (form(found.x + small * step, seconds) - fitted) / small

    steps = _error_steps(found.jac[:, found.active_mask == 0], scatter)
    whole = np.zeros((len(steps), len(start)))
    whole[:, found.active_mask == 0] = steps
    errors = tuple(partial(off_by, step) for step in whole)
    return FittedCurve(partial(form, found.x), name, errors, scatter)


def fit_ratio(samples: Samples) -> FittedCurve:
    """The polynomial in the root of time that best foresees each sample from the others.

    It is held level before the first sample and after the last.
    """

    def powers(seconds: np.ndarray, count: int) -> np.ndarray:
        return np.vander(np.sqrt(np.clip(seconds, *samples.time[[0, -1]]) / 3600), count)

    def foresight(count: int) -> float:
        design = powers(samples.time, count)
        hat = design @ np.linalg.pinv(design)
        return float(np.sum(((samples.values - hat @ samples.values) / (1 - hat.diagonal())) ** 2))

    n_samples = len(samples.time)
    count = min(range(1, min(n_samples, 5)), key=foresight, default=1)
    design = powers(samples.time, count)
    terms = np.linalg.lstsq(design, samples.values)[0]
    scatter = np.linalg.norm(design @ terms - samples.values) / np.sqrt(max(n_samples - count, 1))

    def curve(terms: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return powers(seconds, count) @ terms

    errors = tuple(partial(curve, terms + step) for step in _error_steps(design, float(scatter)))
    form = ("a constant", "a line in the root of time", "a polynomial in the root of time")
    return FittedCurve(partial(curve, terms), form[min(count - 1, 2)], errors, float(scatter))


def _error_steps(jacobian: np.ndarray, scatter: float) -> np.ndarray:
    """A row for each independent error of least-squares parameters, one SD long."""
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    is_fixed = strengths > 1e-4 * strengths.max(initial=0)
    scatter *= student_widening(len(jacobian) - jacobian.shape[1])
    return scatter * directions[is_fixed] / strengths[is_fixed, None]
