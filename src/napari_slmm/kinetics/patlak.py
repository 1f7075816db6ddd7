"""Patlak's plot, for a tracer that is trapped."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import KI
from napari_slmm.kinetics.logan import LinePlot
from napari_slmm.kinetics.plasma import PlasmaModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Patlak(LinePlot, PlasmaModel):
    """Ki is the slope of C / Cp on int(Cp) / Cp. The scan may start late."""

    name, title, options = "patlak", "Patlak's plot", ("t_star", "delay", "blood_volume")
    works, labels = ("Patlak 1983",), ("\u222bplasma / plasma (min)", "C / plasma")
    quantity, integrates_tacs = KI, False

    def points(self, tacs: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plasma = self.plasma[frames, None]
        return self.driving[frames, None] / plasma, self.tissue(tacs)[frames] / plasma

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        leaves = diagnosis.SERIOUS * (self.fit(tacs)[0] <= 0)
        if self.has_delivery:
            leaves = np.maximum(leaves, self._trapping(tacs, noise)[1])
        bends = super().faults(tacs, noise)[diagnosis.NOT_STRAIGHT]
        return {diagnosis.NOT_TRAPPED: leaves, diagnosis.NOT_STRAIGHT: bends}
