"""From a result to the numbers that are published: maps, and tables of lesions and regions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Messages
from napari_slmm.core.progress import Listener, report, reporting_to
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.group.norms import Norms, load_norms
from napari_slmm.io.files import PathArgument
from napari_slmm.io.tables.label_names import Label, as_labels
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.kinetics.arterial import BloodArgument
from napari_slmm.kinetics.models import UNUSED_REFERENCE, Choice
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import VolumeArgument
from napari_slmm.pipeline.norms import with_z_scores
from napari_slmm.preparation.cleaning import clean
from napari_slmm.quantification.estimating import estimated, is_decay_corrected, with_raw_values
from napari_slmm.quantification.measuring import Request, set_up
from napari_slmm.quantification.methods import SOFTWARE, sentences_of
from napari_slmm.quantification.pvc import chosen_correction
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.svca import NEEDS_NORMS, Classes, is_svca
from napari_slmm.quantification.zones import RimRule, checked_shells


def quantify(
    result: Result | Scan | PathArgument,
    *,
    model: str | None = None,
    reference: VolumeArgument | None = None,
    reference_labels: Sequence[Label] | None = None,
    atlas: VolumeArgument | None = None,
    atlas_names: PathArgument | None = None,
    t_star: float | Literal["auto"] | None = None,
    k2prime: float | None = None,
    window: tuple[float, float] | None = None,
    pvc: str | None = None,
    raw: bool = False,
    fwhm: float | tuple[float, ...] | None = None,
    shells: Sequence[float] | None = None,
    active_rim: str | float | None = None,
    norms: Norms | PathArgument | None = None,
    covariates: Mapping[str, Any] | None = None,
    blood: BloodArgument | None = None,
    blood_column: str | None = None,
    delay: float | None = None,
    blood_volume: float | None = None,
    sets: Sequence[Label] | None = None,
    with_raw: bool = False,
    progress: Listener | None = None,
) -> Quantities:
    """Fit a kinetic model, corrected for partial volume by 'slmm', 'gtm' or 'none'.

    The last two also take a scan in place of the result. `raw` is `pvc="none"`, and `fwhm` is the
    GTM's PSF in mm.

    'logan' (the default), 'srtm2', 'mrtm2' and 'suvr' have a reference: a mask, some
    `reference_labels` of that or of the atlas, or else the subject's own gray matter that is free
    of binding. `t_star` and `window` are minutes from the injection, and `k2prime` is per minute.

    'ma1' (the default with `blood`), '1tcm', '2tcm', 'logan-plasma' and 'patlak' take one or more
    tables of `blood`. Its `delay` in seconds is fitted, unless it is given.

    An outline's `shells` end at these mm, and `active_rim` is a rule such as '1.2*mirror'. `norms`
    give z scores, for a person with these `covariates`, and the classes for `reference="svca"`.

    `sets` get rows of their own: names such as 'frontal lobe' or 'caudate+putamen', or 'usual' for
    all that the atlas has. `with_raw` adds each row's uncorrected value as a last column.
    """
    asked = {name: value for name, value in locals().items() if name not in ("result", "progress")}
    with reporting_to(progress), quiet_blas:
        report("Quantifying")
        correction = chosen_correction(pvc, raw=raw)
        rule, controls = RimRule.parse(active_rim), _norms(norms, covariates)
        choice = Choice.of(
            {"model": model, "t_star": t_star, "window": window, "k2prime": k2prime}
            | {"blood": blood, "blood_column": blood_column}
            | {"delay": delay, "blood_volume": blood_volume}
        )
        messages = Messages(methods=[SOFTWARE])
        is_open = reference is None and (reference_labels is None or not len(reference_labels))
        if blood is not None:
            messages.warnings += [] if is_open else [UNUSED_REFERENCE]
            reference = reference_labels = None
        elif is_open and controls and controls.protocol.reference_kind == "svca":
            reference = "svca"
        classes = _classes(controls, reference_labels) if is_svca(reference) else None
        source = inputs.as_result_or_scan(result, is_scan_enough=correction != "slmm")
        if isinstance(source, Scan):
            messages.notes += source.notes
            messages.warnings += source.cautions
            source = clean(source, Settings(), messages, checks_motion=True)
        if source.timing is None or source.since_injection is None:
            raise InputError(f"'{source.name}' has no frame timing, which kinetic models need.")
        choice.check_decay(is_decay_corrected(source), "The scan is", messages)
        messages.methods += sentences_of(source)
        request = Request(
            source=source,
            correction=correction,
            atlas=inputs.optional_volume(atlas, source, "atlas"),
            atlas_names=Path(atlas_names) if atlas_names else None,
            reference=inputs.optional_volume(None if classes else reference, source, "reference"),
            reference_labels=() if reference_labels is None else reference_labels,
            fwhm=fwhm,
            shells=checked_shells(shells),
            classes=classes,
            needs_regions=bool(classes or sets or (controls and controls.has_atlas)),
            sets=as_labels(sets or ()),
            needs_reference=blood is None,
        )
        for image in (request.atlas, request.reference):
            if image is not None and image.registered is not None:
                messages.notes.append(f"'{image.name}' lies in the MRI's space, and moved with it.")
        found = set_up(request, messages)
        is_study = any(one is not None for one in (shells, active_rim, norms))
        quantities = estimated(source, found, choice, rule, messages, lists_white=is_study)
        if controls:
            quantities = with_z_scores(quantities, controls, covariates or {})
        if with_raw and correction != "none":
            report("Measuring without the correction")
            bare, unheard = replace(request, correction="none", fwhm=None), Messages()
            raw_values = estimated(
                source, set_up(bare, unheard), choice, rule, unheard, lists_white=is_study
            )
            quantities = with_raw_values(quantities, raw_values)
        images = {"atlas": request.atlas, "reference": "svca" if classes else request.reference}
        paths = {name: _paths(asked[name]) for name in ("blood", "norms", "atlas_names")}
        quantities = replace(quantities, request=inputs.describe_arguments(asked | images | paths))
    warn_all(quantities.warnings)
    return quantities


def _paths(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return list(map(_paths, given))
    return Path(given) if isinstance(given, str) else given


def _norms(norms: Norms | PathArgument | None, covariates: Mapping | None) -> Norms | None:
    if norms is None and covariates:
        raise InputError("Covariates go with norms.")
    return norms if norms is None or isinstance(norms, Norms) else load_norms(norms)


def _classes(norms: Norms | None, labels: Sequence[Label] | None) -> Classes:
    if norms is None:
        raise InputError(NEEDS_NORMS)
    if norms.classes is None:
        raise InputError(
            "The norms have no classes for SVCA. Those come from the controls' scans, which must "
            "have been at hand, and must show the bolus."
        )
    if labels is not None and len(labels):
        raise InputError("SVCA finds its own voxels, and does not go with reference labels.")
    return norms.classes
