"""Ichise's multilinear analyses, MA1 and MRTM2, which noise biases less than Logan's plot."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.core.integrals import integral_matrix
from napari_slmm.kinetics.base import Diagram
from napari_slmm.kinetics.late import LateModel
from napari_slmm.kinetics.plasma import PlasmaModel
from napari_slmm.kinetics.reference import SharedK2Prime


@dataclass(frozen=True, eq=False, kw_only=True)
class Multilinear(LateModel):
    """C = a X - b int(C), where X is the integral of the input. The quantity is a / b."""

    def terms(self, tacs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """a, b, and the tissue's fitted TACs from t* on."""
        tissue, weights = self.tissue(tacs), self.weight[self.late]
        driving, area = self.driving[self.late], integral_matrix(self.timing)[self.late] @ tissue
        along = weights * driving / (weights @ driving**2)
        rest = area - np.outer(driving, along @ area)
        b = -(weights @ (rest * tissue[self.late])) / (weights @ rest**2 + 1e-300)
        a = along @ (tissue[self.late] + b * area)
        return a, b, np.outer(driving, a) - b * area

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        a, b, _ = self.terms(tacs)
        # Without a washout that the scan can see, the ratio is any number.
        return [np.where(b * self.timing.frame_end[-1] / 60 > 0.05, a / b, np.nan)]

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        fitted = np.full(tacs.shape, np.nan)
        fitted[self.late] = self.terms(tacs)[2] + (tacs - self.tissue(tacs))[self.late]
        return fitted

    def diagram(self, tac: np.ndarray) -> Diagram:
        return Diagram(self.timing.frame_mid / 60, tac, self.predicted(tac[:, None])[:, 0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Ma1(Multilinear, PlasmaModel):
    name, title, options = "ma1", "MA1", ("t_star", "delay", "blood_volume", "weights")
    works = ("Ichise 2002",)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mrtm2(Multilinear, SharedK2Prime):
    """It fits all frames unless it is given a t*, and only then says what the delivery was."""

    name, title, options = "mrtm2", "MRTM2", ("t_star", "k2prime", "weights")
    works, usual_fraction = ("Ichise 2003",), 0

    @property
    def parameters(self) -> tuple[str, ...]:
        return () if self.t_star else ("r1",)

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        assert self.k2prime is not None
        delivery = [] if self.t_star else [self.terms(tacs)[0] / self.k2prime]
        return [*super()._fit(tacs), *delivery]
