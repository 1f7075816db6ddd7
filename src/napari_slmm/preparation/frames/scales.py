"""Frames that each have a scale of their own, as when a converter loses their factors."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_slmm.core.progress import checkpoint
from napari_slmm.core.scan import Scan
from napari_slmm.preparation.frames.overview import Overview

# Seconds after arrival from which the head's activity changes smoothly.
SETTLED = 150.0
# The whole head's curve in a real scan strays by under a third of this.
MOST_ROUGHNESS = 0.025


def roughness(overview: Overview) -> float:
    """The usual share by which a frame's mean departs from the parabola through its neighbours'.

    One faulty frame does not sway it. It leaves out what the frames' noise accounts for.
    """
    kept = (overview.elapsed >= SETTLED) & (overview.levels > 0)
    if kept.sum() < 9 or overview.curves.shape[1] < 8:
        return 0.0
    times = sliding_window_view(np.log(overview.elapsed[kept]), 4)
    weights = 1 / np.prod(times[:, :, None] - times[:, None, :] + np.eye(4), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    curves = overview.curves[kept] / overview.levels[kept, None]
    # Every other block gives two means that have the frame's scale in common, and not its noise.
    halves = [np.log(overview.levels[kept]), curves[:, ::2].mean(axis=1) - 1]
    strays, noise = (
        np.abs(np.sum(weights * sliding_window_view(one, 4), axis=1)) for one in halves
    )
    return float(1.48 * np.sqrt(max(np.median(strays) ** 2 - np.median(noise) ** 2, 0)))


def highest_values(scan: Scan) -> np.ndarray:
    tops = []
    for frame in np.moveaxis(scan.data, 3, 0):
        checkpoint()
        tops.append(np.fmax.reduce(frame, axis=None))
    return np.array(tops)


def scale_doubt(overview: Overview, tops: np.ndarray, clipped: int) -> str | None:
    """`tops` are the frames' highest values, of which `clipped` many are those of saturation."""
    live = (tops > 0) & np.isfinite(tops) & (overview.curves.std(axis=1) > 0)
    # A still image that is repeated without noise has one highest value, too.
    is_changing = np.ptp(overview.curves[live], axis=0).any() if live.any() else False
    if live.sum() < 4 or not is_changing:
        return None
    advice = (
        "The converter has probably lost each frame's own scale factor, and then no curve is "
        "right. Convert the scan again, to floating point."
    )
    top = np.median(tops[live])
    if np.mean(np.abs(tops[live] / top - 1) < 2e-3) >= 0.75 and clipped < live.sum() / 2:
        return f"Each frame is on a scale of its own: all reach the same {top:.5g}. {advice}"
    if (unrest := roughness(overview)) > MOST_ROUGHNESS:
        return (
            f"Each frame seems to be on a scale of its own: the head's activity jumps by about "
            f"{unrest:.0%} from one to the next. {advice}"
        )
    return None
