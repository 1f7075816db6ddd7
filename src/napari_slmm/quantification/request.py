"""What a quantification was asked for, with its atlas and its reference placed on the scan."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from napari_slmm.core.mni import MniTransform
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.parsing import Label, as_labels
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables import label_names as naming
from napari_slmm.preparation.mri.anatomy import mni_on_scan
from napari_slmm.pvc.areas import Areas
from napari_slmm.quantification.subject import LesionMask, PlacedImages
from napari_slmm.quantification.svca import Classes

BUILT_IN = "the built-in segmentation"


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The `options`, with the images that they name read and moved into the scan's space."""

    source: Result | Scan
    options: QuantifyOptions
    atlas: Volume | None
    reference: Volume | None
    classes: Classes | None
    """Those of the controls, if the reference is to be SVCA's."""
    needs_regions: bool
    """Whether the table lists the anatomy's regions, though nobody gave it as an atlas."""
    placed: PlacedImages | None = None
    """The images that go with a scan which is not unmixed."""

    @cached_property
    def lesions(self) -> LesionMask | None:
        if self.result is not None:
            return LesionMask.of(self.result)
        return self.placed.lesions if self.placed else None

    @property
    def segmenter(self) -> str | None:
        """What made the anatomy, in the same words for every subject."""
        if self.segmentation and self.segmentation.segmented:
            return f"{BUILT_IN} ({self.segmentation.segmented.network})"
        if self.result is not None:
            has_maps = "gray" in self.result.provenance.tissue_maps
            has_labels = bool({"anatomy", "atlas"} & set(self.result.provenance.images))
        else:
            has_maps = bool(self.placed and "gray" in self.placed.images.tissue_maps)
            has_labels = bool(self.placed and self.placed.legend)
        if has_maps:
            return "given tissue maps"
        return "given labels" if has_labels or self.atlas else None

    @property
    def segmentation(self) -> Volume | None:
        """The labels, if they were made here of the T1."""
        if self.result is not None:
            return self.result.segmentation
        return self.placed.images.segmented if self.placed else None

    @property
    def mni(self) -> MniTransform | None:
        if self.result is not None:
            return self.result.mni
        return mni_on_scan(self.placed.images, self.placed.anatomy) if self.placed else None

    @property
    def result(self) -> Result | None:
        return self.source if isinstance(self.source, Result) else None

    @property
    def needs_reference(self) -> bool:
        return self.options.blood is None

    @property
    def reference_labels(self) -> tuple[Label, ...]:
        labels = self.options.reference_labels
        return as_labels(labels) if self.needs_reference and labels is not None else ()


@dataclass(frozen=True, eq=False)
class PlacedAreas:
    """The atlas and the reference's mask on the scan's grid, as far as there are any."""

    atlas: Areas | None
    is_listed: bool
    """Whether the table has a row for each of the atlas's regions."""
    reference_mask: Volume | None
    reference: Areas | None

    @classmethod
    def of(
        cls, request: Request, motion: np.ndarray | None, *, reuses_fit: bool = False
    ) -> "PlacedAreas":
        """`motion` is the last small move by which the anatomy was fitted to the scan."""
        atlas, is_listed = _atlas(request, motion, reuses_fit)
        mask = request.reference
        if mask is not None and request.reference_labels:
            mask = naming.select_labels(mask, request.reference_labels)
        marked = None if mask is None else Areas.of_mask(mask, request.source.grid, motion)
        return cls(atlas, is_listed, mask, marked)

    @property
    def divisions(self) -> list[Areas]:
        """Those that a fit must tell apart."""
        listed = self.atlas if self.is_listed else None
        return [one for one in (listed, self.reference) if one is not None]


def _atlas(
    request: Request, motion: np.ndarray | None, reuses_fit: bool
) -> tuple[Areas | None, bool]:
    """The atlas that was given or else the fit's, and whether the table lists its regions."""
    atlas, table = request.atlas, names_table(request.options)
    fit = request.result.regions if request.result else None
    if (
        fit is None
        and reuses_fit
        and (placed := request.placed)
        and placed.legend
        and placed.compartments
    ):
        # Within a lesion, the scan has mended these labels.
        legend = replace(placed.legend, names=renamed(placed.legend.names, table))
        return Areas.of_compartments(placed.compartments, legend), True
    if fit is None or fit.legend is None:
        return (
            (Areas.of(atlas, request.source.grid, motion, table), True) if atlas else (None, False)
        )
    legend = fit.legend
    if atlas is not None:
        if not reuses_fit or legend.fingerprint != atlas.fingerprint:
            return Areas.of(atlas, request.source.grid, motion, table), True
        names = naming.label_names(atlas, list(legend.names), table)
        legend = replace(legend, name=atlas.name, names=names)
        return Areas.of_compartments(fit.compartments, legend), True
    legend = replace(legend, names=renamed(legend.names, table))
    has_own_labels = bool(request.reference_labels) and request.reference is None
    is_asked = request.needs_regions or has_own_labels or not request.needs_reference
    # Whoever has the T1 segmented, or asks for MNI space, is after regions.
    is_asked |= bool(request.segmentation or request.mni)
    is_listed = not legend.is_anatomy or is_asked or table is not None
    return Areas.of_compartments(fit.compartments, legend), is_listed


def names_table(options: QuantifyOptions) -> Path | None:
    return Path(options.atlas_names) if options.atlas_names else None


def renamed(names: dict[int, str], table: Path | None) -> dict[int, str]:
    if table is None:
        return names
    given = naming.read_label_names(table)
    return {label: given.get(label) or f"label {label}" for label in names}
