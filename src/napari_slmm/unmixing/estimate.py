"""What every method hands back."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Estimate:
    """M (L, K), A (K, N), V (L, Nv) and B (Nv, N), on the scale of the observation.

    Nv is 0 for the methods without variability.
    """

    factors: np.ndarray
    abundances: np.ndarray
    components: np.ndarray
    variability: np.ndarray
    objective: list[float] = field(default_factory=list)
    iterations: int = 0
    converged: bool = True
    stop_reason: str = "solved directly"

    @classmethod
    def without_variability(cls, factors: np.ndarray, abundances: np.ndarray) -> "Estimate":
        no_maps = np.empty((0, abundances.shape[1]), np.float32)
        return cls(factors, abundances, np.empty((len(factors), 0)), no_maps)

    @property
    def curves(self) -> np.ndarray:
        """W = [M V]."""
        return np.hstack([self.factors, self.components])


def with_map(abundances: np.ndarray, index: int, share: np.ndarray) -> np.ndarray:
    """A copy with one tissue's map replaced, and the others scaled so that all sum to one."""
    maps = abundances + np.float32(1e-12)
    maps[index] = 0
    maps *= (1 - share) / maps.sum(axis=0)
    maps[index] = share
    return maps


def iteration_limit(limit: int) -> str:
    return f"reached the limit of {limit} iterations"
