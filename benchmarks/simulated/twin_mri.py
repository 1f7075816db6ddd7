"""What a user would bring with a twin: its person's real T1 made raw again, and a brush's mask."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_slmm.core.grid import Grid
from napari_slmm.core.volume import Volume
from napari_slmm.simulation import whole_head as parts
from simulated.head_anatomy import smooth_field
from simulated.twin import TwinRecipe, known_body
from simulated.twin_disease import draw_disease

# Of white matter's brightness. The skull has marrow between its tables, and the scalp is fat.
_DEPTHS_MM = (0, 2.5, 4, 5.5, 7, 8.5, 10.5, 13, 15, 16)
_BRIGHTNESS = (0.25, 0.2, 0.08, 0.55, 0.08, 0.15, 1.5, 1.2, 0.6, 0)
_NECK, _INFARCT, _PLAQUE, _FLUID = 0.65, 0.35, 0.65, 0.18
_NECK_MM = 50
_SHADING = 0.15
_NOISE = 0.02


@dataclass(frozen=True, eq=False)
class RawMri:
    """The `t1` lies where `pose` has taken it from the twin's scan. `lesion` is on its grid."""

    t1: Volume
    lesion: Volume | None
    pose: np.ndarray


def raw_mri(recipe: TwinRecipe, stripped: Volume, outline: Volume | None = None) -> RawMri:
    """With a skull, a scalp, a neck, shading, noise, dark lesions, and another pose.

    `stripped` is the real T1, in the space of the recipe's segmentation. `outline` is the twin's.
    """
    body = known_body(recipe)
    disease = draw_disease(recipe.case, body, np.random.default_rng(recipe.seed))
    rng = np.random.default_rng([recipe.seed, recipe.visit, 1])
    below = ((0, 0), (0, 0), (_NECK_MM, 0))
    labels, lesions, flow = (
        np.pad(one, below) for one in (body.labels, disease.outline, disease.flow)
    )
    grid = Grid(labels.shape, body.grid.affine @ from_matvec(np.eye(3), [0, 0, -_NECK_MM]))
    brain = stripped.values_on(grid, order=3).clip(0)
    brain /= np.median(brain[np.isin(labels, parts.CEREBRAL_WHITE)])
    values = _with_head(brain, ~np.isin(labels, parts.NOT_BRAIN), grid, rng)

    dark = np.where(flow < 0.1, _FLUID, _PLAQUE if recipe.case == "plaques" else _INFARCT)
    is_dark = ndimage.gaussian_filter((lesions > 0) * np.float32(1), 0.6)
    values += is_dark * (dark - values)
    values *= np.exp(_SHADING * np.tanh(smooth_field(grid, 130, rng)))
    values = np.hypot(values + rng.normal(0, _NOISE, grid.shape), rng.normal(0, _NOISE, grid.shape))

    turn = Rotation.from_euler("xyz", rng.normal(0, (12, 5, 5)), degrees=True)
    pose = from_matvec(turn.as_matrix(), rng.normal(0, 15, 3))
    t1 = Volume((600 * values).astype(np.int16), pose @ grid.affine, "t1")
    drawn = outline and Volume(np.pad(outline.data > 0, below), t1.affine, "lesion")
    return RawMri(t1, drawn, pose)


def _with_head(
    brain: np.ndarray, is_brain: np.ndarray, grid: Grid, rng: np.random.Generator
) -> np.ndarray:
    closed = ndimage.gaussian_filter(is_brain * np.float32(1), 3) > 0.3
    depth = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(closed | is_brain))
    head = np.interp(depth, _DEPTHS_MM, _BRIGHTNESS)
    x, y, z = np.ogrid[tuple(slice(n) for n in grid.shape)]
    middle = np.argwhere(is_brain).mean(axis=0)
    in_neck = (np.hypot((x - middle[0]) / 58, (y - middle[1]) / 75) < 1) & (z < middle[2] - 25)
    head = np.where(in_neck & (depth > 8.5), _NECK, head)
    head *= 1 + 0.2 * smooth_field(grid, 8, rng)
    is_kept = ndimage.binary_dilation(is_brain, iterations=2) & (brain > 0.1)
    return np.where(is_kept, brain, head).astype(np.float32)


def with_thick_slices(t1: Volume, thickness: int, count: int | None = None) -> Volume:
    """Axial slices of so many mm. With a `count`, only the uppermost ones, from the scalp down."""
    values = t1.data.astype(np.float32)
    top = np.flatnonzero((values > 0.5 * np.quantile(values, 0.9)).mean(axis=(0, 1)) > 0.08)[-1]
    count = count or top // thickness
    low = top - count * thickness
    slices = values[..., low:top].reshape(*values.shape[:2], count, thickness).mean(axis=3)
    scaling = from_matvec(np.diag([1, 1, thickness]), [0, 0, low + (thickness - 1) / 2])
    return Volume(slices, t1.affine @ scaling, t1.name)
