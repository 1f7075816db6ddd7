"""The fine detail of a PET image, and how much of it some maps explain."""

import numpy as np

from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.noise import robust_sd, sample

# Healthy uptake drifts over longer distances than this, in mm, so only finer detail is compared.
_DETAIL_FWHM = 16.0
# A smaller share of signal than this cannot be measured.
_LEAST_SIGNAL = 0.05


class Detail:
    """Least squares between the fine detail of an image and that of some maps."""

    def __init__(self, domain: Domain, image: np.ndarray, usable: np.ndarray) -> None:
        self._domain, self._usable = domain, usable.astype(np.float32)
        self._reach = np.maximum(domain.blur(self._usable, _DETAIL_FWHM), 1e-6)
        self.voxels = sample(np.flatnonzero(usable))
        self._target = self.of_all(image)[self.voxels].astype(float)
        # Vessels and unmarked lesions are in no map, and weigh less.
        self._weights = 1 / np.maximum(
            np.abs(self._target) / (3 * robust_sd(self._target) + 1e-30), 1
        )

    def of_all(self, rows: np.ndarray) -> np.ndarray:
        return rows - self._domain.blur(rows * self._usable, _DETAIL_FWHM) / self._reach

    def signal_share(self, half: np.ndarray) -> float:
        """How much of the detail is not noise, by what `half` of the image shares with the rest."""
        one, whole = self.of_all(half)[self.voxels] * self._weights, self._target * self._weights
        if not (one.any() and (other := whole - one).any()):
            return 1.0
        likeness = float(np.corrcoef(one, other)[0, 1])
        return max(2 * likeness / (1 + abs(likeness)), _LEAST_SIGNAL)

    def fit(self, rows: np.ndarray, *more: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients, and the share of the detail that is left."""
        design = np.vstack([self.of_all(rows)[:, self.voxels], *more]).T * self._weights[:, None]
        target = self._target * self._weights
        solution = np.linalg.lstsq(design, target, rcond=1e-9)[0]
        return solution, float(
            np.square(target - design @ solution).sum() / max(target @ target, 1e-300)
        )
