"""The kinetic models by name, and the one that was asked for, with its input and its options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_slmm.core.blood import MOST_DELAY
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.wording import cite, listed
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
OPTIONS = tuple(dict.fromkeys(option for model in MODELS.values() for option in model.options))
_RANGES = {
    "t_star": (0, np.inf, "minutes that are not negative, or auto"),
    "k2prime": (1e-9, np.inf, "above 0"),
    "window": (-np.inf, np.inf, "two numbers of minutes"),
    "delay": (-MOST_DELAY, MOST_DELAY, f"seconds, up to {MOST_DELAY:g} either way"),
    "blood_volume": (0, 0.5, "a share such as 0.05"),
}


def chosen_model(name: str, *, has_blood: bool) -> type[KineticModel]:
    if (model := MODELS.get(str(name).lower())) is None:
        raise InputError(f"The model must be one of {', '.join(MODELS)}, not '{name}'.")
    if has_blood and model.name not in PLASMA_MODELS:
        raise InputError(
            f"{model.name} uses a reference region, and no blood. With blood, choose the model "
            f"from {listed(PLASMA_MODELS)}."
        )
    if not has_blood and model.name in PLASMA_MODELS:
        raise InputError(f"{model.name} needs the table of arterial blood (--blood).")
    return model


def checked_options(model: type[KineticModel], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the models' options that were given, which None was not."""
    given = {option: options[option] for option in OPTIONS if options.get(option) is not None}
    for option, value in given.items():
        if option not in model.options:
            owners = " or ".join(one.name for one in MODELS.values() if option in one.options)
            raise InputError(f"{option} goes with {owners}, not {model.name}.")
        if option == "t_star" and isinstance(value, str) and value == "auto":
            continue
        (low, high, what), values = _RANGES[option], np.asarray(value)
        is_number = values.dtype.kind in "iuf" and values.size == (2 if option == "window" else 1)
        if not (is_number and np.all(np.isfinite(values) & (values >= low) & (values <= high))):
            raise InputError(f"{option} cannot be {value!r}: it must be {what}.")
    return given


UNUSED_REFERENCE = "A plasma model needs no reference, so the one that was given is not used."


@dataclass(frozen=True, eq=False)
class Choice:
    model: type[KineticModel]
    options: dict[str, Any]
    blood: BloodArgument | None
    blood_column: str | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Choice":
        """From the arguments of `quantify`, before any work is done."""
        blood, column = given.get("blood"), given.get("blood_column")
        if column and blood is None:
            raise InputError("A column of the blood was named, but no table of it (--blood).")
        usual = "logan" if blood is None else "ma1"
        model = chosen_model(given.get("model") or usual, has_blood=blood is not None)
        return cls(model, checked_options(model, given), blood, column)

    def check_decay(self, is_corrected: bool | None, subject: str, messages: Messages) -> None:
        if is_corrected is not False:
            return
        cause = f"{subject} not corrected for decay, which kinetic models take for granted."
        if self.blood is not None:
            raise InputError(f"{cause} Correct the scan first (--correct-decay).")
        messages.warnings.append(cause)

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


def model_sentence(model: KineticModel, reference: str | None) -> str:
    meaning, name = model.quantity.meaning, model.quantity.name
    against = f" The reference was {reference}." if reference else ""
    if not model.works:
        return f"{meaning} ({name}) was taken {' '.join(model.settings)}.{against}"
    how = " ".join([model.title, cite(*model.works), *model.settings])
    return f"{meaning} ({name}) was estimated by {how}.{against}"
