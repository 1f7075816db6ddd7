"""Finishing a mask that was begun by hand: by a threshold, by growing it, or between slices.

All arrays are 3D and of one shape. `spacing` (3,) is in mm along their axes.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from napari_slmm.core.errors import InputError

Range = tuple[float, float]
# In mm. Noise at a T1's own resolution would riddle a mask with holes, and leak through its edge.
_SMOOTHING = 0.7
# In mm: how much of what surrounds an outline is looked at, so that there are two classes to tell.
_SURROUND = 3.0


class Drawn(NamedTuple):
    mask: np.ndarray
    values: Range
    """The range of the image that was taken."""
    is_cut_short: bool = False
    """Whether it would have grown farther than it was allowed to."""


def thresholded(
    outline: np.ndarray, image: np.ndarray, spacing: np.ndarray, values: Range | None = None
) -> Drawn:
    """The part of a generous outline that lies in a range of the image.

    By default Otsu's threshold splits it from its surroundings, and the middle's side is kept.
    """
    box, distance, smooth = _around(outline, image, spacing, _SURROUND)
    inside = outline[box]
    if values is None:
        depth = ndimage.distance_transform_edt(np.pad(inside, 1), spacing)[1:-1, 1:-1, 1:-1]
        values = _side_of(smooth[depth >= 0.6 * depth.max()], smooth[distance <= _SURROUND])
    kept = inside & (smooth >= values[0]) & (smooth <= values[1])
    if not kept.any():
        raise InputError("No voxel of the mask lies in that range. Nothing was changed.")
    return Drawn(_placed(kept, box, outline.shape), values)


def grown(
    seed: np.ndarray,
    image: np.ndarray,
    spacing: np.ndarray,
    reach: float,
    values: Range | None = None,
) -> Drawn:
    """The seed, and what adjoins it in a range of the image, up to `reach` mm away.

    By default the range ends halfway between the seed and what lies at that distance.
    """
    if not reach > 0:
        raise InputError(f"The reach must be above 0 mm, not {reach:g}.")
    box, distance, smooth = _around(seed, image, spacing, reach)
    start, is_near = seed[box], distance <= reach
    is_at_limit = is_near & (distance > reach - spacing.max())
    if values is None:
        outermost = is_near & (distance >= distance[is_near].max() - spacing.max())
        own, far = np.median(smooth[start]), np.median(smooth[outermost])
        halfway = float(own + far) / 2
        values = (halfway, np.inf) if own >= far else (-np.inf, halfway)
    allowed = is_near & (smooth >= values[0]) & (smooth <= values[1])
    region = ndimage.binary_propagation(start, mask=allowed | start)
    return Drawn(_placed(region, box, seed.shape), values, bool((region & is_at_limit).any()))


def filled_between(mask: np.ndarray, spacing: np.ndarray, axis: int) -> np.ndarray:
    """With the empty slices between drawn ones, each shaped between its two."""
    planes, in_plane = np.moveaxis(mask, axis, 0).copy(), np.delete(spacing, axis)
    drawn = np.flatnonzero(planes.any(axis=(1, 2)))
    gaps = [(below, above) for below, above in pairwise(drawn) if above - below > 1]
    if not gaps:
        raise InputError(
            "There is no empty slice between drawn ones in this plane. Draw on every few slices, "
            "with the brush set to one slice."
        )
    for below, above in gaps:
        depths = [_signed_depth(planes[at], in_plane) for at in (below, above)]
        # The shapes are blended about their centres, or two that lie askew would leave a gap.
        centres = [np.array(ndimage.center_of_mass(planes[at])) for at in (below, above)]
        is_one_each = all(ndimage.label(planes[at])[1] == 1 for at in (below, above))
        way = (centres[1] - centres[0]) * is_one_each
        for at in range(below + 1, above):
            part = (at - below) / (above - below)
            lower = ndimage.shift(depths[0], part * way, order=1, mode="nearest")
            upper = ndimage.shift(depths[1], (part - 1) * way, order=1, mode="nearest")
            planes[at] = (1 - part) * lower + part * upper > 0
    return np.moveaxis(planes, 0, axis)


def _signed_depth(plane: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    inward, outward = (ndimage.distance_transform_edt(one, spacing) for one in (plane, ~plane))
    return np.asarray(inward - outward)


def _around(
    mask: np.ndarray, image: np.ndarray, spacing: np.ndarray, reach: float
) -> tuple[tuple[slice, ...], np.ndarray, np.ndarray]:
    """A box that holds all within `reach` mm of a mask; in it, that distance and the image."""
    if not mask.any():
        raise InputError("The mask is empty. Paint on it first.")
    (own,) = ndimage.find_objects(mask.view(np.uint8))
    margins = np.ceil(reach / spacing).astype(int) + 1
    box = tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(own, margins, strict=True))
    values = np.nan_to_num(image[box].astype(np.float32), posinf=0, neginf=0)
    distance = ndimage.distance_transform_edt(~mask[box], spacing)
    return box, distance, ndimage.gaussian_filter(values, _SMOOTHING / spacing)


def _side_of(middle: np.ndarray, values: np.ndarray) -> Range:
    level = float(threshold_otsu(values))
    return (level, np.inf) if np.median(middle) >= level else (-np.inf, level)


def _placed(part: np.ndarray, box: tuple[slice, ...], shape: tuple[int, ...]) -> np.ndarray:
    whole = np.zeros(shape, bool)
    whole[box] = part
    return whole
