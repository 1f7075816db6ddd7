"""Bringing an MRI, and the images drawn on it, to where the head lies in the PET scan."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from nibabel.affines import apply_affine

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Check
from napari_slmm.core.motion import mean_displacement
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io import atomic, files
from napari_slmm.io.files import PathArgument
from napari_slmm.io.images.nifti import copy_with_grid, write_nifti
from napari_slmm.io.loading import ImageArgument
from napari_slmm.io.text import read_json
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import ScanArgument, VolumeArgument
from napari_slmm.preparation.summaries import first_minutes

if TYPE_CHECKING:
    from napari_slmm.preparation.mri.registration import Match

RECORD = "registration.json"
# In nats. Images of one head share far more information than this once they are aligned.
_LEAST_INFORMATION = 0.08


@dataclass(frozen=True, eq=False)
class Registration:
    """What `register` gives.

    Attributes
    ----------
    matrix : ndarray (4, 4)
        Takes the MRI's RAS millimetres to the PET's.
    images : tuple of Volume
        The MRI and then those that went with it: the same voxels, with new affines.
    target : Volume
        The PET image that it was fitted to.
    distance : float
        How far the head moved on average, in mm.
    information : float
        The mutual information, in nats.
    warnings : tuple of str
        If the two do not seem to show the same head.
    check : Check
        How well they fit.

    Examples
    --------
    >>> slmm.register("t1.nii.gz", "pet.nii.gz").save("registered")
    """

    matrix: np.ndarray
    images: tuple[Volume, ...]
    target: Volume
    distance: float
    information: float
    warnings: tuple[str, ...]
    check: Check

    @property
    def note(self) -> str:
        turn = np.degrees(np.arccos(np.clip((np.trace(self.matrix[:3, :3]) - 1) / 2, -1, 1)))
        name = self.images[0].name
        return f"'{name}' moved by {self.distance:.1f} mm, and turned {turn:.1f} degrees."

    def moved(self, image: Volume) -> Volume:
        """A further image in the MRI's space, as it would be among the `images`."""
        return _moved(image, self.matrix, self.target, self.check, self.warnings)

    @documented
    def save(self, folder: PathArgument, *, overwrite: bool = False) -> list[Path]:
        """Write each image under its own name, and the matrix in registration.json.

        Parameters
        ----------
        folder : path
            It is made if need be.
        {overwrite}

        Returns
        -------
        list of pathlib.Path
            The images' files.
        """
        check = partial(outputs, self.images, Path(folder), overwrite=overwrite)
        paths = check()
        report("Saving")
        own = {RECORD, *(path.name for path in paths), *_earlier_images(Path(folder), self.images)}
        with atomic.new_folder(Path(folder), RECORD, own.__contains__, check) as draft:
            self._write(draft, paths)
        return paths

    def _write(self, folder: Path, paths: list[Path]) -> None:
        for image, path in zip(self.images, paths, strict=True):
            if source := _nifti_source(image):
                copy_with_grid(source, folder / path.name, image.grid)
            else:
                write_nifti(folder / path.name, image.data, image.grid)
        record = {
            "format": "napari-slmm registration",
            "format_version": 1,
            "target": self.target.source or self.target.name,
            "images": [path.name for path in paths],
            "matrix": self.matrix.tolist(),
            "mutual_information": self.information,
            "check": self.check.record,
            "note": self.note,
            "warnings": self.warnings,
        }
        (folder / RECORD).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def _earlier_images(folder: Path, images: Sequence[Volume]) -> list[str]:
    """Those that an earlier run moved by another matrix, unless they are this one's inputs."""
    listed = read_json(folder / RECORD).get("images") if (folder / RECORD).is_file() else []
    given = {Path(image.source).resolve() for image in images if image.source}
    names = [Path(str(name)).name for name in listed] if isinstance(listed, list) else []
    return [name for name in names if (folder / name).resolve() not in given]


@documented
def register(
    mri: Volume | ImageArgument,
    to: ScanArgument | Volume,
    *,
    also: Sequence[VolumeArgument] = (),
    progress: Listener | None = None,
) -> Registration:
    """Register an MRI rigidly to a PET scan, by mutual information.

    Parameters
    ----------
    mri : path, nibabel image or Volume
        A T1 or other anatomical image.
    to : path, nibabel image, Scan or Volume
        The scan, whose first minutes are the target, or a 3D PET image.
    also : sequence of path, nibabel image, Volume or ndarray (x, y, z), optional
        Images in the MRI's space, which move with it. An array lies on the MRI's grid.
    {progress}

    Returns
    -------
    Registration
        The images with their new affines. No voxel is resampled.

    Examples
    --------
    >>> t1, lesion = slmm.register("t1.nii.gz", "pet.nii.gz", also=["lesion.nii.gz"]).images
    """
    from napari_slmm.preparation.mri.registration import Target, find_pose, judge

    with reporting_to(progress), quiet_blas:
        if isinstance(mri, np.ndarray):
            raise InputError("The MRI must be a path, a nibabel image or a Volume(data, affine).")
        moving = inputs.as_volume(mri, None, "MRI")
        images = [moving, *(inputs.as_volume(one, moving, "image") for one in also)]
        target, half = (to, None) if isinstance(to, Volume) else _early_image(inputs.as_scan(to))
        compared = Target.of(target)
        matrix, information = find_pose(moving, compared)
        report("Judging the match")
        match = judge(moving.moved(matrix), compared, half)
    warning = _warning(moving.name, target.name, information, match)
    warnings = (warning,) if warning else ()
    warn_all(warnings)
    check = Check("Registration", f"The two share {information:.2f} nats", information, not warning)
    if match:
        said = f"The MRI explains {match.explained:.0%} of the scan's detail"
        check = check._replace(finding=said, value=match.explained)
    points = apply_affine(target.affine, np.argwhere(compared.head)[::20])
    moved = tuple(_moved(one, matrix, target, check, warnings) for one in images)
    distance = mean_displacement(np.linalg.inv(matrix), points)
    return Registration(matrix, moved, target, distance, information, warnings, check)


def _moved(
    image: Volume, matrix: np.ndarray, target: Volume, check: Check, warnings: tuple[str, ...]
) -> Volume:
    return replace(image.moved(matrix), space=target.space, check=check, warnings=warnings)


def _warning(mri: str, pet: str, information: float, match: "Match | None") -> str | None:
    if match and match.is_swapped:
        return (
            f"'{mri}' fits '{pet}' better with left and right swapped: its mirror image explains "
            f"{match.mirrored:.0%} of the scan's detail, and it only {match.explained:.0%}. One of "
            "the two is mirrored. Find out which before you go on (--flip x turns the scan)."
        )
    if match and match.is_poor:
        return (
            f"'{mri}' does not fit '{pet}' well: it explains {match.explained:.0%} of the scan's "
            "detail, hardly more than its mirror image. Either the registration has failed, or it "
            "is another person's. Look at the outlines."
        )
    if information < _LEAST_INFORMATION:
        return (
            f"'{mri}' does not fit '{pet}' well, even at best. Check that they show the same "
            "head, and look at the outlines."
        )
    return None


def _early_image(scan: Scan) -> tuple[Volume, np.ndarray]:
    """A head that moves later lies, in these minutes, where realigning will put it."""
    image, half = map(scan.grid.from_stack, first_minutes(scan))
    return Volume(image, scan.affine, scan.name, scan.source, space=scan.space), half


def _nifti_source(image: Volume) -> Path | None:
    is_nifti = image.source and files.split_name(Path(image.source))[1] in files.NIFTI
    return Path(str(image.source)) if is_nifti and image.labels is None else None


def outputs(images: Sequence[Volume], folder: Path, *, overwrite: bool) -> list[Path]:
    """Where the images go, once it is clear that they may be written."""
    sources = map(_nifti_source, images)
    names = [
        source.name if source else f"{Path(image.name).name}.nii.gz"
        for source, image in zip(sources, images, strict=True)
    ]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two of the images would both be saved as {twice[0]}. Rename one.")
    paths = [folder / name for name in names]
    given = [Path(image.source) for image in images if image.source]
    atomic.check_outputs([*paths, folder / RECORD], given, overwrite=overwrite)
    return paths
