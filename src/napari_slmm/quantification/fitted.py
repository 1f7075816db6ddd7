"""The fitted model of a result, evaluated only where it is looked at."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.grid import Grid
from napari_slmm.core.regions import RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.timing import Timing
from napari_slmm.io import atomic
from napari_slmm.io.saved import documents
from napari_slmm.kernels.domain import Domain
from napari_slmm.pvc.forward import TAIL_DIRECTIONS, added_by_tail
from napari_slmm.unmixing.abundances import stack_maps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Series:
    """A 4D image that computes the part asked for; `numpy.asarray` gives the whole.

    It is `curves @ maps`, or `measured` less that. `index` holds each voxel's column of `maps`,
    and -1 outside the mask. The axes are (x, y, z, t) unless `time_first`.
    """

    index: np.ndarray
    curves: np.ndarray
    maps: np.ndarray
    measured: np.ndarray | None = None
    time_first: bool = False

    dtype = np.dtype(np.float32)
    ndim = 4

    @property
    def shape(self) -> tuple[int, ...]:
        n_frames = len(self.curves)
        return (n_frames, *self.index.shape) if self.time_first else (*self.index.shape, n_frames)

    @property
    def size(self) -> int:
        return len(self.curves) * self.index.size

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(part is ... or isinstance(part, slice | int | np.integer) for part in parts):
            return self[...][key]
        at = parts.index(...) if ... in parts else len(parts)
        parts[at : at + 1] = [slice(None)] * (4 - len(parts) + (... in parts))
        frames = parts[0] if self.time_first else parts[3]
        index = np.asarray(self.index[tuple(parts[1:] if self.time_first else parts[:3])])
        weights, inside = self.curves[frames].T.astype(np.float32), index >= 0
        values = np.zeros((*index.shape, *weights.shape[1:]), np.float32)
        values[inside] = self.maps[:, index[inside]].T @ weights
        moves_time = self.time_first and isinstance(frames, slice)
        if self.measured is not None:
            measured = np.asarray(self.measured[tuple(parts)])
            measured = np.moveaxis(measured, 0, -1) if moves_time else measured
            values[inside] = measured[inside] - values[inside]
        return np.moveaxis(values, -1, 0) if moves_time else values

    def reordered(self, reorder: Any) -> "Series":
        """With time first, by a function that turns (x, y, z, ...) arrays into (..., z, y, x)."""
        measured = None if self.measured is None else reorder(self.measured)
        return replace(self, index=reorder(self.index), measured=measured, time_first=True)


@dataclass(frozen=True, eq=False)
class Model:
    """The TACs [M V W] (L, P), and the packed maps [A; a1 B; Z] (P, N) before and after the PSF.

    W Z is the result's variation, if it has any.
    """

    grid: Grid
    index: np.ndarray
    curves: np.ndarray
    sharp: np.ndarray
    blurred: np.ndarray
    n_tissues: int
    n_components: int

    @property
    def variability_rows(self) -> slice:
        return slice(self.n_tissues, self.n_tissues + self.n_components)

    @property
    def variation_rows(self) -> slice:
        return slice(self.n_tissues + self.n_components, None)

    def corrected(self) -> Series:
        return Series(self.index, self.curves, self.sharp)

    def specific(self) -> Series:
        rows = [0, *range(len(self.sharp))[self.variability_rows]]
        return Series(self.index, self.curves[:, rows], self.sharp[rows])

    def as_scanned(self) -> Series:
        return Series(self.index, self.curves, self.blurred)

    def residual(self, measured: np.ndarray) -> Series:
        return Series(self.index, self.curves, self.blurred, measured)

    @cached_property
    def domain(self) -> Domain:
        """The result's mask, in the order of the packed maps."""
        return Domain(self.grid.to_stack(self.index >= 0), self.grid.stack_spacing)

    def pack(self, image: np.ndarray) -> np.ndarray:
        """(x, y, z, ...) to (..., N)."""
        return self.domain.pack(self.grid.to_stack(image))

    def unpack(self, row: np.ndarray) -> np.ndarray:
        return np.where(self.index >= 0, row[self.index], 0)


_models: WeakKeyDictionary[Result, Model] = WeakKeyDictionary()


def model_of(result: Result) -> Model:
    if result not in _models:
        _models[result] = _build(result)
    return _models[result]


def share_model(result: Result, same_fit: Result) -> None:
    """Spare a copy of a result, in which no map or TAC has changed, the work of `model_of`."""
    _models[same_fit] = model_of(result)


def matter_of(result: Result, fit: RegionalFit | None) -> np.ndarray:
    """(2, N): each voxel's gray and white matter, binding or not, by the anatomy if it is known."""
    if fit is None:
        return fitted_matter(result, None)
    return fit.compartments.matter(model_of(result).domain.mask)


def fitted_matter(result: Result, fit: RegionalFit | None) -> np.ndarray:
    """(2, N): the same by the abundances.

    What binds was gray or white matter, as the labels have it, or else like the tissue around it.
    """
    model = model_of(result)
    healthy = np.zeros((2, model.domain.size), np.float32)
    healthy[: model.n_tissues - 1] = model.sharp[1 : min(3, model.n_tissues)]
    like = model.domain.blur(healthy, 12.0) if fit is None else matter_of(result, fit)
    like = like + np.float32(1e-6)
    return healthy + model.sharp[0] * like / like.sum(axis=0)


def _build(result: Result) -> Model:
    grid, settings = result.grid, result.settings
    mask = reach = grid.to_stack(result.mask)
    if result.variation is not None:
        reach = mask | (grid.to_stack(result.variation)[:2] != 0).any(axis=0)
    domain = Domain(reach, grid.stack_spacing)
    abundances, variability, variation = (
        np.empty((0, domain.size), np.float32) if maps is None else domain.pack(grid.to_stack(maps))
        for maps in (result.abundances, result.variability, result.variation)
    )
    sharp = np.vstack([stack_maps(abundances, variability), variation])
    inside = domain.pack(mask)
    blurred = domain.blur(sharp, grid.stack_widths(settings.fwhm) * settings.models_psf)
    if result.regions and result.regions.psf_shape.any() and result.variation_curves is not None:
        # The variation's TACs are orthonormal once each frame is divided by its noise.
        along = (
            result.variation_curves[:, :TAIL_DIRECTIONS]
            / np.array(settings.frame_noise)[:, None] ** 2
        )
        psf = grid.stack_widths(settings.fwhm)
        blurred[-len(variation) :][:TAIL_DIRECTIONS] += added_by_tail(
            result.regions, domain, psf, along
        )
    number = np.where(inside, np.cumsum(inside, dtype=np.int32), 0)
    curves = [*result.named_curves.values(), *result.named_variation.values()]
    return Model(
        grid,
        grid.from_stack(domain.unpack(number) - 1),
        np.column_stack(curves),
        sharp.compress(inside, axis=1),
        blurred.compress(inside, axis=1),
        len(abundances),
        len(variability),
    )


@dataclass(frozen=True, eq=False)
class Curves:
    """What `inspect_curves` gives. The TACs are in the scan's `units`, on the frames of `timing`.

    Attributes
    ----------
    measured, fit, residual : ndarray (L,)
        The scan's TAC, the model's, and their difference.
    shares : dict of ndarray (L,)
        What each tissue adds to the fit, through the PSF.
    specific : ndarray (L,) or None
        The specific binding TAC of this place, if it holds any binding.
    abundances : dict of float
        Of each tissue, from 0 to 1.

    Examples
    --------
    >>> slmm.inspect_curves(result, "lesion.nii.gz").save("lesion_tacs.tsv")
    """

    place: str
    timing: Timing | None
    units: str | None
    measured: np.ndarray
    shares: dict[str, np.ndarray]
    specific: np.ndarray | None
    abundances: dict[str, float]

    @property
    def fit(self) -> np.ndarray:
        """NaN for a scan that has not been unmixed."""
        return np.sum(list(self.shares.values()) or [self.measured * np.nan], axis=0)

    def scaled(self, factor: float, units: str) -> "Curves":
        return replace(
            self,
            units=units,
            measured=factor * self.measured,
            shares={tissue: factor * share for tissue, share in self.shares.items()},
            specific=None if self.specific is None else factor * self.specific,
        )

    @property
    def residual(self) -> np.ndarray:
        return self.measured - self.fit

    def plot(self) -> "Figure":
        """Draw the measured TAC, its fit, each tissue's part of that, and the residual."""
        from napari_slmm.pipeline.plotting import plot_curves

        return plot_curves(self)

    @documented
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the TACs as TSV.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The file.
        """
        unknown = np.full(len(self.measured), np.nan)
        columns = {
            "measured": self.measured,
            "fit": self.fit,
            **{f"{tissue}_share": share for tissue, share in self.shares.items()},
            "specific_curve": unknown if self.specific is None else self.specific,
            "residual": self.residual,
        }
        text = documents.tacs_tsv(self.timing, columns)
        return atomic.write_text(Path(path), text, overwrite=overwrite)
