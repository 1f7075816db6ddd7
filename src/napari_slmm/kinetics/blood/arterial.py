"""The input of a plasma model: from the blood tables, on the TACs' clock and in their unit."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from napari_slmm.core.blood import KINDS, how_to_state
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.provenance import ScanRecord
from napari_slmm.core.timing import Drug, Timing, Untimed
from napari_slmm.io import files
from napari_slmm.io.loading import existing
from napari_slmm.io.metadata import (
    Metadata,
    becquerels_per_ml,
    half_life_of,
    half_life_of_tracer,
    stated_unit,
    unit_factor,
)
from napari_slmm.io.tables.blood.reading import entities_in, read_blood
from napari_slmm.kinetics.blood.input_function import MeasuredInput, measured_input
from napari_slmm.kinetics.blood.series import ImageDecay

# In mL/cm3/min: how fast brains are known to take a tracer up, and how fast one possibly could.
_USUAL_UPTAKE = (0.005, 1.5)
_POSSIBLE_UPTAKE = (0.001, 3.0)
_NOT_METABOLISED = re.compile(
    r"fdg|fluorodeoxygluc|water|h2o|(?<![a-z])fet(?![a-z])", re.IGNORECASE
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tissue:
    """What the blood must agree with. `timing` and `decay` count from the injection.

    That lies at `injection` on the clock of the scan's own files, if they say so.
    """

    timing: Timing
    mean_tac: np.ndarray
    injection: float | None
    units: str | None
    tracer: str | None
    decay: ImageDecay = field(default_factory=ImageDecay)
    drug: Drug | None = None
    name: str = ""
    is_bids_clock: bool = True
    weights: np.ndarray | None = None
    """(L,): those that a table of TACs lists."""

    @classmethod
    def of_scan(
        cls, scan: ScanRecord, timing: Timing, mean_tac: np.ndarray, units: str | None
    ) -> "Tissue":
        return cls(
            timing=timing,
            mean_tac=mean_tac,
            injection=scan.injection_start.value,
            units=units,
            tracer=scan.tracer,
            decay=ImageDecay(scan.half_life, scan.corrected_to),
            drug=scan.drug,
            name=scan.name,
            is_bids_clock=is_bids_clock(scan.path),
        )

    @classmethod
    def of_table(cls, about: Metadata, frames: Timing, mean_tac: np.ndarray, name: str) -> "Tissue":
        """The `frames` are on the table's own clock."""
        injection, corrected_to = about.injection_start or 0, about.corrected_to
        return cls(
            timing=frames.shifted(-injection),
            mean_tac=mean_tac,
            injection=about.injection_start,
            units=about.units,
            tracer=about.tracer,
            decay=ImageDecay(
                about.half_life, None if corrected_to is None else corrected_to - injection
            ),
            drug=about.drug,
            name=name,
        )

    def half_life(self, radionuclide: str | None) -> float | None:
        """Of the one that the user has named, or else of the scan's."""
        if radionuclide is None:
            return self.decay.half_life or half_life_of_tracer(self.tracer)
        if found := half_life_of(radionuclide):
            return found
        raise InputError(f"The radionuclide '{radionuclide}' is not known. Write it as C11 or F18.")


def is_bids_clock(path: str | None) -> bool:
    """A scanner's own files know nothing of TimeZero."""
    return path is None or files.split_name(Path(path))[1] in files.NIFTI


def arterial_input(asked: QuantifyOptions, tissue: Tissue, messages: Messages) -> MeasuredInput:
    """In the unit of the TACs."""
    found = input_for(asked, tissue)
    messages.findings += found.findings
    return found.scaled(_unit_factor(found, tissue, messages))


def input_for(asked: QuantifyOptions, tissue: Tissue) -> MeasuredInput:
    """In the blood's own unit, for which the tissue's TAC is not needed."""
    tables = read_blood(
        existing(asked.blood),
        tissue.injection,
        asked.blood_column,
        asked.blood_series,
        is_bids_clock=tissue.is_bids_clock,
    )
    decay = replace(tissue.decay, half_life=tissue.half_life(asked.radionuclide))
    frames = None if isinstance(tissue.timing, Untimed) else tissue.timing
    found = measured_input(tables, frames, asked, decay)
    messages = Messages(list(found.findings))
    for key, own in entities_in(tissue.name).items():
        if tables.entities.get(key, own) != own:
            theirs = f"{key}-{tables.entities[key]}"
            messages.warn(
                "blood", f"The blood is that of {theirs}, and the scan that of {key}-{own}."
            )
    if found.lacks_metabolites and not _NOT_METABOLISED.search(tissue.tracer or ""):
        messages.warn("blood", _without_metabolites(found))
    return replace(found, findings=tuple(messages.findings))


def _without_metabolites(found: MeasuredInput) -> str:
    advice = "Add it."
    if plasma := next((one for one in found.series if one.kind == "plasma"), None):
        advice = f"If its plasma is already corrected, say so: {plasma.how_to_state('parent')}."
    for row in found.rows:
        if row["holds"] == KINDS["fraction"] and row["site"] == "vein":
            option = how_to_state(f"{row['file']}:{row['column']}", "parent-fraction")
            advice = f"To use the venous one, say so: {option}."
    return (
        f"{found.name} has no parent fraction, so the input is not corrected for metabolites, and "
        f"the values are too low if the tracer has any. {advice}"
    )


def _unit_factor(found: MeasuredInput, tissue: Tissue, messages: Messages) -> float:
    """By the units that both state, if the brain's uptake bears that out."""
    own, theirs = stated_unit(found.unit), stated_unit(tissue.units)
    factor = unit_factor(own, theirs) if own and theirs else 1.0
    if factor is None:
        raise InputError(
            f"The blood is in {own}, and the TACs are in {theirs}, which cannot be converted. Give "
            "both as concentrations of activity, or both in one unit."
        )
    uptake = _uptake(found, tissue)
    if not (own and theirs) and not _is_within(uptake, _POSSIBLE_UPTAKE):
        likely = [f for f in (1e3, 1e-3, 1e6, 1e-6) if _is_within(uptake / f, _USUAL_UPTAKE)]
        if likely and all(map(becquerels_per_ml, filter(None, (own, theirs)))):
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
