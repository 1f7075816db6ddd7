"""Our own PVC: the unmixed scan, and the regional fit wherever an anatomy is known."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.provenance import Known, Obtained
from napari_slmm.core.regions import OTHER, TISSUE_NAMES, WHITE
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import late_weights
from napari_slmm.core.wording import cite
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.observation import psf_warning
from napari_slmm.preparation.summaries import summarize
from napari_slmm.quantification.binding_map import VoxelTacs
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.methods import psf_words
from napari_slmm.quantification.pvc.base import (
    PSF_WITHOUT_USE,
    FittedPvc,
    Pvc,
    RegionExtents,
    require_atlas_overlap,
)
from napari_slmm.quantification.pvc.gtm import GtmWithTail
from napari_slmm.quantification.refitting import (
    KnownAnatomy,
    ResultAnatomy,
    ScanAnatomy,
    ZoneLayout,
)
from napari_slmm.quantification.request import PlacedAreas, Request
from napari_slmm.quantification.tacs import NOTHING, SHARED_VOXELS, Tac, compartment_errors
from napari_slmm.quantification.tissue_map import (
    LEAST_TISSUE,
    MainTissue,
    MainTissueOfResult,
    MainTissueOfScan,
)
from napari_slmm.quantification.uncertainty import BY_REGIONS, Noise

# A voxel with more blood than this says little about its tissue.
_MOST_BLOOD = 0.1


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
        require_atlas_overlap(areas, brain)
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
        return MainTissueOfResult.of(self.result, self.regional_fit)

    @property
    def sentence(self) -> str:
        return (
            "Regional TACs were the means of the unmixed scan, which is corrected for the "
            "scanner's blur, but not for the partial volume of tissues that share a voxel."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SlmmFit(FittedPvc, Slmm):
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
        require_atlas_overlap(areas, brain)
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
        return MainTissueOfScan.of(self.fit, self.brain.domain, self.ratios)


def _tell_psf(psf: Known, measured: float, messages: Messages) -> None:
    if psf.obtained is Obtained.ESTIMATED:
        messages.note("psf", f"The PSF was measured from the anatomy: {measured:.1f} mm.")
    stated = float(np.sqrt(np.mean(np.square(psf.value))))
    warning = psf_warning(stated, measured, by_anatomy=True)
    messages.check("PSF", f"It measures {measured:.1f} mm", measured, warning)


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
