"""The two-tissue compartment model."""

import numpy as np
from scipy.signal import lfilter

from napari_slmm.core.blood import InputFunction, frame_means
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing

Rates = tuple[float, float, float, float]
"""K1, k2, k3 and k4 per minute."""


def two_tissue_tac(
    blood: InputFunction, timing: Timing, k1: float, k2: float, k3: float, k4: float
) -> np.ndarray:
    """Mean tissue activity in each frame, for rate constants per minute."""
    if not (k1 > 0 and k2 > 0 and k3 >= 0 and k4 >= 0):
        raise InputError("K1 and k2 must be above 0, and k3 and k4 must not be negative.")
    plasma = blood.plasma_each_second(timing)
    total = k2 + k3 + k4
    gap = max(np.sqrt(max(total**2 - 4 * k2 * k4, 0)), 1e-9)
    slow, fast = (total - gap) / 2, (total + gap) / 2
    tissue = np.zeros_like(plasma)
    for rate, fraction in ((slow, k3 + k4 - slow), (fast, fast - k3 - k4)):
        # The trapezoid rule for plasma convolved with exp(-rate t).
        convolved = lfilter([1], [1, -np.exp(-rate / 60)], plasma) - plasma / 2
        tissue += k1 * fraction / gap * convolved / 60
    return frame_means(tissue, timing)


class TwoTissueLookup:
    """Two-tissue TACs for many voxels at once, from a table of convolved exponentials."""

    _LOG_RATES = np.linspace(np.log(1e-4), np.log(5), 400)

    def __init__(self, blood: InputFunction, timing: Timing) -> None:
        rates = np.exp(self._LOG_RATES)
        tacs = [two_tissue_tac(blood, timing, 1, rate, 0, 0) for rate in rates]
        self._table = np.array(tacs, np.float32)

    def __call__(self, k1: np.ndarray, k2: np.ndarray, k3: np.ndarray, k4: float) -> np.ndarray:
        """(voxels, frames)."""
        total = k2 + k3 + k4
        gap = np.sqrt(np.maximum(total**2 - 4 * k2 * k4, 1e-12))
        slow, fast = (total - gap) / 2, (total + gap) / 2
        fraction = (k3 + k4 - slow) / gap
        return self._convolved(slow, k1 * fraction) + self._convolved(fast, k1 * (1 - fraction))

    def _convolved(self, rate: np.ndarray, weight: np.ndarray) -> np.ndarray:
        last = len(self._LOG_RATES) - 1
        place = np.interp(np.log(np.maximum(rate, 1e-9)), self._LOG_RATES, np.arange(last + 1))
        low = np.minimum(place.astype(int), last - 1)
        above = (weight * (place - low)).astype(np.float32)[:, None]
        below = weight.astype(np.float32)[:, None] - above
        return below * self._table[low] + above * self._table[low + 1]
