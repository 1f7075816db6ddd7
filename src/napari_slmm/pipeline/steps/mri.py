"""Making the MRI ready: registering it, and segmenting it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.findings import Messages
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import SubjectImages, needs_registration
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mri.segmentations import has_freesurfers_tissues

if TYPE_CHECKING:
    from napari_slmm.pipeline.register import Registration


@dataclass(frozen=True, eq=False)
class ReadyImages:
    """A subject's `images`, and their registration if there was one."""

    images: SubjectImages
    registration: "Registration | None" = None


def with_mri_ready(
    scan: Scan,
    images: SubjectImages,
    settings: Settings,
    *,
    register: bool | None,
    segment: bool | None,
    is_automatic: bool = False,
) -> ReadyImages:
    """A step that is left at None is done if the run `is_automatic` and the inputs need it."""
    if images.mri is None:
        if segment or register:
            raise InputError(f"--{'segment' if segment else 'register'} needs the T1 (--mri).")
        return ReadyImages(images)
    if segment and images.has_anatomy:
        raise InputError("--segment makes the anatomy, and does not go with one that is given.")
    if register is None:
        register = bool(is_automatic or segment) and needs_registration(images.mri, scan.grid)
    registration = None
    if register:
        registration, images = _registered(scan, images.mri, images)
    if segment or (segment is None and is_automatic and _lacks_anatomy(images, scan, settings)):
        from napari_slmm.pipeline.segment import with_segmentation

        # Unless they are told otherwise, the published methods start as they were published.
        images = with_segmentation(images, as_atlas=not (segment or settings.is_auto))
    return ReadyImages(images, registration)


def _lacks_anatomy(images: SubjectImages, scan: Scan, settings: Settings) -> bool:
    if images.has_anatomy or min(scan.grid.shape) == 1:
        return False
    return images.atlas is None or (settings.is_auto and not has_freesurfers_tissues(images.atlas))


def _registered(
    scan: Scan, mri: Volume, images: SubjectImages
) -> tuple["Registration", SubjectImages]:
    from napari_slmm.pipeline.register import register

    along = [one for one in images.in_space_of(mri, scan.grid) if one is not mri]
    with muted():
        found = register(mri, scan, also=along)
    moved = dict(zip([mri, *along], found.images, strict=True))
    stayed = [one for one in images.volumes if one not in moved]
    messages = Messages(list(images.findings))
    messages.note(
        "registration",
        found.note,
        *(f"'{one.name}' lies on the scan's grid, and stayed." for one in stayed),
    )
    return found, replace(
        images.changed(lambda one: moved.get(one, one)), findings=tuple(messages.findings)
    )
