"""From the network's classes to FreeSurfer's labels: left and right, and what lesions hide."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from napari_slmm.core.grid import Grid
from napari_slmm.preparation.mni import MniTransform, template
from napari_slmm.preparation.segmentation.classes import (
    FULL,
    GRAY,
    LABELS,
    NEITHER,
    TISSUES,
    WHITE,
    Classified,
)

# In mm from the affine's midline: the warp moves nothing from further away to the other side.
_NEAR_MIDLINE = 10.0
_THIRD, _FOURTH = 14, 15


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
    is_ventricle = np.isin(own, (4, 43))
    own[is_ventricle & (np.abs(x) < 16) & (y < -28) & (z < -10)] = _FOURTH
    own[is_ventricle & (np.abs(x) < 5) & (y >= -28) & (y < 2) & (z < 9)] = _THIRD
    labels = np.zeros(tissues.grid.shape, np.int16)
    labels[voxels] = own
    return labels


# Between two healthy places, the fractions of gray and white matter differ by less than the first
# in sum. In a small place, the folds add up to the second for 0.1 mL.
_ALIKE = 0.2
_BY_FOLDS = 0.6


def fill_lesions(tissues: Tissues, lesion: np.ndarray, transform: MniTransform) -> float:
    """Give each part of the `lesion` that looks unlike health the tissue that it would have had.

    That is the tissue of the other hemisphere (Nachev et al., NeuroImage 39, 2008), or the
    template's where that has a lesion too. Returns the mL that were filled.
    """
    voxels, grid = np.nonzero(lesion), tissues.grid
    places = transform.to_mni(apply_affine(grid.affine, np.transpose(voxels)))
    at = apply_affine(np.linalg.inv(template("gray").affine), places).T
    usual = FULL * np.array(
        [ndimage.map_coordinates(template(n).data, at, order=1) for n in ("gray", "white")]
    )
    mirror = np.rint(
        apply_affine(np.linalg.inv(grid.affine), transform.from_mni(places * [-1, 1, 1]))
    )
    mirrored = tuple(mirror.clip(0, np.subtract(grid.shape, 1)).astype(np.intp).T)
    has_mirror = ~ndimage.binary_dilation(lesion, iterations=2)[mirrored]
    healthy = np.where(has_mirror, tissues.fractions[:, *mirrored], usual)

    part = ndimage.label(lesion, np.ones((3, 3, 3)))[0][voxels] - 1
    sizes = np.bincount(part)
    own = tissues.fractions[:, lesion]
    from_mirror, from_template = (
        np.abs([np.bincount(part, row) for row in other - own]).sum(axis=0)
        for other in (healthy, usual)
    )
    allowed = _ALIKE + _BY_FOLDS * np.cbrt(0.1 / np.maximum(sizes * grid.voxel_ml, 0.1))
    is_filled = (np.minimum(from_mirror, from_template) > allowed * FULL * sizes)[part]

    classes = tissues.classes[mirrored]
    tissue = np.vstack([FULL - healthy.sum(axis=0), healthy]).argmax(axis=0)
    if (is_filled & ~has_mirror).any():
        classes = np.where(has_mirror, classes, _nearest_classes(tissues, lesion, tissue))
    filled = tuple(one[is_filled] for one in voxels)
    tissues.classes[filled] = classes[is_filled]
    tissues.fractions[:, *filled] = np.rint(healthy[:, is_filled])
    return float(is_filled.sum() * grid.voxel_ml)


def _nearest_classes(tissues: Tissues, lesion: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """For each voxel of the `lesion`, the class of the nearest one beyond it of its `tissue`."""
    around = ndimage.binary_dilation(lesion, iterations=4) & ~lesion
    places, known = np.argwhere(lesion), np.argwhere(around)
    classes, found = tissues.classes[around], np.full(len(places), NEITHER, np.uint8)
    size = tissues.grid.voxel_size
    for kind in (GRAY, WHITE):
        is_alike = TISSUES[classes] == kind
        if is_alike.any():
            nearest = KDTree(known[is_alike] * size).query(places[tissue == kind] * size)[1]
            found[tissue == kind] = classes[is_alike][nearest]
    return found
