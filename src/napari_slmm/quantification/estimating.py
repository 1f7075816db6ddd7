"""From the TACs that were measured to the maps and the rows of the tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_slmm.core.findings import Messages
from napari_slmm.core.progress import report
from napari_slmm.core.provenance import Obtained, ScanRecord
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Untimed, late_weights
from napari_slmm.core.wording import some_of
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.kinetics.blood.arterial import Tissue
from napari_slmm.kinetics.blood.input_function import MeasuredInput
from napari_slmm.kinetics.blood.series import ImageDecay
from napari_slmm.kinetics.diagnosis import SURE
from napari_slmm.kinetics.models import ModelChoice
from napari_slmm.pvc.zones import CORE, MIRROR, RIM
from napari_slmm.quantification import methods
from napari_slmm.quantification.binding_map import BindingMap
from napari_slmm.quantification.fit_checks import FitChecks, is_brain
from napari_slmm.quantification.measuring import Measured
from napari_slmm.quantification.pvc.base import Pvc
from napari_slmm.quantification.quantities import TABLES, Quantities
from napari_slmm.quantification.rows import Row, painted
from napari_slmm.quantification.tables import Entry
from napari_slmm.quantification.tacs import Estimator
from napari_slmm.quantification.tissue_map import main_tissue_of
from napari_slmm.quantification.zones import (
    RimRule,
    Zoning,
    asymmetry,
    checked_shells,
    with_edge_uncertainty,
)

_BOTH_SIDES = {"Left-Cerebral-White-Matter", "Right-Cerebral-White-Matter"}
_OF_ZONES = {
    "asymmetry": np.nan,
    "asymmetry_se": np.nan,
    "rim_active": None,
    "left_fraction": np.nan,
}
# In mL: a smaller part's TAC is distorted by the PVC, so a poor fit to it is no warning.
_INFORMATIVE_ML = 1.0
# Of the brain's activity: a reconstruction's scatter correction leaves this much in empty places.
_NEGLIGIBLE = 0.15


def estimated(
    found: Measured, choice: ModelChoice, rule: RimRule, messages: Messages, *, lists_white: bool
) -> Quantities:
    """`lists_white` asks for normal-appearing white matter among any atlas's regions."""
    pvc, chosen, zoning = found.pvc, found.reference, found.zoning
    source, unpack = pvc.request.source, pvc.brain.unpack
    scan = scan_record(source)
    model, blood = _model(found, scan, choice, messages)
    binding = BindingMap.of(pvc.brain, model)
    estimator = Estimator(
        binding, pvc.regional_fit, chosen.tac if chosen else None, pvc.request.segmentation
    )
    report("Measuring the lesions and regions")
    rows = _checked(estimator, _all_rows(estimator, found, rule), found, messages)
    regions = [rows[entry] for entry in found.regions]
    # Scripts count on a table of their own atlas having a row for each label, and no more.
    names = {entry.before["name"] for entry in found.regions}
    is_listed = zoning.zones and (lists_white or names >= _BOTH_SIDES)
    listed = [zoning.normal_white] if zoning.normal_white and is_listed else []
    maps: dict[str, Any] = _maps(estimator.binding, regions, pvc)
    assert source.timing is not None
    reference = {"reference": chosen.tac.values} if chosen and chosen.tac.values is not None else {}
    tacs = reference | _named_tacs([*found.regions, *listed])
    of_sets = {_name(one): one.tac.values for one in found.sets if one.tac.values is not None}
    if zoning.entries:
        messages.note("zones", str(rule))
    obtained = choice.obtained(model)
    return Quantities(
        model=model,
        obtained=obtained,
        timing=source.timing,
        reference_name=chosen.name if chosen else "arterial plasma",
        source=pvc.source,
        pvc=pvc.name,
        regions=(*regions, *(rows[entry] for entry in listed)),
        curves=tacs | {name: one for name, one in of_sets.items() if name not in tacs},
        sets=tuple(rows[entry] for entry in found.sets),
        lesions=tuple(rows[entry] for entry in found.lesions),
        lesion_curves={
            _name(one): one.tac.values
            for one in (*found.lesions, *zoning.entries)
            if one.tac.values is not None
        },
        **maps,
        reference=unpack(chosen.voxels) if chosen else None,
        reference_kind=chosen.kind if chosen else "blood",
        svca_weights=unpack(chosen.weights) if chosen and chosen.weights is not None else None,
        zones=tuple(rows[entry] for entry in zoning.entries),
        zone_labels=unpack(zoning.labels) if zoning.entries else None,
        normal_white=rows[zoning.normal_white] if zoning.normal_white else None,
        atlas=unpack(pvc.labels.astype(np.int32)) if pvc.areas.is_listed else None,
        segmentation=pvc.request.segmentation,
        main_tissue=None if pvc.matter is None else unpack(main_tissue_of(pvc.matter)),
        mni=pvc.request.mni,
        segmenter=pvc.request.segmenter,
        tracer=scan.tracer,
        scan_fingerprint=scan.fingerprint,
        grid=source.grid,
        result=pvc.result,
        findings=tuple(messages.findings),
        methods=_methods(found, scan, model, obtained, blood),
        checks=tuple(messages.checks),
        blood=blood,
        blood_series=blood.rows if blood else (),
        free_fraction=blood.free_fraction if blood else None,
        decay=ImageDecay(scan.half_life, scan.corrected_to),
        drug=scan.drug,
        units=source.units,
        is_decay_corrected=scan.stated_decay_correction,
        name=scan.name,
        path=scan.path,
        atlas_name=pvc.atlas.legend.name if pvc.areas.is_listed else None,
    )


def scan_record(source: Result | Scan) -> ScanRecord:
    return ScanRecord.of(source) if isinstance(source, Scan) else source.provenance.scan


def _methods(
    found: Measured,
    scan: ScanRecord,
    model: KineticModel,
    obtained: dict[str, Obtained],
    blood: MeasuredInput | None,
) -> str:
    request, reference = found.pvc.request, found.reference
    if isinstance(request.source, Scan):
        sentences = methods.scan_sentences(
            scan,
            request.source.past.motion,
            is_timed=not isinstance(request.source.timing, Untimed),
        )
        is_registered = bool(
            request.placed and any(one.check for one in request.placed.images.volumes)
        )
        sentences += methods.mri_sentences(request.segmentation, is_registered=is_registered)
    else:
        sentences = methods.scan_sentences(scan, request.source.motion)
        sentences += methods.unmixing_sentences(request.source)
    is_carried = request.atlas is not None and request.atlas.is_from_mni
    if request.mni or is_carried:
        sentences.append(methods.mni_sentence(carries_atlas=is_carried))
    sentences.append(found.pvc.sentence)
    if found.zoning.entries:
        sentences.append(methods.zones_sentence(checked_shells(request.options.shells)))
    if blood:
        sentences += methods.blood_sentences(blood)
    sentences += methods.model_sentences(model, obtained, reference.name if reference else None)
    if request.classes:
        sentences.append(methods.svca_sentence())
    return methods.paragraph(*sentences)


def _model(
    found: Measured, scan: ScanRecord, choice: ModelChoice, messages: Messages
) -> tuple[KineticModel, MeasuredInput | None]:
    source = found.pvc.request.source
    voxels, timing = found.pvc.brain.some(), source.since_injection
    assert timing is not None
    informative = [
        one.tac.values for one in (*found.regions, *found.lesions) if _is_informative(one)
    ]
    tacs = np.array(informative or [voxels.mean(axis=1)], float).T
    tissue = Tissue.of_scan(scan, timing, tacs.mean(axis=1), source.units)
    reference = found.reference.tac.values if found.reference else None
    return choice.resolved(tissue, tacs, voxels, reference, messages)


def _name(entry: Entry) -> str:
    return Quantities.name_of(entry.before)


def _is_informative(entry: Entry) -> bool:
    """Whether it is brain, and large enough for its TAC to show what the model makes of that."""
    is_tissue = entry.after.get("tissue") != "other" and is_brain(_name(entry))
    return (
        entry.tac.values is not None and is_tissue and entry.before["volume_ml"] >= _INFORMATIVE_ML
    )


def _all_rows(estimator: Estimator, found: Measured, rule: RimRule) -> dict[Entry, Row]:
    zoning, model = found.zoning, estimator.binding.model
    entries = [*found.regions, *found.sets, *found.lesions, *filter(None, [zoning.normal_white])]
    rows = dict(zip(entries, _rows(estimator, entries), strict=True))
    zones = _rows(estimator.on(zoning.fit), zoning.entries)
    zones = with_edge_uncertainty(zones, model) if zoning.fit else zones
    lesions = tuple(rows[entry] for entry in found.lesions)
    white = rows[zoning.normal_white] if zoning.normal_white else None
    verdicts = _verdicts(zoning, zones, lesions, white, rule, model.quantity.key)
    for entry, row in zip((*found.lesions, *zoning.entries), (*lesions, *zones), strict=True):
        rows[entry] = row | verdicts.get(row["lesion"], _OF_ZONES)
    return rows


def _checked(
    estimator: Estimator, rows: dict[Entry, Row], found: Measured, messages: Messages
) -> dict[Entry, Row]:
    model, of_zones = estimator.binding.model, estimator.on(found.zoning.fit)
    entries = [entry for entry in rows if entry.tac.values is not None]
    tacs = np.array([entry.tac.values for entry in entries], float).reshape(
        -1, len(found.pvc.brain.noise.frames)
    )
    least = [
        (of_zones if "zone" in one.before else estimator).frame_errors(one.tac) for one in entries
    ]
    checks = FitChecks(model, tacs.T, np.reshape(least, tacs.shape).T)
    columns = {entry: column for column, entry in enumerate(entries)}
    informative = [entry for entry in (*found.regions, *found.lesions) if _is_informative(entry)]
    warnings, notes = checks.messages(
        {columns[entry]: _name(entry) for entry in informative},
        [columns[entry] for entry in informative if entry in found.lesions],
    )
    messages.warn("model", *warnings)
    messages.note("model", *notes)
    messages.checks.append(
        checks.verdict([columns[one] for one in informative], is_sound=not warnings)
    )
    negative = _clearly_negative(dict(zip(entries, least, strict=True)), found, messages)
    return {
        entry: checks.applied(row, columns.get(entry))
        | ({"caveat": "negative"} if entry in negative else {})
        for entry, row in rows.items()
    }


def _clearly_negative(
    errors: dict[Entry, np.ndarray], found: Measured, messages: Messages
) -> list[Entry]:
    """The regions with less than no activity, by the `errors` (L,) of their TACs."""
    brain, timing = found.pvc.brain, found.pvc.request.source.timing
    late = late_weights(timing, len(brain.noise.frames))
    least = _NEGLIGIBLE * abs(late @ brain.some().mean(axis=1))
    negative = [
        one
        for one in found.regions
        if one.tac.values is not None
        and -late @ one.tac.values > max(SURE * late @ errors[one], least)
    ]
    if negative:
        messages.warn(
            "regions",
            f"The PVC leaves less than no activity in {some_of(map(_name, negative))}. So the "
            "labels, their place or the PSF are wrong there, and the regions beside are too high.",
        )
    return negative


def _maps(binding: BindingMap, regions: list[Row], pvc: Pvc) -> dict[str, np.ndarray]:
    model, maps = binding.model, {}
    key, others = model.quantity.key, [name for name in model.parameters if name == "r1"]
    if pvc.maps_regions:
        maps = {name: painted(regions, name, pvc.labels) for name in (key, f"{key}_se", *others)}
    elif model.has_map:
        errors = binding.standard_errors(pvc.regional_errors())
        maps = {key: binding.values, f"{key}_se": errors, **binding.parameters}
        if main := pvc.main_tissue():
            maps[f"{key}_tissue"] = binding.of_main_tissue(main)
    return {name: binding.tacs.unpack(values) for name, values in maps.items()}


def _rows(estimator: Estimator, entries: list[Entry]) -> tuple[Row, ...]:
    estimates = estimator.rows([entry.tac for entry in entries])
    return tuple(
        entry.before | values | {"uncorrected": entry.tac.uncorrected} | entry.after
        for entry, values in zip(entries, estimates, strict=True)
    )


def _verdicts(
    zoning: Zoning,
    zones: tuple[Row, ...],
    lesions: tuple[Row, ...],
    white: Row | None,
    rule: RimRule,
    key: str,
) -> dict[int, Row]:
    """By lesion mask: the columns that its zones give together."""
    rows, verdicts = {(row["lesion"], row["zone"]): row for row in zones}, {}
    for zone in (one for one in zoning.zones if one.name == RIM):
        core, rim, mirror = (rows[zone.lesion, name] for name in (CORE, RIM, MIRROR))
        others = {
            "core": core[key],
            "mirror": mirror[key],
            "nawm": white[key] if white else np.nan,
        }
        others["normal"] = others["nawm" if zone.is_white else "mirror"]
        is_active = {"rim_active": rule.verdict(rim[key], others)}
        side = {"left_fraction": zoning.left_fractions[zone.lesion - 1]}
        verdicts[zone.lesion] = asymmetry(lesions[zone.lesion - 1], mirror, key) | is_active | side
    return verdicts


def _named_tacs(regions: list[Entry]) -> dict[str, np.ndarray]:
    """A name that another column has too is followed by its label."""
    names = ["reference", "frame_start", "frame_end", *(one.before["name"] for one in regions)]
    tacs = {}
    for one in regions:
        name, label = one.before["name"], one.before["label"]
        if one.tac.values is not None:
            tacs[f"{name} {label}" if names.count(name) > 1 else name] = one.tac.values
    return tacs


def values_alone(found: Measured, choice: ModelChoice) -> dict[tuple, float]:
    """The model's quantity for every row, without its error, and without the maps."""
    model = _model(found, scan_record(found.pvc.request.source), choice, Messages())[0]
    zoning = found.zoning
    entries = [*found.regions, *found.sets, *found.lesions, *zoning.entries, zoning.normal_white]
    tacs = {
        _identity(one.before): one.tac.values
        for one in entries
        if one and one.tac.values is not None
    }
    values = model.fit(np.array(list(tacs.values()), float).T)[0] if tacs else np.zeros(0)
    return dict(zip(tacs, values.tolist(), strict=True))


def with_raw_values(found: Quantities, raw: dict[tuple, float]) -> Quantities:
    """`raw` is what `values_alone` gives without PVC."""

    def joined(table: str) -> tuple[Row, ...]:
        return tuple(
            row | {found.raw_key: raw.get(_identity(row), np.nan)} for row in getattr(found, table)
        )

    regions, sets, lesions, zones = map(joined, TABLES)
    return replace(found, regions=regions, sets=sets, lesions=lesions, zones=zones)


def _identity(row: Row) -> tuple:
    return tuple(row.get(name) for name in ("label", "labels", "lesion", "zone"))
