"""Norms from controls that a script has quantified."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.group.covariates import Covariate
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.norms import FEWEST_CONTROLS, Norms
from napari_slmm.pipeline.steps.inputs import PathArgument
from napari_slmm.pipeline.steps.supervised import classes_of
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.quantification.quantities import Quantities


def learn_norms(
    controls: Iterable[Quantities | PathArgument],
    *,
    covariates: Mapping[str, Sequence[Any]] | None = None,
) -> Norms:
    """From one scan of each control: what `quantify` gave, or the folder that holds it.

    `covariates` has, by name, a number or a category for each control.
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
    return norms


def _measurement(control: Quantities | PathArgument) -> Measurement:
    if not isinstance(control, Quantities):
        if not (Path(control) / MANIFEST).is_file():
            raise InputError(f"{control} holds no {MANIFEST}. Quantify the control first.")
        return Measurement.read(Path(control))
    if control.grid is None:
        raise InputError("Norms are made from scans, and not from tables of curves.")
    classes = None
    # Without its scan, a control still has its values.
    with suppress(InputError):
        classes = classes_of(control)
    return Measurement.of(control.record, control.regions, classes)
