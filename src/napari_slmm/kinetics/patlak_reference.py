"""Patlak's plot against a reference tissue, for a tracer that is trapped, such as FDOPA."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import KI_REF
from napari_slmm.kinetics.patlak import PatlakPlot
from napari_slmm.kinetics.reference import DynamicReferenceModel


@dataclass(frozen=True, eq=False, kw_only=True)
class PatlakReference(PatlakPlot, DynamicReferenceModel):
    """The slope is Ki over the distribution volume of the reference, which must trap nothing.

    That is k2 k3 / (k2 + k3), if K1 / k2 is the same in both.
    """

    name, title, options = "patlak-reference", "reference Patlak", ("t_star", "weights")
    works = ("Patlak and Blasberg 1985",)
    labels = ("\u222breference / reference (min)", "C / reference")
    quantity = KI_REF

    @property
    def level(self) -> np.ndarray:
        return self.reference

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        """A slope of 0 is no fault: such a region is like the reference."""
        error = np.linalg.norm(self.sensitivity(tacs) * noise, axis=0)
        falls = self.fit(tacs)[0] < -diagnosis.SURE * error
        bends = super().faults(tacs, noise)[diagnosis.NOT_STRAIGHT]
        return {diagnosis.NOT_TRAPPED: 1.0 * falls, diagnosis.NOT_STRAIGHT: bends}
