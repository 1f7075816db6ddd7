"""Standard errors in a scan, as the root of the sum of three squares.

- Noise: that of each frame, through the model's sensitivity to it.
- Deconvolution: a fraction of the change that undoing the blur has made.
- Placement: the change if the tissues lay a little off, as an MRI's do.

The fractions were set on simulated heads. docs/benchmarks.md says what their coverage is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.result import Result
from napari_slmm.core.statistics import Z95
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.noise import estimate_frame_noise, robust_sd, sample
from napari_slmm.preparation.observation import Observation, resolution


def widened(error: float, bias: float) -> float:
    """The standard error whose 95 % confidence interval still covers a value with this bias."""
    if not abs(bias) > 0 or not error > 0:
        return error
    from scipy.special import chndtrix

    ratio = min(abs(bias) / error, 10)
    return float(abs(bias) + error * (np.sqrt(chndtrix(0.95, 1, ratio**2)) - ratio)) / Z95


@dataclass(frozen=True)
class Allowance:
    """The fraction of the correction that is uncertain, in a voxel and in a region's mean.

    `shift` is the error of place in mm along each axis. `floor` is the relative error that no
    averaging removes, from the reconstruction and the stated PSF.
    """

    voxel: float
    region: float
    shift: float
    floor: float
    is_smoothed: bool = True


WITH_MRI = Allowance(0.35, 0.25, 0.45, 0.015)
ALONE = Allowance(1.0, 0.6, 0.9, 0.03)
NONE = Allowance(0, 0, 0, 0, is_smoothed=False)
BY_REGIONS = replace(WITH_MRI, is_smoothed=False)
# The corrected scan is about as noisy as the scan smoothed over this many widths of the PSF.
_SMOOTHED_AS = 1.0
USUAL_FWHM = 6.0
"""In mm: the PSF of a clinical scanner, where nothing is known of it."""


@dataclass(frozen=True, eq=False)
class Noise:
    """The SD of each frame in a voxel, and how many voxels share one draw of it."""

    frames: np.ndarray
    correlation: float

    @classmethod
    def of(cls, result: Result) -> "Noise":
        correlation = result.figures.noise_correlation
        if result.settings.frame_noise is not None:
            return cls(np.array(result.settings.frame_noise), correlation)
        # The published methods do not measure it. Their residual is spread by the frames' lengths.
        shape = (
            np.ones(len(result.factors))
            if result.timing is None
            else result.timing.frame_duration**-0.5
        )
        rms = np.median(sample(result.residual_rms[result.mask]))
        return cls(rms * shape / np.sqrt(np.mean(shape**2)), correlation)

    @classmethod
    def measured(cls, domain: Domain, frames: np.ndarray) -> "Noise":
        """From packed `frames` (L, N)."""
        if len(frames) == 1:
            return cls._of_one_frame(domain, frames[0])
        scale = estimate_frame_noise(domain, frames)
        scaled = frames / scale[:, None].astype(np.float32)
        return cls(scale, Observation(domain, scaled, scale, np.zeros(3), None).noise_correlation)

    @classmethod
    def _of_one_frame(cls, domain: Domain, frame: np.ndarray) -> "Noise":
        """Nothing tells its noise from its finest detail, so all of that counts, to be safe."""
        ones = np.ones(domain.size, np.float32)
        detail = sample(frame - domain.average(frame, ones, 2 * USUAL_FWHM))
        shared = np.prod(np.maximum(USUAL_FWHM / domain.spacing[domain.long_axes], 1))
        least = 1e-6 * np.abs(frame).max() + 1e-30
        return cls(np.array([max(robust_sd(detail), least)], float), float(shared))

    def in_mean(self, sensitivity: np.ndarray, count: float) -> float:
        """The SD of a weighted sum of frames, in the mean of `count` neighbouring voxels."""
        return float(
            np.linalg.norm(sensitivity * self.frames) * min(np.sqrt(self.correlation / count), 1)
        )


@dataclass(frozen=True, eq=False)
class MapErrors:
    """What the blur and a shift would do to packed `values`, which are 0 beyond the mask."""

    domain: Domain
    values: np.ndarray
    psf: np.ndarray
    allowance: Allowance

    @cached_property
    def correction(self) -> np.ndarray:
        return self.values - self.domain.blur(self.values, self.psf)

    @cached_property
    def slopes(self) -> np.ndarray:
        """(6, N): the change per mm towards each neighbour."""
        domain, near = self.domain, self.domain.neighbours
        beside = self.values[near] * (near != np.arange(domain.size))
        per_mm = np.repeat(domain.long_axes / domain.spacing, 2).astype(np.float32)
        return (beside - self.values) * per_mm[:, None]

    @property
    def voxels_averaged(self) -> float:
        """How many voxels' noise the corrected scan has averaged in each."""
        if not self.allowance.is_smoothed:
            return 1.0
        widths = 1.5 * _SMOOTHED_AS * resolution(self.psf, self.domain) / self.domain.spacing
        return float(np.prod(widths[self.domain.long_axes]))

    def in_voxels(self) -> np.ndarray:
        """The variance from all but the noise."""
        allowed, ones = self.allowance, np.ones(self.domain.size, np.float32)
        variance = (allowed.voxel * self.correction) ** 2
        variance += allowed.shift**2 * np.square(self.slopes).sum(axis=0) / 2
        # A voxel may lie where the correction changes sign, and be no surer for that.
        variance = self.domain.average(variance, ones, 0.6 * resolution(self.psf, self.domain))
        return variance + (allowed.floor * self.values) ** 2

    def in_mean(self, voxels: np.ndarray) -> float:
        allowed = self.allowance
        slopes = self.slopes.take(voxels, axis=1).mean(axis=1)
        terms = (
            allowed.region * self.correction[voxels].mean(),
            allowed.shift * np.linalg.norm(slopes[1::2] - slopes[::2]) / 2,
            allowed.floor * self.values[voxels].mean(),
        )
        return float(np.square(terms).sum())
