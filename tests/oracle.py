"""SLMM written equation by equation in float64, against which the fast solver is checked."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

GAMMA = 0.99


def project_on_simplex(columns):
    ordered = -np.sort(-columns, axis=0)
    levels = (np.cumsum(ordered, axis=0) - 1) / np.arange(1, len(columns) + 1)[:, None]
    last = (ordered > levels).sum(axis=0) - 1
    return np.maximum(columns - levels[last, np.arange(columns.shape[1])], 0)


@dataclass
class Oracle:
    """Y is (L, N) over the voxels of `mask`, and `sigma` the PSF's in voxels."""

    Y: np.ndarray
    mask: np.ndarray
    sigma: np.ndarray
    M0: np.ndarray
    V: np.ndarray
    alpha: float = 0.01
    beta: float = 0.01
    lambda_: float = 0.02

    def images(self, X):
        images = np.zeros((len(X), *self.mask.shape))
        images[:, self.mask] = X
        return images

    def H(self, X):
        return ndimage.gaussian_filter(self.images(X), (0, *self.sigma), truncate=3.5)[:, self.mask]

    def differences(self, A):
        """A S along each axis, and 0 where a difference would cross the mask's edge."""
        for axis in range(3):
            both = np.delete(self.mask, 0, axis) & np.delete(self.mask, -1, axis)
            yield axis, np.diff(self.images(A), axis=axis + 1) * both

    def residual(self, M, A, B):
        return self.H(M @ A) + self.H(A[0] * (self.V @ B)) - self.Y

    def smooth_part(self, M, A, B):
        return (
            np.sum(self.residual(M, A, B) ** 2) / 2
            + self.alpha / 2 * sum(np.sum(d**2) for _, d in self.differences(A))
            + self.beta / 2 * np.sum((M - self.M0) ** 2)
        )

    def objective(self, M, A, B):
        return self.smooth_part(M, A, B) + self.lambda_ * np.abs(B).sum()

    def gradient_M(self, M, A, B):
        return self.residual(M, A, B) @ self.H(A).T + self.beta * (M - self.M0)

    def gradient_A(self, M, A, B):
        back = self.H(self.residual(M, A, B))
        gradient = M.T @ back
        gradient[0] += np.sum(self.V @ B * back, axis=0)
        for axis, d in self.differences(A):
            gradient -= self.alpha * np.diff(d, axis=axis + 1, prepend=0, append=0)[:, self.mask]
        return gradient

    def gradient_B(self, M, A, B):
        return A[0] * (self.V.T @ self.H(self.residual(M, A, B)))

    def steps(self, M, A, B):
        """(M, A, B) after each block of one PALM iteration."""
        moving = slice(1 if len(B) else 0, None)
        AH = self.H(A[moving])
        step = GAMMA / (np.linalg.norm(AH @ AH.T, 2) + self.beta)
        moved = np.maximum(M - step * self.gradient_M(M, A, B), 0)
        M = np.hstack([M[:, : moving.start], moved[:, moving]])
        yield M, A, B
        reach = np.linalg.norm(M, 2) + np.linalg.norm(self.V @ B, axis=0).max()
        step = GAMMA / (reach**2 + 4 * self.alpha * np.sum(np.array(self.mask.shape) > 1))
        A = project_on_simplex(A - step * self.gradient_A(M, A, B))
        yield M, A, B
        if len(B):
            step = GAMMA / (np.linalg.norm(self.V, 2) * A[0].max()) ** 2
            yield M, A, np.maximum(B - step * (self.gradient_B(M, A, B) + self.lambda_), 0)

    def iterate(self, M, A, B):
        return list(self.steps(M, A, B))[-1]
