"""The two-tissue compartment model."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.kinetics.compartments import Compartments, Parts


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTissue(Compartments):
    """VT = K1 / k2 (1 + k3 / k4), and BPND = k3 / k4."""

    name, title, n_washouts = "2tcm", "the two-tissue compartment model", 2

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "k3", "k4", "bpnd", "vb")

    def values(self, parts: Parts) -> list[np.ndarray]:
        """The two rates have the sum k2 + k3 + k4, and the product k2 k4."""
        k1 = parts.uptakes.sum(axis=0)
        k2 = (parts.uptakes * parts.rates).sum(axis=0) / k1
        k4 = parts.rates.prod(axis=0) / k2
        k3 = np.maximum(parts.rates.sum(axis=0) - k2 - k4, 0)
        return [parts.volumes.sum(axis=0), k1, k2, k3, k4, k3 / k4]
