"""The methods of partial volume correction (PVC), behind one interface.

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
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.provenance import Known, Obtained
from napari_slmm.core.regions import GRAY, OTHER, TISSUE_NAMES, WHITE, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.timing import late_weights
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import cite
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.brain.mask import find_brain
from napari_slmm.preparation.observation import psf_warning
from napari_slmm.preparation.summaries import summarize
from napari_slmm.pvc.areas import Areas, own_tissue
from napari_slmm.pvc.compartments import require_overlap
from napari_slmm.pvc.gtm import spill_from_unlabelled
from napari_slmm.pvc.zones import Zone
from napari_slmm.quantification.binding_map import VoxelTacs
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.methods import psf_words
from napari_slmm.quantification.refitting import (
    GtmRegions,
    KnownAnatomy,
    ResultAnatomy,
    ScanAnatomy,
    ZoneLayout,
)
from napari_slmm.quantification.request import PlacedAreas, Request
from napari_slmm.quantification.subject import LesionMask
from napari_slmm.quantification.tacs import ALL, NOTHING, SHARED_VOXELS, Tac, compartment_errors
from napari_slmm.quantification.tissue_map import LEAST_TISSUE, MainTissue
from napari_slmm.quantification.uncertainty import BY_REGIONS, Noise

# A voxel with more blood than this says little about its tissue.
_MOST_BLOOD = 0.1
# Of the activity in its gray matter, an aparc+aseg leaves 5 % unlabelled, and without its white
# matter 19 to 27 %.
_MOST_UNLABELLED = 0.15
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
        whole = Volume(image.whole_labels(), image.affine)
        return self.brain.pack(whole.values_on(self.brain.grid, order=0))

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
        voxels = np.isin(self.labels, labels)
        if not voxels.any():
            # They hold no voxel's centre, but may lie within some voxels.
            filled = self.atlas.fractions @ np.isin(self.atlas.labels, labels)
            voxels = filled[self.brain.domain.mask.ravel()] > 0
        return self.of_voxels(np.flatnonzero(voxels))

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
        brain, scan = _raw_voxels(request, areas)
        return cls(request=request, areas=areas, brain=brain, scan=scan)

    @property
    def sentence(self) -> str:
        return "Regional TACs were the means of their voxels, without partial volume correction."


class Slmm(Pvc):
    """The means of the unmixed scan. Where an anatomy is known, a regional fit takes its place."""

    name, title, source = "slmm", "SLMM", "corrected scan"
    needs_unmixing = True
    left_in_voxels = SHARED_VOXELS

    @classmethod
    def of(cls, request: Request, messages: Messages) -> Pvc:
        result = request.result
        if result is None:
            return ScanFit.of(request, messages)
        if request.options.fwhm is not None:
            raise InputError(PSF_WITHOUT_USE)
        anatomy = ResultAnatomy(result, request.atlas, messages)
        areas = PlacedAreas.of(request, anatomy.motion, reuses_fit=True)
        brain = VoxelTacs.corrected(result)
        _require_overlap(areas, brain)
        _tell_of_result(result, messages)
        fit = anatomy.fit_for(areas.divisions)
        if fit is not None:
            return ResultFit(request=request, areas=areas, brain=brain, fit=fit, anatomy=anatomy)
        messages.note(
            "pvc",
            "No anatomy is known, so each value is the mean of its voxels. It is left uncorrected "
            "for the CSF and white matter that share them, and its confidence interval does not "
            "cover that. Unmix with the anatomy, or give FreeSurfer's segmentation as the atlas.",
        )
        return Slmm(request=request, areas=areas, brain=brain)

    def main_tissue(self) -> MainTissue | None:
        assert self.result is not None
        return MainTissue.of_result(self.result, self.regional_fit)

    @property
    def sentence(self) -> str:
        return (
            "Regional TACs were the means of the unmixed scan, which is corrected for the "
            "scanner's blur, but not for the partial volume of tissues that share a voxel."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _FittedPvc(Pvc):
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


@dataclass(frozen=True, eq=False, kw_only=True)
class SlmmFit(_FittedPvc, Slmm):
    """Each region's gray or white matter alone, fitted to the scan through the PSF."""

    anatomy: KnownAnatomy

    @property
    def sentence(self) -> str:
        return (
            "Regional TACs were corrected for partial volume by fitting the gray or white matter "
            "of each region to the scan through the point spread function."
        )

    @property
    def motion(self) -> np.ndarray:
        return self.anatomy.motion

    @cached_property
    def matter(self) -> np.ndarray:
        return self.fit.compartments.matter(self.brain.domain.mask)

    def of_white_matter_in(self, voxels: np.ndarray, allowed: np.ndarray) -> Tac:
        is_healthy_white = (self.fit.compartments.tissue == WHITE) & (
            self.fit.compartments.zone >= 0
        )
        return Tac.of_compartments(self.fit, self._amounts_in(allowed) * is_healthy_white)

    def with_zones(self, zones: ZoneLayout) -> Pvc:
        return replace(self, fit=self.anatomy.with_shells(self.fit, zones.shells))

    def regional_errors(self) -> np.ndarray:
        fit, source = self.fit, self.request.source
        late = late_weights(source.timing, len(fit.directions))
        fractions = fit.compartments.fractions[self._places]
        uptakes = np.abs(fit.tacs @ late)
        errors = compartment_errors(fit, late, source.grid.voxel_ml, self.request.segmentation)
        return fractions @ errors / np.maximum(fractions @ uptakes, 1e-30)

    def of_tissue_in(self, voxels: np.ndarray) -> Tac:
        """Without the CSF that dilutes the voxels' mean."""
        if not len(voxels):
            return self.of_voxels(voxels)
        return Tac(self.brain.mean(voxels) / max(self._filled(voxels), 0.1), NOTHING, voxels=voxels)

    def _filled(self, voxels: np.ndarray) -> float:
        """The fraction of some voxels that is brain."""
        return float(self.matter[:, voxels].sum(dtype=float) / len(voxels))

    def _clear_of_blood(self, voxels: np.ndarray) -> np.ndarray:
        return voxels

    def _with_departure(self, tac: Tac, voxels: np.ndarray) -> Tac:
        fit, voxels = self.fit, self._clear_of_blood(voxels)
        amounts = self._amounts_in(voxels)
        tissue = amounts @ (fit.compartments.tissue != OTHER)
        if tac.values is None or tissue == 0:
            return tac
        departure = len(voxels) * self.brain.mean(voxels) - amounts @ fit.loadings @ fit.effects
        return replace(tac, values=tac.values + departure / tissue, voxels=voxels)

    def extents(self, in_brain_ml: np.ndarray) -> RegionExtents:
        tissues = np.take(TISSUE_NAMES, self._atlas_tissue[0]).tolist()
        return super().extents(in_brain_ml)._replace(tissues=tissues)


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultFit(SlmmFit):
    """The voxels are those of the unmixed scan."""

    def _filled(self, voxels: np.ndarray) -> float:
        assert self.result is not None
        model = model_of(self.result)
        return float(model.sharp[: model.n_tissues, voxels].sum(dtype=float) / len(voxels))

    def _clear_of_blood(self, voxels: np.ndarray) -> np.ndarray:
        assert self.result is not None
        if "blood" not in self.result.tissues:
            return voxels
        blood = model_of(self.result).sharp[self.result.tissues.index("blood")]
        return voxels[blood[voxels] < _MOST_BLOOD]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanFit(SlmmFit):
    """Of a scan that is not unmixed. A voxel is its regions' TACs times its `ratios` (L, N).

    Those are of the scan to the regions' blurred image: region-based voxel-wise correction.
    """

    ratios: np.ndarray
    psf: Known

    @classmethod
    def of(cls, request: Request, messages: Messages) -> Pvc:
        scan, placed = request.source, request.placed
        assert isinstance(scan, Scan) and placed is not None
        if placed.compartments is None:
            if request.atlas is None:
                raise InputError(
                    "PVC of a scan that is not unmixed needs an atlas, an anatomy or a T1. Give "
                    "one, or choose pvc none."
                )
            messages.note(
                "pvc",
                f"Nothing tells gray from white matter in the regions of '{request.atlas.name}', "
                "so each is corrected as a whole, by the GTM.",
            )
            return GtmWithTail.of(request, messages)
        grid = scan.grid
        tissue = placed.compartments.fractions @ (placed.compartments.tissue != OTHER).astype(
            np.float32
        )
        measured = summarize(scan).measured
        domain = Domain(
            (tissue.reshape(measured.shape) >= LEAST_TISSUE) & measured, grid.stack_spacing
        )
        noise = Noise.measured(domain, domain.pack(grid.to_stack(scan.data)))
        anatomy = ScanAnatomy(scan, placed, noise, request.options.fwhm)
        areas = PlacedAreas.of(request, anatomy.motion, reuses_fit=True)
        fit = anatomy.fit_for(areas.divisions)
        assert fit is not None
        _tell_psf(anatomy.psf, anatomy.measured_fwhm, messages)
        ratios = anatomy.over_the_regions(fit, domain)
        frames = (fit.compartments.fractions[np.flatnonzero(domain.mask)] @ fit.tacs).T * ratios
        psf = grid.stack_widths(anatomy.psf.value)
        brain = VoxelTacs(grid, domain, frames.astype(np.float32), None, noise, psf, BY_REGIONS)
        _require_overlap(areas, brain)
        return cls(
            request=request,
            areas=areas,
            brain=brain,
            fit=fit,
            anatomy=anatomy,
            ratios=ratios,
            psf=anatomy.psf,
        )

    @property
    def sentence(self) -> str:
        return (
            f"{super().sentence} That was "
            f"{psf_words(self.psf, 'against the anatomy')}. Voxels were "
            f"corrected by the region-based voxel-wise method {cite('Thomas 2011')}."
        )

    def main_tissue(self) -> MainTissue:
        return MainTissue.of_scan(self.fit, self.brain.domain, self.ratios)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gtm(_FittedPvc):
    """The symmetric geometric transfer matrix of the atlas's regions, each as a whole."""

    name, title, source = "gtm", "GTM", "curves of the GTM"
    maps_regions = True
    has_tail: ClassVar[bool] = False

    psf: Known
    is_psf_fitted: bool
    regions: GtmRegions

    @classmethod
    def of(cls, request: Request, messages: Messages) -> Pvc:
        areas = PlacedAreas.of(replace(request, needs_regions=True), None)
        brain, scan = _raw_voxels(request, areas)
        if not areas.is_listed:
            raise InputError("The GTM corrects regions, so it needs an atlas.")
        known = _known_psf(request)
        regions = GtmRegions.of(scan, areas.divisions, brain.noise, has_tail=cls.has_tail)
        fit, fwhm = regions.fitted(request.lesions, known.value if known else None)
        if known:
            widths = " x ".join(f"{width:g}" for width in np.atleast_1d(fwhm))
            messages.note("pvc", f"The GTM is the symmetric one, with a PSF of {widths} mm.")
        else:
            messages.note("psf", f"The PSF was measured from the atlas: {fwhm:.1f} mm.")
        spill = spill_from_unlabelled(fit, regions.view, scan.grid.stack_widths(fwhm))
        _tell_of_unlabelled(spill, messages)
        return cls(
            request=request,
            areas=areas,
            brain=brain,
            scan=scan,
            fit=fit,
            psf=known or Known(fwhm, Obtained.ESTIMATED),
            is_psf_fitted=known is None,
            regions=regions,
        )

    @property
    def sentence(self) -> str:
        psf = psf_words(self.psf, f"against the {'atlas' if self.is_psf_fitted else 'anatomy'}")
        return (
            "Regional TACs were corrected for partial volume by the symmetric geometric transfer "
            f"matrix {cite('Rousset 1998', 'Sattarivand 2012')}, with {psf}."
        )

    def of_white_matter_in(self, voxels: np.ndarray, allowed: np.ndarray) -> Tac:
        """The regions that the white matter fills stand for it."""
        amounts = self._amounts_in(voxels)
        is_filled = amounts > 0.3 * self.fit.compartments.sizes * self.fit.seen
        return Tac.of_compartments(self.fit, amounts * is_filled)

    def with_zones(self, zones: ZoneLayout) -> Pvc:
        return replace(
            self, fit=self.regions.fitted(self.request.lesions, self.psf.value, zones)[0]
        )


class GtmWithTail(Gtm):
    """What is left of our regional fit where an atlas knows no tissues: its model of the PSF.

    Under a Gaussian alone, the ringing of resolution modelling lifts a 10 mm sphere by 9 %.
    """

    has_tail = True

    @property
    def sentence(self) -> str:
        return f"{super().sentence} A wide tail of that function was fitted to the scan."


PVC_METHODS: dict[str, type[Pvc]] = {one.name: one for one in (Slmm, Gtm, NoPvc)}


def chosen_pvc(options: QuantifyOptions) -> type[Pvc]:
    usual = NoPvc if options.raw else Slmm
    method = PVC_METHODS.get(str(options.pvc or usual.name).lower())
    if method is None:
        raise InputError(f"pvc must be one of {', '.join(PVC_METHODS)}, not '{options.pvc}'.")
    if options.raw and method is not NoPvc:
        raise InputError(f"raw is the same as pvc none, and does not go with pvc {method.name}.")
    if options.fwhm is not None:
        if method is NoPvc:
            raise InputError(PSF_WITHOUT_USE)
        Settings().updated(fwhm=options.fwhm)
    return method


def _known_psf(request: Request) -> Known | None:
    """In mm. An atlas tells it better than the unmixing can without an anatomy."""
    if request.options.fwhm is not None:
        return Known(request.options.fwhm, Obtained.GIVEN)
    result = request.result
    if result is None:
        return None
    if result.provenance.psf is not Obtained.GIVEN and not result.provenance.is_guided_by_anatomy:
        return None
    return Known(result.settings.fwhm, result.provenance.psf)


def _tell_psf(psf: Known, measured: float, messages: Messages) -> None:
    if psf.obtained is Obtained.ESTIMATED:
        messages.note("psf", f"The PSF was measured from the anatomy: {measured:.1f} mm.")
    stated = float(np.sqrt(np.mean(np.square(psf.value))))
    warning = psf_warning(stated, measured, by_anatomy=True)
    messages.check("PSF", f"It measures {measured:.1f} mm", measured, warning)


def _tell_of_unlabelled(spill: float, messages: Messages) -> None:
    if spill > _MOST_UNLABELLED:
        messages.warn(
            "atlas",
            f"{spill:.0%} of the activity in the atlas's regions spills in from what it leaves "
            "out, such as white matter. That was divided by the scan's own levels, which do not "
            "follow the folds, so values may be a tenth off. Give a whole segmentation.",
        )


def _raw_voxels(request: Request, areas: PlacedAreas) -> tuple[VoxelTacs, Scan]:
    if result := request.result:
        scan = result.with_scan().scan
        assert scan is not None
        brain = VoxelTacs.raw(scan, model_of(result).domain, Noise.of(result))
    else:
        assert isinstance(request.source, Scan)
        scan = request.source
        brain = VoxelTacs.raw(scan, _voxels_of_bare_scan(scan, areas, request.lesions))
    _require_overlap(areas, brain)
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


def _require_overlap(areas: PlacedAreas, brain: VoxelTacs) -> None:
    if areas.atlas is not None:
        require_overlap(areas.atlas, brain.domain.mask)


def _tell_of_result(result: Result, messages: Messages) -> None:
    if result.variation is None:
        messages.warn(
            "pvc",
            f"The model of '{result.name}' has one TAC for all gray matter, so its corrected "
            "scan flattens regional differences. Quantify the raw scan, or unmix again.",
        )
    if result.package_version.startswith(("0.1.", "0.2.")):
        messages.note(
            "version",
            f"Version {result.package_version} made this result, and gave each region the mean of "
            "its voxels. That has been corrected: wherever an anatomy is known, a region's value "
            "is now that of its gray or white matter. Do not pool these tables with older ones.",
        )
