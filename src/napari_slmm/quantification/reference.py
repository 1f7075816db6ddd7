"""The reference region: a mask, some of the atlas's labels, SVCA's voxels, or the subject's own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.options import OWN, SVCA
from napari_slmm.core.regions import GRAY
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.io.tables import label_names as naming
from napari_slmm.io.tables.label_sets import named_set, usual_sets
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.quantification.binding_map import VoxelTacs
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.pvc.base import Pvc
from napari_slmm.quantification.svca import LEAST_GRAY, Classes
from napari_slmm.quantification.tacs import Tac

# A reference gets a warning if more of it is specific binding, or if less of it lies in the brain.
_MOST_BINDING = 0.1
_LEAST_IN_BRAIN = 0.6
# It is too small with fewer voxels than this, or a smaller fraction of the brain's.
_FEWEST_VOXELS = 20
_LEAST_OF_BRAIN = 0.001

# A voxel of the subject's own reference is this much gray matter, before and after the PSF.
_PURE_GRAY = 0.85
_SEEN_GRAY = 0.75
# The most of other tissues that it may see through the PSF.
_MOST_SEEN = {"specific": 0.01, "blood": 0.03}
# Uptake further than this from the healthy level is not typical, whether or not it was detected.
_TYPICAL_EXCESS = 0.15

_LEAST_SVCA_ML = 5.0
# The fraction of a brain's mean TAC that may differ in shape from the controls'.
_MOST_UNLIKE = 0.25


@dataclass(frozen=True, eq=False)
class Reference:
    """`name` fits into a sentence, and `voxels` is a packed mask. SVCA has `weights` (4, N)."""

    tac: Tac
    name: str
    voxels: np.ndarray
    kind: str
    weights: np.ndarray | None = None


def chosen_reference(pvc: Pvc, messages: Messages) -> Reference | None:
    request = pvc.request
    if not request.needs_reference:
        return None
    if request.classes:
        reference = _supervised(request.classes, pvc, messages)
    elif pvc.areas.reference_mask is not None:
        reference = _of_mask(pvc.areas.reference_mask, pvc, messages)
    elif request.reference_labels:
        reference = _of_labels(pvc, messages)
    else:
        reference = _own(pvc)
    _check_size(reference, pvc.brain, messages)
    return reference


def _of_mask(mask: Volume, pvc: Pvc, messages: Messages) -> Reference:
    placed = mask.mask_on(pvc.brain.grid)
    voxels = pvc.brain.pack(placed)
    tac = pvc.of_reference_mask(np.flatnonzero(voxels))
    _check_place(mask.name, tac, voxels, placed.sum(), pvc, messages)
    name, kind = f"the mask '{mask.name}'", "a mask"
    if mask.labels:
        kind = _kind_of(mask.labels)
        if pvc.request.reference and pvc.request.reference_labels:
            names = naming.all_label_names(pvc.request.reference)
            name = _named(mask.labels, names, mask.name)
    return Reference(tac, f"{name} ({_size(voxels, pvc)})", voxels, kind)


def _of_labels(pvc: Pvc, messages: Messages) -> Reference:
    if pvc.areas.atlas is None:
        raise InputError("Reference labels were chosen, but no atlas that holds them.")
    legend = pvc.atlas.legend
    labels = naming.numbered(pvc.request.reference_labels, legend.names, legend.name)
    if missing := sorted(set(labels) - set(legend.names)):
        raise InputError(f"'{legend.name}' has no label {', '.join(map(str, missing))}.")
    voxels, tac = np.isin(pvc.labels, labels), pvc.of_labels(labels)
    whole = sum(legend.volumes[label] for label in labels) / pvc.brain.grid.voxel_ml
    _check_place(legend.name, tac, voxels, whole, pvc, messages)
    name = _named(labels, legend.names, legend.name)
    return Reference(tac, f"{name} ({_size(voxels, pvc)})", voxels, _kind_of(labels))


def _named(labels: Sequence[int], names: dict[int, str], atlas: str) -> str:
    """As a reader would know it: by the name of its set, or else by those of its regions."""
    own = [names[label] for label in labels]
    if all(name == f"label {label}" for label, name in zip(labels, own, strict=True)):
        return f"{some_of(own)} of the atlas '{atlas}'"
    every = list(names.values())
    sets = (one for one in usual_sets(every) if set(named_set(one, every)) == set(own))
    whole = next(sets, None)
    return f"the {whole}" if whole else some_of(dict.fromkeys(own))


def _kind_of(labels: Sequence[int]) -> str:
    return f"label(s) {', '.join(map(str, sorted(set(labels))))}"


def _size(voxels: np.ndarray, pvc: Pvc) -> str:
    millilitres = voxels.sum() * pvc.brain.grid.voxel_ml
    return f"{millilitres:.0f} mL" if millilitres >= 10 else f"{millilitres:.2g} mL"


def _check_place(
    name: str, tac: Tac, voxels: np.ndarray, n_whole: float, pvc: Pvc, messages: Messages
) -> None:
    """`n_whole` is how many voxels it has within the brain and beyond."""
    if tac.values is None or not voxels.any():
        raise InputError(f"The reference '{name}' does not overlap the brain.")
    inside = voxels.sum() / n_whole
    if inside < _LEAST_IN_BRAIN:
        messages.warn(
            "reference", f"Only {inside:.0%} of the reference '{name}' lies in the brain."
        )
    bound = model_of(pvc.result).sharp[0, voxels].mean() if pvc.result else 0
    if bound > _MOST_BINDING:
        messages.warn(
            "reference", f"The reference '{name}' is {bound:.0%} specific binding itself."
        )


def _check_size(reference: Reference, brain: VoxelTacs, messages: Messages) -> None:
    count = int(reference.voxels.sum())
    least = max(_FEWEST_VOXELS, _LEAST_OF_BRAIN * len(brain) * (3 if reference.kind == OWN else 1))
    millilitres, warning = count * brain.grid.voxel_ml, None
    if count < least:
        warning = (
            f"The reference region is very small: {count} voxels, or {millilitres:.2g} mL. Its "
            "noise and its chance level enter every value. Give a larger reference."
        )
    said = f"It has {count} voxels, or {millilitres:.3g} mL"
    messages.check("Reference", said, millilitres, warning)


def _own(pvc: Pvc) -> Reference:
    assert pvc.result is not None
    if pvc.maps_regions:
        raise InputError(
            f"The {pvc.title} needs a reference: give a mask, or some labels of the atlas."
        )
    voxels = reference_voxels(pvc.result)
    if not voxels.any():
        raise InputError("No gray matter is free of binding and blood. Give a reference.")
    name = f"the subject's own gray matter that shows no binding ({_size(voxels, pvc)})"
    return Reference(pvc.of_voxels(np.flatnonzero(voxels)), name, voxels, OWN)


def reference_voxels(result: Result) -> np.ndarray:
    """A packed mask over the result's voxels, which may be empty."""
    model = model_of(result)
    sharp, blurred = (maps[: model.n_tissues] for maps in (model.sharp, model.blurred))
    # Abundances need not sum to one, and the blurred ones fall off at the brain's edge.
    fraction, seen = (maps / np.maximum(maps.sum(axis=0), 1e-9) for maps in (sharp, blurred))
    gray = result.tissues.index("gray")
    pure = (fraction[gray] >= _PURE_GRAY) & (seen[gray] >= _SEEN_GRAY)
    for tissue, most in _MOST_SEEN.items():
        if tissue in result.tissues:
            pure &= seen[result.tissues.index(tissue)] <= most
    if result.roi is not None:
        pure &= ~model.pack(result.roi)
    if result.excess is not None:
        pure &= np.abs(model.pack(result.excess)) < _TYPICAL_EXCESS
    inner = pure & (sharp[gray] >= _PURE_GRAY) & (blurred.sum(axis=0) > 0.8)
    return inner if inner.any() else pure


def _supervised(classes: Classes, pvc: Pvc, messages: Messages) -> Reference:
    source = pvc.request.source
    scan = source.with_scan().scan if isinstance(source, Result) else source
    timing = source.since_injection
    assert scan is not None and timing is not None
    searched, allowed = _searched_by_svca(pvc)
    frames = pvc.brain.pack(scan.data)[:, searched]
    weights = np.zeros((4, len(pvc.brain)), np.float32)
    weights[:, searched] = classes.weights(timing, frames)
    voxels = allowed & (weights[0] > LEAST_GRAY * weights.sum(axis=0))
    tac = pvc.of_gray_matter_in(np.flatnonzero(voxels))
    if tac.values is None:
        raise InputError(
            "SVCA finds no voxel like the controls' gray matter. Is the tracer theirs?"
        )
    millilitres = voxels.sum() * pvc.brain.grid.voxel_ml
    if millilitres < _LEAST_SVCA_ML:
        messages.warn(
            "reference",
            f"SVCA finds only {millilitres:.1f} mL like the controls' gray matter, which is a "
            "noisy reference. Look at its weights.",
        )
    unlike = classes.unlikeness(timing, frames.mean(axis=1))
    if unlike > _MOST_UNLIKE:
        messages.warn(
            "reference",
            f"The brain's TAC differs in shape from the controls' by {unlike:.0%}, so their "
            "classes may not suit this scan. Check its tracer, injection time and decay "
            "correction.",
        )
    name = f"the gray matter that SVCA finds to be like the controls' ({_size(voxels, pvc)})"
    return Reference(tac, name, voxels, SVCA, weights)


def _searched_by_svca(pvc: Pvc) -> tuple[np.ndarray, np.ndarray]:
    """Packed masks: the brain, and the part of it from which the reference may come."""
    if pvc.result is None:
        outside = outside_the_brain(pvc.atlas.legend.names) if pvc.areas.atlas else set()
        brain = ~np.isin(pvc.labels, [0, *outside]) if outside else np.ones(len(pvc.brain), bool)
        return brain, brain
    assert pvc.matter is not None
    allowed = pvc.matter[GRAY] >= 0.5
    if pvc.result.roi is not None:
        allowed &= ~pvc.brain.pack(pvc.result.roi)
    return pvc.matter.sum(axis=0) >= 0.5, allowed
