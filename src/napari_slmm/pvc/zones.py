"""Where each lesion's zones lie: its core and rim, the shells around it, and its mirror."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_slmm.kernels.domain import Domain
from napari_slmm.pvc.compartments import RIM_MM, LesionMasks, fitted_shells

# In mm: the smoothing under which two hemispheres look alike.
_SMOOTHING = 9.0
# A scan that is thinner than this many mm along an axis is as good as its own mirror along it.
_SLAB = 70.0
_DIRECTIONS = 500
_FEW_POINTS = 400
_POINTS = 3000
_STARTS = 3
_SAME_PLANE = np.cos(np.radians(20))
# Gauss-Newton's steps, and the turn in radians and the shift in mm by which it finds its slopes.
_STEPS = 8
_PROBES = np.array([0.01, 0.01, 0.5])


@dataclass(frozen=True, eq=False)
class Midline:
    """The points p, in mm along a stack's (z, y, x), for which `normal` . p is `offset`.

    `mismatch` is 0 if the hemispheres are alike, and about 1 if they have nothing in common.
    """

    normal: np.ndarray
    offset: float
    mismatch: float = 0.0

    def reflect(self, points: np.ndarray) -> np.ndarray:
        return points - 2 * np.outer(points @ self.normal - self.offset, self.normal)

    def is_left(self, points: np.ndarray) -> np.ndarray:
        return (points @ self.normal - self.offset) * self.normal[2] < 0


def find_midline(domain: Domain, maps: np.ndarray, trusted: np.ndarray) -> Midline:
    """From packed `maps` (2, N) of tissue and of white matter, as far as they are `trusted`."""
    match = _Match(domain, maps, trusted)
    normals = _directions(domain)
    ranks = _handicap(normals) * match.mismatches(normals, normals @ match.centre, _FEW_POINTS)
    starts = []
    for _ in range(_STARTS):
        starts.append(normals[best := ranks.argmin()])
        # Its neighbours would lead to the same plane.
        is_rival = (np.abs(normals @ normals[best]) < _SAME_PLANE) & (ranks < 2 * ranks[best])
        if not is_rival.any():
            break
        normals, ranks = normals[is_rival], ranks[is_rival]
    fine = [match.refined(Midline(normal, float(normal @ match.centre))) for normal in starts]
    return min(fine, key=lambda plane: float(_handicap(plane.normal)) * plane.mismatch)


def _handicap(normals: np.ndarray) -> np.ndarray:
    """Of two planes that fit about as well, take that across the scanner's left and right."""
    return 2 - normals[..., 2] ** 2


def _directions(domain: Domain) -> np.ndarray:
    """Normals that spiral evenly over half a sphere."""
    x = 1 - np.arange(_DIRECTIONS) / _DIRECTIONS
    around = np.sqrt(1 - x**2)
    turn = np.arange(_DIRECTIONS) * np.pi * (3 - np.sqrt(5))
    normals = np.column_stack([around * np.sin(turn), around * np.cos(turn), x])
    is_thin = domain.spacing * domain.mask.shape < _SLAB
    if not is_thin.all():
        normals = normals[(np.abs(normals[:, is_thin]) < 0.4).all(axis=1)]
    normals = normals * domain.long_axes + 1e-9
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class _Match:
    """How unlike some points of the brain and their mirror images are."""

    def __init__(self, domain: Domain, maps: np.ndarray, trusted: np.ndarray) -> None:
        wide = domain.widened(_SMOOTHING)
        self._spacing = domain.spacing
        self._axes = domain.long_axes
        self._images = wide.unpack(wide.blur(wide.pack(domain.unpack(maps)), _SMOOTHING))
        self._trust = ~domain.unpack(~trusted)
        usable = np.flatnonzero(trusted if trusted.any() else ~trusted)
        places = domain.indices(np.random.default_rng(0).choice(usable, _POINTS))
        self._points, self._own = places * self._spacing, self._images[:, *places.T]
        self.centre = self._points.mean(axis=0)

    def _gaps(self, plane: Midline) -> tuple[np.ndarray, np.ndarray]:
        """(2, points), and whether each mirror image is in view and trusted."""
        at = (plane.reflect(self._points) / self._spacing * self._axes).T
        found = [ndimage.map_coordinates(one, at, order=1) for one in self._images]
        return found - self._own, ndimage.map_coordinates(self._trust, at, order=0)

    def mismatches(self, normals: np.ndarray, offsets: np.ndarray, count: int) -> np.ndarray:
        """Of many planes at once, by the nearest voxels to the mirror images of a few points."""
        points = self._points[:count]
        heights = normals @ points.T - offsets[:, None]
        at = np.rint((points - 2 * heights[..., None] * normals[:, None]) / self._spacing).astype(
            int
        )
        within = at.clip(0, np.subtract(self._trust.shape, 1))
        voxels = np.moveaxis(within, 2, 0)
        known = (within == at).all(axis=2) & self._trust[*voxels]
        squares = np.square(self._images[:, *voxels] - self._own[:, None, :count]).sum(axis=0)
        by_chance = (2 * self._own.var(axis=1).sum() + 1e-9) * np.maximum(known.sum(axis=1), 1)
        return np.where(known.mean(axis=1) < 0.3, np.inf, (squares * known).sum(axis=1) / by_chance)

    def _moved(self, plane: Midline, step: np.ndarray) -> Midline:
        """Turned about the brain's centre, and shifted."""
        across = np.linalg.svd(plane.normal[None])[2][1:]
        normal = (plane.normal + step[:2] @ across) * self._axes
        normal /= np.linalg.norm(normal)
        off_centre = plane.offset - plane.normal @ self.centre
        return Midline(normal, float(normal @ self.centre + off_centre + step[2]))

    def refined(self, plane: Midline) -> Midline:
        for _ in range(_STEPS):
            gaps, known = self._gaps(plane)
            probed = [self._gaps(self._moved(plane, one)) for one in np.diag(_PROBES)]
            known = np.logical_and.reduce([known, *(one[1] for one in probed)])
            slopes = np.column_stack([(one[0] - gaps)[:, known].ravel() for one in probed])
            step = np.linalg.lstsq(slopes, -gaps[:, known].ravel())[0]
            # The folds of two hemispheres differ, which steepens the slopes and halves the steps.
            plane = self._moved(plane, 2 * _PROBES * np.clip(step, -5, 5))
        [mismatch] = self.mismatches(plane.normal[None], np.array([plane.offset]), _POINTS)
        return Midline(plane.normal, plane.offset, float(mismatch))


CORE = "core"
RIM = "rim"
MIRROR = "mirror"
# A lesion lies in white matter if it has no more gray than this fraction of the voxels at its edge,
# which a lesion mask cuts and an MRI misplaces.
_STRAY_GRAY = 0.3


@dataclass(frozen=True, eq=False)
class Zone:
    """Of the `band` of packed voxels where it lies, `voxels` are mostly of its own tissue.

    `in_fit` has the number of its lesion mask among the fit's compartments, and the numbers of
    their zones. `kept` is the fraction of a mirror image that lies in such tissue, clear of all
    other zones.
    """

    lesion: int
    name: str
    band: np.ndarray
    voxels: np.ndarray
    is_white: bool
    in_fit: tuple[int, np.ndarray] | None = None
    distance: float = np.nan
    """The mean distance from the lesion mask in mm, below 0 within it."""
    kept: float = 1.0

    @property
    def is_inside(self) -> bool:
        return self.name in (CORE, RIM)


def draw_zones(
    domain: Domain,
    lesion_masks: LesionMasks,
    lesions: Sequence[np.ndarray],
    matter: np.ndarray,
    shells: Sequence[float],
    midline: Midline,
) -> list[Zone]:
    """For `lesions`, the packed voxels of each of the `lesion_masks`.

    `matter` (2, N) has the fractions of gray and white. A voxel goes to the nearest lesion mask.
    """
    owner = domain.pack(lesion_masks.nearest)
    distance = domain.pack(lesion_masks.distance)
    mirrored = _reflected(domain, lesion_masks.nearest * (lesion_masks.distance < 0), midline)
    mirrored[distance <= shells[-1]] = 0
    edges = (-np.inf, -RIM_MM, 0, *shells)
    names = (CORE, RIM, *(f"{near:g}-{far:g} mm" for near, far in pairwise(edges[2:])))
    ends = np.array([-RIM_MM, 0, *fitted_shells(shells)])
    numbers = np.array([-2, -1, *range(1, len(ends) - 1)])
    gray, white = matter
    is_tissue, zones = gray + white >= 0.5, []
    for lesion, inside in enumerate(lesions, 1):
        number = owner[inside[0]]
        at_edge = matter[:, inside[distance[inside] > -lesion_masks.voxel_mm]].sum()
        is_white = bool(gray[inside].sum() <= _STRAY_GRAY * at_edge)
        is_own = white >= 0.5 if is_white else is_tissue
        near = np.flatnonzero(owner == number)
        for name, (low, high) in zip(names, pairwise(edges), strict=True):
            band = near[(distance[near] > low) & (distance[near] <= high)]
            voxels = band[(is_tissue if high <= 0 else is_own)[band]]
            mean = float(distance[voxels].mean()) if voxels.size else np.nan
            in_fit = number, numbers[(low < ends) & (ends <= high)]
            zones.append(Zone(lesion, name, band, voxels, is_white, in_fit, mean))
        band = np.flatnonzero(mirrored == number)
        voxels = band[is_own[band]]
        kept = len(voxels) / max(int(is_tissue[inside].sum()), 1)
        zones.append(Zone(lesion, MIRROR, band, voxels, is_white, kept=kept))
    return zones


def _reflected(domain: Domain, image: np.ndarray, midline: Midline) -> np.ndarray:
    """Each packed voxel's value across the midline, or 0 beyond the grid."""
    points = np.argwhere(domain.mask) * domain.spacing
    across = np.rint(midline.reflect(points) / domain.spacing).astype(np.intp)
    within = across.clip(0, np.subtract(image.shape, 1))
    return image[*within.T] * (within == across).all(axis=1)
