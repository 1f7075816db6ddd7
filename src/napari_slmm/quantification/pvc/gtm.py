"""PVC by the geometric transfer matrix."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.provenance import Known, Obtained
from napari_slmm.core.wording import cite
from napari_slmm.pvc.gtm import spill_from_unlabelled
from napari_slmm.quantification.methods import psf_words
from napari_slmm.quantification.pvc.base import FittedPvc, Pvc, raw_voxels
from napari_slmm.quantification.refitting import (
    GtmRegions,
    ZoneLayout,
)
from napari_slmm.quantification.request import PlacedAreas, Request
from napari_slmm.quantification.tacs import Tac

# Of the activity in its gray matter, an aparc+aseg leaves 5 % unlabelled, and without its white
# matter 19 to 27 %.
_MOST_UNLABELLED = 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class Gtm(FittedPvc):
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
        brain, scan = raw_voxels(request, areas)
        if not areas.is_listed:
            raise InputError("The GTM corrects regions, so it needs an atlas.")
        known = _known_psf(request)
        regions = GtmRegions.of(
            request.source, scan, areas.divisions, brain.noise, has_tail=cls.has_tail
        )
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


def _tell_of_unlabelled(spill: float, messages: Messages) -> None:
    if spill > _MOST_UNLABELLED:
        messages.warn(
            "atlas",
            f"{spill:.0%} of the activity in the atlas's regions spills in from what it leaves "
            "out, such as white matter. That was divided by the scan's own levels, which do not "
            "follow the folds, so values may be a tenth off. Give a whole segmentation.",
        )
