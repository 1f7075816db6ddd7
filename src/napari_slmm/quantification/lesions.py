"""The lesions of a result: where they lie, and whether they bind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.excess import Excess, sds_for
from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.statistics import Z95
from napari_slmm.core.timing import late_weights
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.observation import resolution
from napari_slmm.pvc.compartments import SHELLS
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.uncertainty import Noise
from napari_slmm.unmixing.auto.detection import Patches, flow_uncertainty

COLUMNS = ("lesion", "outlined", "x", "y", "z", "volume_ml", "binding_ml")
EXCESS_COLUMNS = ("excess", "excess_se", "excess_low", "excess_high", "binds")
AROUND_COLUMNS = ("around_ml", "around_excess", "around_excess_low", "around_excess_high")
# In mm: without a map of the excess, health is the tissue within about this distance.
_AROUND_MM = 25.0


@dataclass(frozen=True, eq=False)
class Lesion:
    """Its packed `voxels`, its row of the table, and the columns of the binding `around` it."""

    voxels: np.ndarray
    row: dict[str, Any]
    around: dict[str, float]


def find_lesions(result: Result) -> list[Lesion]:
    """Each part of the lesion mask, then each patch of binding of its own; the largest first."""
    model, grid = model_of(result), result.grid
    domain, specific = model.domain, model.sharp[0]
    outlined = [] if result.roi is None else lesion_mask_parts(domain, grid.to_stack(result.roi))
    is_marked = np.zeros(domain.size, bool) if result.roi is None else model.pack(result.roi)
    judge = _ExcessTest(result, is_marked | (specific >= 0.5))
    found, rings = _assigned(domain, _patches(result, is_marked, judge.width), outlined)
    lesions = []
    for number, voxels in enumerate([*outlined, *found], 1):
        is_outlined = number <= len(outlined)
        ring = rings[number - 1] if is_outlined else voxels[:0]
        within_ml, around_ml = (
            np.sum(specific[one] >= 0.5) * grid.voxel_ml for one in (voxels, ring)
        )
        excess = judge.of_lesion_mask(voxels) if is_outlined else judge.of_patch(voxels)
        verdict = (
            excess.value,
            excess.standard_error,
            *excess.interval(judge.sds),
            excess.binds(judge.sds),
        )
        row = _placed(number, is_outlined, voxels, domain, grid) | {
            "binding_ml": float(within_ml + around_ml)
        }
        around = dict.fromkeys(AROUND_COLUMNS, np.nan) | {"around_ml": float(around_ml)}
        if around_ml:
            excess = judge.of_patch(ring[specific[ring] >= 0.5])
            around |= zip(
                AROUND_COLUMNS[1:], (excess.value, *excess.interval(judge.sds)), strict=True
            )
        lesions.append(
            Lesion(voxels, row | dict(zip(EXCESS_COLUMNS, verdict, strict=True)), around)
        )
    return lesions


def untested_lesions(marked: np.ndarray, domain: Domain, grid: Grid) -> list[Lesion]:
    """Each part of a (z, y, x) mask, on a scan that was not unmixed and so has no excess."""
    unknown = dict.fromkeys(("binding_ml", *EXCESS_COLUMNS), np.nan) | {"binds": None}
    return [
        Lesion(
            voxels,
            _placed(number, True, voxels, domain, grid) | unknown,
            dict.fromkeys(AROUND_COLUMNS, np.nan),
        )
        for number, voxels in enumerate(lesion_mask_parts(domain, marked), 1)
    ]


def _placed(
    number: int, is_outlined: bool, voxels: np.ndarray, domain: Domain, grid: Grid
) -> dict[str, Any]:
    """The columns that say where a lesion lies, and how large it is."""
    middle = domain.indices(voxels).mean(axis=0)[::-1]
    centre = apply_affine(grid.canonical.affine, middle).round(1).tolist()
    return dict(
        zip(COLUMNS, (number, is_outlined, *centre, len(voxels) * grid.voxel_ml), strict=False)
    )


def lesion_mask_parts(domain: Domain, drawn: np.ndarray) -> list[np.ndarray]:
    """The packed voxels of each part of a (z, y, x) mask, the largest first.

    A sulcus or a fluid core splits no lesion.
    """
    return _parts(domain.pack(ndimage.label(drawn, np.ones((3, 3, 3)))[0]))


def _parts(numbers: np.ndarray) -> list[np.ndarray]:
    voxels = np.flatnonzero(numbers)
    voxels = voxels[np.argsort(numbers[voxels], kind="stable")]
    parts = np.split(voxels, np.flatnonzero(np.diff(numbers[voxels])) + 1) if voxels.size else []
    return sorted(parts, key=len, reverse=True)


def _patches(result: Result, is_marked: np.ndarray, width: float) -> list[np.ndarray]:
    """The binding outside the lesion masks: of each patch, what has half of its highest a1."""
    model = model_of(result)
    domain, specific = model.domain, model.sharp[0]
    # Islands that the PSF cannot tell apart are one patch.
    reach = domain.within_blur_of(specific >= 0.5, width / 2)
    if result.binds is not None:
        reach |= model.pack(result.binds)
    patches = []
    for voxels in _parts(domain.clusters(reach, by_corners=True)):
        least = specific[voxels].max() / 2
        own = voxels[(specific[voxels] >= max(least, 1e-3)) & ~is_marked[voxels]]
        patches += [own] if own.size else []
    return sorted(patches, key=len, reverse=True)


def _assigned(
    domain: Domain, patches: list[np.ndarray], outlined: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The patches that stand alone, and the voxels of the others around each lesion mask.

    A patch belongs to the lesions if most of it lies within their shells. Binding throughout the
    cortex does not, though it may touch one.
    """
    if not (patches and outlined):
        return patches, [voxels[:0] for voxels in outlined]
    owner, around = np.zeros((2, domain.size), np.int32)
    for number, voxels in enumerate(outlined, 1):
        owner[voxels] = number
    is_used = owner > 0
    is_used[np.concatenate(patches)] = True
    box = Domain(domain.unpack(is_used), domain.spacing).box
    image = domain.unpack(owner)[box]
    distance, nearest = ndimage.distance_transform_edt(
        image == 0, domain.spacing, return_indices=True
    )
    places, alone = np.flatnonzero(domain.mask), []
    for voxels in patches:
        at = np.array(np.unravel_index(places[voxels], domain.mask.shape))
        at -= [[side.start] for side in box]
        if np.median(distance[*at]) <= SHELLS[-1]:
            around[voxels] = image[*nearest[:, *at]]
        else:
            alone.append(voxels)
    rings = {int(around[voxels[0]]): voxels for voxels in _parts(around)}
    return alone, [rings.get(n, voxels[:0]) for n, voxels in enumerate(outlined, 1)]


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
        self.sds = sds_for(rate) if (rate := result.settings.false_call_rate) else Z95
        tests, places = result.figures.lesion_tests, np.flatnonzero(domain.mask)
        at = np.searchsorted(places, list(map(int, tests)))
        self._of_the_run = {
            int(voxel): Excess(*one) for voxel, one in zip(at, tests.values(), strict=True)
        }

    def of_patch(self, voxels: np.ndarray) -> Excess:
        flow = self._flow[voxels]
        of_flow = flow_uncertainty(flow[flow > 0]).mean() if flow.any() else 0
        return self._patches.excess_in(voxels, float(of_flow))

    def of_lesion_mask(self, voxels: np.ndarray) -> Excess:
        """As the run tested it, so that the row and the maps agree."""
        tested = voxels[np.isin(voxels, list(self._of_the_run))]
        return self._of_the_run[int(tested[0])] if len(tested) == 1 else self.of_patch(voxels)
