"""Making the MRI ready: registering it, segmenting it, and finding its place in MNI space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import Grid
from napari_slmm.core.options import MNI, InputOptions
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import SubjectImages, needs_registration
from napari_slmm.core.threads import beside
from napari_slmm.core.volume import Volume
from napari_slmm.pipeline.steps.normalising import (
    Brain,
    atlas_space_for,
    from_mni_if_there,
    may_lie_in_mni,
)
from napari_slmm.preparation.mri.anatomy import with_atlas_as_anatomy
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
    mni: bool = False,
    atlas_space: str | None = None,
    is_automatic: bool = False,
) -> ReadyImages:
    """A step that is left at None is done if the run `is_automatic` and the inputs need it."""
    declared = InputOptions(atlas_space=atlas_space).atlas_space
    space = atlas_space_for(declared, scan.name)
    grids = [scan.grid, *(one.grid for one in (images.mri, images.anatomy) if one)]
    grids += [one.grid for one in images.tissue_maps.values()]
    is_atlas_own = images.atlas is not None and not may_lie_in_mni(images.atlas, space, grids)
    if mni and is_atlas_own and images.mri is None and not images.has_anatomy:
        images = with_atlas_as_anatomy(images, settings)
    if (mni or space == MNI) and not images.has_anatomy:
        if images.mri is None or segment is False:
            raise InputError(
                "MNI space is reached by the subject's anatomy. Give a T1 to be segmented (--mri), "
                "or its labels (--anatomy) or tissue maps."
            )
        segment = True
    if images.mri is None and (segment or register):
        raise InputError(f"--{'segment' if segment else 'register'} needs the T1 (--mri).")
    if segment and images.has_anatomy:
        raise InputError("--segment makes the anatomy, and does not go with one that is given.")
    registration = None
    if images.mri is not None:
        if register is None:
            register = bool(is_automatic or segment) and needs_registration(images.mri, scan.grid)
        is_lacking = _lacks_anatomy(images, scan, settings, is_atlas_own=is_atlas_own)
        segmenting = _unchanged
        if segment or (segment is None and is_automatic and is_lacking):
            from napari_slmm.pipeline.segment import with_segmentation

            # Unless they are told otherwise, the published methods start as they were published.
            segmenting = partial(with_segmentation, as_atlas=not (segment or settings.is_auto))
        if register:
            registration, images = _registered(scan, images.mri, images, segmenting)
        else:
            images = segmenting(images)
    return ReadyImages(_with_mni(images, space, grids, is_wanted=mni), registration)


def _lacks_anatomy(
    images: SubjectImages, scan: Scan, settings: Settings, *, is_atlas_own: bool
) -> bool:
    if images.has_anatomy or min(scan.grid.shape) == 1:
        return False
    if images.atlas is None or not is_atlas_own:
        return images.atlas is None or settings.is_auto
    return settings.is_auto and not has_freesurfers_tissues(images.atlas)


def _with_mni(
    images: SubjectImages, space: str | None, grids: list[Grid], *, is_wanted: bool
) -> SubjectImages:
    """With any atlas of MNI space on the subject, and with the transform only if it `is_wanted`."""
    messages = Messages(list(images.findings))
    find_brain = cache(lambda: Brain.of_images(images, images.mni))
    atlas, reference = from_mni_if_there(
        images.atlas, images.reference, space, grids, find_brain, messages
    )
    brain = find_brain() if is_wanted else None
    if is_wanted and brain is None:
        messages.warn("anatomy", "Without an anatomy, there are no maps in MNI space.")
    return replace(
        images,
        atlas=atlas,
        reference=reference,
        mni=brain.transform if brain else None,
        findings=tuple(messages.findings),
    )


def _unchanged(images: SubjectImages) -> SubjectImages:
    return images


def _registered(
    scan: Scan,
    mri: Volume,
    images: SubjectImages,
    segmenting: Callable[[SubjectImages], SubjectImages],
) -> tuple["Registration", SubjectImages]:
    """The T1 is segmented meanwhile, unless that needs a lesion mask that was drawn on the scan."""
    from napari_slmm.pipeline.register import register

    along = [one for one in images.in_space_of(mri, scan.grid) if one is not mri]
    stayed = [one for one in images.volumes if one is not mri and one not in along]
    meanwhile, later = (
        (_unchanged, segmenting) if images.roi in stayed else (segmenting, _unchanged)
    )
    with muted(), beside(register, mri, scan, also=along) as registering:
        segmented = meanwhile(images)
        found = registering()
    moved = dict(zip([mri, *along], found.images, strict=True))
    moved |= {one: found.moved(one) for one in segmented.volumes if one not in images.volumes}
    messages = Messages(list(segmented.findings))
    messages.note(
        "registration",
        found.note,
        *(f"'{one.name}' lies on the scan's grid, and stayed." for one in stayed),
    )
    images = replace(
        segmented.changed(lambda one: moved.get(one, one)),
        mni=segmented.mni and segmented.mni.moved(found.matrix),
        findings=tuple(messages.findings),
    )
    return found, later(images)
