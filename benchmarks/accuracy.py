"""Accuracy on phantoms that were not used in development: python benchmarks/accuracy.py PART."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, replace
from itertools import repeat

import numpy as np
from family import CASES, draw_recipe, make_case
from measuring import hardware, seconds, show
from public_data import needed

import napari_slmm as slmm
from napari_slmm.core.threads import set_thread_count
from napari_slmm.simulation.phantom import Recipe, make_phantom, score

SEEDS = range(200, 212)
TARGETS = np.array([0.04, 0.05, 0.009, 0.04, 0.13])
DEPARTURES = (
    ("auto", "varied", {}),
    ("equal frame weights", "varied", {"frame_noise": "equal"}),
    ("K-means start", "varied", {"start_method": "kmeans"}),
    ("a1 allowed everywhere", "varied", {"detection_threshold": 0}),
    ("B not averaged", "varied", {"variability_fwhm": 0}),
    ("no smoothness", "varied", {"smoothness": 0}),
    ("paper", "varied", {"preset": "paper"}),
    ("paper, purest start", "varied", {"preset": "paper", "start_method": "purest"}),
    (
        "the same, 500 iterations",
        "varied",
        {"preset": "paper", "start_method": "purest", "tolerance": 0, "max_iterations": 500},
    ),
    ("auto, CSF and scalp", "CSF and scalp", {}),
    ("the same, mask not trimmed", "CSF and scalp", {"trim_mask": False}),
)


def run_case(name, seed, options):
    """The five errors, mean a1 in any unmarked lesion, the sum of a1, and whether it warned."""
    set_thread_count(1)
    warnings.simplefilter("ignore")
    case = make_case(name, seed)
    phantom, scan = case.phantom, case.phantom.scan()
    if options.get("frame_noise") == "equal":
        options = {"frame_noise": (float((scan.data - phantom.clean.data).std()),) * scan.n_frames}
    result = slmm.unmix(scan, **case.arguments | options)
    a1, unmarked = (
        result.abundance("specific"),
        (phantom.abundances[..., 0] > 0.5) & ~phantom.roi.data,
    )
    return [*astuple(score(result, phantom)), a1[unmarked].mean(), a1.sum(), bool(result.warnings)]


def run_seeds(name, seeds, options):
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(run_case, repeat(name), seeds, repeat(options))))


def cells(errors):
    return " | ".join(f"{error:.3f}".replace("nan", "-") for error in errors)


def show_groups(errors):
    recipes = [draw_recipe(seed) for seed in SEEDS]
    soft = np.array([recipe.lesion_edge > 0 for recipe in recipes])
    blood = np.array([recipe.blood_volume > 0 for recipe in recipes])
    groups = {"a soft edge": soft, "blood in all tissue": blood, "neither": ~soft & ~blood}
    for label, chosen in groups.items():
        if chosen.any():
            show(f"the {chosen.sum()} with {label}", cells(errors[chosen].mean(axis=0)))


def family():
    """The mean of each error and, in brackets, how many miss its target; then how many warn."""
    for name in CASES:
        rows = run_seeds(name, SEEDS, {})
        misses = (rows[:, :5] > TARGETS * (2 if name == "automatic brain mask" else 1)).sum(axis=0)
        figures = [
            f"{m:.3f} ({n})" if m == m else "-"
            for m, n in zip(rows.mean(axis=0), misses, strict=False)
        ]
        show(name, f"{' | '.join(figures)} | {rows[:, 7].sum():.0f}")
        if name == "varied":
            show_groups(rows[:, :5])
        if name == "second lesion":
            print(f"Mean a1 in it: {rows[:, 5].mean():.2f}, and at least {rows[:, 5].min():.2f}")
        if name == "no lesion":
            print(f"Phantoms with any a1: {np.count_nonzero(rows[:, 6])} of {len(rows)}")


def departures():
    for label, name, options in DEPARTURES:
        show(label, cells(run_seeds(name, SEEDS[:6], options)[:, :5].mean(axis=0)))


def counts():
    """Kullback-Leibler against weighted least squares, under Poisson noise."""
    recipe = Recipe(
        shape=None,
        voxel_size=(3, 3, 3),
        schedule="6x10, 8x30, 4x60, 5x120, 8x300",
        noise="poisson",
        seed=SEEDS[0],
    )
    for snr_db in (10, 5, 0):
        phantom = make_phantom(replace(recipe, snr_db=snr_db))
        scans, given = (
            [phantom.scan(draw) for draw in range(3)],
            {"mask": phantom.brain, "fwhm": recipe.fwhm},
        )
        times = []
        for beta in (2, 1):
            results = []

            def run(beta=beta, results=results, scans=scans, phantom=phantom, given=given):
                results.append(
                    slmm.unmix(scans[len(results)], phantom.roi, **given, divergence=beta)
                )

            times.append(seconds(run, len(scans)))
            errors = np.mean([astuple(score(result, phantom)) for result in results], axis=0)
            show(f"{snr_db} dB, beta {beta}", f"{cells(errors)} | {times[-1] / times[0]:.1f}")


def derived():
    ratios, purities = [], []
    for seed in SEEDS:
        case = make_case("varied", seed)
        phantom, scan = case.phantom, case.phantom.scan()
        images = slmm.derive(slmm.unmix(scan, **case.arguments))
        truth = np.stack([phantom.sharp_frame(frame) for frame in range(scan.n_frames)], axis=-1)
        errors = [
            np.square((np.asarray(one) - truth)[phantom.brain.data]).sum()
            for one in (images.corrected, scan.data)
        ]
        ratios.append(errors[0] / errors[1])
        purities.append(phantom.abundances[images.reference_mask, 1].mean())
    show(
        "Squared error in the brain, corrected over raw",
        f"{np.mean(ratios):.2f}, at most {max(ratios):.2f}",
    )
    show(
        "True gray matter in the reference",
        f"{np.mean(purities):.0%}, at least {min(purities):.0%}",
    )


def real():
    folder = needed("real-slice")
    scan, roi = (
        slmm.load_pet(folder / "slice_pet.nii.gz"),
        slmm.load_mask(folder / "slice_roi.nii.gz"),
    )
    result, marked = slmm.unmix(scan, roi, fwhm=0), roi.data > 0
    a1, mask, weights = (
        result.abundance("specific"),
        result.mask,
        np.sqrt(scan.timing.frame_duration),
    )
    fit = (
        result.abundances @ result.factors.T
        + a1[..., None] * result.variability @ result.components.T
    )
    residual = (scan.data - fit)[mask] * weights
    beyond_rank_2 = np.linalg.svd(scan.data[mask] * weights, compute_uv=False)[2:]
    show(
        "Mean a1 in the ROI, and in the rest of the mask",
        f"{a1[marked].mean():.2f}, {a1[mask & ~marked].mean():.2f}",
    )
    show(
        "Residual of M, A and B alone, over that of a rank-2 SVD",
        f"{np.linalg.norm(residual) / np.linalg.norm(beyond_rank_2):.2f}",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (family, departures, counts, derived, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore")
    print(hardware())
    parts[parser.parse_args().part]()
