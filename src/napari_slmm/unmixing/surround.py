"""Activity that the PSF carries into the mask from the tissue around it."""

import numpy as np

from napari_slmm.unmixing.domain import Domain
from napari_slmm.unmixing.observation import resolution

_FRAMES_AT_ONCE = 4


def remove_spill_in(
    data: np.ndarray, frames: np.ndarray, measured: np.ndarray, domain: Domain, psf: np.ndarray
) -> None:
    """Subtract from `data` (L, N) what scalp, CSF or unmasked brain adds to it.

    The model holds no activity outside the mask. What is there is estimated from the `measured`
    voxels of `frames` (L, z, y, x) nearby, less the mask's own spill-out. Unmeasured voxels count
    as empty, unless they are gaps within the brain.
    """
    if not psf.any() or domain.mask.all():
        return
    width = resolution(psf, domain)
    image = Domain(np.ones_like(domain.mask), domain.spacing)
    near = image.unpack(image.grow(domain.mask.ravel(), 1.5 * width))
    deep = image.unpack(~image.grow(~domain.mask.ravel(), 1.5 * width))
    shell = Domain(near & ~deep, domain.spacing)
    inside, seen = shell.pack(domain.mask), shell.pack(measured)
    coverage = 1 - shell.blur(~inside, psf)
    trust = (~inside & seen) * (1 - coverage) ** 8
    to_level = ~inside / (shell.blur(trust * (1 - coverage), width) + np.float32(1e-4))
    to_sharp = inside / np.maximum(coverage, 1e-3)
    gaps = np.flatnonzero(~seen & (coverage > 0.6))
    rim, from_shell = np.flatnonzero(domain.pack(shell.mask)), np.flatnonzero(inside)
    unseen = np.flatnonzero(~seen)
    for first in range(0, len(data), _FRAMES_AT_ONCE):
        block = slice(first, first + _FRAMES_AT_ONCE)
        values = shell.pack(frames[block])
        values[:, unseen] = 0
        spill_out = shell.blur(values * to_sharp, psf)
        values -= spill_out
        values *= trust
        level = shell.blur(values, width)
        level *= to_level
        level[:, gaps] = spill_out[:, gaps] / coverage[gaps]
        for row, spill_in in zip(data[block], shell.blur(level, psf), strict=True):
            row[rim] -= spill_in[from_shell]
