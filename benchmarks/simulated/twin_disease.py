"""The cases of a twin: where its flow and its binding differ from health."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.simulation.anatomy import offsets
from napari_slmm.simulation.whole_head import CEREBRAL_WHITE, CSF, VENTRICLES, Body
from simulated.head_anatomy import smooth_field
from simulated.head_lesions import ISCHEMIA, TERRITORY_FLOWS

STROKES = ("stroke", "large stroke", "midline stroke", "cavitated stroke")
CASES = ("healthy", *STROKES, "plaques", "subtle", "flow", "ischemia", "diffuse")
# Desikan and Killiany's parcels of both temporal lobes.
TEMPORAL = tuple(side + n for side in (1000, 2000) for n in (1, 6, 7, 9, 15, 16, 30, 33, 34))
PLAQUE_BINDING = (1.0, 1.0, 1.0, 1.2, 1.4)
"""That of plaque n is entry (n - 1) % 5."""
SUBTLE_RISE = 0.15
# In patches, which leave about a third of the brain clear and spare no region by its name.
_DIFFUSE_RISE = 0.4
_N_PLAQUES = 30
# In mm beyond the infarct's edge: where its band of binding starts, is full, and ends.
_BAND = (-3.0, -1.0, 5.0, 8.0)
_CAVITY_WALL = 8.0


@dataclass(frozen=True, eq=False)
class Disease:
    """Maps on the body's grid. `outline` numbers the lesions that a radiologist would draw.

    `flow` multiplies a curve's delivery, and `binding` its distribution volume.
    """

    outline: np.ndarray
    flow: np.ndarray
    binding: np.ndarray


def draw_disease(case: str, body: Body, rng: np.random.Generator) -> Disease:
    if case not in CASES:
        raise InputError(f"The case must be one of {', '.join(CASES)}, not '{case}'.")
    shape, tissue = body.grid.shape, body.brain & ~np.isin(body.labels, (*VENTRICLES, CSF))
    outline, (flow, binding) = np.zeros(shape, np.uint8), np.ones((2, *shape), np.float32)
    side = rng.choice([-1, 1])
    if case in STROKES:
        radius = rng.uniform(19, 27) + 14 * (case == "large stroke")
        infarct = _territory(body, 0 if case == "midline stroke" else side, radius, rng)
        beyond = ndimage.distance_transform_edt(~infarct) - ndimage.distance_transform_edt(infarct)
        outline[infarct & tissue], flow[infarct] = 1, 0.4
        binding[:] = np.interp(beyond, _BAND, (1, 1.9, 1.9, 1))
        if case == "cavitated stroke":
            flow[beyond < -_CAVITY_WALL] = 1e-3
    elif case == "flow":
        for number, factor in enumerate(TERRITORY_FLOWS, 1):
            territory = _territory(body, side if number == 1 else -side, 20, rng)
            outline[territory & tissue], flow[territory] = number, factor
    elif case == "ischemia":
        territory = _territory(body, side, 20, rng)
        outline[territory & tissue], flow[territory], binding[territory] = 1, *ISCHEMIA
    elif case == "subtle":
        binding[np.isin(body.labels, TEMPORAL)] += SUBTLE_RISE
    elif case == "diffuse":
        binding += _DIFFUSE_RISE * np.clip(0.5 + smooth_field(body.grid, 40, rng), 0, 1)
    elif case == "plaques":
        outline = _plaques(body, rng)
        flow[outline > 0] = 0.8
        binding[outline > 0] = np.take(PLAQUE_BINDING, outline[outline > 0] - 1, mode="wrap")
    return Disease(outline, np.where(tissue, flow, 1), np.where(tissue, binding, 1))


def _territory(body: Body, side: int, radius: float, rng: np.random.Generator) -> np.ndarray:
    """A ragged ball on one side of the cerebrum, or in its middle if `side` is 0."""
    places = np.argwhere(np.isin(body.labels, CEREBRAL_WHITE)) + body.grid.affine[:3, 3]
    offset = np.array([1.35 * side, rng.uniform(-0.5, 0.5), rng.uniform(0, 0.6)])
    if not side:
        # Above the ventricles, where both anterior cerebral arteries run.
        offset[2] += 0.8
    centre = places.mean(axis=0) + places.std(axis=0) * offset
    return _distance(body.grid, centre) + 3 * smooth_field(body.grid, 20, rng) < radius


def _plaques(body: Body, rng: np.random.Generator) -> np.ndarray:
    white = np.isin(body.labels, CEREBRAL_WHITE)
    room, outline = ndimage.distance_transform_edt(white), np.zeros(white.shape, np.uint8)
    free = np.full(white.shape, np.inf, np.float32)
    for number, radius in enumerate(rng.uniform(3, 7, _N_PLAQUES), 1):
        depth = np.where(free > radius + 6, room, 0)
        voxel = rng.choice(np.argwhere(depth >= min(0.8 * radius, depth.max())))
        distance = _distance(body.grid, voxel + body.grid.affine[:3, 3])
        outline[(distance <= radius) & white] = number
        free = np.minimum(free, distance - radius)
    return outline


def _distance(grid: Grid, point: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(mm**2 for mm in offsets(grid, tuple(point))))
