"""The convention that tells a1 from B: a lesion's core is pure binding.

Less of a stronger TAC fits as well as more of a weaker one, so the scan cannot choose. The TAC
of pure binding in a voxel is therefore that of the plateau nearby, and has at least 1.35 times the
healthy distribution volume. B is held near what that TAC has beyond the nominal one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.settings import Settings
from napari_slmm.kernels.domain import Domain, combine
from napari_slmm.preparation.brain.landmarks import highest
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.auto.binding import Binding
from napari_slmm.unmixing.auto.detection import HEALTHY_SDS
from napari_slmm.unmixing.auto.flow import FlowModel
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.basis import learn_from_region

_WEAKEST = 1.35
# Purity is the abundance of binding within this many widths of the PSF, to this power, so that a
# rim takes its plateau from the lesion's core.
_PURITY_WIDTH = 1.5
_PURITY_POWER = 8
# Where the purity around is below this, there is no core.
_LEAST_PURITY = 0.02
# What white matter's plateau counts for in gray matter, and the reverse.
_OTHER_KIND = np.float32(0.02)


class Site:
    """The voxels `at` which a1 is allowed, as a `domain` of their own. TACs are (R, n)."""

    def __init__(self, head: Head, binding: Binding, at: np.ndarray, late: np.ndarray) -> None:
        self.domain, self.late = Domain(head.domain.unpack(at), head.domain.spacing), late
        self.lesion_mask = (head.lesion_mask & binding.binds)[at]
        self.tissue = binding.tissue[at]
        self.kinds = binding.kinds[:, at]
        self.flow = binding.flow[at]
        self.found, self.expected = binding.found[:, at], binding.expected[:, at]
        self.excess, self.spread = binding.excess[at], binding.spread[at]
        number = binding.model_number[at]
        self._models = [(binding.models[n], np.flatnonzero(number == n)) for n in np.unique(number)]

    def _each(self, method: Callable[[FlowModel], Callable], *arguments: np.ndarray) -> np.ndarray:
        parts = [method(model)(*(one[..., at] for one in arguments)) for model, at in self._models]
        order = np.argsort(np.concatenate([at for _, at in self._models]))
        return np.concatenate(parts, axis=-1)[..., order]

    @cached_property
    def per_flow(self) -> np.ndarray:
        """g: the healthy TAC at the voxel's flow is `expected` plus `flow` - 1 times this."""
        return self._each(lambda model: model.left_in, self.expected, self.flow)

    @cached_property
    def unbound(self) -> np.ndarray:
        return self.expected + (self.flow - 1) * self.per_flow

    def excess_of(self, volume: float) -> np.ndarray:
        """That of tissue with so many times the healthy distribution volume."""
        bound, healthy = (
            self._each(
                lambda model: model.late_uptake, self.expected, self.flow / np.float32(times)
            )
            for times in (volume, 1)
        )
        return volume * bound / np.maximum(healthy, 1e-20) - 1

    def flow_of(self, tacs: np.ndarray) -> np.ndarray:
        return self._each(lambda model: model.rates, tacs, self.expected)[0]

    def at_flow(self, tacs: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """The TACs, had they this flow over the healthy one."""
        own, washout = self._each(lambda model: model.rates, tacs, self.expected)
        change = flow / own
        return tacs + (change - 1) * self._each(lambda model: model.left_in, tacs, change * washout)


@dataclass(frozen=True, eq=False)
class Plateau:
    """For each voxel of a site: the TACs of `pure` binding and of the `healthy` tissue beside it.

    `abundance` is that of the first, and `purity` is highest in a lesion's core.
    """

    pure: np.ndarray
    healthy: np.ndarray
    abundance: np.ndarray
    purity: np.ndarray


def find_plateau(site: Site, width: float, resolution: float, *, by_tissue: bool) -> Plateau:
    """Means run over `width` mm.

    Outside a lesion mask that binds, a few healthy SDs of excess are the tissue's own.
    """
    near, excess = site.domain, site.excess
    uptake = combine(site.late, site.found)
    level = np.maximum(combine(site.late, site.unbound), 1e-20)
    lowest = np.maximum(site.excess_of(_WEAKEST), 0.05)
    foot = np.minimum(HEALTHY_SDS * site.spread, lowest / 2)
    # An excess of twice that counts as pure binding.
    foot = np.where(site.lesion_mask, 0, np.clip(2 * foot - excess, 0, foot))
    kinds = site.kinds**2 if by_tissue else np.ones((1, near.size), np.float32)
    abundance = np.clip(excess / (1.4 * lowest), 0, 1)

    def around(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of the rows and of 1, mostly over tissue of the voxel's own kind."""
        weighted = np.vstack([rows * weights, weights])
        sums = []
        for kind in kinds:
            # The faint wide term carries the plateau out to where the purity has vanished.
            sums.append(
                near.blur(weighted * kind, width)
                + np.float32(0.02) * near.blur(weighted * kind, 2 * width)
            )
        return np.sum(
            [(kind + _OTHER_KIND) * one for kind, one in zip(kinds, sums, strict=True)], axis=0
        )

    # The first round finds the core from the excess alone, and the second from those abundances.
    for _ in range(2):
        purity = (
            near.blur(np.clip(2 * abundance - 0.5, 0, 1), _PURITY_WIDTH * resolution)
            ** _PURITY_POWER
        )
        total, weight = around(uptake[None], purity)
        height = (total / level + _LEAST_PURITY * (1 + lowest)) / (weight + _LEAST_PURITY) - 1
        height = np.maximum(height, lowest)
        abundance = np.clip((excess - foot) / (height - foot), 0, 1)
    own = site.unbound + (site.found - site.unbound) / np.clip(excess / height, 0.2, 1)
    sums = around(own, (purity + np.float32(1e-4)) * (abundance**4 + np.float32(1e-6)))
    pure = sums[:-1] / np.maximum(sums[-1], 1e-30)
    # Far from any binding, the mean may be weaker than pure binding can be.
    gain = np.maximum(combine(site.late, pure) / level - 1, 0.2 * lowest)
    pure = site.unbound + (pure - site.unbound) * np.maximum(lowest / gain, 1)
    healthy = site.expected + (site.found - site.unbound) * (
        foot / np.maximum(excess, np.maximum(foot, 1e-6))
    )
    return Plateau(pure, healthy, abundance, purity)


_FEWEST_TACS = 8
_LEARNT = ("nominal", "components", "curves", "explained_variance", "noise_share")


def relearn(
    basis: Basis,
    observation: Observation,
    directions: np.ndarray,
    site: Site,
    plateau: Plateau,
    gray: np.ndarray,
    settings: Settings,
) -> Basis:
    """From the TACs of the lesions' cores, all brought to one flow."""
    least = _FEWEST_TACS + settings.n_components
    core = highest(plateau.purity, plateau.abundance >= plateau.abundance.max() / 2, 0.5, least)
    if len(core) <= settings.n_components + 1:
        core = highest(plateau.abundance, np.ones(site.domain.size, bool), 0, least)
    inflow = np.maximum(combine(observation.inflow_weights @ directions, site.expected), 1e-20)
    delivery = np.average(site.flow_of(plateau.pure) * inflow, weights=plateau.abundance**2 + 1e-9)
    tacs = combine(directions, site.at_flow(plateau.pure, delivery / inflow)[:, core])
    learnt = learn_from_region(observation, tacs, settings, directions @ gray)
    # These TACs are denoised, so their own spectrum no longer shows the noise.
    noise = (
        observation.noise_after(max(settings.number("variability_fwhm"), observation.resolution))
        ** 2
    )
    fraction_of_noise = min(noise / max(float(tacs.var(axis=1).sum()), 1e-30), 1.0)
    return relearnt(basis, replace(learnt, noise_share=fraction_of_noise))


def relearnt(basis: Basis, new: Basis) -> Basis:
    return replace(basis, **{name: getattr(new, name) for name in _LEARNT})
