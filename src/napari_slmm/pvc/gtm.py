"""The regions of the geometric transfer matrix (GTM): an atlas's, and those that it lacks.

The GTM takes whatever has no region for empty, and gives its activity to the regions beside it. An
aparc+aseg has no scalp, and an atlas of the nuclei has no white matter. So the scan itself divides
what is unlabelled: by its level of activity, and by its distance from the labels.
"""

import numpy as np
from scipy import sparse

from napari_slmm.core.regions import GRAY, OTHER, WHITE, Compartments, RegionalFit
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.mri.segmentations import freesurfers_white, outside_the_brain
from napari_slmm.pvc.areas import gathered, rows_of, with_rest
from napari_slmm.pvc.compartments import by_map, layers_around
from napari_slmm.pvc.design import View, modelled_around

# Fractions of the labelled regions' median activity, which part what is empty, what is like CSF and
# bone, what is like white matter, and what is brighter. Each is twice the last.
_LEVELS = (0.15, 0.3, 0.6, 1.2)
# The layer from which on the labels spill under 3 % of their activity, for a PSF of up to 7 mm.
_CLEAR_LAYER = 2
# In mm: against the noise, which would scatter the levels.
_SMOOTHING = 6.0


def gtm_compartments(
    fractions: sparse.csr_array, labels: np.ndarray, labelled: Domain, activity: np.ndarray
) -> Compartments:
    """For the `fractions` (voxels, labels) of an atlas, and a (z, y, x) image of the `activity`."""
    modelled = modelled_around(labelled)
    whole = with_rest(fractions, modelled.mask.ravel())
    keys, placed = gathered(rows_of(whole), whole.indices, whole.data, modelled.mask.size)
    label, none = np.append(labels, 0)[keys], np.zeros(len(keys), int)
    compartments = Compartments(placed, _tissues(label), np.arange(len(keys)), label, none, none)

    filled = (fractions @ np.ones(len(labels), np.float32)).reshape(modelled.mask.shape)
    core = Domain(filled >= min(0.5, filled.max()), labelled.spacing)
    layer = layers_around(core)
    level = _levels(modelled, core, filled, layer >= _CLEAR_LAYER, activity)
    return by_map(compartments, level * (layer.max() + 1) + layer, label == 0)


def spill_from_unlabelled(fit: RegionalFit, view: View, psf: np.ndarray) -> float:
    """The fraction of the activity in the atlas's gray matter that has no label."""
    compartments, uptake = fit.compartments, np.abs(fit.tacs.mean(axis=1))
    is_labelled = compartments.label != 0
    columns = [uptake, uptake * ~is_labelled, is_labelled & (compartments.tissue == GRAY)]
    maps = (compartments.fractions @ np.array(columns, np.float32).T)[view.domain.mask.ravel()].T
    everything, unlabelled = view.domain.blur(maps[:2], psf) @ maps[2]
    return float(unlabelled / max(everything, 1e-30))


def _tissues(labels: np.ndarray) -> np.ndarray:
    """As far as FreeSurfer's numbers tell. Any other atlas, and what it lacks, may all be brain."""
    known = (kind(labels.tolist()) for kind in (outside_the_brain, freesurfers_white))
    return np.select([np.isin(labels, list(own)) for own in known], [OTHER, WHITE], GRAY)


def _levels(
    modelled: Domain, core: Domain, filled: np.ndarray, is_clear: np.ndarray, activity: np.ndarray
) -> np.ndarray:
    """(z, y, x). Near the labels the scan shows their spill, so the level is that further out.

    It is carried in without crossing a label, which keeps a sulcus apart from the white matter on
    the cortex's other side.
    """
    from skimage.segmentation import watershed

    measured = modelled.pack(activity != 0).astype(np.float32)
    smooth = modelled.unpack(modelled.average(modelled.pack(activity), measured, _SMOOTHING))
    steps = abs(np.median(smooth[core.mask])) * np.array(_LEVELS)
    seeds = (1 + np.digitize(smooth, steps)) * (is_clear & modelled.mask & (activity != 0))
    level, box = np.zeros(filled.shape, np.int64), modelled.box
    level[box] = watershed(filled[box].round(1), seeds[box], mask=modelled.mask[box])
    return level
