"""From a result to the numbers that are published: maps, and tables of lesions and regions."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Messages
from napari_slmm.core.option import Option, given_in, takes
from napari_slmm.core.options import QUANTIFY_OPTIONS, SVCA, QuantifyOptions
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.provenance import ImageRecord
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.threads import beside
from napari_slmm.core.timing import Untimed
from napari_slmm.core.volume import Volume
from napari_slmm.group.norms import Norms, load_norms
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.kinetics.models import UNUSED_REFERENCE, ModelChoice
from napari_slmm.kinetics.suvr import Suvr
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import ScanArgument
from napari_slmm.pipeline.norms import with_z_scores
from napari_slmm.pipeline.steps.normalising import Brain, atlas_space_for, from_mni_if_there
from napari_slmm.pipeline.steps.placing import placed_on
from napari_slmm.preparation.cleaning import clean
from napari_slmm.quantification.comparing import with_models
from napari_slmm.quantification.estimating import (
    estimated,
    scan_record,
    values_alone,
    with_raw_values,
)
from napari_slmm.quantification.measuring import measure
from napari_slmm.quantification.pvc.base import NoPvc
from napari_slmm.quantification.pvc.methods import chosen_pvc
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.request import Request
from napari_slmm.quantification.svca import Classes
from napari_slmm.quantification.zones import RimRule, checked_shells


@takes(QUANTIFY_OPTIONS)
def quantify(
    result: Result | ScanArgument, *, progress: Listener | None = None, **options: Any
) -> Quantities:
    """Fit a kinetic model to the voxels, regions and lesions of a scan, with PVC.

    A reference tissue model gives the distribution volume ratio (DVR), which is one more than the
    binding potential, or the SUVR. With arterial blood, the models give VT or Ki. Without either a
    reference or blood, the reference is the subject's own gray matter that shows no binding.

    Parameters
    ----------
    result : Result, Scan, nibabel image or path
        What `unmix` gave, or its folder. For SUVR, which a static scan gives by default, or with
        ``pvc="gtm"`` or ``"none"``, a scan will do.
    {progress}
    {options}

    Returns
    -------
    Quantities
        Maps (x, y, z) on the scan's grid, the tables' rows with standard errors and 95 %
        confidence intervals, the TACs, and a methods paragraph.

    Raises
    ------
    InputError
        If the options do not go together, or an input does not fit the scan.

    See Also
    --------
    analyse : From a subject's files to these tables, in one call.
    quantify_curves : The same models on a table of TACs.

    Examples
    --------
    >>> found = slmm.quantify(result, reference_labels=["cerebellar cortex"], t_star=20)
    >>> found.lesions[0]["bpnd"]  # The binding potential.
    >>> found.save("numbers")
    """
    with reporting_to(progress):
        quantities = quantified(result, QuantifyOptions(**options))
    warn_all(quantities.warnings)
    return quantities


def check_options(options: QuantifyOptions) -> None:
    """Refuse what does not go together, before any work is done."""
    chosen_pvc(options)
    # Whether the scan is static is not known yet, so a window may still find its model.
    ModelChoice.of(options, is_static=True)
    checked_shells(options.shells)
    RimRule.parse(options.active_rim)


def quantified(
    given: Result | ScanArgument,
    options: QuantifyOptions,
    images: SubjectImages | None = None,
    settings: Settings | None = None,
) -> Quantities:
    """`quantify`, for callers that report the warnings themselves.

    A scan that is not unmixed may come with the subject's `images`, and `settings` for its frames.
    """
    check_options(options)
    method, rule = chosen_pvc(options), RimRule.parse(options.active_rim)
    norms = norms_of(options)
    messages = Messages()
    is_study = any(one is not None for one in (options.shells, options.active_rim, norms))
    with quiet_blas:
        report("Quantifying")
        source = _source(given, options, settings or Settings(), messages)
        choice = ModelChoice.of(options, is_static=_is_static(source))
        choice.check_decay(scan_record(source).stated_decay_correction, "The scan is", messages)
        request = _request(source, options, norms, messages)
        if isinstance(source, Scan) and (images or method.needs_unmixing):
            request = _with_images(request, source, images, messages)
        measured = measure(request, method, messages)
        has_raw = options.with_raw and method is not NoPvc
        with beside(_without_pvc, request, choice) if has_raw else nullcontext() as raw:
            found = estimated(measured, choice, rule, messages, lists_white=is_study)
            others = [
                estimated(measured, one, rule, Messages(), lists_white=is_study)
                for one in choice.others
            ]
            found = with_models(found, others)
            if norms:
                found = with_z_scores(found, norms, options.covariates or {})
            if raw:
                report("Measuring without PVC")
                found = with_raw_values(found, raw())
    return replace(found.finished(), request=_saved_request(request))


def _without_pvc(request: Request, choice: ModelChoice) -> dict[tuple, float]:
    return values_alone(measure(request, NoPvc, Messages()), choice)


def gives_suvr(scan: Scan, options: QuantifyOptions) -> bool:
    """Whether these options ask a scan for a ratio, which needs no unmixing."""
    return ModelChoice.of(options, is_static=scan.is_static).model is Suvr


def _is_static(source: Result | Scan) -> bool:
    """A brief scan that someone has unmixed keeps the model that was released as the default."""
    timing = source.since_injection
    return source.is_static if isinstance(source, Scan) else bool(timing and timing.misses_delivery)


def norms_of(options: QuantifyOptions) -> Norms | None:
    """The normative data, read from their file if need be."""
    given = options.norms
    return given if given is None or isinstance(given, Norms) else load_norms(given)


def _source(
    given: Result | ScanArgument,
    options: QuantifyOptions,
    settings: Settings,
    messages: Messages,
) -> Result | Scan:
    source = inputs.as_result_or_scan(given)
    if isinstance(source, Scan):
        if chosen_pvc(options).needs_unmixing and not gives_suvr(source, options):
            raise InputError(
                f"'{source.name}' is not a result folder. Unmix a dynamic scan first, or quantify "
                "it with --pvc gtm or --pvc none."
            )
        messages.findings += source.findings
        source = clean(source, settings, messages, checks_motion=True)
        if source.timing is None and source.n_frames == 1:
            source = replace(source, timing=Untimed())
    if source.timing is None:
        raise InputError(f"'{source.name}' has no frame timing, which kinetic models need.")
    return source


def _with_images(
    request: Request, scan: Scan, given: SubjectImages | None, messages: Messages
) -> Request:
    """With the anatomy fitted to the scan. The atlas and the reference move with it."""
    given = given or SubjectImages()
    # An anatomy that is also the atlas stays one image.
    atlas = (
        given.anatomy if given.anatomy and request.options.atlas is given.anatomy else request.atlas
    )
    images = replace(given, atlas=atlas, reference=request.reference)
    placed = placed_on(scan, images, messages)
    return replace(
        request, atlas=placed.images.atlas, reference=placed.images.reference, placed=placed
    )


def _request(
    source: Result | Scan, options: QuantifyOptions, norms: Norms | None, messages: Messages
) -> Request:
    reference, classes = options.reference_image, None
    follows_controls = norms and not options.names_a_reference
    if options.blood is not None:
        messages.warn("reference", UNUSED_REFERENCE if options.names_a_reference else None)
        reference = None
    elif norms and (
        options.reference_keyword == SVCA
        or (follows_controls and norms.protocol.reference_kind == SVCA)
    ):
        classes = _classes(norms)
    atlas = inputs.optional_volume(options.atlas, source, "atlas")
    reference = inputs.optional_volume(reference, source, "reference")
    atlas, reference = from_mni_if_there(
        atlas,
        reference,
        atlas_space_for(options.atlas_space, scan_record(source).name),
        [source.grid],
        lambda: Brain.of_result(source) if isinstance(source, Result) else None,
        messages,
    )
    for image in (atlas, reference):
        if image is not None and image.registered is not None and not image.is_from_mni:
            said = f"'{image.name}' lies in the MRI's space, and moved with it."
            messages.note("registration", said)
    if atlas is None and isinstance(source, Result):
        atlas = source.kept_atlas
    return Request(
        source=source,
        options=options,
        atlas=atlas,
        reference=reference,
        classes=classes,
        needs_regions=bool(classes or options.sets or (norms and norms.has_atlas)),
    )


def _classes(norms: Norms) -> Classes:
    if norms.classes is None:
        raise InputError(
            "The norms have no classes for SVCA. Those come from the controls' scans, which must "
            "have been at hand, and must show the bolus."
        )
    return norms.classes


def _saved_request(request: Request) -> dict[str, Any]:
    """The options that were given, as far as a JSON file can hold them."""
    given = given_in(request.options)
    if "atlas" in given:
        given["atlas"] = request.atlas
    given["reference"] = (
        SVCA if request.classes else request.reference or request.options.reference_keyword
    )
    saved = {name: _saved(value, QUANTIFY_OPTIONS[name]) for name, value in given.items()}
    return {name: value for name, value in saved.items() if value is not None}


def _saved(value: Any, option: Option) -> Any:
    if isinstance(value, Volume):
        return ImageRecord.of(value).to_json()
    if isinstance(value, Norms):
        return value.source
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _saved(one, option) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return [_saved(one, option) for one in value]
    if option.file and isinstance(value, str | PathLike) and not option.is_keyword(value):
        return str(Path(value).absolute())
    return value if isinstance(value, str | int | float) else None
