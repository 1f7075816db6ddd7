"""Between our arrays and SimpleITK's images. Its physical space is used as RAS millimetres."""

from typing import Any

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine, from_matvec

from napari_slmm.core.grid import Grid
from napari_slmm.core.progress import checkpoint


def to_itk(array: np.ndarray, grid: Grid) -> Any:
    image = sitk.GetImageFromArray(np.ascontiguousarray(array.T))
    image.SetSpacing(grid.voxel_size.tolist())
    image.SetOrigin(grid.affine[:3, 3].tolist())
    image.SetDirection((grid.affine[:3, :3] / grid.voxel_size).ravel().tolist())
    return image


def from_itk(image: Any) -> np.ndarray:
    """(x, y, z), or (3, x, y, z) of vectors."""
    return sitk.GetArrayFromImage(image).T


def matrix_of(transform: Any) -> np.ndarray:
    """The 4 x 4 matrix of a linear transform."""
    origin, *ends = (np.array(transform.TransformPoint(p)) for p in np.eye(4, 3, -1).tolist())
    return from_matvec(np.column_stack(ends - origin), origin)


def new_registration(
    transform: Any, first_step: float, last_step: float, iterations: int, patience: float = 0.6
) -> Any:
    """A gradient descent that moves `transform`, in steps of about that many mm.

    The step shrinks to `patience` of itself at each turn. A narrow valley takes many turns.
    It runs on one thread, since the sums of several would differ from run to run.
    """
    method = sitk.ImageRegistrationMethod()
    method.SetNumberOfThreads(1)
    method.SetNumberOfWorkUnits(1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(
        first_step,
        last_step,
        iterations,
        relaxationFactor=patience,
        gradientMagnitudeTolerance=1e-12,
    )
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(transform, inPlace=True)
    return method


def run(method: Any, fixed: Any, moving: Any) -> float:
    """Register, and return the metric: lower is better, and infinity if the images part."""
    raised: list[BaseException] = []

    def listen() -> None:
        # An exception cannot pass through ITK.
        try:
            checkpoint()
        except BaseException as error:
            raised.append(error)
            method.StopRegistration()

    method.AddCommand(sitk.sitkIterationEvent, listen)
    try:
        method.Execute(fixed, moving)
    except RuntimeError:
        return np.inf
    finally:
        method.RemoveAllCommands()
    if raised:
        raise raised[0]
    return float(method.GetMetricValue())


def rigid(matrix: np.ndarray, centre: np.ndarray) -> Any:
    transform = sitk.Euler3DTransform()
    transform.SetCenter(centre.tolist())
    transform.SetMatrix(matrix[:3, :3].ravel().tolist(), 1e-5)
    transform.SetTranslation((apply_affine(matrix, centre) - centre).tolist())
    return transform


def affine(matrix: np.ndarray, centre: np.ndarray | None = None) -> Any:
    centre = np.zeros(3) if centre is None else centre
    shift = apply_affine(matrix, centre) - centre
    return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), shift.tolist(), centre.tolist())


def displacement(field: np.ndarray, grid: Grid) -> Any:
    """The transform that adds a (3, x, y, z) field in mm."""
    return sitk.DisplacementFieldTransform(to_itk(field.astype(float), grid))


def use_mutual_information(method: Any, mask: Any, most_samples: int) -> None:
    """Compare the images within the fixed one's `mask`."""
    method.SetMetricAsMattesMutualInformation(32)
    method.SetMetricFixedMask(mask)
    method.SetMetricUseFixedImageGradientFilter(False)
    method.SetMetricUseMovingImageGradientFilter(False)
    # Samples are jittered off the voxels' centres, where interpolation would favour whole shifts.
    method.SetMetricSamplingStrategy(method.REGULAR)
    size = max(int(np.count_nonzero(sitk.GetArrayViewFromImage(mask))), 1)
    method.SetMetricSamplingPercentage(min(most_samples / size, 1.0), seed=1)


def on_grid(array: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """As `core.grid.resample`, in float32 and several times as fast."""
    image = to_itk(np.asarray(array, np.float32), source)
    like = to_itk(np.zeros(target.shape, np.uint8), target)
    return from_itk(sitk.Resample(image, like))
