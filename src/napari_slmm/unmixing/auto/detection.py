"""The test of binding: whether the excess is more than healthy tissue shows by chance.

A patch binds if its excess lies more than z SDs above zero. The SD is that of healthy patches of
its size in this scan, with its noise and the uncertainty of its flow. z gives each search the rate
of false positives that was asked for, shared among the patches that it tries (Bonferroni). A lesion
mask is one search, tried as a whole, spot by spot, and by the ring around it. The rest of the
brain is another.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from napari_slmm.core.excess import Excess, sds_for
from napari_slmm.core.statistics import UNEVEN
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.noise import robust_sd, sample

# Of a relative change in flow, this fraction may show as excess: no tracer follows its model
# exactly.
_FLOW_LEAK = 0.07


# The fraction of an excess that is uncertain: in any patch, for the PSF's 4 %, and of what the blur
# takes from it. With these, intervals hold on the simulated heads of development.
_OF_ANY_EXCESS = 0.04
_OF_LOSS = 0.35


def flow_uncertainty(flow: np.ndarray) -> np.ndarray:
    """The SD that a flow other than the healthy one leaves in the excess."""
    return _FLOW_LEAK * np.abs(np.log(flow))


class Patches:
    """Packed maps of the late `uptake`, of that `expected` in health, and of the `healthy` voxels.

    `width` is the scan's resolution in mm. `noise` is the SD of a voxel's uptake, and `correlation`
    the number of voxels that share one draw of it.
    """

    def __init__(
        self,
        domain: Domain,
        uptake: np.ndarray,
        expected: np.ndarray,
        healthy: np.ndarray,
        *,
        width: float,
        noise: float,
        correlation: float,
    ) -> None:
        self.domain, self.width = domain, width
        self._uptake, self._expected, self._healthy = uptake, expected, healthy
        self._noise, self._correlation = noise, correlation
        self._spreads: dict[float, float] = {}

    def _healthy_spread(self, width: float) -> float:
        if self._healthy.sum() < 20:
            return 0.1
        if width not in self._spreads:
            rows = np.array([self._uptake, self._expected]) * self._healthy
            found, usual = self.domain.blur(rows, width)[:, sample(np.flatnonzero(self._healthy))]
            self._spreads[width] = float(robust_sd(found / np.maximum(usual, 1e-30)))
        return self._spreads[width]

    def noise_in(self, count: float) -> float:
        """The SD of the mean uptake of so many neighbouring voxels."""
        return self._noise * min(float(np.sqrt(self._correlation / count)), 1.0)

    def kept_by(self, voxels: np.ndarray) -> float:
        """The fraction of a patch's activity that the blur leaves in it, by its size and shape."""
        inside = np.isin(self.domain.neighbours[:, voxels], voxels).sum(axis=1)
        faces = np.sum((len(voxels) - inside) / np.repeat(self.domain.spacing, 2))
        return float(np.exp(-0.2 * self.width * faces / len(voxels)))

    def excess_in(self, voxels: np.ndarray, uncertainty: float, drift: float = 1.0) -> Excess:
        """That of the voxels' summed uptake, where health lies at `drift` times its usual level.

        `uncertainty` is the SD that their flow and blood add to that of healthy patches.
        """
        domain, expected = self.domain, float(self._expected[voxels].mean(dtype=float))
        if not expected > 0:
            return Excess(np.nan, np.nan, np.nan)
        across = domain.mean_spacing * len(voxels) ** (1 / domain.long_axes.sum())
        kept = self.kept_by(voxels)
        terms = (
            # The fit undoes about half of the loss to the blur, and raises the noise with it.
            self.noise_in(len(voxels)) / expected / np.sqrt(kept),
            self._healthy_spread(self.width * min(2 ** round(np.log2(across / self.width)), 4)),
            UNEVEN,
            uncertainty,
        )
        return Excess(
            float(self._uptake[voxels].mean(dtype=float)) / (drift * expected) - 1,
            float(np.linalg.norm(terms)),
            float(np.hypot(_OF_ANY_EXCESS, _OF_LOSS * (1 - kept))),
        )


HEALTHY_SDS = 3.0
"""Binding ends where its excess has fallen to this many SDs of a healthy spot."""
SPOT_FWHM = 0.7
"""In widths of the PSF: the smoothing of the map that is searched."""
# In the same widths: the side of the cube whose noise a spot of the fitted image has.
_SPOT_SIDE = 2.0
# The fit keeps edges, so healthy spots have the heavy tails of Student's t with this freedom.
_FREEDOM = 15


@dataclass(frozen=True)
class Test:
    """`rate` is that of false positives. `unmarked_sds` replaces the z outside the lesion masks."""

    rate: float
    unmarked_sds: float | None

    @property
    def whole_sds(self) -> float:
        """The z for a lesion mask as a whole, which gets half of the rate."""
        return sds_for(self.rate)

    def spot_sds(self, tries: float) -> float:
        """The z for each of so many spots, which share the other half."""
        return float(-stdtrit(_FREEDOM, self.rate / 2 / max(tries, 1)))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Packed maps. `level` is the healthy uptake.

    `spots` is the smoothed excess, `spread` its SD in health, and `uncertainty` what flow and blood
    add to that.
    """

    patches: Patches
    spots: np.ndarray
    spread: np.ndarray
    uncertainty: np.ndarray
    level: np.ndarray
    drift: np.ndarray | None = None
    """The healthy level nearby over its region's, once it is known where tissue is healthy."""

    def excess_in(self, voxels: np.ndarray) -> Excess:
        drift = 1.0 if self.drift is None else float(self.drift[voxels].mean())
        return self.patches.excess_in(voxels, float(self.uncertainty[voxels].mean()), drift)


def find_binding(
    test: Test, evidence: Evidence, lesion_masks: list[np.ndarray], searched: np.ndarray
) -> np.ndarray:
    """The voxels that bind: the patches that pass, as far as they reach, and their blur."""
    patches, uncertainty = evidence.patches, evidence.uncertainty
    domain, width = patches.domain, patches.width
    in_spot, per_try = (
        (side * width / domain.mean_spacing) ** domain.long_axes.sum() for side in (_SPOT_SIDE, 1)
    )
    noise = patches.noise_in(in_spot) / evidence.level
    sds = np.hypot(np.hypot(np.maximum(evidence.spread, UNEVEN), uncertainty), noise)
    # Healthy uptake varies in proportion to its level.
    heights = searched * np.log1p(np.maximum(evidence.spots, -0.9))
    scores = heights / sds
    seeds = scores > (test.unmarked_sds or test.spot_sds(searched.sum() / per_try))
    allowed = np.ones(domain.size, bool)
    for voxels in lesion_masks:
        excess = evidence.excess_in(voxels)
        # The fit gives a whole lesion mask one offset, whose error its spots have in common.
        needed = test.spot_sds(len(voxels) / per_try) * np.hypot(sds[voxels], excess.healthy_sd)
        seeds[voxels] = excess.binds(test.whole_sds) | (heights[voxels] > needed)
        # One that is smaller than the PSF goes with the tissue around it.
        allowed[voxels] = seeds[voxels].any() or len(voxels) < per_try
    for voxels in _rings(domain, lesion_masks, searched):
        if evidence.excess_in(voxels).binds(test.whole_sds):
            seeds[voxels] |= scores[voxels] > HEALTHY_SDS
    if not seeds.any():
        return seeds
    number = domain.clusters(seeds | ((scores > HEALTHY_SDS) & allowed))
    return domain.within_blur_of(np.isin(number, number[seeds]), width) & allowed


def fraction_detected(test: Test, evidence: Evidence, lesion_masks: list[np.ndarray]) -> np.ndarray:
    """How much of each voxel's excess the test bears out.

    What binds is taken with its blur, and so with healthy tissue, whose own variation is no
    binding. A lesion mask that binds as a whole needs no voxel of it to stand out.
    """
    sds = evidence.spots / np.maximum(evidence.spread, UNEVEN)
    fraction = np.clip((sds - 1) / (HEALTHY_SDS - 1), 0, 1).astype(np.float32)
    for voxels in lesion_masks:
        if evidence.excess_in(voxels).binds(test.whole_sds):
            fraction[voxels] = 1
    return fraction


# Inflammation rings an infarct within this many mm. A lesion of fewer mL has no ring to resolve.
_RING_MM = 6.0
_RINGED_ML = 5.0


def _rings(
    domain: Domain, lesion_masks: list[np.ndarray], searched: np.ndarray
) -> Iterator[np.ndarray]:
    """The tissue around each large lesion mask. No single spot of it may stand out enough."""
    for voxels in lesion_masks:
        if len(voxels) * np.prod(domain.spacing) > 1000 * _RINGED_ML:
            inside = np.zeros(domain.size, bool)
            inside[voxels] = True
            if (ring := np.flatnonzero(domain.grow(inside, _RING_MM) & ~inside & searched)).size:
                yield ring
