"""Models that are driven by the parent tracer in arterial plasma."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from napari_slmm.core.blood import InputFunction
from napari_slmm.core.integrals import Total, convolved, frame_means_of
from napari_slmm.core.options import MOST_DELAY
from napari_slmm.kinetics import diagnosis
from napari_slmm.kinetics.base import VT, KineticModel, frame_noise

# In seconds: the SD of the delays that are usual.
_USUAL_DELAY = 30.0
_RATES = np.append(0, np.geomspace(0.004, 0.8, 14))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlasmaModel(KineticModel):
    """`blood` is in the TACs' unit, and a row of `blood_errors` is one SD of its plasma.

    The tracer reaches the brain `delay` seconds after the blood samples show it. `blood_volume`
    is the fraction of a region that is blood, if it is stated.
    """

    quantity = VT
    needs_delivery: ClassVar[bool] = True

    blood: InputFunction
    blood_errors: np.ndarray
    delay: float | None = None
    blood_volume: float | None = None
    mean_blood_volume: float = 0.0
    """That of the mean TAC, as far as the scan shows it."""

    def resolved(self, tacs: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        if self.needs_delivery:
            self._require_delivery("patlak, if the tracer is trapped")
        if not self.has_delivery:
            return replace(self, delay=self.delay or 0.0)
        mean = tacs.mean(axis=1)
        warnings = diagnosis.late_start_warnings(self.timing, tacs)
        model = replace(self, delay=self._best_delay(mean) if self.delay is None else self.delay)
        if self.delay is None and abs(model.delay or 0) > 0.75 * MOST_DELAY:
            warnings += (
                f"The brain's TAC lies {model.delay:+.0f} s from the blood's, which is more than "
                "a delay. Check that both count from the same time zero.",
            )
        fitted, blood_volume = model._spectral_fit(mean)
        noise = frame_noise(model, mean[:, None])
        if diagnosis.misses(self.timing, mean[:, None], fitted[:, None], noise)[0] >= 1:
            warnings += (
                "No tissue that is fed by this input could have the brain's TAC. Check that the "
                "blood is this scan's, arterial, and corrected for metabolites and for decay once.",
            )
        return replace(model, warnings=warnings, mean_blood_volume=blood_volume)

    @property
    def settings(self) -> list[str]:
        stated = "" if self.blood_volume is None else f" and {self.blood_volume:.1%} blood"
        return [f"with a delay of {self.delay or 0:.0f} s{stated.replace('%', ' %')}"]

    def washouts(self, rates: np.ndarray) -> np.ndarray:
        """(rates, L): what a compartment holds that takes up at a rate of 1, and washes out so."""
        return convolved(self._total(self.blood.plasma), self.timing, rates)

    @cached_property
    def plasma(self) -> np.ndarray:
        return frame_means_of(self._total(self.blood.plasma), self.timing)

    @cached_property
    def whole_blood(self) -> np.ndarray:
        return frame_means_of(self._total(self.blood.whole_blood), self.timing)

    @cached_property
    def driving(self) -> np.ndarray:
        """The integral of the plasma, over minutes."""
        return self.washouts(np.zeros(1))[0]

    def tissue(self, tacs: np.ndarray) -> np.ndarray:
        fraction = self.blood_volume or 0
        return (tacs - fraction * self.whole_blood[:, None]) / (1 - fraction)

    def smooth_shapes(self) -> np.ndarray:
        rates = np.array([0.05, 0.2, 0.015, 0.7, 0.002])
        return np.column_stack([*self.washouts(rates), self.whole_blood, self.plasma])

    def input_changes(self, tacs: np.ndarray) -> np.ndarray:
        own = self.fit(tacs)
        changes = [one.fit(tacs) - own for one in self._perturbed]
        if self.blood_volume is None:
            # The bias takes a region's blood volume for the brain's, which may be a third off.
            changes.append((own - self.bloodless().fit(tacs)) / 3)
        return np.reshape(changes, (len(changes), *own.shape))

    def bloodless(self) -> Self:
        if self.blood_volume is not None:
            return self
        return replace(self, blood_volume=self.mean_blood_volume)

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        return {diagnosis.TRAPPED: self._trapping(tacs, noise)[0]}

    def _trapping(self, tacs: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return diagnosis.trapping(self.timing, self.whole_blood, self.washouts, tacs, noise)

    @cached_property
    def _perturbed(self) -> list[Self]:
        return [
            replace(self, blood=replace(self.blood, plasma=self.blood.plasma + error))
            for error in self.blood_errors
        ]

    def _total(self, values: np.ndarray) -> Total:
        time = self.blood.time
        totals = np.append(0, np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2))
        return lambda seconds: np.interp(seconds - (self.delay or 0), time, totals)

    def _spectral_fit(self, tac: np.ndarray) -> tuple[np.ndarray, float]:
        """The best sum of washouts and blood, and the blood's fraction in it."""
        from scipy.optimize import nnls

        weights = self.timing.frame_duration**0.25
        design = np.column_stack([self.whole_blood, *self.washouts(_RATES)]) * weights[:, None]
        sizes = np.linalg.norm(design, axis=0) + 1e-300
        terms = nnls(design / sizes, tac * weights, maxiter=500)[0] / sizes
        return design @ terms / weights, float(min(terms[0], 0.2))

    def _best_delay(self, tac: np.ndarray) -> float:
        """One for the whole brain, whose mean TAC has little noise."""
        floor = 1e-4 * np.linalg.norm(tac)

        def cost(delay: float) -> float:
            left = replace(self, delay=delay)._spectral_fit(tac)[0] - tac
            misfit = np.linalg.norm(left * self.timing.frame_duration**0.25) + floor
            return len(tac) / 2 * np.log(misfit) + (delay / _USUAL_DELAY) ** 2 / 2

        best = min(np.arange(-MOST_DELAY, MOST_DELAY + 1, 5), key=cost)
        return float(min(best + np.arange(-4.5, 5, 0.5), key=cost))
