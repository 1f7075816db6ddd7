"""A basis: learnt from the scan, simulated, or from a table of TACs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.option import takes
from napari_slmm.core.progress import Listener, reporting_to
from napari_slmm.core.settings import SETTING_OPTIONS, Settings
from napari_slmm.core.timing import Timing, frame_weights
from napari_slmm.io.files import PathArgument
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import ScanArgument, VolumeArgument
from napari_slmm.pipeline.steps.basis import learn
from napari_slmm.pipeline.steps.prepare import prepare
from napari_slmm.unmixing.basis import fit_basis


@takes(SETTING_OPTIONS)
def learn_basis(
    scan: ScanArgument,
    roi: VolumeArgument | None = None,
    *,
    mask: VolumeArgument | None = None,
    tissue_maps: Mapping[str, VolumeArgument] | None = None,
    anatomy: VolumeArgument | None = None,
    atlas: VolumeArgument | None = None,
    settings: Settings | PathArgument | None = None,
    progress: Listener | None = None,
    **options: Any,
) -> Basis:
    """Learn the basis by PCA of the TACs in the lesion mask, or in the region of high uptake.

    Parameters
    ----------
    {scan}
    {roi}
    {mask}
    {tissue_maps}
    {anatomy}
    {atlas}
    {settings}
    {progress}
    {options}

    Returns
    -------
    Basis
        In the scan's units and on its frames.

    Examples
    --------
    >>> basis = slmm.learn_basis("pet.nii.gz", "lesion.nii.gz", fwhm=6)
    >>> basis.save("basis.json")
    """
    with reporting_to(progress), quiet_blas:
        scan = inputs.as_scan(scan)
        sources = inputs.as_images(
            scan, tissue_maps, roi=roi, mask=mask, anatomy=anatomy, atlas=atlas
        )
        prepared = prepare(scan, sources, inputs.as_settings(settings, options))
        basis = learn(prepared)
    warn_all([*prepared.messages.warnings, *basis.warnings])
    return basis


_SIMULATED_TACS = 200


@documented
def simulate_basis(
    timing: Timing | ScanArgument,
    *,
    k3: tuple[float, float] = (0.08, 0.22),
    k4: float | tuple[float, float] = 0.04,
    k1: float = 0.16,
    k2: float = 0.13,
    blood: PathArgument | Sequence[PathArgument] | None = None,
    blood_column: str | None = None,
    n_components: int = 1,
    nominal_rule: str = "minimum",
) -> Basis:
    """Learn the basis from TACs of the two-tissue compartment model, over a range of k3.

    Parameters
    ----------
    timing : Timing, Scan or path
        The frames in seconds from the injection, or a scan or sidecar that has them.
    k3 : tuple of 2 floats, optional
        The lowest and highest k3, in 1/min.
    k4 : float or tuple of 2 floats, optional
        One k4, or its range, in 1/min.
    k1 : float, optional
        K1, in mL/cm3/min.
    k2 : float, optional
        In 1/min.
    blood : path or list of paths, optional
        A measured input function. By default it is a built-in one, shaped like a TSPO
        tracer's.
    blood_column : str, optional
        The heading of the column with the activity in plasma, if that is not recognised.
    {n_components}
    {nominal_rule}

    Returns
    -------
    Basis
        It is scaled to a scan when that is unmixed with it.

    Examples
    --------
    >>> basis = slmm.simulate_basis("pet.json", k3=(0.05, 0.2))
    """
    from napari_slmm.core.blood import InputFunction
    from napari_slmm.io.loading import existing
    from napari_slmm.io.tables.blood.reading import read_blood
    from napari_slmm.kinetics.blood.input_function import measured_input
    from napari_slmm.simulation.kinetics import two_tissue_tac

    Settings(n_components=n_components, nominal_rule=nominal_rule)
    frames, injection, warnings = _frames(timing)
    if frames is None:
        raise InputError("Simulating TACs needs the scan's frame timing, and it has none.")
    if np.shape(k3) != (2,) or not 0 <= k3[0] < k3[1]:
        raise InputError(f"k3 must be a range from low to high, not {k3}.")
    driver, used, source = InputFunction.built_in(), "The input is the built-in one.", None
    if blood is not None:
        paths = existing(blood)
        measured = measured_input(read_blood(paths, injection, blood_column), frames)
        driver, used, source = measured.function, measured.note, fspath(paths[0])
        warnings += measured.warnings
    elif blood_column:
        raise InputError("A column of the blood table was chosen, but no table.")
    k3_values = np.linspace(*k3, _SIMULATED_TACS)
    # Golden-ratio steps spread k4 evenly over every part of the range of k3.
    k4_values = np.min(k4) + np.ptp(k4) * (np.arange(_SIMULATED_TACS) * 0.6180339887 % 1)
    pairs = zip(k3_values, k4_values, strict=True)
    tacs = np.array([two_tissue_tac(driver, frames, k1, k2, *pair) for pair in pairs])
    if not tacs.any():
        raise InputError("The input function is zero throughout the scan.")
    note = f"The basis was simulated with K1 {k1:g}, k2 {k2:g}, k3 {k3} and k4 {k4} per minute."
    basis = fit_basis(tacs, frames.frame_duration, n_components, nominal_rule)
    warn_all(warnings)
    return replace(
        basis,
        timing=frames,
        origin="simulation",
        source=source,
        notes=(note, used),
        warnings=warnings,
    )


def _frames(timing: Timing | ScanArgument) -> tuple[Timing | None, float | None, tuple[str, ...]]:
    """The frames from the injection, that injection from BIDS's TimeZero if known, and warnings."""
    from napari_slmm.io.loading import read_timing
    from napari_slmm.kinetics.blood.arterial import is_bids_clock

    if isinstance(timing, Timing):
        return timing, None, ()
    if isinstance(timing, str | PathLike) and Path(timing).suffix.lower() == ".json":
        sidecar = read_timing(timing)
        return sidecar.since_injection, sidecar.injection_start, sidecar.warnings
    scan = inputs.as_scan(timing)
    is_bids = is_bids_clock(scan.source) and "timing" not in scan.load_options
    return scan.since_injection, scan.injection_start if is_bids else None, ()


@documented
def basis_from_curves(
    curves: np.ndarray | PathArgument,
    timing: Timing | None = None,
    *,
    n_components: int = 1,
    nominal_rule: str = "minimum",
) -> Basis:
    """Learn the basis from given TACs of specific binding.

    Parameters
    ----------
    curves : path or ndarray (n, L)
        A table with a column for each TAC, or an array with a row for each, in any unit of
        activity.
    timing : Timing, optional
        The frames in seconds from the injection, if the table has none.
    {n_components}
    {nominal_rule}

    Returns
    -------
    Basis
        It is interpolated and scaled to a scan when that is unmixed with it.

    Examples
    --------
    >>> basis = slmm.basis_from_curves("lesion_tacs.tsv")
    """
    from napari_slmm.io.tables.tacs import read_tacs

    Settings(n_components=n_components, nominal_rule=nominal_rule)
    source = None
    messages: tuple[tuple[str, ...], ...] = ((), ())
    if isinstance(curves, str | PathLike):
        source = fspath(curves)
        table = read_tacs(Path(source))
        curves, messages = np.array(list(table.tacs.values())), ((table.note,), table.warnings)
        timing = (
            table.timing.shifted(-(table.about.injection_start or 0)) if table.timing else timing
        )
    curves = np.asarray(curves, dtype=float)
    if curves.ndim != 2 or not np.isfinite(curves).all() or not (curves > 0).any():
        raise InputError("The TACs must be finite, not all zero, and shaped (TACs, frames).")
    if timing is not None and len(timing) != curves.shape[1]:
        raise InputError(
            f"The TACs have {curves.shape[1]} frames, and the timing has {len(timing)}."
        )
    basis = fit_basis(curves, frame_weights(timing, curves.shape[1]), n_components, nominal_rule)
    return replace(
        basis,
        timing=timing,
        origin="curves",
        source=source,
        notes=messages[0],
        warnings=messages[1],
    )
