"""The default's objective and its step, in plain float64, against which its solver is checked."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_slmm.unmixing.auto.varying import Problem


def huber(length, knee):
    return np.where(length < knee, length**2 / 2, knee * (length - knee / 2))


def huber_weight(length, knee):
    """The slope over the length, which is the curvature of the parabola that lies above."""
    return knee / np.maximum(length, knee)


def project_on_simplex(values, steps):
    """The nearest point of the simplex to each column, in the metric of 1 / steps."""
    low, high = ((values - 1) / steps).min(axis=0), (values / steps).max(axis=0)
    for _ in range(200):
        level = (low + high) / 2
        is_over = np.maximum(values - level * steps, 0).sum(axis=0) > 1
        low, high = np.where(is_over, level, low), np.where(is_over, high, level)
    return np.maximum(values - level * steps, 0)


@dataclass
class VaryingOracle:
    """For abundances t (K, N) and deviations d (F, D, N). `sigma` is the PSF's, in voxels."""

    problem: Problem
    Y: np.ndarray
    weights: np.ndarray
    sigma: np.ndarray

    def H(self, X):
        mask = self.problem.domain.mask
        images = np.zeros((len(X), *mask.shape))
        images[:, mask] = X
        return ndimage.gaussian_filter(images, (0, *self.sigma), truncate=3.5)[:, mask]

    def tissue_curves(self, d):
        """(K, R, N): m + o + d."""
        p = self.problem
        curves = np.repeat(p.tacs.T[:, :, None].astype(float), p.domain.size, axis=2)
        curves[p.varying, : d.shape[1]] += p.offsets + d
        return curves

    def image(self, t, d):
        return np.einsum("kn,krn->rn", t, self.tissue_curves(d))

    def smoothed_fields(self, t, d):
        """Each (rows, N) that is penalised for roughness, with the size of a unit of each row."""
        p = self.problem
        return [(row[None], np.ones(1)) for row in t - p.prior] + [(one, p.units) for one in d]

    def differences(self, field, units):
        """(rows, 6, N) to each neighbour, and (6, N) their lengths."""
        gaps = field[:, None] - field[:, self.problem.domain.neighbours]
        return gaps, np.linalg.norm(gaps / units[:, None, None], axis=0)

    def objective(self, t, d):
        p = self.problem
        value = np.sum(self.weights * (self.H(self.image(t, d)) - self.Y) ** 2) / 2
        value += np.sum(p.trust / 2 * (t - p.prior) ** 2 + p.cost * t)
        for field, strength, knee in zip(
            self.smoothed_fields(t, d), p.strengths, p.knees, strict=True
        ):
            lengths = self.differences(*field)[1]
            # Each pair is met from both sides.
            value += strength * np.sum(p.links * huber(lengths, knee)) / 2
        mu = p.restraint[:, None] * p.ridge[:, None]
        return value + np.sum(mu * (d / p.units[:, None]) ** 2) / 2

    def penalty_terms(self, t, d):
        """The penalties' gradient and their bound on the curvature, each as (for t, for d)."""
        p, k = self.problem, len(t)
        slopes, bends = [], []
        for (field, units), strength, knee in zip(
            self.smoothed_fields(t, d), p.strengths, p.knees, strict=True
        ):
            gaps, lengths = self.differences(field, units)
            weight = strength * p.links * huber_weight(lengths, knee) / units[:, None, None] ** 2
            slopes.append(np.sum(weight * gaps, axis=1))
            bends.append(2 * weight.sum(axis=1))
        stiffness = p.restraint[:, None] * (p.ridge / p.units**2)[:, None]
        slope_t = np.vstack(slopes[:k]) + p.trust * (t - p.prior) + p.cost
        gradient = (slope_t, np.array(slopes[k:]) + stiffness * d)
        return gradient, (np.vstack(bends[:k]) + p.trust, np.array(bends[k:]) + stiffness)

    def gradient(self, t, d):
        back = self.H(self.weights * (self.H(self.image(t, d)) - self.Y))
        for_t, for_d = self.penalty_terms(t, d)[0]
        return (
            for_t + np.einsum("krn,rn->kn", self.tissue_curves(d), back),
            for_d + t[self.problem.varying, None] * back[: d.shape[1]],
        )

    def step(self, t, d, caution=1.5):
        p = self.problem
        centre = p.tacs[:, p.varying].mean(axis=1)
        contrast = np.sum((self.tissue_curves(d) - centre[:, None]) ** 2, axis=1)
        bend_t, bend_d = self.penalty_terms(t, d)[1]
        step_t = 1 / (2 * caution * (contrast + 1) + bend_t)
        step_d = 1 / (caution * np.abs(t[p.varying, None]) + bend_d)
        gradient_t, gradient_d = self.gradient(t, d)
        return project_on_simplex(t - step_t * gradient_t, step_t), d - step_d * gradient_d

    def fista(self, t, d, iterations):
        point, speed = (t, d), 1.0
        for _ in range(iterations):
            new = self.step(*point)
            next_speed = (1 + np.sqrt(1 + 4 * speed**2)) / 2
            momentum = (speed - 1) / next_speed
            point = [now + momentum * (now - old) for now, old in zip(new, (t, d), strict=True)]
            (t, d), speed = new, next_speed
        return t, d
