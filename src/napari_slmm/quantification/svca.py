"""Supervised clustering with four classes (SVCA4: Turkheimer et al. 2007, Yaqub et al. 2012).

Each frame is normalised to mean 0 and SD 1 within the brain, and each voxel is fitted to the
classes by non-negative least squares.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from napari_slmm.core.basis import resampling_matrix
from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.quantities import Quantities

CLASSES = ("gray", "white", "blood", "binding")
LEAST_GRAY = 0.9
"""A voxel is of the reference if its gray weight is over this fraction of all four."""
_BOLUS_SECONDS = 90.0
_BLOOD_VOXELS = 40
_FEWEST_FRAMES = 6
_WEIGHT_SD = 2.0


@dataclass(frozen=True, eq=False)
class Classes:
    """`tacs` (L, 4) are those of `CLASSES`, and `brain` (L,) is the mean of the whole brain.

    They are kept as activity, since a frame's SD holds its noise, and so depends on its length.
    `timing` counts from the injection.
    """

    timing: Timing
    tacs: np.ndarray
    brain: np.ndarray

    @classmethod
    def measured(
        cls, timing: Timing, frames: np.ndarray, brain: np.ndarray, masks: dict[str, np.ndarray]
    ) -> "Classes | None":
        """From `frames` (L, N), with packed `masks` for all but blood. None if one is missing."""
        bolus = timing.frame_duration * (timing.frame_start < _BOLUS_SECONDS)
        if not (bolus.any() and brain.any() and all(mask.any() for mask in masks.values())):
            return None
        is_blood = np.zeros_like(brain)
        is_blood[np.argsort(bolus.astype(np.float32) @ frames)[-_BLOOD_VOXELS:]] = True
        voxels = masks | {"blood": is_blood}
        tacs = [frames.compress(voxels[name], axis=1).mean(axis=1, dtype=float) for name in CLASSES]
        mean = np.array([frame[brain].mean(dtype=float) for frame in frames])
        return cls(timing, np.column_stack(tacs), mean)

    @classmethod
    def mean_of(cls, controls: Sequence["Classes"]) -> "Classes":
        """On the frames of the shortest scan, with each person scaled to the brain's activity."""
        timing = min((one.timing for one in controls), key=lambda own: own.frame_end[-1])
        tables = [one._on(timing) for one in controls]
        mean = np.mean(
            [one / np.average(one[:, -1], 0, timing.frame_duration) for one in tables], 0
        )
        return cls(timing, mean[:, :-1], mean[:, -1])

    @property
    def named_curves(self) -> dict[str, np.ndarray]:
        return dict(zip(CLASSES, self.tacs.T, strict=True)) | {"brain": self.brain}

    def _on(self, timing: Timing) -> np.ndarray:
        """(L, 5), with the brain last."""
        table = np.column_stack([self.tacs, self.brain])
        if timing.matches(self.timing):
            return table
        # Just after a first frame that starts late, the line from the injection is as good as any.
        start = np.append(min(self.timing.frame_start[0], 0), self.timing.frame_start[1:])
        return resampling_matrix(Timing(start, self.timing.frame_end - start), timing) @ table

    def _shared_frames(self, timing: Timing) -> tuple[np.ndarray, Timing]:
        is_shared = (timing.frame_mid > 0) & (timing.frame_mid <= self.timing.frame_end[-1])
        if is_shared.sum() < _FEWEST_FRAMES or timing.frame_start[0] > _BOLUS_SECONDS:
            raise InputError(
                f"SVCA needs at least {_FEWEST_FRAMES} frames from the injection on, within the "
                f"{self.timing.frame_end[-1] / 60:g} minutes of the controls' classes."
            )
        return is_shared, Timing(timing.frame_start[is_shared], timing.frame_duration[is_shared])

    def unlikeness(self, timing: Timing, brain: np.ndarray) -> float:
        """What no factor on the controls' mean TAC explains of a `brain`'s, as a fraction."""
        is_shared, shared = self._shared_frames(timing)
        own, usual = np.sqrt(shared.frame_duration) * (brain[is_shared], self._on(shared)[:, -1])
        return float(np.sqrt(max(1 - (own @ usual) ** 2 / (own @ own) / (usual @ usual), 0)))

    def weights(self, timing: Timing, frames: np.ndarray) -> np.ndarray:
        """(4, n), for the `frames` (L, n) of a brain's voxels."""
        is_shared, shared = self._shared_frames(timing)
        frames, table = frames[is_shared], self._on(shared)
        mean = frames.mean(axis=1, keepdims=True)
        spread = frames.std(axis=1, keepdims=True)
        spread[spread == 0] = np.inf
        # A class keeps its contrast with the brain, and takes this scan's level and SD.
        brain = np.maximum(table[:, -1:], 0.02 * table[:, -1].max())
        design = (table[:, :-1] - table[:, -1:]) / brain * (mean / spread)
        tacs = (frames - mean) / spread
        # Less their mean, gray and white are nearly opposite, and noise would be fitted by large
        # amounts of both. So the weights have a wide prior, against the noise that is left.
        some = tacs[:, :: tacs.shape[1] // 10_000 + 1].astype(float)
        left = some - design @ np.linalg.lstsq(design, some)[0]
        return non_negative_fit(design, tacs, float(np.mean(left**2)) / _WEIGHT_SD**2)


def non_negative_fit(design: np.ndarray, tacs: np.ndarray, ridge: float = 0) -> np.ndarray:
    """(K, n): NNLS for many `tacs` (L, n) at once, by trying each subset of the few columns."""
    gram = design.T @ design + ridge * np.eye(design.shape[1])
    sums = (design.T.astype(np.float32) @ tacs).astype(float)
    best, most = np.zeros_like(sums), np.zeros(sums.shape[1])
    for size in range(1, len(gram) + 1):
        for used in map(np.array, combinations(range(len(gram)), size)):
            found = np.linalg.pinv(gram[np.ix_(used, used)], hermitian=True) @ sums[used]
            explained = np.sum(found * sums[used], axis=0)
            wins = np.flatnonzero((found >= 0).all(axis=0) & (explained > most))
            best[:, wins], most[wins] = 0, explained[wins]
            best[np.ix_(used, wins)] = found[:, wins]
    return best.astype(np.float32)


_THALAMUS = re.compile(r"(?<!hypo)(?<!sub)thalam", re.IGNORECASE)
_PURE = 0.9
# Without a thalamus, this fraction of the gray matter stands for high binding.
_MOST_BOUND = 0.02


def classes_of(quantities: Quantities) -> Classes | None:
    """None if the scan was never unmixed, or lacks the bolus or a tissue."""
    if quantities.result is None or quantities.result.since_injection is None:
        return None
    result = quantities.result.with_scan()
    assert result.scan is not None and result.since_injection is not None
    model = model_of(quantities.result)
    matter = matter_of(quantities.result, result.regions)
    gray, white = (fraction >= min(_PURE, np.quantile(fraction, 0.98)) for fraction in matter)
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
