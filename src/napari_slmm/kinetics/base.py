"""What every kinetic model offers: its options, its fit to TACs (L, n), its checks and its plot.

What smooth shapes leave of a TAC is its noise. How that is spread over the frames depends on the
scanner, the isotope and the reconstruction, so several laws are tried. Each counts by its
restricted likelihood over all TACs, and each TAC has a level of its own.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import ClassVar, NamedTuple, Self

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.statistics import student_widening
from napari_slmm.core.timing import Timing

_BLOCK = 8192
_WEIGHTS = {
    "uniform": "with frames weighted alike",
    "duration": "with frames weighted by their duration",
    "counts": "with frames weighted by their counting variance",
    "table": "with the table's weights",
}


class Quantity(NamedTuple):
    """What a model gives. `key` names its columns and files."""

    key: str
    name: str
    unit: str
    meaning: str


DVR = Quantity("dvr", "DVR", "ratio to the reference", "The distribution volume ratio")
SUVR = Quantity("dvr", "SUVR", "ratio to the reference", "The standardized uptake value ratio")
VT = Quantity("vt", "VT", "mL/cm\u00b3", "The total distribution volume")
KI = Quantity("ki", "Ki", "mL/cm\u00b3/min", "The net influx rate")
KI_REF = Quantity("ki", "Kiref", "1/min", "The net influx rate relative to the reference")
KEYS = {quantity.name: quantity.key for quantity in (DVR, SUVR, VT, KI, KI_REF)}


@dataclass(frozen=True, eq=False)
class Diagram:
    """A TAC as the model sees it, a point for each frame. `fitted` is NaN where it was not."""

    x: np.ndarray
    y: np.ndarray
    fitted: np.ndarray
    x_label: str = "Time (min)"
    y_label: str | None = None
    """None for the activity itself."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KineticModel(ABC):
    """`timing` has the frames up to any `t_end`, from the injection. TACs may run on beyond them.

    A model's own fields are its `options`.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    options: ClassVar[tuple[str, ...]]
    quantity: ClassVar[Quantity]
    works: ClassVar[tuple[str, ...]] = ()
    has_map: ClassVar[bool] = True
    integrates_tacs: ClassVar[bool] = True
    usual_weights: ClassVar[str] = "duration"

    timing: Timing
    t_end: float | None = None
    """In minutes, if later frames were left out."""
    weights: str | None = None
    frame_weights: np.ndarray | None = None
    """(L,), unless the timing gives them."""
    warnings: tuple[str, ...] = ()
    """What choosing the options found wrong with the scan as a whole."""

    @classmethod
    def menu_title(cls) -> str:
        title = cls.title.removeprefix("the ").removesuffix(" compartment model")
        return title if title == cls.quantity.name else f"{cls.quantity.name}: {title}"

    @abstractmethod
    def resolved(self, tacs: np.ndarray, voxels: np.ndarray | None = None) -> Self:
        """With its options checked, and the open ones chosen from the regions' `tacs`.

        `voxels` are some of the brain's, if there is a scan.
        """

    @property
    def parameters(self) -> tuple[str, ...]:
        """The columns that a fit gives beside the quantity."""
        return ()

    @property
    def settings(self) -> list[str]:
        """The options as they were used, each in words that follow the title."""
        return []

    @property
    def all_settings(self) -> list[str]:
        """With those that any model has."""
        end = [f"up to {self.timing.frame_end[-1] / 60:.3g} minutes"] if self.t_end else []
        weights = [_WEIGHTS[self.weights]] if self.weights else []
        common = [f"({', '.join([*end, *weights])})"] if end or weights else []
        return [*self.settings, *common]

    @property
    def description(self) -> str:
        return " ".join([self.title, *self.all_settings])

    @cached_property
    def weight(self) -> np.ndarray:
        """(L,): that of each frame's squared residual, 1 on average."""
        weight = self.frame_weights
        if weight is None:
            is_uniform = (self.weights or self.usual_weights) == "uniform"
            weight = np.ones(len(self.timing)) if is_uniform else self.timing.frame_duration
        return weight / weight.mean()

    def in_time(self, tacs: np.ndarray) -> np.ndarray:
        """Without the frames after `t_end`."""
        return tacs[: len(self.timing)]

    @abstractmethod
    def _fit(self, tacs: np.ndarray) -> list[np.ndarray]: ...

    def fit(self, tacs: np.ndarray) -> np.ndarray:
        """(1 + parameters, n): the quantity comes first. NaN where the model gives none."""
        found = np.empty((1 + len(self.parameters), tacs.shape[1]))
        for first in range(0, tacs.shape[1], _BLOCK):
            checkpoint()
            block = slice(first, first + _BLOCK)
            with np.errstate(all="ignore"):
                found[:, block] = self._fit(self.in_time(tacs)[:, block].astype(float))
        found[~np.isfinite(found)] = np.nan
        return found

    def sensitivity(self, tacs: np.ndarray) -> np.ndarray:
        """(L, n): the change in each TAC's quantity for a unit change in each frame."""
        slopes = np.zeros(tacs.shape)
        slopes[: len(self.timing)] = self.sensitivities(self.in_time(tacs))[0]
        return slopes

    def sensitivities(self, tacs: np.ndarray) -> np.ndarray:
        """(1 + parameters, L, n): the same for all that a fit gives."""
        n_frames = len(tacs)
        steps = 0.01 * np.abs(tacs).max(axis=0, initial=0) + 1e-300
        moves = np.eye(n_frames)[:, :, None] * steps
        up, down = (
            self.fit((tacs[:, None] + side * moves).reshape(n_frames, -1)) for side in (1, -1)
        )
        return (up - down).reshape(len(up), *tacs.shape) / (2 * steps)

    def predicted(self, tacs: np.ndarray) -> np.ndarray:
        """(L, n): the TACs as fitted, with NaN in the frames that are not."""
        return np.full(tacs.shape, np.nan)

    @property
    def n_fitted(self) -> int:
        """How many parameters are fitted to each TAC."""
        return 2

    def aic(self, tacs: np.ndarray) -> np.ndarray:
        """(n,): Akaike's information criterion, with the noise's level as one more parameter.

        Its residuals are the TAC's, whatever a model plots, so models of the same frames compare.
        """
        left = self.predicted(tacs) - tacs
        is_used = np.isfinite(left).any(axis=1) & (self.weight > 0)
        count, weight = is_used.sum(), self.weight[is_used]
        variance = weight @ left[is_used] ** 2 / max(count, 1)
        deviance = count * (np.log(2 * np.pi * variance) + 1) - np.log(weight).sum()
        return np.where(np.isfinite(deviance), deviance + 2 * (self.n_fitted + 1), np.nan)

    def for_voxels(self) -> "KineticModel":
        """The model itself, or one that stands in for it where it is too slow and too noisy."""
        return self

    def tissue(self, tacs: np.ndarray) -> np.ndarray:
        """Without any blood that the model accounts for."""
        return tacs

    def bloodless(self) -> Self:
        """The model, accounting for the blood that the scan shows in the brain."""
        return self

    def input_changes(self, tacs: np.ndarray) -> np.ndarray:
        """(k, 1 + parameters, n): what each error in the blood or k2' does. Squares add."""
        return np.zeros((0, 1 + len(self.parameters), tacs.shape[1]))

    def input_errors(self, tacs: np.ndarray) -> np.ndarray:
        """(1 + parameters, n)."""
        return np.linalg.norm(np.nan_to_num(self.input_changes(self.in_time(tacs))), axis=0)

    def bias(self, tacs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(n,): how far the model's own short cuts seem to put each value off.

        `noise` (L, n) is the SD of each frame.
        """
        return np.zeros(tacs.shape[1])

    def least_error(self, tacs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(n,): the standard error of a fit that is too far from linear for its sensitivity."""
        return np.zeros(tacs.shape[1])

    def faults(self, tacs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        """By the name of a fault: its size in each TAC. A cause comes before its effects."""
        return {}

    @abstractmethod
    def smooth_shapes(self) -> np.ndarray:
        """(L, p): shapes that make up any tissue's TAC, and leave its noise. Rough ones last."""

    @abstractmethod
    def diagram(self, tac: np.ndarray) -> Diagram: ...

    @property
    def has_delivery(self) -> bool:
        return not self.timing.misses_delivery

    def _require_delivery(self, instead: str) -> None:
        if not self.has_delivery:
            raise InputError(
                f"{self.title} needs a dynamic scan from the injection on. This one has "
                f"{len(self.timing)} frames from {self.timing.frame_start[0] / 60:g} minutes: "
                f"use {instead}."
            )


# The variance goes with these powers of the activity and of the frame's length, and with the
# exponential of these multiples of the time over the scan's length, as decay has it.
_POWERS = ((0, 0), (0, -1), (1, -1), (2, 0), (2, -1))
_DECAYS = (0, 1.5, 3, 4.5)


def frame_noise(model: KineticModel, tacs: np.ndarray) -> np.ndarray:
    """(L, n): standard deviations, or NaN if the frames are too few to tell."""
    timing, sizes = model.timing, np.abs(tacs).max(axis=0) + 1e-300
    level = np.maximum((tacs / sizes).mean(axis=1), 0.05)
    # The bolus passes too fast for any smooth shape.
    is_used = timing.frame_mid >= timing.frame_mid[np.argmax(level >= level.max() / 2)] + 30
    is_used |= is_used.sum() < 8
    count = is_used.sum()
    if count < 4:
        return np.full(tacs.shape, np.nan)
    shapes, data = model.smooth_shapes()[is_used, : count // 2], (tacs / sizes)[is_used]
    freedom, along = count - shapes.shape[1], timing.frame_mid / timing.frame_end[-1]
    variances, misfits = [], []
    for (of_level, of_length), decay in product(_POWERS, _DECAYS):
        law = level**of_level * timing.frame_duration**of_length * np.exp(decay * along)
        weights = law[is_used, None] ** -0.5
        basis, triangle = np.linalg.qr(shapes * weights)
        squares = np.square(data * weights - basis @ (basis.T @ (data * weights))).sum(axis=0)
        volume = np.log(np.abs(triangle.diagonal()) + 1e-300).sum() - np.log(weights).sum()
        is_noisy = squares > 1e-20 * np.square(data * weights).sum(axis=0)
        misfits.append(np.sum(freedom / 2 * np.log(squares[is_noisy]) + volume))
        variances.append(np.outer(law, squares / freedom))
    chances = np.exp(min(misfits) - np.array(misfits))
    widening = student_widening(freedom)
    return np.sqrt(np.tensordot(chances / chances.sum(), variances, 1)) * widening * sizes
