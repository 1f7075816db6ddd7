"""Images that sum a scan over time, and what they tell of the voxels that can be used."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import checkpoint, report
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing, frame_weights

# Seconds after the tracer arrives: the bolus has passed, and binding has hardly begun to tell.
_INFLOW = (40.0, 300.0)
_WELL_PERFUSED = (40.0, 600.0)
# In a frame with a greater fraction of zeros than this, patches of them come about by chance.
_SCATTERED_ZEROS = 0.15


@dataclass(frozen=True, eq=False)
class Summaries:
    """(z, y, x) images. `uptake` favours the early frames, when brain most exceeds scalp.

    `inflow` follows perfusion, and `half_inflow` is the part of it from every other frame.
    `finite` and `measured` mark the voxels that hold numbers in every frame, and those of them
    that are not zero throughout. `lacking` marks those that were out of view in some frames.
    """

    uptake: np.ndarray
    inflow: np.ndarray
    half_inflow: np.ndarray
    finite: np.ndarray
    measured: np.ndarray
    lacking: np.ndarray


def summarize(scan: Scan) -> Summaries:
    fraction = frame_weights(scan.timing, scan.n_frames)
    leaning = fraction * (1 - np.cumsum(fraction) + fraction / 2)
    uptake = weighted_sum(scan, leaning / leaning.sum())
    finite = np.isfinite(uptake)
    totals = scan_totals(scan)
    # A static scan shows no inflow, and all of its counts are needed to show the anatomy.
    weights = fraction if scan.is_static else inflow_weights(scan.timing, totals)
    is_odd = np.arange(scan.n_frames) % 2
    half, inflow = (weighted_sum(scan, weights * part) for part in (is_odd, 1 - is_odd))
    uptake[~finite] = inflow[~finite] = half[~finite] = 0
    inflow += half
    lacking = _lacking(scan, uptake, totals)
    return Summaries(uptake, inflow, half, finite, (uptake != 0) & ~lacking, lacking)


def require_activity(scan: Scan, summaries: Summaries) -> None:
    if not (summaries.uptake > 0).any():
        raise InputError(f"'{scan.name}' holds no activity: its voxels are zero, negative or NaN.")


def _lacking(scan: Scan, uptake: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Zeros of low counts are scattered, and those beyond the field of view fill a solid part."""
    lacking = np.zeros(uptake.shape, bool)
    if scan.history and scan.history.in_view is not None:
        lacking |= ~scan.grid.to_stack(scan.history.in_view)
    head = uptake > 0.25 * np.quantile(uptake[::2, ::2, ::2], 0.99)
    frames = scan.grid.to_stack(scan.data)
    some = (slice(None), slice(None, None, 3), slice(None, None, 3))
    for frame in np.flatnonzero(totals > 0.1 * totals.max()):
        if np.count_nonzero((frames[frame][some] == 0) & head[some] & ~lacking[some]) < 3:
            continue
        checkpoint()
        zero = frames[frame] == 0
        # Air is often zero too. The edge of the view matters where it cuts the head.
        if not _solid(zero & head).any():
            continue
        solid = _solid(zero)
        rest = head & ~solid
        if np.count_nonzero(zero & rest) < _SCATTERED_ZEROS * np.count_nonzero(rest):
            lacking |= solid
    return lacking & (uptake != 0)


def _solid(mask: np.ndarray) -> np.ndarray:
    """The part of a mask that patches of 5 x 5 voxels fill."""
    from scipy import ndimage

    solid = np.zeros_like(mask)
    for patch in ((1, 5, 5), (5, 1, 5), (5, 5, 1)):
        if np.all(np.array(mask.shape) >= patch):
            solid |= ndimage.maximum_filter(ndimage.minimum_filter(mask, patch), patch)
    return solid


def scan_totals(scan: Scan) -> np.ndarray:
    """Each frame's mean, from a sample of its voxels."""
    some = scan.grid.to_stack(scan.data)[:, ::2, ::3, ::3]
    return np.nan_to_num(some, posinf=0, neginf=0).mean(axis=(1, 2, 3), dtype=float)


def weighted_sum(scan: Scan, weights: np.ndarray) -> np.ndarray:
    """(z, y, x). Frames of weight zero are not read."""
    total = np.zeros_like(scan.data[..., 0])
    term = np.empty_like(scan.data[..., 0])
    with np.errstate(invalid="ignore", over="ignore"):
        for frame in np.flatnonzero(weights):
            checkpoint()
            total += np.multiply(scan.data[..., frame], np.float32(weights[frame]), out=term)
    return np.ascontiguousarray(scan.grid.to_stack(total))


def inflow_weights(
    timing: Timing | None, mean_tac: np.ndarray, seconds: tuple[float, float] = _INFLOW
) -> np.ndarray:
    """Weights that give the mean activity in the first minutes that the scan has."""
    first = int(np.argmax(mean_tac >= 0.25 * mean_tac.max()))
    if timing is not None:
        begin, end = timing.frame_start[first] + np.array(seconds)
        weights = np.clip(timing.frame_end, begin, end) - np.clip(timing.frame_start, begin, end)
        if weights.any():
            return weights / weights.sum()
    frames = np.arange(len(mean_tac))
    weights = (frames >= first) & (frames <= max(first, len(frames) // 3))
    return weights / weights.sum()


def first_minutes(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """(z, y, x): the mean while perfusion shows after the bolus, and every other frame's part."""
    totals = scan_totals(scan)
    weights = frame_weights(scan.timing, scan.n_frames)
    if not scan.is_static:
        weights = inflow_weights(scan.timing, totals, _WELL_PERFUSED)
    weights = weights * (totals > 0)
    is_odd = np.arange(scan.n_frames) % 2
    parts = (
        weighted_sum(scan, weights * one / (weights.sum() or 1)) for one in (is_odd, 1 - is_odd)
    )
    half, rest = (np.nan_to_num(part, posinf=0, neginf=0) for part in parts)
    return half + rest, half


def summed_image(scan: Scan, first: float, last: float) -> np.ndarray:
    """(x, y, z), between two times in minutes from the injection; frame numbers without timing."""
    timing = scan.since_injection
    if timing is None:
        numbers = np.arange(1, scan.n_frames + 1)
        weights = 1.0 * ((numbers >= first) & (numbers <= last))
        span = f"frames 1 to {len(numbers)}"
    else:
        start, end = np.clip([timing.frame_start, timing.frame_end], 60 * first, 60 * last)
        weights = end - start
        span = f"{timing.frame_start[0] / 60:g} to {timing.frame_end[-1] / 60:g} minutes"
    if not weights.sum() > 0:
        raise InputError(f"No frame lies between {first:g} and {last:g}. The scan has {span}.")
    image = np.zeros(scan.grid.shape, np.float32, order="F")
    for frame in np.flatnonzero(weights):
        report("Summing", frame / scan.n_frames)
        image += np.nan_to_num(scan.data[..., frame]) * np.float32(weights[frame] / weights.sum())
    return image
