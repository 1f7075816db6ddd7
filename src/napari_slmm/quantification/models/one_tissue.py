"""The one-tissue compartment model."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.quantification.models.families.compartments import Compartments


@dataclass(frozen=True, eq=False, kw_only=True)
class OneTissue(Compartments):
    name, title, n_tissues = "1tcm", "the one-tissue compartment model", 1

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "vb")

    def rate_constants(self, uptakes: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        return [uptakes[0], rates[0]]
