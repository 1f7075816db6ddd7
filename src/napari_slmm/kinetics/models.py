"""The kinetic models by name, and the one that was asked for, with its input and its options."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.option import given_in
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.parsing import as_labels
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.timing import Drug, Timing, Untimed
from napari_slmm.core.wording import listed
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.kinetics.blood.arterial import Tissue, arterial_input
from napari_slmm.kinetics.blood.input_function import MeasuredInput
from napari_slmm.kinetics.irreversible import Irreversible
from napari_slmm.kinetics.logan import Logan, LoganPlasma
from napari_slmm.kinetics.multilinear import Ma1, Mrtm2
from napari_slmm.kinetics.one_tissue import OneTissue
from napari_slmm.kinetics.patlak import Patlak
from napari_slmm.kinetics.patlak_reference import PatlakReference
from napari_slmm.kinetics.plasma import PlasmaModel
from napari_slmm.kinetics.srtm2 import Srtm2
from napari_slmm.kinetics.suvr import Suvr
from napari_slmm.kinetics.two_tissue import TwoTissue
from napari_slmm.kinetics.two_tissue_1k import TwoTissue1K

MODELS: dict[str, type[KineticModel]] = {
    model.name: model
    for model in (
        *(Logan, Srtm2, Mrtm2, Suvr, PatlakReference),
        *(OneTissue, TwoTissue, TwoTissue1K, Irreversible, LoganPlasma, Ma1, Patlak),
    )
}
PLASMA_MODELS = [name for name, model in MODELS.items() if issubclass(model, PlasmaModel)]
MODEL_OPTIONS = tuple(
    dict.fromkeys(option for model in MODELS.values() for option in model.options)
)


def chosen_model(name: str, *, has_blood: bool) -> type[KineticModel]:
    model = MODELS.get(str(name).lower())
    if model is None:
        raise InputError(f"The model must be one of {', '.join(MODELS)}, not '{name}'.")
    if has_blood and model.name not in PLASMA_MODELS:
        raise InputError(
            f"{model.name} uses a reference region, and no blood. With blood, choose the model "
            f"from {listed(PLASMA_MODELS)}."
        )
    if not has_blood and model.name in PLASMA_MODELS:
        raise InputError(f"{model.name} needs the table of arterial blood (--blood).")
    return model


_ESTIMATED_IF_OPEN = ("k2prime", "delay")
UNUSED_REFERENCE = "A plasma model needs no reference, so the one that was given is not used."


# In seconds. A drug this soon comes with the tracer, and one this near the end shows in no frame.
_WITH_THE_TRACER = 120.0
_TOO_LATE = 30.0
# In weights by counts, a frame has at least this fraction of the highest activity, or an empty one
# would outweigh all others.
_LEAST_COUNTED = 0.1
_FEWEST_WEIGHTED = 8


@dataclass(frozen=True, eq=False)
class ModelChoice:
    """A model, those of its own `options` that were given, and all that was `asked`."""

    model: type[KineticModel]
    options: dict[str, Any]
    asked: QuantifyOptions

    @classmethod
    def of(cls, asked: QuantifyOptions, *, is_static: bool = False) -> "ModelChoice":
        """Whether the scan `is_static` decides the model, if none was asked for."""
        has_blood, given = asked.blood is not None, _model_options(asked)
        usual = usual_model(
            has_blood=has_blood, is_static=is_static and set(given) <= set(Suvr.options)
        )
        choice = cls._of_model(asked.model or usual, asked)
        for name in given.keys() - {key for one in (choice, *choice.others) for key in one.options}:
            owners = " or ".join(one.name for one in MODELS.values() if name in one.options)
            raise InputError(f"{name} goes with {owners}, not {choice.model.name}.")
        return choice

    @classmethod
    def _of_model(cls, name: str, asked: QuantifyOptions) -> "ModelChoice":
        model = chosen_model(name, has_blood=asked.blood is not None)
        own = {key: one for key, one in _model_options(asked).items() if key in model.options}
        return cls(model, own, asked)

    @property
    def others(self) -> list["ModelChoice"]:
        """Those to compare it with. They get its weights, or the AIC would judge those."""
        names = as_labels(self.asked.compare_models or ())
        asked = replace(self.asked, weights=self.asked.weights or self.model.usual_weights)
        found = {one.model: one for one in (self._of_model(str(name), asked) for name in names)}
        return [one for model, one in found.items() if model is not self.model]

    def check_decay(self, is_corrected: bool | None, subject: str, messages: Messages) -> None:
        if is_corrected is not False:
            return
        cause = f"{subject} not corrected for decay, which kinetic models take for granted."
        if self.asked.blood is not None:
            raise InputError(f"{cause} Correct the scan first (--correct-decay).")
        messages.warn("decay", cause)

    def resolved(
        self,
        tissue: Tissue,
        tacs: np.ndarray,
        voxels: np.ndarray | None,
        reference: np.ndarray | None,
        messages: Messages,
    ) -> tuple[KineticModel, MeasuredInput | None]:
        """The model, with its open options chosen from the `tacs` (L, n), and its blood."""
        if tissue.timing.frame_end[-1] <= 0:
            raise InputError("The last frame ends before the injection. Check InjectionStart.")
        timing = up_to(tissue.timing, self.asked.t_end)
        count, t_end = len(timing), self.asked.t_end if timing is not tissue.timing else None
        tissue, blood = replace(tissue, timing=timing, mean_tac=tissue.mean_tac[:count]), None
        inputs: dict[str, Any] = {
            "timing": timing,
            "t_end": t_end,
            "frame_weights": self._weights(tissue),
        }
        if self.asked.blood is not None:
            blood = arterial_input(self.asked, tissue, messages)
            inputs |= {"blood": blood.function, "blood_errors": blood.errors}
            messages.add("blood", "note" if self.model.has_map else "warning", blood.dispersed)
        elif reference is not None and reference[:count] @ timing.frame_duration > 0:
            inputs["reference"] = reference[:count]
        else:
            raise InputError("The reference holds no activity.")
        model = self.model(**inputs, **self.options)
        model = model.resolved(tacs[:count], None if voxels is None else voxels[:count])
        messages.warn("model", _drug_warning(tissue.drug, model))
        return model, blood

    def _weights(self, tissue: Tissue) -> np.ndarray | None:
        """Those that the timing alone does not give."""
        kind, timing = self.options.get("weights"), tissue.timing
        half_life = tissue.half_life(self.asked.radionuclide)
        if kind == "table":
            if tissue.weights is None:
                raise InputError("These weights need a table of TACs with a column 'weights'.")
            weights = tissue.weights[: len(timing)]
            if weights.min() < 0 or np.count_nonzero(weights) < _FEWEST_WEIGHTED:
                raise InputError("No weight may be negative, and most must be above 0.")
            return weights
        if kind != "counts":
            return None
        if half_life is None:
            raise InputError("Weights by counts depend on the decay. Name the --radionuclide.")
        level = np.maximum(tissue.mean_tac, _LEAST_COUNTED * np.abs(tissue.mean_tac).max() + 1e-300)
        return (
            timing.frame_duration
            * 0.5 ** ((timing.frame_mid - timing.frame_mid[0]) / half_life)
            / level
        )

    def obtained(self, model: KineticModel) -> dict[str, Obtained]:
        """How each option that the resolved `model` has a value for came by it."""
        found = {}
        for name in (one for one in model.options if getattr(model, one) is not None):
            given = self.options.get(name)
            if isinstance(given, str) or (given is None and name in _ESTIMATED_IF_OPEN):
                found[name] = Obtained.ESTIMATED
            else:
                found[name] = Obtained.ASSUMED if given is None else Obtained.GIVEN
        if getattr(model, "is_t_star_found", False):
            found["t_star"] = Obtained.ESTIMATED
        return found


def usual_model(*, has_blood: bool, is_static: bool = False) -> str:
    return Ma1.name if has_blood else Suvr.name if is_static else Logan.name


def _model_options(asked: QuantifyOptions) -> dict[str, Any]:
    return {name: value for name, value in given_in(asked).items() if name in MODEL_OPTIONS}


def up_to(timing: Timing, t_end: float | None) -> Timing:
    """The frames that end by that minute. One that runs on for a tenth of its length still does."""
    if t_end is None:
        return timing
    if isinstance(timing, Untimed):
        raise InputError("The image has no frame timing, so the fit can be given no end.")
    is_kept = timing.frame_end - 0.1 * timing.frame_duration <= 60 * t_end
    if not is_kept.any():
        first = timing.frame_end[0] / 60
        raise InputError(f"No frame ends by {t_end:g} minutes: the first ends at {first:g}.")
    if is_kept.all():
        return timing
    return Timing(timing.frame_start[is_kept], timing.frame_duration[is_kept])


def _drug_warning(drug: Drug | None, model: KineticModel) -> str | None:
    window = getattr(model, "window", None)
    end = 60 * window[1] if window else model.timing.frame_end[-1]
    within = [
        one for one in (drug.times if drug else ()) if _WITH_THE_TRACER < one < end - _TOO_LATE
    ]
    if drug is None or not within:
        return None
    minutes = min(within) / 60
    name = f"the drug '{drug.name}'" if drug.name else "a drug"
    return (
        f"By its sidecar, {name} was given {minutes:.3g} minutes after the injection, within the "
        f"fitted time. The model takes the binding to be constant. For the {model.quantity.name} "
        f"before the drug, end the fit there (--t-end {minutes:.3g})."
    )
