"""The columns that a model gives to every table."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_slmm.core.statistics import Z95
from napari_slmm.kinetics.base import DVR, SUVR, VT, KineticModel

Row = dict[str, Any]


def estimate(values: Sequence[float] | np.ndarray, error: float, model: KineticModel) -> Row:
    """`values` are those of one TAC, as the model's fit gives them."""
    value, *others = map(float, values)
    row = with_error({model.quantity.key: value}, error, model)
    return row | dict(zip(model.parameters, others, strict=True))


def no_estimate(model: KineticModel) -> Row:
    return estimate(np.full(1 + len(model.parameters), np.nan), np.nan, model)


def with_error(row: Row, error: float, model: KineticModel) -> Row:
    key = model.quantity.key
    error = float(error) if np.isfinite(row[key]) else np.nan
    ends = {f"{key}_low": row[key] - Z95 * error, f"{key}_high": row[key] + Z95 * error}
    return row | {f"{key}_se": error} | ends


def more_gray_column(model: KineticModel) -> str:
    """That of the change in a value, were the anatomy to have a tenth more gray matter."""
    return f"{model.quantity.key}_more_gray"


_NEWEST = re.compile(
    r"\w+_more_gray|around_\w+|(k\d|kb|vb|r1)_se|aic|(bpnd|suvr|vt_fp)(_se|_low|_high)?"
    "|left_fraction"
)


def is_newest_column(name: str) -> bool:
    """Scripts may count on the places of all others, so these come last."""
    return bool(_NEWEST.fullmatch(name))


def finished(row: Row, model: KineticModel, free_fraction: float | None) -> Row:
    """With the columns that follow from the quantity's, and all in their released order."""
    key, ends = model.quantity.key, ("", "_se", "_low", "_high")
    if model.quantity is DVR:
        row = row | {f"bpnd{end}": row[key + end] - (end != "_se") for end in ends}
    elif model.quantity is SUVR:
        row = row | {f"suvr{end}": row[key + end] for end in ends}
    elif model.quantity is VT and free_fraction:
        row = row | {f"vt_fp{end}": row[key + end] / free_fraction for end in ends}
    return {name: row[name] for name in sorted(row, key=is_newest_column)}


def painted(regions: Sequence[Row], column: str, labels: np.ndarray) -> np.ndarray:
    """Each voxel gets its region's value, or 0 if its label has no row."""
    rows = sorted(regions, key=lambda row: row["label"])
    values = np.array([row.get(column, 0) for row in rows], np.float32)
    known = np.array([row["label"] for row in rows])
    at = np.searchsorted(known, labels).clip(max=len(known) - 1)
    return np.where(known[at] == labels, values[at], 0)
