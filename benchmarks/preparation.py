"""Preparing a scan: python benchmarks/preparation.py motion|turns|register|mask."""

import argparse
import time
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from checks import against_the_brain
from head_family import load_head, load_moving_head
from measuring import hardware, show
from nibabel.affines import apply_affine, from_matvec
from public_data import needed
from scipy.spatial.transform import Rotation
from simulated.head_scoring import score_head
from twin_family import REPORT, load_twin

import napari_slmm as slmm
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.preparation.mni import template


def motion(seeds):
    show("Head", "Moved | Mean error | Worst frame | Dice: still, moving, realigned | Time")
    for seed in seeds:
        (head, fwhm), (moving, _) = load_head(seed), load_moving_head(seed)
        begun = time.perf_counter()
        realigned = slmm.realign(moving.scan)
        elapsed = time.perf_counter() - begun
        points = apply_affine(head.scan.affine, np.argwhere(head.brain)[::50])
        late = head.scan.timing.frame_start >= 180
        true, found = moving.recipe.motion[late], realigned.motion.matrices[late]
        moved, left = (
            np.array([apply_affine(pose, points) for pose in poses])
            for poses in (true, np.linalg.inv(found) @ true)
        )
        errors = np.linalg.norm(left - left.mean(axis=0), axis=2).mean(axis=1)
        results = [
            slmm.unmix(scan, head.roi, fwhm=fwhm)
            for scan in (head.scan, moving.scan, realigned.scan)
        ]
        dice = ", ".join(f"{score_head(one, head).get('dice', np.nan):.3f}" for one in results)
        warned = [any("motion" in text for text in one.warnings) for one in results]
        furthest = np.linalg.norm(moved - points, axis=2).mean(axis=1).max()
        show(
            seed,
            f"{furthest:.1f} | {errors.mean():.2f} | {errors.max():.2f} "
            f"| {dice} | {elapsed:.0f} s | warned {warned}",
        )


def register(seeds):
    """A T1 is made from each head's true tissues, with a bias field and noise."""
    brightness = {"white": 1, "gray": 0.65, "csf": 0.2, "soft": 0.8, "gland": 0.6, "bone": 0.12}
    for seed in seeds:
        head, rng = load_head(seed)[0], np.random.default_rng(seed)
        values = sum(level * head.parts[name] for name, level in brightness.items())
        values = values * np.linspace(0.85, 1.15, len(values))[:, None, None]
        made = slmm.Volume(np.abs(values + rng.normal(0, 0.03, values.shape)), head.scan.affine)
        # The real template is skull-stripped, and fits only the heads that were built on it.
        for name, t1 in {"whole head": made, "MNI152 T1": template("t1")}.items():
            if name == "MNI152 T1" and not seed % 100 // 6 % 2:
                continue
            pose = from_matvec(Rotation.random(rng=rng).as_matrix(), rng.normal(0, 60, 3))
            begun = time.perf_counter()
            found = slmm.register(replace(t1, affine=pose @ t1.affine), head.scan)
            points = apply_affine(head.scan.affine, np.argwhere(head.brain)[::50])
            error = np.linalg.norm(apply_affine(found.matrix @ pose, points) - points, axis=1)
            show(
                f"{seed}, {name}",
                f"{error.mean():.2f} mm | {time.perf_counter() - begun:.0f} s "
                f"| {found.check.value:.0%} | {found.warnings}",
            )
            strangers = {"mirrored": replace(t1, affine=np.diag([-1, 1, 1, 1]) @ t1.affine)}
            if name == "whole head" and not seed % 100 // 6 % 2:
                strangers["MNI152 as another person"] = template("t1")
                for kind, mri in strangers.items():
                    found = slmm.register(mri, head.scan)
                    show(f"{seed}, {kind}", f"{found.check.value:.0%} | {found.warnings}")


def turns(degrees):
    """A real static head turns about each axis after the third of five noisy frames."""
    head, rng = slmm.load_image(needed("real-static/head_pet.nii.gz")), np.random.default_rng(1)
    centre = apply_affine(head.affine, np.array(head.data.shape) / 2)
    for angle, axis in product(degrees, np.eye(3)):
        pose = rigid_matrix(np.r_[0, 0, 0, np.radians(angle) * axis], centre)
        turned = replace(head, affine=pose @ head.affine).values_on(head.grid, order=3)
        frames = np.stack([head.data] * 3 + [turned] * 2, axis=-1)
        frames *= 1 + 0.1 * rng.standard_normal(frames.shape, np.float32)
        motion = slmm.realign(slmm.Scan(frames, head.affine, slmm.Timing.parse("5x300"))).motion
        error = np.degrees(motion.parameters[:, 3:]) - angle * np.outer([0, 0, 0, 1, 1], axis)
        show(f"{angle} degrees about {axis}", f"{np.abs(error).max():.2f} degrees off")


def mask(numbers):
    """Without the MRI, on twins whose scalp is brighter than their brain."""
    for spec in (REPORT[number] for number in numbers):
        twin = load_twin(spec)
        show(spec, against_the_brain(slmm.unmix(twin.scan, twin.outline, fwhm=6.5), twin))


if __name__ == "__main__":
    parts = {"motion": (motion, [200, 201, 206, 207]), "register": (register, range(224, 236))}
    parts |= {"turns": (turns, [3, 6, 10]), "mask": (mask, [1, 3, 9, 10, 14])}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", help="By default, all.")
    parser.add_argument("seeds", nargs="*", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    for run, usual in [parts[arguments.part]] if arguments.part else parts.values():
        run(arguments.seeds or usual)
