"""The kinetic models, by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_slmm.core.blood import MOST_DELAY
from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import listed
from napari_slmm.quantification.models.base import KineticModel
from napari_slmm.quantification.models.families.plasma import PlasmaModel
from napari_slmm.quantification.models.logan import Logan
from napari_slmm.quantification.models.logan_plasma import LoganPlasma
from napari_slmm.quantification.models.ma1 import Ma1
from napari_slmm.quantification.models.mrtm2 import Mrtm2
from napari_slmm.quantification.models.one_tissue import OneTissue
from napari_slmm.quantification.models.patlak import Patlak
from napari_slmm.quantification.models.srtm2 import Srtm2
from napari_slmm.quantification.models.suvr import Suvr
from napari_slmm.quantification.models.two_tissue import TwoTissue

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
