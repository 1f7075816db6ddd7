"""Models that are driven by the curve of a reference tissue."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from napari_slmm.core.integrals import convolved, integral_matrix, stepped_total
from napari_slmm.quantification.models.base import DVR, KineticModel
from napari_slmm.quantification.models.families import diagnosis, k2prime


@dataclass(frozen=True, eq=False, kw_only=True)
class ReferenceModel(KineticModel):
    quantity = DVR

    reference: np.ndarray

    def smooth_shapes(self) -> np.ndarray:
        """A curve's ratio to the reference is smooth, and is as noisy as the two together."""
        root = np.sqrt(np.maximum(self.timing.frame_mid, 0))
        along = 2 * (root - root[0]) / (np.ptp(root) or 1) - 1
        return self.reference[:, None] * np.polynomial.legendre.legvander(along, 6)


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicReferenceModel(ReferenceModel):
    """`k2prime` is the reference's rate of washout, per minute."""

    k2prime: float | None = None

    def resolved(self, curves: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        self._require_delivery("suvr")
        doubts = diagnosis.late_start_doubts(self.timing, curves)
        if self.k2prime:
            doubts += k2prime.doubts(self.k2prime, self.reference, self.timing)
        return replace(self, doubts=doubts)

    @property
    def settings(self) -> list[str]:
        return [f"with k2' = {self.k2prime:.3g} per minute"] if self.k2prime else []

    @cached_property
    def driving(self) -> np.ndarray:
        """What stands in for the integral of the plasma."""
        held = self.reference / (self.k2prime or np.inf)
        return integral_matrix(self.timing) @ self.reference + held

    def faults(self, curves: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        washouts = partial(convolved, stepped_total(self.reference, self.timing), self.timing)
        stays, _ = diagnosis.trapping(self.timing, self.reference, washouts, curves, noise)
        return {diagnosis.TRAPPED: stays}
