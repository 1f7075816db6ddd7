"""Each row's fit, checked against its TAC: its faults, and the errors that are not noise."""

import re
from collections.abc import Collection, Mapping, Sequence
from math import hypot
from typing import Any

import numpy as np

from napari_slmm.core.findings import Check
from napari_slmm.core.wording import some_of
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import SUVR, KineticModel, frame_noise
from napari_slmm.kinetics.plasma import PlasmaModel
from napari_slmm.quantification.rows import Row, with_error
from napari_slmm.quantification.uncertainty import widened

_NOT_BRAIN = re.compile(
    r"csf|skull|scalp|(?<![a-z])air|extra.?cerebral|ventricle|lat.vent|choroid|vessel|blood|sinus"
    r"|mening|chiasm|unknown|background",
    re.IGNORECASE,
)
_SENTENCES = {
    diagnosis.TRAPPED: "The tracer is trapped in {names}: the scan sees no washout there. "
    "{quantity} then only grows with the scan's length, and means nothing. {if_trapped}",
    diagnosis.NOT_TRAPPED: "The tracer is not trapped in {names}: it washes out, so {quantity} "
    "means nothing there. Use a model that gives VT or DVR.",
    diagnosis.NO_VALUE: "{model} gives no {quantity} for {names}, whose TAC has no activity in "
    "some of the fitted frames, or shows no washout.",
    diagnosis.NOT_STRAIGHT: "The plot is not yet straight at t* for {names}: {quantity} still "
    "changes as the fit starts later. Choose a later t*, or auto.",
    diagnosis.MISFIT: "{model} misses the TAC of {names} by more than its noise, so {quantity} "
    "may be further off than its error says. Look at the fit, and try another model.",
    diagnosis.AT_BOUND: "A parameter of {model} sits at a bound for {names}, so the TAC does not "
    "determine {quantity} there.",
}
_CAUSES = (diagnosis.TRAPPED, diagnosis.NOT_TRAPPED, diagnosis.NO_VALUE)
# Among a hundred regions some are always odd. Slight faults in this fraction of the rows, or
# serious ones in that, are the model's, and are worth a warning.
_MANY_SLIGHT = 0.5
_MANY_SERIOUS = 0.1


def is_brain(name: str) -> bool:
    return not _NOT_BRAIN.search(name)


class FitChecks:
    """Of some TACs (L, n). Their errors are widened by the model's own short cuts.

    A corrected TAC has errors that are smooth, and so do not show. `least_noise` stands for them.
    """

    def __init__(
        self,
        model: KineticModel,
        tacs: np.ndarray,
        least_noise: np.ndarray | float = 0.0,
    ) -> None:
        least_noise = model.in_time(np.broadcast_to(least_noise, tacs.shape))
        self._model, tacs = model, model.in_time(tacs)
        with np.errstate(all="ignore"):
            self.noise = np.maximum(frame_noise(model, tacs), least_noise)
            slopes = model.sensitivities(tacs)
            self.noise_errors = np.linalg.norm(slopes * self.noise, axis=1)
            """(1 + parameters, n)."""
            self._by_scale = np.sum(slopes * tacs, axis=1)
            self._input_errors = model.input_errors(tacs)
            self._aic = model.aic(tacs)
            self._least_error = model.least_error(tacs, self.noise)
            self._bias = model.bias(tacs, self.noise)
            found = model.faults(tacs, self.noise)
        found[diagnosis.NO_VALUE] = diagnosis.SERIOUS * np.isnan(model.fit(tacs)[0])
        self._sizes: dict[str, np.ndarray] = {}
        is_explained = np.zeros(tacs.shape[1], bool)
        for fault in (one for one in _SENTENCES if one in found):
            self._sizes[fault] = np.where(is_explained, 0, np.nan_to_num(found[fault]))
            if fault in _CAUSES:
                is_explained |= self._sizes[fault] >= 1

    def applied(self, row: Row, column: int | None) -> Row:
        """The row of one of the TACs, or of none, with its whole errors and its `fit_caveat`."""
        model, key = self._model, self._model.quantity.key
        if column is None:
            return (
                row
                | {"fit_caveat": None}
                | self._further(np.full(len(model.parameters), np.nan), np.nan)
            )
        own, by_noise = row[f"{key}_se"], self.noise_errors[:, column]
        beyond_linear = np.sqrt(max(self._least_error[column] ** 2 - by_noise[0] ** 2, 0))
        by_input = self._input_errors[0, column]
        error = widened(hypot(own, by_input, np.nan_to_num(beyond_linear)), self._bias[column])
        faults = [fault for fault, sizes in self._sizes.items() if sizes[column] >= 1]
        # What the PVC adds to the noise is mostly an error of the TAC's scale, which K1 shares.
        with np.errstate(all="ignore"):
            scale = np.sqrt(max(own**2 - by_noise[0] ** 2, 0)) / self._by_scale[0, column]
        terms = (
            by_noise,
            self._input_errors[:, column],
            np.nan_to_num(scale) * self._by_scale[:, column],
        )
        further = self._further(np.linalg.norm(terms, axis=0)[1:], self._aic[column])
        return with_error(row, error, model) | {"fit_caveat": ", ".join(faults) or None} | further

    def _further(self, errors: np.ndarray, aic: float) -> Row:
        names = (f"{name}_se" for name in self._model.parameters)
        found = dict(zip(names, errors.tolist(), strict=True))
        return found if self._model.quantity is SUVR else found | {"aic": float(aic)}

    def messages(
        self, names: Mapping[int, str], foremost: Collection[int] = ()
    ) -> tuple[list[str], list[str]]:
        """Warnings and notes about those of the TACs that matter, and that matter most."""
        warnings = list(self._model.warnings)
        notes: list[str] = []
        about: dict[str, Any] = {"model": self._model.title, "quantity": self._model.quantity.name}
        about["if_trapped"] = (
            "Use patlak, unless the blood is not corrected for decay, which looks the same."
            if isinstance(self._model, PlasmaModel)
            else "Use patlak-reference, or with blood, patlak."
        )
        for fault, sizes in self._sizes.items():
            worst = _worst_first(sizes, list(names))
            if not worst:
                continue
            text = _SENTENCES[fault].format(names=some_of(names[n] for n in worst), **about)
            serious = {n for n in worst if sizes[n] >= diagnosis.SERIOUS}
            fraction = max(len(worst) / _MANY_SLIGHT, len(serious) / _MANY_SERIOUS) / len(names)
            is_serious = fraction >= 1 or bool(serious & set(foremost))
            (warnings if is_serious else notes).append(text[0].upper() + text[1:])
        return warnings + _gap_warnings(self._model), notes

    def verdict(self, columns: Collection[int], *, is_sound: bool) -> Check:
        count = sum(any(sizes[n] >= 1 for sizes in self._sizes.values()) for n in columns)
        return Check(
            "Kinetic model", f"{count} of {len(columns)} fits have a caveat", count, is_sound
        )


def _worst_first(sizes: np.ndarray, columns: Sequence[int]) -> list[int]:
    return sorted((n for n in columns if sizes[n] >= 1), key=lambda n: -sizes[n])


def _gap_warnings(model: KineticModel) -> list[str]:
    timing = model.timing
    gaps = timing.frame_start - np.concatenate([[0], timing.frame_end[:-1]])
    # Early on, a TAC bends too much within a gap for a line to stand in for it.
    long = gaps > np.maximum(0.5 * timing.frame_start, 60)
    if not (model.integrates_tacs and long.any()):
        return []
    end, length = timing.frame_start[long][0] / 60, gaps[long][0] / 60
    return [f"A gap of {length:.3g} minutes, up to minute {end:.3g}, was bridged by a line."]
