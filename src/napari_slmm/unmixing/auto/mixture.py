"""The second pass: where tissue binds, its TAC is SLMM's, or a healthy one at another flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.progress import report
from napari_slmm.core.settings import Settings
from napari_slmm.kernels.domain import Domain, as_rows, combine
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.auto.convention import Site, split
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.auto.priors import data_term
from napari_slmm.unmixing.auto.varying import Fit, Problem
from napari_slmm.unmixing.misfit import Misfit

_ITERATIONS = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture:
    """The terms of `solve_specific`'s objective. TACs are (R, n), for the n voxels of `site`."""

    site: Domain
    view: Domain
    """The voxels into which the site's activity spills."""
    psf: np.ndarray
    misfit: Misfit
    rest: np.ndarray
    """(R, N): all other activity, blurred into the `view`."""
    tissue: np.ndarray
    """tau (n,)."""
    healthy: np.ndarray
    """h."""
    specific: np.ndarray
    """s, at the flow of the lesion nearby."""
    components: np.ndarray
    """V (R, Nv)."""
    per_flow: np.ndarray
    """g."""
    links: np.ndarray
    """omega (6, n)."""
    strength: float
    knee: float
    unit: float
    """The length of a TAC that counts as 1."""
    ridge: float
    """nu."""

    def bound(self, state: np.ndarray) -> np.ndarray:
        """What pure binding adds to the healthy TACs, for the rows a, f and b."""
        return self.specific - self.healthy + combine(self.components, state[2:])

    def tacs(self, state: np.ndarray) -> np.ndarray:
        """Of the tissue."""
        return self.healthy + state[0] * self.bound(state) + state[1] * self.per_flow

    @cached_property
    def inside(self) -> np.ndarray:
        return np.flatnonzero(self.view.pack(self.site.mask))

    def seen(self, tacs: np.ndarray) -> np.ndarray:
        """The site's tissue with these TACs, blurred into the view."""
        image = np.zeros((len(tacs), self.view.size), np.float32)
        image[:, self.inside] = self.tissue * tacs
        return self.view.blur(image, self.psf)


def solve_specific(mixture: Mixture, centre: np.ndarray) -> np.ndarray:
    """The second pass, which fits the tissue that binds.

    Minimise over 0 <= a <= 1, f and b >= 0, with X = tau ((1 - a) h + a (s + V b) + f g),

        1/2 sum_n w_n |y_n - rest_n - (X H)_n|^2
        + gamma sum_nm omega_nm huber(|e_n - e_m|)  +  nu/2 sum_n |V (b_n - b0_n)|^2

    where e holds a - a0, f - f0 and b - b0, each times the length of its TAC. `centre` has the
    rows a0, f0 and b0, and is also the start. This is FISTA, with a step for each voxel and row
    from Gershgorin's bound on the curvature.
    """
    m, centre = mixture, as_rows(centre)
    lengths, bound = _curvatures(m, centre)
    ridge = np.float32(m.ridge) * lengths**2 * (np.arange(len(centre))[:, None] >= 2)
    low, high = np.zeros_like(lengths), np.full_like(lengths, np.inf)
    low[1], high[0] = -np.inf, 1

    state = point = centre
    for step in range(_ITERATIONS):
        report("Fitting the binding", step / _ITERATIONS)
        seen = m.seen(m.tacs(point))
        pull = m.view.blur(m.misfit.pull(seen + m.rest, seen), m.psf).take(m.inside, axis=1)
        along = [np.einsum("rn,rn->n", tacs, pull) for tacs in (m.bound(point), m.per_flow)]
        of_data = m.tissue * np.vstack([*along, point[0] * combine(m.components.T, pull)])
        rough, bend = _roughness(lengths * (point - centre), m)
        gradient = of_data + lengths * rough + ridge * (point - centre)
        new = np.clip(point - gradient / (bound + lengths**2 * bend + ridge + 1e-12), low, high)
        state, point = new, new + np.float32(step / (step + 3)) * (new - state)
    return state


def _curvatures(m: Mixture, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length of each row's TAC (rows, 1), and the bound on the data term's curvature."""
    shape = (len(centre) - 2, *m.healthy.shape)
    components = np.broadcast_to(m.components.T[..., None].astype(np.float32), shape)
    slopes = m.tissue * np.concatenate([[m.bound(centre), m.per_flow], components])
    lengths = np.median(np.linalg.norm(slopes, axis=1) / m.tissue, axis=1)[:, None] / m.unit
    lengths = np.maximum(lengths, 1e-3).astype(np.float32)
    overlaps = np.abs(np.einsum("irn,jrn->ijn", slopes, slopes))
    bound = m.misfit.curvature * lengths * np.einsum("ijn,j->in", overlaps, 1 / lengths[:, 0])
    return lengths, as_rows(bound)


def _roughness(rows: np.ndarray, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the term in gamma, and the curvature of the parabola that lies above it."""
    gaps = rows[:, None] - rows.take(mixture.site.neighbours, axis=1)
    sizes = np.sqrt(np.einsum("rkn,rkn->kn", gaps, gaps))
    weights = mixture.links * (
        np.float32(mixture.strength * mixture.knee) / np.maximum(sizes, np.float32(mixture.knee))
    )
    return np.einsum("kn,rkn->rn", weights, gaps), 2 * weights.sum(axis=0)


# Times the first pass's gamma and mu: how firmly the convention holds a1 and B.
_FIRMNESS = 20.0
# In variances: the first pass is freer, and may have fitted this much more of the noise.
_BY_NOISE = 20
# In widths of the PSF: the edges that a lesion may have, if its core keeps this abundance.
_EDGES = (0.0, 0.5, 0.7, 0.9, 1.1, 1.4)
_CORE_KEPT = 0.8
# Beyond what the basis describes, a TAC may vary by this fraction of itself, as healthy ones do.
# Without that, a lesion leaves 2 % more residual than its noise.
_VARIATION = 0.06


@dataclass(frozen=True, eq=False)
class Bound:
    """For a site's voxels: the `abundance` of their tissue that binds, B, and the tissue's TACs.

    `misfit` is what the basis leaves of those TACs that the first pass did not, as an abundance.
    """

    abundance: np.ndarray
    variability: np.ndarray
    tacs: np.ndarray
    misfit: float


def fit_binding(
    observation: Observation,
    head: Head,
    frames: np.ndarray,
    directions: np.ndarray,
    problem: Problem,
    fit: Fit,
    site: Site,
    basis: Basis,
    settings: Settings,
) -> Bound:
    shapes = np.column_stack([basis.nominal, basis.components]) / observation.scale[:, None]
    wider, depth = _with_shapes(directions, shapes), directions.shape[1]
    nominal, components = wider.T @ shapes[:, 0], wider.T @ shapes[:, 1:]

    def widened(rows: np.ndarray) -> np.ndarray:
        return as_rows(np.pad(rows, ((0, wider.shape[1] - depth), (0, 0))))

    flat = site.everywhere(nominal)
    parts = split(site, nominal[:depth], settings.number("variability_fwhm"))
    alike = site.at_flow(parts.pure, site.flow_of(flat[:depth]))
    weights = np.maximum(combine(np.linalg.pinv(components), widened(alike) - flat), 0)

    at = head.domain.pack(site.domain.mask)
    near = head.domain.within_blur_of(at, observation.psf.max())
    view = head.part(near)
    misfit, data = data_term(observation, view, frames, wider, settings.divergence)
    others = fit.image.copy()
    others[:, at] -= site.tissue * site.found
    first_deviation = len(problem.prior)
    mixture = Mixture(
        site=site.domain,
        view=view.domain,
        psf=observation.psf,
        misfit=misfit,
        rest=widened(head.domain.blur(others, observation.psf)[:, near]),
        tissue=site.tissue,
        healthy=widened(site.expected),
        specific=as_rows(flat + widened(parts.pure - alike)),
        components=components,
        per_flow=widened(site.per_flow),
        links=problem.links[:, at] * (site.domain.neighbours != np.arange(site.domain.size)),
        strength=float(problem.strengths[first_deviation]) * _FIRMNESS,
        knee=float(problem.knees[first_deviation]),
        unit=float(problem.units[0]),
        ridge=float(problem.restraint[0].max()) * _FIRMNESS,
    )
    found = widened(site.found)
    centre = np.vstack([parts.abundance, np.zeros_like(parts.abundance), weights])
    inflow = observation.inflow_weights @ wider
    centre[1] = _flow_left(mixture, found - mixture.tacs(centre), inflow)
    edges = observation.resolution * np.array(_EDGES)
    signal = (data - mixture.rest - mixture.seen(widened(site.unbound)))[:depth]
    centre[0] = _softened(
        mixture, parts.abundance, parts.pure - site.unbound, signal, view.weights, edges
    )

    state = solve_specific(mixture, centre)
    tacs = mixture.tacs(state)
    left, most = site.found - tacs[:depth], _VARIATION * np.linalg.norm(found, axis=0)
    tacs[:depth] += left * (
        most / np.maximum(np.linalg.norm(left, axis=0), np.maximum(most, 1e-20))
    )
    after, before = (misfit.value(mixture.seen(one) + mixture.rest) for one in (tacs, found))
    energy = float(np.square(site.tissue * site.found).sum(axis=0) @ parts.abundance)
    fraction_left = np.sqrt(
        max(2 * (after - before) - _BY_NOISE * observation.noise_correlation, 0)
        / max(energy, 1e-20)
    )
    return Bound(state[0], state[2:], tacs[:depth], float(fraction_left))


def _with_shapes(directions: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """A basis from elsewhere has shapes in time that the scan's own directions lack."""
    beyond = shapes - directions @ (directions.T @ shapes)
    more, lengths, _ = np.linalg.svd(beyond, full_matrices=False)
    return np.column_stack([directions, more[:, lengths > 1e-3 * np.linalg.norm(shapes)]])


def _flow_left(mixture: Mixture, gap: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    """The f that closes the `gap` in the first minutes."""
    per_flow = combine(inflow, mixture.per_flow)
    return combine(inflow, gap) * per_flow / (per_flow**2 + 1e-20)


def _softened(
    mixture: Mixture,
    abundance: np.ndarray,
    gain: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """The `abundance`, smoothed over whichever of the `edges` in mm fits the scan best.

    The first pass makes a step of the lesion's edge. No voxel shows whether the lesion fades
    instead, but its whole surface does. Pure binding adds `gain` to a TAC, and all of it adds
    `signal`.
    """
    along = gain @ abundance / max(float(np.linalg.norm(gain @ abundance)), 1e-20)
    abundances, lesion = [abundance], mixture.site.clusters(np.ones(len(abundance), bool))
    # A small lesion that fades cannot be told from a wider and weaker one, so it keeps its core.
    in_core = abundance**4 + np.float32(1e-9)
    for edge in edges[1:]:
        soft = mixture.site.average(abundance, mixture.tissue, edge)
        has_core = np.bincount(lesion, soft * in_core) >= _CORE_KEPT * np.bincount(
            lesion, abundance * in_core
        )
        abundances.append(np.where(has_core[lesion], soft, abundances[-1]))
    seen = mixture.seen(np.array([np.ones_like(abundance), *(combine(along, gain) * abundances)]))
    seen = seen * np.sqrt(weights)
    target = combine(along, signal) * np.sqrt(weights)
    misfits = []
    for one in seen[1:]:
        design = np.column_stack([one, seen[0]])
        misfits.append(np.square(design @ np.linalg.lstsq(design, target)[0] - target).sum())
    return abundances[np.argmin(misfits)]
