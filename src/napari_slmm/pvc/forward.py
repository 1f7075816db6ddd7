"""What the regional fit finds of the scanner and the MRI, and the voxel fit takes over.

Beyond its width, the PSF has a tail: OSEM leaves a positive one, and resolution modelling a
negative one. And the labels lie a little off, by a smooth displacement (`warp`).
"""

import numpy as np

from napari_slmm.core.regions import RegionalFit
from napari_slmm.kernels.domain import Domain

# In widths of the PSF. Any wider, and a level of each region could stand in for the tail.
_TAIL_FWHM = 2.0
TAIL_DIRECTIONS = 2
"""In time: perfusion and retention, which hold nearly all of the contrast between tissues."""


def widening(domain: Domain, seen: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The change in a blurred image for a PSF whose variance is larger by all of itself."""
    return 2 * (domain.blur(seen, psf / np.sqrt(2)) - seen)


def tail(domain: Domain, seen: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The change in a blurred image if all of the PSF were its tail."""
    return domain.blur(seen, _TAIL_FWHM * psf) - seen


def beyond_gaussian(
    domain: Domain, seen: np.ndarray, psf: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """The change for a PSF of this `shape`: its fraction of `tail`, and of `widening`."""
    of_tail, of_widening = shape.astype(np.float32)
    return of_tail * tail(domain, seen, psf) + of_widening * widening(domain, seen, psf)


def added_by_tail(fit: RegionalFit, into: Domain, psf: np.ndarray, along: np.ndarray) -> np.ndarray:
    """(R, N): what the PSF's tail adds to the voxels of `into`, of the frames' sums `along` (L, R).

    The tail is wide, and sees none of the detail that the regions lack. So their image stands for
    the voxels', which spares the voxel fit two wide blurs in each iteration.
    """
    fractions = fit.compartments.fractions
    modelled = Domain((np.diff(fractions.indptr) > 0).reshape(into.mask.shape), into.spacing)
    sharp = (fractions @ (fit.tacs @ along).astype(np.float32))[modelled.mask.ravel()].T
    change = beyond_gaussian(modelled, modelled.blur(sharp, psf), psf, fit.psf_shape)
    return into.pack(modelled.unpack(change))
