"""The lesions of a result: where they lie, and whether they bind."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from napari_slmm.core.result import Result
from napari_slmm.core.statistics import Z95
from napari_slmm.core.timing import late_weights
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.observation import resolution
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.uncertainty import Noise
from napari_slmm.unmixing.auto.detection import Patches, flow_uncertainty

COLUMNS = ("lesion", "outlined", "x", "y", "z", "volume_ml", "binding_ml")
EXCESS_COLUMNS = ("excess", "excess_se", "excess_low", "excess_high", "binds")
# Untested, a lesion binds if its confidence interval lies above this excess, or if this many mL of
# it do.
_NEGLIGIBLE = 0.02
_PART_ML = 2.0
# The fraction of the excess that is uncertain: anywhere, and of what the blur takes from a lesion.
_ALWAYS = 0.04
_OF_LOSS = 0.35
# In mm: without a map of the excess, health is the tissue within about this distance.
_AROUND_MM = 25.0


@dataclass(frozen=True, eq=False)
class Lesion:
    """Its packed `voxels`, and its row of the table."""

    voxels: np.ndarray
    row: dict[str, Any]


def find_lesions(result: Result) -> list[Lesion]:
    """Each part of the lesion mask, then each cluster of binding outside it; the largest first.

    Binding that only fringes a lesion mask counts in that lesion's volume of binding.
    """
    model, grid = model_of(result), result.grid
    domain, binds = model.domain, model.sharp[0] >= 0.5
    lesion_mask = np.zeros(domain.size, bool) if result.roi is None else model.pack(result.roi)
    outlined = lesion_mask_parts(result)
    judge = _ExcessTest(result, lesion_mask | binds)
    found, fringes = _clusters(domain, binds & ~lesion_mask, outlined, judge.width)
    passed = None if result.binds is None else model.pack(result.binds)
    places, lesions = np.flatnonzero(domain.mask), []
    for number, voxels in enumerate([*outlined, *found], 1):
        middle = np.mean(np.unravel_index(places[voxels], domain.mask.shape), axis=1)[::-1]
        within_ml = np.count_nonzero(binds[voxels]) * grid.voxel_ml
        binding_ml = float(within_ml + fringes[number] * grid.voxel_ml)
        centre = apply_affine(grid.canonical.affine, middle).round(1).tolist()
        facts = (number, number <= len(outlined), *centre, len(voxels) * grid.voxel_ml, binding_ml)
        excess, error = judge.excess_in(voxels)
        low, high = excess - Z95 * error, excess + Z95 * error
        verdict = (excess, error, low, high, _binds(passed, voxels, low, within_ml))
        lesions.append(
            Lesion(voxels, dict(zip((*COLUMNS, *EXCESS_COLUMNS), (*facts, *verdict), strict=True)))
        )
    return lesions


def _clusters(
    domain: Domain, binds: np.ndarray, outlined: list[np.ndarray], width: float
) -> tuple[list[np.ndarray], Counter[int]]:
    """The clusters that get a row, and by each lesion mask's number the voxels that fringe it."""
    owner, clusters = np.zeros(domain.size, int), []
    for number, voxels in enumerate(outlined, 1):
        owner[voxels] = number
    fringes: Counter[int] = Counter()
    blurred_into = domain.within_blur_of(owner > 0, width / 2)
    # Islands that the PSF cannot tell apart are one cluster.
    joined = domain.clusters(domain.within_blur_of(binds, width / 2))
    for voxels in _parts(joined * binds):
        is_small = len(voxels) * np.prod(domain.spacing) / 1000 < _PART_ML
        touched = np.bincount(owner[joined == joined[voxels[0]]])[1:]
        if touched.any() and (is_small or blurred_into[voxels].mean() > 0.9):
            fringes[int(touched.argmax()) + 1] += len(voxels)
        else:
            clusters.append(voxels)
    return clusters, fringes


def lesion_mask_parts(result: Result) -> list[np.ndarray]:
    """The packed voxels of each, the largest first. A sulcus or a fluid core splits no lesion."""
    from scipy import ndimage

    if result.roi is None:
        return []
    drawn = result.grid.to_stack(result.roi)
    return _parts(model_of(result).domain.pack(ndimage.label(drawn, np.ones((3, 3, 3)))[0]))


def _parts(numbers: np.ndarray) -> list[np.ndarray]:
    voxels = np.flatnonzero(numbers)
    voxels = voxels[np.argsort(numbers[voxels], kind="stable")]
    parts = np.split(voxels, np.flatnonzero(np.diff(numbers[voxels])) + 1) if voxels.size else []
    return sorted(parts, key=len, reverse=True)


def _binds(passed: np.ndarray | None, voxels: np.ndarray, low: float, within_ml: float) -> bool:
    """By the run's test. Without one: by the confidence interval, or by a part that binds."""
    if passed is not None:
        return bool(passed[voxels].any())
    return bool(low > _NEGLIGIBLE or within_ml >= _PART_ML)


class _ExcessTest:
    """Sets a lesion's excess against noise, the blur, its flow, and healthy patches of its size."""

    def __init__(self, result: Result, suspect: np.ndarray) -> None:
        model, noise = model_of(result), Noise.of(result)
        domain, late = model.domain, late_weights(result.timing, len(result.factors))
        self.width = resolution(result.grid.stack_widths(result.settings.fwhm), domain)
        uptake = (late @ model.curves).astype(np.float32) @ model.sharp
        tissue = model.sharp[:3][: model.n_tissues].sum(axis=0)
        healthy = (tissue > 0.5) & ~domain.within_blur_of(suspect, self.width / 2)
        if result.excess is not None:
            expected = uptake / np.maximum(1 + model.pack(result.excess), 0.05)
        else:
            expected = domain.average(uptake, healthy * np.float32(1), _AROUND_MM)
        self._flow = np.zeros(domain.size) if result.flow is None else model.pack(result.flow)
        self._patches = Patches(
            domain,
            uptake,
            expected,
            healthy,
            width=self.width,
            noise=noise.in_mean(late, 1),
            correlation=noise.correlation,
        )

    def excess_in(self, voxels: np.ndarray) -> tuple[float, float]:
        """The excess of the voxels' summed uptake, and its standard error."""
        (excess, in_health), flow = self._patches.excess_in(voxels), self._flow[voxels]
        of_flow = flow_uncertainty(flow[flow > 0]).mean() if flow.any() else 0
        of_blur = excess * np.hypot(_ALWAYS, _OF_LOSS * (1 - self._patches.kept_by(voxels)))
        return excess, float(np.linalg.norm([in_health, of_flow, of_blur]))
