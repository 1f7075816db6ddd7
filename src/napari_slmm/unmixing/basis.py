"""The basis: a nominal TAC of specific binding, and the ways in which it varies."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.settings import Settings
from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.brain.landmarks import highest, late_frames, window_weights
from napari_slmm.preparation.noise import sample
from napari_slmm.preparation.observation import Observation


def affine_weights(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W (K, L) and w (K,) such that W y + w are the best coordinates of y that sum to one."""
    rest = np.linalg.pinv(corners[:, :-1] - corners[:, -1:], rcond=1e-6)
    weights = np.vstack([rest, -rest.sum(axis=0)])
    offsets = -weights @ corners[:, -1]
    offsets[-1] += 1
    return weights, offsets


def coordinates(corners: np.ndarray, tacs: np.ndarray) -> np.ndarray:
    """(K, N): abundances that sum to one, but may be negative."""
    weights, offsets = affine_weights(corners)
    return combine(weights, tacs) + offsets[:, None].astype(np.float32)


_TACS_KEPT = 100
# The variance granted to the direction of more binding, as a multiple of the noise's.
_LEAN = 8


def fit_basis(
    tacs: np.ndarray,
    duration: np.ndarray,
    n_components: int,
    nominal_rule: str,
    frame_noise: np.ndarray | None = None,
    unbound: np.ndarray | None = None,
) -> Basis:
    """PCA of `curves` (n, L), with each frame divided by `frame_noise` when it is given.

    The nominal TAC has the smallest area ('minimum'), or is the mean of the TACs between
    the 5th and 10th percentiles of area ('percentile'). `unbound` is a TAC without binding.
    With it, a first component that is little above the noise leans towards the direction from
    there to the mean TAC, and the nominal TAC is rid of what the components do not span.
    """
    tacs = np.asarray(tacs, dtype=float)
    if n_components >= min(tacs.shape):
        raise InputError(
            f"{n_components} component(s) need more than that many TACs and frames, and there "
            f"are {len(tacs)} TAC(s) of {tacs.shape[1]} frames."
        )
    scale = np.ones(tacs.shape[1]) if frame_noise is None else frame_noise
    mean = tacs.mean(axis=0)
    centred = (tacs - mean) / scale
    covariance = centred.T @ centred / len(tacs)
    variances = np.maximum(np.linalg.eigvalsh(covariance)[::-1], 0)
    noise_share = _noise_fraction(variances, len(tacs))
    if unbound is not None:
        away = (mean - unbound) / scale
        away /= np.linalg.norm(away) + 1e-30
        covariance += _LEAN * noise_share * variances[0] * np.outer(away, away)
    directions = np.linalg.eigh(covariance)[1][:, ::-1][:, :n_components]
    # More binding means more area. B >= 0 makes that sign matter.
    directions = directions * np.where((duration * scale) @ directions < 0, -1, 1)

    order = np.argsort(tacs @ duration, kind="stable")
    by_minimum = nominal_rule == "minimum"
    low = 0 if by_minimum else int(0.05 * len(order))
    high = 1 if by_minimum else max(int(0.10 * len(order)), low + 1)
    nominal = tacs[order[low:high]].mean(axis=0)
    if unbound is not None:
        nominal = mean + scale * (directions @ ((nominal - mean) / scale @ directions))
    weights = (tacs - nominal) / scale @ directions
    if n_components > 1:
        nominal = nominal + scale * (directions @ weights.min(axis=0))
        weights -= weights.min(axis=0)
    span = np.quantile(weights, 1 if by_minimum else 0.95, axis=0)
    span = np.maximum(span, 1e-3 * np.linalg.norm(mean / scale))
    kept = order[np.unique(np.linspace(0, len(order) - 1, _TACS_KEPT).astype(int))]
    return Basis(
        nominal=np.maximum(nominal, 0),
        components=directions * span * scale[:, None],
        explained_variance=variances[: max(n_components, 6)] / max(variances.sum(), 1e-300),
        curves=tacs[kept],
        nominal_rule=nominal_rule,
        noise_share=noise_share,
    )


def _noise_fraction(variances: np.ndarray, n_tacs: int) -> float:
    """The largest variance that noise of this spread would give, over the first component's.

    The trailing variances of pure noise follow Marchenko and Pastur's law, whose width tells
    how many independent TACs there are, also when neighbouring voxels share their noise.
    """
    trailing = variances[2:] if len(variances) > 4 else variances[1:]
    level = trailing.mean()
    if level <= 1e-12 * variances[0] or variances[0] == 0:
        return 0.0
    frames_per_tac = max(min(trailing.var() / level**2, 4.0), len(variances) / n_tacs)
    return float(min(level * (1 + np.sqrt(frames_per_tac)) ** 2 / variances[0], 1))


# A region counts as binding when its TAC lies this far, relatively, from every healthy mixture.
_DISTINCT = 0.04
_SCORE_OF_BINDING = 0.3
_FEWEST_TACS = 30


def is_distinct(observation: Observation, region: np.ndarray, background: np.ndarray) -> bool:
    """Whether a region holds more tracer than any mixture of the other tissues explains."""
    core = region_core(observation, region)
    tac = mean_tac(observation, core)
    corners = background[:, background.any(axis=0)]
    weights, offsets = affine_weights(corners)
    fractions = np.maximum(weights @ tac + offsets, 0)
    left = tac - corners @ fractions / fractions.sum()
    noise = min(
        observation.noise_after(observation.smoothing_fwhm),
        np.sqrt(observation.noise_correlation / core.sum()),
    )
    excess = left @ left - 2 * observation.n_frames * noise**2
    late = observation.elapsed > 0.3
    retains = (left * observation.area_weights)[late].sum() > 0
    return bool(retains and excess > (_DISTINCT * np.linalg.norm(tac)) ** 2)


def region_core(observation: Observation, region: np.ndarray) -> np.ndarray:
    """The part of a region that its surroundings spill into least."""
    ones = np.ones(len(region), np.float32)
    depth = observation.domain.average(region, ones, 1.5 * observation.resolution)
    core = region & (depth > 0.9)
    core[highest(depth, region, 0.25, least=_FEWEST_TACS)] = True
    return core


def mean_tac(observation: Observation, region: np.ndarray) -> np.ndarray:
    return observation.smooth[:, sample(np.flatnonzero(region))].mean(axis=1, dtype=float)


def binding_part(
    observation: Observation, region: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """A region without the healthy tissue that a generous lesion mask takes in."""
    corners = background[:, background.any(axis=0)]
    typical = mean_tac(observation, region_core(observation, region))
    weights, offsets = affine_weights(np.column_stack([typical, corners]))
    score = combine(weights[0], observation.smooth) + offsets[0]
    late = window_weights(observation, late_frames(observation))
    above_gray = combine(late, observation.smooth) > 1.05 * (late @ corners[:, 0])
    part = region & ((score > _SCORE_OF_BINDING) | above_gray)
    return part if part.sum() >= max(0.05 * region.sum(), 10) else region


def learn_from_region(
    observation: Observation, tacs: np.ndarray, settings: Settings, gray: np.ndarray | None = None
) -> Basis:
    """A basis in the scan's units from scaled `curves` (L, n), with frames weighted by noise."""
    scale = observation.scale
    return fit_basis(
        sample(tacs).T * scale,
        observation.area_weights / scale,
        settings.n_components,
        str(settings.nominal_rule),
        scale,
        None if gray is None else gray * scale,
    )


def fitted_scale(basis: Basis, observation: Observation, tac: np.ndarray) -> float:
    """Dose and units differ between scans, so only the shapes of the TACs carry over.

    A basis that does not know its own scan's activity is scaled to fit `tac`.
    """
    if basis.brain_curve is not None:
        area = observation.area_weights
        scale = area @ observation.mean_tac / (area @ (basis.brain_curve / observation.scale))
    else:
        shapes = np.column_stack([basis.nominal, basis.components[:, 0]])
        scale = np.linalg.lstsq(shapes / observation.scale[:, None], tac)[0][0]
    if not 0 < scale < np.inf:
        raise InputError("The TACs of the basis do not resemble this scan's at any scale.")
    return float(scale)


def scaled(basis: Basis, observation: Observation, scale: float) -> Basis:
    return replace(
        basis,
        nominal=basis.nominal * scale,
        components=basis.components * scale,
        curves=basis.curves * scale,
        brain_curve=observation.mean_tac * observation.scale,
        timing=observation.timing,
        region=None,
        notes=(*basis.notes, f"The basis was multiplied by {scale:.4g} to suit this scan."),
    )
