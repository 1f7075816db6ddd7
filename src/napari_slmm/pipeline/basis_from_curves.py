"""A basis from a table of curves."""

from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from napari_slmm.basis.pca import fit_basis
from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.settings import Settings
from napari_slmm.core.timing import Timing, frame_weights
from napari_slmm.pipeline.steps.inputs import PathArgument


def basis_from_curves(
    curves: np.ndarray | PathArgument,
    timing: Timing | None = None,
    *,
    n_components: int = 1,
    nominal_rule: str = "minimum",
) -> Basis:
    """Learn the basis from a table with a column per curve, or an array (curves, frames).

    `timing` is used when the table has none of its own.
    """
    from napari_slmm.io.tables.curve_table import read_curves

    Settings(n_components=n_components, nominal_rule=nominal_rule)
    source = None
    messages: tuple[tuple[str, ...], ...] = ((), ())
    if isinstance(curves, str | PathLike):
        source = fspath(curves)
        table = read_curves(Path(source))
        curves, messages = np.array(list(table.curves.values())), ((table.note,), table.warnings)
        timing = (
            table.timing.shifted(-(table.about.injection_start or 0)) if table.timing else timing
        )
    curves = np.asarray(curves, dtype=float)
    if curves.ndim != 2 or not np.isfinite(curves).all() or not (curves > 0).any():
        raise InputError("The curves must be finite, not all zero, and shaped (curves, frames).")
    if timing is not None and len(timing) != curves.shape[1]:
        raise InputError(
            f"The curves have {curves.shape[1]} frames, and the timing has {len(timing)}."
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
