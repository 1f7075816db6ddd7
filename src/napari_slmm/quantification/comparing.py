"""Several models of the same TACs, side by side."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.findings import Messages
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row


def with_models(found: Quantities, others: list[Quantities]) -> Quantities:
    """With the table of `models`: a row for each model of each lesion, region and set."""
    if not others:
        return found
    runs, rows = [found, *others], []
    frames = [_fitted_frames(one) for one in runs]
    for table in ("lesions", "regions", "sets"):
        for alike in zip(*(getattr(one, table) for one in runs), strict=True):
            aics = np.array([row.get("aic", np.nan) for row in alike])
            for run, row, own in zip(runs, alike, frames, strict=True):
                rivals = aics[[one == own for one in frames]]
                rows.append(_row(run, row, len(own), rivals[np.isfinite(rivals)]))
    messages = Messages(list(found.findings))
    if len(set(frames)) > 1:
        messages.note(
            "model",
            "An AIC compares only with those of the same frames, so models that start at a t* have "
            "Akaike weights of their own.",
        )
    for one in others:
        new = [text for text in one.warnings if text not in found.warnings]
        messages.note("model", *(f"Of {one.model.name}, for comparison: {text}" for text in new))
    return replace(found, models=tuple(rows), findings=tuple(messages.findings))


def _fitted_frames(found: Quantities) -> tuple[int, ...]:
    model = found.model
    with np.errstate(all="ignore"):
        fitted = model.predicted(model.in_time(np.column_stack(list(found.curves.values()))))
    return tuple(np.flatnonzero(np.isfinite(fitted).any(axis=1) & (model.weight > 0)).tolist())


def _row(found: Quantities, row: Row, n_frames: int, rivals: np.ndarray) -> Row:
    aic, weight = row.get("aic", np.nan), np.nan
    if np.isfinite(aic) and len(rivals) > 1:
        weight = np.exp((rivals.min() - aic) / 2) / np.exp((rivals.min() - rivals) / 2).sum()
    return {
        "name": found.name_of(row),
        "model": found.model.name,
        "quantity": found.quantity,
        **{f"value{end}": row[found.key + end] for end in ("", "_se", "_low", "_high")},
        "frames": n_frames,
        "aic": aic,
        "akaike_weight": float(weight),
        "fit_caveat": row["fit_caveat"],
    }
