"""Twins: a real person's segmentation, painted with measured curves and scanned again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, sparse

from napari_slmm.core.blood import InputFunction
from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.integrals import convolved, running_total
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mri.segmentations import readings_of
from napari_slmm.simulation import whole_head as parts
from napari_slmm.simulation.anatomy import blurred
from napari_slmm.simulation.whole_head import Body
from simulated.head_anatomy import smooth_field
from simulated.scanner import Scanner, acquire
from simulated.twin_disease import Disease, draw_disease

_CARBON_11 = 1221.8
# Per minute: the washout that SRTM's equation gives to healthy tissue, and those in its table.
_K2, _RATES = 0.1, np.geomspace(0.01, 0.4, 48)
_VARIATION_FWHM_MM = 8.0
# Of curves that were not corrected: the blur in mm that is undone, and what CSF keeps.
_UNDONE_FWHM_MM, _CSF_KEPT = 3.5, 0.1


@dataclass(frozen=True, kw_only=True)
class TwinRecipe:
    """`curves` has the measured curve of each label on the frames of `timing`.

    Ventricles without a curve take CSF's, and other labels that of the nearest label with one.
    """

    segmentation: Volume
    curves: Mapping[int, np.ndarray]
    timing: Timing
    is_corrected: bool = True
    """Whether the curves were corrected for partial volume."""
    case: str = "healthy"
    voxel_size: float = 2.0
    scanner: Scanner = field(default_factory=Scanner)
    variation: float = 0.05
    """The relative SD of flow, and of binding, within a region."""
    warp: float = 1.0
    """How far the labels and outlines that the estimator sees lie off, in mm."""
    seed: int = 0
    visit: int = 0
    """Another visit is the same person and disease, with other noise and another warp."""


@dataclass(frozen=True, eq=False)
class VoxelTruth:
    """For the n voxels that the (x, y, z) mask `brain` marks, before any blur or noise.

    `activity` (n, L) is that of the whole voxel. Gray and white matter fill the `fractions` (2, n)
    of it, and `main_tissue` (n, L) is the activity of the larger of the two alone.
    """

    brain: np.ndarray
    activity: np.ndarray
    fractions: np.ndarray
    main_tissue: np.ndarray

    @classmethod
    def of(cls, painted: np.ndarray, fractions: np.ndarray) -> "VoxelTruth":
        """From what gray, white and the rest add (3, x, y, z, L), and the first two's fractions."""
        brain = fractions.sum(axis=0) >= 0.5
        own, fractions = painted[:, brain], fractions[:, brain]
        main = own[fractions.argmax(axis=0), np.arange(brain.sum())]
        return cls(brain, own.sum(axis=0), fractions, main / fractions.max(axis=0)[:, None])


@dataclass(frozen=True, eq=False)
class Twin:
    """A scan, the `labels` and `outline` that an MRI would give, and the truth.

    `regions` and `lesions` have the mean curve of each one's own tissue, by its number.
    `binding` is the true factor on the distribution volume, on the scan's grid. `areas` has the
    curves of any further areas that were asked for.
    """

    case: str
    scan: Scan
    labels: Volume
    outline: Volume | None
    regions: dict[int, np.ndarray]
    lesions: dict[int, np.ndarray]
    binding: np.ndarray
    voxels: VoxelTruth
    areas: dict[int, np.ndarray] = field(default_factory=dict)


def make_twin(
    recipe: TwinRecipe, areas: Callable[[Body, Disease], np.ndarray] | None = None
) -> Twin:
    """`areas` draws a label map on the body's grid, for more of the truth than regions give."""
    rng = np.random.default_rng(recipe.seed)
    body = known_body(recipe)
    grid, disease = body.scanner_grid(recipe.voxel_size), draw_disease(recipe.case, body, rng)
    mixing = body.mixing(grid)
    maps = [disease.outline, areas(body, disease) if areas else np.zeros_like(disease.outline)]
    tissues = readings_of(Volume(body.labels, body.grid.affine))[0].tissues
    kinds = np.select([np.isin(body.labels, own) for own in tissues.values()], [0, 1], 2)
    painted, regions, (lesions, further) = _paint(recipe, body, disease, maps, kinds, mixing, rng)

    def mixed(values: np.ndarray) -> np.ndarray:
        return (mixing @ values.ravel().astype(np.float32)).reshape(grid.shape)

    visit = np.random.default_rng([recipe.seed, recipe.visit])
    density = mixed(~np.isin(body.labels, (0, parts.AIR_CAVITY)))
    density += 0.5 * mixed(body.labels == parts.SKULL)
    painted = painted.reshape(3, *grid.shape, -1)
    voxels = VoxelTruth.of(painted, np.array([mixed(kinds == 0), mixed(kinds == 1)]))
    activity = painted.sum(axis=0)
    del painted
    data = acquire(activity, density, grid, recipe.timing, _CARBON_11, recipe.scanner, visit)
    scan = Scan(
        data,
        grid.affine,
        recipe.timing,
        "Bq/mL",
        "twin",
        decay_corrected=True,
        half_life=_CARBON_11,
    )
    moved = warp(body.grid, recipe.warp, visit)
    labels = np.where(body.labels == parts.VEIN, parts.SCALP, body.labels)[moved]
    outline = Volume(disease.outline[moved], body.grid.affine, "lesions")
    return Twin(
        recipe.case,
        scan,
        Volume(labels.astype(np.min_scalar_type(labels.max())), body.grid.affine, "gtmseg"),
        outline if disease.outline.any() else None,
        regions,
        lesions,
        1 + mixed(disease.binding - 1),
        voxels,
        further,
    )


def known_body(recipe: TwinRecipe) -> Body:
    """The whole head, with only the labels that have a curve."""
    body, curves = parts.whole_head(recipe.segmentation), recipe.curves
    labels = body.labels
    if parts.CSF in curves:
        labels = np.where(np.isin(labels, list({*parts.VENTRICLES} - {*curves})), parts.CSF, labels)
    unknown = ~np.isin(labels, [0, parts.VEIN, *curves])
    if not (body.brain & ~unknown).any():
        raise InputError("No label of the brain has a curve.")
    if unknown.any():
        nearest = ndimage.distance_transform_edt(unknown | (labels == 0), return_indices=True)[1]
        labels = np.where(unknown, labels[tuple(nearest)], labels)
    return Body(labels, body.grid)


def _paint(
    recipe: TwinRecipe,
    body: Body,
    disease: Disease,
    maps: list[np.ndarray],
    kinds: np.ndarray,
    mixing: sparse.csc_array,
    rng: np.random.Generator,
) -> tuple[np.ndarray, dict[int, np.ndarray], list[dict[int, np.ndarray]]]:
    """The activity (kinds, voxels, L) on the scanner's grid, and the TACs of regions and `maps`."""
    flow, binding = (
        (factor * np.exp(recipe.variation * smooth_field(body.grid, _VARIATION_FWHM_MM, rng)))
        .ravel()
        .astype(np.float32)
        for factor in (disease.flow, disease.binding)
    )
    labels, maps = body.labels.ravel(), [one.ravel() for one in maps]
    activity = np.zeros((3, mixing.shape[0], len(recipe.timing)), np.float32)
    regions, sums = {}, [np.zeros((int(one.max()) + 1, len(recipe.timing))) for one in maps]
    for label, curve in _healthy_curves(recipe, body, mixing).items():
        voxels = np.flatnonzero(labels == label)
        own = _changed(curve, recipe.timing, flow[voxels], binding[voxels])
        activity[kinds.flat[voxels[0]]] += mixing[:, voxels] @ own
        regions[label] = own.mean(axis=0, dtype=float)
        for numbers, total in zip(maps, sums, strict=True):
            marked = numbers[voxels] > 0
            np.add.at(total, numbers[voxels][marked], own[marked])
    means = [
        {n: total[n] / size for n, size in enumerate(np.bincount(numbers)) if n and size}
        for numbers, total in zip(maps, sums, strict=True)
    ]
    return activity, regions, means


def _changed(
    curve: np.ndarray, timing: Timing, flow: np.ndarray, binding: np.ndarray
) -> np.ndarray:
    """(voxels, L) by SRTM's equation, with R1 = `flow` and DVR = `binding`."""
    table, rate = (
        convolved(running_total(curve, timing), timing, _RATES).astype(np.float32),
        _K2 * flow / binding,
    )
    place = np.interp(np.log(rate), np.log(_RATES), np.arange(len(_RATES))).astype(np.float32)
    low = np.minimum(place.astype(int), len(_RATES) - 2)
    washout = table[low] + (place - low).astype(np.float32)[:, None] * np.diff(table, axis=0)[low]
    changed = flow[:, None] * (curve.astype(np.float32) + (_K2 - rate)[:, None] * washout)
    return np.maximum(changed, 0)


def _healthy_curves(
    recipe: TwinRecipe, body: Body, mixing: sparse.csc_array
) -> dict[int, np.ndarray]:
    present = np.unique(body.labels).tolist()
    known = [label for label in present if label in recipe.curves]
    curves = np.array([recipe.curves[label] for label in known], float)
    if not recipe.is_corrected:
        grid = body.scanner_grid(recipe.voxel_size)
        curves = np.linalg.solve(_spill(body, grid, mixing, known), curves)
        for row in np.flatnonzero(np.isin(known, (parts.CSF, parts.OUTER_CSF, *parts.VENTRICLES))):
            curves[row] = _CSF_KEPT * np.asarray(recipe.curves[known[row]])
    curves[np.equal(known, parts.AIR_CAVITY)] = 0
    curves = np.maximum(_smoothed(curves), 0)
    # The bolus in a vein is some five times the brain's peak.
    blood = InputFunction.built_in().blood_tac(recipe.timing)
    blood *= 5 * np.median(curves.max(axis=1)) / blood.max()
    return dict(zip(known, curves, strict=True)) | (
        {parts.VEIN: blood} if parts.VEIN in present else {}
    )


def _spill(body: Body, grid: Grid, mixing: sparse.csc_array, labels: list[int]) -> np.ndarray:
    """Row i has each label's share of the mean over label i, through the blur that is undone."""
    flat = body.labels.ravel()
    shares = np.array([mixing[:, np.flatnonzero(flat == label)].sum(axis=1) for label in labels])
    seen = np.array([blurred(one.reshape(grid.shape), _UNDONE_FWHM_MM, grid) for one in shares])
    spill = shares @ seen.reshape(len(labels), -1).T
    return spill / spill.sum(axis=1, keepdims=True)


def _smoothed(curves: np.ndarray) -> np.ndarray:
    """Each curve's ratio to the median one is smoothed over frames, which spares the peak."""
    typical = np.median(curves, axis=0)
    typical = np.maximum(typical, 1e-3 * typical.max())
    weights = ndimage.gaussian_filter1d(typical, 1.5, mode="nearest")
    return typical * ndimage.gaussian_filter1d(curves, 1.5, mode="nearest") / weights


_WARP_FWHM_MM = 30.0


def warp(grid: Grid, length: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Indices that distort an image on `grid` smoothly, by `length` mm as a root mean square."""
    coarse = Grid(tuple(n // 4 + 2 for n in grid.shape), np.diag([4.0, 4.0, 4.0, 1.0]))
    indices = []
    for axis, own in enumerate(np.ogrid[tuple(slice(n) for n in grid.shape)]):
        field = smooth_field(coarse, _WARP_FWHM_MM, rng) * length / np.sqrt(3)
        shift = ndimage.affine_transform(field, [0.25] * 3, output_shape=grid.shape, order=1)
        indices.append(np.clip(np.rint(own + shift), 0, grid.shape[axis] - 1).astype(np.int16))
    return tuple(indices)
