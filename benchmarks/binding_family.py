"""Scans that set flow against binding, and sham outlines. Seeds below 200 served development."""

from dataclasses import dataclass, replace

import numpy as np
from head_family import cached_head, draw_recipe
from scipy import ndimage
from twin_family import Spec, load_twin

import napari_slmm as slmm
from napari_slmm.simulation.kinetics import two_tissue_tac
from napari_slmm.simulation.whole_head import CSF, NOT_BRAIN, VENTRICLES
from napari_slmm.unmixing.basis import fit_basis

# The twins' own tracer washes out slowly. The heads' disease is made by the two-tissue model.
SOURCES = ("own", "TSPO", "tspo", "amyloid", "receptor")
_SHAMS, _SHAM_RADII, _SHAMS_APART = 14, (4, 16), 12


@dataclass(frozen=True)
class Case:
    """What `unmix` is given, and the true territories (x, y, z) on the scan's grid."""

    scan: slmm.Scan
    arguments: dict
    territories: list


def load_case(source, kind, *, development):
    """`kind` is 'flow' or 'ischemia'."""
    seed = 30 + 200 * (not development) + SOURCES.index(source) + 6 * (kind == "ischemia")
    if source in SOURCES[:2]:
        twin = load_twin(Spec("sub-002" if development else "sub-018", source, kind, "usual", seed))
        drawn = twin.outline.values_on(twin.scan.grid, order=0)
        found = [twin.binding > 1.25] if kind == "ischemia" else [drawn == 1, drawn == 2]
        return Case(twin.scan, {"roi": twin.outline, "anatomy": twin.labels}, found)
    head, _ = cached_head(
        f"{seed}-{kind}",
        lambda: replace(draw_recipe(seed), lesion=kind, tracer=source, mislabels_lesions=False),
    )
    found = [head.outline == n for n in range(1, head.outline.max() + 1)]
    return Case(head.scan, {"roi": head.roi, "tissue_maps": head.tissue_maps}, found)


def sham_outlines(labels, rng):
    """Balls of brain tissue of any kind, on the grid of the labels."""
    brain = ~np.isin(labels.data, (*NOT_BRAIN, *VENTRICLES, CSF))
    places, outline = np.argwhere(ndimage.binary_erosion(brain, iterations=2)), np.zeros_like(brain)
    axes = np.ogrid[tuple(slice(size) for size in brain.shape)]
    room = np.full(len(places), np.inf)
    for radius in np.exp(rng.uniform(*np.log(_SHAM_RADII), _SHAMS)):
        centre = rng.choice(places[room > radius + _SHAMS_APART])
        squares = sum((axis - at) ** 2 for axis, at in zip(axes, centre, strict=True))
        outline |= brain & (squares <= radius**2)
        room = np.minimum(room, np.linalg.norm(places - centre, axis=1) - radius)
    return slmm.Volume(outline, labels.affine, "shams")


def true_basis(phantom):
    """From the two-tissue curves of which the phantom's lesion was made."""
    recipe, timing = phantom.recipe, phantom.clean.timing
    k1, k2, lowest, k4 = recipe.specific
    steps = np.linspace(lowest, recipe.highest_k3, 50)
    curves = np.array([two_tissue_tac(recipe.blood, timing, k1, k2, k3, k4) for k3 in steps])
    return replace(fit_basis(curves, timing.frame_duration, 1, "minimum"), timing=timing)
