"""2TCM-1K: two tissues, and binding to the walls of vessels, as TSPO tracers have it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_slmm.core.statistics import Z95
from napari_slmm.kinetics.compartments import Parts
from napari_slmm.kinetics.two_tissue import TwoTissue


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTissue1K(TwoTissue):
    """The endothelium adds vB Kb int(Cp) to the TAC. VT is that of the tissue alone."""

    name, title, traps = "2tcm-1k", "2TCM-1K", True
    # The trap and the slow washout differ only in the long frames at the end.
    works, usual_weights = ("Rizzo 2014",), "duration"

    @cached_property
    def log_rates(self) -> np.ndarray:
        """A washout that takes longer than the scan is the trap."""
        every = super().log_rates
        slowest = np.clip(np.log(60 / self.timing.frame_end[-1]), every[0], every[-1] - 2)
        return np.linspace(slowest, every[-1], len(every))

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("k1", "k2", "k3", "k4", "bpnd", "kb", "vb")

    def values(self, parts: Parts) -> list[np.ndarray]:
        return [*super().values(parts), parts.trapped * (1 - parts.blood) / parts.blood]

    def faults_of_shape(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def least_error(self, tacs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """From the VT of all fits that are nearly as good: a slow washout can pass for the trap."""
        rates, designs, inverses = self._all_fits
        errors = np.zeros(tacs.shape[1])
        for column, (tac, own) in enumerate(zip(tacs.T, self.fit(tacs).T, strict=True)):
            tissue = (tac - own[-1] * self.whole_blood) / (1 - own[-1]) * np.sqrt(self.weight)
            uptakes = inverses @ tissue
            misfits = np.square((designs @ uptakes[..., None])[..., 0] - tissue).sum(axis=1)
            misfits[(uptakes < 0).any(axis=1)] = np.inf
            variance = np.average(
                self.weight * noise[:, column] ** 2, weights=self.timing.frame_duration
            )
            is_likely = misfits < misfits.min() + Z95**2 * variance
            volumes = (uptakes[:, :2] / rates).sum(axis=1)[is_likely]
            errors[column] = np.abs(volumes - own[0]).max(initial=0) / Z95
        return errors

    @cached_property
    def _all_fits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs, designs, inverses = self.linear_fits(self.log_rates)
        return np.exp(logs), designs, inverses
