"""Statistics of few people: each region's mean and spread, z scores, and test-retest agreement.

A spread from six people is often half or twice the true one. So each is drawn towards that of the
regions with a like standard error (Smyth 2004). A new person's distance follows Student's t
(Crawford and Garthwaite 2006), and is given as the z that has the same tail.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from napari_slmm.core.errors import InputError

# The regions share a reference, and so their errors. All of them together are worth no more than
# this many further controls.
_MOST_BORROWED = 10.0
_FEWEST_POOLED = 8


@dataclass(frozen=True, eq=False)
class Regression:
    """For R regions, and a design with p columns, the first of which is 1."""

    count: np.ndarray
    coefficients: np.ndarray
    """(R, p)."""
    inverse: np.ndarray
    """(R, p, p), of the design's Gram matrix. NaN where the controls do not settle the fit."""
    sd: np.ndarray
    spread: np.ndarray
    """The SD with what it has borrowed, which has `freedom` degrees of freedom."""
    freedom: np.ndarray
    noise: np.ndarray
    """The controls' usual standard error."""

    @classmethod
    def of(
        cls, values: np.ndarray, errors: np.ndarray, design: np.ndarray, is_pooled: np.ndarray
    ) -> "Regression":
        """From `values` and `errors` (n, R), which may be NaN, and the `design` (n, p)."""
        known, filled = np.isfinite(values), np.nan_to_num(values)
        gram = np.einsum("nr,ni,nj->rij", known.astype(float), design, design)
        count = known.sum(axis=0)
        freedom = count - design.shape[1]
        inverse = np.linalg.pinv(gram, hermitian=True)
        inverse[(np.linalg.matrix_rank(gram, hermitian=True) < design.shape[1]) | (freedom < 1)] = (
            np.nan
        )
        coefficients = np.einsum("rij,jr->ri", inverse, design.T @ filled)
        squares = np.square(known * (filled - design @ coefficients.T)).sum(axis=0)
        variance = squares / np.maximum(freedom, 1)
        # The reference itself is 1 in everybody.
        variance[variance < 1e-12] = np.nan
        noise = np.square(np.nan_to_num(errors) * known).sum(axis=0) / np.maximum(count, 1)
        prior, borrowed = _prior(variance, freedom, noise, is_pooled & (variance > 0) & (noise > 0))
        spread = (borrowed * prior + freedom * variance) / np.maximum(borrowed + freedom, 1)
        roots = np.sqrt([variance, spread, noise])
        return cls(count, coefficients, inverse, roots[0], roots[1], borrowed + freedom, roots[2])

    def z_scores(self, values: np.ndarray, errors: np.ndarray, row: np.ndarray) -> np.ndarray:
        """(R,), for a person with this `row` of the design."""
        leverage = np.einsum("i,rij,j->r", row, self.inverse, row)
        # A scan that is noisier than the controls' strays further by chance.
        noisier = np.fmax(errors**2 - self.noise**2, 0)
        t = (values - self.coefficients @ row) / np.sqrt(self.spread**2 * (1 + leverage) + noisier)
        tail = np.maximum(special.stdtr(self.freedom, -np.abs(t)), 1e-300)
        return -np.sign(t) * special.ndtri(tail)


def _prior(
    variance: np.ndarray, freedom: np.ndarray, noise: np.ndarray, pooled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance that the `pooled` regions suggest for each, and its degrees of freedom."""
    prior, borrowed = np.zeros((2, len(variance)))
    if pooled.sum() < _FEWEST_POOLED:
        return prior, borrowed
    half = freedom[pooled] / 2
    logs = np.log(variance[pooled]) - special.digamma(half) + np.log(half)
    sizes = np.log(noise[pooled]) - np.log(noise[pooled]).mean()
    trend = logs.mean() + sizes * np.clip(sizes @ logs / (sizes @ sizes + 1e-9), 0, 1)
    # What chance does not explain of the scatter about the trend is the regions' own.
    own = np.var(logs - trend, ddof=2) - special.polygamma(1, half).mean()
    halves = np.geomspace(_MOST_BORROWED / 2, 0.05, 200)
    more = float(np.interp(own, special.polygamma(1, halves), halves))
    prior[pooled], borrowed[pooled] = np.exp(trend + special.digamma(more) - np.log(more)), 2 * more
    return prior, borrowed


@dataclass(frozen=True)
class Reliability:
    """What `reliability` gives.

    Attributes
    ----------
    people : int
        How many have both values.
    icc : float
        The one-way ICC(1,1) of Shrout and Fleiss.
    variability : float
        The mean of each person's absolute difference over their mean, in per cent.

    Examples
    --------
    >>> slmm.reliability(test, retest).variability
    """

    people: int
    icc: float
    variability: float


def reliability(first: ArrayLike, second: ArrayLike) -> Reliability:
    """Measure test-retest reliability.

    Parameters
    ----------
    first, second : array-like (n,)
        Each person's value in the two scans, in any unit. A person with a NaN is left out.

    Returns
    -------
    Reliability
        The ICC and the variability.

    Examples
    --------
    >>> slmm.reliability([1.1, 1.3, 1.2], [1.1, 1.4, 1.2]).icc
    """
    try:
        pairs = np.column_stack([np.array(one, float).ravel() for one in (first, second)])
    except (TypeError, ValueError) as error:
        raise InputError("Each of the two scans must have one number for each person.") from error
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if not len(pairs):
        return Reliability(0, np.nan, np.nan)
    means, gaps = pairs.mean(axis=1), np.diff(pairs)[:, 0]
    between = 2 * means.var(ddof=1) if len(pairs) > 1 else np.nan
    within = np.mean(gaps**2) / 2
    with np.errstate(all="ignore"):
        # The reference itself is 1 in everybody, but for rounding.
        icc = (between - within) / (between + within) if np.ptp(pairs) > 1e-9 else np.nan
        return Reliability(len(pairs), float(icc), float(100 * np.mean(np.abs(gaps / means))))
