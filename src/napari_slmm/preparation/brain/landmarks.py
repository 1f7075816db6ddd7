"""Where vessels and high uptake lie, and the blood TAC, before any factor is known."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.kernels.domain import Domain, combine
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.preparation.observation import Observation

# Blood stands apart from tissue only while the bolus passes.
BOLUS_SECONDS = 150.0
# Without a mask, binding must raise the late uptake this far above that of gray matter.
_HIGH_UPTAKE = 1.2


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Packed maps. `bolus` is the early surplus of each voxel, and `uptake` its late activity."""

    bolus: np.ndarray
    vessels: np.ndarray
    uptake: np.ndarray


def has_early_frames(observation: Observation) -> bool:
    """By the clock, or by a brain that is still filling: injection times are often wrong."""
    timing, mean = observation.timing, observation.mean_tac * observation.scale
    is_filling = mean[0] < 0.5 * mean.max()
    return bool(is_filling or (timing is not None and timing.frame_mid[0] <= BOLUS_SECONDS))


def window_weights(observation: Observation, frames: np.ndarray) -> np.ndarray:
    """Weights that give the activity in some frames, as a multiple of the brain's mean."""
    mean = np.maximum(observation.mean_tac, 0) * frames
    return mean / max(mean @ mean, 1e-30)


def bolus_frames(observation: Observation) -> np.ndarray:
    """The frames up to the one in which the brain has filled with tracer."""
    mean = observation.mean_tac * observation.scale
    frames = np.arange(len(mean)) <= np.argmax(mean >= 0.7 * mean.max())
    if observation.timing is not None:
        start = observation.timing.frame_start
        frames &= start <= start[np.argmax(mean >= 0.1 * mean.max())] + BOLUS_SECONDS / 2
    frames[-1] = False
    return frames


def late_frames(observation: Observation) -> np.ndarray:
    return observation.elapsed >= min(0.5, observation.elapsed[-1])


def find_landmarks(observation: Observation) -> Landmarks:
    early = bolus_frames(observation)
    surplus = window_weights(observation, early) - window_weights(observation, ~early)
    bolus = combine(surplus, observation.smooth)
    bolus -= np.median(sample(bolus))
    # A lesion keeps its tracer, and a vessel is brighter early than late.
    threshold = max(4 * float(robust_sd(sample(bolus))), 0.3)
    vessels = bolus > threshold
    if not has_early_frames(observation) or bolus.max() < 1.25 * threshold:
        vessels[:] = False
    late = window_weights(observation, late_frames(observation))
    return Landmarks(bolus, vessels, combine(late, observation.smooth))


def highest(values: np.ndarray, among: np.ndarray, fraction: float, least: int = 5) -> np.ndarray:
    """Indices of the top `fraction` of the voxels in `among`."""
    index = np.flatnonzero(among)
    count = min(max(int(fraction * len(index)), least), len(index))
    return np.sort(index[np.argpartition(values[index], -count)[-count:]])


def find_high_uptake(observation: Observation, landmarks: Landmarks) -> np.ndarray:
    """The voxels whose late uptake is clearly above that of gray matter. There may be none."""
    domain, uptake = observation.domain, landmarks.uptake
    tissue = ~domain.within_blur_of(landmarks.vessels, observation.resolution / 2)
    if not tissue.any():
        return tissue
    gray = np.quantile(sample(uptake[tissue]), 0.85)
    weights = window_weights(observation, late_frames(observation))
    noise = np.linalg.norm(weights) * observation.noise_after(observation.smoothing_fwhm)
    # Fewer neighbours are averaged at the mask's edge, so it is noisier.
    noise = noise / observation.coverage
    seeds = tissue & (uptake > _HIGH_UPTAKE * gray + 4 * noise)
    if seeds.sum() < 3:
        return np.zeros_like(seeds)
    edge = max((gray + np.median(uptake[seeds])) / 2, _HIGH_UPTAKE * gray)
    return connected_to(observation, tissue & (uptake > edge), seeds)


def connected_to(observation: Observation, region: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The connected parts of `region` that hold a seed."""
    labels = observation.domain.clusters(region | seeds)
    keep = np.zeros(labels.max() + 1, bool)
    keep[labels[seeds]] = True
    return keep[labels]


# The brightest stretch of vessel that is used, in mL: enough to average the noise of the bolus.
_CORE_ML = 1.0
# In the bolus, a vessel must exceed tissue by this many SDs, and by this fraction of its activity.
_LEAST_SD = 5.0
_LEAST_SURPLUS = 0.4
# More steps would ring, and make a vessel brighter than blood.
_SHARPENING_STEPS = 5
# Blood is no brighter than it must be for its vessels to fit the bolus to this fraction of it.
_CEILING_ERROR = 0.012
_CEILING_STEPS = 20
# A smaller fraction of blood than this is noise.
_LEAST_FRACTION = 0.25
# After the bolus, whole blood is at least this fraction of its late level: metabolites lift that.
_LEAST_OF_LATE = 0.9
_MOST_PUT_BACK = 0.2


def find_blood(observation: Observation, frames: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The TAC on the observation's scale, from `frames` (L, z, y, x); zeros without a vessel.

    The blur is undone around the brightest vessels, and their fullest voxels are taken to be
    pure. Undone again under that ceiling, it gives each voxel's fraction of blood, on which every
    frame is then regressed.
    """
    none, brain = np.zeros(observation.n_frames), observation.domain
    if not has_early_frames(observation):
        return none
    early = bolus_frames(observation)
    in_bolus = window_weights(observation, early)
    # A lesion or a gland keeps its tracer, and a vessel is brighter early than late.
    soon_after = ~early & (observation.elapsed <= max(0.25, observation.elapsed[~early][0]))
    after = window_weights(observation, soon_after)
    view = Domain(usable, brain.spacing)
    weights = (in_bolus - after) / observation.scale
    surplus = sum(
        np.float32(w) * view.pack(frame) for w, frame in zip(weights, frames, strict=True) if w
    )
    smooth = view.blur(surplus, 0.8 * observation.resolution)  # type: ignore[arg-type]
    in_brain = view.pack(brain.mask)
    count = max(round(1000 * _CORE_ML / brain.mean_spacing**3) if brain.long_axes.all() else 0, 3)
    top = highest(smooth, np.ones(view.size, bool), 0, least=count)
    usual = sample(smooth[in_brain])
    if smooth[top].mean() - np.median(usual) < max(_LEAST_SD * robust_sd(usual), _LEAST_SURPLUS):
        return none

    is_core = np.zeros(view.size, bool)
    is_core[top] = True
    cores = Domain(view.unpack(is_core), brain.spacing)
    near = cores.widened(1.2 * observation.resolution).mask & usable
    around = Domain(cores.widened(3 * observation.resolution).mask & usable, brain.spacing)
    data = around.pack(frames) / observation.scale[:, None]
    inner = around.pack(near)
    bolus = in_bolus @ data
    sharp = around.deconvolve(bolus, observation.psf, _SHARPENING_STEPS)
    ground = np.median(sharp[inner])
    pure = np.median(sharp[around.pack(cores.mask)])
    pure = _lowest_height(around, observation.psf, bolus, float(pure))
    sharp = around.deconvolve(bolus, observation.psf, _CEILING_STEPS, pure)
    fraction = (sharp - ground) / max(pure - ground, 1e-9)
    fraction = np.where(fraction > _LEAST_FRACTION, fraction, 0)
    rest, tissue = np.maximum(1 - fraction, 0), around.pack(brain.mask)
    design = around.blur(np.array([fraction, rest * tissue, rest * ~tissue]), observation.psf)
    tac, beside, _ = np.linalg.lstsq(design[:, inner].T, data[:, inner].T, rcond=1e-3)[0]
    # The regression also makes up for the faint voxels that were cut, by taking out more tissue.
    height, floor = in_bolus @ tac, in_bolus @ beside
    tac += (beside - tac) * (height - pure) / max(height - floor, pure / 2, 1e-9)
    tac[early] *= _without_luck(observation, around, data, around.pack(cores.mask), early, after)
    return np.maximum(_without_dip(observation, tac, beside, soon_after), 0)


def _lowest_height(around: Domain, psf: np.ndarray, bolus: np.ndarray, height: float) -> float:
    """Undoing the blur rings in a wide vessel, whose image a lower, flat top fits as well."""
    enclosed = around.blur(np.ones(around.size), psf) > 0.97

    def misfit(ceiling: float) -> float:
        sharp = around.deconvolve(bolus, psf, _CEILING_STEPS, ceiling)
        return float(np.square(around.blur(sharp, psf) - bolus)[enclosed].sum())

    allowed = misfit(np.inf) + np.sum(bolus > height / 2) * (_CEILING_ERROR * height) ** 2
    if misfit(height) >= allowed:
        return height
    low, high = 0.8 * height, height
    for _ in range(4):
        middle = (low + high) / 2
        low, high = (low, middle) if misfit(middle) < allowed else (middle, high)
    return high


def _without_luck(
    observation: Observation,
    around: Domain,
    data: np.ndarray,
    core: np.ndarray,
    early: np.ndarray,
    after: np.ndarray,
) -> float:
    """The fraction of the bolus's height that is real: the core was chosen partly for its noise.

    Each half of the frames chooses a core, in which the other half is measured.
    """
    halves = _halves(observation, early)
    if len(halves) < 2:
        return 1.0
    images = np.array([window_weights(observation, half) for half in halves]) @ data
    smooth = around.blur(images - after @ data, 0.8 * observation.resolution)
    chosen = [highest(one, np.ones_like(core), 0, least=int(core.sum())) for one in smooth]
    sharp = [around.deconvolve(one, observation.psf, _SHARPENING_STEPS) for one in images]
    fair = sum(np.median(one[voxels]) for one, voxels in zip(sharp, chosen[::-1], strict=True))
    return float(np.clip(fair / max(sum(np.median(one[core]) for one in sharp), 1e-9), 0.5, 1))


def _halves(observation: Observation, early: np.ndarray) -> list[np.ndarray]:
    """The bolus frames in two sets that tell about as much, or in one if a long frame has most."""
    worth = np.maximum(observation.mean_tac, 0) ** 2 * early
    first, lead = np.zeros_like(early), 0.0
    for frame in np.argsort(-worth):
        first[frame] = lead <= 0
        lead += worth[frame] if first[frame] else -worth[frame]
    return [early & first, early & ~first] if abs(lead) < worth.sum() / 2 else [early]


def _without_dip(
    observation: Observation, tac: np.ndarray, tissue: np.ndarray, soon_after: np.ndarray
) -> np.ndarray:
    """A vessel that was made too bright has had too much tissue taken out, where that peaks.

    Blood falls and then levels off, so tissue is put back until the TAC no longer dips. Cold
    neighbours make it dip too, at the right height, so the peak gives way by only half as much.
    """
    mixtures = tac + np.outer(np.linspace(0, _MOST_PUT_BACK, 26), tissue - tac / 2)
    activity, frames = mixtures * observation.scale, np.flatnonzero(soon_after)
    late = (
        mixtures @ observation.late_weights / (observation.late_weights @ (1 / observation.scale))
    )
    # In threes, or noise would pass for a dip.
    runs = [frames[first : first + 3] for first in range(max(len(frames) - 2, 1))]
    lowest = np.min([activity[:, run].mean(axis=1) for run in runs], axis=0)
    return mixtures[np.argmax(np.minimum(lowest / np.maximum(late, 1e-30), _LEAST_OF_LATE))]
