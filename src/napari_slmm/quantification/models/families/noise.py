"""The noise in each frame of some curves, from the curves alone.

What smooth shapes leave of a curve is its noise. How that is spread over the frames depends on the
scanner, the isotope and the reconstruction, so several laws are tried. Each counts by its
restricted likelihood over all curves, and each curve has a level of its own.
"""

from itertools import product

import numpy as np

from napari_slmm.core.statistics import student_widening
from napari_slmm.quantification.models.base import KineticModel

# The variance goes with these powers of the activity and of the frame's length, and with the
# exponential of these multiples of the time over the scan's length, as decay has it.
_POWERS, _DECAYS = ((0, 0), (0, -1), (1, -1), (2, 0), (2, -1)), (0, 1.5, 3, 4.5)


def frame_noise(model: KineticModel, curves: np.ndarray) -> np.ndarray:
    """(L, n): standard deviations, or NaN if the frames are too few to tell."""
    timing, sizes = model.timing, np.abs(curves).max(axis=0) + 1e-300
    level = np.maximum((curves / sizes).mean(axis=1), 0.05)
    # The bolus passes too fast for any smooth shape.
    is_used = timing.frame_mid >= timing.frame_mid[np.argmax(level >= level.max() / 2)] + 30
    is_used |= is_used.sum() < 8
    if (count := is_used.sum()) < 4:
        return np.full(curves.shape, np.nan)
    shapes, data = model.smooth_shapes()[is_used, : count // 2], (curves / sizes)[is_used]
    freedom, along = count - shapes.shape[1], timing.frame_mid / timing.frame_end[-1]
    variances, misfits = [], []
    for (of_level, of_length), decay in product(_POWERS, _DECAYS):
        law = level**of_level * timing.frame_duration**of_length * np.exp(decay * along)
        weights = law[is_used, None] ** -0.5
        basis, triangle = np.linalg.qr(shapes * weights)
        squares = np.square(data * weights - basis @ (basis.T @ (data * weights))).sum(axis=0)
        volume = np.log(np.abs(triangle.diagonal()) + 1e-300).sum() - np.log(weights).sum()
        is_noisy = squares > 1e-20 * np.square(data * weights).sum(axis=0)
        misfits.append(np.sum(freedom / 2 * np.log(squares[is_noisy]) + volume))
        variances.append(np.outer(law, squares / freedom))
    chances = np.exp(min(misfits) - np.array(misfits))
    widening = student_widening(freedom)
    return np.sqrt(np.tensordot(chances / chances.sum(), variances, 1)) * widening * sizes
