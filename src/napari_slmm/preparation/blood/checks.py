"""Whether blood samples cover the scan, from the bolus to its end."""

import numpy as np

from napari_slmm.core.blood import Samples
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.io import clock

# Shares of the scan: samples that end before the first are refused, and before the second doubted.
_LEAST_COVERAGE, _FULL_COVERAGE = 0.75, 0.9
# In seconds: if the blood changes steeply between samples this far apart, its peak is in doubt, or
# lost.
_COARSE_GAP, _MISSED_GAP = 45.0, 90.0


def plasma_doubts(name: str, plasma: Samples, frames: Timing) -> list[str]:
    if not plasma.values.max() > 0:
        raise InputError(f"{name} holds no activity in {plasma.name}.")
    last, end = plasma.time[-1], frames.frame_end[-1]
    early = f"{name} ends at {last:g} s, and the scan runs to {end:g} s."
    if last < _LEAST_COVERAGE * end:
        raise InputError(f"{early} Add the late samples, or leave out the last frames.")
    doubts = clock.blood_doubts(plasma.time, plasma.values) + _bolus_doubts(name, plasma)
    if last < _FULL_COVERAGE * end:
        doubts.append(f"{early} The rest of the input is extrapolated from its last samples.")
    return doubts


def fraction_doubts(name: str, fraction: Samples, scatter: float, frames: Timing) -> list[str]:
    doubts = []
    if fraction.time[-1] < frames.frame_end[-1] / 2 and fraction.values.min() < 0.99:
        doubts.append(
            f"In {name}, the parent fraction ends early, at {fraction.time[-1]:g} s of a scan that "
            f"runs to {frames.frame_end[-1]:g} s. The rest of it is extrapolated."
        )
    if len(fraction.time) > 1 and fraction.values[-1] > fraction.values[0] + 0.1:
        doubts.append(
            f"The parent fraction, {fraction.name}, rises with time. Does the column hold the "
            "fraction of metabolites?"
        )
    elif scatter > 0.1:
        doubts.append(f"No smooth curve fits the parent fraction, {fraction.name}. Look at it.")
    return doubts


def _bolus_doubts(name: str, plasma: Samples) -> list[str]:
    whole, peak = plasma.from_injection(0), plasma.values.max()
    rises, gaps = np.diff(whole.values) / peak, np.diff(whole.time)
    is_steep = (rises > 0.4) | ((rises < -0.4) & (whole.values[:-1] == peak))
    at = (gaps * is_steep).argmax()
    span = f"no sample between {whole.time[at]:g} and {whole.time[at + 1]:g} s"
    if is_steep[at] and gaps[at] > _MISSED_GAP:
        raise InputError(
            f"{name} misses the bolus and its peak: it has {span} after the injection. Add the "
            "early samples, or the autosampler's recording."
        )
    if is_steep[at] and gaps[at] > _COARSE_GAP:
        return [f"{name} has {span}, so the peak of the bolus is uncertain."]
    if plasma.values[0] == peak or (plasma.time[0] <= 0 and plasma.values[0] > 0.5 * peak):
        return [f"In {name}, the first sample is already high: the bolus's peak may be missed."]
    return []
