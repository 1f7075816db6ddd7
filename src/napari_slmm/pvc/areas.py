"""An atlas or a mask on the scan's grid, and the compartments that make up each of its areas."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.regions import GRAY, OTHER, WHITE, Legend, Pieces, RegionalFit
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_names import label_names
from napari_slmm.kernels.fractions import divide_shares, merge_entries, place_labels

_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Overlap:
    """Entries: the `share` of a `voxel` that lies in one `piece` and one `area`."""

    voxel: np.ndarray
    piece: np.ndarray
    area: np.ndarray
    share: np.ndarray
    sizes: np.ndarray
    """(pieces, areas), in voxels. The last area is whatever no other covers."""


def rows_of(shares: sparse.csr_array) -> np.ndarray:
    """The voxel of each entry."""
    return np.repeat(np.arange(shares.shape[0], dtype=np.int32), np.diff(shares.indptr))


def with_rest(shares: sparse.csr_array, among: np.ndarray) -> sparse.csr_array:
    """With a last column for what is left of the voxels that are marked in `among`."""
    rest = (1 - shares @ np.ones(shares.shape[1], np.float32)) * among
    is_left = rest > 0.01
    ends = np.concatenate([[0], is_left]).cumsum(dtype=np.int32)
    columns = np.full(ends[-1], shares.shape[1], np.int32)
    shape = (shares.shape[0], shares.shape[1] + 1)
    wider = sparse.csr_array((shares.data, shares.indices, shares.indptr), shape=shape)
    return wider + sparse.csr_array((rest[is_left], columns, ends), shape=shape)


def overlap(pieces: sparse.csr_array, areas: sparse.csr_array) -> Overlap:
    """Divide each piece's share of a voxel among the areas there.

    A voxel that is half cortex and half white matter may hold half a parcel. Then that half is
    the cortex, since it is everywhere else. So shares go by how much a piece and an area overlap
    as wholes, which in turn follows from the shares.
    """
    most = int(np.diff(pieces.indptr).astype(np.int64) @ (np.diff(areas.indptr) + 1))
    entries = (*np.empty((3, most), np.int32), np.empty(most, np.float32))
    affinity = np.ones((pieces.shape[1], areas.shape[1] + 1))
    for _ in range(_ROUNDS):
        sizes = np.zeros_like(affinity)
        count = divide_shares(_arrays(pieces), _arrays(areas), affinity, sizes, entries)
        smaller = np.minimum.outer(sizes.sum(axis=1), sizes.sum(axis=0)) + 1e-9
        affinity = (sizes / smaller) ** 2 + 1e-12
    voxel, piece, area, share = (column[:count] for column in entries)
    return Overlap(voxel, piece, area, share, sizes)


def _arrays(shares: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the one set of types that the kernel is compiled for."""
    ends, columns = (np.asarray(part, np.int32) for part in (shares.indptr, shares.indices))
    return ends, columns, np.asarray(shares.data, np.float32)


def gathered(
    voxel: np.ndarray, key: np.ndarray, share: np.ndarray, n_voxels: int
) -> tuple[np.ndarray, sparse.csr_array]:
    """The keys that occur, and their shares (voxels, keys). `voxel` must be in ascending order."""
    ends = np.empty(n_voxels + 1, np.int32)
    given = zip((voxel, key, share), (np.int32, np.int64, np.float32), strict=True)
    key, share = merge_entries(*(np.ascontiguousarray(*pair) for pair in given), ends)
    occurs = np.bincount(key) > 0
    columns = (np.cumsum(occurs, dtype=np.int32) - 1)[key]
    # As precise as a result stores them.
    entries = (share.astype(np.float16).astype(np.float32), columns, ends)
    return np.flatnonzero(occurs), sparse.csr_array(entries, shape=(n_voxels, int(occurs.sum())))


_MOST_LABELS = 5000
# An area is of the brain if this share of it is. It is then gray matter if this share of that is:
# a coarse atlas draws its parcels deep into the white matter and out into the CSF.
_LEAST_BRAIN, _LEAST_GRAY = 0.3, 0.3
_NEARLY_WHOLE, _FEW = 0.7, 0.2


@dataclass(frozen=True, eq=False)
class Areas:
    """`shares` (voxels, labels) on the grid's stack, in the order of the `legend`."""

    legend: Legend
    shares: sparse.csr_array
    made_of: Pieces | None = None
    """The pieces whose labels these are."""

    @classmethod
    def of(
        cls, atlas: Volume, grid: Grid, motion: np.ndarray | None = None, names: Path | None = None
    ) -> "Areas":
        if not 0 < (count := len(set(atlas.label_sizes) - {0})) <= _MOST_LABELS:
            raise InputError(f"'{atlas.name}' has {count} labels: it is not an atlas.")
        shares = place_labels(atlas, grid, motion)[1]
        return cls(legend_of(atlas, shares, grid, names), shares)

    @classmethod
    def of_mask(cls, mask: Volume, grid: Grid, motion: np.ndarray | None = None) -> "Areas":
        return cls.of(replace(mask, data=mask.filled, source=None), grid, motion)

    @classmethod
    def fitted(cls, fit: RegionalFit) -> "Areas":
        """The atlas that the fit had, as far as that reached."""
        assert fit.legend is not None
        members = fit.pieces.label[:, None] == np.array(list(fit.legend.names))
        shares = fit.pieces.shares @ sparse.csr_array(members.astype(np.float32))
        return cls(fit.legend, shares, fit.pieces)

    def overlaps(self, pieces: Pieces) -> np.ndarray:
        """(pieces, areas), in voxels."""
        if pieces is self.made_of:
            return pieces.sizes[:, None] * (pieces.label[:, None] == self.labels)
        return overlap(pieces.shares, self.shares).sizes[:, :-1]

    @cached_property
    def labels(self) -> np.ndarray:
        return np.array(list(self.legend.names))

    @cached_property
    def largest(self) -> np.ndarray:
        """The label that fills most of each voxel, or 0 if labels fill less than half of it."""
        voxels, shares = rows_of(self.shares), self.shares.data
        most, found = (
            np.zeros(self.shares.shape[0], np.float32),
            np.zeros(self.shares.shape[0], int),
        )
        np.maximum.at(most, voxels, shares)
        is_largest = shares == most[voxels]
        found[voxels[is_largest]] = self.labels[self.shares.indices[is_largest]]
        return found * (np.bincount(voxels, shares, len(found)) >= 0.5)


def legend_of(
    atlas: Volume, shares: sparse.csr_array, grid: Grid, names: Path | None = None
) -> Legend:
    """Of an atlas, and its `shares` of the voxels of a grid."""
    sizes = {label: size for label, size in atlas.label_sizes.items() if label}
    volumes = {label: size * atlas.grid.voxel_ml for label, size in sizes.items()}
    placed = np.bincount(shares.indices, shares.data, len(sizes)) * grid.voxel_ml
    on_grid = dict(zip(sizes, placed.tolist(), strict=True))
    return Legend(
        atlas.name, label_names(atlas, list(sizes), names), volumes, on_grid, atlas.fingerprint
    )


def own_tissue(pieces: Pieces, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From overlaps (pieces, areas): each area's tissue, and (areas, pieces) how much it has."""
    gray, white, other = (sizes[pieces.tissue == kind].sum(axis=0) for kind in (GRAY, WHITE, OTHER))
    tissue = np.where(gray >= _LEAST_GRAY * (gray + white), GRAY, WHITE)
    tissue[gray + white <= _LEAST_BRAIN * (gray + white + other)] = OTHER
    return tissue, sizes.T * (tissue[:, None] == pieces.tissue)


def is_resolved(pieces: Pieces, sizes: np.ndarray) -> bool:
    """Whether the areas, with these overlaps (pieces, areas), are made of nearly whole pieces."""
    amounts = own_tissue(pieces, sizes)[1]
    of_cut_pieces = (amounts * (amounts < _NEARLY_WHOLE * pieces.sizes)).sum(axis=1)
    return bool((of_cut_pieces <= _FEW * amounts.sum(axis=1) + 1).all())
