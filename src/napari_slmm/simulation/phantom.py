"""Dynamic brain phantoms with known truth, drawn on MNI152 from the mixing model."""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_slmm.core.blood import InputFunction
from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import TISSUES
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume
from napari_slmm.simulation import anatomy
from napari_slmm.simulation.anatomy import Point, blurred
from napari_slmm.simulation.kinetics import Rates, two_tissue_tac


@dataclass(frozen=True)
class PhantomLesion:
    """Centre in MNI mm, radius in mm, and the level of binding (0 to 1) in each quadrant."""

    centre: Point = (32.0, -14.0, 22.0)
    radius: float = 18.0
    levels: tuple[float, ...] = (0.1, 0.4, 0.65, 0.9)
    marked: bool = True


@dataclass(frozen=True, kw_only=True)
class Recipe:
    shape: tuple[int, ...] | None = (128, 128, 64)
    voxel_size: Point = (2.0, 2.0, 2.5)
    schedule: str = "5x60, 5x120, 3x180, 1x360, 6x300"
    fwhm: float = 4.4
    blood: InputFunction = field(default_factory=InputFunction.built_in)
    gray: Rates = (0.16, 0.13, 0.04, 0.04)
    white: Rates = (0.07, 0.09, 0.03, 0.035)
    specific: Rates = (0.16, 0.13, 0.08, 0.04)
    """With the lowest k3 of the lesion."""
    highest_k3: float = 0.22
    k3_per_voxel: bool = False
    """Solve the kinetic model in each voxel, which puts the truth outside the mixing model."""
    lesions: tuple[PhantomLesion, ...] = (PhantomLesion(),)
    lesion_edge: float = 0.0
    """The distance in mm over which the lesion fades into healthy tissue."""
    lesion_in_gray: bool = False
    """The lesion takes the place of gray matter only, so that little of it is pure."""
    tissue_contrast: float = 1.0
    """Above 1, the template's blurred border between gray and white matter is sharpened."""
    vessel_radius: float = 4.5
    blood_volume: float = 0.0
    """The fraction of blood in all tissue."""
    csf_and_scalp: bool = False
    snr_db: float = 15.0
    """Signal power within the brain over noise power."""
    noise: str = "white"
    """'white'; 'frames', with variance as activity over duration; or 'poisson'."""
    noise_fwhm: float = 0.0
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Phantom:
    """A noise-free scan and what it was made from.

    `abundances` is (x, y, z, 4) and `factors` (frames, 4), in the order specific, gray, white,
    blood. `specific_tacs` is (voxels, frames), for the voxels where the first abundance is
    above zero, and `binding` (x, y, z) their level from 0 to 1.
    """

    recipe: Recipe
    clean: Scan
    abundances: np.ndarray
    factors: np.ndarray
    specific_tacs: np.ndarray
    binding: np.ndarray
    brain: Volume
    head: Volume
    roi: Volume

    def sharp_frame(self, frame: int) -> np.ndarray:
        """The brain's activity before the blur."""
        image = self.abundances[..., 1:] @ self.factors[frame, 1:].astype(np.float32)
        lesion = self.abundances[..., 0] > 0
        image[lesion] += self.abundances[..., 0][lesion] * self.specific_tacs[:, frame]
        return image

    def scan(self, draw: int = 0) -> Scan:
        """The scan with one draw of its noise."""
        recipe, clean = self.recipe, self.clean
        assert clean.timing is not None
        rng = np.random.default_rng([recipe.seed, draw, 1])
        inside = clean.data[self.brain.data]
        level = inside.mean(axis=0, dtype=float)
        variance = np.ones(clean.n_frames)
        if recipe.noise != "white":
            variance = np.maximum(level, 0.05 * level.max()) / clean.timing.frame_duration
        variance *= np.mean(inside**2, dtype=float) / 10 ** (recipe.snr_db / 10) / variance.mean()
        data = np.empty_like(clean.data)
        for frame in range(clean.n_frames):
            image = clean.data[..., frame]
            if recipe.noise == "poisson":
                per_count = variance[frame] / max(level[frame], 1e-9)
                data[..., frame] = per_count * rng.poisson(np.maximum(image, 0) / per_count)
                continue
            noise = rng.standard_normal(image.shape[::-1], np.float32).T
            if recipe.noise_fwhm:
                noise = blurred(noise, recipe.noise_fwhm, clean.grid)
                noise /= noise.std()
            data[..., frame] = image + np.float32(np.sqrt(variance[frame])) * noise
        return replace(clean, data=data)


def make_phantom(recipe: Recipe) -> Phantom:
    grid = anatomy.centred_grid(recipe.voxel_size, recipe.shape)
    timing = Timing.parse(recipe.schedule)
    gray = anatomy.tissue_map("gray", grid)
    white = anatomy.tissue_map("white", grid)
    vessels = anatomy.vessel_map(grid, recipe.vessel_radius)
    lesion, binding, marked = _draw_lesions(recipe, grid)
    brain = (gray + white > 0.5) | (vessels >= 0.5)
    blood = brain * np.maximum(vessels, recipe.blood_volume)
    gray, white = (
        np.maximum(fraction, 1e-4) ** recipe.tissue_contrast for fraction in (gray, white)
    )
    healthy = np.stack([gray, white]) / (gray + white) * brain * (1 - blood)
    taken = healthy * lesion
    taken[1] *= not recipe.lesion_in_gray
    specific = taken.sum(axis=0)
    abundances = np.stack([specific, *(healthy - taken), blood], axis=-1).astype(np.float32)

    tissues = [two_tissue_tac(recipe.blood, timing, *r) for r in (recipe.gray, recipe.white)]
    others = np.column_stack([*tissues, recipe.blood.blood_tac(timing)])
    return assemble(recipe, grid, abundances, others, binding, marked)


def assemble(
    recipe: Recipe,
    grid: Grid,
    abundances: np.ndarray,
    others: np.ndarray,
    binding: np.ndarray,
    marked: np.ndarray,
) -> Phantom:
    """The phantom of these maps, with the TACs `others` (frames, 3) beside the specific ones."""
    timing, specific = Timing.parse(recipe.schedule), abundances[..., 0]
    brain = np.asarray(abundances.any(axis=3))
    nominal, specific_tacs = _specific_tacs(recipe, timing, binding[specific > 0])
    factors = np.column_stack([nominal, others])
    csf, scalp, head = anatomy.head_layers(brain, grid)
    data = np.empty((*grid.shape, len(timing)), np.float32, order="F")
    phantom = Phantom(
        recipe,
        Scan(data, grid.affine, timing, "kBq/mL", "phantom", decay_corrected=True),
        abundances,
        factors,
        specific_tacs,
        binding * (specific > 0),
        Volume(brain, grid.affine, "brain mask"),
        Volume(head, grid.affine, "head mask"),
        Volume(marked & (specific > 0), grid.affine, "lesion mask"),
    )
    in_csf = two_tissue_tac(recipe.blood, timing, 0.005, 0.03, 0, 0)
    in_scalp = two_tissue_tac(recipe.blood, timing, 0.025, 0.04, 0.02, 0.02)
    for frame in range(len(timing)):
        image = phantom.sharp_frame(frame)
        if recipe.csf_and_scalp:
            image += in_csf[frame] * csf + in_scalp[frame] * scalp
        data[..., frame] = blurred(image, recipe.fwhm, grid)
    return phantom


def _draw_lesions(recipe: Recipe, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each voxel's fraction of lesion, its level of binding, and whether the user marked it."""
    rng = np.random.default_rng([recipe.seed, 0])
    fraction, binding = np.zeros((2, *grid.shape), np.float32)
    marked = np.zeros(grid.shape, bool)
    for lesion in recipe.lesions:
        own = anatomy.lesion_map(grid, lesion.centre, lesion.radius, recipe.lesion_edge)
        x, y, _ = anatomy.offsets(grid, lesion.centre)
        level = np.array(lesion.levels)[((x > 0) + 2 * (y > 0)) % len(lesion.levels)]
        drawn = np.clip(level + rng.normal(0, 0.04, grid.shape), 0, 1)
        binding = np.where(own > 0, drawn, binding)
        fraction = np.maximum(fraction, own)
        marked |= (own >= 0.5) & lesion.marked
    return fraction, binding, marked


def _specific_tacs(
    recipe: Recipe, timing: Timing, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nominal TAC, and the TAC at each level of binding."""
    k1, k2, lowest_k3, k4 = recipe.specific
    steps = np.linspace(0, 1, 65)
    family = np.array(
        [
            two_tissue_tac(recipe.blood, timing, k1, k2, k3, k4)
            for k3 in lowest_k3 + steps * (recipe.highest_k3 - lowest_k3)
        ]
    )
    if recipe.k3_per_voxel:
        return family[0], np.column_stack([np.interp(levels, steps, frame) for frame in family.T])
    component = np.linalg.svd(family - family.mean(axis=0))[2][0]
    span = component * ((family[-1] - family[0]) @ component)
    return family[0], family[0] + np.outer(levels, span)


@dataclass(frozen=True)
class Scores:
    """The paper's five normalised mean squared errors; NaN where one does not apply."""

    specific_abundance: float
    other_abundances: float
    specific_curve: float
    other_factors: float
    variability: float


def nmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    energy = np.square(truth).sum(dtype=float)
    return float(np.square(estimate - truth).sum(dtype=float) / energy) if energy else np.nan


def score(result: Result, phantom: Phantom, lesion: np.ndarray | None = None) -> Scores:
    """Variability is each voxel's TAC less the true nominal TAC, and V B outside the lesion.

    That is wherever the true a1 is above zero, unless a smaller `lesion` is given.
    """
    order = [result.tissues.index(name) for name in TISSUES]
    abundances, factors = result.abundances[..., order], result.factors[:, order]
    binds = phantom.abundances[..., 0] > 0
    lesion = binds if lesion is None else binds & lesion
    true_tacs = phantom.specific_tacs[lesion[binds]]
    tacs = np.broadcast_to(factors[:, 0], true_tacs.shape)
    variability = np.nan
    if result.variability is not None and result.components is not None and lesion.any():
        tacs = tacs + result.variability[lesion] @ result.components.T
        stray = result.variability[~lesion & result.variability.any(axis=-1)] @ result.components.T
        error = np.square(tacs - true_tacs).sum() + np.square(stray).sum()
        variability = error / np.square(true_tacs - phantom.factors[:, 0]).sum()
    return Scores(
        nmse(abundances[..., 0], phantom.abundances[..., 0]),
        nmse(abundances[..., 1:], phantom.abundances[..., 1:]),
        nmse(tacs, true_tacs),
        nmse(factors[:, 1:], phantom.factors[:, 1:]),
        float(variability),
    )
