"""The simplified reference tissue model with one k2' for all TACs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import Diagram
from napari_slmm.kinetics.reference import RATES, SharedK2Prime, peak, washouts_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Srtm2(SharedK2Prime):
    """C = R1 (R + (k2' - k2a) R * exp(-k2a t)), and DVR = R1 k2' / k2a."""

    name, title, options, works = "srtm2", "SRTM2", ("k2prime", "weights"), ("Wu and Carson 2002",)

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("r1",)

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        assert self.k2prime is not None
        rate, r1 = self._solve(tacs)
        return [r1 * self.k2prime / rate, r1]

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        rate, r1 = self._solve(tacs)
        place = np.interp(np.log(rate), np.log(RATES), np.arange(len(RATES)))
        below = np.minimum(np.nan_to_num(place).astype(int), len(RATES) - 2)
        lower, upper = self._shapes[below].T, self._shapes[below + 1].T
        return r1 * (lower + (place - below) * (upper - lower))

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        rate = self._solve(tacs)[0]
        # A washout that is too fast to see leaves the ratio to the reference, which is no fault.
        is_bound = rate <= RATES[1]
        return super().faults(tacs, noise) | {diagnosis.AT_BOUND: diagnosis.SERIOUS * is_bound}

    def diagram(self, tac: np.ndarray) -> Diagram:
        return Diagram(self.timing.frame_mid / 60, tac, self.predicted(tac[:, None])[:, 0])

    def _with_k2prime(self, value: float) -> Self:
        other = super()._with_k2prime(value)
        # The washouts take longest, and do not depend on k2'.
        vars(other)["_washouts"] = self._washouts
        return other

    @cached_property
    def _washouts(self) -> np.ndarray:
        return washouts_of(self.reference, self.timing)

    @cached_property
    def _shapes(self) -> np.ndarray:
        assert self.k2prime is not None
        return self.reference + (self.k2prime - RATES)[:, None] * self._washouts

    def _solve(self, tacs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k2a and R1."""
        weights = np.sqrt(self.weight)
        lengths = np.linalg.norm(self._shapes * weights, axis=1)
        along = (tacs.T * weights) @ ((self._shapes * weights).T / lengths)
        rate, at_best = peak(np.abs(along))
        return rate, at_best(along) / np.exp(at_best(np.broadcast_to(np.log(lengths), along.shape)))
