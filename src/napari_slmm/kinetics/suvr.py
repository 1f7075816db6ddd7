"""The ratio of mean activities within a window of time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Untimed
from napari_slmm.kinetics.base import SUVR, Diagram
from napari_slmm.kinetics.reference import ReferenceModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Suvr(ReferenceModel):
    """`window` is in minutes from the injection."""

    name, title, options, quantity = "suvr", "SUVR", ("window",), SUVR
    integrates_tacs = False

    window: tuple[float, float] | None = None

    def resolved(self, tacs: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        if isinstance(self.timing, Untimed):
            if self.window:
                raise InputError("The image has no frame timing, so no window can be chosen in it.")
            return self
        start, end = self.timing.frame_start / 60, float(self.timing.frame_end[-1]) / 60
        # A static scan that is timed from its own start has no early frames to leave out.
        is_all_late = self.timing.is_static and (start[0] <= 0 or len(start) == 1)
        low, high = self.window or (start[0] if is_all_late else max(2 * end / 3, start[0]), end)
        if not start[0] - 0.5 <= low < high <= end + 0.5:
            raise InputError(
                f"The window must run forwards, within the scan's {start[0]:g} to {end:g} "
                f"minutes. It is {low:g} to {high:g}."
            )
        model = replace(self, window=(float(low), float(high)))
        if not model._in_window @ self.reference > 0:
            raise InputError("The reference holds no activity in the window.")
        covered = model._in_window.sum() / 60
        if covered > 0.9 * (high - low) - 0.5:
            return model
        gap = (
            f"The window of {low:.3g} to {high:.3g} minutes spans a gap: frames cover only "
            f"{covered:.3g} minutes of it. The ratio is theirs, and not that of the whole window."
        )
        return replace(model, warnings=(gap,))

    @property
    def settings(self) -> list[str]:
        if self.window is None:
            return ["in the one frame, whose time is not recorded"]
        return ["over {:.3g} to {:.3g} minutes".format(*self.window)]

    @cached_property
    def _in_window(self) -> np.ndarray:
        if self.window is None:
            return self.timing.frame_duration
        edges = np.clip(
            [self.timing.frame_start, self.timing.frame_end], *60 * np.array(self.window)
        )
        return edges[1] - edges[0]

    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]:
        return [self._in_window @ tacs / (self._in_window @ self.reference)]

    def diagram(self, tac: np.ndarray) -> Diagram:
        is_reached = self.reference > 0.1 * self.reference.max()
        ratio = np.where(is_reached, tac / np.where(is_reached, self.reference, 1), np.nan)
        level = np.where(self._in_window > 0, self.fit(tac[:, None])[0], np.nan)
        return Diagram(self.timing.frame_mid / 60, ratio, level, y_label="Ratio to the reference")
