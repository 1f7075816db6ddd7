"""Fitting a TAC to each region: ours, and the geometric transfer matrix (GTM)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_slmm.core.progress import report
from napari_slmm.core.regions import GRAY, MORE_GRAY, WHITE, Compartments, RegionalFit
from napari_slmm.core.threads import beside, in_parallel
from napari_slmm.kernels.domain import as_rows
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.pvc import forward
from napari_slmm.pvc.design import Design, View
from napari_slmm.pvc.shrinkage import FREE, Cells, Effects, inverse, posterior, roughness
from napari_slmm.pvc.warp import Displacement, Warp, along, displaced, gradient

# Directions in time: those that place the labels and measure the PSF, those whose errors are
# measured one by one, and those from which the noise of all the rest is measured.
_GUIDING = 2
_LEADING = 4
_QUIET = 3
# The SD of a kind's TACs under the prior, along each leading direction
# and along the rest, as a fraction of the brain's TAC.
_GUESSES = (0.07, 0.02, 0.01, 0.01, 0.002)
# The PSF's relative standard error: the spread of the measured width on simulated heads.
_PSF_UNCERTAINTY = 0.04
# The image is linear in the PSF's width while that changes by less than this fraction.
_LINEAR = 0.1
# Of the relative change in the PSF's variance.
_STEP_LIMITS = (-0.6, 1.0)
_MOST_ROUNDS = 6
_VESSEL_SDS = 4.0
# In mm: about the size of a gland or an unmarked lesion.
_MISFIT_FWHM = 8.0
# What the model misses follows the anatomy, so it adds this many times as much variance as it does
# when mirrored. Measured on the twins of development.
_ALIGNED = 1.55


@dataclass(frozen=True, eq=False)
class Blur:
    """The PSF's FWHM along z, y and x. Unless it `is_stated`, it is where the fit sets out."""

    widths: np.ndarray
    is_stated: bool
    has_tail: bool = True
    """Whether a tail is measured. The GTM, as the field has it, knows only a Gaussian."""


def fit_regions(
    view: View, compartments: Compartments, blur: Blur, motion: np.ndarray, blood: np.ndarray | None
) -> tuple[RegionalFit, float, Displacement]:
    """The fit, the factor by which the scan's blur is wider than `blur`, and u.

    It minimises

        1/2 sum_n w_n |y_n - (M + u . grad M)_n - v_n c|^2 / kappa  +  priors on b and on u

    where M = H S B b is the blurred image of the effects b, u is the labels' smooth displacement,
    H has a free width and tail, and v is the map of large vessels, whose TAC c is free.
    `blood` (L,) finds that map. kappa is measured for each direction in time, and so are the priors
    on b (`shrinkage.posterior`).
    """
    effects = Effects.nested(compartments, view.voxel_ml)
    cells = Cells.of(compartments, effects, view)
    solver = _Solver(view, cells.parts, cells.effects, blur.widths)
    if blood is not None and blood.any():
        solver.find_vessels(blood / view.scale)
    fit, factor = solver.solve(blur, motion, Warp(view.domain))
    return cells.joined(fit), factor, Displacement(view.domain, solver.shift)


def fit_gtm(
    view: View, compartments: Compartments, blur: Blur, motion: np.ndarray, *, has_zones: bool
) -> tuple[RegionalFit, float]:
    """Least squares on the blurred regions: the symmetric GTM (Sattarivand et al. 2012)."""
    effects = Effects.flat(compartments, view.voxel_ml, has_zones=has_zones)
    cells = Cells.of(compartments, effects, view)
    fit, factor = _Solver(view, cells.parts, cells.effects, blur.widths).solve(blur, motion, None)
    return cells.joined(fit), factor


def _regressed(rows: np.ndarray, on: np.ndarray, weights: np.ndarray) -> float:
    weighted = weights * on
    return float(np.vdot(weighted, rows) / (np.vdot(weighted, on) + 1e-20))


class _Solver:
    def __init__(
        self, view: View, compartments: Compartments, effects: Effects, psf: np.ndarray
    ) -> None:
        self._view, self._compartments, self._effects = view, compartments, effects
        self._packed = compartments.fractions[np.flatnonzero(view.domain.mask)]
        self._loadings = sparse.csr_array(effects.loadings.astype(np.float32))
        self._fractions = self._packed @ self._loadings
        self.shift = np.zeros((3, view.domain.size), np.float32)
        self._psf_shape = np.zeros(2)
        self._vessels: tuple[np.ndarray, np.ndarray] | None = None
        tacs = view.data.at(sample(sample(np.flatnonzero(view.brain)))).astype(float)
        self._level = max(float(np.linalg.norm(tacs.mean(axis=1))), 1e-9)
        in_brain = (
            self._packed.T @ (view.brain * view.weights) / np.maximum(compartments.sizes, 1e-9)
        )
        # The compartments that are mostly brain, and in view, set the directions in time for all.
        self._informative = np.flatnonzero(in_brain >= min(0.5, in_brain.max()))
        self._blur_by(psf)
        self._directions = self._time_directions()

    def _blur_by(self, psf: np.ndarray) -> None:
        self._design = Design(self._fractions, self._view.domain, psf)
        self._gram = self._design.gram(self._view.weights)
        self._sums = self._design.project(self._view.data, self._view.weights)
        # Nested effects overlap, and an unseen one has no data: a weak ridge penalty makes both
        # well posed.
        pull = np.where(self._effects.group == FREE, 1e-6, 1e-3)
        self._inverse = inverse(self._gram + np.diag(pull + 1e-7 * np.diag(self._gram)))

    def _fitted(self, rows: np.ndarray) -> np.ndarray:
        """(P, R) by least squares."""
        return self._inverse @ self._design.project(rows, self._view.weights)

    def _unexplained(self, rows: np.ndarray) -> np.ndarray:
        return rows - self._design.image(self._fitted(rows))

    def _precisions(self, compartments: np.ndarray) -> np.ndarray:
        """Of some compartments' TACs by least squares, for white noise of unit variance."""
        loadings = self._loadings[compartments]
        return 1 / np.sum((loadings @ self._inverse) * loadings.toarray(), axis=1)

    def _time_directions(self) -> np.ndarray:
        """(L, L), orthonormal: the principal components of the TACs of the brain's compartments."""
        tacs = self._loadings[self._informative] @ (self._inverse @ self._sums)
        precisions = self._precisions(self._informative)
        # A large region counts no more than a middling one.
        weights = np.minimum(precisions, np.median(precisions))
        return np.linalg.eigh(tacs.T * weights @ tacs)[1][:, ::-1]

    def find_vessels(self, blood: np.ndarray) -> None:
        """Where the residual follows the part of the blood curve that tissue does not have."""
        view, tissue = self._view, self._directions[:, :_GUIDING]
        own = blood - tissue @ (tissue.T @ blood)
        if np.linalg.norm(own) < 0.05 * np.linalg.norm(blood):
            return
        fraction = self._unexplained(view.data.combined(own[None] / (own @ own)))[0]
        smooth = view.domain.blur(fraction * view.weights, self._design.psf / 2)
        is_sure = smooth > _VESSEL_SDS * robust_sd(sample(smooth[view.weights > 0]))
        if is_sure.any():
            near = view.domain.within_blur_of(is_sure, max(self._design.psf.max(), 1.0) / 2)
            vessels = np.maximum(smooth, 0) * near
            apart = self._unexplained(vessels[None])[0] * view.weights
            sums = in_parallel(lambda at: view.data[at : at + 1][0] @ apart, range(len(blood)))
            self._vessels = vessels, np.array(sums) / (apart @ vessels)

    def _along(self, directions: np.ndarray) -> np.ndarray:
        """(R, N): the scan without its vessels, along some directions (L, R)."""
        rows = self._view.data.combined(directions.T)
        if self._vessels is not None:
            vessels, tac = self._vessels
            for row, height in zip(rows, tac @ directions, strict=True):
                row -= np.float32(height) * vessels
        return rows

    def solve(self, blur: Blur, motion: np.ndarray, warp: Warp | None) -> tuple[RegionalFit, float]:
        guiding, factor = self._along(self._directions[:, :_GUIDING]), 1.0
        last_step, last_change = 0.0, 1.0
        for done in range(_MOST_ROUNDS):
            report("Fitting the regions")
            step = self._refine(guiding, blur, warp)
            change = float(np.sqrt(1 + np.clip(step, *_STEP_LIMITS)))
            if abs(change - 1) <= _LINEAR:
                if done > 0 or warp is None:
                    break
            elif step * last_step < 0:
                ends = {factor / last_change: last_step, factor: step}
                factor, change = self._factor_between(ends, blur, guiding, warp), 1.0
                break
            else:
                last_step, last_change = step, change
                factor, change = factor * change, 1.0
                self._blur_by(factor * blur.widths)
        del guiding
        if not blur.is_stated:
            return self._posterior(motion, change, _PSF_UNCERTAINTY), factor * change
        if factor != 1:
            self._blur_by(blur.widths)
        uncertainty = float(np.hypot(_PSF_UNCERTAINTY, factor * change - 1))
        return self._posterior(motion, 1.0, uncertainty), factor * change

    def _factor_between(
        self, ends: dict[float, float], blur: Blur, rows: np.ndarray, warp: Warp | None
    ) -> float:
        """The factor at which the step vanishes, from two `ends` with steps of opposite sign.

        A PSF about as narrow as a voxel changes the image faster than its linear model says, so
        Gauss-Newton's steps overshoot to and fro.
        """
        from scipy.optimize import brentq

        def step_at(factor: float) -> float:
            if factor in ends:
                return ends[factor]
            report("Fitting the regions")
            self._blur_by(factor * blur.widths)
            return self._refine(rows, blur, warp)

        factor = float(brentq(step_at, *ends, rtol=_PSF_UNCERTAINTY / 4))
        self._blur_by(factor * blur.widths)
        return factor

    def _refine(self, rows: np.ndarray, blur: Blur, warp: Warp | None) -> float:
        """A Gauss-Newton step in the displacement and the PSF.

        Returns the relative change in the PSF's variance.
        """
        view, domain = self._view, self._view.domain
        image = self._design.image(self._fitted(rows))
        if self.shift.any():
            residual = self._unexplained(rows - displaced(domain, self.shift, image))
        else:
            residual = rows - image
        variance = np.maximum(residual**2 @ view.weights / view.weights.sum(), 1e-6)[:, None]
        # Glands and unmarked lesions are in no label map, and weigh less.
        misfit = domain.blur(np.mean(residual**2 / variance, axis=0), _MISFIT_FWHM)
        weights = (view.weights / np.maximum(misfit, 1) / variance).astype(np.float32)
        changes = [forward.widening, forward.tail][: 1 + blur.has_tail]
        widening, *tails = in_parallel(
            lambda change: self._unexplained(change(domain, image, self._design.psf)), changes
        )
        step = _regressed(residual, widening, weights)
        residual -= np.float32(step) * widening
        for tail in tails:
            # The tail counts only as far as no change of the width can stand in for it.
            alike = _regressed(tail, widening, weights)
            tail -= np.float32(alike) * widening
            fraction = _regressed(residual, tail, weights)
            self._psf_shape = fraction * np.array([1, -alike])
            residual -= np.float32(fraction) * tail
        if warp is not None:
            weights /= np.float32(self._sharing(residual[0]))
            residual += along(domain, self.shift, image)
            self.shift = warp.fit(gradient(domain, image), residual, weights)
        return step

    def _sharing(self, residual: np.ndarray) -> float:
        """How many voxels share one draw of the residual, at the scale of an edge."""
        domain, own = self._view.domain, residual * self._view.weights
        width = max(self._design.psf.max(), 2 * domain.mean_spacing)
        white = np.random.default_rng(0).permutation(own)
        kept, by_chance = np.square(domain.blur(np.array([own, white]), width)).sum(axis=1)
        return max(float(kept / (by_chance + 1e-20)), 1.0)

    def _posterior(self, motion: np.ndarray, wider: float, psf_uncertainty: float) -> RegionalFit:
        """For a PSF that is `wider` times the design's, and has this relative standard error."""
        view, design, directions = self._view, self._design, self._directions
        n_frames = len(directions)
        n_leading = max(min(_LEADING, n_frames - 1), 1)
        chosen = sorted({*range(n_leading), *range(max(n_frames - _QUIET, n_leading), n_frames)})
        sums = self._sums
        if self._vessels is not None:
            sums = sums - design.project(self._vessels[0][None], view.weights) * self._vessels[1]
        sums = sums @ directions
        image = design.image(self._inverse @ sums[:, chosen])
        leading, plain = image[:n_leading], sums[:, :n_leading].copy()
        widening = forward.widening(view.domain, leading, design.psf)
        widened = 2 * psf_uncertainty * design.project(widening, view.weights)
        widening *= np.float32(wider**2 - 1 + self._psf_shape[1])
        widening += np.float32(self._psf_shape[0]) * forward.tail(view.domain, leading, design.psf)
        for _ in range(2):
            moved = displaced(view.domain, self.shift, leading) + widening
            sums[:, :n_leading] = plain - design.project(moved, view.weights)
            leading[:] = design.image(self._inverse @ sums[:, :n_leading])
        leading += moved
        del moved, widening
        image -= self._along(directions[:, chosen])
        with beside(self._more_gray, sums[:, :n_leading]) as more_gray:
            noise = self._noise(image, n_leading)
            thickened = design.project(more_gray(), view.weights)

        effects = np.empty_like(sums)
        psf_change, gray_change = np.zeros((2, *sums.shape))
        covariances = []
        gram = self._gram
        if self._effects.loose is not None:
            gram = gram + roughness(self._compartments, self._effects.loadings, view.voxel_ml)
        for first, variance in enumerate(noise[:n_frames]):
            is_rest = first == n_leading
            columns = slice(first, None if is_rest else first + 1)
            effects[:, columns], covariance = posterior(
                gram / variance,
                sums[:, columns] / variance,
                self._effects,
                self._level * _GUESSES[-1 if is_rest else first],
                self._level,
            )
            if not is_rest:
                psf_change[:, first] = -covariance @ widened[:, first] / variance
                gray_change[:, first] = -covariance @ thickened[:, first] / variance
            covariances.append(covariance)
        in_units = directions * view.scale[:, None]
        return RegionalFit(
            compartments=self._compartments,
            loadings=self._effects.loadings,
            effects=effects @ in_units.T,
            directions=in_units,
            covariance=np.array(covariances, np.float32) * np.float32(_ALIGNED),
            psf_change=psf_change @ in_units.T,
            gray_change=gray_change @ in_units.T if thickened.any() else None,
            seen=self._packed.T @ (view.weights > 0) / np.maximum(self._compartments.sizes, 1e-9),
            motion=motion,
            psf_shape=self._psf_shape,
        )

    def _more_gray(self, sums: np.ndarray) -> np.ndarray:
        """(R, N): the change in the image if gray matter grew into all that borders on it."""
        domain, tissue = self._view.domain, self._compartments.tissue
        if not (tissue == WHITE).any():
            return np.zeros((sums.shape[1], domain.size), np.float32)
        tacs = self._loadings @ (self._inverse @ sums)
        columns = np.column_stack([np.ones(len(tacs)), tacs]).astype(np.float32)
        gray, rest = (
            as_rows((self._packed @ (columns * own[:, None])).T)
            for own in (tissue == GRAY, tissue != GRAY)
        )
        near = domain.blur(gray, 2 * domain.mean_spacing)
        scale = np.float32(MORE_GRAY * gray[0].sum() / max((near[0] * rest[0]).sum(), 1e-9))
        for own, replaced in zip(near[1:], rest[1:], strict=True):
            own[:] = scale * (own * rest[0] - near[0] * replaced)
        del gray, rest, replaced
        return domain.blur(near[1:], self._design.psf)

    def _noise(self, residual: np.ndarray, n_leading: int) -> np.ndarray:
        """Kappa along the leading directions and the rest: what a voxel adds to a region's error.

        The residual holds the noise, with its correlation, and all that the model misses. Where it
        lies, it gives no region any error. Mirrored from front to back, it gives a typical one.
        """
        roots, squares = np.sqrt(self._view.weights), []
        residual *= roots
        loadings, precisions = (
            self._loadings[self._informative],
            self._precisions(self._informative),
        )
        for mirror in self._view.mirrors():
            errors = self._inverse @ self._design.project(residual.take(mirror, 1), roots)
            squares.append((loadings @ errors) ** 2 * precisions[:, None])
        ratios = np.mean(squares, axis=0)
        rest = ratios[:, n_leading:]
        quiet = max(float(rest.mean()) if rest.size else 0.0, self._view.least_noise)
        # The median of a mean of two squared Gaussians is ln 2 of their variance.
        leading = np.median(ratios[:, :n_leading], axis=0) / np.log(2)
        return np.append(np.maximum(leading, quiet), quiet)
