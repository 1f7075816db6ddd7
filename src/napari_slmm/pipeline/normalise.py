"""Applying a saved transform to any image: to MNI space, and back."""

from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.result import Result
from napari_slmm.core.spaces import lies_with_mri
from napari_slmm.core.volume import Volume
from napari_slmm.io.files import PathArgument
from napari_slmm.io.loading import ImageArgument
from napari_slmm.io.saved import documents, mni_folder
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import VolumeArgument
from napari_slmm.pipeline.segment import RECORD, TRANSFORM
from napari_slmm.quantification.quantities import Quantities

Subject = Result | Quantities | PathArgument
SPACES = ("pet", "t1")


def to_mni(image: VolumeArgument, subject: Subject, *, space: str | None = None) -> Volume:
    """Carry an image of a subject to the MNI template's grid of 1 mm.

    Parameters
    ----------
    image : path, nibabel image, Volume or ndarray (x, y, z)
        An array lies on the scan's grid. Masks and label maps keep their values, and any other
        image is interpolated.
    subject : Result, Quantities or path
        What was made with ``mni=True``, its folder, or the folder of a segmentation.
    space : {'pet', 't1'}, optional
        Which of the two the image is aligned with. By default it is the scan if the image lies on
        the scan's grid, and else the T1 as its file has it.

    Returns
    -------
    Volume
        Of 197 x 233 x 189 voxels.

    Examples
    --------
    >>> slmm.to_mni("flair_on_t1.nii.gz", "sub-01").data.max()
    """
    transform, grid = _transform_of(subject)
    volume = inputs.as_volume(image, Volume(np.broadcast_to(0, grid.shape), grid.affine), "image")
    if _space_of(volume, grid, space) == "pet":
        return transform.carried(volume)
    in_file = transform.of_mri
    return (in_file if volume.registered is None else in_file.moved(volume.registered)).carried(
        volume
    )


def from_mni(image: Volume | ImageArgument, subject: Subject) -> Volume:
    """Carry an image from MNI space to a subject.

    Parameters
    ----------
    image : path, nibabel image or Volume
        On any grid of MNI space. Masks and label maps keep their values, and any other image is
        interpolated.
    subject : Result, Quantities or path
        What was made with ``mni=True``, its folder, or the folder of a segmentation.

    Returns
    -------
    Volume
        On the scan's grid, or for a segmentation on the T1's.

    Examples
    --------
    >>> lesion = slmm.from_mni("lesion_in_mni.nii.gz", "segmented")
    """
    if isinstance(image, np.ndarray):
        raise InputError("The image must be a path, a nibabel image or a Volume(data, affine).")
    transform, grid = _transform_of(subject)
    carried = transform.carried_back(inputs.as_volume(image, None, "image"), grid)
    return Volume(carried.data, carried.affine, carried.name, is_from_mni=True)


def _space_of(image: Volume, scan: Grid, stated: str | None) -> str:
    if stated is None:
        return "t1" if lies_with_mri(image.grid, None, scan) else "pet"
    if stated.lower() not in SPACES:
        raise InputError(f"The image's space is {' or '.join(SPACES)}, not '{stated}'.")
    return stated.lower()


def _transform_of(subject: Subject) -> tuple[MniTransform, Grid]:
    """With the grid of the scan, or of a segmentation's T1."""
    if isinstance(subject, Result | Quantities):
        if subject.mni is None or subject.grid is None:
            raise InputError(f"'{subject.name}' has no transform. Make it with mni=True.")
        return subject.mni, subject.grid
    folder = Path(subject)
    if folder.name == mni_folder.FOLDER and mni_folder.has_transform(folder.parent):
        folder = folder.parent
    if mni_folder.has_transform(folder):
        return mni_folder.read_transform(folder)
    if not (folder / TRANSFORM).is_file():
        raise InputError(
            f"{folder} holds no transform. Give a result that was made with --mni, or the folder "
            "of slmm segment."
        )
    with documents.opened(folder / RECORD, "segmentation") as record:
        affine = np.array(record["affine_from_mni"], float).reshape(4, 4)
        grid = Grid(record["grid"]["shape"], record["grid"]["affine"])
    whole = mni_folder.read_field(folder / TRANSFORM)
    return MniTransform.of_whole(whole, affine, np.nan, np.eye(4)), grid
