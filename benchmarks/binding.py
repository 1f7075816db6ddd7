"""Flow against binding, false calls and the basis: python benchmarks/binding.py PART."""

import warnings
from dataclasses import astuple, replace

import numpy as np
from binding_family import SOURCES, load_case, sham_outlines, true_basis
from family import draw_recipe
from measuring import chosen_part, show
from twin_family import DEVELOPMENT, REPORT, load_twin

import napari_slmm as slmm
from napari_slmm.simulation.phantom import make_phantom, score


def runs(case):
    yield "with an MRI", slmm.unmix(case.scan, **case.arguments)
    yield "PET alone", slmm.unmix(case.scan, case.arguments["roi"])


def flow(development):
    """For each territory: whether it is detected, and its mean a1, excess and flow."""
    for source in SOURCES:
        case = load_case(source, "flow", development=development)
        for way, result in runs(case):
            cells = []
            for territory in case.territories:
                at = territory & (result.flow > 0)
                means = (
                    image[at].mean()
                    for image in (result.abundance("specific"), result.excess, result.flow)
                )
                verdict = "detected" if result.binds[at].any() else "not detected"
                cells.append("{}, {:.2f}, {:+.2f}, {:.2f}".format(verdict, *means))
            show(f"{source}, {way}", " | ".join(cells))


def ischemia(development):
    for source in SOURCES:
        case = load_case(source, "ischemia", development=development)
        for way, result in runs(case):
            found, true = result.abundance("specific") >= 0.5, case.territories[0]
            dice = 2 * np.sum(found & true) / (found.sum() + true.sum())
            show(
                f"{source}, {way}", f"Dice {dice:.2f}, flow {result.flow[found & true].mean():.2f}"
            )


def shams(development):
    calls = []
    for spec in (DEVELOPMENT if development else REPORT)[:10]:
        twin = load_twin(spec)
        outline = sham_outlines(twin.labels, np.random.default_rng(spec.seed))
        tables = slmm.quantify(slmm.unmix(twin.scan, outline, anatomy=twin.labels))
        own = [row["binds"] for row in tables.lesions if row["outlined"]]
        show(str(spec), f"{sum(own)} of {len(own)}")
        calls += own
    show("Detected", f"{sum(calls)} of {len(calls)}")


def basis(development):
    """The errors of a1, the specific curve and the variability, with a learnt and a true basis."""
    for radius in (16, 7):
        for snr_db in (20, 10, 0):
            errors = []
            for seed in range(6) if development else range(200, 206):
                recipe = draw_recipe(seed)
                lesions = (replace(recipe.lesions[0], radius=radius),)
                phantom = make_phantom(replace(recipe, snr_db=snr_db, lesions=lesions))
                scan, given = phantom.scan(), {"mask": phantom.brain, "fwhm": recipe.fwhm}
                results = (
                    slmm.unmix(scan, phantom.roi, **given, **options)
                    for options in ({}, {"basis": true_basis(phantom), "basis_scale": 1})
                )
                errors.append([astuple(score(result, phantom))[::2] for result in results])
            cells = (f"{learnt:.3f} to {true:.3f}" for learnt, true in np.mean(errors, axis=0).T)
            show(f"{radius} mm, {snr_db} dB", " | ".join(cells))


if __name__ == "__main__":
    part, development = chosen_part(__doc__, flow, ischemia, shams, basis)
    warnings.simplefilter("ignore")
    part(development)
