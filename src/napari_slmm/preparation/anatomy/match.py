"""Whether a registered MRI shows the same brain as the PET image.

All heads share their outline, so only the detail within the brain counts. The MRI's mirror image is
the control: it is a brain of the same size and contrast, with other folds.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from napari_slmm.core.grid import Grid, coarsened, resample
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.anatomy.detail import Detail
from napari_slmm.preparation.anatomy.registration import head_size, mirrored_pose
from napari_slmm.preparation.displacement import slopes

# Shares of the detail: no other person's MRI explains the first, and no mirror image the second.
_OWN, _SURELY_OWN = 0.62, 0.78
# The right way round, an MRI leaves less than this share of what its mirror image leaves.
_BETTER = 0.85
_HOT = 1.4
_N_LEVELS, _WIDTHS, _DEPTH_MM = 6, (4.0, 6.0, 9.0), 12.0


@dataclass(frozen=True)
class Match:
    """The shares of the PET's detail that the MRI explains, and its mirror image if tried."""

    explained: float
    mirrored: float | None = None

    @property
    def is_swapped(self) -> bool:
        return self.mirrored is not None and 1 - self.mirrored < _BETTER * (1 - self.explained)

    @property
    def is_doubtful(self) -> bool:
        is_better = self.mirrored is None or 1 - self.explained < _BETTER * (1 - self.mirrored)
        return self.explained < _OWN and not is_better


def judge(mri: Volume, pet: Volume, half: np.ndarray | None, head: np.ndarray) -> Match | None:
    """`half` is the part of the PET image from every other frame. None if too little is in view."""
    size = head_size(pet, head)
    image, grid = coarsened(pet.grid.to_stack(pet.data).T, pet.grid.canonical, 2.5 * size)
    filled = coarsened(pet.grid.to_stack(head).T, pet.grid.canonical, 2.5 * size)[0].T > 0.5
    filled = np.array([ndimage.binary_fill_holes(plane) for plane in filled])
    # Lengths are those of an adult's head.
    domain = Domain(filled, grid.stack_spacing / size).widened(4.0)
    usable = domain.blur(domain.pack(filled), _DEPTH_MM) > 0.97
    if usable.sum() < 500:
        return None
    # A nucleus that the tracer singles out shows in no MRI.
    packed = domain.pack(np.nan_to_num(image.T))
    smooth = domain.blur(packed, 8.0)
    is_hot = smooth > _HOT * np.median(smooth[usable])
    usable &= domain.blur(is_hot.astype(np.float32), _DEPTH_MM) < 0.1
    if usable.sum() < 250:
        return None
    detail, signal = Detail(domain, packed, usable), 1.0
    if half is not None:
        part = coarsened(pet.grid.to_stack(half).T, pet.grid.canonical, 2.5 * size)[0]
        signal = detail.signal_share(domain.pack(part.T))
    values, own = coarsened(np.nan_to_num(mri.data, posinf=0, neginf=0), mri.grid, 2 * size)

    def explained(matrix: np.ndarray) -> float:
        placed = resample(values, replace(own, affine=matrix @ own.affine), grid)
        return min(_explained(domain.pack(placed.T), domain, detail, grid) / signal, 1.0)

    if (found := explained(np.eye(4))) >= _SURELY_OWN:
        return Match(found)
    return Match(found, explained(mirrored_pose(mri, pet, head)))


def _explained(mri: np.ndarray, domain: Domain, detail: Detail, grid: Grid) -> float:
    """By any function of the MRI's brightness, at the best blur, and a little moved if need be."""
    knots = np.unique(np.quantile(mri[detail.voxels], np.linspace(0.01, 0.99, _N_LEVELS)))
    rows = np.array([np.interp(mri, knots, one) for one in np.eye(len(knots))], np.float32)
    fits = [(*detail.fit(blurred), blurred) for blurred in (domain.blur(rows, w) for w in _WIDTHS)]
    terms, _, blurred = min(fits, key=lambda fit: fit[1])
    points = apply_affine(grid.affine, domain.indices(detail.voxels)[:, ::-1])
    image, axes = terms.astype(np.float32) @ blurred, grid.affine[:3, :3] / grid.voxel_size
    moves = slopes(domain, detail.of_all(image), detail.voxels, points - points.mean(axis=0), axes)
    return 1 - detail.fit(blurred, moves)[1]
