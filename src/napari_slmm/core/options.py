"""The options of an analysis: a subject's inputs, and how its result is quantified.

To add one, declare its field here. The flags, the viewer's form, the docstrings, the saved request
and a batch's fingerprint follow from that. `Settings` has those of the unmixing.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf, isfinite
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.option import Option, given_in, option, options_of, switch
from napari_slmm.core.parsing import Label

Image = Any
"""A path, a Volume, or an array on the scan's grid."""
File = str | PathLike[str]

# In seconds, between the blood samples and the brain, either way.
MOST_DELAY = 120.0
SVCA = "svca"
OWN = "own"
BIDS_BLOOD = "bids"
"""In a batch, in place of a table: the blood that the data set itself has for each scan."""

MNI, SUBJECT = ATLAS_SPACES = ("mni", "subject")

LEFT_OUT = "none"
BLOOD_HOLDS = (
    "plasma",
    "parent",
    "whole-blood",
    "parent-fraction",
    "metabolite-fraction",
    "plasma/blood",
    "blood/plasma",
    "arterial",
    "venous",
    LEFT_OUT,
)
"""What a user may state of a column or a file of blood."""

_IMAGE = "path, nibabel image, Volume or ndarray (x, y, z)"
_LABELS = "sequence of int or str"


@dataclass(frozen=True, kw_only=True, eq=False)
class InputOptions:
    """How a subject's scan is read, and the images that go with it."""

    timing: Any = option(
        label="Timing",
        help="Frame times in seconds: a JSON, SIF, CSV or TSV file, or such as '6x10, 8x30'.",
        takes="path, str or Timing",
        default="those of the scan's files",
        metavar="FILE",
        file="table",
    )
    series: str | None = option(
        label="Series", help="The DICOM series to read.", takes="int or str", metavar="N"
    )
    flip: str | None = option(
        label="Flip",
        help="Turn the scan over along x (left and right), y or z.",
        takes="str",
        metavar="AXES",
    )
    correct_decay: bool = switch(label="Correct decay", help="Correct the scan for decay.")
    half_life: float | None = option(
        label="Half-life",
        help="For the decay correction, if the scan names no radionuclide.",
        takes="float",
        unit="s",
        parse=parsing.number,
        metavar="S",
    )
    mri: Image = option(
        label="MRI",
        help="A T1, to be segmented and to lie under the figures' slices. Any other anatomical "
        "image does the latter.",
        takes="path, nibabel image or Volume",
        metavar="IMAGE",
        file="image",
    )
    register: bool | None = switch(
        None,
        label="Register the MRI",
        help="Register the MRI first. All that does not lie on the scan's grid moves with it.",
    )
    segment: bool | None = switch(
        None,
        label="Segment the T1",
        help="Take the anatomy from the MRI, which must be a T1. That is registered if it needs "
        "to be.",
    )
    roi: Image = option(
        label="Lesion",
        help="The lesion mask: where specific binding is expected.",
        takes=_IMAGE,
        default="binding is searched for",
        metavar="MASK",
        file="image",
    )
    roi_labels: Sequence[Label] | None = option(
        label="Lesion labels",
        help="The labels of the lesion mask to use, by number or name.",
        takes=_LABELS,
        default="all",
        parse=parsing.labels,
        metavar="17,53",
    )
    mask: Image = option(
        label="Brain",
        help="The brain mask.",
        takes=_IMAGE,
        default="found in the anatomy or the scan",
        metavar="BRAIN",
        file="image",
    )
    mask_labels: Sequence[Label] | None = option(
        label="Brain labels",
        help="The labels of the brain mask to use, by number or name.",
        takes=_LABELS,
        default="all",
        parse=parsing.labels,
        metavar="2,3",
    )
    anatomy: Image = option(
        label="MRI labels",
        help="The MRI's segmentation: a label map of FreeSurfer, BIDS, FSL or SPM.",
        takes=_IMAGE,
        metavar="LABELS",
        file="image",
    )
    tissue_maps: Mapping[str, Image] | None = option(
        label="Tissue maps",
        help="The MRI's mask or probability map of a tissue, by its name, such as gray.",
        takes=f"dict of {_IMAGE}",
        metavar="NAME=FILE",
        flag="--tissue-map",
        file="image",
        is_repeatable=True,
    )
    atlas: Image = option(
        label="Atlas",
        help="A label map whose regions each get a TAC and a row.",
        takes=_IMAGE,
        default="the regions of the anatomy",
        metavar="LABELS",
        file="image",
        topic="the atlas",
    )
    atlas_space: str | None = option(
        label="Atlas space",
        help="Where the atlas lies: subject, or mni to have it carried to the subject.",
        takes="str",
        default="told by its name, its grid and how it fits",
        metavar="SPACE",
        choices=ATLAS_SPACES,
        topic="the atlas",
    )
    mni: bool = switch(
        label="MNI space",
        help="Also save the maps in MNI space. A T1 is segmented for that, if there is no anatomy.",
    )
    basis: Any = option(
        label="Basis",
        help="A saved basis, or a result folder.",
        takes="path or Basis",
        default="learnt from the scan",
        metavar="FILE",
        file="table",
    )

    def __post_init__(self) -> None:
        for labels, image in ((self.roi_labels, self.roi), (self.mask_labels, self.mask)):
            if labels is not None and len(labels) and image is None:
                raise InputError("Labels were chosen, but not the label map that holds them.")
        if self.atlas_space is not None:
            space = _chosen("atlas_space", self.atlas_space, ATLAS_SPACES)
            object.__setattr__(self, "atlas_space", space)
        if self.half_life is not None and not self.correct_decay:
            raise InputError("A half-life is only used with --correct-decay.")
        if self.register and self.mri is None:
            raise InputError("--register needs the --mri that is to be registered.")


INPUT_OPTIONS = options_of(InputOptions)


@dataclass(frozen=True, kw_only=True, eq=False)
class QuantifyOptions:
    """The kinetic model and its input, the PVC, and the rows of the tables."""

    model: str | None = option(
        label="Model",
        help="The kinetic model. With a reference region: logan, srtm2, mrtm2, suvr or "
        "patlak-reference. With blood: ma1, 1tcm, 2tcm, 2tcm-1k, 2tcm-irreversible, "
        "logan-plasma or patlak.",
        takes="str",
        default="logan; ma1 with blood; suvr for a static scan",
        metavar="NAME",
        needs_images=False,
        topic="the model",
    )
    reference: Image = option(
        label="Reference in",
        help="The reference region: a mask, a label map, names in the atlas such as 'cerebellar "
        "cortex', 'svca' for supervised clustering, or 'own' for the subject's gray matter that "
        "shows no binding.",
        takes=f"str, {_IMAGE}",
        metavar="MASK",
        file="image",
        keywords=(SVCA, OWN),
        needs_images=False,
        topic="the reference",
    )
    reference_labels: Sequence[Label] | None = option(
        label="Reference",
        help="The reference region as labels, by number or name, of its own label map or else "
        "of the atlas. A name may be that of a set, such as 'cerebellar cortex'.",
        takes=_LABELS,
        parse=parsing.labels,
        metavar="8,47",
        needs_images=False,
        topic="the reference",
    )
    blood: Any = option(
        label="Blood",
        help="Arterial samples, or bloodstream's input function.",
        takes="path or list of paths",
        metavar="TABLE",
        file="table",
        keywords=(BIDS_BLOOD,),
        is_repeatable=True,
        needs_images=False,
        topic="the blood",
    )
    pvc: str | None = option(
        label="PVC",
        help="The partial volume correction: slmm, gtm (geometric transfer matrix) or none.",
        takes="str",
        default="slmm",
        metavar="METHOD",
        topic="the PVC",
    )
    raw: bool = switch(label="Raw", help="The same as a PVC of none.", topic="the PVC")
    fwhm: float | tuple[float, ...] | None = option(
        label="PSF",
        help="The FWHM of the point spread function for the GTM, or for a static scan: one "
        "value, or one per axis.",
        takes="float or tuple of 3 floats",
        unit="mm",
        default="the result's if that was not assumed, and else measured",
        parse=parsing.widths,
        metavar="MM",
        topic="the PVC",
    )
    atlas: Image = option(**vars(INPUT_OPTIONS["atlas"]))
    atlas_space: str | None = option(**vars(INPUT_OPTIONS["atlas_space"]))
    atlas_names: File | None = option(
        label="Atlas names",
        help="The names of the atlas's labels: a dseg.tsv, or a FreeSurfer colour table.",
        takes="path",
        default="the table beside it",
        metavar="TABLE",
        file="table",
        topic="the atlas",
    )
    sets: Sequence[Label] | None = option(
        label="Sets",
        help="Regions to take together in further rows, such as 'frontal lobe' or "
        "'caudate+putamen', or 'usual' for all the sets that the atlas has.",
        takes="sequence of str",
        parse=parsing.labels,
        metavar="NAMES",
        topic="the sets",
    )
    blood_column: str | None = option(
        label="Plasma column",
        help="The heading of the column with the activity in plasma.",
        takes="str",
        default="recognised",
        metavar="NAME",
        needs_images=False,
        topic="the blood",
    )

    blood_series: Mapping[str, str] | None = option(
        label="Blood series",
        help="What a column, a file or a recording of the blood holds, by its name: plasma, parent "
        "(plasma that is corrected for metabolites), whole-blood, parent-fraction, "
        "metabolite-fraction, plasma/blood or blood/plasma. Or that it is arterial or venous, or "
        "none to leave it out.",
        takes="dict of str",
        default="by its heading",
        parse=parsing.pairs,
        metavar="NAME=HOLDS,...",
        needs_images=False,
        topic="the blood",
    )
    blood_decay: str | None = option(
        label="Blood's decay",
        help="The time to which the blood is corrected for decay: injection, image for the same "
        "time as the image, or none if it is as counted.",
        takes="str",
        default="as its files say",
        metavar="TIME",
        choices=("injection", "image", "none"),
        needs_images=False,
        topic="the blood",
    )
    dispersion: float | None = option(
        label="Dispersion",
        help="The time constant of the autosampler's tubing, to correct its curve for.",
        takes="float",
        unit="s",
        default="as its sidecar says",
        parse=parsing.number,
        metavar="SECONDS",
        within=(0, 60),
        needs_images=False,
        topic="the blood",
    )
    parent_model: str | None = option(
        label="Parent model",
        help="The curve through the parent fractions: hill, exponential, power, inverse-gamma, "
        "rising, or linear for lines between them.",
        takes="str",
        default="averaged by their fit",
        metavar="NAME",
        choices=("hill", "exponential", "power", "inverse-gamma", "rising", "linear"),
        needs_images=False,
        topic="the blood",
    )
    free_fraction: float | None = option(
        label="Free fraction",
        help="The fraction of the parent in plasma that is free, fP, such as 0.04. It adds VT/fP.",
        takes="float",
        default="as the sidecar says",
        parse=parsing.number,
        metavar="FRACTION",
        within=(1e-5, 1),
        needs_images=False,
        topic="the blood",
    )
    t_star: float | Literal["auto"] | None = option(
        label="t*",
        help="When the linear part starts after the injection, or auto to choose it by the TACs.",
        takes="float or 'auto'",
        unit="min",
        default="a third of the scan",
        parse=parsing.minutes_or_auto,
        metavar="MINUTES",
        keywords=("auto",),
        within=(0, inf),
        needs_images=False,
        topic="the model",
        # Frames that differ move it by up to this much.
        protocol_tolerance=5.0,
    )

    t_end: float | None = option(
        label="End",
        help="Fit only the frames that end by this time after the injection.",
        takes="float",
        unit="min",
        default="the scan's end",
        parse=parsing.number,
        metavar="MINUTES",
        within=(1e-9, inf),
        needs_images=False,
        topic="the model",
    )
    weights: str | None = option(
        label="Weights",
        help="Of the frames: uniform, duration, counts for the inverse of their counting variance, "
        "or table for the column of weights in a table of TACs.",
        takes="str",
        default="the model's own",
        metavar="NAME",
        choices=("uniform", "duration", "counts", "table"),
        needs_images=False,
        topic="the model",
    )
    radionuclide: str | None = option(
        label="Radionuclide",
        help="Such as C11 or F18: for the blood's decay, and for weights by counts.",
        takes="str",
        default="the scan's",
        metavar="NAME",
        needs_images=False,
        topic="the model",
    )
    compare_models: Sequence[Label] | None = option(
        label="Other models",
        help="Further models with the same input, for a table that sets them side by side.",
        takes="sequence of str",
        parse=parsing.labels,
        metavar="1tcm,ma1",
        needs_images=False,
        topic="the model",
    )
    k2prime: float | None = option(
        label="k2'",
        help="The reference region's efflux rate constant.",
        takes="float",
        unit="1/min",
        default="estimated, or left out by logan",
        parse=parsing.number,
        metavar="RATE",
        within=(1e-9, inf),
        needs_images=False,
        topic="the model",
        protocol_tolerance=0.001,
    )
    window: tuple[float, float] | None = option(
        label="Window",
        help="The start and end of the SUVR's time window, after the injection.",
        takes="tuple of 2 floats",
        unit="min",
        default="the last third",
        parse=parsing.span,
        metavar="40,60",
        within=(-inf, inf),
        needs_images=False,
        topic="the model",
        protocol_tolerance=5.0,
    )
    delay: float | None = option(
        label="Delay",
        help="How much later the tracer reaches the brain than the blood samples.",
        takes="float",
        unit="s",
        default="fitted",
        parse=parsing.number,
        metavar="SECONDS",
        within=(-MOST_DELAY, MOST_DELAY),
        needs_images=False,
        topic="the model",
    )
    blood_volume: float | None = option(
        label="Blood volume",
        help="The fraction of a region that is blood, vB, such as 0.05.",
        takes="float",
        default="fitted by compartment models, else left in",
        parse=parsing.number,
        metavar="FRACTION",
        within=(0, 0.5),
        needs_images=False,
        topic="the model",
        protocol_tolerance=0.0,
    )
    shells: Sequence[float] | None = option(
        label="Shells",
        help="Where each shell around a lesion mask ends.",
        takes="sequence of float",
        unit="mm",
        default="3 and 6",
        parse=parsing.numbers,
        metavar="3,6",
        topic="the zones",
    )
    active_rim: str | float | None = option(
        label="Active rim",
        help="What an active rim exceeds: a value, or a factor on normal, nawm, mirror or core.",
        takes="str or float",
        default="1.2*normal",
        metavar="RULE",
        topic="the zones",
    )
    norms: Any = option(
        label="Normative data",
        help="A study's norms.json, for z scores and for SVCA's classes.",
        takes="path or Norms",
        metavar="FILE",
        file="table",
        topic="the normative data",
    )
    covariates: Mapping[str, Any] | None = option(
        label="Covariates",
        help="This person's, such as age=54, sex=F, if the normative data depend on any.",
        takes="dict",
        parse=parsing.pairs,
        metavar="age=54,sex=F",
        topic="the normative data",
    )
    with_raw: bool = switch(
        label="With raw values", help="Add each row's value without PVC as a last column."
    )

    def __post_init__(self) -> None:
        self._take_named_reference()
        for name, declared in QUANTIFY_OPTIONS.items():
            if declared.within and getattr(self, name) is not None:
                _check_range(name, getattr(self, name), declared)
            if declared.choices and getattr(self, name) is not None:
                object.__setattr__(self, name, _chosen(name, getattr(self, name), declared.choices))
        if self.blood_column and self.blood is None:
            raise InputError("A column of the blood was named, but no table of it (--blood).")
        for name in given_in(self) if self.blood is None else ():
            if QUANTIFY_OPTIONS[name].topic == "the blood" and name != "blood_column":
                raise InputError(f"{name} goes with a table of blood (--blood).")
        if not isinstance(self.blood_series, Mapping | None):
            raise InputError("blood_series must be a dict, such as {'value': 'plasma'}.")
        for name, holds in (self.blood_series or {}).items():
            _chosen(f"What '{name}' holds", holds, BLOOD_HOLDS)
        if self.covariates and self.norms is None:
            raise InputError("Covariates go with norms.")
        if self.reference_keyword and self.has_reference_labels:
            raise InputError(
                f"The reference '{self.reference}' finds its own voxels, and does not go with "
                "reference labels."
            )
        if self.reference_keyword == SVCA and self.norms is None:
            raise InputError(
                "SVCA takes its classes from the controls. Give their norms (--norms)."
            )

    def _take_named_reference(self) -> None:
        if not (self.reference_keyword or self.has_reference_labels) and _are_labels(
            self.reference
        ):
            chosen = (
                self.reference if isinstance(self.reference, list | tuple) else [self.reference]
            )
            object.__setattr__(self, "reference_labels", parsing.as_labels(chosen))
            object.__setattr__(self, "reference", None)

    @property
    def reference_keyword(self) -> str | None:
        is_keyword = QUANTIFY_OPTIONS["reference"].is_keyword(self.reference)
        return self.reference.lower() if is_keyword else None

    @property
    def reference_image(self) -> Image:
        return None if self.reference_keyword else self.reference

    @property
    def has_reference_labels(self) -> bool:
        return self.reference_labels is not None and len(self.reference_labels) > 0

    @property
    def names_a_reference(self) -> bool:
        return self.reference is not None or self.has_reference_labels


QUANTIFY_OPTIONS = options_of(QuantifyOptions)


def _chosen(name: str, value: Any, choices: Sequence[str]) -> str:
    word = str(value).strip().lower()
    if word not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return word


def _are_labels(reference: Any) -> bool:
    """Rather than an image. Text that has a folder, an extension or a pattern is a path."""
    if isinstance(reference, list | tuple):
        return all(isinstance(one, str | Integral) for one in reference)
    if isinstance(reference, str):
        return not (re.search(r"[/\\{*]|\.[a-zA-Z]+$", reference) or os.path.lexists(reference))
    return isinstance(reference, Integral)


def _check_range(name: str, value: Any, declared: Option) -> None:
    if isinstance(value, str) and value in declared.keywords:
        return
    assert declared.within is not None
    low, high = declared.within
    count = 2 if declared.parse is parsing.span else 1
    plain = value.tolist() if hasattr(value, "tolist") else value
    values = plain if isinstance(plain, list | tuple) else [plain]
    are_numbers = all(isinstance(one, Real) and not isinstance(one, bool) for one in values)
    if (
        are_numbers
        and len(values) == count
        and all(isfinite(n) and low <= n <= high for n in values)
    ):
        return
    if count == 2:
        wanted = "two numbers"
    elif isfinite(high):
        wanted = f"a number from {low:g} to {high:g}"
    else:
        wanted = "a number above 0" if low else "a number that is not negative"
    unit = f" ({declared.unit})" if declared.unit else ""
    keywords = "".join(f", or {word}" for word in declared.keywords)
    raise InputError(f"{name} cannot be {value!r}: it must be {wanted}{unit}{keywords}.")
