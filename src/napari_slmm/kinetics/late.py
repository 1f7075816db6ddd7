"""Models that hold only from a time t* on, when the tissue has settled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import KineticModel, frame_noise

# Fractions of a value: it may move this far as t* gets later, in a chosen t* and in a check.
_SETTLED = 0.02
_MOST_DRIFT = 0.1
# The drift up to a later t* is only a part of that up to the true value. And this fraction of
# a value, which comes of taking frames for points in time, shows in no drift.
_WHOLE_DRIFT = 1.5
_UNSEEN_BIAS = 0.006
_FEWEST_FRAMES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class LateModel(KineticModel):
    """`t_star` is in minutes from the injection. It comes before the model's family."""

    usual_fraction: ClassVar[float] = 1 / 3
    """Of the scan, that passes before the default t*."""

    t_star: float | Literal["auto"] | None = None
    is_t_star_found: bool = False

    if TYPE_CHECKING:

        @cached_property
        def driving(self) -> np.ndarray: ...

    def resolved(self, tacs: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        start, end = self.timing.frame_start / 60, float(self.timing.frame_end[-1]) / 60
        usual = start[
            min(np.searchsorted(start, self.usual_fraction * end), max(len(start) - 3, 0))
        ]
        is_stated = not (self.t_star is None or self.t_star == "auto")
        model = replace(self, t_star=self.t_star if is_stated else max(float(usual), 0.0))
        model = super(LateModel, model).resolved(tacs, voxels)  # type: ignore[safe-super]
        count = np.count_nonzero(model.weight[model.late])
        if count < _FEWEST_FRAMES:
            raise InputError(
                f"{self.title} needs {_FEWEST_FRAMES} frames after t* = {model.t_star:g} minutes, "
                f"and the fit ends at {end:g} minutes with {count}."
            )
        first = diagnosis.arrival(tacs.mean(axis=1))
        if self.t_star == "auto":
            return model._settled(tacs, first)
        if not self.usual_fraction or not model.late[:first].any():
            return model
        moved = (
            f"t* = {model.t_star:g} minutes lies before the tracer has arrived, where the plot has "
            f"no points. The line starts at {start[first]:.2g} minutes, which is still very early."
        )
        return replace(model, t_star=float(start[first]), warnings=(*model.warnings, moved))

    @property
    def settings(self) -> list[str]:
        chosen = " (chosen from the TACs)" if self.is_t_star_found else ""
        own = [f"from {self.t_star:.3g} minutes{chosen}"] if self.t_star else []
        return [*own, *super().settings]

    @cached_property
    def late(self) -> np.ndarray:
        assert self.t_star is not None and self.t_star != "auto"
        return self.timing.frame_mid >= 60 * self.t_star

    def bias(self, tacs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """What the blood in a region adds, and what is still to come after t*."""
        bloodless = self.bloodless()
        drift, error = bloodless._drift(tacs, noise)
        likely = np.sign(drift) * np.sqrt(np.maximum(drift**2 - error**2 / 2, 0))
        values = self.fit(tacs)[0]
        found = values - bloodless.fit(tacs)[0] - _WHOLE_DRIFT * np.nan_to_num(likely)
        return np.abs(found) + (_UNSEEN_BIAS if self.t_star else 0) * np.abs(values)

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        bends = self._drifts(tacs, noise, _MOST_DRIFT, diagnosis.SURE)
        return super().faults(tacs, noise) | {diagnosis.NOT_STRAIGHT: bends}

    def _drifts(
        self, tacs: np.ndarray, noise: np.ndarray, fraction: float, sureness: float
    ) -> np.ndarray:
        """Each drift that is sure, over that fraction of its value."""
        drift, error = self._drift(tacs, noise)
        allowed = fraction * np.abs(self.fit(tacs)[0]) + 1e-300
        return np.where(np.abs(drift) > sureness * error, np.abs(drift) / allowed, 0)

    def _drift(self, tacs: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each value moves if only the later half of the time is fitted, and its SE."""
        start = self.timing.frame_start[self.late]
        half = np.searchsorted(start, (start[0] + self.timing.frame_end[-1]) / 2)
        later = replace(self, t_star=start[max(min(half, len(start) - 4), 0)] / 60)
        change = later.sensitivity(tacs) - self.sensitivity(tacs)
        drift = later.fit(tacs)[0] - self.fit(tacs)[0]
        by_input = later.input_changes(tacs)[:, 0] - self.input_changes(tacs)[:, 0]
        return drift, np.linalg.norm(np.vstack([change * noise, by_input]), axis=0)

    def _settled(self, tacs: np.ndarray, first: int) -> Self:
        """With the earliest t* after which next to no TAC's value drifts."""
        noise, start = frame_noise(self, tacs), self.timing.frame_start / 60
        # The later frames must still be enough to show a drift.
        tried = start[first : max(len(start) - 5, first + 1)]
        tried = tried[tried <= max(0.6 * self.timing.frame_end[-1] / 60, tried[0])]
        for t_star in tried:
            model = replace(self, t_star=max(float(t_star), 0.0), is_t_star_found=True)
            if np.mean(model._drifts(tacs, noise, _SETTLED, 1.5) > 1) <= 0.2:
                break
        return model
