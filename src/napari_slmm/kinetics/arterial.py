"""The input of a plasma model: from the blood tables, on the TACs' clock and in their unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.timing import Timing
from napari_slmm.io.files import PathArgument
from napari_slmm.io.loading import existing
from napari_slmm.io.metadata import becquerels_per_ml
from napari_slmm.io.tables.blood import read_blood
from napari_slmm.kinetics.input_function import MeasuredInput, measured_input

BloodArgument = PathArgument | Sequence[PathArgument]
# In mL/cm3/min: how fast brains are known to take a tracer up, and how fast one possibly could.
_USUAL_UPTAKE = (0.005, 1.5)
_POSSIBLE_UPTAKE = (0.001, 3.0)
_NOT_METABOLISED = re.compile(
    r"fdg|fluorodeoxygluc|water|h2o|(?<![a-z])fet(?![a-z])", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Tissue:
    """What the blood must agree with. `timing` counts from the injection.

    That lies at `injection` on the clock of the scan's own files, if they say so.
    """

    timing: Timing
    mean_tac: np.ndarray
    injection: float | None
    units: str | None
    tracer: str | None


def arterial_input(
    blood: BloodArgument, column: str | None, tissue: Tissue, messages: Messages
) -> MeasuredInput:
    found = measured_input(read_blood(existing(blood), tissue.injection, column), tissue.timing)
    messages.warn("blood", *found.warnings)
    if found.lacks_metabolites and not _NOT_METABOLISED.search(tissue.tracer or ""):
        messages.warn(
            "blood",
            f"{found.name} has no parent fraction, so the input is not corrected for metabolites, "
            "and the values are too low if the tracer has any. If its plasma is already corrected, "
            "head that column 'parent_plasma'.",
        )
    return found.scaled(_unit_factor(found, tissue, messages))


def _unit_factor(found: MeasuredInput, tissue: Tissue, messages: Messages) -> float:
    """By the units that both state, if the brain's uptake bears that out."""
    own, theirs = found.plasma.becquerels, becquerels_per_ml(tissue.units)
    factor = own / theirs if own and theirs else 1.0
    uptake = _uptake(found, tissue)
    if not (own and theirs) and not _is_within(uptake, _POSSIBLE_UPTAKE):
        likely = [f for f in (1e3, 1e-3, 1e6, 1e-6) if _is_within(uptake / f, _USUAL_UPTAKE)]
        if likely and (theirs or not tissue.units):
            messages.warn(
                "blood",
                f"The blood and the TACs do not both state their unit, and they lie a factor of "
                f"{likely[0]:g} apart, as kBq and Bq do. The blood was multiplied by that. State "
                "both units to be sure.",
            )
            return likely[0]
    elif not (own and theirs):
        messages.note("blood", "The blood is taken to be in the same unit as the TACs.")
    warning = (
        f"The brain takes up {uptake / factor:.2g} mL/cm\u00b3 of this plasma in a minute, where "
        f"{_USUAL_UPTAKE[0]:g} to {_USUAL_UPTAKE[1]:g} is usual. Check the units of {found.name} "
        f"and of the TACs ({tissue.units or 'not stated'})."
    )
    if not _is_within(uptake / factor, _POSSIBLE_UPTAKE):
        raise InputError(warning)
    if not _is_within(uptake / factor, _USUAL_UPTAKE):
        messages.warn("blood", warning)
    return factor


def _uptake(found: MeasuredInput, tissue: Tissue) -> float:
    """The TAC over the plasma's integral once the bolus has passed, a little below K1."""
    function, mid = found.function, tissue.timing.frame_mid
    passed = function.time[function.plasma.argmax()] + 120
    frame = min(np.searchsorted(mid, passed), len(mid) - 1)
    area = np.interp(max(mid[frame], passed), function.time, np.cumsum(function.plasma) / 60)
    return float(tissue.mean_tac[frame] / area)


def _is_within(value: float, ends: tuple[float, float]) -> bool:
    return ends[0] <= value <= ends[1]
