"""The factors from which a solver sets out: by clustering, from MRI maps, or the purest voxels."""

import warnings

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.settings import TISSUES
from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.brain.landmarks import Landmarks, bolus_frames, highest, late_frames
from napari_slmm.preparation.noise import sample
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.basis import coordinates

_KMEANS_TRIES = 4


def kmeans_tacs(data: np.ndarray, k: int, seed: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    tacs = sample(data).T.astype(float)
    fits = []
    # On several threads the sums, and so the result, would differ from run to run.
    with threadpool_limits(1, "openmp"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for state in np.random.SeedSequence(seed).generate_state(_KMEANS_TRIES):
            checkpoint()
            fits.append(KMeans(k, n_init=1, random_state=state).fit(tacs))
    return min(fits, key=lambda fit: fit.inertia_).cluster_centers_.T


def nearest_tac(tacs: np.ndarray, data: np.ndarray) -> np.ndarray:
    """(K, N): 1 for the TAC that each voxel lies nearest to, and 0 for the others."""
    closeness = combine(tacs.T, data) - np.float32(0.5) * (tacs**2).sum(axis=0)[:, None]
    return (closeness.argmax(axis=0) == np.arange(tacs.shape[1])[:, None]).astype(np.float32)


def vca_tacs(data: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Vertex component analysis (Nascimento and Bioucas-Dias), in its form for noisy data."""
    points, to_curves = _reduce(data, k - 1)
    points[-1] = np.linalg.norm(points[:-1], axis=0).max()
    rng = np.random.default_rng(seed)
    found = np.zeros((k, k))
    found[-1, 0] = 1
    for index in range(k):
        direction = rng.standard_normal(k)
        direction -= found @ np.linalg.pinv(found) @ direction
        found[:, index] = points[:, np.abs(direction @ points).argmax()]
    found[-1] = 1
    return to_curves @ found


def nfindr_tacs(data: np.ndarray, k: int, seed: int) -> np.ndarray:
    """N-FINDR (Winter): the voxels that span the simplex of largest volume."""
    points, to_curves = _reduce(data, k - 1)
    chosen = np.random.default_rng(seed).choice(points.shape[1], k, replace=False)
    for _ in range(20):
        checkpoint()
        before = chosen.copy()
        for index in range(k):
            # The volume grows with the distance from the face that the other corners span.
            normal = np.linalg.svd(np.delete(points[:, chosen], index, axis=1))[0][:, -1]
            chosen[index] = np.abs(normal @ points).argmax()
        if np.array_equal(before, chosen):
            break
    return to_curves @ points[:, chosen]


def purest_voxels(fraction: np.ndarray) -> np.ndarray:
    """Indices of the fifth of a packed tissue map in which its fraction is highest."""
    present = fraction[fraction >= 0.3 * fraction.max()]
    return sample(np.flatnonzero(fraction >= np.quantile(present, 0.8, method="lower")))


def _reduce(data: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Leading principal coordinates over a row of ones, and the matrix that maps them back."""
    some = sample(data).astype(float)
    mean = some.mean(axis=1)
    directions = np.linalg.eigh(np.cov(some))[1][:, ::-1][:, :rank]
    directions *= np.where(mean @ directions < 0, -1, 1)
    points = np.ones((rank + 1, data.shape[1]))
    points[:-1] = combine(directions.T, data) - (mean @ directions)[:, None]
    return points, np.column_stack([directions, mean])


def purest_tac(observation: Observation, fraction: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The mean TAC of the voxels in which a packed map is purest."""
    purest = purest_voxels(observation.domain.blur(fraction, observation.resolution) * usable)
    mean = observation.data[:, purest].mean(axis=1, dtype=float)
    return np.maximum(mean / observation.coverage[purest].mean(), 0)


def regressed_tacs(
    observation: Observation, fractions: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """(L, 2): the TACs with which the blurred (z, y, x) maps of gray and white fit best."""
    around = observation.domain.widened(observation.resolution)
    inside = around.pack(observation.domain.mask)
    voxels = sample(np.flatnonzero(usable))
    seen = around.blur(around.pack(fractions), observation.psf)[:, inside][:, voxels]
    design = np.vstack([seen, 1 - seen.sum(axis=0)]).T
    return np.maximum(
        np.linalg.lstsq(design, observation.data[:, voxels].T, rcond=1e-3)[0][:2].T, 0
    )


def order_by_kinetics(tacs: np.ndarray, observation: Observation) -> list[int]:
    """The columns of `tacs` (L, K) in the order of `tissue_names`.

    Blood has the largest fraction of its area in the bolus. Of the others, specific binding has
    the highest late activity, gray matter the largest area and white matter the smallest.
    """
    parts = np.maximum(tacs, 0) * observation.area_weights[:, None]
    area = parts.sum(axis=0)
    left = list(range(tacs.shape[1]))

    def take(measure: np.ndarray) -> list[int]:
        return [left.pop(int(measure[left].argmax()))] if left else []

    early_fraction = parts[bolus_frames(observation)].sum(axis=0) / np.maximum(area, 1e-30)
    blood = take(early_fraction) if len(left) >= len(TISSUES) else []
    specific = take(parts[late_frames(observation)].sum(axis=0))
    return [*specific, *take(area), *take(-area), *blood, *left]


_PURE_GRAY = 0.03
_PURE_WHITE = (0.03, 0.09)


def rough_abundances(corners: np.ndarray, tacs: np.ndarray) -> np.ndarray:
    """(K, N) on the simplex, with 0 for a corner that is all zero."""
    present = corners.any(axis=0)
    maps = np.zeros((corners.shape[1], tacs.shape[1]), np.float32)
    maps[present] = np.maximum(coordinates(corners[:, present], tacs), 0)
    maps /= maps.sum(axis=0)
    return maps


def find_background(
    observation: Observation,
    landmarks: Landmarks,
    region: np.ndarray,
    blood: np.ndarray,
    n_factors: int,
) -> np.ndarray:
    """(L, n_factors): gray, white, blood and further factors, in that order.

    `region` is known specific binding. `blood` is zero when the scan shows no vessels.
    """
    smooth = observation.smooth
    binding = region.copy()
    if region.any() and not region.all():
        # Unmarked binding must not pass for gray matter, nor gray matter for binding.
        gray, bound = (
            np.quantile(sample(landmarks.uptake[part]), 0.85) for part in (~region, region)
        )
        binding |= landmarks.uptake > max((gray + bound) / 2, 1.1 * gray)
    healthy = _healthy(observation, binding | landmarks.vessels)
    # Gray matter is the better perfused, whatever the tracer does later.
    perfusion = combine(observation.inflow_weights, smooth)
    low, high = np.quantile(perfusion[healthy], _PURE_WHITE, method="nearest")
    corners = [
        _mean(smooth, highest(perfusion, healthy, _PURE_GRAY)),
        _mean(smooth, np.flatnonzero(healthy & (perfusion >= low) & (perfusion <= high))),
        blood,
    ]
    while len(corners) < n_factors:
        known = np.column_stack([corner for corner in corners if corner.any()])
        left = smooth - combine(known, coordinates(known, smooth))
        corners.append(_mean(smooth, highest(np.einsum("ln,ln->n", left, left), healthy, 0.002)))
    return np.maximum(np.column_stack(corners), 0)


def _healthy(observation: Observation, excluded: np.ndarray) -> np.ndarray:
    """Voxels clear of `excluded` and of the mask's rim, as far as the mask leaves room."""
    clear = ~observation.domain.within_blur_of(excluded, observation.resolution)
    for choice in (clear & (observation.coverage > 0.9), clear, ~excluded):
        if choice.sum() >= max(0.05 * len(choice), 5):
            return choice
    raise InputError(
        "The region of specific binding fills the brain mask, which leaves no other tissue to "
        "learn from. Check that the two masks are not swapped."
    )


def _mean(tacs: np.ndarray, index: np.ndarray) -> np.ndarray:
    return tacs[:, sample(index)].mean(axis=1, dtype=float)
