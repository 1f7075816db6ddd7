from dataclasses import replace
import numpy as np
from napari_slmm.unmixing.abundance_step import stack_maps
from napari_slmm.unmixing.binding import learn_from_region, region_core
from napari_slmm.unmixing.domain import Domain, combine
from napari_slmm.unmixing.landmarks import highest


def spread(observation, signal, share, weights, fwhm):
    domain = observation.domain
    rows = np.vstack([signal * weights, share * weights])
    local = domain.blur(rows, fwhm) + np.float32(1e-3) * domain.blur(rows, 2.5 * fwhm)
    return np.maximum(local[:-1], 0) / np.maximum(local[-1], 1e-20)


def refit_blood(observation, estimate, index, P):
    domain = observation.domain
    maps = estimate.abundances.copy()
    vessels = maps[index] > 0.4 * maps[index].max()
    peak = float(maps[index][highest(maps[index], vessels, P['top'], 3)].mean())
    if peak <= 0: return estimate
    maps[index] = np.minimum(maps[index] / peak, 1)
    others = np.arange(len(maps)) != index
    maps[others] *= (1 - maps[index]) / np.maximum(maps[others].sum(axis=0), 1e-6)
    blurred = domain.blur(stack_maps(maps, estimate.variability), observation.psf)
    cores = highest(blurred[index], vessels, 0.2, 3)
    rest = estimate.curves.copy(); rest[:, index] = 0
    own = observation.data[:, cores] - rest @ blurred[:, cores]
    factors = estimate.factors.copy()
    factors[:, index] = np.maximum(own.sum(axis=1) / blurred[index, cores].sum(), 0)
    return replace(estimate, factors=factors, abundances=maps)


def refit_binding(observation, estimate, basis, region, allowed, settings, P):
    domain = observation.domain
    k = len(estimate.abundances)
    maps = estimate.abundances.copy()
    maps[0] = np.clip((maps[0] - P['lo']) / (P['hi'] - P['lo']), 0, 1)
    maps[1:] *= (1 - maps[0]) / np.maximum(maps[1:].sum(axis=0), 1e-6)
    blurred = domain.blur(maps, observation.psf)
    share = blurred[0]
    weights = (share / observation.coverage) ** P['pw'] * allowed
    factors, components = estimate.factors.copy(), estimate.components
    if region is not None and (share[region] > 0.2).sum() > 5:
        near = Domain(domain.unpack(allowed), domain.spacing)
        own = observation.data[:, allowed] - combine(factors[:, 1:], blurred[1:, allowed])
        w = weights[allowed]
        curves = near.blur(own * w, settings.variability_fwhm) / np.maximum(near.blur(share[allowed] * w, settings.variability_fwhm), 1e-20)
        a1 = estimate.abundances[0]
        pure = (region & (a1 >= 0.8 * np.quantile(a1[region], 0.75)))[allowed]
        new = learn_from_region(observation, curves[:, pure], settings)
        basis = replace(basis, nominal=new.nominal, components=new.components, curves=new.curves, explained_variance=new.explained_variance, noise_share=new.noise_share)
        if len(estimate.variability):
            factors[:, 0] = basis.nominal / observation.scale
            components = basis.components / observation.scale[:, None]
    if not len(estimate.variability):
        return estimate, basis
    inverse = np.linalg.pinv(components)
    projected = combine(inverse, observation.data) - combine(inverse @ factors, blurred)
    variability = spread(observation, projected, share, weights, settings.variability_fwhm) * allowed
    return replace(estimate, factors=factors, components=components, variability=variability), basis
