"""Data terms: how far the blurred model W C H lies from the scan, over the mask."""

import numpy as np

from napari_slmm.kernels import loops
from napari_slmm.kernels.domain import as_rows, combine
from napari_slmm.kernels.threads import run_split
from napari_slmm.preparation.noise import sample

_NO_ROWS = np.empty((0, 0), np.float32)


def residual_sums(
    data: np.ndarray,
    curves: np.ndarray,
    blurred: np.ndarray,
    pull: np.ndarray = _NO_ROWS,
    *,
    with_maps: bool = False,
) -> np.ndarray:
    """For R = TACs @ blurred - data: |R|^2 by frame, then R blurred' if `with_maps`."""
    n_chunks = loops.count_chunks(data.shape[1])
    sums = np.empty((n_chunks, len(data), 1 + with_maps * len(blurred)))
    run_split(loops.fit_residual, n_chunks, data, as_rows(curves), as_rows(blurred), pull, sums)
    return sums.sum(axis=0)


def gram(rows: np.ndarray) -> np.ndarray:
    """Rows @ rows', summed in float64."""
    return residual_sums(rows, 2 * np.eye(len(rows)), rows, with_maps=True)[:, 1:]


class LeastSquares:
    """Half the squared residual, for the TACs W = [M V] (L, P).

    With W = Q T, the misfit is that of T C H to Q'Y, plus a constant. So no step handles more
    than P rows, however many frames there are.
    """

    curvature = 1.0

    def __init__(self, data: np.ndarray, curves: np.ndarray) -> None:
        self._data, self._curves = data, curves
        orthonormal, self._reduced_curves = np.linalg.qr(curves)
        self._reduced_data = combine(orthonormal.T, data)
        self._constant: float | None = None

    def pull(self, blurred: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The gradient with respect to `blurred`, which is C H."""
        residual_sums(self._reduced_data, self._reduced_curves, blurred, out)
        return out

    def value(self, blurred: np.ndarray) -> float:
        reduced = residual_sums(self._reduced_data, self._reduced_curves, blurred).sum()
        if self._constant is None:
            self._constant = residual_sums(self._data, self._curves, blurred).sum() - reduced
        return float(reduced + self._constant) / 2


class WeightedSquares:
    """Half the squared residual, for orthonormal TACs, with a weight of at most 1 per voxel.

    `reduced` (R, N) is the scan along those TACs. What they cannot reach is a constant, and
    is left out.
    """

    curvature = 1.0

    def __init__(self, reduced: np.ndarray, weights: np.ndarray) -> None:
        self._reduced, self._weights = reduced, weights

    def pull(self, blurred: np.ndarray, out: np.ndarray) -> np.ndarray:
        def pull_part(first: int, last: int) -> None:
            part = np.s_[..., first:last]
            np.subtract(blurred[part], self._reduced[part], out=out[part])
            out[part] *= self._weights[part]

        run_split(pull_part, out.shape[1], least=out.shape[1])
        return out

    def value(self, blurred: np.ndarray) -> float:
        squares = np.square(blurred - self._reduced).sum(axis=0)
        return float((squares * self._weights).sum(dtype=float)) / 2


class BetaDivergence:
    """The beta-divergence d(y + s | x + s): Kullback-Leibler at 1, Itakura-Saito at 0.

    The shift s of each frame lifts all but its lowest 0.1 % of values above zero, as in the
    shifted-Poisson model, and those are clipped. Each frame is scaled so that a voxel of mean
    activity weighs what it does in least squares.
    """

    def __init__(
        self, data: np.ndarray, curves: np.ndarray, beta: float, weights: np.ndarray
    ) -> None:
        self._weights = weights
        self._data, self._curves, self._beta = data, as_rows(curves), beta
        some = sample(data)
        level = np.maximum(some.mean(axis=1), 0)
        shift = np.maximum(np.maximum(0.25 * level, -np.quantile(some, 0.001, axis=1)), 1e-3)
        self._shift = as_rows(shift[:, None])
        self._level = as_rows((level + shift)[:, None])
        self.curvature = 2.0 ** (2 - beta)

    def _blocks(self, blurred: np.ndarray) -> list[slice]:
        step = 4 * loops.CHUNK
        return [slice(low, low + step) for low in range(0, blurred.shape[1], step)]

    def _relative(self, blurred: np.ndarray, block: slice) -> tuple[np.ndarray, np.ndarray]:
        model = (self._curves @ blurred[:, block] + self._shift) / self._level
        measured = (self._data[:, block] + self._shift) / self._level
        return np.maximum(model, 1e-2), np.maximum(measured, 1e-6)

    def pull(self, blurred: np.ndarray, out: np.ndarray) -> np.ndarray:
        blocks, back = self._blocks(blurred), (self._curves * self._level).T

        def pull_blocks(first: int, last: int) -> None:
            for block in blocks[first:last]:
                x, y = self._relative(blurred, block)
                out[:, block] = back @ ((x - y) * x ** (self._beta - 2)) * self._weights[block]

        run_split(pull_blocks, len(blocks))
        return out

    def value(self, blurred: np.ndarray) -> float:
        beta, total = self._beta, 0.0
        for block in self._blocks(blurred):
            x, y = self._relative(blurred, block)
            if beta == 1:
                gap = y * np.log(y / x) - y + x
            elif beta == 0:
                gap = y / x - np.log(y / x) - 1
            else:
                gap = y**beta + (beta - 1) * x**beta - beta * y * x ** (beta - 1)
                gap /= beta * (beta - 1)
            total += (gap * self._weights[block]).sum(axis=1, dtype=float) @ self._level[:, 0] ** 2
        return float(total)


Misfit = WeightedSquares | BetaDivergence
