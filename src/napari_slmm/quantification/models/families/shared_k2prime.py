"""Reference models that need k2', and take one for all curves from the curves themselves."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_slmm.quantification.models.families import diagnosis, k2prime
from napari_slmm.quantification.models.families.reference import DynamicReferenceModel

_N_LIKELY = 9
# All curves share the reference's noise and its misfit, so many say no more than this many would.
_MOST_INDEPENDENT = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedK2Prime(DynamicReferenceModel):
    likely_k2primes: tuple[float, ...] = ()
    """Equally likely values, if k2' was not stated."""

    def resolved(self, curves: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        model = super().resolved(curves, voxels)
        if self.k2prime:
            return model
        found = k2prime.estimate(self.reference, self.timing, curves if voxels is None else voxels)
        doubts = model.doubts + k2prime.doubts(found, self.reference, self.timing)
        model = replace(model, k2prime=found, doubts=doubts)
        return replace(model, likely_k2primes=model._likely(curves))

    @abstractmethod
    def predicted(self, curves: np.ndarray) -> np.ndarray:
        """(L, n), with NaN in the frames that are not fitted."""

    def _with_k2prime(self, value: float) -> Self:
        return replace(self, k2prime=value)

    def _likely(self, curves: np.ndarray) -> tuple[float, ...]:
        """Quantiles of k2' among the plausible values, by how well each lets the curves fit."""
        assert self.k2prime is not None
        low, high = np.log(np.array(k2prime.plausible(self.reference, self.timing)) / self.k2prime)
        # The steps are finest around the estimate.
        edges = np.sinh(np.linspace(np.arcsinh(low / 0.02), np.arcsinh(high / 0.02), 61)) * 0.02
        values = self.k2prime * np.exp((edges[1:] + edges[:-1]) / 2)
        with np.errstate(all="ignore"):
            left = np.array([self._with_k2prime(k).predicted(curves) - curves for k in values])
        squares = np.nansum(self.timing.frame_duration[:, None] * left**2, axis=1)
        is_telling = squares.min(axis=0) > 0
        is_telling &= np.abs(curves - self.reference[:, None]).max(axis=0) > 0
        squares = squares[:, is_telling]
        freedom = np.isfinite(left[0]).any(axis=1).sum() - 3
        share = min(_MOST_INDEPENDENT / max(squares.shape[1], 1), 1)
        misfit = share * freedom / 2 * np.log(squares).sum(axis=1)
        mass = np.append(0, np.cumsum(np.exp(misfit.min() - misfit) * np.diff(edges)))
        levels = (np.arange(_N_LIKELY) + 0.5) / _N_LIKELY
        return tuple(self.k2prime * np.exp(np.interp(levels * mass[-1], mass, edges)))

    def input_changes(self, curves: np.ndarray) -> np.ndarray:
        others = [self._with_k2prime(k).fit(curves)[0] for k in self.likely_k2primes]
        changes = np.reshape(others, (len(others), curves.shape[1])) - self.fit(curves)[0]
        return np.nan_to_num(changes) / np.sqrt(_N_LIKELY)

    def faults(self, curves: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        missed = diagnosis.misses(self.timing, curves, self.predicted(curves), noise)
        return super().faults(curves, noise) | {diagnosis.MISFIT: missed}
