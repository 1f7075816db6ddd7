"""Whether blood samples cover the bolus and the scan."""

import numpy as np

from napari_slmm.core.blood import Samples, Series
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.io import metadata

# Fractions of the scan: samples that end before the first are refused, and before the second
# warned of.
_LEAST_COVERAGE = 0.75
_FULL_COVERAGE = 0.9
# In seconds: if the blood changes steeply between samples this far apart, its peak is uncertain, or
# lost.
_COARSE_GAP = 45.0
_MISSED_GAP = 90.0
_LATEST_BOLUS = 600.0


def plasma_warnings(name: str, plasma: Samples, frames: Timing) -> list[str]:
    if len(plasma) < 3:
        raise InputError(f"{plasma.name} has fewer than 3 samples.")
    if not plasma.values.max() > 0:
        raise InputError(f"{name} holds no activity in {plasma.name}.")
    last, end = plasma.time[-1], frames.frame_end[-1]
    early = f"{name} ends at {last:g} s, and the scan runs to {end:g} s."
    if last < _LEAST_COVERAGE * end:
        advice = "Add the late samples, or end the fit earlier (--t-end)."
        if _LEAST_COVERAGE * end <= 60 * last <= 3 * end:
            advice = "If its times are in minutes, head them 'time [min]'."
        raise InputError(f"{early} {advice}")
    warnings = metadata.blood_warnings(plasma.time, plasma.values) + _bolus_warnings(name, plasma)
    if last < _FULL_COVERAGE * end:
        warnings.append(f"{early} The rest of the input is extrapolated from its last samples.")
    return warnings


def fraction_warnings(
    series: Series, fraction: Samples, scatter: float, frames: Timing
) -> list[str]:
    """`fraction` has the samples of the `series`, and those of any other recording."""
    name, warnings = series.file, []
    if fraction.time[-1] < frames.frame_end[-1] / 2 and fraction.values.min() < 0.99:
        warnings.append(
            f"In {name}, the parent fraction ends early, at {fraction.time[-1]:g} s of a scan that "
            f"runs to {frames.frame_end[-1]:g} s. The rest of it is extrapolated."
        )
    if len(fraction) < 3 and fraction.values.min() < 0.99:
        warnings.append(f"{fraction.name} has too few samples to show how the fraction falls.")
    if fraction.values[-1] > max(fraction.values[0] + 0.1, 0.85 * fraction.values.max()):
        warnings.append(
            f"The parent fraction, {fraction.name}, rises with time. If it is the fraction of "
            f"metabolites, say so: {series.how_to_state('metabolite-fraction')}."
        )
    elif scatter > 0.1:
        warnings.append(f"No smooth curve fits the parent fraction, {fraction.name}. Look at it.")
    return warnings


def _bolus_warnings(name: str, plasma: Samples) -> list[str]:
    whole, peak = plasma.from_injection(0), plasma.values.max()
    rises, gaps = np.diff(whole.values) / peak, np.diff(whole.time)
    is_steep = (rises > 0.4) | ((rises < -0.4) & (whole.values[:-1] == peak))
    at = (gaps * is_steep).argmax()
    span = f"no sample between {whole.time[at]:g} and {whole.time[at + 1]:g} s"
    if is_steep[at] and whole.time[at] > _LATEST_BOLUS and whole.values[at] > 0 and rises[at] > 0:
        raise InputError(
            f"{name} jumps by a factor of {whole.values[at + 1] / whole.values[at]:.3g} after "
            f"{whole.time[at]:g} s. Are all its samples in one unit, and of one injection?"
        )
    if is_steep[at] and gaps[at] > _MISSED_GAP:
        raise InputError(
            f"{name} misses the bolus and its peak: it has {span} after the injection. Add the "
            "early samples. An autosampler's whole blood can stand for them, if some samples have "
            "the total plasma and its ratio to that."
        )
    if is_steep[at] and gaps[at] > _COARSE_GAP:
        return [f"{name} has {span}, so the peak of the bolus is uncertain."]
    if plasma.values[0] == peak or (plasma.time[0] <= 0 and plasma.values[0] > 0.5 * peak):
        return [f"In {name}, the first sample is already high: the bolus's peak may be missed."]
    return []
