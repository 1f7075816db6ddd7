"""A T1 as the network was trained to see it: upright, at 1 mm, evenly lit, and not noisy."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, coarsened, enlarged, resample_mask
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.threads import run_split
from napari_slmm.preparation import itk, mni
from napari_slmm.preparation.noise import robust_sd, sample

# FreeSurfer's order of axes: to the left, down and forward.
_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
GRID = Grid((168, 176, 208), from_matvec(_AXES, [83.5, -119, 92]))
_SEARCHED = Grid((100, 100, 116), from_matvec(2 * _AXES, [99, -131, 100]))
# The network does best on a brain of this size against the template's, with the nose a little up.
_SIZE = 0.9
_NOSE_UP = Rotation.from_euler("x", 10, degrees=True).as_matrix()
# In mm beyond the template's brain. The network needs to see the skull around the cortex.
_MARGIN = 10.0
_BLOCK = 4.0


@dataclass(frozen=True, eq=False)
class Upright:
    """`image` lies on `GRID`, with white matter at 1. The brain lies within its `domain`.

    `pose` takes the T1's mm to the grid's, and `from_mni` takes MNI's mm roughly to the T1's.
    `contrast` is the brightness of gray matter, and `in_view` the fraction of the brain that the
    T1's field of view holds. `painted` marks the lesions that were painted over.
    """

    image: np.ndarray
    domain: np.ndarray
    pose: np.ndarray
    from_mni: np.ndarray
    contrast: float
    in_view: float
    painted: np.ndarray


def upright(t1: Volume, lesion: Volume | None) -> Upright:
    values, grid = coarsened(np.nan_to_num(t1.data, posinf=0, neginf=0), t1.grid, 0.9)
    t1 = Volume(values, grid.affine, t1.name)
    from_mni, shading = _located(t1)
    turn, stretch = polar(from_mni[:3, :3])
    linear = _SIZE / np.cbrt(np.linalg.det(stretch)) * _NOSE_UP @ turn.T
    middle = apply_affine(from_mni, mni.MIDDLE)
    pose = from_matvec(linear, _SIZE * mni.MIDDLE - linear @ middle)

    brain, gray, white = (
        mni.template_on(n, pose @ from_mni, GRID) for n in ("t1", "gray", "white")
    )
    brain = brain > mni.BRAIN_LEVEL
    domain = _around(brain)
    checkpoint()
    image = np.zeros(GRID.shape, np.float32)
    points = apply_affine(np.linalg.inv(pose) @ GRID.affine, np.argwhere(domain))
    image[domain] = _sampled(t1, points, 3).clip(0) / np.exp(_sampled(shading, points, 1))
    deep = (white > 0.9) & (image > 0)
    if not deep.any():
        raise _no_brain(t1)
    image = _with_even_white(image / np.quantile(sample(image[deep]), 0.6), white > 0.5)
    cortex = image[(gray > 0.8) & (image > 0)]
    contrast = np.median(sample(cortex)) / np.median(sample(image[deep])) if cortex.size else 1
    places = np.argwhere(brain[::4, ::4, ::4]) * 4
    at = apply_affine(np.linalg.inv(pose @ grid.affine) @ GRID.affine, places) + 0.5
    in_view = np.mean(((at >= 0) & (at <= grid.shape)).all(axis=1))
    checkpoint()
    image, painted = _denoised(image, deep), np.zeros(GRID.shape, bool)
    if lesion is not None:
        marked = resample_mask(lesion.data, lesion.moved(pose).grid, GRID) & domain
        painted = _paint_over(image, marked, pose @ from_mni)
    return Upright(image, domain, pose, from_mni, float(contrast), float(in_view), painted)


# Of the same place in health.
_DARK = 0.8
_BELOW_GRAY = 0.55
# Of a lesion, with its own mirror image. The blurred template in its place does more harm than
# good.
_MOST_SHARED = 0.2


def _paint_over(image: np.ndarray, marked: np.ndarray, from_mni: np.ndarray) -> np.ndarray:
    """Give each dark lesion that lies on one side the other side's image. Marks them."""
    wide = ndimage.binary_dilation(marked, iterations=2)
    to_voxels = np.linalg.inv(GRID.affine) @ from_mni
    flip = to_voxels @ np.diag([-1, 1, 1, 1]) @ np.linalg.inv(to_voxels)
    mirrored = tuple(
        np.rint(apply_affine(flip, np.argwhere(wide)))
        .clip(0, np.subtract(GRID.shape, 1))
        .astype(np.intp)
        .T
    )
    healthy = image[mirrored]
    number = ndimage.label(wide)[0][wide]
    own, expected = (np.bincount(number, one * marked[wide]) for one in (image[wide], healthy))
    has_mirror = np.bincount(number, wide[mirrored]) < _MOST_SHARED * np.bincount(number)
    # Around the mask, what is darker than gray matter is more of the lesion, or CSF.
    is_painted = ((own < _DARK * expected) & has_mirror)[number] & (
        marked[wide] | (image[wide] < _BELOW_GRAY)
    )
    image[wide] = np.where(is_painted, healthy, image[wide])
    painted = np.zeros(GRID.shape, bool)
    painted[wide] = is_painted
    return painted


def _no_brain(t1: Volume) -> InputError:
    return InputError(f"No brain was found in '{t1.name}'. It must be the T1 of a human head.")


def _sampled(image: Volume, points: np.ndarray, order: int) -> np.ndarray:
    places = apply_affine(np.linalg.inv(image.affine), points).T
    values = ndimage.spline_filter(image.data, order, np.float32) if order > 1 else image.data
    found = np.empty(len(points), np.float32)

    def work(first: int, last: int) -> None:
        ndimage.map_coordinates(
            values, places[:, first:last], found[first:last], order, prefilter=False
        )

    run_split(work, len(points))
    return found


def _located(t1: Volume) -> tuple[np.ndarray, Volume]:
    """The affine from MNI's mm to the T1's, and the logarithm of its shading."""
    if np.sort(t1.grid.shape * t1.grid.voxel_size)[1] < 100:
        raise _no_brain(t1)
    values, grid = coarsened(t1.data, t1.grid, 2.0)
    coarse = Volume(values, grid.affine, t1.name)
    pose = mni.upright_pose(coarse)
    image = itk.on_grid(values, coarse.moved(pose).grid, _SEARCHED).clip(0)
    usual = np.diag([mni.USUAL_SCALE] * 3 + [1])
    brain = mni.template_on("t1", usual, _SEARCHED) > mni.BRAIN_LEVEL
    if np.mean(image[brain] > 0) < 0.3:
        raise _no_brain(t1)
    checkpoint()
    shading, own = _shading(image, brain)
    image /= np.exp(enlarged(shading, own, _SEARCHED))
    affine = mni.fit_template(image / np.quantile(image[brain], 0.8), _SEARCHED)
    stretches = np.linalg.svd(affine[:3, :3])[1]
    if not (np.linalg.det(affine) > 0 and 0.55 < stretches.min() < stretches.max() < 1.3):
        raise _no_brain(t1)
    back = np.linalg.inv(pose)
    return back @ affine, Volume(shading, back @ own.affine)


def _shading(image: np.ndarray, brain: np.ndarray) -> tuple[np.ndarray, Grid]:
    """Its logarithm, by N4 (Tustison et al., IEEE Trans Med Imaging 29, 2010)."""
    values, coarse = coarsened(image, _SEARCHED, 6.0)
    is_used = (coarsened(brain, _SEARCHED, 6.0)[0] > 0.9) & (values > 0)
    # An infarct is no shadow.
    is_used &= values > 0.6 * np.median(values[is_used])
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([15, 15])
    n4.SetNumberOfThreads(1)
    n4.SetNumberOfWorkUnits(1)
    seen = itk.to_itk(np.maximum(values, 1e-6 * values.max()), coarse)
    n4.Execute(seen, itk.to_itk(is_used.astype(np.uint8), coarse))
    return itk.from_itk(n4.GetLogBiasFieldAsImage(seen)), coarse


def _around(brain: np.ndarray) -> np.ndarray:
    filled, coarse = coarsened(brain, GRID, 2.0)
    distance = ndimage.distance_transform_edt(filled < 0.5, coarse.voxel_size)
    return enlarged(distance.astype(np.float32), coarse, GRID) < _MARGIN


# In mm: the SD over which white matter is made equally bright.
_EVEN_MM = 12.0
# Of the white matter around: what is darker or brighter than this is something else.
_WHITE_RANGE = (0.87, 1.3)


def _with_even_white(image: np.ndarray, likely: np.ndarray) -> np.ndarray:
    """With white matter at 1 everywhere, as FreeSurfer normalises it. It is `likely` in places."""
    smooth = ndimage.gaussian_filter(image, 0.7)
    for _ in range(2):
        is_white = likely & (smooth > _WHITE_RANGE[0]) & (smooth < _WHITE_RANGE[1])
        inner = ndimage.binary_erosion(is_white)
        weight, coarse = coarsened(inner, GRID, _BLOCK)
        total = coarsened(smooth * inner, GRID, _BLOCK)[0]
        total, weight = ndimage.gaussian_filter(
            np.array([total, weight]), _EVEN_MM / _BLOCK, axes=(1, 2, 3)
        )
        level = enlarged((total + 1e-4) / (weight + 1e-4), coarse, GRID)
        image /= level
        smooth /= level
    return image


# The SD of white matter's finest detail with which the network does best. With twice as much, it
# loses most of the cortex.
_MOST_NOISE = 0.014
_SMOOTHINGS = (0.0, 0.4, 0.45, 0.5, 0.6, 0.7, 0.85, 1.0)


def _denoised(image: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Smoothed no more than it needs."""
    level = int(white.sum(axis=(0, 2)).argmax())
    slab = np.s_[:, max(level - 10, 0) : level + 10]
    is_used = white[slab] & (ndimage.uniform_filter(image[slab], 3) > _WHITE_RANGE[0])

    def noise_after(sigma: float) -> float:
        part = ndimage.gaussian_filter(image[slab], sigma)
        return float(robust_sd(sample((part - ndimage.uniform_filter(part, 3))[is_used])))

    quiet = (one for one in _SMOOTHINGS if not is_used.any() or noise_after(one) <= _MOST_NOISE)
    return ndimage.gaussian_filter(image, next(quiet, _SMOOTHINGS[-1]))
