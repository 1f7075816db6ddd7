"""Images that are given to a result: moved as its MRI was, and checked against its brain."""

import numpy as np

from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import Grid
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mri.atlas_fit import AtlasFit
from napari_slmm.quantification.fitted import model_of

# One pose is surely the better if it leaves this fraction of what the other leaves unexplained.
_SURELY_BETTER = 0.93
# In mm: how far off an atlas may lie.
_MOST_OFF = 3.5
_LEAST_COVERED = 0.85


def with_the_mri(volume: Volume, result: Result) -> Volume:
    """Where the result's registration puts it. For a label map, the scan has the first say."""
    move = result.provenance.mri_move
    if move is None:
        return volume
    is_label_map = (
        volume.registered is None
        and volume.has_whole_labels
        and len(volume.label_sizes) < 5000
        and volume.cut_level is None
    )
    if is_label_map and (fit := brain_of(result)).is_informative(volume):
        moved = volume.moved(move.matrix)
        here, there = 1 - fit.explained(volume), 1 - fit.explained(moved)
        if min(here, there) < _SURELY_BETTER * max(here, there):
            return moved if there < here else volume
    return move.follow(volume, result.grid)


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
    if not fit.is_informative(atlas):
        return
    here, (distance, there) = fit.explained(atlas), fit.best_move(atlas)
    is_off = distance > _MOST_OFF and 1 - there < _SURELY_BETTER * (1 - here)
    warning = (
        f"The atlas '{atlas.name}' does not fit the brain: it would lie better at least "
        f"{distance:.0f} mm away, so its regions take in their neighbours. Register it with its "
        "MRI (--register), or check that it is this subject's."
        if is_off
        else ""
    )
    if is_whole and not is_off and (covered := fit.covered(atlas)) < _LEAST_COVERED:
        warning = f"The atlas '{atlas.name}' covers only part of the brain: {covered:.0%} of it."
    distance *= is_off or 1 - there < 0.99 * (1 - here)
    messages.check("Atlas", f"It lies {distance:.1f} mm from where it fits best", distance, warning)
