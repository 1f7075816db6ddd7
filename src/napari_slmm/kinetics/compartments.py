"""What the compartment models share: washouts of the plasma, and some whole blood.

C = sum(a_i E(rate_i)) + a_0 E(0) + vB Cb, where E is the plasma convolved with exp(-rate t). Only a
model that traps has a_0. The parameters of a fit are the a_i, the logarithms of the rates, and vB.
The best point of a grid of rates starts the search, which so misses no better valley.

By default frames count alike. Weights by their length leave VT to the last frames, and to the
slowest washout, which a scan hardly shows: on real TACs that was less repeatable. vB is drawn
towards the brain's as far as the fit is poor, or a model that lacks a fast compartment would make
blood of it.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np

from napari_slmm.core.progress import checkpoint
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import KI, Diagram, KineticModel
from napari_slmm.kinetics.multilinear import Ma1
from napari_slmm.kinetics.patlak import Patlak
from napari_slmm.kinetics.plasma import PlasmaModel

# Per minute. Anything faster cannot be told from blood.
_LOG_RATES = np.linspace(np.log(1e-3), np.log(1.0), 60)
_MOST_BLOOD = 0.3
# The SD of a region's blood volume about the brain's.
_BLOOD_SPREAD = 0.01
# In seconds: the SD of a region's delay about the brain's. It matters to K1 and vB alone.
_DELAY_SD = 0.5


class Parts(NamedTuple):
    """Of n fits. `uptakes` and `rates` (washouts, n), and what is `trapped`, are per minute."""

    uptakes: np.ndarray
    rates: np.ndarray
    trapped: np.ndarray
    blood: np.ndarray

    @property
    def volumes(self) -> np.ndarray:
        return self.uptakes / self.rates


@dataclass(frozen=True, eq=False, kw_only=True)
class Compartments(PlasmaModel):
    options, works, has_map = ("delay", "blood_volume", "weights"), ("Gunn 2001",), False
    integrates_tacs, usual_weights = False, "uniform"
    n_washouts: ClassVar[int]
    traps: ClassVar[bool] = False

    @property
    def settings(self) -> list[str]:
        return [
            *super().settings,
            *(["and a fitted blood volume"] if self.blood_volume is None else []),
        ]

    @property
    def n_fitted(self) -> int:
        return 2 * self.n_washouts + self.traps + (self.blood_volume is None)

    @cached_property
    def log_rates(self) -> np.ndarray:
        """The grid of those that a washout may have."""
        return _LOG_RATES

    @abstractmethod
    def values(self, parts: Parts) -> list[np.ndarray]:
        """The quantity and the other `parameters`, but for vB."""

    def for_voxels(self) -> KineticModel:
        kind = Patlak if self.quantity is KI else Ma1
        start = self.timing.frame_start / 60
        t_star = min(kind.usual_fraction * self.timing.frame_end[-1] / 60, start[-3])
        inputs = ("timing", "blood", "blood_errors", "delay")
        return kind(t_star=t_star, **{name: getattr(self, name) for name in inputs})

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        return list(self._values_of(self._solutions(tacs)))

    def _values_of(self, solutions: np.ndarray) -> np.ndarray:
        parts = self._parts(solutions)
        with np.errstate(all="ignore"):
            found = np.array([*self.values(parts), parts.blood])
        return np.where(solutions[: self._n_amounts].any(axis=0), found, np.nan)

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        return self._tacs_of(self._solutions(tacs))

    def sensitivities(self, tacs: np.ndarray) -> np.ndarray:
        found, root = np.empty((1 + len(self.parameters), *tacs.shape)), np.sqrt(self.weight)
        for column, solution in enumerate(self._solutions(tacs).T):
            jacobian = self._jacobian(solution) * root[:, None]
            sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
            steps = np.full(len(solution), 1e-6)
            steps[: self._n_amounts] *= solution[: self._n_amounts].max() + 1e-300
            moved = self._values_of(solution[:, None] + np.diag(steps))
            slopes = (moved - self._values_of(solution[:, None])) / steps
            # A compartment that adds next to nothing has no identifiable rate.
            volumes = self._parts(solution).volumes
            is_real = np.abs(volumes) > 1e-3 * volumes.sum()
            is_free = np.r_[
                is_real, np.ones(int(self.traps), bool), is_real, self.blood_volume is None
            ]
            inverse = np.linalg.pinv((jacobian / sizes)[:, is_free], 1e-5)
            found[:, :, column] = (slopes / sizes)[:, is_free] @ inverse * root
        return found

    def input_changes(self, tacs: np.ndarray) -> np.ndarray:
        """To first order, another input does what the opposite change of the TACs would."""
        solutions, slopes = self._solutions(tacs), self.sensitivities(tacs)
        later = replace(self, delay=(self.delay or 0) + _DELAY_SD)
        moves = [
            one._tacs_of(solutions) - self._tacs_of(solutions) for one in (*self._perturbed, later)
        ]
        return -np.einsum("kln,pln->kpn", moves, slopes)

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        """Only a bound that the quantity depends on is a fault."""
        parts = self._parts(self._solutions(tacs))
        volumes, logs, blood = parts.volumes, np.log(parts.rates), parts.blood
        is_held = (logs < self.log_rates[0] + 0.05) | (logs > _LOG_RATES[-1] - 0.05)
        is_bound = (volumes * is_held).sum(axis=0) > 0.05 * volumes.sum(axis=0)
        is_bound |= (blood > 0.99 * _MOST_BLOOD) & (self.blood_volume is None)
        return self.faults_of_shape(tacs, noise) | {
            diagnosis.MISFIT: diagnosis.misses(self.timing, tacs, self.predicted(tacs), noise),
            diagnosis.AT_BOUND: diagnosis.SERIOUS * is_bound,
        }

    def faults_of_shape(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        """Whether the tracer stays, or leaves, against what the model takes for granted."""
        return super().faults(tacs, noise)

    def diagram(self, tac: np.ndarray) -> Diagram:
        return Diagram(self.timing.frame_mid / 60, tac, self.predicted(tac[:, None])[:, 0])

    @property
    def _n_amounts(self) -> int:
        return self.n_washouts + self.traps

    def _parts(self, solutions: np.ndarray) -> Parts:
        blood = solutions[-1]
        uptakes = solutions[: self._n_amounts] / (1 - blood)
        rates = np.exp(solutions[self._n_amounts : -1])
        return Parts(
            uptakes[: self.n_washouts], rates, uptakes[self.n_washouts :].sum(axis=0), blood
        )

    def _shapes(self, logs: np.ndarray) -> np.ndarray:
        """(amounts, ..., L) for log rates (washouts, ...)."""
        washouts = self._washout(logs)
        trap = np.broadcast_to(self.driving, (int(self.traps), *washouts.shape[1:]))
        return np.concatenate([washouts, trap])

    @cached_property
    def _washout(self) -> Callable[..., np.ndarray]:
        """From log rates to TACs, along a last axis."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(_LOG_RATES, self.washouts(np.exp(_LOG_RATES)))

    def _tacs_of(self, solutions: np.ndarray) -> np.ndarray:
        amounts, logs = np.split(solutions[:-1], [self._n_amounts])
        tissue = (amounts[..., None] * self._shapes(logs)).sum(axis=0)
        return (tissue + solutions[-1][..., None] * self.whole_blood).T

    def _jacobian(self, solution: np.ndarray) -> np.ndarray:
        amounts, logs = solution[: self.n_washouts], solution[self._n_amounts : -1]
        rows = [self._shapes(logs), amounts[:, None] * self._washout(logs, 1), self.whole_blood]
        return np.vstack(rows).T

    @cached_property
    def _solved(self) -> dict[bytes, np.ndarray]:
        return {}

    def _solutions(self, tacs: np.ndarray) -> np.ndarray:
        """(parameters, n). A TAC is solved once, for its value, its checks and its plot."""
        found = np.empty((self._n_amounts + self.n_washouts + 1, tacs.shape[1]))
        for column, tac in enumerate(tacs.T.astype(float)):
            key = tac.tobytes()
            if key not in self._solved:
                checkpoint()
                self._solved[key] = self._solve(tac)
            found[:, column] = self._solved[key]
        return found

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.linear_fits(self.log_rates[1::2])

    def linear_fits(self, log_rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All sets of these log rates, the weighted design of each, and its pseudo-inverse."""
        logs = np.array(list(combinations(log_rates, self.n_washouts)))
        designs = np.moveaxis(self._shapes(logs.T), 0, 2) * np.sqrt(self.weight)[:, None]
        return logs, designs, np.linalg.pinv(designs)

    def _start(self, tac: np.ndarray) -> np.ndarray:
        logs, designs, inverses = self._grid
        fraction = self.mean_blood_volume if self.blood_volume is None else self.blood_volume
        tissue = (tac - fraction * self.whole_blood) * np.sqrt(self.weight)
        amounts = np.maximum(inverses @ tissue, 0)
        left = (designs @ amounts[..., None])[..., 0] - tissue
        best = np.square(left).sum(axis=1).argmin()
        return np.r_[amounts[best], logs[best], fraction]

    def _solve(self, tac: np.ndarray) -> np.ndarray:
        from scipy.optimize import least_squares

        start, n, root = self._start(tac), self._n_amounts, np.sqrt(self.weight)
        if not start[:n].any():
            return start
        low = np.r_[np.zeros(n), np.full(self.n_washouts, self.log_rates[0]), 0]
        high = np.r_[np.full(n, np.inf), np.full(self.n_washouts, _LOG_RATES[-1]), _MOST_BLOOD]
        free = slice(None if self.blood_volume is None else -1)
        size = np.abs(tac).max()

        def whole(values: np.ndarray) -> np.ndarray:
            return np.append(values, start[len(values) :])

        def refined(first: np.ndarray) -> np.ndarray:
            pull = np.zeros(len(start))
            pull[-1] = _scatter((self._tacs_of(first) - tac) * root) / _BLOOD_SPREAD

            def misfit(values: np.ndarray) -> np.ndarray:
                off = (self._tacs_of(whole(values)) - tac) * root
                return np.append(off, pull @ (whole(values) - start)) / size

            def slopes(values: np.ndarray) -> np.ndarray:
                return (
                    np.vstack([self._jacobian(whole(values)) * root[:, None], pull])[:, free] / size
                )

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
