"""The one- and two-tissue compartment models: washouts of the plasma, and some whole blood.

C = sum(a_i E(rate_i)) + vB Cb, where E is the plasma convolved with exp(-rate t). Then
VT = sum(a_i / rate_i) / (1 - vB). The parameters of a fit are the a_i, the logarithms of the rates,
and vB. The best point of a grid of rates starts the search, which so misses no better valley.

Frames count alike. Weights by their length leave VT to the last frames, and to the slowest washout,
which a scan hardly shows: on real TACs that was less repeatable. vB is drawn towards the brain's
as far as the fit is poor, or a model that lacks a fast compartment would make blood of it.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import ClassVar

import numpy as np

from napari_slmm.core.progress import checkpoint
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import Diagram
from napari_slmm.kinetics.plasma import PlasmaModel

# Per minute. Anything faster cannot be told from blood.
_LOG_RATES = np.linspace(np.log(1e-3), np.log(1.0), 60)
_MOST_BLOOD = 0.3
# The SD of a region's blood volume about the brain's.
_BLOOD_SPREAD = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Compartments(PlasmaModel):
    options, works, has_map = ("delay", "blood_volume"), ("Gunn 2001",), False
    integrates_tacs = False
    n_tissues: ClassVar[int]

    @property
    def settings(self) -> list[str]:
        return [
            *super().settings,
            *(["and a fitted blood volume"] if self.blood_volume is None else []),
        ]

    @abstractmethod
    def rate_constants(self, uptakes: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        """K1, k2 and any others, from each washout's uptake and rate (tissues, n)."""

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        amounts, logs, blood = self._parts(self._solutions(tacs))
        uptakes, rates = amounts / (1 - blood), np.exp(logs)
        volume = np.where(uptakes.any(axis=0), (uptakes / rates).sum(axis=0), np.nan)
        return [volume, *self.rate_constants(uptakes, rates), blood]

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        return self._tacs_of(self._solutions(tacs))

    def sensitivity(self, tacs: np.ndarray) -> np.ndarray:
        found = np.empty(tacs.shape)
        for column, solution in enumerate(self._solutions(tacs).T):
            amounts, logs, blood = self._parts(solution)
            volumes = amounts / np.exp(logs) / (1 - blood)
            slope = np.r_[1 / np.exp(logs) / (1 - blood), -volumes, volumes.sum() / (1 - blood)]
            jacobian = self._jacobian(solution)
            sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
            # A compartment that adds next to nothing has no identifiable rate.
            is_real = np.abs(volumes) > 1e-3 * volumes.sum()
            is_free = np.r_[is_real, is_real, self.blood_volume is None]
            inverse = np.linalg.pinv((jacobian / sizes)[:, is_free], 1e-5)
            found[:, column] = (slope / sizes)[is_free] @ inverse
        return found

    def input_changes(self, tacs: np.ndarray) -> np.ndarray:
        """To first order, another input does what the opposite change of the TACs would."""
        solutions, slopes = self._solutions(tacs), self.sensitivity(tacs)
        moves = [one._tacs_of(solutions) - self._tacs_of(solutions) for one in self._perturbed]
        return -(np.reshape(moves, (len(moves), *tacs.shape)) * slopes).sum(axis=1)

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        """Only a bound that VT depends on is a fault."""
        amounts, logs, blood = self._parts(self._solutions(tacs))
        volumes = amounts / np.exp(logs)
        is_held = (logs < _LOG_RATES[0] + 0.05) | (logs > _LOG_RATES[-1] - 0.05)
        is_bound = (volumes * is_held).sum(axis=0) > 0.05 * volumes.sum(axis=0)
        is_bound |= (blood > 0.99 * _MOST_BLOOD) & (self.blood_volume is None)
        return super().faults(tacs, noise) | {
            diagnosis.MISFIT: diagnosis.misses(self.timing, tacs, self.predicted(tacs), noise),
            diagnosis.AT_BOUND: diagnosis.SERIOUS * is_bound,
        }

    def diagram(self, tac: np.ndarray) -> Diagram:
        return Diagram(self.timing.frame_mid / 60, tac, self.predicted(tac[:, None])[:, 0])

    def _parts(self, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return solutions[: self.n_tissues], solutions[self.n_tissues : -1], solutions[-1]

    @cached_property
    def _washout(self) -> Callable[..., np.ndarray]:
        """From log rates to TACs, along a last axis."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(_LOG_RATES, self.washouts(np.exp(_LOG_RATES)))

    def _tacs_of(self, solutions: np.ndarray) -> np.ndarray:
        amounts, logs, blood = self._parts(solutions)
        tissue = (amounts[..., None] * self._washout(logs)).sum(axis=0)
        return (tissue + blood[..., None] * self.whole_blood).T

    def _jacobian(self, solution: np.ndarray) -> np.ndarray:
        amounts, logs, _ = self._parts(solution)
        rows = [self._washout(logs), amounts[:, None] * self._washout(logs, 1), self.whole_blood]
        return np.vstack(rows).T

    @cached_property
    def _solved(self) -> dict[bytes, np.ndarray]:
        return {}

    def _solutions(self, tacs: np.ndarray) -> np.ndarray:
        """(parameters, n). A TAC is solved once, for its value, its checks and its plot."""
        found = np.empty((2 * self.n_tissues + 1, tacs.shape[1]))
        for column, tac in enumerate(tacs.T.astype(float)):
            key = tac.tobytes()
            if key not in self._solved:
                checkpoint()
                self._solved[key] = self._solve(tac)
            found[:, column] = self._solved[key]
        return found

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sets of log rates, the design of each, and its pseudo-inverse."""
        logs = np.array(list(combinations(_LOG_RATES[1::2], self.n_tissues)))
        designs = self._washout(logs).mT
        return logs, designs, np.linalg.pinv(designs)

    def _start(self, tac: np.ndarray) -> np.ndarray:
        logs, designs, inverses = self._grid
        fraction = self.mean_blood_volume if self.blood_volume is None else self.blood_volume
        tissue = tac - fraction * self.whole_blood
        amounts = np.maximum(inverses @ tissue, 0)
        left = (designs @ amounts[..., None])[..., 0] - tissue
        best = np.square(left).sum(axis=1).argmin()
        return np.r_[amounts[best], logs[best], fraction]

    def _solve(self, tac: np.ndarray) -> np.ndarray:
        from scipy.optimize import least_squares

        start, n = self._start(tac), self.n_tissues
        if not start[:n].any():
            return start
        low = np.r_[np.zeros(n), np.full(n, _LOG_RATES[0]), 0]
        high = np.r_[np.full(n, np.inf), np.full(n, _LOG_RATES[-1]), _MOST_BLOOD]
        free = slice(None if self.blood_volume is None else -1)
        size = np.abs(tac).max()

        def whole(values: np.ndarray) -> np.ndarray:
            return np.append(values, start[len(values) :])

        def refined(first: np.ndarray) -> np.ndarray:
            pull = np.zeros(len(start))
            pull[-1] = _scatter(self._tacs_of(first) - tac) / _BLOOD_SPREAD

            def misfit(values: np.ndarray) -> np.ndarray:
                off = self._tacs_of(whole(values)) - tac
                return np.append(off, pull @ (whole(values) - start)) / size

            def slopes(values: np.ndarray) -> np.ndarray:
                return np.vstack([self._jacobian(whole(values)), pull])[:, free] / size

            bounds = (low[free], high[free])
            found = least_squares(misfit, first[free], slopes, bounds, x_scale="jac", max_nfev=40)
            return whole(found.x)

        # The first fit tells how poor it is.
        return refined(refined(start))


def _scatter(residuals: np.ndarray) -> float:
    """Their RMS, and more if neighbours err alike, since each then tells less that is new."""
    power = residuals @ residuals + 1e-300
    alike = np.clip(residuals[1:] @ residuals[:-1] / power, 0, 0.9)
    return float(np.sqrt(power / len(residuals) * (1 + alike) / (1 - alike)))


@dataclass(frozen=True, eq=False, kw_only=True)
class OneTissue(Compartments):
    name, title, n_tissues = "1tcm", "the one-tissue compartment model", 1

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "vb")

    def rate_constants(self, uptakes: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        return [uptakes[0], rates[0]]


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTissue(Compartments):
    name, title, n_tissues = "2tcm", "the two-tissue compartment model", 2

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "k3", "k4", "vb")

    def rate_constants(self, uptakes: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        """The two rates have the sum k2 + k3 + k4, and the product k2 k4."""
        k1 = uptakes.sum(axis=0)
        k2 = (uptakes * rates).sum(axis=0) / k1
        k4 = rates.prod(axis=0) / k2
        return [k1, k2, np.maximum(rates.sum(axis=0) - k2 - k4, 0), k4]
