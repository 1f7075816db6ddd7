"""Whether a T1 was fit to be segmented, and whether its segmentation looks like a brain."""

import numpy as np

from napari_slmm.core.findings import Messages
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.io.tables.label_names import FREESURFER
from napari_slmm.preparation.segmentation.classes import (
    CEREBRAL_WHITE,
    FIRST_PARCEL,
    GRAY,
    LABELS,
    NEITHER,
    TISSUES,
    WHITE,
    Classified,
)

# Gray matter's brightness over white's, where the template has them. It is 0.65 to 0.8 in a T1.
_MOST_CONTRAST = 0.93
# In mm. Thicker slices than this blur the cortex into CSF and white matter.
_THICKEST = 2.05
_LEAST_IN_VIEW = 0.97
# Sound T1s have up to 0.016, and one that rings badly has 0.027.
_MOST_RIPPLES = 0.021
# Fractions of the image's variance: sound T1s have 0.8 or more, and below the second the
# segmentation is of no use.
_EXPLAINED = (0.7, 0.5)
# In mL, from a child of two to the largest adult, and the cortex's part of the cerebrum.
_BRAIN_ML = (700, 1900)
_CORTEX_SHARE = (0.4, 0.68)
# The difference between left and right over their mean: of cortex or white matter, and of a
# nucleus.
_MOST_ASYMMETRY = (0.12, 0.45)
# Cerebellar cortex, thalamus, caudate, putamen and hippocampus.
_NUCLEI = [4, 5, 6, 7, 10]
# In mL. The smallest region, the accumbens, has 0.4 or more.
_LOST_ML = 0.15


def check_t1(t1: Volume, found: Classified, messages: Messages) -> None:
    faults, thickness = [], t1.grid.voxel_size.max()
    if found.contrast > _MOST_CONTRAST:
        faults.append(
            f"'{t1.name}' does not look like a T1: its gray matter is {found.contrast:.2f} times "
            f"as bright as its white matter, where a T1 has about 0.7. Only a T1 can be segmented."
        )
    elif found.ripples > _MOST_RIPPLES:
        faults.append(
            f"'{t1.name}' rings, as after motion, or is very noisy: its white matter varies by "
            f"{found.ripples:.1%} within a few mm. The cortex and its corrected values may be "
            "wrong. Look at the borders, and use another T1 if there is one."
        )
    if thickness > _THICKEST:
        faults.append(
            f"'{t1.name}' has thick slices, of {thickness:.2g} mm, and the segmentation needs "
            f"about 1 mm. The cortex and its corrected values are rough."
        )
    if found.in_view < _LEAST_IN_VIEW:
        faults.append(
            f"'{t1.name}' holds only {found.in_view:.0%} of the brain. The rest has no labels."
        )
    said = f"Its gray matter is {found.contrast:.2f} times as bright as its white matter"
    messages.check("T1", said, found.contrast, *faults)


def check_labels(
    labels: Volume, name: str, found: Classified, messages: Messages, *, has_lesion: bool
) -> bool:
    """Whether they are of any use. `name` is the T1's."""
    sizes = (
        np.vectorize(lambda label: labels.label_sizes.get(label, 0))(LABELS) * labels.grid.voxel_ml
    )
    brain_ml = labels.grid.voxel_ml * sum(
        labels.label_sizes.get(n, 0) for n in np.unique(LABELS[TISSUES != NEITHER])
    )
    is_usable = found.contrast <= _MOST_CONTRAST and found.explained >= _EXPLAINED[1]
    is_usable &= brain_ml > 0.7 * _BRAIN_ML[0] * found.in_view
    faults = []
    if not is_usable:
        faults.append(
            f"The segmentation of '{name}' has failed: it has {brain_ml:.0f} mL of brain, and "
            f"explains {max(found.explained, 0):.0%} of the image."
        )
    elif found.explained < _EXPLAINED[0]:
        faults.append(
            f"The segmentation explains only {found.explained:.0%} of '{name}'. Look at the "
            f"borders."
        )
    # A brain that is cut off is not judged by its volumes.
    if is_usable and found.in_view >= _LEAST_IN_VIEW:
        faults += _volume_faults(name, sizes, brain_ml, [] if has_lesion else _NUCLEI)
    said = (
        f"It has {brain_ml:.0f} mL of brain, and explains {max(found.explained, 0):.0%} of the T1"
    )
    messages.check("Segmentation", said, found.explained, *faults)
    return bool(is_usable)


def _volume_faults(name: str, sizes: np.ndarray, brain_ml: float, nuclei: list[int]) -> list[str]:
    """`sizes` (classes, 2) are in mL, on the left and the right. `nuclei` should be alike."""
    faults, cortex, white = [], sizes[FIRST_PARCEL:].sum(axis=0), sizes[CEREBRAL_WHITE]
    share = cortex.sum() / (cortex.sum() + white.sum() + 1e-9)
    if not (_BRAIN_ML[0] < brain_ml < _BRAIN_ML[1] and _CORTEX_SHARE[0] < share < _CORTEX_SHARE[1]):
        faults.append(
            f"The segmentation of '{name}' has unusual volumes: {brain_ml:.0f} mL of brain, with "
            f"{cortex.sum():.0f} mL of cortex and {white.sum():.0f} mL of white matter. Look at "
            f"the borders."
        )
    pairs = [("cortex", cortex, _MOST_ASYMMETRY[0]), ("white matter", white, _MOST_ASYMMETRY[0])]
    for row in nuclei:
        pairs.append(
            (
                FREESURFER[LABELS[row, 0]].removeprefix("Left-").lower(),
                sizes[row],
                _MOST_ASYMMETRY[1],
            )
        )
    uneven = [
        f"{what} {left:.3g} and {right:.3g} mL"
        for what, (left, right), most in pairs
        if abs(left - right) > most * (left + right) / 2
    ]
    if uneven:
        faults.append(
            f"Left and right differ in the segmentation of '{name}': {'; '.join(uneven)}. A lesion "
            "that is not marked does that. Look at the borders."
        )
    lost = LABELS[(sizes < _LOST_ML) & np.isin(TISSUES, (GRAY, WHITE))[:, None]]
    if lost.size:
        faults.append(
            f"The segmentation of '{name}' has lost "
            f"{some_of(FREESURFER[n] for n in np.unique(lost))}. The regions beside them have "
            f"their tissue."
        )
    return faults
