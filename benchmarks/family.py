"""A varied family of phantoms. Seeds below 100 are for development, and the rest for reporting."""

import csv
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from public_data import needed
from scipy import ndimage

from napari_slmm import Volume
from napari_slmm.core.blood import InputFunction
from napari_slmm.simulation.phantom import Phantom, PhantomLesion, Recipe, make_phantom

SCHEDULES = (
    "5x60, 5x120, 3x180, 1x360, 6x300",
    "4x30, 3x60, 5x120, 9x300, 3x600",
    "6x10, 8x30, 4x60, 5x120, 8x300",
    "6x20, 3x60, 2x120, 16x300",
    "8x10, 5x20, 4x30, 4x60, 4x180, 12x360",
    "12x10, 6x30, 5x60, 5x120, 12x300",
)
PLACES = ((32, -14, 22), (-34, -40, 26), (28, 22, 14), (-42, -12, 4), (38, -52, 14), (-26, 16, 28))
CASES = (
    "varied",
    "automatic brain mask",
    "second lesion",
    "small lesion",
    "mask 2 mm off",
    "mask 6 mm too wide",
    "PSF 20 % wrong",
    "faint white matter",
    "CSF and scalp",
    "no lesion mask",
    "diffuse lesion",
    "lesion in gray matter only",
    "no lesion",
)


@dataclass(frozen=True)
class Case:
    """A phantom, and the arguments of `unmix` that a user would have."""

    phantom: Phantom
    arguments: dict


@cache
def measured_inputs():
    samples = {}
    with needed("pbr28/pbr28_blooddata.csv").open() as file:
        for row in csv.DictReader(file):
            values = [float(row[key]) for key in ("Time", "Cpl_metabcorr", "Cbl_dispcorr")]
            samples.setdefault(row["PET"], []).append(values)
    return [InputFunction(*np.array(rows).T) for rows in samples.values()]


def draw_recipe(seed):
    rng = np.random.default_rng(seed)
    # Development and reporting draw on different people's blood.
    inputs = measured_inputs()[:10] if seed < 100 else measured_inputs()[10:]
    k1, k2, k3, k4 = np.array([0.16, 0.13, 0.04, 0.04]) * rng.uniform(0.8, 1.2, 4)
    size = rng.uniform(2, 4)
    lowest_k3 = k3 * rng.uniform(1.7, 2.5)
    place = PLACES[rng.integers(len(PLACES))]
    return Recipe(
        shape=None,
        voxel_size=(size, size, min(size * rng.choice([1, 1.2]), 4)),
        schedule=SCHEDULES[rng.integers(len(SCHEDULES))],
        fwhm=rng.uniform(4, 6),
        blood=inputs[rng.integers(len(inputs))],
        gray=(k1, k2, k3, k4),
        white=(k1 * rng.uniform(0.35, 0.55), k2 * rng.uniform(0.55, 0.8), 0.8 * k3, k4),
        specific=(k1 * rng.uniform(0.9, 1.15), k2, lowest_k3, k4),
        highest_k3=lowest_k3 * rng.uniform(1.8, 3),
        k3_per_voxel=True,
        lesions=(
            PhantomLesion(
                place, rng.uniform(13, 20), tuple(rng.permutation(PhantomLesion().levels))
            ),
        ),
        lesion_edge=rng.choice([0, 0, size, 4]),
        tissue_contrast=rng.choice([1, 1, 2]),
        vessel_radius=rng.uniform(3, 5.5),
        blood_volume=rng.choice([0, 0, 0.04]),
        snr_db=rng.uniform(10, 20),
        noise="frames",
        noise_fwhm=rng.choice([0, 3, 4.5]),
        seed=seed,
    )


def make_case(name, seed):
    recipe = draw_recipe(seed)
    first = recipe.lesions[0]
    x, y, z = first.centre
    changes = {
        "second lesion": {"lesions": (first, PhantomLesion((-x, y - 6, z), 11, (0.3, 0.6), False))},
        "small lesion": {"lesions": (replace(first, radius=7),)},
        "CSF and scalp": {"csf_and_scalp": True},
        "faint white matter": {"white": (0.25 * recipe.gray[0], *recipe.gray[1:])},
        "diffuse lesion": {"lesion_edge": 10.0},
        "lesion in gray matter only": {"lesion_in_gray": True},
        "no lesion": {"lesions": ()},
    }
    phantom = make_phantom(replace(recipe, **changes.get(name, {})))
    shift = np.eye(4)
    shift[:3, 3] = 2 / np.sqrt(3)
    distance = ndimage.distance_transform_edt(~phantom.roi.data, recipe.voxel_size)
    arguments = {
        "automatic brain mask": {"mask": None},
        "mask 2 mm off": {"roi": Volume(phantom.roi.data, shift @ phantom.roi.affine)},
        "mask 6 mm too wide": {"roi": distance <= 6},
        "PSF 20 % wrong": {"fwhm": recipe.fwhm * (1.2 if seed % 2 else 0.8)},
        "CSF and scalp": {"mask": phantom.head},
        "no lesion mask": {"roi": None},
        "no lesion": {"roi": None},
    }
    usual = {"roi": phantom.roi, "mask": phantom.brain, "fwhm": recipe.fwhm}
    return Case(phantom, usual | arguments.get(name, {}))
