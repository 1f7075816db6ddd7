"""The kinetic model that was asked for, with its input and its options chosen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_slmm.core.citations import cite
from napari_slmm.core.errors import InputError
from napari_slmm.pipeline.steps.arterial import BloodArgument, Tissue, arterial_input
from napari_slmm.pipeline.steps.clean import Messages
from napari_slmm.preparation.blood.measured import MeasuredInput
from napari_slmm.quantification.models import checked_options, chosen_model
from napari_slmm.quantification.models.base import KineticModel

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
