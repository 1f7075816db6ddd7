"""Images that are given to a result: moved as its MRI was, and checked against its brain."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mri.atlas_fit import AtlasFit
from napari_slmm.quantification.fitted import model_of, share_model

# One pose is surely the better if it leaves this share of what the other leaves unexplained.
_SURELY_BETTER = 0.93
# In mm: how far off an atlas may lie.
_MOST_OFF = 3.5
_LEAST_COVERED = 0.85


def registration_record(volumes: list[Volume]) -> dict[str, Any] | None:
    """Of the first that was moved: the matrix, and the grids of all such, as they lay before."""
    moved = [(one.registered, one.affine) for one in volumes if one.registered is not None]
    if not moved:
        return None
    affines = [(np.linalg.inv(matrix) @ affine).tolist() for matrix, affine in moved]
    return {"matrix": moved[0][0].tolist(), "affines": affines}


def with_registration(result: Result, mri: Volume, warnings: Sequence[str] = ()) -> Result:
    """The MRI itself does not enter the run, and may be all that was moved."""
    own, known = registration_record([mri]), result.inputs["registration"]
    if own is None or mri.check is None:
        return result
    record = own if known is None else known | {"affines": known["affines"] + own["affines"]}
    checks = result.diagnostics["checks"]
    changed = replace(
        result,
        inputs=result.inputs | {"registration": record},
        diagnostics=result.diagnostics
        | {"checks": checks if known else [mri.check.record, *checks]},
        warnings=tuple(dict.fromkeys([*warnings, *result.warnings])),
    )
    share_model(result, changed)
    return changed


def with_the_mri(volume: Volume, result: Result) -> Volume:
    """Moved by the result's registration, if it lies where the MRI lay before that."""
    if volume.registered is not None or (record := _registration(result)) is None:
        return volume
    matrix = np.array(record["matrix"])
    moved, grids = volume.moved(matrix), [np.array(one) for one in record.get("affines", ())]
    if volume.has_whole_labels and len(volume.label_sizes) < 5000 and volume.cut_level is None:
        fit = brain_of(result)
        if fit.is_telling(volume):
            here, there = 1 - fit.explained(volume), 1 - fit.explained(moved)
            if min(here, there) < _SURELY_BETTER * max(here, there):
                return moved if there < here else volume
    # The scan cannot tell, so the grids must.
    if any(np.allclose(volume.affine, one, atol=0.01) for one in grids):
        return moved
    has_moved = any(np.allclose(volume.affine, matrix @ one, atol=0.01) for one in grids)
    return volume if has_moved or volume.grid.canonical.matches(result.grid.canonical) else moved


def _registration(result: Result) -> dict[str, Any] | None:
    """Earlier releases recorded the matrix with each image."""
    inputs = result.inputs
    images = [inputs.get("anatomy"), *(inputs.get("tissue_maps") or {}).values()]
    if "registration" in inputs:
        return inputs["registration"]
    return next((one for one in (*images, inputs.get("roi")) if one and "matrix" in one), None)


def brain_of(result: Result) -> AtlasFit:
    model = model_of(result)
    tissues = model.sharp[: model.n_tissues]
    images = model.domain.unpack(np.array([tissues[1], tissues[:3].sum(axis=0)]))
    return AtlasFit(images, images[1] > 0.5, result.grid.canonical)


def brain_in(image: np.ndarray, grid: Grid) -> AtlasFit:
    """By a (z, y, x) image of the uptake, for a scan that was never unmixed."""
    top = np.quantile(image[::2, ::2, ::2], 0.99)
    return AtlasFit(np.minimum(image, top)[None], image > 0.3 * top, grid.canonical)


def check_atlas(atlas: Volume, fit: AtlasFit, messages: Messages, *, is_whole: bool) -> None:
    """`is_whole` says that it is meant to label all of the brain."""
    if not fit.is_telling(atlas):
        return
    here, (distance, there) = fit.explained(atlas), fit.best_move(atlas)
    is_off = distance > _MOST_OFF and 1 - there < _SURELY_BETTER * (1 - here)
    doubt = (
        f"The atlas '{atlas.name}' does not fit the brain: it would lie better at least "
        f"{distance:.0f} mm away, so its regions take in their neighbours. Register it with its "
        "MRI (--register), or check that it is this subject's."
    ) * is_off
    if is_whole and not is_off and (covered := fit.covered(atlas)) < _LEAST_COVERED:
        doubt = f"The atlas '{atlas.name}' covers only part of the brain: {covered:.0%} of it."
    distance *= is_off or 1 - there < 0.99 * (1 - here)
    messages.check("Atlas", f"It lies {distance:.1f} mm from where it fits best", distance, doubt)
