"""The lesion mask and the anatomy, where they lie on a result or on a scan that is not unmixed."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.core.regions import Compartments, Legend
from napari_slmm.core.result import Result
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.preparation.mri.fitting import Anatomy
from napari_slmm.pvc.compartments import lesion_fraction


@dataclass(frozen=True, eq=False)
class LesionMask:
    """(z, y, x): the voxels that are `marked`, and the `fraction` of each that the mask fills."""

    marked: np.ndarray
    fraction: np.ndarray

    @classmethod
    def of(cls, result: Result) -> "LesionMask | None":
        if result.roi is None or not result.roi.any():
            return None
        marked = result.grid.to_stack(result.roi)
        if result.regions is None:
            return cls(marked, marked.astype(np.float32))
        return cls(marked, lesion_fraction(result.regions.compartments).reshape(marked.shape))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlacedImages:
    """A subject's `images` on a scan that is not unmixed.

    There are `compartments` if the `anatomy` fits the scan, and a `legend` if they have labels.
    """

    images: SubjectImages
    lesions: LesionMask | None = None
    anatomy: Anatomy | None = None
    compartments: Compartments | None = None
    legend: Legend | None = None
