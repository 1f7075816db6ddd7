"""Heads that break the mixing model as real ones do, seen through a simulated scanner."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from napari_slmm.core.blood import InputFunction
from napari_slmm.core.grid import Grid
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing, late_weights
from napari_slmm.core.volume import Volume
from napari_slmm.simulation.anatomy import regions
from napari_slmm.simulation.kinetics import Rates, TwoTissueLookup
from simulated import head_anatomy
from simulated.head_anatomy import smooth_field
from simulated.head_lesions import Lesions, draw_lesions
from simulated.scanner import Scanner, acquire


@dataclass(frozen=True)
class Tracer:
    """Healthy rates, the k3 that full binding adds per minute, and the half-life in seconds."""

    gray: Rates
    white: Rates
    added_k3: float
    half_life: float


TRACERS = {
    "tspo": Tracer((0.16, 0.13, 0.05, 0.04), (0.07, 0.085, 0.045, 0.04), 0.09, 1221.8),
    # White matter ends up the brighter.
    "amyloid": Tracer((0.30, 0.15, 0.012, 0.02), (0.11, 0.05, 0.015, 0.02), 0.04, 1221.8),
    "receptor": Tracer((0.10, 0.25, 0.02, 0.09), (0.045, 0.12, 0.01, 0.09), 0.25, 6586.2),
}
# K1 as a share of gray matter's, then k2, k3 and k4; and the share of blood.
_OUTSIDE = {
    "csf": ((0.01, 0.02, 0.0, 0.01), 0.0),
    "soft": ((0.13, 0.05, 0.02, 0.02), 0.03),
    "bone": ((0.04, 0.05, 0.02, 0.02), 0.01),
    "gland": ((1.0, 0.10, 0.10, 0.025), 0.08),
}
_BLOOD_VOLUME = {"gray": 0.045, "white": 0.025}
_THALAMIC_K3 = 1.5
_BONE_DENSITY = 1.5


@dataclass(frozen=True, kw_only=True)
class HeadRecipe:
    labels: Volume | None = None
    """A head with BrainWeb's labels. MNI152 without one."""
    tracer: str = "tspo"
    lesion: str = "stroke"
    stroke_outline: Volume | None = None
    voxel_size: float = 2.0
    schedule: str = "8x10, 5x20, 4x30, 4x60, 4x180, 12x350"
    blood: InputFunction = field(default_factory=InputFunction.built_in)
    variation: float = 0.1
    """The relative SD of healthy flow, and of healthy binding."""
    variation_fwhm: float = 25.0
    washout_follows_flow: float = 1.0
    """1 if k2 varies as K1 does, and 0 if not at all, so that flow scales the whole curve."""
    mri_shift: float = 0.7
    """How far the MRI lies off as a whole, in mm."""
    mri_warp: float = 0.7
    """The RMS length in mm of its smooth distortion."""
    mislabels_lesions: bool = False
    """The MRI's maps call white matter gray in a lesion, and a stroke's core CSF."""
    motion: np.ndarray | None = None
    """(frames, 4, 4): where each frame's head lies, as a map of RAS mm."""
    scanner: Scanner = field(default_factory=Scanner)
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Head:
    """A scan and its truth, all on one grid.

    `brain_activity` (x, y, z, t) is that of gray and white matter, and `activity` that of
    everything, without blur or noise. `excess` is the lesions' late uptake over that of the same
    voxel, at the same flow, with healthy binding, less one. `parts` are the true shares, and `mri`
    those that an MRI gives.
    """

    recipe: HeadRecipe
    scan: Scan
    activity: np.ndarray
    brain_activity: np.ndarray
    excess: np.ndarray
    blood_tac: np.ndarray
    parts: dict[str, np.ndarray]
    mri: dict[str, np.ndarray]
    outline: np.ndarray

    @property
    def brain(self) -> np.ndarray:
        return self.parts["gray"] + self.parts["white"] >= 0.5

    @property
    def roi(self) -> Volume | None:
        return Volume(self.outline, self.scan.affine, "lesions") if self.outline.any() else None

    @property
    def tissue_maps(self) -> dict[str, Volume]:
        return {
            name: Volume(self.mri[name], self.scan.affine, f"{name} matter")
            for name in ("gray", "white")
        }


def make_head(recipe: HeadRecipe) -> Head:
    rng, tracer = np.random.default_rng(recipe.seed), TRACERS[recipe.tracer]
    grid, timing = head_anatomy.scanner_grid(recipe.voxel_size), Timing.parse(recipe.schedule)
    labels = (
        head_anatomy.head_from_labels(recipe.labels) if recipe.labels else head_anatomy.mni_head()
    )
    parts = head_anatomy.shares(labels, grid)
    lesions = draw_lesions(recipe.lesion, grid, parts, rng, recipe.stroke_outline)
    table, blood = TwoTissueLookup(recipe.blood, timing), recipe.blood.blood_tac(timing)

    in_brain, excess = _brain_activity(recipe, grid, timing, parts, lesions, table, rng)
    activity = in_brain + parts["vessel"][..., None] * blood.astype(np.float32)
    for name, ((k1, k2, k3, k4), blood_volume) in _OUTSIDE.items():
        rates = np.array([[k1 * tracer.gray[0]], [k2], [k3]])
        curve = table(rates[0], rates[1], rates[2], k4)[0] + blood_volume * blood
        uneven = np.exp(0.2 * smooth_field(grid, 30, rng))
        activity += (parts[name] * uneven)[..., None] * curve.astype(np.float32)

    density = sum(parts.values()) + (_BONE_DENSITY - 1) * parts["bone"]
    seen = activity if recipe.motion is None else moved(activity, grid, recipe.motion)
    data = acquire(seen, density, grid, timing, tracer.half_life, recipe.scanner, rng)
    scan = Scan(
        data,
        grid.affine,
        timing,
        "kBq/mL",
        "head",
        decay_corrected=True,
        half_life=tracer.half_life,
    )
    mri = _segmentation(recipe, labels, grid, lesions, rng)
    return Head(recipe, scan, activity, in_brain, excess, blood, parts, mri, lesions.outline)


def moved(frames: np.ndarray, grid: Grid, motion: np.ndarray) -> np.ndarray:
    out = np.empty_like(frames)
    for frame, pose in enumerate(motion):
        mapping = np.linalg.inv(pose @ grid.affine) @ grid.affine
        out[..., frame] = ndimage.affine_transform(frames[..., frame], mapping, mode="nearest")
    return np.maximum(out, 0)


def _brain_activity(
    recipe: HeadRecipe,
    grid: Grid,
    timing: Timing,
    parts: dict[str, np.ndarray],
    lesions: Lesions,
    table: TwoTissueLookup,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    tracer, late = TRACERS[recipe.tracer], late_weights(timing, len(timing))
    blood = recipe.blood.blood_tac(timing).astype(np.float32)
    flow, binding, vascular = (
        np.exp(recipe.variation * smooth_field(grid, recipe.variation_fwhm, rng)) for _ in range(3)
    )
    activity = np.zeros((*grid.shape, len(timing)), np.float32, order="F")
    in_health = np.zeros(grid.shape)
    for name, blood_volume in _BLOOD_VOLUME.items():
        at = parts[name] > 1e-3
        k1, k2, k3, k4 = getattr(tracer, name)
        k1, k2 = k1 * flow[at], k2 * flow[at] ** recipe.washout_follows_flow
        k3 = k3 * binding[at] * np.where(regions(grid)["thalami"][at], _THALAMIC_K3, 1)
        share, volume = parts[name][at, None], blood_volume * vascular[at, None]
        perfusion, added = lesions.perfusion[at], tracer.added_k3 * getattr(lesions, name)[at]
        if lesions.volume is not None:
            added = added + (lesions.volume[at] - 1) * (k3 + k4)
        healthy = table(k1 * perfusion, k2 * perfusion, k3, k4)
        diseased = table(k1 * perfusion, k2 * perfusion, k3 + added, k4)
        in_health[at] += share * ((1 - volume) * healthy + volume * blood) @ late
        activity[at] += share * ((1 - volume) * diseased + volume * blood)
    excess = np.where(in_health > 0, activity @ late / np.maximum(in_health, 1e-30) - 1, 0)
    return activity, excess.astype(np.float32)


def _segmentation(
    recipe: HeadRecipe, labels: Volume, grid: Grid, lesions: Lesions, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    direction = rng.standard_normal(3)
    shift = np.array([smooth_field(grid, 30, rng) for _ in range(3)]) * recipe.mri_warp / np.sqrt(3)
    shift += (recipe.mri_shift * direction / np.linalg.norm(direction))[:, None, None, None]
    maps = head_anatomy.shares(labels, grid, shift)
    if recipe.mislabels_lesions:
        dark, fluid = lesions.outline > 0, lesions.perfusion < 0.6
        maps["gray"] += dark * maps["white"]
        maps["white"] *= ~dark
        maps["csf"] += fluid * maps["gray"]
        maps["gray"] *= ~fluid
    return {name: maps[name] for name in ("gray", "white", "csf")}
