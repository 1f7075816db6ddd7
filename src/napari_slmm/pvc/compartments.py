"""Cutting the head into compartments: by tissue, by region, and by zone around each lesion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.regions import OTHER, Compartments, Legend
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.kernels.domain import Domain, as_rows
from napari_slmm.preparation.mri.anatomy import lesion_fraction_of
from napari_slmm.preparation.mri.fitting import Anatomy
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.pvc.areas import (
    Areas,
    Overlap,
    gathered,
    legend_of,
    overlap,
    own_tissue,
    rows_of,
)
from napari_slmm.pvc.design import modelled_around

RIM_MM = 3.0


@dataclass(frozen=True, eq=False)
class LesionMasks:
    """Maps (z, y, x). `nearest` numbers the lesion masks from 1, and is 0 far from them all.

    `distance` is in mm, and below 0 within a lesion mask. There it runs from the unmarked tissue,
    since a lesion has no rim where it meets a sulcus or a ventricle.
    """

    nearest: np.ndarray
    distance: np.ndarray
    voxel_mm: float

    @classmethod
    def of(
        cls,
        marked: np.ndarray,
        inside: np.ndarray,
        is_tissue: np.ndarray,
        spacing: np.ndarray,
        reach: float,
    ) -> "LesionMasks":
        """Up to `reach` mm from the mask that is `marked`, which fills the fractions `inside`."""
        domain = Domain(marked, spacing)
        box, size = domain.widened(reach + 2 * spacing.max()).box, domain.mean_spacing
        numbers = ndimage.label(marked[box], np.ones((3, 3, 3)))[0]
        # A voxel's centre lies this far within the lesion mask, as long as it is near it.
        depth = size * (inside[box] - np.float32(0.5))
        beyond, source = ndimage.distance_transform_edt(numbers == 0, spacing, return_indices=True)
        distance = beyond - np.abs(depth[*source])
        margin = np.ceil(RIM_MM / spacing).astype(int) + 1
        for number, part in enumerate(ndimage.find_objects(numbers), 1):
            sides = zip(part, margin, strict=True)
            around = tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in sides)
            own = numbers[around] == number
            is_other = is_tissue[box][around] & (numbers[around] == 0)
            is_other = is_other if is_other.any() else ~own
            within, at = ndimage.distance_transform_edt(~is_other, spacing, return_indices=True)
            distance[around][own] = (np.abs(depth[around][*at]) - within)[own]
        distance = np.where(numbers > 0, np.minimum(distance, -1e-3), np.maximum(distance, 1e-3))
        nearest = np.zeros(marked.shape, np.int32)
        found = np.full(marked.shape, np.inf, np.float32)
        nearest[box], found[box] = numbers[*source] * (distance < reach + size / 2), distance
        return cls(nearest, found, size)

    def fractions_at(
        self, voxels: np.ndarray, inside: np.ndarray, shells: Sequence[float]
    ) -> np.ndarray:
        """(n, zones): of something in some voxels of the stack, of which a fraction is `inside`.

        The zones are the core, the rim, the shells, and what lies beyond.
        """
        distance, inside = self.distance.ravel()[voxels, None], inside[:, None]
        below = (np.array([-RIM_MM, *shells], np.float32) - distance) / self.voxel_mm + 0.5
        ends = [below[:, :1].clip(0, inside), inside, below[:, 1:].clip(inside, 1)]
        return np.diff(np.hstack(ends), prepend=0, append=1).astype(np.float32)


# In mm from the brain: where the layers end that stand in for CSF, skull and scalp.
_LAYERS = (2.5, 5.5, 9.0, 12.0)
SHELLS: tuple[float, ...] = (3.0, 6.0, 9.0)
"""In mm from a lesion mask: where the shells of the fit end. Disease seldom stops at it."""
# What a compartment and a region have in common is a sliver if it is under this fraction of the
# smaller.
_SLIVER = 0.05
# In mL: less of a region than this is not worth a compartment of its own in a shell.
_LEAST_IN_SHELL = 0.1
# In mm: the FWHM within which a region counts as nearest. Labels lie off by far less.
_NEAR_MM = 6.0


def by_tissue(
    gray: np.ndarray, white: np.ndarray, domain: Domain, cavity: np.ndarray | None = None
) -> Compartments:
    """From (z, y, x) fractions, within the `domain`."""
    known = [domain.pack(one) for one in (gray, white, cavity) if one is not None]
    fractions = np.column_stack([*known[:OTHER], 1 - np.sum(known, axis=0), *known[OTHER:]])
    voxels = np.repeat(np.flatnonzero(domain.mask), fractions.shape[1])
    tissues = np.tile(np.arange(fractions.shape[1], dtype=np.int8), domain.size)
    tissue, placed = gathered(voxels, tissues, fractions.ravel(), domain.mask.size)
    return Compartments(placed, tissue, np.arange(len(tissue)), *np.zeros((3, len(tissue)), int))


def is_real(sizes: np.ndarray) -> np.ndarray:
    """Which of the overlaps (compartments, areas) are more than slivers."""
    return sizes > _SLIVER * np.minimum.outer(sizes.sum(axis=1), sizes.sum(axis=0))


def by_region(compartments: Compartments, found: Overlap) -> tuple[Compartments, np.ndarray]:
    """Each compartment divided among the areas that it overlaps, and the area of each new one."""
    sizes, n_areas = found.sizes, found.sizes.shape[1]
    home = np.where(is_real(sizes), np.arange(n_areas), sizes.argmax(axis=1)[:, None])
    # A TAC for the CSF of each parcel would be free to take the cortex's activity.
    is_foreign = (compartments.tissue[:, None] == OTHER) & (
        own_tissue(compartments, sizes)[0][home] != OTHER
    )
    home[is_foreign] = n_areas - 1
    key = found.compartment.astype(np.int64) * n_areas + home[found.compartment, found.area]
    keys, fractions = gathered(found.voxel, key, found.fraction, compartments.fractions.shape[0])
    parents, areas = np.divmod(keys, n_areas)
    region = np.unique(compartments.region[parents] * n_areas + areas, return_inverse=True)[1]
    return replace(compartments.split(fractions, parents), region=region), areas


def by_layer(compartments: Compartments, unlabelled: np.ndarray, brain: Domain) -> Compartments:
    """Divide the unlabelled compartments outside the brain by their distance from it."""
    wide = brain.widened(_LAYERS[-1])
    # Ventricles and fissures are CSF, however far they lie from tissue.
    hull = Domain(
        brain.mask | wide.unpack(wide.blur(wide.pack(brain.mask), 30.0) > 0.6), brain.spacing
    )
    return by_map(compartments, layers_around(hull), unlabelled & (compartments.tissue == OTHER))


def layers_around(domain: Domain) -> np.ndarray:
    """(z, y, x): 0 within the `domain` and the first layer around it, 1 in the next, and so on."""
    return np.array([~domain.widened(depth).mask for depth in _LAYERS]).sum(axis=0, dtype=np.uint8)


def by_map(compartments: Compartments, numbers: np.ndarray, is_divided: np.ndarray) -> Compartments:
    """Some compartments become a region for each of the (z, y, x) `numbers` that they hold."""
    voxels, compartment = rows_of(compartments.fractions), compartments.fractions.indices
    count = int(numbers.max()) + 1
    key = compartment * np.int64(count) + numbers.ravel()[voxels] * is_divided[compartment]
    keys, fractions = gathered(voxels, key, compartments.fractions.data, numbers.size)
    return replace(compartments.split(fractions, keys // count), region=np.arange(len(keys)))


def by_zone(
    compartments: Compartments,
    inside: np.ndarray,
    marked: np.ndarray,
    spacing: np.ndarray,
    shells: Sequence[float] = SHELLS,
) -> Compartments:
    """`inside` (z, y, x) is the lesion mask's fraction of each voxel, and `marked` its mask."""
    tissue = (compartments.fractions @ (compartments.tissue != OTHER).astype(np.float32)).reshape(
        marked.shape
    )
    lesion_masks = LesionMasks.of(marked, inside, tissue >= 0.5, spacing, shells[-1])
    voxels = rows_of(compartments.fractions)
    compartment = compartments.fractions.indices
    whole = compartments.fractions.data
    near = np.flatnonzero(lesion_masks.nearest.ravel()[voxels])
    lesion = lesion_masks.nearest.ravel()[voxels[near], None]
    # At a sulcus, the part of a voxel that a mask covers is its tissue before it is its CSF.
    covered, own = inside.ravel()[voxels[near]], tissue.ravel()[voxels[near]]
    is_brain = compartments.tissue[compartment[near]] != OTHER
    within = np.where(
        is_brain, covered / np.maximum(own, 1e-3), (covered - own) / np.maximum(1 - own, 1e-3)
    )
    fractions = whole[near, None] * lesion_masks.fractions_at(
        voxels[near], within.clip(0, 1), shells
    )
    zones = np.array([-2, -1, *range(1, len(shells) + 1), 0])
    is_zoned = (zones < 0) | ((zones > 0) & (compartments.tissue[compartment[near], None] != OTHER))
    shape = (len(compartments), int(lesion_masks.nearest.max()) + 1, len(zones))
    healthy = np.ravel_multi_index((compartment, 0, 2), shape)
    key = np.ravel_multi_index(
        (compartment[near, None], lesion * is_zoned, zones * is_zoned + 2), shape
    )
    millilitres = np.bincount(key.ravel(), fractions.ravel()) * np.prod(spacing) / 1000
    key = np.where((zones > 0) & (millilitres[key] < _LEAST_IN_SHELL), healthy[near, None], key)
    # An entry near a lesion mask becomes one for each zone.
    counts = np.ones(len(voxels), np.int8)
    counts[near] = len(zones)
    voxels, healthy, whole, counts = (
        np.repeat(one, counts) for one in (voxels, healthy, whole, counts)
    )
    healthy[counts > 1], whole[counts > 1] = key.ravel(), fractions.ravel()
    keys, placed = gathered(voxels, healthy, whole, marked.size)
    parents, lesions, zones = np.unravel_index(keys, shape)
    return replace(compartments.split(placed, parents), lesion=lesions, zone=zones - 2)


def lesion_fraction(compartments: Compartments) -> np.ndarray:
    """Of each voxel."""
    return np.minimum(compartments.fractions @ (compartments.zone < 0).astype(np.float32), 1)


def values_of_tissue(
    domain: Domain, fractions: sparse.csr_array, is_own: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """(D, N): the mean `values` (Q, D) of some compartments in each voxel of `fractions` (N, Q).

    A voxel that holds none of them gets those of the nearest, or else their mean.
    """
    columns = np.column_stack([values, np.ones(len(values))]) * is_own[:, None]
    sums = as_rows((fractions @ columns.astype(np.float32)).T)
    usual = sums.sum(axis=1) / max(sums[-1].sum(), 1e-9)
    usual[-1] = 1
    # The small weights only order the three: the voxel's own, the nearest, and the mean.
    near = domain.blur(sums, _NEAR_MM) + np.float32(1e-3) * usual[:, None]
    sums = sums + np.float32(1e-2) * near
    return sums[:-1] / sums[-1]


def fitted_shells(shells: Sequence[float]) -> tuple[float, ...]:
    """Those of a fit that tells these apart. One more takes up the disease beyond the last."""
    return SHELLS if set(shells) <= set(SHELLS) else (*shells, max(shells[-1] + 3, SHELLS[-1]))


def by_other_zones(
    compartments: Compartments, marked: np.ndarray, spacing: np.ndarray, shells: Sequence[float]
) -> Compartments:
    """Compartments that have zones around the lesion mask that is `marked`, with other `shells`."""
    inside = lesion_fraction(compartments).reshape(marked.shape)
    voxels = rows_of(compartments.fractions)
    region = compartments.region[compartments.fractions.indices]
    keys, fractions = gathered(voxels, region, compartments.fractions.data, marked.size)
    whole = compartments.split(fractions, np.argmax(compartments.region == keys[:, None], axis=1))
    return by_zone(whole, inside, marked, spacing, shells)


def cut_head(
    anatomy: Anatomy, brain: Domain, atlas: sparse.csr_array | None, labels: np.ndarray
) -> Compartments:
    """The compartments of a healthy head.

    `labels` are those of the `atlas`, or else of the anatomy.
    """
    compartments = by_tissue(
        anatomy.fractions["gray"],
        anatomy.fractions["white"],
        modelled_around(brain),
        anatomy.mending.cavity if anatomy.mending else None,
    )
    unlabelled = np.ones(len(compartments), bool)
    if anatomy.labels is not None:
        own = anatomy.with_lesions_labelled(anatomy.labels[1], None, brain.spacing)
        compartments = by_label(
            compartments, overlap(compartments.fractions, own), anatomy.labels[0]
        )
        unlabelled = compartments.label == 0
    compartments = by_layer(compartments, unlabelled, brain)
    return (
        compartments
        if atlas is None
        else by_label(compartments, overlap(compartments.fractions, atlas), labels)
    )


def by_label(compartments: Compartments, found: Overlap, labels: np.ndarray) -> Compartments:
    divided, areas = by_region(compartments, found)
    return replace(divided, label=np.append(labels, 0)[areas])


def head_compartments(
    anatomy: Anatomy, sources: SubjectImages, grid: Grid, brain: Domain, lesion_mask: np.ndarray
) -> tuple[Compartments, Legend | None]:
    """`lesion_mask` (z, y, x) is the mask of the sources' lesions."""
    if sources.atlas is not None and sources.atlas is not sources.anatomy:
        areas = Areas.of(sources.atlas, grid, anatomy.motion)
        require_overlap(areas, brain.mask)
        is_fluid = np.isin(areas.labels, list(outside_the_brain(areas.labels.tolist())))
        atlas = anatomy.with_lesions_labelled(areas.fractions, is_fluid, brain.spacing)
        compartments, legend = cut_head(anatomy, brain, atlas, areas.labels), areas.legend
    else:
        compartments, legend = cut_head(anatomy, brain, None, np.zeros(0, int)), None
        if sources.anatomy is not None and anatomy.labels is not None:
            legend = legend_of(sources.anatomy, anatomy.labels[1], grid)
            # Whoever had the T1 segmented wants its regions, and has no atlas to name.
            is_atlas = sources.atlas is not None or sources.anatomy.segmented is not None
            legend = replace(legend, is_anatomy=not is_atlas)
    if sources.roi is not None and lesion_mask.any():
        inside = lesion_fraction_of(sources, grid)
        compartments = by_zone(compartments, inside, lesion_mask, brain.spacing)
    return compartments, legend


def require_overlap(areas: Areas, brain: np.ndarray) -> None:
    if not np.diff(areas.fractions.indptr)[brain.ravel()].any():
        raise InputError(
            f"The atlas '{areas.legend.name}' does not overlap the brain. Is it registered?"
        )
