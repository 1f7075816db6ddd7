"""MNI space: the template, and the transform between it and a T1."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from napari_slmm.core.grid import Grid, coarsened, resample
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.volume import Volume
from napari_slmm.io.images.nifti import read_nifti
from napari_slmm.preparation import itk
from napari_slmm.preparation.mri.registration import Target, rough_pose

SPACE = "MNI152NLin2009aSym"
"""As BIDS names it."""
# The template is larger than most brains.
USUAL_SCALE = 0.92
BRAIN_LEVEL = 0.2
"""The template's T1 is brighter than this within the brain."""
MIDDLE = np.array([0.0, -22.0, 10.0])
"""Of the brain, in mm."""
_FILES = {"t1": "t1", "gray": "gm", "white": "wm"}


@cache
def template(kind: str) -> Volume:
    """The 1 mm MNI152 't1', 'gray' or 'white' image that nilearn's wheel holds, from 0 to 1."""
    # Importing nilearn takes longer than all that is done with the template.
    spec = find_spec("nilearn")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "datasets" / "data"
    stored = read_nifti(next(folder.glob(f"mni_icbm152_{_FILES[kind]}_*.nii.gz")))
    values = stored.data[..., 0].astype(np.float32)
    return Volume(values / values.max(), stored.affine, f"MNI152 {kind}", space=4)


def upright_pose(t1: Volume) -> np.ndarray:
    """The rigid matrix that lays a head, in any pose, over the template at its usual size."""
    values, grid = coarsened(template("t1").data, template("t1").grid, 4.0)
    target = Volume(values, np.diag([USUAL_SCALE] * 3 + [1]) @ grid.affine, "the MNI template")
    return rough_pose(t1, Target(target, values > BRAIN_LEVEL, np.zeros(values.shape, bool)))


def fit_template(image: np.ndarray, grid: Grid) -> np.ndarray:
    """The affine from MNI's mm to those of an upright T1, whose white matter is about 1."""
    target, mni = coarsened(template("t1").data, template("t1").grid, 4.0)
    values, coarse = coarsened(image.clip(0, 1.2), grid, 4.0)
    transform = itk.affine(np.diag([USUAL_SCALE] * 3 + [1]), MIDDLE)
    method = itk.new_registration(transform, 2.0, 0.1, 60, 0.7)
    method.SetMetricAsCorrelation()
    method.SetMetricUseFixedImageGradientFilter(False)
    # The template has no scalp, but CSF and skull are as dark as its background.
    compared = ndimage.binary_dilation(target > BRAIN_LEVEL)
    method.SetMetricFixedMask(itk.to_itk(compared.astype(np.uint8), mni))
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(0.5, seed=1)
    itk.run(method, itk.to_itk(target, mni), itk.to_itk(values, coarse))
    return itk.matrix_of(transform)


def template_on(kind: str, affine: np.ndarray, grid: Grid) -> np.ndarray:
    """The template where an `affine` from MNI's mm puts it."""
    image = template(kind)
    return itk.on_grid(image.data, Grid(image.grid.shape, affine @ image.affine), grid)


@dataclass(frozen=True, eq=False)
class MniTransform:
    """The point p of MNI space lies at `affine` @ (p + `displacement`(p)) in the T1's RAS mm.

    `displacement` (3, x, y, z) is in mm, on the `grid`. `likeness` is the correlation between the
    template's tissues and the T1's, once those are carried there.
    """

    affine: np.ndarray
    displacement: np.ndarray
    likeness: float

    @cached_property
    def grid(self) -> Grid:
        """The template's, at 2 mm."""
        fine = template("t1").grid
        return Grid(
            self.displacement.shape[1:],
            fine.affine @ from_matvec(2 * np.eye(3), [0.5] * 3),
            fine.space,
        )

    def from_mni(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) in the T1's mm."""
        return apply_affine(self.affine, points + self._displacement_at(points))

    def to_mni(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) in MNI mm, by fixed-point iteration."""
        target = found = apply_affine(np.linalg.inv(self.affine), points)
        for _ in range(_INVERSE_STEPS):
            found = found + 0.7 * (target - found - self._displacement_at(found))
        return found

    def whole_displacement(self) -> np.ndarray:
        """(3, x, y, z): from each voxel of the `grid` to its place in the T1, with the affine."""
        points = apply_affine(self.grid.affine, np.moveaxis(np.indices(self.grid.shape), 0, -1))
        places = apply_affine(self.affine, points + np.moveaxis(self.displacement, 0, -1))
        return np.moveaxis(places - points, -1, 0)

    def _displacement_at(self, points: np.ndarray) -> np.ndarray:
        at = apply_affine(np.linalg.inv(self.grid.affine), points).T
        parts = (
            ndimage.map_coordinates(one, at, order=1, mode="nearest") for one in self.displacement
        )
        return np.column_stack(list(parts))

    def carried(self, image: Volume, *, is_labels: bool = False) -> Volume:
        """An image in the T1's space, on the template's grid."""
        grid = template("t1").grid
        both = sitk.CompositeTransform(
            [itk.affine(self.affine), itk.displacement(self.displacement, self.grid)]
        )
        values = image.whole_labels() if is_labels else image.data.astype(np.float32)
        moved = sitk.Resample(
            itk.to_itk(values, image.grid),
            itk.to_itk(np.zeros(grid.shape, np.uint8), grid),
            both,
            sitk.sitkNearestNeighbor if is_labels else sitk.sitkLinear,
        )
        return Volume(itk.from_itk(moved), grid.affine, image.name, space=grid.space)


_INVERSE_STEPS = 6
# How bright gray matter is drawn, with white matter at 1.
_GRAY = 0.6
# For each level of the demons: the voxel size in mm, the iterations, and the SD in voxels by which
# the displacement is smoothed.
_LEVELS = ((8.0, 20, 0.8), (4.0, 30, 1.0), (2.0, 12, 1.2))


def find_transform(
    gray: Volume, white: Volume, start: np.ndarray, lesion: np.ndarray | None = None
) -> MniTransform:
    """From a brain's tissue fractions, and an affine from MNI's mm that is roughly right.

    The (x, y, z) `lesion` on their grid is given the template's own tissue, and so pulls nowhere.
    """
    own, grid = coarsened(_GRAY * gray.data + white.data, gray.grid, 2.0)
    drawn = _GRAY * template("gray").data + template("white").data
    target, mni = coarsened(drawn, template("gray").grid, 2.0)
    is_lesion = np.zeros_like(own) if lesion is None else coarsened(lesion, gray.grid, 2.0)[0]
    affine = start @ _affine(
        target, mni, own, Grid(grid.shape, np.linalg.inv(start) @ grid.affine), is_lesion
    )
    placed = Grid(grid.shape, np.linalg.inv(affine) @ grid.affine)
    own, is_lesion = (resample(one, placed, mni) for one in (own, is_lesion))
    field = None
    for size, iterations, smoothing in _LEVELS:
        fixed, moving, hidden = (_smoothed(one, mni, size) for one in (target, own, is_lesion))
        field = _demons(fixed, moving, hidden, field, iterations, smoothing)
    moved = itk.from_itk(sitk.Resample(moving, sitk.DisplacementFieldTransform(sitk.Image(field))))
    is_brain = (np.maximum(moved, target) > 0.2) & (is_lesion < 0.1)
    likeness = float(np.corrcoef(moved[is_brain], target[is_brain])[0, 1])
    return MniTransform(affine, itk.from_itk(field).astype(np.float32), likeness)


def _smoothed(values: np.ndarray, grid: Grid, size: float) -> sitk.Image:
    coarse, own = coarsened(values, grid, size)
    return itk.to_itk(ndimage.gaussian_filter(coarse, 0.5), own)


def _affine(
    target: np.ndarray, mni: Grid, own: np.ndarray, grid: Grid, is_lesion: np.ndarray
) -> np.ndarray:
    """From MNI's mm to those of a brain that already lies over the template."""
    transform = itk.affine(np.eye(4), MIDDLE)
    for size in (8.0, 4.0):
        method = itk.new_registration(transform, size / 3, size / 40, 60, 0.7)
        method.SetMetricAsMeanSquares()
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricSamplingStrategy(method.REGULAR)
        method.SetMetricSamplingPercentage(1.0 if size > 4 else 0.2, seed=1)
        method.SetMetricMovingMask(itk.to_itk((is_lesion < 0.1).astype(np.uint8), grid))
        itk.run(method, _smoothed(target, mni, size), _smoothed(own, grid, size))
    return itk.matrix_of(transform)


# The lesion is given the template's tissue anew after this many iterations.
_ROUND = 6


def _demons(
    fixed: sitk.Image,
    moving: sitk.Image,
    is_lesion: sitk.Image,
    start: sitk.Image | None,
    iterations: int,
    smoothing: float,
) -> sitk.Image:
    """Diffeomorphic demons (Vercauteren et al., NeuroImage 45, 2009)."""
    if start is None:
        field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64)
        field.CopyInformation(fixed)
    else:
        field = sitk.Resample(start, fixed, useNearestNeighborExtrapolator=True)
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetStandardDeviations(smoothing)
    demons.SetUseFirstOrderExp(True)
    demons.SetMaximumRMSError(0)
    demons.SetNumberOfIterations(_ROUND)
    for _ in range(iterations // _ROUND):
        checkpoint()
        warp = sitk.DisplacementFieldTransform(sitk.Image(field))
        hidden, seen = sitk.Resample(is_lesion, warp), sitk.Resample(moving, warp)
        field = demons.Execute(fixed + hidden * (seen - fixed), moving, field)
    return field
