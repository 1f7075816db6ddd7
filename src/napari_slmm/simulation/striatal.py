"""The phantom of the paper's comparison: a striatum that binds so much that K-means finds it."""

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.preparation.mri.segmentations import LabelReading
from napari_slmm.simulation import anatomy
from napari_slmm.simulation.anatomy import blurred, regions
from napari_slmm.simulation.kinetics import two_tissue_tac
from napari_slmm.simulation.phantom import Phantom, PhantomLesion, Recipe, assemble
from napari_slmm.simulation.whole_head import VEIN, Body, whole_head

# A transporter ligand.
_RECIPE = Recipe(
    specific=(0.33, 0.09, 0.15, 0.025),
    highest_k3=0.45,
    gray=(0.30, 0.09, 0.01, 0.05),
    white=(0.11, 0.035, 0.005, 0.05),
)
# Caudate, putamen and accumbens, as FreeSurfer numbers them.
_STRIATUM = (11, 12, 26, 50, 51, 58)
# The paper's true maps were unmixed from a scan, so they are soft.
_SOFTNESS_MM = 2.5
_LEVEL_SD = 0.04
# The putamen is pale on a T1 image, so the template has much of it as white matter.
_PALEST_GRAY = 0.3


def striatal_phantom(voxel_size: float, segmentation: LabelReading | None = None) -> Phantom:
    """On MNI152, or on a person's FreeSurfer `segmentation`.

    As in the paper, the binding differs between four quarters of the region.
    """
    body, parts = _template_parts() if segmentation is None else _segmented_parts(segmentation)
    grid = body.scanner_grid(voxel_size)
    mixing = body.mixing(grid)
    soft = (blurred(part.astype(np.float32), _SOFTNESS_MM, body.grid) for part in parts)
    fractions = np.stack([(mixing @ part.ravel()).reshape(grid.shape) for part in soft], axis=-1)
    fractions[fractions < 0.01] = 0
    total = fractions.sum(axis=3, keepdims=True)
    fractions = np.where(total > 0.5, fractions / np.maximum(total, 0.5), 0).astype(np.float32)
    marked = fractions[..., 0] >= 0.5
    if not marked.any():
        raise InputError("The anatomy has no caudate or putamen that fills half of a voxel.")
    x, y, _ = np.indices(grid.shape) - np.argwhere(marked).mean(axis=0)[:, None, None, None]
    level = np.array(PhantomLesion().levels)[(x > 0) + 2 * (y > 0)]
    level = np.clip(np.random.default_rng(0).normal(level, _LEVEL_SD), 0, 1)
    timing, blood = Timing.parse(_RECIPE.schedule), _RECIPE.blood
    tacs = [two_tissue_tac(blood, timing, *rates) for rates in (_RECIPE.gray, _RECIPE.white)]
    others = np.column_stack([*tacs, blood.blood_tac(timing)])
    return assemble(_RECIPE, grid, fractions, others, level, marked)


def _template_parts() -> tuple[Body, list[np.ndarray]]:
    grid = anatomy.centred_grid((1, 1, 1), None)
    vessels = anatomy.vessel_map(grid, _RECIPE.vessel_radius)
    gray, white = (anatomy.tissue_map(kind, grid) * (1 - vessels) for kind in ("gray", "white"))
    inside = regions(grid)["striatum"] & (gray > _PALEST_GRAY)
    parts = [(gray + white) * inside, gray * ~inside, white * ~inside, vessels]
    return Body(inside, grid), parts


def _segmented_parts(segmentation: LabelReading) -> tuple[Body, list[np.ndarray]]:
    body, tissues = whole_head(segmentation.volume), segmentation.tissues
    gray = list({*tissues["gray"]} - {*_STRIATUM})
    return body, [np.isin(body.labels, one) for one in (_STRIATUM, gray, tissues["white"], VEIN)]
