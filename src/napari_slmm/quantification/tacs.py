"""What a row of a table is measured on, and its value with the whole error."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from napari_slmm.core.regions import RegionalFit
from napari_slmm.core.statistics import UNEVEN
from napari_slmm.core.volume import Volume
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.kinetics.reference import ReferenceModel
from napari_slmm.kinetics.suvr import Suvr
from napari_slmm.quantification.binding_map import BindingMap
from napari_slmm.quantification.rows import estimate, more_gray_column, no_estimate

# What a value is not corrected for.
NOTHING = "nothing"
SHARED_VOXELS = "CSF and other tissue in its voxels"
ALL = "all partial volume"
# The relative SD that the built-in segmentation's borders add to a region of 1 mL. It falls with
# the cube root of the volume. Measured on the twins of development.
_BY_BORDERS = 0.055
# That of any region, since one T1's cortex is drawn thicker than another's.
_BY_THICKNESS = 0.03
# That of a region that lies wholly in a lesion, where its borders are a guess.
_IN_LESION = 0.25


@dataclass(frozen=True, eq=False)
class Tac:
    """A time-activity curve's `values` (L,), or None for an empty region.

    They are the mean of some packed `voxels`, the `weights` (P,) of a regional fit's effects, or
    both. Those give its error.
    """

    values: np.ndarray | None
    uncorrected: str
    voxels: np.ndarray | None = None
    weights: np.ndarray | None = None
    size: float = np.inf
    """Of the compartments, in voxels."""
    in_lesion: float = 0.0
    """Of a region: the fraction that lies in a lesion mask."""

    @classmethod
    def of_compartments(cls, fit: RegionalFit, amounts: np.ndarray) -> "Tac":
        """The compartments' mean, by their `amounts` (Q,) in voxels, as far as they were seen."""
        amounts = amounts * fit.seen
        if amounts.sum() < 0.05:
            return cls(None, NOTHING)
        used = np.flatnonzero(amounts)
        weights = amounts[used] @ fit.loadings[used] / amounts.sum()
        return cls(weights @ fit.effects, NOTHING, weights=weights, size=float(amounts.sum()))


class Estimator:
    """Fits the map's model to TACs. The `reference` is the one that the model has, if any."""

    def __init__(
        self,
        binding: BindingMap,
        fit: RegionalFit | None,
        reference: Tac | None,
        segmentation: Volume | None,
    ) -> None:
        """`segmentation` has the labels, if they were made here of the T1."""
        self._segmentation = segmentation
        self._fit, self._reference, self._floor, self.binding = fit, None, 0.0, binding
        if reference is not None:
            self.binding = _with_a_ratio(binding)
            self.binding = replace(binding, reference_error=self.rows([reference])[0]["dvr_se"])
        self._reference, self._floor = None if reference is None else reference.weights, UNEVEN

    def on(self, fit: RegionalFit | None) -> "Estimator":
        """For the TACs of another fit, whose errors are independent of the reference's."""
        other = copy(self)
        if fit is not self._fit:
            other._fit, other._reference = fit, None
        return other

    def rows(self, tacs: Sequence[Tac]) -> list[dict[str, Any]]:
        model, column = self.binding.model, more_gray_column(self.binding.model)
        regional = [tac for tac in tacs if tac.weights is not None]
        rows = dict(zip(regional, self._regional_rows(regional), strict=True))
        for tac in tacs:
            if tac.values is None:
                rows[tac] = no_estimate(model)
            elif tac.voxels is not None and tac.weights is None:
                rows[tac] = self.binding.summary(tac.voxels, tac.values)
        return [{**rows[tac], column: rows[tac].get(column, np.nan)} for tac in tacs]

    def frame_errors(self, tac: Tac) -> np.ndarray:
        """(L,): the SD that the fit gives to each frame of a TAC."""
        fit = self._fit
        if fit is None or tac.weights is None:
            return np.zeros(len(self.binding.tacs.noise.frames))
        layers = np.minimum(np.arange(len(fit.directions)), len(fit.covariance) - 1)
        # Of the effects of hundreds of lesions, a TAC has few.
        own = np.flatnonzero(tac.weights)
        variances = (fit.covariance[:, own[:, None], own] @ tac.weights[own] @ tac.weights[own])[
            layers
        ]
        return np.sqrt(fit.directions**2 @ np.maximum(variances, 0))

    def _regional_rows(self, tacs: list[Tac]) -> list[dict[str, Any]]:
        """The fit's errors are carried through the model, in a TAC and the reference at once."""
        if not tacs:
            return []
        fit, model = self._fit, self.binding.model
        assert fit is not None
        values = np.array([tac.values for tac in tacs]).T
        weights = sparse.csr_array(np.array([tac.weights for tac in tacs]))
        found = model.fit(values)
        variance, with_psf, with_gray = np.zeros((3, len(tacs)))
        psf_change, gray_change = (
            np.linalg.solve(fit.directions, one.T)
            for one in (
                fit.psf_change,
                np.nan * fit.effects if fit.gray_change is None else fit.gray_change,
            )
        )
        reference = np.zeros(weights.shape[1]) if self._reference is None else self._reference
        of_own = [(weights * (weights @ one)).sum(axis=1) for one in fit.covariance]
        with_reference = fit.covariance @ reference
        for column, (own, by_reference) in enumerate(_slopes(model, values, fit.directions)):
            layer = min(column, len(fit.covariance) - 1)
            variance += own**2 * of_own[layer]
            variance += 2 * own * by_reference * (weights @ with_reference[layer])
            variance += by_reference**2 * (reference @ with_reference[layer])
            for total, change in ((with_psf, psf_change[column]), (with_gray, gray_change[column])):
                total += own * (weights @ change) + by_reference * (reference @ change)
        if self._reference is None:
            variance += (self.binding.reference_error * found[0]) ** 2
        for row, tac in enumerate(tacs):
            if self._segmentation is not None:
                millilitres = tac.size * self.binding.tacs.grid.voxel_ml
                variance[row] += (_by_borders(millilitres, tac.in_lesion) * found[0, row]) ** 2
            if tac.voxels is not None:
                variance[row] += self.binding.noise_in(tac.voxels, values[:, row]) ** 2
        errors = np.sqrt(np.maximum(variance, 0) + with_psf**2 + (self._floor * found[0]) ** 2)
        return [
            estimate(own, error, model) | {more_gray_column(model): float(change)}
            for own, error, change in zip(found.T, errors, with_gray, strict=True)
        ]


def _with_a_ratio(binding: BindingMap) -> BindingMap:
    """With a model under which the reference has the value 1, whose error is then relative."""
    model = binding.model
    assert isinstance(model, ReferenceModel)
    if model.quantity.key == "dvr":
        return binding
    ratio = Suvr(timing=model.timing, reference=model.reference)
    return replace(binding, model=ratio.resolved(model.reference[:, None]))


def compartment_errors(
    fit: RegionalFit, late: np.ndarray, voxel_ml: float, segmentation: Volume | None
) -> np.ndarray:
    """(Q,): the SD of each compartment's uptake under the weights `late` (L,), as a row has it."""
    layers = np.minimum(np.arange(len(fit.directions)), len(fit.covariance) - 1)
    covariance = np.tensordot(np.bincount(layers, (late @ fit.directions) ** 2), fit.covariance, 1)
    loadings = fit.loadings.astype(np.float32)
    variance = np.maximum(np.sum(loadings @ covariance * loadings, axis=1), 0)
    relative = np.full(len(variance), UNEVEN)
    if segmentation is not None:
        region = fit.compartments.region
        millilitres = np.bincount(region, fit.compartments.sizes)[region] * voxel_ml
        relative = np.hypot(relative, _by_borders(millilitres, 0.0))
    return np.sqrt(
        variance + (loadings @ fit.psf_change @ late) ** 2 + (relative * (fit.tacs @ late)) ** 2
    )


def _by_borders(millilitres: Any, in_lesion: float) -> Any:
    """The relative SD that the built-in segmentation adds."""
    of_borders = _BY_BORDERS / np.cbrt(millilitres)
    return np.sqrt(of_borders**2 + _BY_THICKNESS**2 + (_IN_LESION * in_lesion) ** 2)


def _slopes(model: KineticModel, tacs: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(directions, 2, n): how each value changes as its TAC moves, and as the reference does."""
    slopes = np.zeros((directions.shape[1], 2, tacs.shape[1]))
    if not isinstance(model, ReferenceModel):
        slopes[:, 0] = directions.T @ model.sensitivity(tacs)
        return slopes
    values = model.fit(tacs)[0]
    for both, direction in zip(slopes, directions.T, strict=True):
        size = 1e-3 * np.linalg.norm(model.reference) / np.linalg.norm(direction)
        step = size * direction
        moved = replace(model, reference=model.reference + model.in_time(step))
        both[:] = (
            np.array([model.fit(tacs + step[:, None])[0], moved.fit(tacs)[0]]) - values
        ) / size
    return slopes
