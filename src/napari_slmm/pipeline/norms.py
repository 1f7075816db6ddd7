"""Normative data from controls that a script has quantified, and one scan's z scores."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.findings import Finding, Messages
from napari_slmm.core.wording import listed
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.norms import FEWEST_CONTROLS, Covariate, Norms
from napari_slmm.io.files import PathArgument
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row, painted
from napari_slmm.quantification.svca import classes_of


def learn_norms(
    controls: Iterable[Quantities | PathArgument],
    *,
    covariates: Mapping[str, Sequence[Any]] | None = None,
) -> Norms:
    """Make normative data from one scan of each control.

    Parameters
    ----------
    controls : iterable of Quantities or path
        What `quantify` gave for each, or the folder that holds it. They must have one
        protocol.
    covariates : dict of sequence, optional
        By name, a number or a category for each control.

    Returns
    -------
    Norms
        For the `norms` of `quantify`.

    Examples
    --------
    >>> norms = slmm.learn_norms(folders, covariates={"age": ages})
    >>> slmm.quantify(patient, reference_labels=[8, 47], norms=norms, covariates={"age": 54})
    """
    scans, covariates = [_measurement(one) for one in controls], covariates or {}
    for name, values in covariates.items():
        if len(values) != len(scans):
            raise InputError(
                f"There are {len(scans)} controls, and {len(values)} values of {name}."
            )
    for number, scan in enumerate(scans, 1):
        if how := scan.differences(scans[0].protocol, scans[0].regions):
            raise InputError(f"Control {number} is unlike the first: {'; '.join(how.values())}.")
    given = [{name: values[n] for name, values in covariates.items()} for n in range(len(scans))]
    are_enough = len(scans) >= FEWEST_CONTROLS
    terms = [Covariate.of(name, values) for name, values in covariates.items() if are_enough]
    norms = Norms.of(scans, given, terms)
    if len(set(norms.scans)) < len(scans):
        warn_all(["Some of the controls are copies of one scan, which narrows the norms."])
    for number, scan in enumerate(scans, 1):
        if said := scan.protocol.other_segmenter(norms.protocol):
            warn_all([f"Control {number} is unlike the first. {said}"])
    return norms


def _measurement(control: Quantities | PathArgument) -> Measurement:
    if not isinstance(control, Quantities):
        if not (Path(control) / MANIFEST).is_file():
            raise InputError(f"{control} holds no {MANIFEST}. Quantify the control first.")
        return Measurement.read(Path(control))
    if control.grid is None:
        raise InputError("Norms are made from scans, and not from tables of TACs.")
    classes = None
    # Without its scan, a control still has its values.
    with suppress(InputError):
        classes = classes_of(control)
    return Measurement.of(control.record, control.regions, classes)


def with_z_scores(found: Quantities, norms: Norms, given: Mapping[str, Any]) -> Quantities:
    """Against the controls, for a person with the `given` covariates."""
    scan = Measurement.of(found.record, found.regions)
    differences = scan.differences(norms.protocol, norms.atlas)
    # The first norms of a study cannot have SVCA as their reference, and are there for the classes.
    if (
        found.reference_kind == "svca"
        and "reference" in differences
        and "tracer" not in differences
    ):
        note = (
            f"There are no z scores, since {differences['reference']}. For those, quantify the "
            "study with SVCA, and run its group level again."
        )
        return replace(found, findings=(*found.findings, Finding("norms", "note", note)))
    if differences:
        raise InputError(f"The norms do not fit this scan: {'; '.join(differences.values())}.")
    if unused := {name.lower() for name in given} - {one.name.lower() for one in norms.covariates}:
        raise InputError(f"The norms do not depend on {listed(sorted(unused))}.")
    scores = norms.z_scores(scan, given)
    regions = tuple(row | {"z_score": scores.get(row["label"], np.nan)} for row in found.regions)
    adjusted = f", given {listed(one.name for one in norms.covariates)}" if norms.covariates else ""
    messages = Messages(list(found.findings))
    messages.warn("norms", *norms.warnings(given), *_warnings(scan, norms, scores))
    messages.note("norms", f"z scores are against {len(norms.scans)} controls{adjusted}.")
    return replace(
        found,
        regions=regions,
        z_score=_painted_on_the_brain(found, regions),
        findings=tuple(messages.findings),
        methods=f"{found.methods} Regional z scores were taken against {len(norms.scans)} "
        f"controls{adjusted}.",
    )


def _painted_on_the_brain(found: Quantities, regions: tuple[Row, ...]) -> np.ndarray | None:
    if found.atlas is None:
        return None
    outside = outside_the_brain(row["label"] for row in regions)
    brain = tuple(row for row in regions if row["label"] not in outside)
    return np.nan_to_num(painted(brain, "z_score", found.atlas))


def _warnings(scan: Measurement, norms: Norms, scores: dict[int, float]) -> list[str]:
    warnings = list(filter(None, [scan.protocol.other_segmenter(norms.protocol)]))
    if scan.fingerprint and scan.fingerprint in norms.scans:
        warnings.append(
            "This scan is one of the controls, which draws its z scores towards 0. The group level "
            "scores a control against the others."
        )
    if bool(scan.protocol.tracer) != bool(norms.protocol.tracer):
        named = scan.protocol.tracer or norms.protocol.tracer
        warnings.append(f"Only one of the scan and the norms names its tracer. Are both {named}?")
    outside = outside_the_brain(scores)
    known = np.array([z for label, z in scores.items() if label not in outside and z == z])
    if len(known) >= 10 and (fraction := np.mean(np.abs(known) > 2)) > 0.5:
        warnings.append(
            f"{fraction:.0%} of the regions differ from the controls'. Unless the disease is that "
            "widespread, the reference or the scanner differs from theirs."
        )
    return warnings
