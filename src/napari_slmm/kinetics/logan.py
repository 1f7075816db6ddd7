"""Logan's plot, against a reference tissue or the plasma."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_slmm.core.integrals import integral_matrix
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import Diagram
from napari_slmm.kinetics.late import LateModel
from napari_slmm.kinetics.plasma import PlasmaModel
from napari_slmm.kinetics.reference import DynamicReferenceModel


@dataclass(frozen=True, eq=False, kw_only=True)
class LinePlot(LateModel):
    """The quantity is the slope of a plot that becomes straight."""

    labels: ClassVar[tuple[str, str]]
    usual_weights = "uniform"

    def points(self, tacs: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Logan's: int(C) / C against the integral of the input over C."""
        tissue = self.tissue(tacs)
        area = integral_matrix(self.timing)[frames] @ tissue
        return self.driving[frames, None] / tissue[frames], area / tissue[frames]

    def line(self, tacs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the intercepts."""
        weight = self.weight[self.late] / self.weight[self.late].sum()
        x, y = self.points(tacs, self.late)
        middle = weight @ x
        slope = weight @ ((x - middle) * y) / (weight @ (x - middle) ** 2)
        return slope, weight @ y - slope * middle

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        return [self.line(tacs)[0]]

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        """Logan's line, solved for C."""
        (slope, intercept), tissue = self.line(tacs), self.tissue(tacs)
        area = integral_matrix(self.timing) @ tissue
        fitted = (area - np.outer(self.driving, slope)) / intercept + tacs - tissue
        return np.where(self.late[:, None], fitted, np.nan)

    def diagram(self, tac: np.ndarray) -> Diagram:
        with np.errstate(all="ignore"):
            x, y = (one[:, 0] for one in self.points(tac[:, None], np.ones(len(tac), bool)))
            slope, intercept = self.line(tac[:, None])
            line = intercept + slope * x
        is_shown = (np.arange(len(x)) >= diagnosis.arrival(tac)) & np.isfinite(x + y)
        x, y = np.where(is_shown, [x, y], np.nan)
        return Diagram(x, y, np.where(self.late, line, np.nan), *self.labels)


@dataclass(frozen=True, eq=False, kw_only=True)
class Logan(LinePlot, DynamicReferenceModel):
    """DVR is the slope of int(C) / C on (int(R) + R / k2') / C."""

    name, title, options = "logan", "reference Logan", ("t_star", "k2prime", "weights")
    works, labels = ("Logan 1996",), ("\u222breference / C (min)", "\u222bC / C (min)")


@dataclass(frozen=True, eq=False, kw_only=True)
class LoganPlasma(LinePlot, PlasmaModel):
    """VT is the slope of int(C) / C on int(Cp) / C."""

    name, title, options = (
        "logan-plasma",
        "Logan's plot",
        ("t_star", "delay", "blood_volume", "weights"),
    )
    works, labels = ("Logan 1990",), ("\u222bplasma / C (min)", "\u222bC / C (min)")
