"""Twins for zones, and the people of a study. Seeds below 200 served development."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from simulated.twin import make_twin
from twin_family import Spec, cached, draw_recipe

from napari_slmm.simulation.whole_head import CEREBRAL_WHITE, CSF, VENTRICLES

ZONES = ("core", "rim", "0-3 mm", "3-6 mm", "mirror")
# The SD by which a region differs from person to person, beside the variation within it.
_PERSONAL = 0.02


def true_zones(body, disease):
    """All lesions' zones together, at 1 mm. The midline parts the paired labels' centres."""
    labels, inside = body.labels, disease.outline > 0
    tissue = body.brain & ~np.isin(labels, (*VENTRICLES, CSF))
    depth, distance = (ndimage.distance_transform_edt(one) for one in (inside | ~tissue, ~inside))
    around = np.isin(labels, CEREBRAL_WHITE) if disease.outline.max() > 2 else tissue
    pairs = [(n, n + 1000) for n in np.unique(labels) if 1000 < n < 2000]
    centres = ndimage.center_of_mass(tissue, labels, np.ravel(pairs))
    left, right = np.reshape(centres, (-1, 2, 3)).transpose(1, 0, 2)
    normal = (right - left).sum(axis=0) / np.linalg.norm((right - left).sum(axis=0))
    places = np.argwhere(inside)
    heights = (places - (left + right).mean(axis=0) / 2) @ normal
    mirror = np.zeros_like(inside)
    mirror[*np.rint(places - 2 * np.outer(heights, normal)).astype(int).T] = True
    masks = [inside & (depth > 3), inside, *(around & (distance <= end) for end in (3, 6))]
    return np.select([*masks, around & mirror], range(1, 6)).astype(np.uint8)


def zoned_twin(curves, case, scanner, seed):
    spec = Spec("sub-018" if seed >= 200 else "sub-002", curves, case, scanner, seed)
    return cached(f"{spec} zones", lambda: make_twin(draw_recipe(spec), true_zones))


def person(seed, case="healthy", visit=0, *, is_alike=False, subject=None):
    """Under the TSPO tracer, at 2.4 mm. People have one of two anatomies and curves of their own,
    unless they are alike but for their noise and the variation within regions."""
    subject = subject or ("sub-002", "sub-018")[seed % 2 or is_alike]
    spec = Spec(subject, "TSPO", case, "usual", seed, visit)

    def make():
        recipe, rng = draw_recipe(spec), np.random.default_rng([seed, 20])
        curves = {
            n: one * np.exp(rng.normal(0, 0 if is_alike else _PERSONAL))
            for n, one in recipe.curves.items()
        }
        return make_twin(replace(recipe, curves=curves, voxel_size=2.4))

    return cached(f"{spec} {'alike' if is_alike else 'person'}", make)
