"""Ichise's multilinear reference tissue model, with one k2' for all curves."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.quantification.models.families.late import Multilinear
from napari_slmm.quantification.models.families.shared_k2prime import SharedK2Prime


@dataclass(frozen=True, eq=False, kw_only=True)
class Mrtm2(Multilinear, SharedK2Prime):
    """It fits all frames unless it is given a t*, and only then says what the delivery was."""

    name, title, options = "mrtm2", "MRTM2", ("t_star", "k2prime")
    works, usual_share = ("Ichise 2003",), 0

    @property
    def parameters(self) -> tuple[str, ...]:
        return () if self.t_star else ("r1",)

    def _fit(self, curves: np.ndarray) -> list[np.ndarray]:
        assert self.k2prime is not None
        delivery = [] if self.t_star else [self.terms(curves)[0] / self.k2prime]
        return [*super()._fit(curves), *delivery]
