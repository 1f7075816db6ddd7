"""The voxels that the default's model covers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from napari_slmm.core.regions import RegionalFit
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.mri.fitting import Anatomy
from napari_slmm.preparation.observation import Observation

# In widths of the PSF: from further away, under 1 % of a layer's activity reaches the brain.
_SHELL = 1.1
_NEAR_MM = 6.0
# The share of a voxel's light that must come from within the shell.
_ENCLOSED = 0.97


@dataclass(frozen=True, eq=False)
class Head:
    """The brain and the shell around it that spills into it, packed.

    `brain` marks the voxels that are mostly brain, `possible` those that may hold any, and
    `outline` the lesion mask. `anatomy` (2, N) is the MRI's gray and white, and `relabelled`
    where that is a guess.
    """

    domain: Domain
    brain: np.ndarray
    possible: np.ndarray
    outline: np.ndarray
    weights: np.ndarray
    anatomy: np.ndarray | None
    relabelled: np.ndarray
    regions: RegionalFit | None

    @classmethod
    def around(
        cls,
        observation: Observation,
        possible: np.ndarray,
        outline: np.ndarray,
        weights: np.ndarray,
        anatomy: Anatomy | None,
        regions: RegionalFit | None,
    ) -> "Head":
        """From (z, y, x) images."""
        domain = observation.domain.widened(
            max(_SHELL * observation.psf.max(), 0.5 * observation.resolution)
        )
        images = (observation.domain.mask, possible, outline & possible, weights)
        shares, relabelled = None, np.zeros(domain.size, bool)
        if anatomy is not None:
            shares = np.array([domain.pack(anatomy.shares[name]) for name in ("gray", "white")])
            if anatomy.relabelled is not None:
                relabelled = domain.pack(anatomy.relabelled)
        brain, possible, outline, weights = map(domain.pack, images)
        outline = _without_holes(domain, outline, possible)
        if regions is not None:
            # The shell's own edge is lit from beyond it. The regions say what lies there.
            weights *= possible | (domain.blur(np.ones(domain.size), observation.psf) > _ENCLOSED)
        return cls(domain, brain, possible, outline, weights, shares, relabelled, regions)

    def part(self, voxels: np.ndarray) -> "Head":
        """The head cut down to a packed mask, without its anatomy."""
        domain = Domain(self.domain.unpack(voxels), self.domain.spacing)
        masks = (self.brain, self.possible, self.outline, self.weights, self.relabelled)
        brain, possible, outline, weights, relabelled = (mask[voxels] for mask in masks)
        return Head(domain, brain, possible, outline, weights, None, relabelled, None)

    def regional_curves(self, tissues: list[int], curves: np.ndarray) -> np.ndarray | None:
        """(D, N): the curve that some tissues have in each voxel, from the pieces' (Q, D).

        Where they have no share, it is that of their nearest regions.
        """
        assert self.regions is not None
        pieces = self.regions.pieces
        is_own = np.isin(pieces.tissue, tissues)
        if not is_own.any():
            return None
        columns = np.column_stack([curves, np.ones(len(pieces))]) * is_own[:, None]
        sums = (self._shares @ columns.astype(np.float32)).T
        usual = sums.sum(axis=1) / max(sums[-1].sum(), 1e-9)
        usual[-1] = 1
        near = self.domain.blur(sums, _NEAR_MM) + np.float32(1e-3) * usual[:, None]
        sums = sums + np.float32(0.01) * near
        return sums[:-1] / sums[-1]

    def region_means(
        self, tissue: int, sums: np.ndarray, weights: np.ndarray, reaching: np.ndarray
    ) -> np.ndarray:
        """(D, N): `sums` over `weights`, within each region of a tissue.

        It is zero in the regions that hold none of the `reaching` voxels.
        """
        assert self.regions is not None
        pieces = self.regions.pieces
        regions = np.unique(pieces.region, return_inverse=True)[1]
        member = (regions[:, None] == np.arange(regions.max() + 1)) & (pieces.tissue == tissue)[
            :, None
        ]
        totals = member.T @ (self._shares.T @ np.vstack([sums, weights, reaching]).T)
        means = totals[:, :-2] / np.maximum(totals[:, -2:-1], 1e-9) * (totals[:, -1:] > 0)
        found = self.regional_curves([tissue], member @ means)
        return np.zeros_like(sums) if found is None else found

    @cached_property
    def in_zones(self) -> np.ndarray:
        """The voxels in and near the outlines, as far as the regional fit has kept them apart."""
        if self.regions is None:
            return np.ones(self.domain.size, bool)
        return self._shares @ (self.regions.pieces.zone != 0) > 0

    @cached_property
    def outlines(self) -> list[np.ndarray]:
        """The voxels of each part of the outline."""
        if not self.outline.any():
            return []
        drawn = Domain(self.domain.unpack(self.outline), self.domain.spacing)
        numbers = drawn.clusters(np.ones(drawn.size, bool), by_corners=True)
        voxels = np.flatnonzero(self.outline)[np.argsort(numbers, kind="stable")]
        return np.split(voxels, np.cumsum(np.bincount(numbers))[1:-1])

    @cached_property
    def _shares(self) -> sparse.csr_array:
        assert self.regions is not None
        return self.regions.pieces.shares[np.flatnonzero(self.domain.mask)]


def _without_holes(domain: Domain, outline: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """With the voxels that it all but encloses, which would be cut off from their neighbours."""
    if not outline.any():
        return outline
    for _ in range(2):
        side = np.where(outline, 1, -possible.view(np.int8)).astype(np.int8)
        outline = outline | (possible & (side[domain.neighbours].sum(axis=0, dtype=np.int8) > 0))
    return outline
