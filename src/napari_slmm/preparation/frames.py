"""Frames that hold no data, have a scale of their own, or do not belong with their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_slmm.core.grid import Grid, coarsened
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.core.wording import frames_named
from napari_slmm.kernels.threads import run_split

_BLOCK_MM = 6.0
# A narrower field of view than this, in mm, holds a smaller head, and all lengths shrink with it.
_HUMAN_VIEW_MM = 170.0
# The tracer has arrived once the head holds this fraction of its highest activity.
_ARRIVED = 0.1


@dataclass(frozen=True, eq=False)
class Overview:
    """Block means `frames` (L, z, y, x) on a canonical `grid`, with NaN where a block holds one.

    `numbers` are those of the frames in the file, and `size` is the head's, with an adult's at 1.
    """

    frames: np.ndarray
    grid: Grid
    timing: Timing | None
    numbers: np.ndarray
    size: float

    @classmethod
    def of(cls, scan: Scan, block: float = _BLOCK_MM) -> "Overview":
        grid, stack = scan.grid.canonical, scan.grid.to_stack(scan.data)
        size = min(float(np.sort(grid.shape * grid.voxel_size)[1]) / _HUMAN_VIEW_MM, 1.0)
        with np.errstate(invalid="ignore", over="ignore"):
            small = coarsened(stack[0].T, grid, block * size)[1]
        frames = np.empty((scan.n_frames, *small.shape[::-1]), np.float32)

        def shrink(first: int, last: int) -> None:
            for index in range(first, last):
                checkpoint()
                with np.errstate(invalid="ignore", over="ignore"):
                    frames[index] = coarsened(stack[index].T, grid, block * size)[0].T

        run_split(shrink, scan.n_frames)
        frames[np.isinf(frames)] = np.nan
        return cls(frames, small, scan.timing, np.array(scan.past.kept), size)

    def without(self, numbers: list[int]) -> "Overview":
        if not numbers:
            return self
        keep, timing = ~np.isin(self.numbers, numbers), self.timing
        return replace(
            self,
            frames=self.frames[keep],
            timing=timing and Timing(timing.frame_start[keep], timing.frame_duration[keep]),
            numbers=self.numbers[keep],
        )

    @cached_property
    def usual(self) -> np.ndarray:
        """(z, y, x): the median over frames, which no one faulty frame sways."""
        return np.median(np.nan_to_num(self.frames), axis=0)

    @cached_property
    def head(self) -> np.ndarray:
        return self.usual > 0.25 * np.quantile(self.usual, 0.99)

    @cached_property
    def tacs(self) -> np.ndarray:
        """(L, n): the blocks of the head that every frame has."""
        tacs = self.frames[:, self.head].astype(float)
        whole = np.isfinite(tacs).all(axis=0)
        return tacs[:, whole] if whole.any() else np.nan_to_num(tacs)

    @cached_property
    def levels(self) -> np.ndarray:
        return self.tacs.sum(axis=1) / max(self.tacs.shape[1], 1)

    @cached_property
    def arrival(self) -> int:
        """The first frame that holds tracer."""
        return int(np.argmax(self.levels > _ARRIVED * np.quantile(self.levels, 0.6)))

    @cached_property
    def elapsed(self) -> np.ndarray:
        """Seconds from the tracer's arrival to the middle of each frame.

        Without timing, the frames are taken to lengthen over an hour, as they usually do.
        """
        if self.timing is None:
            place = np.arange(len(self.frames)) - self.arrival + 0.5
            return np.sign(place) * 3600 * (place / len(place)) ** 2
        return self.timing.frame_mid - self.timing.frame_start[self.arrival]


# Seconds after arrival from which the head's activity changes smoothly.
SETTLED = 150.0
# The whole head's TAC in a real scan strays by under a third of this.
MOST_ROUGHNESS = 0.025


def roughness(overview: Overview) -> float:
    """The usual fraction by which a frame's mean departs from the parabola through its neighbours'.

    One faulty frame does not sway it. It leaves out what the frames' noise accounts for.
    """
    kept = (overview.elapsed >= SETTLED) & (overview.levels > 0)
    if kept.sum() < 9 or overview.tacs.shape[1] < 8:
        return 0.0
    times = sliding_window_view(np.log(overview.elapsed[kept]), 4)
    weights = 1 / np.prod(times[:, :, None] - times[:, None, :] + np.eye(4), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    tacs = overview.tacs[kept] / overview.levels[kept, None]
    # Every other block gives two means that have the frame's scale in common, and not its noise.
    halves = [np.log(overview.levels[kept]), tacs[:, ::2].mean(axis=1) - 1]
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


def scale_warning(overview: Overview, tops: np.ndarray, clipped: int) -> str | None:
    """`tops` are the frames' highest values, of which `clipped` many are those of saturation."""
    live = (tops > 0) & np.isfinite(tops) & (overview.tacs.std(axis=1) > 0)
    # A still image that is repeated without noise has one highest value, too.
    is_changing = np.ptp(overview.tacs[live], axis=0).any() if live.any() else False
    if live.sum() < 4 or not is_changing:
        return None
    advice = (
        "The converter has probably lost each frame's own scale factor, and then no TAC is "
        "right. Convert the scan again, to floating point."
    )
    top = np.median(tops[live])
    if np.mean(np.abs(tops[live] / top - 1) < 2e-3) >= 0.75 and clipped < live.sum() / 2:
        return f"Each frame is on a scale of its own: all reach the same {top:.5g}. {advice}"
    unrest = roughness(overview)
    if unrest > MOST_ROUGHNESS:
        return (
            f"Each frame seems to be on a scale of its own: the head's activity jumps by about "
            f"{unrest:.0%} from one to the next. {advice}"
        )
    return None


# A step is a change in log activity that lies this far from the trend, and further still by this
# much for each e-fold of time between the frames. While the bolus passes, a spike must be larger.
_STEP = 0.1
_STEP_PER_FOLD = 0.3
_SPIKE = np.log(2.2)
# Reordering explains the steps if it also shortens the path through the frames' patterns.
_SHORTER = 0.97
_MOST_CAUSES = 3
# This many voxels do not share a frame's highest value by chance.
_LEAST_CLIPPED = 6


@dataclass(frozen=True)
class FrameFault:
    """What is wrong with some `frames`, numbered from 1, and those of them that hold no data."""

    kind: str
    frames: tuple[int, ...]
    message: str
    left_out: tuple[int, ...] = ()


def check_frames(scan: Scan, overview: Overview) -> list[FrameFault]:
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
    warning = scale_warning(rest, tops[np.isin(overview.numbers, rest.numbers)], n_clipped)
    if warning and not is_explained:
        steps = [FrameFault("scales", tuple(rest.numbers.tolist()), warning)]
    return [*findings, *saturated, *steps]


def _without_data(overview: Overview) -> list[FrameFault]:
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
            findings.append(FrameFault(kind, numbers, message, numbers))
    return findings


def _repeated(overview: Overview) -> list[FrameFault]:
    """Frames that share their noise, on whatever scale. The one that fits its place stays."""
    tacs = overview.tacs
    if tacs.shape[1] < 8:
        return []
    live = np.flatnonzero(tacs.std(axis=1) > 1e-3 * np.abs(tacs).mean(axis=1))
    patterns = tacs / np.maximum(np.linalg.norm(tacs, axis=1, keepdims=True), 1e-300)
    same = np.triu(1 - patterns[live] @ patterns[live].T < 1e-11, 1)
    # In a noise-free simulation, many frames may be alike.
    if same.sum() > max(3, len(live) // 4):
        return []
    findings, times = [], overview.elapsed
    for pair in live[np.argwhere(same)]:
        others = np.setdiff1d(np.arange(len(tacs)), pair)
        if not others.size:
            continue
        trend = np.interp(times[pair], times[others], overview.levels[others])
        copy = pair[::-1][np.abs(overview.levels[pair] - trend)[::-1].argmax()]
        numbers = tuple(overview.numbers[pair].tolist())
        left_out = int(overview.numbers[copy])
        message = (
            f"The same image is in {frames_named(numbers)}, so a file was probably used twice. "
            f"Frame {left_out} was left out."
        )
        findings.append(FrameFault("repeated", numbers, message, (left_out,)))
    return findings


def _saturated(scan: Scan, tops: np.ndarray) -> list[FrameFault]:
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
    return [FrameFault("saturated", tuple(clipped), message)]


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
    steps[steps == 0] = _early_steps(overview.tacs[order], overview.elapsed)[steps == 0]
    if len(logs) > 2 and -changes[0] > 2 * _SPIKE and logs[0] > np.median(logs) + _SPIKE:
        steps[1] = changes[0]
    return steps


def _early_steps(tacs: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Steps between two plateaus of one pattern. The bolus itself changes the pattern."""
    steps, levels = np.zeros(len(tacs)), tacs.mean(axis=1)
    for frame in range(2, len(tacs) - 1):
        around = levels[frame - 2 : frame + 2]
        if elapsed[frame - 1] < SETTLED and around.min() > 0:
            before, step, after = np.diff(np.log(around))
            if abs(step) > max(_SPIKE / 2, 4 * abs(before), 4 * abs(after)):
                alike = np.corrcoef(tacs[frame - 2 : frame + 1])[1].min() > 0.85
                steps[frame] = step * alike
    return steps


def _out_of_line(overview: Overview, half_life: float | None) -> list[FrameFault]:
    count = len(overview.frames)
    if count < 4 or not overview.tacs.size:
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
            return [FrameFault("counts", tuple(overview.numbers.tolist()), message)]
    if len(places) > 2 * _MOST_CAUSES:
        numbers = tuple(overview.numbers[places].tolist())
        message = (
            f"The activity jumps at {frames_named(numbers)}. The frames are probably out of "
            "order, or each on a scale of its own."
        )
        return [FrameFault("order", numbers, message)]
    findings, left = [], list(places)
    while left:
        first = int(left.pop(0))
        undoes = left and abs(steps[first] + steps[left[0]]) < 0.5 * abs(steps[first])
        last = int(left.pop(0)) if undoes else count
        factor = float(np.exp(steps[first]))
        if overview.elapsed[first - 1] < SETTLED and last == count:
            first, last, factor = 0, first, 1 / factor
        findings.append(_off_scale(overview, first, last, factor, half_life))
    return findings


def _off_scale(
    overview: Overview, first: int, last: int, factor: float, half_life: float | None
) -> FrameFault:
    numbers, timing = tuple(overview.numbers[first:last].tolist()), overview.timing
    kind, cause = "scale", "It is probably on another scale, or corrected for decay to another time"
    if timing is not None and factor > 0:
        # A series that is corrected to its own start has lost what decayed before it.
        lives = [half_life] if half_life else [1221.8, 6586.2]
        decayed = np.exp2(-(timing.frame_start[first] - timing.frame_start[0]) / np.array(lives))
        if np.any(np.abs(np.log(decayed / factor)) < 0.02 + 0.1 * abs(np.log(factor))):
            kind = "decay"
            cause = "It is probably corrected for decay to another time, its own start"
    message = (
        f"The activity in {frames_named(numbers)} is {factor:.3g} times what the other frames "
        f"lead one to expect. {cause}. Mend that, or leave it out (--drop-frames)."
    )
    return FrameFault(kind, numbers, message)


def _path(overview: Overview) -> Callable[[np.ndarray], float]:
    """The length of the path through the frames' patterns, for any order of them."""
    norms = np.linalg.norm(overview.tacs, axis=1, keepdims=True)
    patterns = overview.tacs / np.maximum(norms, 0.2 * np.median(norms) + 1e-300)
    centred = patterns - patterns.mean(axis=0)
    variances, directions = np.linalg.eigh(centred @ centred.T)
    points = directions[:, -2:] * np.sqrt(np.abs(variances[-2:]))
    return lambda order: float(np.linalg.norm(np.diff(points[order], axis=0), axis=1).sum())


def _disorder(numbers: np.ndarray, cause: str) -> FrameFault:
    message = f"The scan has {frames_named(numbers.tolist())} out of order: {cause}."
    return FrameFault("order", tuple(numbers.tolist()), message)


def _shuffled(overview: Overview) -> FrameFault | None:
    """The two ways in which a whole series gets out of order."""
    own, levels = np.arange(len(overview.frames)), overview.levels
    if len(own) < 6 or not overview.tacs.size:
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


def _better_order(overview: Overview, steps: np.ndarray) -> FrameFault | None:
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
