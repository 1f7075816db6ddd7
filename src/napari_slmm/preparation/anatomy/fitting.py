"""Fitting an MRI's tissue maps to the scan: where they lie, how blurred it is, and the lesions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import mean_displacement, rigid_matrix
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.kernels.placing import place_labels
from napari_slmm.preparation.anatomy.detail import Detail
from napari_slmm.preparation.anatomy.segmentations import Segmentation, is_nested
from napari_slmm.preparation.displacement import slopes
from napari_slmm.preparation.summaries import Summaries

# The widths that are tried, in mm. A parabola gives those between.
_WIDTHS = np.array([1.5, 3.0, 4.2, 5.4, 6.6, 8.0, 10.0, 13.0])
# In mm: a displacement not worth an interpolation, and the reach of one linear fit.
_NEGLIGIBLE, _LINEAR_RANGE = 0.15, 1.5
_MOST_MOVES = 6
# Another tissue must fit a lesion's inflow this many times better to overrule the segmenter.
_OVERRULE = 1.5
# The labels stand if, at any flow, they leave less than this share of the other tissue's misfit.
_BY_FLOW = 0.9


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Shares of gray and white matter as (z, y, x) maps on the scan, by name.

    `explained` is the share of the scan's detail, apart from its noise, that they account for at
    a blur of `fwhm` mm, once moved by `motion`, which is `displacement` mm. `relabelled` marks the
    lesions in which the scan has overruled them. `labels` are those of the label map, if there is
    one, as `place_labels` gives them.
    """

    shares: dict[str, np.ndarray]
    motion: np.ndarray
    labels: tuple[np.ndarray, sparse.csr_array] | None = None
    explained: float = 0.0
    fwhm: float = 0.0
    displacement: float = 0.0
    relabelled: np.ndarray | None = None
    overfull: float = 0.0
    """The share of the brain in which the given maps add up to far more than a voxel."""

    @cached_property
    def tissue(self) -> np.ndarray:
        return np.add(*self.shares.values())


def place_anatomy(
    maps: Mapping[str, Volume], segmentation: Segmentation | None, grid: Grid, motion: np.ndarray
) -> Anatomy:
    """A tissue's own map counts before the `segmentation`."""
    target = replace(grid.canonical, affine=np.linalg.inv(motion) @ grid.canonical.affine)
    shares, names, labels = {}, {}, None
    if segmentation is not None:
        labels = present, placed = place_labels(segmentation.volume, grid, motion)
        for tissue, own in segmentation.tissues.items():
            share = placed @ np.isin(present, own).astype(np.float32)
            shares[tissue] = share.reshape(target.shape[::-1])
            names[tissue] = segmentation.volume.name
    for tissue in (tissue for tissue in ("gray", "white", "csf") if tissue in maps):
        shares[tissue], names[tissue] = maps[tissue].share_on(target).T, maps[tissue].name
    shares = {tissue: shares[tissue] for tissue in ("gray", "white", "csf") if tissue in shares}
    room = 1 - shares.pop("csf", 0)
    for name, share in shares.items():
        if not share.any():
            raise InputError(f"The map '{names[name]}' is empty, or does not overlap the brain.")
    total = np.add(*shares.values())
    squeeze = np.minimum(room / np.maximum(total, np.float32(1e-6)), 1)
    shares = {name: np.ascontiguousarray(share * squeeze) for name, share in shares.items()}
    return Anatomy(shares, motion, labels, overfull=float(np.sum(total > 1.3) / np.sum(total > 0)))


def fit_anatomy(
    maps: Mapping[str, Volume],
    segmentation: Segmentation | None,
    grid: Grid,
    summaries: Summaries,
    lesion: np.ndarray,
) -> Anatomy:
    """Place the maps by the inflow, or by the first frames of a scan that starts late."""
    inflow, measured = summaries.inflow, summaries.measured
    anatomy = place_anatomy(maps, segmentation, grid, np.eye(4))
    domain = Domain(anatomy.tissue > 0.05, grid.stack_spacing).widened(8.0)
    tissue = domain.pack(anatomy.tissue)
    healthy = domain.pack(measured) & ~domain.grow(domain.pack(lesion), 6.0)
    usable = healthy & (domain.blur(tissue, 6.0) > 0.4)
    if usable.sum() < 200:
        return anatomy
    detail = Detail(domain, domain.pack(inflow), usable)
    points = apply_affine(grid.canonical.affine, domain.indices(detail.voxels)[:, ::-1])
    centre, motion = points.mean(axis=0), np.eye(4)
    axes = grid.canonical.affine[:3, :3] / grid.canonical.voxel_size

    def moves(anatomy: Anatomy) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array([domain.pack(share) for share in anatomy.shares.values()])
        blurred = domain.blur(rows, 6.0)
        image = detail.fit(blurred)[0].astype(np.float32) @ blurred
        return rows, slopes(domain, detail.of_all(image), detail.voxels, points - centre, axes)

    rows, shifts = moves(anatomy)
    for _ in range(_MOST_MOVES):
        fits = [detail.fit(domain.blur(rows, width), shifts) for width in _WIDTHS]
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
    signal = detail.signal_share(domain.pack(summaries.half_inflow))
    # Maps that are swapped fit as well, with their curves the wrong way round. Late in a scan white
    # matter may truly be the brighter, and only the shapes tell.
    is_in_order = gray > 0.8 * white or (
        gray > 0 and is_nested(*(share > 0.5 for share in anatomy.shares.values()))
    )
    anatomy = replace(
        anatomy,
        explained=min(float(1 - misfits.min()) / signal, 1.0) * bool(is_in_order),
        fwhm=round(fwhm, 1),
        displacement=mean_displacement(motion, points),
    )
    return _relabel(anatomy, domain, inflow, domain.pack(lesion & measured), detail.voxels)


def _lowest_point(x: np.ndarray, y: np.ndarray) -> float:
    best = int(np.clip(y.argmin(), 1, len(x) - 2))
    bend, slope, _ = np.polyfit(x[best - 1 : best + 2], y[best - 1 : best + 2], 2)
    return float(np.clip(-slope / (2 * bend), x[0], x[-1]) if bend > 0 else x[y.argmin()])


def _relabel(
    anatomy: Anatomy, domain: Domain, inflow: np.ndarray, lesion: np.ndarray, healthy: np.ndarray
) -> Anatomy:
    """Segmenters call a dark lesion gray matter or CSF. Fill those in from the tissue around."""
    if not lesion.any():
        return anatomy
    given = np.array([domain.pack(share) for share in anatomy.shares.values()])
    outside = given * ~lesion
    around = domain.blur(outside, 6.0) + np.float32(0.01) * domain.blur(outside, 25.0)
    filled = np.where(lesion, around / np.maximum(around.sum(axis=0), 1e-20), given)
    image, seen = domain.pack(inflow), [domain.blur(maps, anatomy.fwhm) for maps in (given, filled)]
    levels = np.linalg.lstsq(seen[0][:, healthy].T, image[healthy])[0]
    number = domain.clusters(lesion)
    as_given, as_filled = (np.bincount(number, (levels @ maps - image) ** 2) for maps in seen)
    # A lesion may only have another flow. Then the given labels fit better, at their own level.
    at_any_flow = []
    for maps, blurred in zip((given, filled), seen, strict=True):
        own, gap = domain.blur(levels @ maps * lesion, anatomy.fwhm), image - levels @ blurred
        gain = np.bincount(number, own * gap) ** 2 / np.maximum(np.bincount(number, own**2), 1e-30)
        at_any_flow.append(np.bincount(number, gap**2) - gain)
    is_flow = at_any_flow[0] < _BY_FLOW * at_any_flow[1]
    is_seen = np.bincount(number) * domain.mean_spacing**3 > anatomy.fwhm**3 / 2
    wrong = lesion & ((as_given > _OVERRULE * as_filled) & is_seen & ~is_flow)[number]
    if not wrong.any():
        return anatomy
    shares = dict(zip(anatomy.shares, domain.unpack(np.where(wrong, filled, given)), strict=True))
    return replace(anatomy, shares=shares, relabelled=domain.unpack(wrong))
