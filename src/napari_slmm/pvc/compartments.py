"""Cutting the head into compartments: by tissue, by region, and by zone around each lesion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.regions import OTHER, Legend, Pieces
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.mri.fitting import Anatomy
from napari_slmm.pvc.areas import (
    Areas,
    Overlap,
    gathered,
    legend_of,
    overlap,
    own_tissue,
    rows_of,
    with_rest,
)
from napari_slmm.pvc.design import modelled_around

RIM_MM = 3.0


@dataclass(frozen=True, eq=False)
class Outlines:
    """Maps (z, y, x). `nearest` numbers the outlines from 1, and is 0 far from them all.

    `distance` is in mm, and below 0 within an outline. There it runs from the unmarked tissue,
    since a lesion has no rim where it meets a sulcus or a ventricle.
    """

    nearest: np.ndarray
    distance: np.ndarray
    inside: np.ndarray
    voxel_mm: float

    @classmethod
    def of(
        cls,
        marked: np.ndarray,
        inside: np.ndarray,
        is_tissue: np.ndarray,
        spacing: np.ndarray,
        reach: float,
    ) -> "Outlines":
        """Up to `reach` mm from the mask that is `marked`, which fills the shares `inside`."""
        domain = Domain(marked, spacing)
        box, size = domain.widened(reach + 2 * spacing.max()).box, domain.mean_spacing
        numbers = ndimage.label(marked[box], np.ones((3, 3, 3)))[0]
        # A voxel's centre lies this far within the outline, as long as it is near it.
        depth = size * (inside[box] - np.float32(0.5))
        beyond, source = ndimage.distance_transform_edt(numbers == 0, spacing, return_indices=True)
        distance = beyond - np.abs(depth[*source])
        margin = np.ceil(RIM_MM / spacing).astype(int) + 1
        for number, part in enumerate(ndimage.find_objects(numbers), 1):
            sides = zip(part, margin, strict=True)
            around = tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in sides)
            own, is_other = (
                numbers[around] == number,
                is_tissue[box][around] & (numbers[around] == 0),
            )
            is_other = is_other if is_other.any() else ~own
            within, at = ndimage.distance_transform_edt(~is_other, spacing, return_indices=True)
            distance[around][own] = (np.abs(depth[around][*at]) - within)[own]
        distance = np.where(numbers > 0, np.minimum(distance, -1e-3), np.maximum(distance, 1e-3))
        nearest, found = np.zeros(marked.shape, np.int32), np.full(marked.shape, np.inf, np.float32)
        nearest[box], found[box] = numbers[*source] * (distance < reach + size / 2), distance
        return cls(nearest, found, inside, size)

    def shares_at(self, voxels: np.ndarray, shells: Sequence[float]) -> np.ndarray:
        """(n, zones): of some voxels of the stack, in the core, the rim, the shells and beyond."""
        distance, inside = self.distance.ravel()[voxels, None], self.inside.ravel()[voxels, None]
        below = (np.array([-RIM_MM, *shells], np.float32) - distance) / self.voxel_mm + 0.5
        ends = [below[:, :1].clip(0, inside), inside, below[:, 1:].clip(inside, 1)]
        return np.diff(np.hstack(ends), prepend=0, append=1).astype(np.float32)


# In mm from the brain: where the layers end that stand in for CSF, skull and scalp.
_LAYERS = (2.5, 5.5, 9.0, 12.0)
SHELLS = (3.0, 6.0, 9.0)
"""In mm from an outline: where the shells of the fit end. Disease seldom stops at it."""
# What a piece and a region have in common is a sliver if it is under this share of the smaller.
_SLIVER = 0.05
# In mL: less of a region than this is not worth a piece of its own in a shell.
_LEAST_IN_SHELL = 0.1


def by_tissue(gray: np.ndarray, white: np.ndarray, domain: Domain) -> Pieces:
    """From (z, y, x) shares, within the `domain`."""
    shares = np.column_stack([domain.pack(gray), domain.pack(white), np.ones(domain.size, "f4")])
    shares[:, OTHER] -= shares[:, :OTHER].sum(axis=1)
    voxels = np.repeat(np.flatnonzero(domain.mask), 3)
    tissues = np.tile(np.arange(3, dtype=np.int8), domain.size)
    tissue, placed = gathered(voxels, tissues, shares.ravel(), domain.mask.size)
    return Pieces(placed, tissue, np.arange(len(tissue)), *np.zeros((3, len(tissue)), int))


def is_real(sizes: np.ndarray) -> np.ndarray:
    """Which of the overlaps (pieces, areas) are more than slivers."""
    return sizes > _SLIVER * np.minimum.outer(sizes.sum(axis=1), sizes.sum(axis=0))


def by_region(pieces: Pieces, found: Overlap) -> tuple[Pieces, np.ndarray]:
    """Each piece divided among the areas that it overlaps, and the area of each new one."""
    sizes, n_areas = found.sizes, found.sizes.shape[1]
    home = np.where(is_real(sizes), np.arange(n_areas), sizes.argmax(axis=1)[:, None])
    # A curve for the CSF of each parcel would be free to take the cortex's activity.
    is_foreign = (pieces.tissue[:, None] == OTHER) & (own_tissue(pieces, sizes)[0][home] != OTHER)
    home[is_foreign] = n_areas - 1
    key = found.piece.astype(np.int64) * n_areas + home[found.piece, found.area]
    keys, shares = gathered(found.voxel, key, found.share, pieces.shares.shape[0])
    parents, areas = np.divmod(keys, n_areas)
    region = np.unique(pieces.region[parents] * n_areas + areas, return_inverse=True)[1]
    return replace(pieces.split(shares, parents), region=region), areas


def by_layer(pieces: Pieces, unlabelled: np.ndarray, brain: Domain) -> Pieces:
    """Divide the pieces outside the brain that no label describes by their distance from it."""
    wide = brain.widened(_LAYERS[-1])
    # Ventricles and fissures are CSF, however far they lie from tissue.
    hull = Domain(
        brain.mask | wide.unpack(wide.blur(wide.pack(brain.mask), 30.0) > 0.6), brain.spacing
    )
    layer = np.zeros(brain.mask.shape, np.uint8)
    for depth in _LAYERS:
        layer += ~hull.widened(depth).mask
    voxels, piece = rows_of(pieces.shares), pieces.shares.indices
    is_layered = unlabelled & (pieces.tissue == OTHER)
    count = len(_LAYERS) + 1
    key = piece * count + layer.ravel()[voxels] * is_layered[piece]
    keys, shares = gathered(voxels, key, pieces.shares.data, layer.size)
    return replace(pieces.split(shares, keys // count), region=np.arange(len(keys)))


def by_zone(
    pieces: Pieces,
    inside: np.ndarray,
    marked: np.ndarray,
    spacing: np.ndarray,
    shells: Sequence[float] = SHELLS,
) -> Pieces:
    """`inside` (z, y, x) is the outline's share of each voxel, and `marked` its mask."""
    tissue = (pieces.shares @ (pieces.tissue != OTHER).astype(np.float32)).reshape(marked.shape)
    outlines = Outlines.of(marked, inside, tissue >= 0.5, spacing, shells[-1])
    voxels, piece, whole = rows_of(pieces.shares), pieces.shares.indices, pieces.shares.data
    near = np.flatnonzero(outlines.nearest.ravel()[voxels])
    lesion = outlines.nearest.ravel()[voxels[near], None]
    shares = whole[near, None] * outlines.shares_at(voxels[near], shells)
    zones = np.array([-2, -1, *range(1, len(shells) + 1), 0])
    is_zoned = (zones < 0) | ((zones > 0) & (pieces.tissue[piece[near], None] != OTHER))
    shape = (len(pieces), int(outlines.nearest.max()) + 1, len(zones))
    healthy = np.ravel_multi_index((piece, 0, 2), shape)
    key = np.ravel_multi_index((piece[near, None], lesion * is_zoned, zones * is_zoned + 2), shape)
    millilitres = np.bincount(key.ravel(), shares.ravel()) * np.prod(spacing) / 1000
    key = np.where((zones > 0) & (millilitres[key] < _LEAST_IN_SHELL), healthy[near, None], key)
    # An entry near an outline becomes one for each zone.
    counts = np.ones(len(voxels), np.int8)
    counts[near] = len(zones)
    voxels, healthy, whole, counts = (
        np.repeat(one, counts) for one in (voxels, healthy, whole, counts)
    )
    healthy[counts > 1], whole[counts > 1] = key.ravel(), shares.ravel()
    keys, placed = gathered(voxels, healthy, whole, marked.size)
    parents, lesions, zones = np.unravel_index(keys, shape)
    return replace(pieces.split(placed, parents), lesion=lesions, zone=zones - 2)


def outlined_share(pieces: Pieces) -> np.ndarray:
    """Of each voxel."""
    return np.minimum(pieces.shares @ (pieces.zone < 0).astype(np.float32), 1)


def fitted_shells(shells: Sequence[float]) -> tuple[float, ...]:
    """Those of a fit that tells these apart. One more takes up the disease beyond the last."""
    return SHELLS if set(shells) <= set(SHELLS) else (*shells, max(shells[-1] + 3, SHELLS[-1]))


def by_other_zones(
    pieces: Pieces, marked: np.ndarray, spacing: np.ndarray, shells: Sequence[float]
) -> Pieces:
    """Pieces that have zones around the outline that is `marked`, with other `shells`."""
    inside = outlined_share(pieces).reshape(marked.shape)
    voxels, region = rows_of(pieces.shares), pieces.region[pieces.shares.indices]
    keys, shares = gathered(voxels, region, pieces.shares.data, marked.size)
    whole = pieces.split(shares, np.argmax(pieces.region == keys[:, None], axis=1))
    return by_zone(whole, inside, marked, spacing, shells)


def by_mark(pieces: Pieces, marks: np.ndarray, is_divided: np.ndarray) -> Pieces:
    """Some pieces give up their voxels that have (z, y, x) `marks`, to lesions of those numbers."""
    voxels, piece, count = rows_of(pieces.shares), pieces.shares.indices, int(marks.max()) + 1
    key = piece * np.int64(count) + marks.ravel()[voxels] * is_divided[piece]
    keys, shares = gathered(voxels, key, pieces.shares.data, marks.size)
    lesion = keys % count
    return replace(pieces.split(shares, keys // count), lesion=lesion, zone=-np.sign(lesion))


def cut_head(
    anatomy: Anatomy, brain: Domain, atlas: sparse.csr_array | None, labels: np.ndarray
) -> Pieces:
    """The pieces of a healthy head. `labels` are those of the `atlas`, or else of the anatomy."""
    pieces = by_tissue(anatomy.shares["gray"], anatomy.shares["white"], modelled_around(brain))
    unlabelled = np.ones(len(pieces), bool)
    if anatomy.labels is not None:
        pieces = by_label(pieces, overlap(pieces.shares, anatomy.labels[1]), anatomy.labels[0])
        unlabelled = pieces.label == 0
    pieces = by_layer(pieces, unlabelled, brain)
    return pieces if atlas is None else by_label(pieces, overlap(pieces.shares, atlas), labels)


def by_label(pieces: Pieces, found: Overlap, labels: np.ndarray) -> Pieces:
    divided, areas = by_region(pieces, found)
    return replace(divided, label=np.append(labels, 0)[areas])


def of_labels(shares: sparse.csr_array, labels: np.ndarray, domain: Domain) -> Pieces:
    """The labels as they are, whatever their tissue, and the rest of the `domain` as one more."""
    whole = with_rest(shares, domain.mask.ravel())
    keys, placed = gathered(rows_of(whole), whole.indices, whole.data, domain.mask.size)
    none = np.zeros(len(keys), int)
    return Pieces(placed, none, np.arange(len(keys)), np.append(labels, 0)[keys], none, none)


def head_pieces(
    anatomy: Anatomy, sources: SubjectImages, grid: Grid, brain: Domain, outline: np.ndarray
) -> tuple[Pieces, Legend | None]:
    """`outline` (z, y, x) is the mask of the sources' lesions."""
    if sources.atlas is not None and sources.atlas is not sources.anatomy:
        areas = Areas.of(sources.atlas, grid, anatomy.motion)
        require_overlap(areas, brain.mask)
        pieces, legend = cut_head(anatomy, brain, areas.shares, areas.labels), areas.legend
    else:
        pieces, legend = cut_head(anatomy, brain, None, np.zeros(0, int)), None
        if sources.anatomy is not None and anatomy.labels is not None:
            legend = legend_of(sources.anatomy, anatomy.labels[1], grid)
            legend = replace(legend, is_anatomy=sources.atlas is None)
    if sources.roi is not None and outline.any():
        inside = Areas.of_mask(sources.roi, grid).shares.toarray().reshape(outline.shape)
        pieces = by_zone(pieces, inside, outline, brain.spacing)
    return pieces, legend


def require_overlap(areas: Areas, brain: np.ndarray) -> None:
    if not np.diff(areas.shares.indptr)[brain.ravel()].any():
        raise InputError(
            f"The atlas '{areas.legend.name}' does not overlap the brain. Is it registered?"
        )
