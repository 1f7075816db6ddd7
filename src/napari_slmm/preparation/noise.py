"""The noise of each frame, from the voxels inside the mask alone."""

import numpy as np

from napari_slmm.core.threads import in_parallel
from napari_slmm.kernels.domain import Domain

_SAMPLE_SIZE = 20_000
# No frame counts as more exact than this fraction of the brain's peak: the model itself is not.
_FLOOR = 0.01
_MAD_TO_SD = 1.4826
_VESSEL_FRACTION = 0.06
# Slices differ by up to this factor in variance, by what they hold alone.
_ORDINARY_VARIANCE = 3.0


def sample(rows: np.ndarray) -> np.ndarray:
    """Evenly spaced voxels: enough for a statistic, at a cost that does not grow with N."""
    return rows[..., :: max(1, rows.shape[-1] // _SAMPLE_SIZE)]


def robust_sd(values: np.ndarray) -> np.ndarray:
    centre = np.median(values, axis=-1, keepdims=True)
    return _MAD_TO_SD * np.median(np.abs(values - centre), axis=-1)


def _capped_rms(values: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Each row's RMS, with the top fraction `tails` capped, so that vessels weigh little."""
    squares = np.square(values)
    caps = in_parallel(lambda row: np.quantile(squares[row], 1 - tails[row]), range(len(tails)))
    capped = np.minimum(squares, np.array(caps)[:, None])
    return np.sqrt(np.maximum(capped.mean(axis=-1), 0.1 * squares.mean(axis=-1)))


def estimate_frame_noise(domain: Domain, data: np.ndarray) -> np.ndarray:
    """The standard deviation of the noise in each frame of `data` (L, N).

    Noise is independent between frames, and tissue is not. So the part of a frame that the
    others cannot predict is its noise. That is measured on differences between neighbours,
    where little tissue is left, and then scaled to single voxels, since neighbours may share
    much of their noise.
    """
    tacs = sample(data).astype(float)
    floor = _FLOOR * np.abs(tacs.mean(axis=1)).max() + 1e-30
    own = sample(np.arange(domain.size))
    partner = domain.neighbours[1 + 2 * np.flatnonzero(domain.long_axes)[-1], own]
    differences = (tacs - data[:, partner])[:, partner != own]
    if differences.shape[1] < 2 * len(data):
        return np.maximum(np.full(len(data), np.median(tacs.std(axis=1))), floor)
    # In a frame of counts that are mostly zero, the largest values are the noise itself.
    tails = _VESSEL_FRACTION * (differences != 0).mean(axis=1)
    scale = np.maximum(_capped_rms(differences, tails), 1e-3 * floor)
    differences /= scale[:, None]
    # Vessels would dominate the regression of the early frames.
    ordinary = np.clip(differences, -4, 4)
    precision = np.linalg.inv(ordinary @ ordinary.T / ordinary.shape[1] + 1e-9 * np.eye(len(data)))
    unexplained = _capped_rms(precision @ differences, tails) / np.diag(precision)
    relative = np.maximum(unexplained * scale, 1e-3 * floor)
    variance, _ = quiet_direction(tacs / relative[:, None])
    return np.maximum(relative * np.sqrt(variance), floor)


def quiet_direction(tacs: np.ndarray) -> tuple[float, np.ndarray]:
    """The variance and direction of a typical principal component that holds only noise."""
    variances, directions = np.linalg.eigh(np.cov(tacs))
    live = np.flatnonzero(variances > 1e-3 * np.median(variances))
    pick = live[max(len(live) - 5, 0) // 2] if len(live) else 0
    return max(float(variances[pick]), 0.0), directions[:, pick]


def slice_weights(frames: np.ndarray, uptake: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Weights that broadcast to (z, y, x): 1, and less in slices that are far noisier than most.

    A scanner sees the slices at the ends of its bore through the fewest lines of response.
    """
    weights = np.ones(len(uptake), np.float32)
    if len(frames) >= 4 and len(weights) >= 8:
        late = range(max(len(frames) - 6, 1), len(frames) - 1)
        some = frames[..., ::2, ::2]
        # Kinetics hardly bend between three late frames, and noise does.
        bends = [np.square((some[f - 1] + some[f + 1] - 2 * some[f]) / noise[f]) for f in late]
        level = uptake[..., ::2, ::2]
        in_head = level > 0.1 * np.quantile(sample(uptake.ravel()), 0.99)
        counts = in_head.sum(axis=(1, 2))
        variance = np.nansum(
            np.where(in_head, np.mean(bends, axis=0), 0), axis=(1, 2)
        ) / np.maximum(counts, 1)
        if usual := np.median(variance[counts >= 0.3 * counts.max()]):
            weights = np.minimum(_ORDINARY_VARIANCE * usual / np.maximum(variance, 1e-30), 1)
    return weights.astype(np.float32)[:, None, None]
