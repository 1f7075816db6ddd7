"""A coarse atlas for the sample, cut from the template by coordinates. It is no segmentation."""

import numpy as np
from scipy import ndimage

from napari_slmm.core.grid import Grid
from napari_slmm.simulation.anatomy import offsets

# FreeSurfer's labels on the left and on the right.
_CORTEX, _WHITE, _CEREBELLAR_CORTEX, _CEREBELLAR_WHITE = (3, 42), (2, 41), (8, 47), (7, 46)
_BRAIN_STEM = 16
# The ellipsoid around each nucleus on the right: its centre and half axes in MNI mm.
_NUCLEI = {
    (10, 49): ((11, -19, 7), (13, 18, 13)),
    (11, 50): ((13, 8, 11), (8, 19, 15)),
    (12, 51): ((25, 2, 0), (8, 19, 13)),
    (17, 53): ((27, -23, -14), (9, 17, 8)),
}


def coarse_atlas(gray: np.ndarray, white: np.ndarray, grid: Grid) -> np.ndarray:
    x, y, z = offsets(grid, (0, 0, 0))

    def within(centre: tuple[float, ...], axes: tuple[float, ...]) -> np.ndarray:
        shares = [(at - c) / a for at, c, a in zip((abs(x), y, z), centre, axes, strict=True)]
        return np.asarray(sum(share**2 for share in shares)) < 1

    def sided(pair: tuple[int, int]) -> np.ndarray:
        return np.where(x < 0, *pair)

    is_gray = gray > white
    # The tentorium rises towards the midline, and falls towards the back.
    roof = -2 - 0.45 * abs(x) - 0.45 * np.maximum(-60 - y, 0)
    is_cerebellum = (y < -33) & (z < np.maximum(roof, -28))
    is_stem = (abs(x) < 16) & (y > -43) & (y < -12) & (z < -8)
    labels = np.where(is_gray, sided(_CORTEX), sided(_WHITE))
    below = np.where(is_gray, sided(_CEREBELLAR_CORTEX), sided(_CEREBELLAR_WHITE))
    labels = np.where(is_stem, _BRAIN_STEM, np.where(is_cerebellum, below, labels))
    for pair, ellipsoid in _NUCLEI.items():
        labels = np.where(within(*ellipsoid) & is_gray, sided(pair), labels)
    return (labels * ndimage.binary_opening(gray + white > 0.5)).astype(np.uint8)
