"""One scan's values on the voxels of the template's brain, as the group level compares them.

A warp does not make two people's gyri meet, so a plain map mostly shows who has gray matter where.
Here each of the template's voxels gets the smoothed value of the person's tissue of its own kind
(Draganski et al., NeuroImage 55, 2011).
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid
from napari_slmm.core.mni import MNI_CODE, TEMPLATE_GRID, Carrier, centres_of
from napari_slmm.io.images.nifti import read_nifti
from napari_slmm.io.saved import mni_folder
from napari_slmm.io.saved.documents import read_rows
from napari_slmm.pvc.zones import CORE, RIM

_VOXEL = 2
GRID = Grid((99, 117, 95), TEMPLATE_GRID.affine @ np.diag([_VOXEL] * 3 + [1]), MNI_CODE)
"""Every second voxel of the template's. Its middle plane is the midline."""
# Of a voxel's surroundings. With less of its tissue there, as within a cavity, it has no value.
_LEAST_TISSUE = 0.03


@dataclass(frozen=True, eq=False)
class TemplateBrain:
    """The V voxels of `mask` on the `GRID`, which is the same on the left and on the right."""

    mask: np.ndarray
    tissue: np.ndarray
    """(V,): 1 for gray matter, and 2 for white."""
    t1: np.ndarray

    def unpack(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(GRID.shape, values.dtype)
        image[self.mask] = values
        return image

    def mirrored(self, values: np.ndarray) -> np.ndarray:
        return self.unpack(values)[::-1][self.mask]


@cache
def template_brain() -> TemplateBrain:
    from napari_slmm.preparation.mni import template

    images = (ndimage.gaussian_filter(template(kind).data, 0.7) for kind in ("gray", "white", "t1"))
    gray, white, t1 = (one[::_VOXEL, ::_VOXEL, ::_VOXEL] for one in images)
    gray, white = (gray + gray[::-1]) / 2, (white + white[::-1]) / 2
    mask = gray + white > 0.5
    return TemplateBrain(mask, np.where(gray >= white, 1, 2)[mask], t1)


@dataclass(frozen=True, eq=False)
class ScanInMni:
    """Each is (V,). `values` are NaN where the scan has none, and `labels` 0 in other tissue."""

    values: np.ndarray
    labels: np.ndarray
    lesion: np.ndarray

    @classmethod
    def read(cls, folder: Path, key: str, fwhm: float) -> "ScanInMni":
        """From a result folder with the map of the quantity `key`. `fwhm` is in mm."""
        if not mni_folder.has_transform(folder):
            raise InputError("It was not carried to MNI space (--mni).")
        maps = (_image(folder, name) for name in (f"{key}_tissue", key))
        values = next((one for one in maps if one is not None), None)
        tissue = _image(folder, "main_tissue")
        if values is None or tissue is None:
            raise InputError("Its model gives no map.")
        transform, grid = mni_folder.read_transform(folder)
        brain = template_brain()
        near = ndimage.binary_dilation(brain.mask, iterations=3)
        places = transform.from_mni(centres_of(GRID)[near])
        carrier = Carrier.at_indices(near, apply_affine(np.linalg.inv(grid.affine), places).T, grid)

        def smoothed(image: np.ndarray) -> np.ndarray:
            sd = fwhm / FWHM_PER_SIGMA / _VOXEL
            return ndimage.gaussian_filter(carrier.linear(image), sd)[brain.mask]

        kinds = [(tissue == kind) & (values != 0) & np.isfinite(values) for kind in (1, 2)]
        totals = np.array([smoothed(np.where(one, values, 0)) for one in kinds])
        weights = np.array([smoothed(one) for one in kinds])
        voxels, kind = np.arange(len(brain.tissue)), brain.tissue - 1
        # The template calls the pons gray matter, and segmenters call it white.
        is_other = (weights[kind, voxels] <= _LEAST_TISSUE) & (weights[1 - kind, voxels] > 0.5)
        kind = np.where(is_other, 1 - kind, kind)
        weight = np.where(weights[kind, voxels] > _LEAST_TISSUE, weights[kind, voxels], np.nan)

        labels = _image(folder, "atlas_labels")
        labels = np.zeros(grid.shape, np.int32) if labels is None else labels.astype(np.int32)
        is_counted = carrier.nearest(tissue)[brain.mask] == kind + 1
        lesion = carrier.linear(_lesion(folder, grid))[brain.mask] >= 0.5
        return cls(
            totals[kind, voxels] / weight, carrier.nearest(labels)[brain.mask] * is_counted, lesion
        )

    def mirrored(self) -> "ScanInMni":
        brain = template_brain()
        return replace(self, **{name: brain.mirrored(one) for name, one in vars(self).items()})


def _image(folder: Path, name: str) -> np.ndarray | None:
    path = folder / f"{name}.nii.gz"
    return read_nifti(path).data[..., 0] if path.is_file() else None


def _lesion(folder: Path, grid: Grid) -> np.ndarray:
    """A static scan has no image of its lesion mask but its zones."""
    if (roi := _image(folder, "roi")) is not None:
        return roi > 0
    if (zones := _image(folder, "zones")) is None:
        return np.zeros(grid.shape, bool)
    rows = read_rows(folder / "zones.tsv")
    return np.isin(zones, [int(row["label"]) for row in rows if row["zone"] in (CORE, RIM)])
