"""The arterial input function that blood samples give, and how uncertain it is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_slmm.core.blood import (
    KINDS,
    BloodTables,
    InputFunction,
    Kind,
    Samples,
    Series,
    how_to_state,
)
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Finding, Messages, texts
from napari_slmm.core.options import MOST_DELAY, QuantifyOptions
from napari_slmm.core.statistics import student_widening
from napari_slmm.core.timing import Timing
from napari_slmm.io.metadata import unit_factor
from napari_slmm.kinetics.blood import coverage, joining
from napari_slmm.kinetics.blood.fitted_curves import FittedCurve, fit_parent_fraction, fit_ratio
from napari_slmm.kinetics.blood.joining import Joined
from napari_slmm.kinetics.blood.outliers import judged
from napari_slmm.kinetics.blood.series import ImageDecay, Ledger, made_alike, still_dispersed

# The samples' noise is carried through a model in this many spans of time.
_BANDS = 6
# Each of the input's errors costs a fit, and this many hold all but a trace of their sum.
_MOST_ERRORS = 12
# Plasma over whole blood. Plasma is over half of the blood, and few tracers crowd into its cells.
_POSSIBLE_RATIO = (0.05, 4.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredInput:
    """`function` has a value for each second, in the `unit` of the `plasma` samples.

    Each row of `errors` is one SD of an independent error in its parent in plasma.
    """

    name: str
    function: InputFunction
    errors: np.ndarray
    unit: str | None
    plasma: Samples
    whole_blood: Samples | None
    fraction: Samples | None
    fraction_fit: FittedCurve | None
    ratio_fit: FittedCurve | None
    """Of plasma to whole blood, if that was turned into plasma."""
    is_parent: bool
    """Whether the `plasma` samples are already corrected for metabolites."""
    series: tuple[Series, ...]
    """Those that were used."""
    rows: tuple[dict[str, Any], ...]
    """A row for each series that was read, used or not."""
    is_calibrated: bool
    """Whether an autosampler was put on the scale of manual samples."""
    was_corrected_for_decay: bool
    dispersion: float | None
    """In seconds: the time constant that it was corrected for here."""
    free_fraction: float | None
    dispersed: str | None
    """A sentence, if it is known to be dispersed."""
    note: str
    findings: tuple[Finding, ...]
    scale: float = 1.0
    """What the activities of the `series` have since been multiplied by."""

    @property
    def lacks_metabolites(self) -> bool:
        return not (self.is_parent or self.fraction)

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self.findings, "warning")

    def left_out(self, *kinds: Kind) -> list[Samples]:
        own = [one for one in self.series if one.kind in kinds]
        scales = [1 if one.kind in ("fraction", "ratio") else self.scale for one in own]
        return [one.left_out.times(by) for one, by in zip(own, scales, strict=True) if one.left_out]

    def scaled(self, factor: float) -> "MeasuredInput":
        time, parent, whole = self.function.time, self.function.plasma, self.function.whole_blood
        return replace(
            self,
            function=InputFunction(time, factor * parent, factor * whole),
            errors=factor * self.errors,
            plasma=self.plasma.times(factor),
            whole_blood=self.whole_blood and self.whole_blood.times(factor),
            scale=factor * self.scale,
        )


def measured_input(
    tables: BloodTables,
    frames: Timing | None,
    asked: QuantifyOptions | None = None,
    image: ImageDecay | None = None,
) -> MeasuredInput:
    """`frames` count from the injection. Without any, the input ends with its samples."""
    asked, messages = asked or QuantifyOptions(), Messages()
    ledger = Ledger(tables.series, messages)
    ledger.warn(*tables.warnings)
    made_alike(ledger, asked, image or ImageDecay())
    is_parent = bool(ledger.of("parent"))
    plasma = joining.joined(ledger, "parent" if is_parent else "plasma")
    blood, ratio = joining.joined(ledger, "blood"), None
    if blood and not is_parent:
        plasma, ratio = _with_whole_blood(ledger, plasma, blood)
    if plasma is None:
        raise InputError(
            f"{tables.name} has no arterial plasma, nor its ratio to whole blood. To let a venous "
            f"recording serve, call it arterial: {how_to_state('FILE', 'arterial')}."
        )
    if ratio is None:
        ledger.leave(ledger.of("ratio"), "the plasma itself is given")
    blood = blood and _beside_plasma(ledger, blood, plasma)
    frames = frames or Timing(np.zeros(1), np.maximum(plasma.time[-1:], 1))
    ledger.warn(*coverage.plasma_warnings(tables.name, plasma, frames))
    fraction = _pooled(ledger.of("fraction"))
    fit = fit_parent_fraction(fraction, asked.parent_model) if fraction else None
    if fraction and fit:
        ledger.warn(
            *coverage.fraction_warnings(ledger.of("fraction")[0], fraction, fit.scatter, frames)
        )

    time = np.arange(min(np.floor(plasma.time[0]), 0), frames.frame_end[-1] + MOST_DELAY + 2)
    total = _each_second(plasma, time)
    parent = total * (np.clip(fit.curve(time), 0, 1) if fit else 1)
    function = InputFunction(time, parent, _whole_blood(blood, total, time, is_parent=is_parent))
    errors = [*_sample_errors(plasma, time), *(one.at(time) for one in plasma.errors)]
    errors += [
        _extrapolation_error(plasma, total, time),
        *(fit.relative_errors(time) if fit else ()),
    ]
    roles = {
        "parent in plasma" if is_parent else "plasma": plasma,
        "whole blood": blood,
        "parent fraction": fraction,
    }
    note = "; ".join(f"{role} from {one.name}" for role, one in roles.items() if one)
    bare = "" if is_parent or fraction else " It is not corrected for metabolites."
    return MeasuredInput(
        name=tables.name,
        function=function,
        errors=_fewest(np.array(errors), parent) * parent,
        unit=plasma.unit,
        plasma=plasma,
        whole_blood=blood,
        fraction=fraction,
        fraction_fit=fit,
        ratio_fit=ratio,
        is_parent=is_parent,
        series=tuple(ledger.of(*KINDS)),
        rows=ledger.rows,
        is_calibrated=plasma.is_calibrated,
        was_corrected_for_decay=ledger.has_corrected_decay,
        dispersion=ledger.dispersion,
        free_fraction=asked.free_fraction or tables.free_fraction,
        dispersed=still_dispersed(ledger, asked.dispersion),
        note=f"The input has {note}.{bare}",
        findings=tuple(messages.findings),
    )


def _pooled(parts: list[Series]) -> Samples | None:
    if not parts:
        return None
    time, values = (
        np.concatenate([getattr(one, key) for one in parts]) for key in ("time", "values")
    )
    return Samples(time, values, " and ".join(one.name for one in parts)).with_repeats_averaged()


def _with_whole_blood(
    ledger: Ledger, plasma: Joined | None, blood: Joined
) -> tuple[Joined | None, FittedCurve | None]:
    """Where only whole blood was sampled, as by an autosampler, their ratio makes it plasma."""
    is_only_blood = np.ones(len(blood), bool)
    if plasma is not None:
        is_only_blood = ~(plasma.has_any_at(blood.time) | plasma.is_dense_at(blood.time))
        if is_only_blood.sum() < 3:
            return plasma, None
    ratios = _measured_ratios(ledger, plasma, blood) if plasma else None
    if ratios:
        ledger.leave(ledger.of("ratio"), "the plasma itself is given")
    ratios = ratios or _pooled(ledger.of("ratio"))
    if not ratios:
        return plasma, None
    if len(ratios) == 1:
        ledger.warn(f"One sample of {ratios.name} gives the plasma's ratio to all the whole blood.")
    ratio, used = fit_ratio(ratios), blood.where(is_only_blood | blood.is_dense)
    # Among an autosampler's seconds, a manual sample has had its say in the ratio.
    own = Samples(np.zeros(0), np.zeros(0), "") if plasma is None else plasma
    own = own.where(~(blood.is_dense_at(own.time) | used.has_any_at(own.time)))
    time = np.concatenate([used.time, own.time])
    order = np.argsort(time)

    def at_all_times(of_blood: np.ndarray, of_plasma: np.ndarray, name: str) -> Samples:
        return Samples(time[order], np.concatenate([of_blood, of_plasma])[order], name)

    name = f"whole blood times its ratio in {ratios.name}"
    found = at_all_times(used.values * ratio.curve(used.time), own.values, name)
    changes = [*ratio.relative_errors(used.time), *(one.at(used.time) for one in blood.errors)]
    errors = tuple(at_all_times(one, np.zeros(len(own)), "ratio") for one in changes)
    unit = (plasma.unit if plasma else None) or blood.unit
    return Joined(found.time, found.values, name, errors, unit, blood.is_calibrated), ratio


def _measured_ratios(ledger: Ledger, plasma: Samples, blood: Samples) -> Samples:
    """Against the whole blood of the same tube where there is that, and else against its curve."""
    found = joining.ratios(plasma, blood)
    manual = _pooled([one for one in ledger.of("blood") if not one.is_continuous])
    if manual:
        tubes = plasma.where(manual.has_any_at(plasma.time))
        levels = manual.at(tubes.time)
        # In a tube that the tracer has hardly reached, the ratio is noise.
        is_active = (tubes.time > blood.time[blood.values.argmax()]) | (
            levels > 0.2 * blood.values.max()
        )
        is_active &= (levels > 0) & (tubes.values > 0)
        if is_active.any():
            found = tubes.where(is_active).times(1 / levels[is_active])
    if len(found) < 4:
        return found
    level = float(np.median(found.values))
    series = Series(
        found.time, found.values / level, plasma.name, file="", heading="", kind="ratio"
    )
    return judged(series).times(level)


def _beside_plasma(ledger: Ledger, blood: Joined, plasma: Joined) -> Joined | None:
    """The whole blood, unless it cannot be in the plasma's unit."""
    both = plasma.where((plasma.time >= blood.time[0]) & (plasma.time <= blood.time[-1]))
    levels = blood.at(both.time)
    ratio = both.values.sum() / levels.sum() if levels.sum() > 0 else 1.0
    # Late on, the parent is a small part of the plasma.
    least = _POSSIBLE_RATIO[0] / (10 if ledger.of("parent") else 1)
    if blood.unit and plasma.unit and unit_factor(blood.unit, plasma.unit) is None:
        cause = f"is in {blood.unit}, and the plasma in {plasma.unit}"
    elif not least < ratio < _POSSIBLE_RATIO[1]:
        cause = f"is {1 / ratio:.2g} times the plasma, which cannot be in one unit"
    else:
        return blood
    ledger.warn(f"{blood.name} {cause}. So the plasma stands for the blood in the brain's vessels.")
    if "whole blood" not in plasma.name:
        ledger.leave(ledger.of("blood"), f"it {cause}")
    return None


def _extrapolation_error(plasma: Samples, total: np.ndarray, time: np.ndarray) -> np.ndarray:
    """After the last sample, the plasma may well fall half as fast."""
    last = np.interp(plasma.time[-1], time, total)
    is_later = (time > plasma.time[-1]) & (total > 0)
    return np.where(is_later, np.sqrt(last / np.where(is_later, total, np.inf)) - 1, 0)


def _fewest(errors: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The same relative errors in fewer rows: a model sees the input, and the area under it."""
    areas = np.cumsum(errors * parent, axis=1) / np.maximum(np.cumsum(parent), 0.05 * parent.sum())
    seen = np.hstack([errors * (parent > 0), areas])
    strengths, mixtures = np.linalg.eigh(seen @ seen.T)
    return mixtures[:, strengths > 1e-12].T[-_MOST_ERRORS:] @ errors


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
