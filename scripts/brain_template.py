"""Regenerate the brain's outline that guides the automatic mask, from MNI152."""

from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.preparation.mni import template
from napari_slmm.simulation import anatomy

grid = anatomy.centred_grid((4, 4, 4), (50, 60, 52))
gray, white = (template(kind) for kind in ("gray", "white"))
closed = ndimage.gaussian_filter(gray.data + white.data, 2.5) > 0.4
brain = ndimage.binary_fill_holes(closed)
depth = ndimage.distance_transform_edt(brain) - ndimage.distance_transform_edt(~brain)
coarse = slmm.Volume(depth + 60, gray.affine).values_on(grid) - 60
target = Path(slmm.__file__).parent / "preparation/brain/brain_depth.nii.gz"
write_nifti(target, np.clip(np.rint(coarse), -24, 24).astype(np.int8), grid)
