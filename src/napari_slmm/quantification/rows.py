"""The columns that a model gives to every table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_slmm.core.statistics import Z95
from napari_slmm.kinetics.base import KineticModel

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


def is_newest_column(name: str) -> bool:
    """Scripts may count on the places of all others, so these come last."""
    return name.endswith("_more_gray") or name.startswith("around_")


def in_released_order(row: Row) -> Row:
    return {name: row[name] for name in sorted(row, key=is_newest_column)}


def painted(regions: Sequence[Row], column: str, labels: np.ndarray) -> np.ndarray:
    """Each voxel gets its region's value, or 0 if its label has no row."""
    rows = sorted(regions, key=lambda row: row["label"])
    values = np.array([row.get(column, 0) for row in rows], np.float32)
    known = np.array([row["label"] for row in rows])
    at = np.searchsorted(known, labels).clip(max=len(known) - 1)
    return np.where(known[at] == labels, values[at], 0)
