"""From the network's classes to FreeSurfer's labels: left and right, and what lesions hide."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from napari_slmm.core.grid import Grid
from napari_slmm.core.mni import MniTransform
from napari_slmm.preparation.mni import template
from napari_slmm.preparation.segmentation.classes import (
    FULL,
    GRAY,
    LABELS,
    NEITHER,
    TISSUES,
    VENTRICLE,
    WHITE,
    Classified,
)

# In mm from the affine's midline: the warp moves nothing from further away to the other side.
_NEAR_MIDLINE = 10.0
_THIRD, _FOURTH = 14, 15
_UNKNOWN = 255


@dataclass(frozen=True, eq=False)
class Tissues:
    """`classes` (x, y, z), and the `fractions` (2, x, y, z) of gray and white as bytes."""

    classes: np.ndarray
    fractions: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, found: Classified, t1: Grid) -> "Tissues":
        return cls(found.classes.copy(), np.array([found.gray, found.white]), found.grid_in(t1))


def freesurfers_labels(tissues: Tissues, transform: MniTransform) -> np.ndarray:
    voxels = np.nonzero(tissues.classes)
    points = apply_affine(tissues.grid.affine, np.transpose(voxels))
    places = apply_affine(np.linalg.inv(transform.affine), points)
    is_near = np.abs(places[:, 0]) < _NEAR_MIDLINE
    places[is_near] = transform.to_mni(points[is_near])
    x, y, z = places.T
    own = LABELS[tissues.classes[voxels], (x > 0).astype(np.intp)]
    # The network has one class for all the ventricles.
    is_ventricle = tissues.classes[voxels] == VENTRICLE
    own[is_ventricle & (np.abs(x) < 16) & (y < -28) & (z < -10)] = _FOURTH
    own[is_ventricle & (np.abs(x) < 5) & (y >= -28) & (y < 2) & (z < 9)] = _THIRD
    labels = np.zeros(tissues.grid.shape, np.int16)
    labels[voxels] = own
    return labels


# Between two healthy places, the fractions of gray and white matter differ by less than the first
# in sum. In a small place, the folds add up to the second for 0.1 mL.
_ALIKE = 0.2
_BY_FOLDS = 0.6
# A brush misses this much of a lesion's edge.
_MARGIN_MM = 2.0


def fill_lesions(
    tissues: Tissues, marked: np.ndarray, image: np.ndarray, transform: MniTransform
) -> float:
    """Give each `marked` lesion that looks unlike health the tissue that it would have had.

    That is the tissue of the other hemisphere (Nachev et al., NeuroImage 39, 2008), or the
    template's where that has a lesion too. `image` is the T1 on their grid. Returns the mL that
    were filled.
    """
    grid = tissues.grid
    lesion = _grown(marked, _MARGIN_MM, grid)
    places = transform.to_mni(apply_affine(grid.affine, np.argwhere(lesion)))
    at = apply_affine(np.linalg.inv(template("gray").affine), places).T
    usual = FULL * np.array(
        [ndimage.map_coordinates(template(kind).data, at, order=1) for kind in ("gray", "white")]
    )
    mirror = apply_affine(np.linalg.inv(grid.affine), transform.from_mni(places * [-1, 1, 1]))
    mirrored = tuple(np.rint(mirror).clip(0, np.subtract(grid.shape, 1)).astype(np.intp).T)
    has_mirror = ~lesion[mirrored]
    healthy = np.where(has_mirror, tissues.fractions[:, *mirrored], usual)

    part, is_marked = ndimage.label(lesion, np.ones((3, 3, 3)))[0][lesion] - 1, marked[lesion]
    sizes, own = np.bincount(part, is_marked), tissues.fractions[:, lesion]
    from_mirror, from_template = (
        np.abs([np.bincount(part, row * is_marked) for row in other - own]).sum(axis=0)
        for other in (healthy, usual)
    )
    allowed = _ALIKE + _BY_FOLDS * np.cbrt(0.1 / np.maximum(sizes * grid.voxel_ml, 0.1))
    is_filled = (np.minimum(from_mirror, from_template) > allowed * FULL * sizes)[part]
    # Beyond the mask, only deep white matter is known better than the network can see it. What
    # the mask was drawn around is a sulcus.
    is_enclosed = ~_grown(~lesion, _MARGIN_MM, grid)[lesion]
    is_white = (np.minimum(healthy[1], usual[1]) > 0.7 * FULL) & ~is_enclosed
    is_filled &= is_marked | (is_white & (tissues.classes[lesion] != VENTRICLE))

    # The other hemisphere's sulci lie elsewhere. Where the T1 shows the lesion's own, those count.
    is_told, is_fluid = _fluid_in(tissues, image, lesion, np.where(is_marked, part + 1, 0))
    is_sulcus = (
        is_told & (usual.sum(axis=0) > 0.3 * FULL) & (tissues.classes[mirrored] != VENTRICLE)
    )
    healthy[0, is_sulcus] = FULL - healthy[1, is_sulcus]
    healthy[:, is_fluid] = 0

    tissue = np.vstack([FULL - healthy.sum(axis=0), healthy]).argmax(axis=0)
    classes = tissues.classes[mirrored]
    is_lacking = is_filled & ~(has_mirror & (TISSUES[classes] == tissue))
    changed = tuple(one[is_filled] for one in np.nonzero(lesion))
    tissues.classes[changed] = np.where(is_lacking, _UNKNOWN, classes)[is_filled]
    tissues.fractions[:, *changed] = np.rint(healthy[:, is_filled])
    _name_by_neighbours(tissues, _grown(lesion, _MARGIN_MM, grid), tissue[is_lacking])
    return float(np.sum(is_filled & is_marked) * grid.voxel_ml)


# A lesion that is this many times as bright as the ventricles can be told from CSF.
_BRIGHTER_THAN_CSF = 1.25


def _fluid_in(
    tissues: Tissues, image: np.ndarray, lesion: np.ndarray, number: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the `lesion`'s voxels with a `number`: whether the T1 shows what is CSF, and what is."""
    ventricles = image[tissues.classes == VENTRICLE]
    if not ventricles.size:
        return np.zeros(len(number), bool), np.zeros(len(number), bool)
    csf = np.quantile(ventricles, 0.4)
    box = ndimage.find_objects(lesion.view(np.uint8))[0]
    smooth = ndimage.gaussian_filter(image[box].astype(np.float32), 0.7 / tissues.grid.voxel_size)
    values = smooth[lesion[box]]
    level = ndimage.median(values, number, np.arange(number.max() + 1))[number]
    is_told = (number > 0) & (level > _BRIGHTER_THAN_CSF * csf)
    return is_told, is_told & (values < (csf + level) / 2)


def _grown(mask: np.ndarray, distance: float, grid: Grid) -> np.ndarray:
    reach = (distance / grid.voxel_size + 0.01).astype(int)
    steps = np.ogrid[tuple(slice(-n, n + 1) for n in reach)]
    ball = (
        sum((one * size) ** 2 for one, size in zip(steps, grid.voxel_size, strict=True))
        <= 1.1 * distance**2
    )
    box = tuple(
        slice(max(side.start - n, 0), side.stop + n)
        for side, n in zip(ndimage.find_objects(mask.view(np.uint8))[0], reach, strict=True)
    )
    grown = mask.copy()
    grown[box] = ndimage.binary_dilation(mask[box], ball)
    return grown


def _name_by_neighbours(tissues: Tissues, around: np.ndarray, tissue: np.ndarray) -> None:
    """Give each voxel of unknown class that of the nearest one of its `tissue`."""
    places, size = np.argwhere(tissues.classes == _UNKNOWN), tissues.grid.voxel_size
    is_known = around & (tissues.classes != _UNKNOWN)
    known, classes = np.argwhere(is_known), tissues.classes[is_known]
    found = np.full(len(places), NEITHER, np.uint8)
    for kind in (GRAY, WHITE):
        is_alike = TISSUES[classes] == kind
        if is_alike.any():
            nearest = KDTree(known[is_alike] * size).query(places[tissue == kind] * size)[1]
            found[tissue == kind] = classes[is_alike][nearest]
    tissues.classes[*places.T] = found
