"""Fitting an MRI's tissue maps to the scan: where they lie, how blurred it is, and the lesions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, sparse

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, resample_mean
from napari_slmm.core.motion import mean_displacement, rigid_matrix
from napari_slmm.core.threads import in_parallel
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.kernels.fractions import place_labels
from napari_slmm.preparation.displacement import Turns
from napari_slmm.preparation.mri.lesions import LesionScan, Mending, mended, with_lesions_labelled
from napari_slmm.preparation.mri.segmentations import LabelReading, is_nested
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.preparation.summaries import Summaries

# Healthy uptake drifts over longer distances than this, in mm, so only finer detail is compared.
_DETAIL_FWHM = 16.0
# A smaller fraction of signal than this cannot be measured.
_LEAST_SIGNAL = 0.05


class Detail:
    """Least squares between the fine detail of an image and that of some maps."""

    def __init__(self, domain: Domain, image: np.ndarray, usable: np.ndarray) -> None:
        self._domain, self._usable = domain, usable.astype(np.float32)
        self._reach = np.maximum(domain.blur(self._usable, _DETAIL_FWHM), 1e-6)
        self.voxels = sample(np.flatnonzero(usable))
        self._target = self.of_all(image)[self.voxels].astype(float)
        # Vessels and unmarked lesions are in no map, and weigh less.
        self._weights = 1 / np.maximum(
            np.abs(self._target) / (3 * robust_sd(self._target) + 1e-30), 1
        )

    def of_all(self, rows: np.ndarray) -> np.ndarray:
        return rows - self._domain.blur(rows * self._usable, _DETAIL_FWHM) / self._reach

    def signal_fraction(self, half: np.ndarray) -> float:
        """How much of the detail is not noise, by what `half` of the image shares with the rest."""
        one, whole = self.of_all(half)[self.voxels] * self._weights, self._target * self._weights
        if not (one.any() and (other := whole - one).any()):
            return 1.0
        likeness = float(np.corrcoef(one, other)[0, 1])
        return max(2 * likeness / (1 + abs(likeness)), _LEAST_SIGNAL)

    def fit(self, rows: np.ndarray, *more: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients, and the fraction of the detail that is left."""
        design = np.vstack([self.of_all(rows)[:, self.voxels], *more]).T * self._weights[:, None]
        target = self._target * self._weights
        solution = np.linalg.lstsq(design, target, rcond=1e-9)[0]
        return solution, float(
            np.square(target - design @ solution).sum() / max(target @ target, 1e-300)
        )


# The widths that are tried, in mm. A parabola gives those between.
_WIDTHS = np.array([1.5, 3.0, 4.2, 5.4, 6.6, 8.0, 10.0, 13.0])
# In mm: a displacement not worth an interpolation, and the reach of one linear fit.
_NEGLIGIBLE = 0.15
_LINEAR_RANGE = 1.5
_MOST_MOVES = 6


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Fractions of gray and white matter as (z, y, x) maps on the scan, by name.

    `explained` is the fraction of the scan's detail, apart from its noise, that they account for at
    a blur of `fwhm` mm, once moved by `motion`, which is `displacement` mm. `mending` says where
    the scan has overruled them within the lesion masks. `labels` are those of the label map, if
    there is one, as `place_labels` gives them.
    """

    fractions: dict[str, np.ndarray]
    motion: np.ndarray
    labels: tuple[np.ndarray, sparse.csr_array] | None = None
    explained: float = 0.0
    fwhm: float = 0.0
    displacement: float = 0.0
    mending: Mending | None = None
    overfull: float = 0.0
    """The fraction of the brain in which the given maps add up to far more than a voxel."""

    @cached_property
    def tissue(self) -> np.ndarray:
        return np.add(*self.fractions.values())

    @property
    def brain(self) -> np.ndarray:
        """The voxels that are mostly tissue, or a lesion's cavity."""
        return self.tissue + (self.mending.cavity if self.mending else 0) >= 0.5

    def with_lesions_labelled(
        self, labels: sparse.csr_array, is_fluid: np.ndarray | None, spacing: np.ndarray
    ) -> sparse.csr_array:
        """The fractions (voxels, labels) of a label map, with regions for the mended tissue.

        `is_fluid` marks the labels that are no tissue. Without it, the given maps tell.
        """
        if self.mending is None:
            return labels
        if is_fluid is None:
            is_fluid = labels.T @ (self.mending.given.sum(axis=0).ravel() - np.float32(0.5)) < 0
        fractions = np.array([self.fractions["gray"], self.fractions["white"]])
        return with_lesions_labelled(labels, is_fluid, fractions, self.mending, spacing)


def place_anatomy(
    maps: Mapping[str, Volume], segmentation: LabelReading | None, grid: Grid, motion: np.ndarray
) -> Anatomy:
    """A tissue's own map counts before the `segmentation`."""
    target = replace(grid.canonical, affine=np.linalg.inv(motion) @ grid.canonical.affine)
    fractions, names, labels = {}, {}, None
    if segmentation is not None:
        labels = present, placed = place_labels(segmentation.volume, grid, motion)
        for tissue, own in segmentation.tissues.items():
            fraction = placed @ np.isin(present, own).astype(np.float32)
            fractions[tissue] = fraction.reshape(target.shape[::-1])
            names[tissue] = segmentation.volume.name
    for tissue in (tissue for tissue in ("gray", "white", "csf") if tissue in maps):
        fractions[tissue], names[tissue] = maps[tissue].fraction_on(target).T, maps[tissue].name
    fractions = {
        tissue: fractions[tissue] for tissue in ("gray", "white", "csf") if tissue in fractions
    }
    room = 1 - fractions.pop("csf", 0)
    for name, fraction in fractions.items():
        if not fraction.any():
            raise InputError(f"The map '{names[name]}' is empty, or does not overlap the brain.")
    total = np.add(*fractions.values())
    squeeze = np.minimum(room / np.maximum(total, np.float32(1e-6)), 1)
    fractions = {
        name: np.ascontiguousarray(fraction * squeeze) for name, fraction in fractions.items()
    }
    return Anatomy(
        fractions, motion, labels, overfull=float(np.sum(total > 1.3) / np.sum(total > 0))
    )


def fit_anatomy(
    maps: Mapping[str, Volume],
    segmentation: LabelReading | None,
    grid: Grid,
    summaries: Summaries,
    lesion: np.ndarray,
) -> Anatomy:
    """Place the maps by the inflow, or by the first frames of a scan that starts late.

    `lesion` (z, y, x) is the fraction of each voxel that lies in a lesion mask.
    """
    inflow, measured = summaries.inflow, summaries.measured
    anatomy = place_anatomy(maps, segmentation, grid, np.eye(4))
    domain = Domain((anatomy.tissue > 0.05) | (lesion > 0), grid.stack_spacing).widened(8.0)
    tissue = domain.pack(anatomy.tissue)
    healthy = domain.pack(measured) & ~domain.grow(domain.pack(lesion >= 0.5), 6.0)
    usable = healthy & (domain.blur(tissue, 6.0) > 0.4)
    if usable.sum() < 200:
        return anatomy
    detail = Detail(domain, domain.pack(inflow), usable)
    points = apply_affine(grid.canonical.affine, domain.indices(detail.voxels)[:, ::-1])
    centre, motion = points.mean(axis=0), np.eye(4)
    turns = Turns(domain, detail.voxels, points - centre, grid.canonical)

    def moves(anatomy: Anatomy) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array([domain.pack(fraction) for fraction in anatomy.fractions.values()])
        blurred = domain.blur(rows, 6.0)
        image = detail.fit(blurred)[0].astype(np.float32) @ blurred
        return rows, turns.slopes(detail.of_all(image))

    def fit_at(rows: np.ndarray, shifts: np.ndarray, width: float) -> tuple[np.ndarray, float]:
        return detail.fit(domain.blur(rows, width), shifts)

    rows, shifts = moves(anatomy)
    for _ in range(_MOST_MOVES):
        fits = in_parallel(partial(fit_at, rows, shifts), _WIDTHS)
        misfits = np.array([misfit for _, misfit in fits])
        step = rigid_matrix(fits[int(misfits.argmin())][0][2:], centre)
        distance = mean_displacement(step, points)
        if distance < _NEGLIGIBLE:
            break
        motion = step @ motion
        anatomy = place_anatomy(maps, segmentation, grid, motion)
        if distance < _LINEAR_RANGE:
            break
        rows, shifts = moves(anatomy)
    gray, white = fits[int(misfits.argmin())][0][:2]
    fwhm = _lowest_point(_WIDTHS, misfits)
    signal = detail.signal_fraction(domain.pack(summaries.half_inflow))
    # Maps that are swapped fit as well, with their TACs the wrong way round. Late in a scan white
    # matter may truly be the brighter, and only the shapes tell.
    is_in_order = gray > 0.8 * white or (
        gray > 0 and is_nested(*(fraction > 0.5 for fraction in anatomy.fractions.values()))
    )
    anatomy = replace(
        anatomy,
        explained=min(float(1 - misfits.min()) / signal, 1.0) * bool(is_in_order),
        fwhm=round(fwhm, 1),
        displacement=mean_displacement(motion, points),
    )
    if not (lesion * measured).any():
        return anatomy
    images = np.array([domain.pack(inflow), domain.pack(summaries.uptake)])
    inside = domain.pack(lesion * measured).astype(np.float32)
    scan = LesionScan(domain, images, inside, detail.voxels, anatomy.fwhm)
    return _with_lesions_mended(anatomy, scan, segmentation)


def _with_lesions_mended(
    anatomy: Anatomy, scan: LesionScan, reading: LabelReading | None
) -> Anatomy:
    domain, ventricles = scan.domain, np.zeros(scan.domain.size, np.float32)
    if reading and anatomy.labels:
        present, placed = anatomy.labels
        ventricles, head = (
            (placed @ np.isin(present, own).astype(np.float32))[domain.mask.ravel()]
            for own in (reading.ventricles, reading.head)
        )
        # No segmenter takes a lesion for the skull.
        scan = replace(scan, inside=np.minimum(scan.inside, np.maximum(1 - head, 0)))
    given = np.array([domain.pack(fraction) for fraction in anatomy.fractions.values()])
    fractions, mending = mended(scan, given, ventricles)
    if mending is None:
        return anatomy
    both = np.where(domain.mask, domain.unpack(fractions), list(anatomy.fractions.values()))
    return replace(
        anatomy, fractions=dict(zip(anatomy.fractions, both, strict=True)), mending=mending
    )


def _lowest_point(x: np.ndarray, y: np.ndarray) -> float:
    best = int(np.clip(y.argmin(), 1, len(x) - 2))
    bend, slope, _ = np.polyfit(x[best - 1 : best + 2], y[best - 1 : best + 2], 2)
    return float(np.clip(-slope / (2 * bend), x[0], x[-1]) if bend > 0 else x[y.argmin()])


def bright_parts(mri: Volume, grid: Grid) -> np.ndarray:
    """What is not dark, on `grid`. Its edges are the ventricles, the cortex and the scalp."""
    values = np.nan_to_num(mri.data, posinf=0, neginf=0).astype(np.float32)
    image = ndimage.gaussian_filter(resample_mean(values, mri.grid, grid), 1 / grid.voxel_size)
    some = sample(image[image > 0.1 * image.max()])
    return image > 0.7 * np.median(some) if some.size else image > 0
