"""The arterial input function that blood samples give, and how uncertain it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_slmm.core.blood import BloodTables, InputFunction, Samples
from napari_slmm.core.options import MOST_DELAY
from napari_slmm.core.statistics import student_widening
from napari_slmm.core.timing import Timing
from napari_slmm.kinetics import blood_samples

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
    first, slow_fraction, log_fast, slow = parameters
    minutes = np.maximum(seconds, 0) / 60
    fading = slow_fraction + (1 - slow_fraction) * np.exp(-np.exp(log_fast) * minutes)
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
        fitted = form(found.x, seconds)
        small = 1e-4 / max(np.abs(step).max(), 1e-4)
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


# The samples' noise is carried through a model in this many spans of time.
_BANDS = 6


@dataclass(frozen=True, eq=False)
class MeasuredInput:
    """`function` has a value for each second, in the unit of the `plasma` samples.

    Each row of `errors` is one SD of an independent error in its parent in plasma.
    """

    name: str
    function: InputFunction
    errors: np.ndarray
    plasma: Samples
    whole_blood: Samples | None
    fraction: Samples | None
    fraction_fit: FittedCurve | None
    ratio_fit: FittedCurve | None
    """Of plasma to whole blood, if an autosampler's whole blood was turned into plasma."""
    is_parent: bool
    """Whether the `plasma` samples are already corrected for metabolites."""
    note: str
    warnings: tuple[str, ...]

    @property
    def lacks_metabolites(self) -> bool:
        return not (self.is_parent or self.fraction)

    def scaled(self, factor: float) -> "MeasuredInput":
        time, parent, whole = self.function.time, self.function.plasma, self.function.whole_blood
        blood = self.whole_blood
        return replace(
            self,
            function=InputFunction(time, factor * parent, factor * whole),
            errors=factor * self.errors,
            plasma=replace(self.plasma, values=factor * self.plasma.values),
            whole_blood=blood and replace(blood, values=factor * blood.values),
        )


def measured_input(tables: BloodTables, frames: Timing) -> MeasuredInput:
    """`frames` count from the injection."""
    kinds, is_parent = tables.kinds, "parent" in tables.kinds
    warnings: list[str] = []
    own = kinds["parent" if is_parent else "plasma"]
    plasma = blood_samples.joined(own, own[0].becquerels, warnings)
    assert plasma is not None
    blood = blood_samples.joined(kinds.get("blood", []), plasma.becquerels, warnings)
    ratio = None
    if blood and not is_parent:
        plasma, ratio = _with_autosampler(plasma, blood)
    warnings += blood_samples.plasma_warnings(tables.name, plasma, frames)
    fraction = _parent_fraction(kinds.get("fraction", []))
    fit = fit_parent_fraction(fraction) if fraction else None
    applied = None if is_parent else fit
    if fraction and applied:
        warnings += blood_samples.fraction_warnings(tables.name, fraction, applied.scatter, frames)

    time = np.arange(min(np.floor(plasma.time[0]), 0), frames.frame_end[-1] + MOST_DELAY + 2)
    total = _each_second(plasma, time)
    parent = total * (np.clip(applied.curve(time), 0, 1) if applied else 1)
    function = InputFunction(time, parent, _whole_blood(blood, total, time, is_parent=is_parent))
    fractions = _sample_errors(plasma, time) + _fit_errors(applied, time) + _fit_errors(ratio, time)
    roles = {
        "parent in plasma" if is_parent else "plasma": plasma,
        "whole blood": blood,
        "parent fraction": fraction if applied else None,
    }
    note = "; ".join(f"{role} from {one.name}" for role, one in roles.items() if one)
    bare = "" if is_parent or fraction else " It is not corrected for metabolites."
    return MeasuredInput(
        name=tables.name,
        function=function,
        errors=np.reshape(fractions, (-1, len(time))) * parent,
        plasma=plasma,
        whole_blood=blood,
        fraction=fraction,
        fraction_fit=fit,
        ratio_fit=ratio,
        is_parent=is_parent,
        note=f"The input has {note}.{bare}",
        warnings=tuple(warnings),
    )


def _with_autosampler(plasma: Samples, blood: Samples) -> tuple[Samples, FittedCurve | None]:
    """An autosampler sees the bolus in whole blood. Manual samples give plasma's ratio to that."""
    only_blood = blood.where(~np.isin(blood.time, plasma.time) & (blood.time < plasma.time[-1]))
    ratios = blood_samples.ratios(plasma, blood)
    if len(only_blood.time) < 3 or not ratios.time.size:
        return plasma, None
    ratio, end = fit_ratio(ratios), only_blood.time[-1]
    early = blood.where(blood.time <= end)
    name = f"whole blood times its ratio to {plasma.name}"
    scaled = Samples(early.time, early.values * ratio.curve(early.time), name, plasma.becquerels)
    # Later on, plasma was measured itself and does not depend on the ratio.
    errors = tuple(
        lambda time, off=off: np.where(time <= end, off(time), ratio.curve(time))
        for off in ratio.errors
    )
    return replace(blood_samples.extended(scaled, plasma), name=name), replace(ratio, errors=errors)


def _parent_fraction(parts: list[Samples]) -> Samples | None:
    if not parts:
        return None
    main, *others = sorted(parts, key=lambda part: -len(part.time))
    for other in others:
        main = blood_samples.extended(main, other)
    # Tables write 0 where nothing was measured, as before the tracer has arrived.
    measured = np.flatnonzero(main.values > 0)
    if not measured.size:
        return None
    return main.where((main.values > 0) | (main.time > main.time[measured[-1]]))


def _each_second(samples: Samples, time: np.ndarray) -> np.ndarray:
    """A monotone cubic through the samples, and then the exponential that the last ones follow."""
    from scipy.interpolate import PchipInterpolator

    known, end = samples.from_injection(0), samples.time[-1]
    if len(known.time) < 2:
        return known.at(time)
    values = PchipInterpolator(known.time, known.values)(np.clip(time, known.time[0], end))
    late = known.where((known.time >= min(end / 2, known.time[-2])) & (known.values > 0))
    rate = np.polyfit(late.time, np.log(late.values), 1)[0] if len(late.time) > 1 else 0
    return values * np.exp(min(rate, 0) * np.maximum(time - end, 0)) * (time >= known.time[0])


def _whole_blood(
    blood: Samples | None, plasma: np.ndarray, time: np.ndarray, *, is_parent: bool
) -> np.ndarray:
    """Where it was not sampled, it keeps its nearest ratio to the plasma."""
    if blood is None:
        return plasma
    whole = _each_second(blood, time)
    for edge, is_beyond in ((0, time < blood.time[0]), (-1, time > blood.time[-1])):
        level = np.interp(blood.time[edge], time, plasma)
        if not is_parent and level > 0 and 0.2 < blood.values[edge] / level < 5:
            whole[is_beyond] = plasma[is_beyond] * blood.values[edge] / level
    return whole


def _fit_errors(fit: FittedCurve | None, time: np.ndarray) -> list[np.ndarray]:
    """As fractions of the fitted curve."""
    if fit is None:
        return []
    fitted = fit.curve(time)
    return [(off(time) - fitted) / np.maximum(fitted, 1e-3) for off in fit.errors]


def _sample_errors(plasma: Samples, time: np.ndarray) -> list[np.ndarray]:
    """As fractions of the plasma: the error of the mean sample in each of some spans of time."""
    peak = max(plasma.time[plasma.values.argmax()], 1.0)
    edges = np.geomspace(2 * peak, max(plasma.time[-1], 4 * peak), _BANDS)
    scatter = _scatter(plasma.where((plasma.time > 2 * peak) & (plasma.values > 0)))
    bands = np.searchsorted(edges[:-1], plasma.time)
    return [
        np.interp(time, plasma.time, bands == band) * scatter / np.sqrt(np.sum(bands == band))
        for band in np.unique(bands)
        if scatter
    ]


def _scatter(samples: Samples) -> float:
    """The relative SD of a sample, from the part of each five that no cubic follows."""
    from numpy.lib.stride_tricks import sliding_window_view

    # An autosampler's seconds are many, and average out. It is the sparse samples that count.
    is_sparse = np.diff(samples.time, prepend=-np.inf) > 10
    if is_sparse.sum() < 5:
        return 0.0
    times, values = (
        sliding_window_view(np.log(one[is_sparse]), 5) for one in (samples.time, samples.values)
    )
    weights = 1 / np.prod(times[:, :, None] - times[:, None, :] + np.eye(5), axis=2)
    differences = np.sum(weights * values, axis=1) / np.linalg.norm(weights, axis=1)
    # Neighbouring differences share most of their samples.
    return float(np.sqrt(np.mean(differences**2))) * student_widening(len(differences) / 2)
