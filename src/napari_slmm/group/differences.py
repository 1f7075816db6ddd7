"""Differences between groups, with confidence intervals, effect sizes and corrected p values.

A disease makes people more unlike each other, so each group keeps its own variance. Without
covariates, the test is Welch's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_slmm.core.statistics import Z95


class Difference(NamedTuple):
    """With 95 % confidence intervals. `effect_size` is Hedges' g, and `p` is two-sided."""

    people: int
    people_against: int
    mean: float = np.nan
    mean_against: float = np.nan
    difference: float = np.nan
    difference_low: float = np.nan
    difference_high: float = np.nan
    effect_size: float = np.nan
    effect_size_low: float = np.nan
    effect_size_high: float = np.nan
    p: float = np.nan


# Of the values' own size: the reference is 1 in everybody, but for rounding.
_NO_SPREAD = 1e-7


def between(values: np.ndarray, is_own: np.ndarray, covariates: np.ndarray) -> Difference:
    """Those of the `values` (n,) that `is_own` marks less the rest, given `covariates` (n, c)."""
    known = np.isfinite(values)
    values, is_own = values[known], is_own[known]
    groups = (is_own, ~is_own)
    means = (float(values[one].mean()) if one.any() else np.nan for one in groups)
    found = Difference(int(is_own.sum()), int((~is_own).sum()), *means)
    others = np.column_stack([np.ones(len(values)), covariates[known]])
    design = np.column_stack([is_own, others])
    if min(found[:2]) < 2 or np.linalg.matrix_rank(design) == np.linalg.matrix_rank(others):
        return found
    solver = np.linalg.pinv(design)
    weights, squares = solver[0], np.square(values - design @ (solver @ values))
    left = 1 - np.einsum("ij,ji->i", design, solver)
    freedoms = np.array([left[one].sum() for one in groups])
    if freedoms.min() < 0.5 or np.sqrt(squares.mean()) <= _NO_SPREAD * np.abs(values).mean():
        return found
    parts = np.array([squares[one].sum() * np.square(weights[one]).sum() for one in groups])
    parts /= freedoms
    return _tested(
        found,
        float(weights @ values),
        error=np.sqrt(parts.sum()),
        freedom=parts.sum() ** 2 / np.sum(parts**2 / freedoms),
        sd=np.sqrt(squares.sum() / freedoms.sum()),
        freedom_of_sd=freedoms.sum(),
    )


def within(own: np.ndarray, other: np.ndarray) -> Difference:
    """Each person's `own` (n,) less their `other`. The effect size is in SDs of that difference."""
    known = np.isfinite(own + other)
    count, gaps = int(known.sum()), (own - other)[known]
    if not count:
        return Difference(0, 0)
    found = Difference(count, count, float(own[known].mean()), float(other[known].mean()))
    if count < 2 or (sd := gaps.std(ddof=1)) <= _NO_SPREAD * abs(found.mean):
        return found._replace(difference=float(gaps.mean()))
    return _tested(
        found,
        float(gaps.mean()),
        error=sd / np.sqrt(count),
        freedom=count - 1,
        sd=sd,
        freedom_of_sd=count - 1,
    )


def _tested(
    found: Difference,
    difference: float,
    *,
    error: float,
    freedom: float,
    sd: float,
    freedom_of_sd: float,
) -> Difference:
    reach = special.stdtrit(freedom, 0.975) * error
    # Hedges 1981. An SD from few people is too small on average, and uncertain.
    size = difference / sd * (1 - 3 / (4 * freedom_of_sd - 1))
    size_reach = Z95 * np.sqrt((error / sd) ** 2 + size**2 / (2 * freedom_of_sd))
    figures = (
        *(difference, difference - reach, difference + reach),
        *(size, size - size_reach, size + size_reach),
        2 * special.stdtr(freedom, -abs(difference) / error),
    )
    return Difference._make([*found[:4], *map(float, figures)])


def corrected(p_values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """By Holm for the family-wise error, and by Benjamini and Hochberg for false discoveries."""
    from scipy.stats import false_discovery_control

    p = np.array(p_values, float)
    order = np.argsort(p)[: np.isfinite(p).sum()]
    holm, rate = np.full((2, len(p)), np.nan)
    if order.size:
        holm[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
        rate[order] = false_discovery_control(p[order])
    return holm, rate
