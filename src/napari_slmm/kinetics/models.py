"""The kinetic models by name, and the one that was asked for, with its input and its options."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.option import given_in
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.wording import listed
from napari_slmm.kinetics.arterial import BloodArgument, Tissue, arterial_input
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.kinetics.compartments import OneTissue, TwoTissue
from napari_slmm.kinetics.input_function import MeasuredInput
from napari_slmm.kinetics.logan import Logan, LoganPlasma
from napari_slmm.kinetics.multilinear import Ma1, Mrtm2
from napari_slmm.kinetics.patlak import Patlak
from napari_slmm.kinetics.plasma import PlasmaModel
from napari_slmm.kinetics.srtm2 import Srtm2
from napari_slmm.kinetics.suvr import Suvr

MODELS: dict[str, type[KineticModel]] = {
    model.name: model
    for model in (Logan, Srtm2, Mrtm2, Suvr, OneTissue, TwoTissue, LoganPlasma, Ma1, Patlak)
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


@dataclass(frozen=True, eq=False)
class ModelChoice:
    """A model, those of its own `options` that were given, and its blood."""

    model: type[KineticModel]
    options: dict[str, Any]
    blood: BloodArgument | None
    blood_column: str | None

    @classmethod
    def of(cls, asked: QuantifyOptions, *, is_static: bool = False) -> "ModelChoice":
        """Whether the scan `is_static` decides the model, if none was asked for."""
        has_blood = asked.blood is not None
        given = {name: value for name, value in given_in(asked).items() if name in MODEL_OPTIONS}
        usual = usual_model(
            has_blood=has_blood, is_static=is_static and set(given) <= set(Suvr.options)
        )
        model = chosen_model(asked.model or usual, has_blood=has_blood)
        for name in given:
            if name not in model.options:
                owners = " or ".join(one.name for one in MODELS.values() if name in one.options)
                raise InputError(f"{name} goes with {owners}, not {model.name}.")
        return cls(model, given, asked.blood, asked.blood_column)

    def check_decay(self, is_corrected: bool | None, subject: str, messages: Messages) -> None:
        if is_corrected is not False:
            return
        cause = f"{subject} not corrected for decay, which kinetic models take for granted."
        if self.blood is not None:
            raise InputError(f"{cause} Correct the scan first (--correct-decay).")
        messages.warn("decay", cause)

    def prepared(
        self, tissue: Tissue, reference: np.ndarray | None, messages: Messages
    ) -> tuple[KineticModel, MeasuredInput | None]:
        """The model, still to be `resolved`, and its blood."""
        if tissue.timing.frame_end[-1] <= 0:
            raise InputError("The last frame ends before the injection. Check InjectionStart.")
        blood = None
        if self.blood is not None:
            blood = arterial_input(self.blood, self.blood_column, tissue, messages)
            inputs = {"blood": blood.function, "blood_errors": blood.errors}
        elif reference is not None and reference @ tissue.timing.frame_duration > 0:
            inputs = {"reference": reference}
        else:
            raise InputError("The reference holds no activity.")
        return self.model(timing=tissue.timing, **inputs, **self.options), blood  # type: ignore[arg-type]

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
