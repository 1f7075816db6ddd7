"""Frames that hold no data, or that do not belong with their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from napari_slmm.core.progress import checkpoint
from napari_slmm.core.scan import Scan
from napari_slmm.core.wording import frames_named
from napari_slmm.preparation.frames.overview import Overview
from napari_slmm.preparation.frames.scales import SETTLED, highest_values, scale_doubt

# A step is a change in log activity that lies this far from the trend, and further still by this
# much for each e-fold of time between the frames. While the bolus passes, a spike must be larger.
_STEP, _STEP_PER_FOLD, _SPIKE = 0.1, 0.3, np.log(2.2)
# Reordering explains the steps if it also shortens the path through the frames' patterns.
_SHORTER = 0.97
_MOST_CAUSES = 3
# This many voxels do not share a frame's highest value by chance.
_LEAST_CLIPPED = 6


@dataclass(frozen=True)
class Finding:
    """What is wrong with some `frames`, numbered from 1, and those of them that hold no data."""

    kind: str
    frames: tuple[int, ...]
    message: str
    left_out: tuple[int, ...] = ()


def check_frames(scan: Scan, overview: Overview) -> list[Finding]:
    tops = highest_values(scan)
    saturated = _saturated(scan, tops)
    if shuffled := _shuffled(overview):
        return [shuffled, *saturated]
    findings = _without_data(overview)
    left_out = [number for finding in findings for number in finding.left_out]
    if len(left_out) == scan.n_frames:
        return findings
    findings += _repeated(overview.without(left_out))
    rest = overview.without([number for finding in findings for number in finding.left_out])
    steps = _out_of_line(rest, scan.half_life)
    is_explained = len(steps) == 1 and (steps[0].kind == "counts" or len(steps[0].frames) <= 2)
    n_clipped = sum(len(one.frames) for one in saturated)
    doubt = scale_doubt(rest, tops[np.isin(overview.numbers, rest.numbers)], n_clipped)
    if doubt and not is_explained:
        steps = [Finding("scales", tuple(rest.numbers.tolist()), doubt)]
    return [*findings, *saturated, *steps]


def _without_data(overview: Overview) -> list[Finding]:
    rows = overview.frames.reshape(len(overview.frames), -1)
    counts = np.isfinite(rows).sum(axis=1)
    is_nan = counts <= 0.5 * np.median(counts)
    known = np.nan_to_num(rows)
    is_flat = ~is_nan & (np.ptp(known, axis=1) == 0) & (rows.shape[1] > 1)
    # Before the tracer arrives, an empty frame is ordinary.
    begun = np.flatnonzero(
        ~is_nan & ~is_flat & (overview.levels > 0.1 * np.median(overview.levels))
    )
    is_due = np.arange(len(rows)) > (begun[0] if begun.size else len(rows))
    if overview.timing is not None and begun.size and begun[0]:
        # No bolus fills the head within a long frame, and leaves nothing in the one before.
        is_full = overview.levels[begun[0]] > 0.7 * overview.levels.max()
        is_due[begun[0] - 1] = is_full and overview.timing.frame_duration[begun[0] - 1] >= 120
    causes = {
        "nan": (is_nan, "values that are not numbers (NaN)"),
        "empty": (is_flat & (is_due | known.any(axis=1)), "an empty image"),
    }
    findings = []
    for kind, (faulty, what) in causes.items():
        if numbers := tuple(overview.numbers[faulty].tolist()):
            message = (
                f"Left out {frames_named(numbers)}, for {what}. The reconstruction or the "
                "conversion probably failed there."
            )
            findings.append(Finding(kind, numbers, message, numbers))
    return findings


def _repeated(overview: Overview) -> list[Finding]:
    """Frames that share their noise, on whatever scale. The one that fits its place stays."""
    curves = overview.curves
    if curves.shape[1] < 8:
        return []
    live = np.flatnonzero(curves.std(axis=1) > 1e-3 * np.abs(curves).mean(axis=1))
    patterns = curves / np.maximum(np.linalg.norm(curves, axis=1, keepdims=True), 1e-300)
    same = np.triu(1 - patterns[live] @ patterns[live].T < 1e-11, 1)
    # In a noise-free simulation, many frames may be alike.
    if same.sum() > max(3, len(live) // 4):
        return []
    findings, times = [], overview.elapsed
    for pair in live[np.argwhere(same)]:
        others = np.setdiff1d(np.arange(len(curves)), pair)
        if not others.size:
            continue
        trend = np.interp(times[pair], times[others], overview.levels[others])
        copy = pair[::-1][np.abs(overview.levels[pair] - trend)[::-1].argmax()]
        numbers, left_out = tuple(overview.numbers[pair].tolist()), int(overview.numbers[copy])
        message = (
            f"The same image is in {frames_named(numbers)}, so a file was probably used twice. "
            f"Frame {left_out} was left out."
        )
        findings.append(Finding("repeated", numbers, message, (left_out,)))
    return findings


def _saturated(scan: Scan, tops: np.ndarray) -> list[Finding]:
    clipped, ceiling = [], 0.0
    for number, frame, top in zip(scan.past.kept, np.moveaxis(scan.data, 3, 0), tops, strict=True):
        checkpoint()
        if not 0 < top < np.inf or (count := np.count_nonzero(frame == top)) < _LEAST_CLIPPED:
            continue
        # Whole counts and enlarged voxels tie at every level, and clipping only at the top.
        below = np.unique(frame[(frame > 0.8 * top) & (frame < top)], return_counts=True)[1]
        if len(below) >= 5 and count > 4 * below[-5:].mean():
            clipped.append(number)
            ceiling = max(ceiling, float(top))
    if not clipped:
        return []
    message = (
        f"Values are saturated at {ceiling:.4g} in {frames_named(clipped)}, as when a scan is "
        "stored in too narrow a type. Blood and the brightest binding will come out too low."
    )
    return [Finding("saturated", tuple(clipped), message)]


def _steps(overview: Overview, order: np.ndarray) -> np.ndarray:
    """For each frame in that order, the log of the step that leads to it; 0 where there is none."""
    levels = overview.levels[order]
    logs = np.log(np.maximum(levels, 0.02 * np.median(np.abs(levels)) + 1e-300))
    steps, changes = np.zeros(len(logs)), np.diff(logs)
    settled = np.flatnonzero(overview.elapsed[:-1] >= SETTLED)
    if len(settled) >= 3:
        start = overview.timing.frame_start[overview.arrival] if overview.timing else 0
        # A scan that starts late is long past the bolus, and its own clock says how long.
        times = overview.elapsed + (max(start, 0) if overview.arrival == 0 else 0)
        folds = np.diff(np.log(times[settled[0] :]))
        slopes = changes[settled] / folds
        windows = np.lib.stride_tricks.sliding_window_view(slopes, min(5, len(slopes)))
        nearest = np.clip(np.arange(len(slopes)) - 2, 0, len(windows) - 1)
        off = (slopes - np.median(windows, axis=1)[nearest]) * folds
        steps[settled + 1] = off * (np.abs(off) > _STEP + _STEP_PER_FOLD * folds)
    for frame in range(
        overview.arrival + 1, settled[0] + 1 if len(settled) >= 3 else len(logs) - 1
    ):
        before, after = changes[frame - 1], changes[frame]
        is_dip = -before > _SPIKE / 2 and after > _SPIKE / 2
        if is_dip or (before > _SPIKE and -after > _SPIKE):
            steps[frame : frame + 2] = before, after
    steps[steps == 0] = _early_steps(overview.curves[order], overview.elapsed)[steps == 0]
    if len(logs) > 2 and -changes[0] > 2 * _SPIKE and logs[0] > np.median(logs) + _SPIKE:
        steps[1] = changes[0]
    return steps


def _early_steps(curves: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Steps between two plateaus of one pattern. The bolus itself changes the pattern."""
    steps, levels = np.zeros(len(curves)), curves.mean(axis=1)
    for frame in range(2, len(curves) - 1):
        around = levels[frame - 2 : frame + 2]
        if elapsed[frame - 1] < SETTLED and around.min() > 0:
            before, step, after = np.diff(np.log(around))
            if abs(step) > max(_SPIKE / 2, 4 * abs(before), 4 * abs(after)):
                alike = np.corrcoef(curves[frame - 2 : frame + 1])[1].min() > 0.85
                steps[frame] = step * alike
    return steps


def _out_of_line(overview: Overview, half_life: float | None) -> list[Finding]:
    count = len(overview.frames)
    if count < 4 or not overview.curves.size:
        return []
    steps = _steps(overview, np.arange(count))
    places = np.flatnonzero(steps)
    if reordering := _better_order(overview, places):
        return [reordering]
    if places.size and (timing := overview.timing):
        lengths = timing.frame_duration[:, None, None, None].astype(np.float32)
        if not _steps(replace(overview, frames=overview.frames / lengths), np.arange(count)).any():
            message = (
                "The values grow with the length of their frame, so they are counts and not "
                "activity. Divide each frame by its length, or export the scan in Bq/mL."
            )
            return [Finding("counts", tuple(overview.numbers.tolist()), message)]
    if len(places) > 2 * _MOST_CAUSES:
        numbers = tuple(overview.numbers[places].tolist())
        message = (
            f"The activity jumps at {frames_named(numbers)}. The frames are probably out of "
            "order, or each on a scale of its own."
        )
        return [Finding("order", numbers, message)]
    findings, left = [], list(places)
    while left:
        first = int(left.pop(0))
        undoes = left and abs(steps[first] + steps[left[0]]) < 0.5 * abs(steps[first])
        last, factor = int(left.pop(0)) if undoes else count, float(np.exp(steps[first]))
        if overview.elapsed[first - 1] < SETTLED and last == count:
            first, last, factor = 0, first, 1 / factor
        findings.append(_off_scale(overview, first, last, factor, half_life))
    return findings


def _off_scale(
    overview: Overview, first: int, last: int, factor: float, half_life: float | None
) -> Finding:
    numbers, timing = tuple(overview.numbers[first:last].tolist()), overview.timing
    kind, cause = "scale", "It is probably on another scale, or corrected for decay to another time"
    if timing is not None and factor > 0:
        # A series that is corrected to its own start has lost what decayed before it.
        lives = [half_life] if half_life else [1221.8, 6586.2]
        decayed = np.exp2(-(timing.frame_start[first] - timing.frame_start[0]) / np.array(lives))
        if np.any(np.abs(np.log(decayed / factor)) < 0.02 + 0.1 * abs(np.log(factor))):
            kind, cause = (
                "decay",
                "It is probably corrected for decay to another time, its own start",
            )
    message = (
        f"The activity in {frames_named(numbers)} is {factor:.3g} times what the other frames "
        f"lead one to expect. {cause}. Mend that, or leave it out (--drop-frames)."
    )
    return Finding(kind, numbers, message)


def _path(overview: Overview) -> Callable[[np.ndarray], float]:
    """The length of the path through the frames' patterns, for any order of them."""
    norms = np.linalg.norm(overview.curves, axis=1, keepdims=True)
    patterns = overview.curves / np.maximum(norms, 0.2 * np.median(norms) + 1e-300)
    centred = patterns - patterns.mean(axis=0)
    variances, directions = np.linalg.eigh(centred @ centred.T)
    points = directions[:, -2:] * np.sqrt(np.abs(variances[-2:]))
    return lambda order: float(np.linalg.norm(np.diff(points[order], axis=0), axis=1).sum())


def _disorder(numbers: np.ndarray, cause: str) -> Finding:
    message = f"The scan has {frames_named(numbers.tolist())} out of order: {cause}."
    return Finding("order", tuple(numbers.tolist()), message)


def _shuffled(overview: Overview) -> Finding | None:
    """The two ways in which a whole series gets out of order."""
    own, levels = np.arange(len(overview.frames)), overview.levels
    if len(own) < 6 or not overview.curves.size:
        return None

    def is_smooth(order: np.ndarray) -> bool:
        return not _steps(replace(overview, frames=overview.frames[order]), own).any()

    path = _path(overview)
    for first in (1, 0):
        order = np.argsort(np.argsort((own + first).astype(str)))
        if path(order) < 0.8 * path(own) and is_smooth(order):
            cause = "they seem to be sorted as text (1, 10, 11, ..., 2)"
            return _disorder(overview.numbers[order != own], cause)
    ends_dark = 0 < levels[-4:][levels[-4:] != 0].min(initial=np.inf) < 0.3 * levels.max()
    rises = levels[0] > 0.1 * levels.max() and levels.argmax() > len(own) // 3
    if ends_dark and rises and is_smooth(own[::-1]):
        return _disorder(overview.numbers, "it seems to run backwards")
    return None


def _better_order(overview: Overview, steps: np.ndarray) -> Finding | None:
    """One move that leaves no steps, after which the pattern, too, changes more evenly."""
    if not 0 < len(steps) <= 2 * _MOST_CAUSES:
        return None
    own, path = np.arange(len(overview.frames)), _path(overview)
    suspects, trials = np.unique([steps - 1, steps]), []
    for pair in map(list, combinations(own if len(own) <= 60 else suspects, 2)):
        if np.isin(pair, suspects).any():
            swapped = own.copy()
            swapped[pair] = pair[::-1]
            trials.append((swapped, pair, "they seem to have changed places"))
            trials += [
                (np.insert(np.delete(own, one), other, one), [one], "it seems to belong elsewhere")
                for one, other in (pair, pair[::-1])
            ]
    for order, moved, cause in sorted(trials, key=lambda trial: path(trial[0]))[:5]:
        if path(order) < _SHORTER * path(own) and not _steps(overview, order).any():
            return _disorder(overview.numbers[moved], cause)
    return None
