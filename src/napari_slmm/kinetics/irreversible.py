"""The irreversible two-tissue compartment model, for a tracer that is trapped, such as FDG."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import KI
from napari_slmm.kinetics.compartments import Compartments, Parts


@dataclass(frozen=True, eq=False, kw_only=True)
class Irreversible(Compartments):
    """With k4 = 0, one washout at k2 + k3 is left, and Ki = K1 k3 / (k2 + k3) is trapped."""

    name, title = "2tcm-irreversible", "the irreversible two-tissue compartment model"
    quantity, n_washouts, traps = KI, 1, True

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "k3", "vb")

    def values(self, parts: Parts) -> list[np.ndarray]:
        k1 = parts.uptakes[0] + parts.trapped
        k3 = parts.rates[0] * parts.trapped / k1
        return [parts.trapped, k1, parts.rates[0] - k3, k3]

    def faults_of_shape(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        return {diagnosis.NOT_TRAPPED: self._trapping(tacs, noise)[1]}
