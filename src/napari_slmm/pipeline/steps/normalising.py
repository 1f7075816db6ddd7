"""Spatial normalisation of a given anatomy, and carrying an atlas from MNI space to the subject."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import Grid, coarsened, resample_mean
from napari_slmm.core.mni import MNI_CODE, MniTransform
from napari_slmm.core.options import MNI, SUBJECT
from napari_slmm.core.progress import report
from napari_slmm.core.result import Result
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Volume
from napari_slmm.io.saved.cache import digest_of, remembered
from napari_slmm.preparation.mri.atlas_fit import AtlasFit
from napari_slmm.preparation.mri.segmentations import readings_of
from napari_slmm.quantification.fitted import matter_of, model_of

_NAMED_MNI = re.compile(r"(?<![a-z])(mni|icbm)", re.IGNORECASE)
# In mm: the fields of view of FSL's and SPM's templates, SPM's normalised images, and ICBM's 2009.
_MNI_FIELDS = ((182, 218, 182), (158, 190, 158), (158, 190, 137), (197, 233, 189), (193, 229, 193))
# In mm: as fine as the warp.
_VOXEL = 2.0


@dataclass(frozen=True, eq=False)
class Brain:
    """A subject's tissue fractions and lesion, on a grid where the MRI's file puts them.

    `moved` is how far registration has taken them from there.
    """

    gray: np.ndarray
    white: np.ndarray
    lesion: np.ndarray
    grid: Grid
    moved: np.ndarray | None = None
    known: MniTransform | None = None
    """Its transform, if that has been found before."""

    @classmethod
    def of_images(cls, images: SubjectImages, known: MniTransform | None) -> "Brain | None":
        maps = {name: images.tissue_maps.get(name) for name in ("gray", "white")}
        labels = images.anatomy or images.segmented
        if labels is not None and None in maps.values():
            reading = readings_of(labels)[0]
            maps = {name: reading.mask(name) for name in maps}
        gray, white = maps.values()
        if gray is None or white is None:
            return None
        grid = coarsened(gray.data, gray.grid, _VOXEL)[1]
        lesion = np.zeros(grid.shape, np.float32)
        if images.roi is not None:
            lesion = resample_mean(images.roi.filled.astype(np.float32), images.roi.grid, grid)
        back = np.eye(4) if gray.registered is None else np.linalg.inv(gray.registered)
        still = Grid(grid.shape, back @ grid.affine)
        fractions = gray.fraction_on(grid), white.fraction_on(grid)
        return cls(*fractions, lesion, still, gray.registered, known)

    @classmethod
    def of_result(cls, result: Result) -> "Brain | None":
        """By the anatomy that guided it, as its regional fit has kept that."""
        fit = result.regions
        if fit is None and result.mni is None:
            return None
        gray, white = model_of(result).domain.unpack(matter_of(result, fit))
        grid = result.grid.canonical
        lesion = np.zeros_like(gray) if result.roi is None else result.grid.to_stack(result.roi)
        # Whatever is given with the anatomy gets its last small move again.
        back = np.linalg.inv(fit.motion) if fit else np.eye(4)
        known = result.mni and result.mni.moved(back)
        return cls(gray.T, white.T, lesion.T, Grid(grid.shape, back @ grid.affine), None, known)

    @cached_property
    def transform(self) -> MniTransform:
        """For the brain where it now lies."""
        if self.known is not None:
            return self.known
        from napari_slmm.preparation.mni import transform_of_tissues

        report("Mapping the anatomy to MNI space")
        gray, white = (Volume(one, self.grid.affine) for one in (self.gray, self.white))
        maps = (np.rint(100 * one).astype(np.uint8) for one in (self.gray, self.white, self.lesion))
        key = digest_of(*maps, self.grid.affine.round(3) + 0)
        found = remembered(
            MniTransform, key, lambda: transform_of_tissues(gray, white, self.lesion)
        )
        return found if self.moved is None else found.moved(self.moved)

    def explained_by(self, labels: Volume) -> float:
        """The fraction of its tissues' variance that lies between the labels."""
        return self._fit.explained(labels)

    @cached_property
    def _fit(self) -> AtlasFit:
        grid = self.grid
        if self.moved is not None:
            grid = Grid(grid.shape, self.moved @ grid.affine)
        gray, white = grid.to_stack(self.gray), grid.to_stack(self.white)
        return AtlasFit(np.array([gray, gray + white]), gray + white > 0.5, grid.canonical)


def may_lie_in_mni(image: Volume, space: str | None, subjects: Iterable[Grid]) -> bool:
    """By what is declared of it, or else by its file. `subjects` are the subject's own grids."""
    if image.is_from_mni or image.segmented or space == SUBJECT:
        return False
    if space == MNI:
        return True
    own, grids = _in_file(image).grid, list(subjects)
    if any(own.canonical.matches(grid.canonical) for grid in grids):
        return False
    is_coded = image.space == MNI_CODE and all(grid.space != MNI_CODE for grid in grids)
    return is_named_mni(image.name) or _has_mni_field(own) or is_coded


def is_named_mni(name: str) -> bool:
    return bool(_NAMED_MNI.search(name))


def atlas_space_for(declared: str | None, scan_name: str) -> str | None:
    """A scan that has been normalised already shares its space with an atlas of MNI's."""
    return declared or (SUBJECT if is_named_mni(scan_name) else None)


def _has_mni_field(grid: Grid) -> bool:
    extent = grid.canonical.shape * grid.canonical.voxel_size
    return any(np.allclose(extent, field, atol=2.1) for field in _MNI_FIELDS)


def from_mni_if_there(
    atlas: Volume | None,
    reference: Volume | None,
    space: str | None,
    subjects: list[Grid],
    find_brain: Callable[[], Brain | None],
    messages: Messages,
) -> tuple[Volume | None, Volume | None]:
    """The atlas and the reference, each carried to the subject if it lies in MNI space."""
    # What is declared of the atlas holds for a reference on its grid.
    is_alike = atlas is None or (reference is not None and reference.grid.matches(atlas.grid))
    spaces = {reference: space if is_alike else None, atlas: space}
    found = {
        image: declared
        for image, declared in spaces.items()
        if image is not None and may_lie_in_mni(image, declared, subjects)
    }
    brain = find_brain() if found else None
    # With no anatomy to tell, a subject on such a grid is taken to lie there too.
    if brain is None and space is None and any(map(_has_mni_field, subjects)):
        return atlas, reference
    carried = {image: _on_subject(image, one, brain, messages) for image, one in found.items()}
    return atlas and carried.get(atlas, atlas), reference and carried.get(reference, reference)


def _on_subject(
    image: Volume, space: str | None, brain: Brain | None, messages: Messages
) -> Volume:
    if brain is None:
        lack = "and only an anatomy can carry it to the subject. Give a T1 with --segment"
        if space == MNI:
            raise InputError(f"'{image.name}' lies in MNI space, {lack}.")
        if is_named_mni(image.name):
            messages.warn(
                "atlas",
                f"By its name '{image.name}' lies in MNI space, {lack}. It was used where it lies, "
                "as with --atlas-space subject.",
            )
        return image
    transform = brain.transform
    carried = transform.carried_back(_in_file(image), transform.grid_around_brain())
    if space is None and brain.explained_by(image) > brain.explained_by(carried):
        return image
    how = "" if space else " It was recognised as such; --atlas-space subject leaves it as it is."
    messages.note(
        "atlas",
        f"'{image.name}' lies in MNI space, and was carried to the subject. Its borders are the "
        f"template's, and a few mm from the subject's own.{how}",
    )
    return replace(carried, registered=brain.moved, is_from_mni=True)


def _in_file(image: Volume) -> Volume:
    """Where its file puts it."""
    if image.registered is None:
        return image
    affine = np.linalg.inv(image.registered) @ image.affine
    return replace(image, affine=affine, registered=None, check=None, warnings=())
