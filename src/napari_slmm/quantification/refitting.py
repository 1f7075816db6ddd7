"""Regional fits that a quantification makes anew: for another atlas, other shells, or the GTM."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import Grid
from napari_slmm.core.provenance import Known, Obtained
from napari_slmm.core.regions import COMPARTMENT_FIELDS, OTHER, Compartments, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.mri.anatomy import is_fit_to_guide
from napari_slmm.preparation.mri.fitting import Anatomy, fit_anatomy, place_anatomy
from napari_slmm.preparation.mri.segmentations import (
    has_freesurfers_tissues,
    readings_of,
)
from napari_slmm.preparation.summaries import summarize
from napari_slmm.pvc.areas import Areas, is_resolved, overlap
from napari_slmm.pvc.compartments import (
    SHELLS,
    by_label,
    by_map,
    by_other_zones,
    by_region,
    by_zone,
    fitted_shells,
    head_compartments,
)
from napari_slmm.pvc.design import View
from napari_slmm.pvc.fit import Blur, fit_gtm, fit_regions
from napari_slmm.pvc.forward import beyond_gaussian
from napari_slmm.pvc.gtm import gtm_compartments
from napari_slmm.pvc.warp import Displacement, displaced
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.kept import kept, key_of
from napari_slmm.quantification.subject import LesionMask, PlacedImages
from napari_slmm.quantification.uncertainty import USUAL_FWHM, Noise

# Of the brain's median activity.
_LEAST_EXPECTED = 0.1

Fwhm = float | tuple[float, ...]


class ZoneLayout(NamedTuple):
    """Where the `shells` end in mm, and a (z, y, x) map that numbers the lesions' `mirrors`."""

    shells: Sequence[float]
    mirrors: np.ndarray


class KnownAnatomy(ABC):
    """What is known of a scan's anatomy, which gives each area a tissue of its own."""

    compartments: Compartments | None = None
    motion: np.ndarray = np.eye(4)

    def __init__(self, grid: Grid, lesions: LesionMask | None) -> None:
        self._grid, self._lesions = grid, lesions

    def fit_for(self, divisions: list[Areas]) -> RegionalFit | None:
        """A fit in which each of the areas is made of whole compartments."""
        if self.compartments is None:
            return None
        return self._fitted(_resolving(self.compartments, divisions))

    def with_shells(self, fit: RegionalFit, shells: Sequence[float]) -> RegionalFit:
        """A fit in which each of the shells is made of whole compartments."""
        ends = fitted_shells(shells)
        if self._lesions is None or ends == SHELLS:
            return fit
        marked, spacing = self._lesions.marked, self._grid.stack_spacing
        return self._fitted(by_other_zones(fit.compartments, marked, spacing, ends))

    @abstractmethod
    def _fitted(self, compartments: Compartments) -> RegionalFit: ...

    def _brain(self, compartments: Compartments) -> Domain:
        tissue = compartments.fractions @ (compartments.tissue != OTHER).astype(np.float32)
        is_brain = (tissue >= 0.5).reshape(self._grid.canonical.shape[::-1])
        return Domain(is_brain, self._grid.stack_spacing)


class ResultAnatomy(KnownAnatomy):
    """That of a result's regional fit.

    One that has none may be given a whole segmentation as its atlas, or, if an anatomy guided an
    earlier release, has its own gray and white maps.
    """

    def __init__(self, result: Result, atlas: Volume | None, messages: Messages) -> None:
        super().__init__(result.grid, LesionMask.of(result))
        self._given = self._result = result
        self._messages = messages
        if result.regions is not None:
            self.compartments, self.motion = result.regions.compartments, result.regions.motion
        elif result.variation is not None:
            self._from_anatomy(atlas)

    def _from_anatomy(self, atlas: Volume | None) -> None:
        result, grid = self._result, self._result.grid
        lesion_mask = grid.to_stack(
            np.zeros(grid.shape, bool) if result.roi is None else result.roi
        )
        anatomy = None
        if atlas is not None and has_freesurfers_tissues(atlas):
            segmentation = readings_of(atlas)[0]
            if scan := self._scan():
                summaries = summarize(scan)
                anatomy = fit_anatomy({}, segmentation, grid, summaries, lesion_mask)
                if not is_fit_to_guide(anatomy, scan, summaries, self._messages):
                    anatomy = None
            else:
                anatomy = place_anatomy({}, segmentation, grid, np.eye(4))
        elif result.provenance.is_guided_by_anatomy and "white" in result.tissues:
            matter = model_of(result).domain.unpack(matter_of(result, None))
            fractions = dict(zip(("gray", "white"), matter, strict=True))
            anatomy = Anatomy(fractions, np.eye(4))
        if anatomy is not None:
            brain = Domain(anatomy.brain, grid.stack_spacing)
            roi = None if result.roi is None else result.volume(result.roi, "lesion")
            self.compartments = head_compartments(
                anatomy, SubjectImages(roi=roi), grid, brain, lesion_mask
            )[0]
            self.motion = anatomy.motion

    def _scan(self) -> Scan | None:
        with suppress(InputError):
            self._result = self._result.with_scan()
        return self._result.scan

    def _fitted(self, compartments: Compartments) -> RegionalFit:
        result = self._result
        if result.regions is not None and compartments is result.regions.compartments:
            return result.regions
        is_stated = result.provenance.psf is Obtained.GIVEN
        blur = Blur(result.grid.stack_widths(result.settings.fwhm), is_stated)
        blood, has_scan = result.named_curves.get("blood"), self._scan() is not None
        if not has_scan:
            self._messages.warn(
                "pvc",
                f"The scan of '{result.name}' is not at hand, so the regions were fitted to its "
                "smoother fitted image, which flattens their differences. Give the scan (--pet).",
            )

        def fitted() -> RegionalFit:
            return fit_regions(self._view(compartments), compartments, blur, self.motion, blood)[0]

        return kept(self._given, "regions", (_key(compartments), has_scan), fitted)

    def _view(self, compartments: Compartments) -> View:
        result, grid, noise = self._result, self._result.grid, Noise.of(self._result)
        brain = self._brain(compartments)
        if scan := self._scan():
            frames = grid.to_stack(scan.data)
            measured = summarize(scan).measured
            return View.around(brain, frames, noise.frames, measured)
        frames = grid.to_stack(np.asarray(model_of(result).as_scanned()))
        view = View.around(brain, frames, noise.frames, grid.to_stack(result.mask))
        return replace(view, least_noise=2 * noise.correlation)


class ScanAnatomy(KnownAnatomy):
    """That of a scan which is not unmixed. `psf` is known once it has been fitted."""

    def __init__(self, scan: Scan, placed: PlacedImages, noise: Noise, fwhm: Fwhm | None) -> None:
        super().__init__(scan.grid, placed.lesions)
        assert placed.anatomy is not None
        self.compartments, self.motion = placed.compartments, placed.anatomy.motion
        self._scan, self._noise, self._legend = scan, noise, placed.legend
        self.psf: Known = Known(placed.anatomy.fwhm or USUAL_FWHM, Obtained.ASSUMED)
        if fwhm is not None:
            self.psf = Known(fwhm, Obtained.GIVEN)
        self._warp: Displacement | None = None

    def _fitted(self, compartments: Compartments) -> RegionalFit:
        scan, is_stated = self._scan, self.psf.obtained is Obtained.GIVEN
        frames, measured = scan.grid.to_stack(scan.data), summarize(scan).measured
        view = View.around(self._brain(compartments), frames, self._noise.frames, measured)
        blur = Blur(scan.grid.stack_widths(self.psf.value), is_stated)
        fit, factor, warp = fit_regions(view, compartments, blur, self.motion, None)
        if self._warp is None:
            self._warp, self.measured_fwhm = warp, factor * float(np.mean(self.psf.value))
            if not is_stated:
                self.psf = Known(round(self.measured_fwhm, 1), Obtained.ESTIMATED)
        return replace(fit, legend=self._legend)

    def over_the_regions(self, fit: RegionalFit, domain: Domain) -> np.ndarray:
        """(L, N): the scan over the regions' image, as the scanner would show that."""
        assert self._warp is not None
        wide, psf = self._warp.domain, self._grid.stack_widths(self.psf.value)
        sharp = (fit.compartments.fractions @ fit.tacs.astype(np.float32))[wide.mask.ravel()].T
        seen = wide.blur(sharp, psf)
        seen += beyond_gaussian(wide, seen, psf, fit.psf_shape) + displaced(
            wide, self._warp.shift, seen
        )
        expected = domain.pack(wide.unpack(seen))
        # Where the regions are all but empty, the ratio would be noise over nothing.
        least = _LEAST_EXPECTED * np.abs(np.median(expected, axis=1, keepdims=True)) + 1e-30
        found = domain.pack(self._grid.to_stack(self._scan.data))
        return 1 + (found - expected) / np.maximum(expected, least)


def _resolving(compartments: Compartments, divisions: list[Areas]) -> Compartments:
    for areas in divisions:
        if not is_resolved(compartments, areas.overlaps(compartments)):
            compartments = by_label(
                compartments, overlap(compartments.fractions, areas.fractions), areas.labels
            )
    return compartments


def _key(compartments: Compartments) -> bytes:
    fractions = compartments.fractions
    fields = (getattr(compartments, name) for name in COMPARTMENT_FIELDS)
    return key_of(fractions.indices, fractions.data, *fields)


@dataclass(frozen=True, eq=False)
class GtmRegions:
    """The regions of an atlas, of a reference that cuts across it, and of what both leave out."""

    source: Result | Scan
    compartments: Compartments
    view: View
    has_tail: bool

    @classmethod
    def of(
        cls,
        source: Result | Scan,
        scan: Scan,
        divisions: list[Areas],
        noise: Noise,
        *,
        has_tail: bool,
    ) -> "GtmRegions":
        grid, summaries = scan.grid, summarize(scan)
        filled = sum(np.diff(areas.fractions.indptr) for areas in divisions) > 0
        labelled = Domain(np.reshape(filled, summaries.measured.shape), grid.stack_spacing)
        atlas, *others = divisions
        activity = summaries.uptake * summaries.measured
        compartments = gtm_compartments(atlas.fractions, atlas.labels, labelled, activity)
        for areas in others:
            if not is_resolved(compartments, areas.overlaps(compartments)):
                found = overlap(compartments.fractions, areas.fractions)
                compartments = by_region(compartments, found)[0]
        view = View.around(labelled, grid.to_stack(scan.data), noise.frames, summaries.measured)
        return cls(source, compartments, view, has_tail)

    def fitted(
        self, lesions: LesionMask | None, fwhm: Fwhm | None, zones: ZoneLayout | None = None
    ) -> tuple[RegionalFit, Fwhm]:
        """The GTM, and its PSF in mm, which is measured if `fwhm` is None."""
        compartments, shells = self.compartments, SHELLS
        if zones is not None:
            compartments = by_map(compartments, zones.mirrors, compartments.tissue != OTHER)
            shells = fitted_shells(zones.shells)
        if lesions is not None:
            spacing = self.source.grid.stack_spacing
            compartments = by_zone(compartments, lesions.fraction, lesions.marked, spacing, shells)
        widths = self.source.grid.stack_widths(USUAL_FWHM if fwhm is None else fwhm)
        blur = Blur(widths, fwhm is not None, self.has_tail)
        has_zones = zones is not None
        key = (_key(compartments), key_of(widths), blur.is_stated, self.has_tail, has_zones)
        fitting = partial(fit_gtm, self.view, compartments, blur, np.eye(4), has_zones=has_zones)
        fit, factor = kept(self.source, "GTM", key, fitting)
        return fit, factor * USUAL_FWHM if fwhm is None else fwhm
