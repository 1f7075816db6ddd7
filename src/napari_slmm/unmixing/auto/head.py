"""The voxels that the default's model covers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_slmm.core.regions import RegionalFit
from napari_slmm.kernels.domain import Domain
from napari_slmm.kernels.fractions import column_sums
from napari_slmm.preparation.mri.fitting import Anatomy
from napari_slmm.preparation.observation import Observation
from napari_slmm.pvc.compartments import values_of_tissue
from napari_slmm.pvc.forward import TAIL_DIRECTIONS, added_by_tail

# In widths of the PSF: from further away, under 1 % of a layer's activity reaches the brain.
_SHELL = 1.1
# Under FreeSurfer's numbers.
_DEEP_STRUCTURES = (10, 11, 12, 13, 16, 17, 18, 26, 28, 49, 50, 51, 52, 53, 54, 58, 60)


class Tail(NamedTuple):
    """What the PSF's tail adds to the scaled frames: `directions` (L, D) times `maps` (D, N)."""

    directions: np.ndarray
    maps: np.ndarray


@dataclass(frozen=True, eq=False)
class Head:
    """The brain and the shell around it that spills into it, packed.

    `brain` marks the voxels that are mostly brain, `possible` those that may hold any, and
    `lesion_mask` the lesion mask. `anatomy` (2, N) is the MRI's gray and white.
    """

    domain: Domain
    brain: np.ndarray
    possible: np.ndarray
    lesion_mask: np.ndarray
    weights: np.ndarray
    anatomy: np.ndarray | None
    regions: RegionalFit | None
    has_rough_nuclei: bool = False
    """Whether the borders of the deep nuclei are the built-in segmentation's."""
    tail: Tail | None = None

    @classmethod
    def around(
        cls,
        observation: Observation,
        possible: np.ndarray,
        lesion_mask: np.ndarray,
        weights: np.ndarray,
        anatomy: Anatomy | None,
        regions: RegionalFit | None,
        *,
        has_rough_nuclei: bool = False,
    ) -> "Head":
        """From (z, y, x) images."""
        domain = observation.domain.widened(
            max(_SHELL * observation.psf.max(), 0.5 * observation.resolution)
        )
        images = (observation.domain.mask, possible, lesion_mask & possible, weights)
        abundances = None
        if anatomy is not None:
            abundances = np.array(
                [domain.pack(anatomy.fractions[name]) for name in ("gray", "white")]
            )
        brain, possible, lesion_mask, weights = map(domain.pack, images)
        return cls(
            domain,
            brain,
            possible,
            lesion_mask,
            weights,
            abundances,
            regions,
            has_rough_nuclei,
        )

    def part(self, voxels: np.ndarray) -> "Head":
        """The head cut down to a packed mask, without its anatomy."""
        domain = Domain(self.domain.unpack(voxels), self.domain.spacing)
        masks = (self.brain, self.possible, self.lesion_mask, self.weights)
        brain, possible, lesion_mask, weights = (mask[voxels] for mask in masks)
        tail = self.tail and self.tail._replace(maps=self.tail.maps.compress(voxels, axis=1))
        return Head(domain, brain, possible, lesion_mask, weights, None, None, tail=tail)

    def with_tail(self, observation: Observation, directions: np.ndarray) -> "Head":
        """As the regional fit has found it, along the first of the `directions` (L, R)."""
        if self.regions is None:
            return self
        leading = directions[:, :TAIL_DIRECTIONS]
        along = leading / observation.scale[:, None]
        maps = added_by_tail(self.regions, self.domain, observation.psf, along)
        return replace(self, tail=Tail(leading, maps))

    def regional_tacs(self, tissues: list[int], tacs: np.ndarray) -> np.ndarray | None:
        """(D, N): the TAC that some tissues have in each voxel, from the compartments' (Q, D)."""
        assert self.regions is not None
        is_own = np.isin(self.regions.compartments.tissue, tissues)
        return (
            values_of_tissue(self.domain, self._fractions, is_own, tacs) if is_own.any() else None
        )

    def region_means(
        self, tissue: int, sums: np.ndarray, weights: np.ndarray, reaching: np.ndarray
    ) -> np.ndarray:
        """(D, N): `sums` over `weights`, within each region of a tissue.

        It is zero in the regions that hold none of the `reaching` voxels.
        """
        assert self.regions is not None
        compartments = self.regions.compartments
        regions = np.unique(compartments.region, return_inverse=True)[1]
        member = (regions[:, None] == np.arange(regions.max() + 1)) & (
            compartments.tissue == tissue
        )[:, None]
        rows = np.vstack([sums, weights, reaching], dtype=np.float32)
        totals = member.T @ column_sums(self._fractions, rows)
        means = totals[:, :-2] / np.maximum(totals[:, -2:-1], 1e-9) * (totals[:, -1:] > 0)
        found = self.regional_tacs([tissue], member @ means)
        return np.zeros_like(sums) if found is None else found

    @cached_property
    def nuclei(self) -> np.ndarray:
        """The fraction of each voxel that is a deep nucleus or brain stem, if those are rough."""
        if self.regions is None or not self.has_rough_nuclei:
            return np.zeros(self.domain.size, np.float32)
        return self._fractions @ np.isin(self.regions.compartments.label, _DEEP_STRUCTURES).astype(
            np.float32
        )

    @cached_property
    def in_zones(self) -> np.ndarray:
        """The voxels in and near the lesion masks, as far as the regional fit resolves them."""
        if self.regions is None:
            return np.ones(self.domain.size, bool)
        return self._fractions @ (self.regions.compartments.zone != 0) > 0

    @cached_property
    def lesion_masks(self) -> list[np.ndarray]:
        """The voxels of each part of the lesion mask."""
        if not self.lesion_mask.any():
            return []
        drawn = Domain(self.domain.unpack(self.lesion_mask), self.domain.spacing)
        numbers = drawn.clusters(np.ones(drawn.size, bool), by_corners=True)
        voxels = np.flatnonzero(self.lesion_mask)[np.argsort(numbers, kind="stable")]
        return np.split(voxels, np.cumsum(np.bincount(numbers))[1:-1])

    @cached_property
    def _fractions(self) -> sparse.csr_array:
        assert self.regions is not None
        return self.regions.compartments.fractions[np.flatnonzero(self.domain.mask)]
