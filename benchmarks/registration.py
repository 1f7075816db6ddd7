"""Registering real T1s to patients' static scans.

python benchmarks/registration.py [development]
"""

import sys
import time
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from measuring import show
from nibabel.affines import apply_affine
from simulated.static_patient import TRACERS, static_scan
from simulated.twin import known_body
from simulated.twin_mri import raw_mri, with_thick_slices
from twin_family import Spec, cached, draw_recipe, stripped_t1

import napari_slmm as slmm

# How hot the foci are, and the noise.
PATIENTS = ((0, 0.1), (6, 0.2), (15, 0.35))


def person(subject, seed):
    """The head, and its raw T1."""

    def make():
        recipe = draw_recipe(Spec(subject, "TSPO", "healthy", "usual", seed))
        return known_body(recipe), raw_mri(recipe, stripped_t1(subject))

    return cached(f"{subject} {seed} for registration", make)


def pairs(subjects, seed):
    """Each with its kind, the scan, the T1, and the pose of that."""
    for number, subject in enumerate(subjects):
        body, raw = person(subject, seed + number)
        stranger = person(subjects[number - 1], seed + (number - 1) % len(subjects))[1].t1
        thick = with_thick_slices(raw.t1, 6, 22)
        mirrored = replace(raw.t1, affine=np.diag([-1, 1, 1, 1]) @ raw.t1.affine)
        for draw, (tracer, (foci, noise)) in enumerate(product(TRACERS, PATIENTS)):
            pet = static_scan(body, tracer, foci, noise, seed + 10 * number + draw)
            name = f"{subject}, {tracer}, foci of {foci}"
            yield f"{name}, thick slices", pet, thick, raw.pose
            if draw % 2 == 0:
                yield f"{name}, 1 mm", pet, raw.t1, raw.pose
            if foci == 0:
                yield f"{name}, another person", pet, stranger, None
                yield f"{name}, mirrored", pet, mirrored, None


def main(is_development):
    warnings.simplefilter("ignore")
    subjects, seed = (
        (("sub-002", "sub-01"), 0) if is_development else (("subject1", "sub-018"), 200)
    )
    show("Pair", "Error, mm | Match | Time, s | Warning")
    for name, pet, t1, pose in pairs(subjects, seed):
        begun = time.perf_counter()
        found = slmm.register(t1, pet)
        elapsed = time.perf_counter() - begun
        points = apply_affine(pet.affine, np.argwhere(pet.data > 0.5))
        error = np.nan
        if pose is not None:
            error = np.linalg.norm(
                apply_affine(found.matrix @ pose, points) - points, axis=1
            ).mean()
        said = " ".join(found.warnings)[:60]
        show(name, f"{error:.1f} | {found.check.value:.0%} | {elapsed:.1f} | {said}")


if __name__ == "__main__":
    main("development" in sys.argv[1:])
