"""The reversible two-tissue compartment model."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.quantification.models.families.compartments import Compartments


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTissue(Compartments):
    name, title, n_tissues = "2tcm", "the two-tissue compartment model", 2

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "k3", "k4", "vb")

    def rate_constants(self, uptakes: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        """The two rates have the sum k2 + k3 + k4, and the product k2 k4."""
        k1 = uptakes.sum(axis=0)
        k2 = (uptakes * rates).sum(axis=0) / k1
        k4 = rates.prod(axis=0) / k2
        return [k1, k2, np.maximum(rates.sum(axis=0) - k2 - k4, 0), k4]
