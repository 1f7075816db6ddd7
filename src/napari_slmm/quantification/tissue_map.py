"""The TAC of each voxel's main tissue, without the other tissue and the CSF that share the voxel.

It is the TAC that the regional fit gives to that tissue there, changed by what the voxel departs
from its regions. So its map has the tables' values as its means, where the map of whole voxels lies
a tenth or two lower in the cortex.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_slmm.core.regions import GRAY, OTHER, WHITE, Compartments, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.kernels.domain import Domain, combine
from napari_slmm.pvc.compartments import values_of_tissue
from napari_slmm.quantification.fitted import fitted_matter, model_of
from napari_slmm.quantification.uncertainty import Noise

# A voxel with less gray and white matter than this has no main tissue. It is what one at the
# corner of a gyrus has, whose centre still lies in the cortex.
LEAST_TISSUE = 0.2
# A departure is divided by at least this much tissue, since below it the error is mostly the CSF's.
_LEAST_DIVISOR = 0.5
# In time: as many as the voxel fit has.
_DIRECTIONS = 5


def main_tissue_of(matter: np.ndarray) -> np.ndarray:
    """(N,) from gray and white matter (2, N): 1 for gray, 2 for white, and 0 for neither."""
    has_one = matter.sum(axis=0) >= LEAST_TISSUE
    return np.where(has_one, matter.argmax(axis=0) + 1, 0).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class MainTissue:
    """Of the packed `voxels` that have one. Its TAC is `weights` (n, Q) of the regions' `tacs`."""

    voxels: np.ndarray
    weights: sparse.csr_array
    tacs: np.ndarray

    def at(self, block: slice) -> np.ndarray:
        """(L, n), for a block of the `voxels`."""
        return (self.weights[block] @ self.tacs.astype(np.float32)).T


@dataclass(frozen=True, eq=False)
class MainTissueOfScan(MainTissue):
    """Region-based voxel-wise correction, by the `ratios` (L, n) of the scan to its regions."""

    ratios: np.ndarray

    @classmethod
    def of(cls, fit: RegionalFit, domain: Domain, ratios: np.ndarray) -> "MainTissueOfScan":
        voxels, weights = _main_compartments(fit.compartments, domain)
        return cls(voxels, weights, fit.tacs, ratios[:, voxels])

    def at(self, block: slice) -> np.ndarray:
        return super().at(block) * self.ratios[:, block]


@dataclass(frozen=True, eq=False)
class MainTissueOfResult(MainTissue):
    """What the unmixed scan has beyond its regions is added: `curves` (L, P) times `departures`."""

    curves: np.ndarray
    departures: np.ndarray

    @classmethod
    def of(cls, result: Result, fit: RegionalFit | None) -> "MainTissueOfResult":
        """Without a regional `fit`, each tissue has its factor as its TAC."""
        model, matter = model_of(result), fitted_matter(result, fit)
        scale = Noise.of(result).frames[:, None]
        if fit is None:
            voxels = np.flatnonzero(matter.sum(axis=0) >= LEAST_TISSUE)
            weights = sparse.csr_array(
                np.eye(2, dtype=np.float32)[matter[:, voxels].argmax(axis=0)]
            )
            tacs = result.factors[:, [1, min(2, model.n_tissues - 1)]].T
        else:
            voxels, weights = _main_compartments(fit.compartments, model.domain)
            tacs = fit.tacs

        # The fitted image lies along few directions in time, and so does what departs from it.
        axes = np.linalg.svd(model.curves / scale, full_matrices=False)[0][:, :_DIRECTIONS]
        along = (axes / scale).astype(np.float32)
        departures = (along.T @ model.curves).astype(np.float32) @ model.sharp
        further = slice(3, model.n_tissues)
        departures -= (along.T @ model.curves[:, further]).astype(np.float32) @ model.sharp[further]
        if fit is None:
            departures -= (tacs @ along).T @ matter
        else:
            rest = np.maximum(1 - model.sharp[: model.n_tissues].sum(axis=0), 0)
            fractions = fit.compartments.fractions[np.flatnonzero(model.domain.mask)]
            for kind, amount in zip((GRAY, WHITE, OTHER), (*matter, rest), strict=True):
                is_own = fit.compartments.tissue == kind
                if is_own.any():
                    departures -= amount * values_of_tissue(
                        model.domain, fractions, is_own, tacs @ along
                    )
        departures = departures[:, voxels] / np.maximum(matter.sum(axis=0)[voxels], _LEAST_DIVISOR)
        return cls(voxels, weights, tacs, axes * scale, departures)

    def at(self, block: slice) -> np.ndarray:
        return super().at(block) + combine(self.curves, self.departures[:, block])


def _main_compartments(
    compartments: Compartments, domain: Domain
) -> tuple[np.ndarray, sparse.csr_array]:
    """The packed voxels that have a main tissue, and (n, Q) the compartments that make it up."""
    fractions = compartments.fractions[np.flatnonzero(domain.mask)]
    matter = compartments.matter(domain.mask).T
    voxels = np.flatnonzero(matter.sum(axis=1) >= LEAST_TISSUE)
    weights, row = fractions[voxels], np.repeat(voxels, np.diff(fractions.indptr)[voxels])
    is_main = compartments.tissue[weights.indices] == matter.argmax(axis=1)[row]
    weights.data = weights.data * is_main / matter.max(axis=1)[row]
    return voxels, weights
