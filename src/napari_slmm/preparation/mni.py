"""The MNI template, and finding the transform between it and a brain."""

from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from nibabel.affines import from_matvec
from scipy import ndimage

from napari_slmm.core.grid import Grid, coarsened, resample
from napari_slmm.core.mni import MNI_CODE, TEMPLATE_GRID, WARP_GRID, MniTransform
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.volume import Volume
from napari_slmm.io.images.nifti import read_nifti
from napari_slmm.preparation import itk
from napari_slmm.preparation.mri.registration import Target, rough_pose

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
    return Volume(values / values.max(), stored.affine, f"MNI152 {kind}", space=MNI_CODE)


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


# How bright gray matter is drawn, with white matter at 1: as far from that as from CSF.
_GRAY = 0.5


class _Level(NamedTuple):
    """Of the demons, on voxels of `size` mm."""

    size: float
    iterations: int
    smoothing: float
    """The SD in voxels by which the displacement is smoothed."""
    blur: float
    """The same for the images, so that their coarse voxels do not show."""
    hides_lesion: bool
    """The other hemisphere tells a lesion's rough shape in health, but not its gyri."""


_LEVELS = (_Level(8, 18, 1, 0.5, False), _Level(4, 24, 1, 0.5, True), _Level(2, 18, 0.8, 0, True))


def find_transform(
    gray: Volume, white: Volume, start: np.ndarray, lesion: np.ndarray | None = None
) -> MniTransform:
    """From a brain's tissue fractions, and an affine from MNI's mm that is roughly right.

    The (x, y, z) `lesion` on their grid is filled from the other hemisphere (Nachev et al.,
    NeuroImage 39, 2008), or from the template where both have one.
    """
    own, grid = coarsened(_GRAY * gray.data + white.data, gray.grid, 2.0)
    target, is_lesion = _drawn_template(), np.zeros_like(own)
    if lesion is not None and lesion.any():
        # Tissue is mistaken for a voxel beyond a lesion's mask.
        is_lesion = ndimage.binary_dilation(
            coarsened(lesion, gray.grid, 2.0)[0] > 0.1
        ) * np.float32(1)
    affine = start @ _affine(
        target, WARP_GRID, own, Grid(grid.shape, np.linalg.inv(start) @ grid.affine), is_lesion
    )
    placed = np.linalg.inv(affine) @ grid.affine
    (own, is_lesion), (mirror, mirrors_lesion) = (
        [resample(one, Grid(grid.shape, side @ placed), WARP_GRID) for one in (own, is_lesion)]
        for side in (np.eye(4), np.diag([-1, 1, 1, 1]))
    )
    own = own + is_lesion * (mirror + mirrors_lesion * (target - mirror) - own)
    field = None
    for level in _LEVELS:
        fixed, moving, hidden = (
            _smoothed(one, WARP_GRID, level.size, level.blur) for one in (target, own, is_lesion)
        )
        is_hidden = level.hides_lesion and is_lesion.any()
        field = _demons(fixed, moving, hidden if is_hidden else None, field, level)
    moved = itk.from_itk(sitk.Resample(moving, sitk.DisplacementFieldTransform(sitk.Image(field))))
    is_brain = (np.maximum(moved, target) > 0.2) & (is_lesion < 0.1)
    likeness = float(np.corrcoef(moved[is_brain], target[is_brain])[0, 1])
    return MniTransform(affine, itk.from_itk(field).astype(np.float32), likeness)


@cache
def _drawn_template() -> np.ndarray:
    """On the `WARP_GRID`. It is a mean of many brains, and is sharpened to look like one."""
    gray, white = template("gray").data, template("white").data
    neither = np.clip(1 - gray - white, 0, 1)
    drawn = (_GRAY * gray**2 + white**2) / (neither**2 + gray**2 + white**2)
    return coarsened(drawn, TEMPLATE_GRID, 2.0)[0]


# In mm: how much brain may lie beyond the field of view of an anatomy that is cut off.
_BEYOND_MM = 40
# In cm2. A brain that only grazes the field's edge shows less of itself there.
_CUT_CM2 = 5.0


def transform_of_tissues(gray: Volume, white: Volume, lesion: np.ndarray) -> MniTransform:
    """`find_transform` for tissue fractions in any pose, which their field of view may cut off."""
    tissue = gray.data + white.data
    size = gray.grid.voxel_size
    margins = [
        [
            round(_BEYOND_MM / size[axis])
            if tissue.take(end, axis).sum() * size.prod() / size[axis] > 100 * _CUT_CM2
            else 0
            for end in (0, -1)
        ]
        for axis in range(3)
    ]
    affine = gray.affine @ from_matvec(np.eye(3), [-before for before, _ in margins])
    gray, white = (Volume(np.pad(one.data, margins), affine) for one in (gray, white))
    pose = upright_pose(replace(gray, data=_GRAY * gray.data + white.data))
    start = np.linalg.inv(pose) @ np.diag([USUAL_SCALE] * 3 + [1])
    return find_transform(gray, white, start, np.pad(lesion, margins, constant_values=1))


def _smoothed(values: np.ndarray, grid: Grid, size: float, blur: float = 0.5) -> sitk.Image:
    coarse, own = coarsened(values, grid, size)
    return itk.to_itk(ndimage.gaussian_filter(coarse, blur), own)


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


# After this many iterations, the template is again made to match the lesion wherever that lies.
_ROUND = 3


def _demons(
    fixed: sitk.Image,
    moving: sitk.Image,
    is_lesion: sitk.Image | None,
    start: sitk.Image | None,
    level: _Level,
) -> sitk.Image:
    """Diffeomorphic demons (Vercauteren et al., NeuroImage 45, 2009)."""
    if start is None:
        field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64)
        field.CopyInformation(fixed)
    else:
        field = sitk.Resample(start, fixed, useNearestNeighborExtrapolator=True)
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetStandardDeviations(level.smoothing)
    demons.SetUseFirstOrderExp(True)
    demons.SetMaximumRMSError(0)
    demons.SetNumberOfIterations(_ROUND)
    for _ in range(level.iterations // _ROUND):
        checkpoint()
        target = fixed
        if is_lesion is not None:
            warp = sitk.DisplacementFieldTransform(sitk.Image(field))
            target = fixed + sitk.Resample(is_lesion, warp) * (sitk.Resample(moving, warp) - fixed)
        field = demons.Execute(target, moving, field)
    return field
