"""Subcommands that make a scan and its MRI ready."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import napari_slmm as slmm
from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar, say
from napari_slmm.core.errors import InputError


@o.taking(o.READING | o.some(o.SETTINGS, "drop_frames"))
def realign(
    pet: o.Pet,
    out: Annotated[Path, Option(metavar="FILE", help="The .nii.gz file to write.")],
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Correct a scan for the motion of the head, and save the motion beside it."""
    from napari_slmm.pipeline.realign import outputs

    outputs(out, pet, overwrite=overwrite)
    with progress_bar():
        drop_frames = given.pop("drop_frames", None)
        scan = slmm.load_pet(pet, **given)
        realigned = slmm.realign(scan, drop_frames=drop_frames)
        realigned.save(out, overwrite=overwrite)
    print(f"{realigned.note} Saved in {out}")


@o.taking(o.READING)
def register(
    mri: Annotated[Path, Argument(metavar="MRI", help="A T1 or other anatomical image.")],
    to: Annotated[Path, Option(metavar="PET", help="The scan.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the moved images.")],
    also: Annotated[
        list[Path] | None, Option(metavar="IMAGE", help="Moves with the MRI. Repeatable.")
    ] = None,
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Register an MRI to a scan. Each image keeps its voxels, and gets a new affine."""
    from napari_slmm.io.loading import read_pet
    from napari_slmm.pipeline.register import outputs

    with progress_bar():
        images = [slmm.load_image(path) for path in (mri, *(also or ()))]
        outputs(images, out, overwrite=overwrite)
        registration = slmm.register(images[0], read_pet(to, **given), also=images[1:])
        registration.save(out, overwrite=overwrite)
    print(f"{registration.note} Saved in {out}")


def segment(
    t1: Annotated[
        Path, Argument(metavar="T1", help="A T1-weighted MRI: an image, or a DICOM folder.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    roi: Annotated[
        Path | None, Option(metavar="MASK", help="A lesion mask. It is labelled as in health.")
    ] = None,
    series: Annotated[str | None, Option(metavar="N", help="The DICOM series to read.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Segment a T1 into tissues and FreeSurfer's regions, and map it to MNI space.

    The network is brainchop's. It is downloaded on first use, unless SLMM_MODELS names its folder.
    """
    from napari_slmm.pipeline.segment import PICTURE, check_destination

    check_destination(out, overwrite=overwrite)
    with progress_bar():
        found = slmm.segment(slmm.load_image(t1, series=series), roi)
        found.save(out, overwrite=overwrite)
    for note in found.notes:
        say(f"Note: {note}")
    print_table([(check.step, check.finding) for check in found.checks])
    print(f"Saved in {out}. Look at {PICTURE}.")


def mni(
    image: Annotated[Path, Argument(metavar="IMAGE", help="Any 3D image, mask or label map.")],
    transform: Annotated[
        Path, Option(metavar="DIR", help="A result that was made with --mni, or a segmentation.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The .nii.gz file to write.")],
    space: Annotated[
        str | None,
        Option(
            metavar="pet|t1",
            help="What the image is aligned with. Default: the scan if it lies on that grid.",
        ),
    ] = None,
    inverse: Annotated[
        bool, Option("--inverse", help="Carry an image from MNI space to the subject.")
    ] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Carry an image of a subject to MNI space, or one from there to the subject."""
    from napari_slmm.io import atomic, files
    from napari_slmm.io.images.nifti import write_nifti

    if files.split_name(out)[1] not in files.NIFTI:
        raise InputError(f"{out} must end in .nii or .nii.gz.")
    if inverse and space:
        raise InputError("--space does not go with --inverse, whose image lies in MNI space.")
    atomic.check_outputs([out], [image], overwrite=overwrite)
    with progress_bar():
        if inverse:
            carried = slmm.from_mni(image, transform)
        else:
            carried = slmm.to_mni(image, transform, space=space)
        with atomic.new_file(out, overwrite=overwrite) as draft:
            write_nifti(draft, carried.data, carried.grid, compress=out.suffix.lower() == ".gz")
    print(f"Saved {out}")
