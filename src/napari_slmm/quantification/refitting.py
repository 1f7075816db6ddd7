"""Regional fits that a quantification makes anew: for another atlas, other shells, or the GTM."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.regions import OTHER, Pieces, RegionalFit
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
    head_pieces,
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
        self._pieces: Pieces | None = None
        self.motion = np.eye(4)
        if result.regions is not None:
            self._pieces, self.motion = result.regions.pieces, result.regions.motion
        elif result.variation is not None:
            self._from_anatomy(atlas)

    def _from_anatomy(self, atlas: Volume | None) -> None:
        result, grid = self._result, self._result.grid
        outline = grid.to_stack(np.zeros(grid.shape, bool) if result.roi is None else result.roi)
        anatomy = None
        if atlas is not None and has_freesurfers_tissues(atlas):
            segmentation = readings_of(atlas)[0]
            if scan := self._scan():
                summaries = summarize(scan)
                anatomy = fit_anatomy({}, segmentation, grid, summaries, outline)
                if not is_fit_to_guide(anatomy, scan, summaries, self._messages):
                    anatomy = None
            else:
                anatomy = place_anatomy({}, segmentation, grid, np.eye(4))
        elif result.provenance.is_guided_by_anatomy and "white" in result.tissues:
            matter = model_of(result).domain.unpack(matter_of(result, None))
            shares = dict(zip(("gray", "white"), matter, strict=True))
            anatomy = Anatomy(shares, np.eye(4))
        if anatomy is not None:
            brain = Domain(anatomy.tissue >= 0.5, grid.stack_spacing)
            roi = None if result.roi is None else result.volume(result.roi, "lesion")
            self._pieces = head_pieces(anatomy, SubjectImages(roi=roi), grid, brain, outline)[0]
            self.motion = anatomy.motion

    def _scan(self) -> Scan | None:
        with suppress(InputError):
            self._result = self._result.with_scan()
        return self._result.scan

    def fit_for(self, divisions: list[Areas]) -> RegionalFit | None:
        """A fit in which each of the areas is made of whole pieces."""
        if (pieces := self._pieces) is None:
            return None
        pieces, result = _resolving(pieces, divisions), self._result
        if result.regions is not None and pieces is result.regions.pieces:
            return result.regions
        return self._fitted(pieces)

    def with_shells(self, fit: RegionalFit, shells: Sequence[float]) -> RegionalFit:
        """A fit in which each of the shells is made of whole pieces."""
        roi, grid = self._result.roi, self._result.grid
        ends = fitted_shells(shells)
        if roi is None or ends == SHELLS:
            return fit
        return self._fitted(
            by_other_zones(fit.pieces, grid.to_stack(roi), grid.stack_spacing, ends)
        )

    def _fitted(self, pieces: Pieces) -> RegionalFit:
        result = self._result
        is_stated = result.provenance.psf is Obtained.GIVEN
        blur = Blur(result.grid.stack_widths(result.settings.fwhm), is_stated)
        blood = result.named_curves.get("blood")
        return fit_regions(self._view(pieces), pieces, blur, self.motion, blood)[0]

    def _view(self, pieces: Pieces) -> View:
        result, grid, noise = self._result, self._result.grid, Noise.of(self._result)
        tissue = pieces.shares @ (pieces.tissue != OTHER).astype(np.float32)
        brain = Domain((tissue >= 0.5).reshape(grid.canonical.shape[::-1]), grid.stack_spacing)
        if scan := self._scan():
            frames, measured = grid.to_stack(scan.data), summarize(scan).measured
            return View.around(brain, frames, noise.frames, measured)
        self._messages.warn(
            "pvc",
            f"The scan of '{result.name}' is not at hand, so the regions were fitted to its "
            "smoother fitted image, which flattens their differences. Give the scan (--pet).",
        )
        frames = grid.to_stack(np.asarray(model_of(result).as_scanned()))
        view = View.around(brain, frames, noise.frames, grid.to_stack(result.mask))
        return replace(view, least_noise=2 * noise.correlation)


def _resolving(pieces: Pieces, divisions: list[Areas]) -> Pieces:
    for areas in divisions:
        if not is_resolved(pieces, areas.overlaps(pieces)):
            pieces = by_label(pieces, overlap(pieces.shares, areas.shares), areas.labels)
    return pieces


def gtm_of(
    scan: Scan,
    divisions: list[Areas],
    outline: np.ndarray | None,
    noise: Noise,
    fwhm: float | tuple[float, ...] | None,
    zones: np.ndarray | None = None,
) -> tuple[RegionalFit, float | tuple[float, ...]]:
    """The GTM of an atlas, of a reference that cuts across it, and of the (x, y, z) `outline`.

    With it comes the PSF in mm, which is measured if `fwhm` is None.
    Whatever else lies near them is one more region. (z, y, x) `zones` take the outline's place.
    """
    grid, measured = scan.grid, summarize(scan).measured
    filled = sum(np.diff(areas.shares.indptr) for areas in divisions) > 0
    labelled = Domain(np.reshape(filled, measured.shape), grid.stack_spacing)
    atlas, *others = divisions
    pieces = of_labels(atlas.shares, atlas.labels, modelled_around(labelled))
    pieces = _resolving(pieces, others)
    if zones is not None:
        is_brain = ~np.isin(pieces.label, list(outside_the_brain(atlas.labels.tolist())))
        pieces = by_mark(pieces, zones, is_brain)
    elif outline is not None and outline.any():
        marked = grid.to_stack(outline)
        pieces = by_zone(pieces, marked.astype(np.float32), marked, grid.stack_spacing)
    view = View.around(labelled, grid.to_stack(scan.data), noise.frames, measured)
    blur = Blur(grid.stack_widths(_USUAL_FWHM if fwhm is None else fwhm), fwhm is not None)
    fit, factor = fit_gtm(view, pieces, blur, np.eye(4))
    return fit, factor * _USUAL_FWHM if fwhm is None else fwhm
