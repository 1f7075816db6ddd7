"""One injection that was scanned in several runs, as one scan with gaps."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, resample
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.core.wording import listed
from napari_slmm.io import files

_RUN = re.compile(r"_run-[^_]+")
# The factor by which the activity after a gap may miss what the frames on both sides suggest.
_MOST_JUMP = 1.25
# A TAC that peaks within the gap falls at most this many times as fast there as after it.
_STEEPEST = 3.0


def without_run(name: str) -> str:
    return _RUN.sub("", name)


def are_apart(one: Timing, other: Timing) -> bool:
    """Whether one ends before the other starts, but for the rounding of times."""
    return bool(
        min(one.frame_end[-1] - other.frame_start[0], other.frame_end[-1] - one.frame_start[0]) <= 1
    )


def joined(runs: list[Scan]) -> Scan:
    """On the first run's clock and grid, and corrected for decay to the same time."""
    for run in runs:
        if run.timing is None:
            raise InputError(f"'{run.name}' has no frame timing, which joining runs needs.")
    runs = sorted(runs, key=lambda run: _frames(run).frame_start[0])
    first = runs[0]
    for earlier, later in pairwise(runs):
        _check_alike(earlier, later)
    ends = np.cumsum([run.n_frames for run in runs])
    data = files.allocate(Path(first.name), (*first.grid.shape, int(ends[-1])))
    for run, end in zip(runs, ends, strict=True):
        grid, factor = _grid_beside(run, first), np.float32(_decay_factor(run, first))
        for at, frame in enumerate(np.moveaxis(run.data, 3, 0), end - run.n_frames):
            data[..., at] = factor * resample(frame, grid, first.grid)
    frames = np.hstack([[_frames(run).frame_start, _frames(run).frame_duration] for run in runs])
    timing = Timing(frames[0] + first.injection_start, frames[1])
    spans = (
        f"'{run.name}' ({_frames(run).frame_start[0] / 60:.3g} to "
        f"{_frames(run).frame_end[-1] / 60:.3g} minutes)"
        for run in runs
    )
    jumps = (_jump(data, timing, *three) for three in zip([0, *ends], ends, ends[1:], strict=False))
    warnings = [
        f"The activity in '{run.name}' is {jump:.2g} times what the frames before and after the "
        "break suggest. Check that the runs are of one injection, and each one's "
        "ImageDecayCorrectionTime."
        for run, jump in zip(runs[1:], jumps, strict=True)
        if abs(np.log(jump)) > np.log(_MOST_JUMP)
    ]
    return replace(
        first,
        data=data,
        timing=timing,
        name=without_run(first.name),
        is_joined=True,
        notes=(
            *dict.fromkeys(note for run in runs for note in run.notes),
            f"The runs {listed(spans)} are of one injection, and were joined.",
        ),
        warnings=(*dict.fromkeys(one for run in runs for one in run.warnings), *warnings),
        fields={k: v for k, v in (first.fields or {}).items() if not isinstance(v, list)},
        drug=next((run.drug for run in runs if run.drug), None),
    )


def _frames(run: Scan) -> Timing:
    assert run.since_injection is not None
    return run.since_injection


def _check_alike(earlier: Scan, later: Scan) -> None:
    both = f"'{earlier.name}' and '{later.name}'"
    if not are_apart(_frames(earlier), _frames(later)):
        raise InputError(
            f"{both} cover the same minutes after the injection, and so are no parts of one scan."
        )
    facts = {"units": "unit", "decay_corrected": "correction for decay", "tracer": "tracer"}
    for name, words in facts.items():
        one, other = getattr(earlier, name), getattr(later, name)
        if None not in (one, other) and one != other:
            raise InputError(
                f"{both} differ in their {words}, and cannot be joined: {one}, {other}."
            )


def _decay_factor(run: Scan, first: Scan) -> float:
    """Scanners correct each run to its own start."""
    if run is first or first.decay_corrected is False:
        return 1.0
    if run.corrected_to is None and run.injection_start == first.injection_start:
        return 1.0
    half_life = first.half_life or run.half_life
    if run.corrected_to is not None:
        later = run.corrected_to - run.injection_start
        later -= (first.corrected_to or 0) - first.injection_start
        if abs(later) < 1:
            return 1.0
        if half_life:
            return float(2 ** (later / half_life))
    raise InputError(
        f"'{run.name}' has another time zero than '{first.name}'. To join them, their sidecars "
        "must give the ImageDecayCorrectionTime and the TracerRadionuclide."
    )


def _grid_beside(run: Scan, first: Scan) -> Grid:
    """Its own, or the first run's if the head lies better so: an affine may follow the bed."""
    is_alike = run.grid.shape == first.grid.shape and np.allclose(
        run.affine[:3, :3], first.affine[:3, :3], atol=1e-3
    )
    if not is_alike or run.grid.matches(first.grid):
        return run.grid
    own, target = _centre(run.data[..., 0]), first.affine @ _centre(first.data[..., -1])
    return min(
        (run.grid, first.grid), key=lambda one: float(np.linalg.norm(one.affine @ own - target))
    )


def _centre(frame: np.ndarray) -> np.ndarray:
    """Of the activity, as indices with a 1 after them."""
    from scipy import ndimage

    return np.array([*ndimage.center_of_mass(np.nan_to_num(frame).clip(0)), 1])


def _jump(data: np.ndarray, timing: Timing, start: int, gap: int, end: int) -> float:
    """The factor by which the frames from `gap` on miss any smooth course from those before it."""
    near = np.arange(max(gap - 3, start), min(gap + 3, end))
    totals = np.nansum(data[::2, ::2, :, near[0] : near[-1] + 1], axis=(0, 1, 2), dtype=float)
    is_after = near >= gap
    if min(is_after.sum(), (~is_after).sum()) < 2 or not (totals > 0).all():
        return 1.0
    times, logs = timing.frame_mid[near], np.log(totals)
    before, after = (np.polyfit(times[one], logs[one], 1)[0] for one in (~is_after, is_after))
    across = gap - near[0] - 1
    length, change = np.diff(times)[across], np.diff(logs)[across]
    steepest = min(before, after if before <= after else _STEEPEST * after, after)
    return float(np.exp(change - np.clip(change, steepest * length, max(before, after) * length)))
