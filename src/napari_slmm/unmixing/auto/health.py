"""The TAC that each voxel's gray and white matter would have in health."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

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
# In SDs of gray matter's uptake: no healthy region lies further from the usual level. A normal
# distribution puts one of a hundred regions beyond this in one scan of a thousand.
_FURTHEST = 4.4
# However few the regions are, one with more than this many times the usual uptake stands out.
_ORDINARY = 2.0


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
            # Healthy regions differ too, so it must lie beyond what their own spread explains.
            stands_apart = higher > np.exp(_FURTHEST * _relative_sd(uptake))
            if kind == GRAY and keeps_more and stands_apart and low.mean() > _LEAST_REFERENCE:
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
        usual = late @ self.tacs
        room = np.maximum(usual.max() * _widest_ratio(uptakes) - usual, 1e-20).astype(np.float32)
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


def _relative_sd(uptakes: np.ndarray) -> float:
    positive = uptakes[uptakes > 0]
    return float(robust_sd(np.log(positive))) if positive.size else 0.0


def _widest_ratio(uptakes: np.ndarray) -> float:
    """Of a healthy region's uptake to the usual one, from those of all regions.

    A few regions may agree by chance, so their spread counts as in Student's t.
    """
    spread = _relative_sd(uptakes)
    # Left and right are alike, and a median deviation has 37 % of the efficiency of an SD.
    sds = -stdtrit(max(0.37 * len(uptakes) / 2, 1), ndtr(-_FURTHEST))
    return float(np.exp(max(_FURTHEST * spread, min(sds * spread, np.log(_ORDINARY)))))
