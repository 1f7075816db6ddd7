"""Patlak's plot, for a tracer that is trapped."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import KI
from napari_slmm.kinetics.logan import LinePlot
from napari_slmm.kinetics.plasma import PlasmaModel


@dataclass(frozen=True, eq=False, kw_only=True)
class PatlakPlot(LinePlot):
    """The slope of C / I on int(I) / I, for an input I."""

    @property
    @abstractmethod
    def level(self) -> np.ndarray:
        """(L,): the input in each frame."""

    def points(self, tacs: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level = self.level[frames, None]
        return self.driving[frames, None] / level, self.tissue(tacs)[frames] / level

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        slope, intercept = self.line(tacs)
        tissue = np.outer(self.driving, slope) + np.outer(self.level, intercept)
        return np.where(self.late[:, None], tissue + tacs - self.tissue(tacs), np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Patlak(PatlakPlot, PlasmaModel):
    """Ki, against the plasma. The scan may start late."""

    name, title = "patlak", "Patlak's plot"
    options = ("t_star", "delay", "blood_volume", "weights")
    works, labels = ("Patlak 1983",), ("\u222bplasma / plasma (min)", "C / plasma")
    quantity, integrates_tacs, needs_delivery = KI, False, False

    @property
    def level(self) -> np.ndarray:
        return self.plasma

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        leaves = diagnosis.SERIOUS * (self.fit(tacs)[0] <= 0)
        if self.has_delivery:
            leaves = np.maximum(leaves, self._trapping(tacs, noise)[1])
        bends = super().faults(tacs, noise)[diagnosis.NOT_STRAIGHT]
        return {diagnosis.NOT_TRAPPED: leaves, diagnosis.NOT_STRAIGHT: bends}
