"""The masked scan in the form that the estimators work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.core.timing import Timing, frame_weights, late_weights
from napari_slmm.kernels.domain import Domain, Width, combine, gaussian_taps
from napari_slmm.preparation.noise import quiet_direction, sample
from napari_slmm.preparation.summaries import inflow_weights

# TACs are smoothed until their noise is this fraction of the mean TAC.
_SMOOTH_NOISE = 0.02


def resolution(psf: np.ndarray, domain: Domain) -> float:
    """The length in mm below which the scan shows no detail."""
    axes = domain.long_axes
    return float(max(psf[axes].mean(), 1.5 * domain.spacing[axes].min()))


@dataclass(frozen=True, eq=False)
class Observation:
    """`data` (L, N) is Y, with each frame divided by its entry of `scale`.

    `psf` is the FWHM along z, y and x in mm. `timing` counts from the injection.
    """

    domain: Domain
    data: np.ndarray
    scale: np.ndarray
    psf: np.ndarray
    timing: Timing | None

    def with_psf(self, psf: np.ndarray) -> "Observation":
        """With a PSF that differs a little. The noise is not measured again."""
        changed = replace(self, psf=psf)
        kept = ("_noise_map", "smoothing_fwhm")
        vars(changed).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return changed

    @property
    def n_frames(self) -> int:
        return len(self.data)

    @property
    def resolution(self) -> float:
        return resolution(self.psf, self.domain)

    @property
    def area_weights(self) -> np.ndarray:
        """Turns a scaled TAC into its mean activity over the scan: the AUC per second."""
        return frame_weights(self.timing, self.n_frames) * self.scale

    @cached_property
    def elapsed(self) -> np.ndarray:
        """How much of the scan has passed at the middle of each frame, from 0 to 1."""
        fraction = frame_weights(self.timing, self.n_frames)
        return np.cumsum(fraction) - fraction / 2

    @cached_property
    def mean_tac(self) -> np.ndarray:
        return self.data.mean(axis=1).astype(float)

    @cached_property
    def inflow_weights(self) -> np.ndarray:
        """Turns a scaled TAC into its mean activity in the first minutes."""
        return inflow_weights(self.timing, self.mean_tac * self.scale) * self.scale

    @cached_property
    def late_weights(self) -> np.ndarray:
        """Turns a scaled TAC into its mean activity over the second half of the scan."""
        return late_weights(self.timing, self.n_frames) * self.scale

    @cached_property
    def coverage(self) -> np.ndarray:
        """The fraction of each voxel's signal that comes from inside the mask."""
        return self.domain.blur(np.ones(self.domain.size, np.float32), self.psf)

    @cached_property
    def _noise_map(self) -> np.ndarray:
        noise = combine(quiet_direction(sample(self.data))[1], self.data)
        return (noise - noise.mean()) / max(float(noise.std()), 1e-20)

    def noise_after(self, fwhm: Width) -> float:
        """The fraction of the noise's standard deviation that is left after smoothing."""
        ones = np.ones(self.domain.size, np.float32)
        measured = float(sample(self.domain.average(self._noise_map, ones, fwhm)).std())
        return max(measured, self._white_noise_after(fwhm))

    def _white_noise_after(self, fwhm: Width) -> float:
        widths = np.broadcast_to(fwhm, 3) * self.domain.long_axes
        taps = map(gaussian_taps, widths, self.domain.spacing)
        return float(np.sqrt(np.prod([2 * side @ side - side[0] ** 2 for side in taps])))

    @cached_property
    def noise_correlation(self) -> float:
        """How many voxels share one draw of the noise, at the size of the finest structures."""
        width = 1.5 * self.resolution
        return (self.noise_after(width) / self._white_noise_after(width)) ** 2

    @cached_property
    def smoothing_fwhm(self) -> float:
        wanted = _SMOOTH_NOISE * np.linalg.norm(self.mean_tac)
        for width in self.resolution * np.array([0.7, 1.0, 1.4, 2.0]):
            if self.noise_after(width) < wanted:
                break
        return float(width)

    @cached_property
    def reach(self) -> np.ndarray:
        """The coverage, smoothed as the TACs are."""
        return self.domain.blur(self.coverage, self.smoothing_fwhm)

    @cached_property
    def smooth(self) -> np.ndarray:
        """(L, N): lightly smoothed TACs, with the spill over the mask's edge undone."""
        tacs = self.domain.blur(self.data, self.smoothing_fwhm)
        tacs /= self.reach
        return tacs

    @cached_property
    def some_smooth(self) -> np.ndarray:
        """The `sample` of `smooth`."""
        return sample(self.smooth).copy()

    def release_smooth(self) -> None:
        """Free its memory for a fit. It is computed again if it is asked for."""
        if "smooth" in vars(self):
            vars(self)["some_smooth"] = sample(vars(self).pop("smooth")).copy()


# In radians per mm. Here the power of a human brain's folds falls about as the square of this.
_BAND = np.linspace(0.45, 0.9, 10)
_LEAST_BRAIN_ML = 650
_LEAST_SIGNAL = 4.0


def width_from_spectrum(observation: Observation, frames: np.ndarray) -> float | None:
    """The FWHM in mm from the fall of the power spectrum; None where the scan cannot tell.

    The odd and the even frames share their anatomy and not their noise, so the product of their
    spectra is that of the anatomy, times that of the PSF.
    """
    from scipy import fft

    brain, weights = observation.domain, np.maximum(observation.mean_tac, 0) / observation.scale
    is_human = brain.size * np.prod(brain.spacing) > 1000 * _LEAST_BRAIN_ML
    if not (is_human and brain.long_axes.all()):
        return None
    around = brain.widened(10.0)
    window = around.unpack(around.blur(around.pack(brain.widened(5.0).mask), 8.0))[around.box]
    shape = [fft.next_fast_len(n, real=True) for n in window.shape]
    odd, even = (
        fft.rfftn(
            window
            * np.nan_to_num(
                sum(
                    np.float32(weights[f]) * frames[f][around.box]
                    for f in range(first, len(frames), 2)
                ),
                posinf=0,
                neginf=0,
            ),
            shape,
        )
        for first in (0, 1)
    )
    axes = [fft.fftfreq(n, step) for n, step in zip(shape, brain.spacing, strict=True)]
    axes[2] = fft.rfftfreq(shape[2], brain.spacing[2])
    k = 2 * np.pi * np.sqrt(sum(np.square(axis) for axis in np.ix_(*axes)))
    within = (k >= _BAND[0]) & (k < min(_BAND[-1], 0.9 * np.pi / brain.spacing.max()))
    k, cross = k[within], (odd[within] * even[within].conj()).real.astype(float)
    ring = np.digitize(k, _BAND) - 1
    counts = np.maximum(np.bincount(ring), 1)
    power, squares, k2 = (np.bincount(ring, v) / counts for v in (cross, cross**2, k**2))
    clear = np.cumprod(power > _LEAST_SIGNAL * np.sqrt(squares / counts)) > 0
    if clear.sum() < 5:
        return None
    variance = -np.polyfit(k2[clear], np.log(power * k2, where=clear, out=k2 * 0)[clear], 1)[0]
    return float(FWHM_PER_SIGMA * np.sqrt(max(variance, 0)))


# The measured PSF over the stated one. An MRI's own errors add up to 15 % of blur, and without an
# MRI the width is known to about 15 % either way.
_PSF_BY_ANATOMY = (0.89, 1.25)
_PSF_BY_SPECTRUM = (0.77, 1.2)


def psf_warning(stated: float, measured: float, *, by_anatomy: bool) -> str | None:
    """If two widths in mm differ by more than the measuring explains."""
    low, high = _PSF_BY_ANATOMY if by_anatomy else _PSF_BY_SPECTRUM
    if not (measured and stated) or low <= measured / stated <= high:
        return None
    return (
        f"{'Against the anatomy' if by_anatomy else 'By its detail'}, the scan's blur is about "
        f"{measured:.1f} mm, {'wider' if measured > stated else 'narrower'} than the stated PSF of "
        f"{stated:.1f} mm. Give the FWHM of the reconstructed image, with its filter."
    )
