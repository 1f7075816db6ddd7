"""nibabel's images, as a script or a notebook holds them."""

from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import SpatialImage

from napari_slmm.core.errors import InputError
from napari_slmm.io.images import nifti
from napari_slmm.io.metadata import StoredImage

NAME = "image"


def file_of(image: SpatialImage) -> Path | None:
    """Its file, if it is still just what that holds. Only there can its sidecar be found."""
    path = getattr(image.dataobj, "file_like", None)
    if not isinstance(path, str) or image.affine is None:
        return None
    try:
        stored = nibabel.load(path)
    except (OSError, ImageFileError):
        return None
    is_same = stored.shape == image.shape and np.array_equal(stored.affine, image.affine)
    return Path(path) if is_same else None


def stored_from(image: SpatialImage) -> StoredImage:
    """A copy, so that the caller's voxels are never changed."""
    if image.affine is None:
        raise InputError(
            "The nibabel image has no affine, so its place and voxel size are unknown."
        )
    try:
        values = np.asanyarray(image.dataobj)
    except (OSError, EOFError) as error:
        raise InputError(f"The voxels of the nibabel image cannot be read: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"The nibabel image holds voxels of type {values.dtype}, not numbers.")
    shape = nifti.four_axes(values.shape, "The nibabel image")
    keeps_type = values.dtype.kind != "f" and shape[3] == 1
    data = np.array(values, values.dtype.newbyteorder("=") if keeps_type else np.float32, order="F")
    affine, space = nifti.placed(np.array(image.affine, float), image.header)
    return StoredImage(data.reshape(shape, order="F"), affine, space or 1)
