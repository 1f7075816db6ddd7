"""An atlas or a mask on the scan's grid, and the compartments that make up each of its areas."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.regions import GRAY, OTHER, WHITE, Compartments, Legend
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_names import label_names
from napari_slmm.kernels.fractions import divide_fractions, merge_entries, place_labels

_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Overlap:
    """Entries: the `fraction` of a `voxel` that lies in one `compartment` and one `area`."""

    voxel: np.ndarray
    compartment: np.ndarray
    area: np.ndarray
    fraction: np.ndarray
    sizes: np.ndarray
    """(compartments, areas), in voxels. The last area is whatever no other covers."""


def rows_of(fractions: sparse.csr_array) -> np.ndarray:
    """The voxel of each entry."""
    return np.repeat(np.arange(fractions.shape[0], dtype=np.int32), np.diff(fractions.indptr))


def with_rest(fractions: sparse.csr_array, among: np.ndarray) -> sparse.csr_array:
    """With a last column for what is left of the voxels that are marked in `among`."""
    rest = (1 - fractions @ np.ones(fractions.shape[1], np.float32)) * among
    is_left = rest > 0.01
    ends = np.concatenate([[0], is_left]).cumsum(dtype=np.int32)
    columns = np.full(ends[-1], fractions.shape[1], np.int32)
    shape = (fractions.shape[0], fractions.shape[1] + 1)
    wider = sparse.csr_array((fractions.data, fractions.indices, fractions.indptr), shape=shape)
    return wider + sparse.csr_array((rest[is_left], columns, ends), shape=shape)


def overlap(compartments: sparse.csr_array, areas: sparse.csr_array) -> Overlap:
    """Divide each compartment's fraction of a voxel among the areas there.

    A voxel that is half cortex and half white matter may hold half a parcel. Then that half is
    the cortex, since it is everywhere else. So fractions go by how much a compartment and an area
    overlap as wholes, which in turn follows from the fractions.
    """
    most = int(np.diff(compartments.indptr).astype(np.int64) @ (np.diff(areas.indptr) + 1))
    entries = (*np.empty((3, most), np.int32), np.empty(most, np.float32))
    affinity = np.ones((compartments.shape[1], areas.shape[1] + 1))
    for _ in range(_ROUNDS):
        sizes = np.zeros_like(affinity)
        count = divide_fractions(_arrays(compartments), _arrays(areas), affinity, sizes, entries)
        smaller = np.minimum.outer(sizes.sum(axis=1), sizes.sum(axis=0)) + 1e-9
        affinity = (sizes / smaller) ** 2 + 1e-12
    voxel, compartment, area, fraction = (column[:count] for column in entries)
    return Overlap(voxel, compartment, area, fraction, sizes)


def _arrays(fractions: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the one set of types that the kernel is compiled for."""
    ends, columns = (np.asarray(part, np.int32) for part in (fractions.indptr, fractions.indices))
    return ends, columns, np.asarray(fractions.data, np.float32)


def gathered(
    voxel: np.ndarray, key: np.ndarray, fraction: np.ndarray, n_voxels: int
) -> tuple[np.ndarray, sparse.csr_array]:
    """The keys that occur, and their fractions (voxels, keys).

    `voxel` must be in ascending order.
    """
    ends = np.empty(n_voxels + 1, np.int32)
    given = zip((voxel, key, fraction), (np.int32, np.int64, np.float32), strict=True)
    key, fraction = merge_entries(*(np.ascontiguousarray(*pair) for pair in given), ends)
    occurs = np.bincount(key) > 0
    columns = (np.cumsum(occurs, dtype=np.int32) - 1)[key]
    # As precise as a result stores them.
    entries = (fraction.astype(np.float16).astype(np.float32), columns, ends)
    return np.flatnonzero(occurs), sparse.csr_array(entries, shape=(n_voxels, int(occurs.sum())))


_MOST_LABELS = 5000
# An area is of the brain if this fraction of it is. It is then gray matter if this fraction of that
# is: a coarse atlas draws its parcels deep into the white matter and out into the CSF.
_LEAST_BRAIN = 0.3
_LEAST_GRAY = 0.3
_NEARLY_WHOLE = 0.7
_FEW = 0.2


@dataclass(frozen=True, eq=False)
class Areas:
    """`fractions` (voxels, labels) on the grid's stack, in the order of the `legend`."""

    legend: Legend
    fractions: sparse.csr_array
    made_of: Compartments | None = None
    """The compartments whose labels these are."""

    @classmethod
    def of(
        cls, atlas: Volume, grid: Grid, motion: np.ndarray | None = None, names: Path | None = None
    ) -> "Areas":
        count = len(set(atlas.label_sizes) - {0})
        if not 0 < count <= _MOST_LABELS:
            raise InputError(f"'{atlas.name}' has {count} labels: it is not an atlas.")
        fractions = place_labels(atlas, grid, motion)[1]
        return cls(legend_of(atlas, fractions, grid, names), fractions)

    @classmethod
    def of_mask(cls, mask: Volume, grid: Grid, motion: np.ndarray | None = None) -> "Areas":
        return cls.of(replace(mask, data=mask.filled, source=None), grid, motion)

    @classmethod
    def of_compartments(cls, compartments: Compartments, legend: Legend) -> "Areas":
        """The atlas from which they were cut, as far as they reach."""
        members = compartments.label[:, None] == np.array(list(legend.names))
        fractions = compartments.fractions @ sparse.csr_array(members.astype(np.float32))
        return cls(legend, fractions, compartments)

    def overlaps(self, compartments: Compartments) -> np.ndarray:
        """(compartments, areas), in voxels."""
        if compartments is self.made_of:
            return compartments.sizes[:, None] * (compartments.label[:, None] == self.labels)
        return overlap(compartments.fractions, self.fractions).sizes[:, :-1]

    @cached_property
    def labels(self) -> np.ndarray:
        return np.array(list(self.legend.names))

    @cached_property
    def largest(self) -> np.ndarray:
        """The label that fills most of each voxel, or 0 if labels fill less than half of it."""
        voxels, fractions = rows_of(self.fractions), self.fractions.data
        most = np.zeros(self.fractions.shape[0], np.float32)
        found = np.zeros(self.fractions.shape[0], int)
        np.maximum.at(most, voxels, fractions)
        is_largest = fractions == most[voxels]
        found[voxels[is_largest]] = self.labels[self.fractions.indices[is_largest]]
        return found * (np.bincount(voxels, fractions, len(found)) >= 0.5)


def legend_of(
    atlas: Volume, fractions: sparse.csr_array, grid: Grid, names: Path | None = None
) -> Legend:
    """Of an atlas, and its `fractions` of the voxels of a grid."""
    sizes = {label: size for label, size in atlas.label_sizes.items() if label}
    volumes = {label: size * atlas.grid.voxel_ml for label, size in sizes.items()}
    placed = np.bincount(fractions.indices, fractions.data, len(sizes)) * grid.voxel_ml
    on_grid = dict(zip(sizes, placed.tolist(), strict=True))
    return Legend(
        atlas.name, label_names(atlas, list(sizes), names), volumes, on_grid, atlas.fingerprint
    )


def own_tissue(compartments: Compartments, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From overlaps (compartments, areas): each area's tissue, and the amounts of that."""
    gray, white, other = (
        sizes[compartments.tissue == kind].sum(axis=0) for kind in (GRAY, WHITE, OTHER)
    )
    tissue = np.where(gray >= _LEAST_GRAY * (gray + white), GRAY, WHITE)
    tissue[gray + white <= _LEAST_BRAIN * (gray + white + other)] = OTHER
    return tissue, sizes.T * (tissue[:, None] == compartments.tissue)


def is_resolved(compartments: Compartments, sizes: np.ndarray) -> bool:
    """By the overlaps (compartments, areas): whether areas consist of nearly whole compartments."""
    amounts = own_tissue(compartments, sizes)[1]
    of_cut_compartments = (amounts * (amounts < _NEARLY_WHOLE * compartments.sizes)).sum(axis=1)
    return bool((of_cut_compartments <= _FEW * amounts.sum(axis=1) + 1).all())
