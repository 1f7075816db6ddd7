"""The head cut into compartments of one tissue and one region, and the TACs fitted to them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse

GRAY, WHITE, OTHER, CAVITY = range(4)
"""A cavity is a part of a lesion that has no uptake. It is brain, but no tissue."""
TISSUE_NAMES = ("gray", "white", "other")
MORE_GRAY = 0.1
"""The fraction of gray matter by which good segmenters differ."""
COMPARTMENT_FIELDS = ("tissue", "region", "label", "lesion", "zone")


@dataclass(frozen=True, eq=False)
class Compartments:
    """`fractions` (voxels, Q) counts voxels through the grid's (z, y, x) stack. The rest are (Q,).

    `region` numbers the parts of the healthy head from 0, and `label` is the atlas's, or 0.
    `lesion` numbers from 1 the lesion mask that a compartment lies in or near, and `zone` says
    where: below 0 within it, and above 0 around it.
    """

    fractions: "sparse.csr_array"
    tissue: np.ndarray
    region: np.ndarray
    label: np.ndarray
    lesion: np.ndarray
    zone: np.ndarray

    def __len__(self) -> int:
        return len(self.tissue)

    @cached_property
    def sizes(self) -> np.ndarray:
        """In voxels."""
        return np.bincount(self.fractions.indices, self.fractions.data, len(self))

    def matter(self, mask: np.ndarray) -> np.ndarray:
        """(2, N): the gray and white matter in the voxels of a (z, y, x) mask."""
        return self._matter.compress(mask.ravel(), axis=1)

    @cached_property
    def _matter(self) -> np.ndarray:
        kinds = ((self.tissue == kind).astype(np.float32) for kind in (GRAY, WHITE))
        return np.array([self.fractions @ one for one in kinds])

    def split(self, fractions: "sparse.csr_array", parents: np.ndarray) -> "Compartments":
        """New compartments, each like its parent."""
        inherited = {name: getattr(self, name)[parents] for name in COMPARTMENT_FIELDS}
        return replace(self, fractions=fractions, **inherited)


@dataclass(frozen=True, eq=False)
class Legend:
    """An atlas without its voxels: each label's name, and its mL in all and on the scan's grid."""

    name: str
    names: dict[int, str]
    volumes: dict[int, float]
    on_grid: dict[int, float]
    fingerprint: str
    is_anatomy: bool = False
    """Whether it stood in for an atlas that nobody gave."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionalFit:
    """A compartment's TAC is the sum of the `effects` (P, L), each times its `loadings` (Q, P).

    The errors of the effects are independent along the columns of `directions` (L, L).
    `covariance` (K, P, P) is theirs along the first K - 1 of those, and along each of the rest.
    """

    compartments: Compartments
    loadings: np.ndarray
    effects: np.ndarray
    directions: np.ndarray
    covariance: np.ndarray
    psf_change: np.ndarray
    """(P, L): the change in the effects if the PSF is one standard error wider."""
    seen: np.ndarray
    """(Q,): the fraction of each compartment that lies in the voxels that were fitted."""
    motion: np.ndarray
    """The matrix by which whatever lies in the MRI's space was moved onto the scan."""
    psf_shape: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """The PSF's fraction of tail, and the change in its variance that goes with that."""
    gray_change: np.ndarray | None = None
    """(P, L): the change in the effects if the labels had `MORE_GRAY`, if they tell gray matter."""
    legend: Legend | None = None

    @property
    def tacs(self) -> np.ndarray:
        """(Q, L)."""
        return self.loadings @ self.effects

    @property
    def healthy_tacs(self) -> np.ndarray:
        """(Q, L): each compartment's TAC without what its lesion adds."""
        is_healthy = self.loadings[self.compartments.zone == 0].any(axis=0)
        return self.loadings[:, is_healthy] @ self.effects[is_healthy]
