"""What every method hands back, and figures that tell how far it can be trusted."""

from dataclasses import dataclass, field

import numpy as np

from napari_slmm.preparation.brain.landmarks import bolus_frames, window_weights
from napari_slmm.preparation.noise import sample
from napari_slmm.preparation.observation import Observation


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
    excess: np.ndarray | None = None
    flow: np.ndarray | None = None
    binds: np.ndarray | None = None
    """(N,), as `Result` has them."""
    variation_curves: np.ndarray | None = None
    variation: np.ndarray | None = None
    """(L, R) and (R, N): the activity that M, A, V and B leave out."""

    @classmethod
    def without_variability(cls, factors: np.ndarray, abundances: np.ndarray) -> "Estimate":
        no_maps = np.empty((0, abundances.shape[1]), np.float32)
        return cls(factors, abundances, np.empty((len(factors), 0)), no_maps)

    @property
    def curves(self) -> np.ndarray:
        """W = [M V]."""
        return np.hstack([self.factors, self.components])


def iteration_limit(limit: int) -> str:
    return f"reached the limit of {limit} iterations"


# A smoothed residual counts as structure above this fraction of the brain's mean TAC.
_SIZEABLE = 0.05
# Noise exceeds this many variances along three directions in under 0.1 % of voxels.
_DIRECTIONS = 3
_BEYOND_NOISE = 20
# TACs are no more exact than this fraction of gray matter's, however little noise there is.
_TAC_ERROR = 0.02


def residual_structure(
    observation: Observation, curves: np.ndarray, blurred: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, float]:
    """The noise of each smoothed frame, and the fraction of voxels misfitted well beyond it.

    `index` holds each of the observation's voxels' column of `blurred`, or -1 if it has none.
    """
    domain, width = observation.domain, observation.smoothing_fwhm
    fitted = sample(domain.blur(blurred[:, index] * (index >= 0), width))
    residual = observation.some_smooth * sample(observation.reach) - curves @ fitted
    whole = sample(domain.blur(index < 0, width)) < 0.02
    if whole.sum() > len(residual):
        residual = residual[:, whole]
    spread = np.maximum(residual.std(axis=1), 1e-4 * np.abs(observation.mean_tac).max())
    residual /= spread[:, None]
    # Structure lies along a few directions in time. The others tell each voxel's own noise.
    variances, directions = np.linalg.eigh(np.cov(residual))
    energy = np.square(directions.T @ residual)
    few = min(_DIRECTIONS, len(residual) // 3 or 1)
    level = float(np.median(variances))
    noise = np.maximum(energy[:-few].mean(axis=0), level)
    sizeable = _SIZEABLE * np.linalg.norm(observation.mean_tac / spread)
    misfitted = energy[-few:].sum(axis=0) > _BEYOND_NOISE * noise + sizeable**2
    return spread * np.sqrt(max(level, 0)), float(misfitted.mean())


def abundance_uncertainty(factors: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The standard error of each smoothed abundance; 0 for a tissue that was left out."""
    present = np.flatnonzero(factors.any(axis=0))
    factors = factors / (noise[:, None] + 1e-30)
    factors /= max(1.0, _TAC_ERROR * float(np.linalg.norm(factors[:, 1])))
    errors = np.zeros(factors.shape[1])
    for index in present if len(present) > 1 else ():
        anchor, *others = factors[:, present[present != index]].T
        offset = factors[:, index] - anchor
        if others:
            span = (others - anchor).T
            offset -= span @ np.linalg.lstsq(span, offset)[0]
        errors[index] = 1 / max(float(np.linalg.norm(offset)), 1e-3)
    return errors


def looks_like_blood(observation: Observation, curve: np.ndarray) -> bool:
    early = bolus_frames(observation)
    in_bolus, later = (window_weights(observation, part) @ curve for part in (early, ~early))
    return bool(in_bolus > 1.5 * later)
