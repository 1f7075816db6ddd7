"""A kinetic model over the brain's voxels, and over any set of them."""

from dataclasses import dataclass

import numpy as np

from napari_slmm.core.grid import Grid
from napari_slmm.core.progress import report
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.kernels.domain import Domain
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.preparation.noise import sample
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.rows import Row, estimate
from napari_slmm.quantification.tissue_map import MainTissue
from napari_slmm.quantification.uncertainty import (
    ALONE,
    NONE,
    WITH_MRI,
    Allowance,
    MapErrors,
    Noise,
)

_BLOCK = 2**16
# The model's sensitivity to noise is taken at these quantiles of its values, and interpolated.
_LEVELS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999)


@dataclass(frozen=True, eq=False)
class VoxelTacs:
    """The TACs of the `domain`'s packed voxels: `curves @ maps`, or the `maps` as they are."""

    grid: Grid
    domain: Domain
    maps: np.ndarray
    tacs: np.ndarray | None
    noise: Noise
    psf: np.ndarray
    allowance: Allowance

    @classmethod
    def corrected(cls, result: Result) -> "VoxelTacs":
        model, grid = model_of(result), result.grid
        allowance = WITH_MRI if result.provenance.is_guided_by_anatomy else ALONE
        psf = grid.stack_widths(result.settings.fwhm)
        return cls(grid, model.domain, model.sharp, model.curves, Noise.of(result), psf, allowance)

    @classmethod
    def raw(cls, scan: Scan, domain: Domain, noise: Noise | None = None) -> "VoxelTacs":
        frames = domain.pack(scan.grid.to_stack(scan.data))
        noise = noise or Noise.measured(domain, frames)
        return cls(scan.grid, domain, frames, None, noise, np.zeros(3), NONE)

    def __len__(self) -> int:
        return self.domain.size

    def at(self, voxels: np.ndarray | slice) -> np.ndarray:
        return self.maps[:, voxels] if self.tacs is None else self.tacs @ self.maps[:, voxels]

    def some(self) -> np.ndarray:
        """(L, n): the TACs of voxels all over the brain."""
        return self.at(sample(np.arange(len(self))))

    def mean(self, voxels: np.ndarray) -> np.ndarray:
        voxels = np.flatnonzero(voxels) if voxels.dtype == bool else voxels
        means = self.maps.take(voxels, axis=1).mean(axis=1, dtype=float)
        return means if self.tacs is None else self.tacs @ means

    def pack(self, image: np.ndarray) -> np.ndarray:
        return self.domain.pack(self.grid.to_stack(image))

    def unpack(self, row: np.ndarray) -> np.ndarray:
        return self.grid.from_stack(self.domain.unpack(row))


@dataclass(frozen=True, eq=False)
class BindingMap:
    """Packed `values` of the model's quantity, and its other `parameters`.

    A model that is too slow and noisy for voxels has a stand-in's values, for their errors' sake.
    `reference_error` is the relative SE of the reference's own level.
    """

    tacs: VoxelTacs
    model: KineticModel
    values: np.ndarray
    parameters: dict[str, np.ndarray]
    errors: MapErrors
    reference_error: float = 0.0

    @classmethod
    def of(cls, tacs: VoxelTacs, model: KineticModel) -> "BindingMap":
        mapped = model.for_voxels()
        found = np.empty((1 + len(mapped.parameters), len(tacs)), np.float32)
        for first in range(0, len(tacs), _BLOCK):
            report("Quantifying", first / len(tacs))
            block = slice(first, first + _BLOCK)
            found[:, block] = mapped.fit(tacs.at(block))
        errors = MapErrors(tacs.domain, np.nan_to_num(found[0]), tacs.psf, tacs.allowance)
        parameters = dict(zip(mapped.parameters, found[1:], strict=True))
        return cls(tacs, model, found[0], parameters, errors)

    def of_main_tissue(self, main: MainTissue) -> np.ndarray:
        values = np.zeros(len(self.tacs), np.float32)
        for first in range(0, len(main.voxels), _BLOCK):
            block = slice(first, first + _BLOCK)
            values[main.voxels[block]] = self.model.fit(main.at(block))[0]
        return values

    def standard_errors(self, of_regions: np.ndarray | float) -> np.ndarray:
        """`of_regions` is the relative SD that each voxel has in common with its regions."""
        values = self.values
        known = sample(np.flatnonzero(np.isfinite(values)))
        if not known.size:
            return values
        groups = np.array_split(known[np.argsort(values[known])], min(200, len(known)))
        typical = [groups[int(level * len(groups))] for level in _LEVELS]
        means = np.column_stack([self.tacs.mean(voxels) for voxels in typical])
        averaged, slopes = self.errors.voxels_averaged, self.model.sensitivity(means).T
        spreads = [self.tacs.noise.in_mean(slope, averaged) for slope in slopes]
        whole = np.hypot(spreads, self.model.input_errors(means)[0])
        levels = [np.median(values[voxels]) for voxels in typical]
        noise = np.interp(values, levels, np.nan_to_num(whole, nan=np.nanmax([0, *whole])))
        shared = np.hypot(self.reference_error, of_regions) * values
        return np.sqrt(noise**2 + self.errors.in_voxels() + shared**2).astype(np.float32)

    def noise_in(self, voxels: np.ndarray, tac: np.ndarray) -> float:
        """The SD that noise gives to the value of some voxels' mean `tac`."""
        return self.tacs.noise.in_mean(self.model.sensitivity(tac[:, None])[:, 0], len(voxels))

    def summary(self, voxels: np.ndarray, tac: np.ndarray) -> Row:
        """The model's fit to the `tac` of some voxels."""
        found = self.model.fit(tac[:, None])[:, 0]
        noise = self.noise_in(voxels, tac)
        variance = noise**2 + self.errors.in_mean(voxels) + (self.reference_error * found[0]) ** 2
        return estimate(found, np.sqrt(variance), self.model)
