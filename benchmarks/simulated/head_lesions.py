"""The kinds of lesion that a simulated head may have. Places are MNI millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.volume import Volume
from napari_slmm.simulation.anatomy import ellipsoid, offsets, regions
from simulated.head_anatomy import smooth_field

KINDS = ("none", "stroke", "patch", "plaques", "cortex", "striatum", "flow", "ischemia")
TERRITORY_FLOWS = (0.45, 1.7)
"""Of the two outlined territories that differ in nothing but flow."""
ISCHEMIA = (0.5, 1.5)
"""The flow and the distribution volume of an ischemic territory, over the healthy ones."""
_PATCHES = ((48, -8, 42), (-44, -58, 38), (36, 42, 22), (-56, -24, -8))
_N_PLAQUES = 8


@dataclass(frozen=True, eq=False)
class Lesions:
    """(x, y, z) maps. `outline` numbers the lesions that a radiologist would draw.

    `gray` and `white` run from 0 to about 1 with the binding that is added to those tissues.
    `perfusion` multiplies their flow, and `volume` their distribution volume, by way of k3.
    """

    outline: np.ndarray
    gray: np.ndarray
    white: np.ndarray
    perfusion: np.ndarray
    volume: np.ndarray | None = None


def draw_lesions(
    kind: str,
    grid: Grid,
    parts: dict[str, np.ndarray],
    rng: np.random.Generator,
    stroke_outline: Volume | None,
) -> Lesions:
    none, normal = np.zeros(grid.shape, np.float32), np.ones(grid.shape, np.float32)
    is_gray = parts["gray"] >= 0.5
    patchy = np.clip(1 + 0.3 * smooth_field(grid, 14, rng), 0.2, None)
    patch = ellipsoid(grid, _PATCHES[rng.integers(len(_PATCHES))], (20, 22, 20))
    if kind == "none":
        return Lesions(none.astype(np.uint8), none, none, normal)
    if kind == "stroke":
        return _stroke(grid, parts, patchy, rng, stroke_outline)
    if kind == "plaques":
        return _plaques(grid, parts["white"], rng)
    if kind in ("flow", "ischemia"):
        return _territories(kind, grid, parts, rng)
    if kind == "patch":
        return Lesions((patch & is_gray).astype(np.uint8), patch * patchy, none, normal)
    if kind == "cortex":
        level = regions(grid)["cerebrum"] * (1 + 0.15 * smooth_field(grid, 40, rng))
        return Lesions((patch & is_gray).astype(np.uint8), level, none, normal)
    if kind == "striatum":
        striatum = regions(grid)["striatum"]
        return Lesions((striatum & is_gray).astype(np.uint8), striatum * normal, none, normal)
    raise InputError(f"The lesion must be one of {', '.join(KINDS)}, not '{kind}'.")


def _stroke(
    grid: Grid,
    parts: dict[str, np.ndarray],
    patchy: np.ndarray,
    rng: np.random.Generator,
    outline: Volume | None,
) -> Lesions:
    if outline is None:
        centre = (rng.choice([-38.0, 38.0]), rng.uniform(-35, 5), rng.uniform(12, 28))
        distance = np.sqrt(sum(mm**2 for mm in offsets(grid, centre)))
        inside = distance + 4 * smooth_field(grid, 20, rng) < rng.uniform(18, 27)
    else:
        inside = outline.mask_on(grid)
    depth = ndimage.distance_transform_edt(inside, grid.voxel_size)
    core = np.clip((depth - 5) / 5, 0, 1).astype(np.float32)
    level = inside * patchy * (1 - 0.5 * core)
    drawn = inside & (parts["gray"] + parts["white"] >= 0.5)
    return Lesions(drawn.astype(np.uint8), level, level, 1 - 0.55 * core)


def _territories(
    kind: str, grid: Grid, parts: dict[str, np.ndarray], rng: np.random.Generator
) -> Lesions:
    changes = [ISCHEMIA] if kind == "ischemia" else [(flow, 1.0) for flow in TERRITORY_FLOWS]
    outline, (perfusion, volume) = np.zeros(grid.shape, np.uint8), np.ones((2, *grid.shape))
    for number, x in enumerate(rng.permutation([-38.0, 38.0])[: len(changes)], 1):
        inside = ellipsoid(grid, (x, rng.uniform(-35, 5), rng.uniform(12, 28)), (20, 20, 20))
        outline[inside & (parts["gray"] + parts["white"] >= 0.5)] = number
        perfusion[inside], volume[inside] = changes[number - 1]
    return Lesions(outline, 0 * volume, 0 * volume, perfusion, volume)


def _plaques(grid: Grid, white: np.ndarray, rng: np.random.Generator) -> Lesions:
    """The first half of them bind."""
    depth = ndimage.distance_transform_edt(white > 0.5, grid.voxel_size)
    depth *= offsets(grid, (0, 0, 0))[2] > 0
    outline = np.zeros(grid.shape, np.uint8)
    level = np.zeros(grid.shape, np.float32)
    for number in range(1, _N_PLAQUES + 1):
        radius = rng.uniform(5, 7)
        voxel = rng.choice(np.argwhere(depth >= min(radius, 0.8 * depth.max())))
        centre = tuple((grid.affine @ [*voxel, 1])[:3])
        plaque = ellipsoid(grid, centre, (radius,) * 3) & (white > 0.5)
        outline[plaque] = number
        level[plaque] = rng.uniform(0.5, 1.1) * (number <= _N_PLAQUES // 2)
        depth[ellipsoid(grid, centre, (22, 22, 22))] = 0
    return Lesions(outline, 0 * level, level, np.where(outline, 0.85, 1).astype(np.float32))
