"""One lesion with one kinetic, under the masks that different users would paint of it."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

import napari_slmm as slmm
from simulated.twin import Twin

# In mm, which are the voxels of a twin's outline.
_WIDER, _SHIFT, _DEEP = 5, 6, 4


def brushes(twin: Twin) -> dict[str, np.ndarray]:
    """On the grid of the twin's outline."""
    assert twin.outline is not None
    whole = twin.outline.data > 0
    middle = int(ndimage.center_of_mass(whole)[1])
    return {
        "whole": whole,
        "partial": whole & (np.arange(whole.shape[1]) < middle)[:, None],
        "wide": ndimage.distance_transform_edt(~whole) <= _WIDER,
        "shifted": np.roll(whole, _SHIFT, axis=1),
    }


def variability_under(twin: Twin, painted: np.ndarray) -> tuple[float, float, float]:
    """Deep in the lesion: the mean a1, the mean B, and B's step at any edge of the mask."""
    assert twin.outline is not None
    mask = replace(twin.outline, data=painted)
    result = slmm.unmix(twin.scan, mask, anatomy=twin.labels)
    assert result.variability is not None
    depth = ndimage.distance_transform_edt(ndimage.binary_closing(twin.outline.data, iterations=3))
    tissue = result.abundances[..., :3].sum(axis=3)
    deep = replace(mask, data=depth > _DEEP).mask_on(result.grid) & (tissue > 0.8)
    inside, b = mask.mask_on(result.grid), result.variability[..., 0]
    sides = [deep & one & ndimage.binary_dilation(~one) for one in (inside, ~inside)]
    has_edge = min(map(np.count_nonzero, sides)) >= 10
    step = abs(b[sides[0]].mean() - b[sides[1]].mean()) if has_edge else np.nan
    a1 = (result.abundance("specific") / np.maximum(tissue, 0.8))[deep].mean()
    return float(a1), float(b[deep].mean()), float(step)
