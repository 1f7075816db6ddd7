"""The convention that tells a1 from B. It is one for the whole scan, and knows no lesion mask.

Less of a stronger TAC fits as well as more of a weaker one, so the scan cannot choose. As a voxel's
uptake rises from its healthy level to that of the nominal TAC, both at the voxel's own flow, a1
rises from 0 to 1 and B is 0. B takes whatever lies beyond. So two voxels with the same TAC and the
same healthy tissue get the same a1 and B, as far as their binding is detected.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.settings import Settings
from napari_slmm.core.statistics import UNEVEN
from napari_slmm.kernels.domain import Domain, combine
from napari_slmm.preparation.brain.landmarks import highest
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.auto.binding import Binding
from napari_slmm.unmixing.auto.detection import HEALTHY_SDS
from napari_slmm.unmixing.auto.flow import fitted_to
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.basis import learn_from_region

# Pure binding has at least this many times the healthy distribution volume, so that the half of it
# at which a voxel counts as binding lies beyond the 10 % or so by which healthy tissue varies.
_WEAKEST = 1.35
# A TAC is scaled up to pure binding by at most the inverse of this, since its noise grows with it.
_LEAST_SCALED = 0.2
# In averaging TACs: the power of the abundance by which each counts, so that one of half counts for
# a sixteenth, and what white matter counts for in gray, and the reverse.
_ABUNDANCE_POWER = 4
_OTHER_KIND = np.float32(0.02)
# A voxel lies deep in a patch that binds by the abundance within this many widths of the PSF.
_DEPTH_FWHM = 1.5
# Of the healthy flow. Only below this does the excess depend much on the tracer's rates.
_LOW_FLOW = 2 / 3
_TINY = np.float32(1e-6)


class Site:
    """The voxels `at` which a1 is allowed, as a `domain` of their own. TACs are (R, n).

    One model of the tracer serves them all, and is fitted to binding tissue whose flow is low.
    Those of the test are each fitted to a lesion mask, and would draw its outline into B.
    """

    def __init__(
        self,
        observation: Observation,
        head: Head,
        binding: Binding,
        at: np.ndarray,
        directions: np.ndarray,
    ) -> None:
        self.domain = Domain(head.domain.unpack(at), head.domain.spacing)
        self.late = observation.late_weights @ directions
        self.tissue, self.kinds = binding.tissue[at], binding.kinds[:, at]
        self.found, self.expected = binding.found[:, at], binding.expected[:, at]
        self._depth_fwhm = _DEPTH_FWHM * observation.resolution
        self._has_anatomy = head.anatomy is not None
        self._model = binding.flow_model
        self.detected = binding.detected[at]
        stands_out = binding.excess[at] > HEALTHY_SDS * binding.spread[at]
        for weights in self.tissue * self.kinds**2 * stands_out:
            if weights.sum() >= 1 and np.average(binding.flow[at], weights=weights) < _LOW_FLOW:
                self._model = fitted_to(
                    self._model, observation, self.found, self.expected, weights
                )
        self.flow = self.flow_of(self.found)
        self.per_flow = self._model.left_in(self.expected, self.flow)
        """g: the healthy TAC at the voxel's flow, `unbound`, has `flow` - 1 times this added."""
        self.unbound = self.expected + (self.flow - 1) * self.per_flow
        self._level = np.maximum(combine(self.late, self.unbound), 1e-20)
        self.excess = self.excess_of(self.found)

    def excess_of(self, tacs: np.ndarray) -> np.ndarray:
        return combine(self.late, tacs) / self._level - 1

    @cached_property
    def weakest_excess(self) -> np.ndarray:
        """That of the weakest pure binding."""
        bound, healthy = (
            self._model.late_uptake(self.expected, self.flow / np.float32(times))
            for times in (_WEAKEST, 1)
        )
        # Without flow, no binding shows in the uptake.
        return np.maximum(_WEAKEST * bound / np.maximum(healthy, 1e-20) - 1, 2 * UNEVEN)

    def peak_excess(self) -> np.ndarray:
        """(n,): about the highest excess near each voxel."""
        excess = np.maximum(self.excess, _TINY)
        weights = (excess / excess.max()) ** _ABUNDANCE_POWER + _TINY**2
        return self.domain.average(excess, weights, 2 * self._depth_fwhm)

    def depth(self, abundance: np.ndarray) -> np.ndarray:
        """Up to 1, in the core of a patch that binds."""
        return self.domain.blur(abundance, self._depth_fwhm)

    def flow_of(self, tacs: np.ndarray) -> np.ndarray:
        return self._model.rates(tacs, self.expected)[0]

    def at_flow(self, tacs: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """The TACs, had they this flow over the healthy one."""
        own, washout = self._model.rates(tacs, self.expected)
        change = flow / own
        return tacs + (change - 1) * self._model.left_in(tacs, change * washout)

    def everywhere(self, tac: np.ndarray) -> np.ndarray:
        return np.repeat(tac[:, None].astype(np.float32), self.domain.size, axis=1)

    def averaged(self, tacs: np.ndarray, weights: np.ndarray, fwhm: float) -> np.ndarray:
        """Over `fwhm` mm, and mostly over tissue of the voxel's own kind, if an MRI tells that."""
        weighted = np.vstack([tacs * weights, weights])
        kinds = self.kinds**2 if self._has_anatomy else np.ones((1, len(weights)), np.float32)
        sums = np.sum(
            [(kind + _OTHER_KIND) * self.domain.blur(weighted * kind, fwhm) for kind in kinds],
            axis=0,
        )
        return sums[:-1] / np.maximum(sums[-1], 1e-30)


@dataclass(frozen=True, eq=False)
class Split:
    """A site's TACs, each as an `abundance` of `pure` binding in tissue that is else healthy."""

    pure: np.ndarray
    abundance: np.ndarray


def split(site: Site, nominal: np.ndarray, fwhm: float) -> Split:
    """For the `nominal` TAC (R,). Pure binding is averaged over `fwhm` mm, against the noise."""
    at_own_flow = site.at_flow(site.everywhere(nominal), site.flow)
    full = np.maximum(site.excess_of(at_own_flow), site.weakest_excess)
    abundance = _abundance(site, full)
    return Split(_pure(site, full, abundance, fwhm), abundance * site.detected)


def _abundance(site: Site, full: np.ndarray) -> np.ndarray:
    """Where pure binding has the excess `full`."""
    return np.clip(site.excess / full, 0, 1)


def _pure(site: Site, full: np.ndarray, abundance: np.ndarray, fwhm: float) -> np.ndarray:
    """The TACs with at least the excess `full`, averaged mostly over a core, as rims are mixed."""
    weights = (abundance * site.depth(abundance) ** 2) ** _ABUNDANCE_POWER

    def strengthened(tacs: np.ndarray) -> np.ndarray:
        fraction = np.clip(site.excess_of(tacs) / full, _LEAST_SCALED, 1)
        return site.unbound + (tacs - site.unbound) / fraction

    return strengthened(site.averaged(strengthened(site.found), weights + _TINY, fwhm))


# Of the peak excess nearby, as in outlining a lesion. On phantoms 0.3 to 0.5 do alike, and at 0.7
# a lesion's own weaker parts are lost.
_OF_PEAK = 0.4
_FEWEST_TACS = 8
# A B of 1 adds at least this fraction of the late uptake, which is ten times what the fit
# knows that to. Otherwise the errors in a lesion that binds evenly would fill B's scale.
_LEAST_SPAN = 0.5
_LEARNT = ("nominal", "components", "curves", "explained_variance", "noise_share")


def relearn(
    basis: Basis,
    observation: Observation,
    directions: np.ndarray,
    site: Site,
    gray: np.ndarray,
    settings: Settings,
) -> Basis:
    """From the deeper half of the tissue that binds, with all its TACs brought to one flow."""
    fwhm, least = settings.number("variability_fwhm"), _FEWEST_TACS + settings.n_components
    # Spill-over from strong binding is as high as weak binding, and would dilute the nominal TAC.
    abundance = _abundance(site, np.maximum(site.weakest_excess, _OF_PEAK * site.peak_excess()))
    pure = _pure(site, site.weakest_excess, abundance, fwhm)
    core = highest(site.depth(abundance), abundance >= abundance.max() / 2, 0.5, least)
    if len(core) <= settings.n_components + 1:
        core = highest(abundance, np.ones(site.domain.size, bool), 0, least)
    inflow = np.maximum(combine(observation.inflow_weights @ directions, site.expected), 1e-20)
    delivery = np.average(site.flow_of(pure) * inflow, weights=abundance**2 + 1e-9)
    tacs = combine(directions, site.at_flow(pure, delivery / inflow)[:, core])
    learnt = learn_from_region(observation, tacs, settings, directions @ gray)

    gain = directions @ (pure - site.unbound)[:, core].mean(axis=1)
    components = _spanning(learnt.components, observation, tacs.mean(axis=1), gain)
    # These TACs are denoised, so their own spectrum no longer shows the noise.
    noise = observation.noise_after(max(fwhm, observation.resolution)) ** 2
    fraction_of_noise = min(noise / max(float(tacs.var(axis=1).sum()), 1e-30), 1.0)
    learnt = replace(learnt, components=components, noise_share=fraction_of_noise)
    return relearnt(basis, learnt)


def _spanning(
    components: np.ndarray, observation: Observation, mean: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """With as much more binding, the scaled TAC `gain`, as the first needs to span its least."""
    late, wider = observation.late_weights, components.copy()
    lacking = _LEAST_SPAN * (late @ mean) - late @ (components[:, 0] / observation.scale)
    wider[:, 0] += max(lacking, 0) / max(late @ gain, 1e-20) * gain * observation.scale
    return wider


def relearnt(basis: Basis, new: Basis) -> Basis:
    return replace(basis, **{name: getattr(new, name) for name in _LEARNT})
