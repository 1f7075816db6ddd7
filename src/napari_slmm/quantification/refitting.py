"""Regional fits that a quantification makes anew: for another atlas, other shells, or the GTM."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.regions import OTHER, Compartments, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.mri.anatomy import is_fit_to_guide
from napari_slmm.preparation.mri.fitting import Anatomy, fit_anatomy, place_anatomy
from napari_slmm.preparation.mri.segmentations import (
    has_freesurfers_tissues,
    outside_the_brain,
    readings_of,
)
from napari_slmm.preparation.summaries import summarize
from napari_slmm.pvc.areas import Areas, is_resolved, overlap
from napari_slmm.pvc.compartments import (
    SHELLS,
    by_label,
    by_mark,
    by_other_zones,
    by_zone,
    fitted_shells,
    head_compartments,
    of_labels,
)
from napari_slmm.pvc.design import View, modelled_around
from napari_slmm.pvc.fit import Blur, fit_gtm, fit_regions
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.uncertainty import Noise

# In mm: where the search for the PSF sets out when nothing is known of it.
_USUAL_FWHM = 6.0


class KnownAnatomy:
    """What is known of a result's anatomy, which gives each area a tissue of its own.

    That is the result's regional fit. One that has none may be given a whole segmentation as its
    atlas, or, if an anatomy guided an earlier release, has its own gray and white maps.
    """

    def __init__(self, result: Result, atlas: Volume | None, messages: Messages) -> None:
        self._result, self._messages = result, messages
        self._compartments: Compartments | None = None
        self.motion = np.eye(4)
        if result.regions is not None:
            self._compartments, self.motion = result.regions.compartments, result.regions.motion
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
            self._compartments = head_compartments(
                anatomy, SubjectImages(roi=roi), grid, brain, lesion_mask
            )[0]
            self.motion = anatomy.motion

    def _scan(self) -> Scan | None:
        with suppress(InputError):
            self._result = self._result.with_scan()
        return self._result.scan

    def fit_for(self, divisions: list[Areas]) -> RegionalFit | None:
        """A fit in which each of the areas is made of whole compartments."""
        compartments = self._compartments
        if compartments is None:
            return None
        compartments, result = _resolving(compartments, divisions), self._result
        if result.regions is not None and compartments is result.regions.compartments:
            return result.regions
        return self._fitted(compartments)

    def with_shells(self, fit: RegionalFit, shells: Sequence[float]) -> RegionalFit:
        """A fit in which each of the shells is made of whole compartments."""
        roi, grid = self._result.roi, self._result.grid
        ends = fitted_shells(shells)
        if roi is None or ends == SHELLS:
            return fit
        return self._fitted(
            by_other_zones(fit.compartments, grid.to_stack(roi), grid.stack_spacing, ends)
        )

    def _fitted(self, compartments: Compartments) -> RegionalFit:
        result = self._result
        is_stated = result.provenance.psf is Obtained.GIVEN
        blur = Blur(result.grid.stack_widths(result.settings.fwhm), is_stated)
        blood = result.named_curves.get("blood")
        return fit_regions(self._view(compartments), compartments, blur, self.motion, blood)[0]

    def _view(self, compartments: Compartments) -> View:
        result, grid, noise = self._result, self._result.grid, Noise.of(self._result)
        tissue = compartments.fractions @ (compartments.tissue != OTHER).astype(np.float32)
        brain = Domain((tissue >= 0.5).reshape(grid.canonical.shape[::-1]), grid.stack_spacing)
        if scan := self._scan():
            frames = grid.to_stack(scan.data)
            measured = summarize(scan).measured
            return View.around(brain, frames, noise.frames, measured)
        self._messages.warn(
            "pvc",
            f"The scan of '{result.name}' is not at hand, so the regions were fitted to its "
            "smoother fitted image, which flattens their differences. Give the scan (--pet).",
        )
        frames = grid.to_stack(np.asarray(model_of(result).as_scanned()))
        view = View.around(brain, frames, noise.frames, grid.to_stack(result.mask))
        return replace(view, least_noise=2 * noise.correlation)


def _resolving(compartments: Compartments, divisions: list[Areas]) -> Compartments:
    for areas in divisions:
        if not is_resolved(compartments, areas.overlaps(compartments)):
            compartments = by_label(
                compartments, overlap(compartments.fractions, areas.fractions), areas.labels
            )
    return compartments


def gtm_of(
    scan: Scan,
    divisions: list[Areas],
    lesion_mask: np.ndarray | None,
    noise: Noise,
    fwhm: float | tuple[float, ...] | None,
    zones: np.ndarray | None = None,
) -> tuple[RegionalFit, float | tuple[float, ...]]:
    """The GTM of an atlas, of a reference that cuts across it, and of the (x, y, z) `lesion_mask`.

    With it comes the PSF in mm, which is measured if `fwhm` is None.
    Whatever else lies near them is one more region. (z, y, x) `zones` take the lesion mask's place.
    """
    grid, measured = scan.grid, summarize(scan).measured
    filled = sum(np.diff(areas.fractions.indptr) for areas in divisions) > 0
    labelled = Domain(np.reshape(filled, measured.shape), grid.stack_spacing)
    atlas, *others = divisions
    compartments = of_labels(atlas.fractions, atlas.labels, modelled_around(labelled))
    compartments = _resolving(compartments, others)
    if zones is not None:
        is_brain = ~np.isin(compartments.label, list(outside_the_brain(atlas.labels.tolist())))
        compartments = by_mark(compartments, zones, is_brain)
    elif lesion_mask is not None and lesion_mask.any():
        marked = grid.to_stack(lesion_mask)
        compartments = by_zone(compartments, marked.astype(np.float32), marked, grid.stack_spacing)
    view = View.around(labelled, grid.to_stack(scan.data), noise.frames, measured)
    blur = Blur(grid.stack_widths(_USUAL_FWHM if fwhm is None else fwhm), fwhm is not None)
    fit, factor = fit_gtm(view, compartments, blur, np.eye(4))
    return fit, factor * _USUAL_FWHM if fwhm is None else fwhm
