"""The TAC that each voxel's gray and white matter would have in health."""

from dataclasses import dataclass, replace

import numpy as np

from napari_slmm.core.regions import GRAY as GRAY_COMPARTMENT
from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.auto.priors import GRAY
from napari_slmm.unmixing.auto.varying import Fit, Problem

MORE_BOUND = 0.25
"""Where most gray matter binds, tissue that keeps this much more than the rest is not healthy."""

# The usual level is the mean of the uptakes within this fraction of it: some 2.5 healthy SDs.
_WINDOW = 0.18
# The least-binding gray matter sets the healthy level only if it is this fraction of it all. The
# cerebellum is 15 %.
_LEAST_REFERENCE = 0.04
# In setting a region's level, a voxel that binds counts, with this weight, as its tissue's usual
# level.
_VOTE = 0.05
# In SDs among the regions: what a region has beyond this is not taken for healthy.
_BRIGHTEST = 4.4


@dataclass(frozen=True, eq=False)
class Health:
    """The usual `tacs` (R, 2) of gray and white, and what a voxel's region adds (2, D, N).

    `is_widespread` says that most gray matter binds. The regions' own levels are then not used.
    """

    tacs: np.ndarray
    regional: np.ndarray
    is_widespread: bool

    @classmethod
    def of(
        cls, problem: Problem, fit: Fit, typical: np.ndarray, late: np.ndarray, inflow: np.ndarray
    ) -> "Health":
        """Each tissue's most usual TAC among its `typical` voxels (2, N).

        If most gray matter binds, its TAC is that of the part which binds least.
        """
        healthy, is_widespread = problem.tacs[:, : len(typical)].copy(), False
        regional = problem.offsets[: len(typical)].copy()
        for kind, voxels in enumerate(typical):
            some = sample(np.flatnonzero(voxels))
            if len(some) < 10:
                continue
            tacs = np.repeat(healthy[:, kind, None], len(some), axis=1)
            tacs[: fit.deviations.shape[1]] += fit.deviations[kind][:, some]
            uptake = late @ tacs
            usual, low = (_around_mode(uptake, float(np.quantile(uptake, q))) for q in (0.5, 0.05))
            most, least = (tacs[:, part].mean(axis=1) for part in (usual, low))
            # An infarct is low too, but has lost its inflow as well.
            higher = (late @ most) / max(late @ least, 1e-30)
            keeps_more = higher * (inflow @ least) > (1 + MORE_BOUND) * (inflow @ most)
            is_reference = higher > 1 + 2 * _WINDOW and keeps_more and low.mean() > _LEAST_REFERENCE
            if kind == GRAY and is_reference and _lie_apart(uptake, late @ least, late @ most):
                most, is_widespread = least, True
            healthy[:, kind] = most
            regional[kind] -= regional[kind][:, some[usual]].mean(axis=1, keepdims=True)
        return cls(healthy, regional * np.float32(not is_widespread), is_widespread)

    def within_reason(self, head: Head, frames: np.ndarray, late: np.ndarray) -> "Health":
        """With no region brighter than a healthy one can be, by the spread of the regions.

        `frames` (L,) gives the late uptake of a TAC in the scan's units.
        """
        if head.regions is None:
            return self
        compartments = head.regions.compartments
        uptakes = (head.regions.healthy_tacs @ frames)[
            (compartments.tissue == GRAY_COMPARTMENT) & (compartments.zone == 0)
        ]
        spread = float(robust_sd(np.log(uptakes[uptakes > 0]))) if (uptakes > 0).any() else 0
        usual = late @ self.tacs
        room = np.maximum(usual.max() * np.exp(_BRIGHTEST * spread) - usual, 1e-20).astype(
            np.float32
        )
        regional = [
            own * (most / np.maximum(combine(late[: len(own)], own), most))
            for own, most in zip(self.regional, room, strict=True)
        ]
        return replace(self, regional=np.array(regional))

    def apart_from(
        self, head: Head, problem: Problem, fit: Fit, binds: np.ndarray, clear: np.ndarray
    ) -> "Health":
        """With the regions that reach into what `binds` set by their `clear` voxels alone."""
        if head.regions is None or self.is_widespread:
            return self
        regional, depth = self.regional.copy(), self.regional.shape[1]
        for kind, own in enumerate(regional):
            usual = (self.tacs - problem.tacs[:, : len(regional)])[:depth, kind, None]
            abundances = fit.abundances[kind]
            gaps = (fit.deviations[kind] - usual.astype(np.float32) - own) * (abundances * clear)
            gaps -= own * (abundances * binds * np.float32(_VOTE))
            votes = abundances * (clear + binds * np.float32(_VOTE))
            own += head.region_means(kind, gaps, votes, binds)
        return replace(self, regional=regional)

    def expected(self, kinds: np.ndarray) -> np.ndarray:
        """(R, N), for tissue of which gray and white have the abundances `kinds` (2, N)."""
        return mixed(self.tacs, self.regional, kinds)


def mixed(tacs: np.ndarray, deviations: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    total = combine(tacs[:, : len(kinds)], kinds)
    for kind, deviation in zip(kinds, deviations, strict=False):
        total[: len(deviation)] += kind * deviation
    return total


def _around_mode(values: np.ndarray, level: float) -> np.ndarray:
    """The values around the mode that lies nearest to `level`, by mean shift."""
    for _ in range(20):
        distance = np.abs(values - level)
        near = distance <= max(_WINDOW * abs(level), distance.min())
        level = float(values[near].mean())
    return near


def _lie_apart(values: np.ndarray, low: float, high: float) -> bool:
    """Whether the values thin out between two modes. Otherwise the lower is only a tail."""
    counts = [np.sum(np.abs(values - at) < _WINDOW / 2 * low) for at in np.linspace(low, high, 5)]
    return min(counts[1:]) < counts[0]
