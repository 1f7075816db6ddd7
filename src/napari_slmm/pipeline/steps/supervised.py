"""A scan's part in SVCA: the classes that a control gives, and the reference that they find."""

import re

import numpy as np

from napari_slmm.core.citations import cite
from napari_slmm.core.errors import InputError
from napari_slmm.core.regions import GRAY
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.pipeline.steps.clean import Messages
from napari_slmm.pipeline.steps.tables import Measurer, Reference, Regions
from napari_slmm.preparation.anatomy.segmentations import outside_the_brain
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.parts import Part
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.svca import LEAST_GRAY, Classes

_THALAMUS = re.compile(r"(?<!hypo)(?<!sub)thalam", re.IGNORECASE)
_PURE = 0.9
# Without a thalamus, this share of the gray matter stands for high binding.
_MOST_BOUND = 0.02
_LEAST_ML = 5.0
# The share of a brain's mean curve that may differ in shape from the controls'.
_MOST_UNLIKE = 0.25


def classes_of(quantities: Quantities) -> Classes | None:
    """None if the scan was never unmixed, or lacks the bolus or a tissue."""
    if quantities.result is None or quantities.result.since_injection is None:
        return None
    result = quantities.result.with_scan()
    assert result.scan is not None and result.since_injection is not None
    model, matter = model_of(quantities.result), matter_of(quantities.result, result.regions)
    gray, white = (share >= min(_PURE, np.quantile(share, 0.98)) for share in matter)
    gray, white, binding = gray & (matter[0] > 0), white & (matter[1] > 0), np.zeros_like(gray)
    if quantities.atlas is not None:
        named = [row["label"] for row in quantities.regions if _THALAMUS.search(row["name"])]
        binding = np.isin(model.pack(quantities.atlas), named)
    if not binding.any() and gray.any():
        level = model.sharp[0] if result.excess is None else model.pack(result.excess)
        binding = gray & (level >= np.quantile(level[gray], 1 - _MOST_BOUND))
    masks = {"gray": gray & ~binding, "white": white, "binding": binding}
    frames, brain = model.pack(result.scan.data), matter.sum(axis=0) >= 0.5
    return Classes.measured(result.since_injection, frames, brain, masks)


def supervised_reference(
    classes: Classes,
    source: Result | Scan,
    measurer: Measurer,
    regions: Regions | None,
    messages: Messages,
) -> Reference:
    curves, fit, timing = measurer.curves, measurer.fit, source.since_injection
    scan = source.with_scan().scan if isinstance(source, Result) else source
    assert scan is not None and timing is not None
    brain, allowed = _searched(measurer, regions)
    frames, weights = curves.pack(scan.data)[:, brain], np.zeros((4, len(curves)), np.float32)
    weights[:, brain] = classes.weights(timing, frames)
    voxels = allowed & (weights[0] > LEAST_GRAY * weights.sum(axis=0))
    part = measurer.of_voxels(np.flatnonzero(voxels))
    if fit is not None:
        amounts = measurer.amounts_in(np.flatnonzero(voxels)) * (fit.pieces.tissue == GRAY)
        if measurer.correction == "gtm":
            amounts *= ~np.isin(
                fit.pieces.label, list(outside_the_brain(fit.pieces.label.tolist()))
            )
        part = Part.of_pieces(fit, amounts)
        if measurer.correction == "slmm":
            part = measurer.with_departure(part, np.flatnonzero(voxels))
    if part.curve is None:
        raise InputError(
            "SVCA finds no voxel like the controls' gray matter. Is the tracer theirs?"
        )
    if (millilitres := voxels.sum() * curves.grid.voxel_ml) < _LEAST_ML:
        messages.warnings.append(
            f"SVCA finds only {millilitres:.1f} mL like the controls' gray matter, which is a "
            "noisy reference. Look at its weights."
        )
    if (unlike := classes.unlikeness(timing, frames.mean(axis=1))) > _MOST_UNLIKE:
        messages.warnings.append(
            f"The brain's curve differs in shape from the controls' by {unlike:.0%}, so their "
            "classes may not suit this scan. Check its tracer, injection time and decay correction."
        )
    messages.methods.append(
        "Reference voxels were chosen by supervised cluster analysis "
        f"{cite('Turkheimer 2007', 'Yaqub 2012')}, with four classes from the controls."
    )
    name = f"the gray matter that SVCA finds to be like the controls' ({millilitres:.0f} mL)"
    return Reference(part, name, voxels, "svca", weights)


def _searched(measurer: Measurer, regions: Regions | None) -> tuple[np.ndarray, np.ndarray]:
    """Packed masks: the brain, and the part of it from which the reference may come."""
    if (result := measurer.result) is None:
        brain = np.ones(len(measurer.curves), bool)
        if regions and (outside := outside_the_brain(regions.areas.legend.names)):
            brain = ~np.isin(regions.packed, [0, *outside])
        return brain, brain
    matter = measurer.matter
    allowed = matter[GRAY] >= 0.5
    if result.roi is not None:
        allowed &= ~measurer.curves.pack(result.roi)
    return matter.sum(axis=0) >= 0.5, allowed
