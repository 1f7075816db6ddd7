"""A subject's images, and which of them move with the MRI.

An image lies either in the scan's space or in the MRI's. Registration moves the latter, and only
this module decides which those are.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from napari_slmm.core.findings import Finding
from napari_slmm.core.grid import Grid
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.volume import Volume


def lies_with_mri(image: Grid, mri: Grid | None, scan: Grid) -> bool:
    """What lies on the scan's own grid was drawn on the scan, unless the MRI lies there too."""
    is_resliced = mri is not None and _is_on(mri, scan)
    return is_resliced or not _is_on(image, scan)


def needs_registration(mri: Volume, scan: Grid) -> bool:
    """Not if it has been registered or resliced, or if the scan is a single slice."""
    return mri.registered is None and not _is_on(mri.grid, scan) and min(scan.shape) > 1


def _is_on(image: Grid, scan: Grid) -> bool:
    return image.canonical.matches(scan.canonical)


@dataclass(frozen=True, eq=False)
class MriMove:
    """How a subject's MRI was moved onto the scan, so that later images can follow it.

    `matrix` takes the MRI's RAS millimetres to the scan's. `affines` are those of the images that
    were moved, as their files have them.
    """

    matrix: np.ndarray
    affines: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, images: Iterable[Volume]) -> "MriMove | None":
        """That of the first image that was moved, if any was."""
        moved = [one for one in images if one.registered is not None]
        if not moved:
            return None
        return cls(np.array(moved[0].registered), tuple(map(_affine_in_file, moved)))

    def follow(self, image: Volume, scan: Grid) -> Volume:
        """The image where it belongs on the scan, as far as its grid tells."""
        if image.registered is not None:
            # The fit of the anatomy may have refined the registration that this image has had.
            rest = self.matrix @ np.linalg.inv(image.registered)
            lags = self._knows(_affine_in_file(image)) and not np.allclose(rest, np.eye(4))
            return image.moved(rest) if lags else image
        if self._knows(image.affine):
            return image.moved(self.matrix)
        was_saved_moved = self._knows(np.linalg.inv(self.matrix) @ image.affine)
        if was_saved_moved or not lies_with_mri(image.grid, None, scan):
            return image
        return image.moved(self.matrix)

    def _knows(self, affine: np.ndarray) -> bool:
        return any(np.allclose(affine, one, atol=0.01) for one in self.affines)


def _affine_in_file(image: Volume) -> np.ndarray:
    assert image.registered is not None
    return np.linalg.inv(image.registered) @ image.affine


_ROLES = ("anatomy", "atlas", "roi", "mask", "reference", "mri")


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectImages:
    """The images that go with a scan. The `mri` and the `reference` do not enter the unmixing."""

    roi: Volume | None = None
    mask: Volume | None = None
    tissue_maps: dict[str, Volume] = field(default_factory=dict)
    anatomy: Volume | None = None
    atlas: Volume | None = None
    mri: Volume | None = None
    reference: Volume | None = None
    renamed: dict[str, str] = field(default_factory=dict)
    """The name under which each tissue of the maps is now known."""
    findings: tuple[Finding, ...] = ()
    """Of the steps that made them ready."""
    mni: MniTransform | None = None
    """Of the anatomy where it now lies, if the maps are wanted in MNI space."""

    @property
    def volumes(self) -> list[Volume]:
        """Each once, and first those that guide the unmixing."""
        given = (self.anatomy, *self.tissue_maps.values(), *(getattr(self, n) for n in _ROLES))
        return list(dict.fromkeys(one for one in given if one is not None))

    @property
    def has_anatomy(self) -> bool:
        return self.anatomy is not None or {"gray", "white"} <= set(self.tissue_maps)

    @property
    def segmented(self) -> Volume | None:
        """The labels that `segment` made, if they are among them."""
        return next((one for one in (self.anatomy, self.atlas) if one and one.segmented), None)

    def is_resliced_to(self, scan: Grid) -> bool:
        return _is_on(self.volumes[0].grid, scan)

    def in_space_of(self, mri: Volume, scan: Grid) -> list[Volume]:
        """Those that move when `mri` does, which may be any of the MRI's maps."""
        return [one for one in self.volumes if lies_with_mri(one.grid, mri.grid, scan)]

    def moved_with_anatomy(self, matrix: np.ndarray, scan: Grid) -> "SubjectImages":
        moving = self.in_space_of(self.volumes[0], scan)
        moved = self.changed(lambda one: one.moved(matrix) if one in moving else one)
        return replace(moved, mni=self.mni and self.mni.moved(matrix))

    def changed(self, change: Callable[[Volume], Volume]) -> "SubjectImages":
        """With each image changed. One that has two roles stays one."""
        new = {one: change(one) for one in self.volumes}
        images: dict = {role: new.get(getattr(self, role)) for role in _ROLES}
        maps = {tissue: new[one] for tissue, one in self.tissue_maps.items()}
        return replace(self, tissue_maps=maps, **images)
