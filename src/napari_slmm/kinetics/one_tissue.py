"""The one-tissue compartment model."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.kinetics.compartments import Compartments, Parts


@dataclass(frozen=True, eq=False, kw_only=True)
class OneTissue(Compartments):
    """VT = K1 / k2."""

    name, title, n_washouts = "1tcm", "the one-tissue compartment model", 1

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "vb")

    def values(self, parts: Parts) -> list[np.ndarray]:
        return [parts.volumes[0], parts.uptakes[0], parts.rates[0]]
