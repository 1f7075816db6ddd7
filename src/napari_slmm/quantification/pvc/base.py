"""The interface of the methods of partial volume correction (PVC), and the method without any.

A `Pvc` is a method set up for one scan. It gives the TAC of a region, a lesion or a zone, as a
`Tac` that also says where its error comes from. No other module asks which method it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.regions import GRAY, OTHER, WHITE, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.brain.mask import find_brain
from napari_slmm.preparation.summaries import summarize
from napari_slmm.pvc.areas import Areas, own_tissue
from napari_slmm.pvc.compartments import require_overlap
from napari_slmm.pvc.zones import Zone
from napari_slmm.quantification.binding_map import VoxelTacs
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.refitting import (
    ZoneLayout,
)
from napari_slmm.quantification.request import PlacedAreas, Request
from napari_slmm.quantification.subject import LesionMask
from napari_slmm.quantification.tacs import ALL, NOTHING, Tac
from napari_slmm.quantification.tissue_map import MainTissue
from napari_slmm.quantification.uncertainty import Noise

PSF_WITHOUT_USE = (
    "A PSF goes with the GTM, or with a static scan. For SLMM, give it to the unmixing."
)


class RegionExtents(NamedTuple):
    """For each of an atlas's regions: what of it was measured."""

    seen: np.ndarray
    """The fraction that lies in the voxels that were fitted."""
    millilitres: np.ndarray
    tissues: Sequence[str | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Pvc(ABC):
    """Unless a method does better, a TAC is the mean of some of the packed voxels of `brain`."""

    name: ClassVar[str]
    title: ClassVar[str]
    source: ClassVar[str]
    """What the model is fitted to, in words."""
    needs_unmixing: ClassVar[bool] = False
    maps_regions: ClassVar[bool] = False
    """Whether its maps show each region's value, for want of one for each voxel."""
    left_in_voxels: ClassVar[str] = ALL
    """What the mean of some voxels is not corrected for."""

    request: Request
    areas: PlacedAreas
    brain: VoxelTacs
    scan: Scan | None = None
    """The scan, if the voxels' TACs are its own."""

    @classmethod
    @abstractmethod
    def of(cls, request: Request, messages: Messages) -> "Pvc": ...

    @property
    @abstractmethod
    def sentence(self) -> str:
        """For the methods paragraph."""

    @property
    def result(self) -> Result | None:
        return self.request.result

    @property
    def regional_fit(self) -> RegionalFit | None:
        """The fit whose effects a `Tac`'s weights refer to."""
        return None

    @property
    def motion(self) -> np.ndarray | None:
        """By which the atlas was moved to fit the scan."""
        return None

    @cached_property
    def labels(self) -> np.ndarray:
        """(N,): the atlas's label of each voxel."""
        image = self.request.atlas
        if image is None:
            return self._largest_labels()
        return self.brain.pack(image.labels_on(self.brain.grid))

    @cached_property
    def matter(self) -> np.ndarray | None:
        """(2, N): gray and white matter, if they are known."""
        if self.result is not None:
            return matter_of(self.result, self.result.regions)
        placed = self.request.placed
        return (
            placed.compartments.matter(self.brain.domain.mask)
            if placed and placed.compartments
            else None
        )

    def main_tissue(self) -> MainTissue | None:
        """For a map without the partial volume of the tissues that share a voxel."""
        return None

    def regional_errors(self) -> np.ndarray | float:
        """(N,): the relative SD that each voxel has in common with its regions."""
        return 0.0

    def of_voxels(self, voxels: np.ndarray) -> Tac:
        if not len(voxels):
            return Tac(None, self.left_in_voxels)
        return Tac(self.brain.mean(voxels), self.left_in_voxels, voxels=voxels)

    def of_tissue_in(self, voxels: np.ndarray) -> Tac:
        return self.of_voxels(voxels)

    def of_labels(self, labels: Sequence[int]) -> Tac:
        """Of some of the atlas's regions together."""
        voxels = self.voxels_of(labels)
        if not voxels.size:
            # They hold no voxel's centre, but may lie within some voxels.
            is_own = np.isin(self.atlas.labels, labels).astype(np.float32)
            voxels = np.flatnonzero((self.atlas.fractions @ is_own)[self.brain.domain.mask.ravel()])
        return self.of_voxels(voxels)

    def voxels_of(self, labels: Sequence[int]) -> np.ndarray:
        """The packed voxels that have one of the atlas's labels."""
        order, ascending = self._by_label
        own = np.unique(labels)
        spans = zip(
            *(np.searchsorted(ascending, own, side) for side in ("left", "right")), strict=True
        )
        return np.concatenate([order[:0], *(order[low:high] for low, high in spans)])

    @cached_property
    def _by_label(self) -> tuple[np.ndarray, np.ndarray]:
        # Numbers of 16 bits are sorted in a single pass.
        small = np.result_type(*map(np.min_scalar_type, (self.labels.min(), self.labels.max())))
        order = np.argsort(self.labels.astype(small), kind="stable")
        return order, self.labels[order]

    def of_reference_mask(self, voxels: np.ndarray) -> Tac:
        return self.of_voxels(voxels)

    def of_lesion_mask(self, voxels: np.ndarray) -> Tac:
        """Of the part of the lesion mask that fills these voxels."""
        return self.of_tissue_in(voxels)

    def of_gray_matter_in(self, voxels: np.ndarray) -> Tac:
        return self.of_voxels(voxels)

    def of_white_matter_in(self, voxels: np.ndarray, allowed: np.ndarray) -> Tac:
        """`voxels` are those of the `allowed` ones that are mostly white matter."""
        return self.of_voxels(voxels)

    def with_zones(self, zones: ZoneLayout) -> "Pvc":
        """Set up to tell the zones apart."""
        return self

    def of_zone(self, zone: Zone) -> Tac:
        return self.of_voxels(zone.voxels)

    def extents(self, in_brain_ml: np.ndarray) -> RegionExtents:
        return RegionExtents(np.ones(len(in_brain_ml)), in_brain_ml, [None] * len(in_brain_ml))

    @property
    def atlas(self) -> Areas:
        assert self.areas.atlas is not None
        return self.areas.atlas

    def _largest_labels(self) -> np.ndarray:
        return self.atlas.largest[np.flatnonzero(self.brain.domain.mask)]


class NoPvc(Pvc):
    """The means of the scan's own voxels."""

    name, title, source = "none", "none", "raw scan"

    @classmethod
    def of(cls, request: Request, messages: Messages) -> Pvc:
        areas = PlacedAreas.of(request, None)
        brain, scan = raw_voxels(request, areas)
        return cls(request=request, areas=areas, brain=brain, scan=scan)

    @property
    def sentence(self) -> str:
        return "Regional TACs were the means of their voxels, without partial volume correction."


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedPvc(Pvc):
    """A TAC is a weighted mean of the compartments of a regional `fit`."""

    fit: RegionalFit

    @property
    def regional_fit(self) -> RegionalFit:
        return self.fit

    @cached_property
    def labels(self) -> np.ndarray:
        return self._largest_labels()

    def of_labels(self, labels: Sequence[int]) -> Tac:
        amounts = self._atlas_tissue[1][np.isin(self.atlas.labels, labels)].sum(axis=0)
        in_lesion = amounts @ (self.fit.compartments.zone < 0) / max(amounts.sum(), 1e-9)
        return replace(Tac.of_compartments(self.fit, amounts), in_lesion=float(in_lesion))

    def of_reference_mask(self, voxels: np.ndarray) -> Tac:
        assert self.areas.reference is not None
        return Tac.of_compartments(self.fit, self._tissue_of(self.areas.reference)[1][0])

    def of_lesion_mask(self, voxels: np.ndarray) -> Tac:
        compartments = self.fit.compartments
        is_inside = (compartments.zone < 0) & (compartments.tissue != OTHER)
        filled = np.bincount(compartments.lesion, self._amounts_in(voxels) * is_inside)
        if not filled.any():
            return self.of_tissue_in(voxels)
        return Tac.of_compartments(
            self.fit, compartments.sizes * is_inside * (compartments.lesion == filled.argmax())
        )

    def of_zone(self, zone: Zone) -> Tac:
        if not zone.voxels.size:
            return Tac(None, NOTHING)
        compartments = self.fit.compartments
        is_own = (compartments.tissue != OTHER) & ((compartments.zone < 0) == zone.is_inside)
        if zone.is_white and not zone.is_inside and (compartments.tissue == WHITE).any():
            is_own &= compartments.tissue != GRAY
        amounts = self._amounts_in(zone.band) * is_own
        if zone.in_fit is None:
            return self._with_departure(Tac.of_compartments(self.fit, amounts), zone.voxels)
        is_own &= (compartments.lesion == zone.in_fit[0]) & np.isin(
            compartments.zone, zone.in_fit[1]
        )
        # A sliver of a shell has no compartment of its own.
        return Tac.of_compartments(
            self.fit, compartments.sizes * is_own if is_own.any() else amounts
        )

    def of_gray_matter_in(self, voxels: np.ndarray) -> Tac:
        amounts = self._amounts_in(voxels) * (self.fit.compartments.tissue == GRAY)
        return self._with_departure(Tac.of_compartments(self.fit, amounts), voxels)

    def _with_departure(self, tac: Tac, voxels: np.ndarray) -> Tac:
        """With what `voxels` have beyond the compartments that they lie in, if that is known."""
        return tac

    def extents(self, in_brain_ml: np.ndarray) -> RegionExtents:
        amounts = self._atlas_tissue[1]
        seen = amounts @ self.fit.seen
        fraction = seen / np.maximum(amounts.sum(axis=1), 1e-9)
        return RegionExtents(fraction, seen * self.brain.grid.voxel_ml, [None] * len(seen))

    @cached_property
    def _atlas_tissue(self) -> tuple[np.ndarray, np.ndarray]:
        return self._tissue_of(self.atlas)

    def _tissue_of(self, areas: Areas) -> tuple[np.ndarray, np.ndarray]:
        """Each area's tissue, and (areas, compartments) the amounts of that."""
        return own_tissue(self.fit.compartments, areas.overlaps(self.fit.compartments))

    def _amounts_in(self, voxels: np.ndarray) -> np.ndarray:
        """(compartments,): how much of each lies in some packed voxels."""
        return self.fit.compartments.fractions[self._places[voxels]].sum(axis=0)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.flatnonzero(self.brain.domain.mask)


def raw_voxels(request: Request, areas: PlacedAreas) -> tuple[VoxelTacs, Scan]:
    if result := request.result:
        scan = result.with_scan().scan
        assert scan is not None
        brain = VoxelTacs.raw(scan, model_of(result).domain, Noise.of(result))
    else:
        assert isinstance(request.source, Scan)
        scan = request.source
        brain = VoxelTacs.raw(scan, _voxels_of_bare_scan(scan, areas, request.lesions))
    require_atlas_overlap(areas, brain)
    return brain, scan


def _voxels_of_bare_scan(scan: Scan, areas: PlacedAreas, lesions: LesionMask | None) -> Domain:
    summaries, grid = summarize(scan), scan.grid
    inside = np.zeros(summaries.measured.shape, bool) if lesions is None else lesions.marked.copy()
    for division in areas.divisions:
        inside |= np.diff(division.fractions.indptr).reshape(inside.shape) > 0
    if areas.atlas is None:
        inside |= find_brain(summaries.uptake, grid, grid.stack_widths(6.0), summaries.inflow)
    if not (inside & summaries.measured).any():
        name = areas.divisions[0].legend.name if areas.divisions else "the brain"
        raise InputError(f"'{name}' does not overlap the scan's activity. Is it registered?")
    return Domain(inside & summaries.measured, grid.stack_spacing)


def require_atlas_overlap(areas: PlacedAreas, brain: VoxelTacs) -> None:
    if areas.atlas is not None:
        require_overlap(areas.atlas, brain.domain.mask)
