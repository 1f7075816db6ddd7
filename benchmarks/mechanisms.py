"""Each mechanism of the default and of the regional fit, undone in turn.

python benchmarks/mechanisms.py [--development] [WORD ...]

A row gives every figure that changes by more than 3 %, over its value with nothing undone. All
figures are errors, so a mechanism earns its place by those above 1.
"""

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import numpy as np
from family import make_case
from head_family import load_head
from measuring import show
from scipy import ndimage
from simulated import twin_scoring as scoring
from simulated.head_scoring import score_head
from twin_family import DEVELOPMENT, REPORT, load_twin
from twins import lesion_rows

import napari_slmm as slmm
from napari_slmm.core.threads import set_thread_count
from napari_slmm.simulation.phantom import score

NOTICEABLE = 0.03
# Half way to the binding around a stroke.
BAND = 1.45
# Added to both sides of a ratio, so that a speck where there was none is not infinitely worse.
FLOORS = {
    "false mL": 2.0,
    "CSF mL": 5.0,
    "missed intervals": 0.05,
    "blood peak": 0.05,
    "wrong plaques": 0.5,
}


def itself(self, *_, **__):
    return self


def no_shift(self, slopes, *_):
    return np.zeros_like(slopes[:, 0])


def nothing(*_):
    return ()


def unmended(scan, given, ventricles):
    return given, None


def as_judged(self, binding):
    return binding


# By name: the scans that it can touch, and what replaces which name in napari_slmm.
FIT, SHRINK, PRIORS = "pvc.fit.", "pvc.shrinkage.", "unmixing.auto.priors."
AUTO = "unmixing.auto."
MECHANISMS = {
    "the warp of the labels": ("twins", {"pvc.warp.Warp.fit": no_shift}),
    "the PSF's tail": ("twins", {"pvc.forward._TAIL_FWHM": 0.0}),
    "the tail in the voxel fit": ("twins", {AUTO + "head.Head.with_tail": itself}),
    "vessels in the regional fit": ("twins", {FIT + "_VESSEL_SDS": np.inf}),
    "less weight for what no label explains": ("twins", {FIT + "_MISFIT_FWHM": 1e3}),
    "a guess for each direction in time": ("twins", {FIT + "_GUESSES": (0.02,) * 5}),
    "the allowance for a misfit that follows the anatomy": ("twins", {FIT + "_ALIGNED": 1.0}),
    "heavy tails among regions": ("twins", {SHRINK + "_TAILS": 1e6}),
    "a looser prior for lesions": ("twins", {SHRINK + "_LOOSER": 1.0}),
    "the cost of steps between zones": ("twins", {SHRINK + "_STEP_COST": 0.0}),
    "regions within a large lesion": ("twins", {SHRINK + "_UNEVEN_COMPARTMENT": np.inf}),
    "cubes of what is unlabelled": ("maps", {SHRINK + "_LEAST_ML": np.inf}),
    "mending the maps in lesions": ("maps", {"preparation.mri.fitting.mended": unmended}),
    "a stiffer third direction": ("alone twins", {PRIORS + "_DEVIATION_UNITS": (1.0,) * 3}),
    "keeping blood out of the deviations": ("phantoms", {PRIORS + "_LIKE_BLOOD": 1.0}),
    "the cost of blood": ("alone phantoms", {PRIORS + "_BLOOD_COST": 0.0}),
    "a rougher scalp": ("alone maps", {PRIORS + "_OUTSIDE_SMOOTHNESS": 1.0}),
    "an edge at the lesion mask": ("alone phantoms", {PRIORS + "_ACROSS_LESION_EDGE": 1.0}),
    "more freedom within the lesion mask": ("alone phantoms", {PRIORS + "_WITHIN_LESION": 1.0}),
    "a firmer first direction": ("alone phantoms", {PRIORS + "_RIDGE_ALONE": (4.0,) * 3}),
    "uniform CSF": ("alone maps", {PRIORS + "_IN_CSF": 1.0}),
    "freedom outside the brain": ("alone maps", {PRIORS + "_OUTSIDE": 1.0}),
    "more trust deep in the brain": ("alone phantoms", {PRIORS + "_DEEP_TRUST": 10.0}),
    "cortex at the surface": ("alone phantoms", {PRIORS + "_WHITE_AT_SURFACE": 0.0}),
    "penalties that follow the noise": ("alone", {PRIORS + "_CORRELATION_POWER": 0.0}),
    "the flow model": ("healthy", {AUTO + "flow.shows_inflow": nothing}),
    "the uncertainty of flow": ("healthy", {AUTO + "detection._FLOW_LEAK": 0.0}),
    "the uncertainty of blood": (
        "healthy",
        {AUTO + "binding._BindingTest._in_blood": lambda _: 0.0},
    ),
    "heavy tails of healthy spots": ("healthy", {AUTO + "detection._FREEDOM": 1e6}),
    "the test of the ring": ("strokes", {AUTO + "detection._rings": nothing}),
    "the drift of health": ("alone maps", {AUTO + "binding._BindingTest.with_drift": as_judged}),
    "a limit to a healthy region": ("maps", {AUTO + "health.Health.within_reason": itself}),
    "regions' levels without what binds": ("unmarked", {AUTO + "health.Health.apart_from": itself}),
    "widespread binding": ("maps", {AUTO + "health._LEAST_REFERENCE": 1.0}),
    "soft edges": ("alone phantoms", {AUTO + "mixture._EDGES": (0.0,)}),
    "the core of a small lesion": ("healthy", {AUTO + "mixture._CORE_KEPT": 0.0}),
    "the second pass": ("alone phantoms", {AUTO + "mixture._ITERATIONS": 0}),
    "variation beyond the basis": ("twins", {AUTO + "mixture._VARIATION": 0.0}),
    "healthy variation apart from a1": (
        "alone",
        {AUTO + "binding.fraction_detected": lambda _, found, masks: np.ones_like(found.spots)},
    ),
    "averaging within a tissue": ("maps", {AUTO + "convention._OTHER_KIND": np.float32(1e3)}),
}


def on_twin(spec, *, has_mask=True):
    twin = load_twin(spec)
    result = slmm.unmix(twin.scan, twin.outline if has_mask else None, anatomy=twin.labels)
    found = slmm.quantify(result, reference_labels=scoring.CEREBELLAR_CORTEX)
    model, brain = scoring.logan_model(twin, twin.regions), twin.voxels.brain

    def scored(labels, curves, rows):
        values = ({n: row[key] for n, row in rows.items()} for key in ("dvr", "dvr_se"))
        return scoring.Score.of(labels, scoring.logan(twin, curves, twin.regions), *values)

    rows = {row["label"]: row for row in found.regions}
    regions = scored(scoring.scored_labels(twin), twin.regions, rows)
    true_map = model.fit(twin.voxels.activity.T)[0]
    figures = {
        "regions": regions.rms,
        "missed intervals": 1 - regions.coverage,
        "DVR map": np.mean((np.nan_to_num(found.dvr[brain]) - true_map) ** 2),
        **binding_figures(twin, result),
    }
    if spec.case == "plaques":
        plaques = scored(list(twin.lesions), twin.lesions, lesion_rows(twin, found))
        figures |= {"plaques": plaques.rms, "their lost contrast": abs(1 - plaques.slope)}
    elif spec.case == "stroke":
        band = twin.binding > BAND
        figures["DVR in the band"] = np.mean((found.dvr[brain] - true_map)[band[brain]] ** 2)
    return figures


def on_alone(spec):
    """Of a twin without its MRI."""
    twin = load_twin(spec)
    return binding_figures(twin, slmm.unmix(twin.scan, twin.outline))


def binding_figures(twin, result):
    binds, band = result.abundance("specific") >= 0.5, twin.binding > BAND
    is_clear = ~ndimage.binary_dilation(twin.binding > 1.05, iterations=2)
    figures = {"false mL": np.sum(binds & is_clear) * result.grid.voxel_ml}
    if twin.case == "stroke":
        figures["1 - Dice"] = 1 - 2 * np.sum(band & binds) / (band.sum() + binds.sum())
    return figures


def on_head(seed, *, has_maps, has_mask=True):
    head, fwhm = load_head(seed)
    maps = head.tissue_maps if has_maps else None
    roi = head.roi if has_mask else None
    found = score_head(slmm.unmix(head.scan, roi, tissue_maps=maps, fwhm=fwhm), head)
    figures = {
        "activity": found["error"] / np.square(head.activity[head.brain]).sum(dtype=float),
        "gray and white": found["maps_error"],
        "false mL": found["false_faint_ml"],
        "CSF mL": found["csf_ml"],
        "blood peak": abs(found["blood_peak"] - 1),
    }
    if "dice" in found:
        figures["1 - Dice"] = 1 - found["dice"]
    if "plaques_found" in found:
        figures["wrong plaques"] = 4 - found["plaques_found"] + found["idle_plaque"]
    if "cortex" in found:
        figures["missed cortex"] = 1 - found["cortex"]
    return figures


@cache
def phantom_case(name, seed):
    case = make_case(name, seed)
    return case, case.phantom.scan()


def on_phantom(name, seed):
    case, scan = phantom_case(name, seed)
    errors = score(slmm.unmix(scan, **case.arguments), case.phantom)
    return {
        "a1": errors.specific_abundance,
        "tissues": errors.other_abundances,
        "B": errors.variability,
    }


def scans_of(panel, development):
    first, specs = (0, DEVELOPMENT) if development else (200, REPORT)
    cases = ("varied", "varied", "small lesion", "diffuse lesion", "faint white matter")
    return {
        "twins": [partial(on_twin, specs[n]) for n in (1, 10, 11, 12)],
        "alone": [partial(on_head, first + n, has_maps=False) for n in (0, 1, 3, 5)],
        "maps": [partial(on_head, first + n, has_maps=True) for n in (3, 5, 12, 13)],
        "healthy": [
            *(partial(on_twin, specs[n]) for n in (0, 14)),
            partial(on_alone, specs[14]),
            *(partial(on_head, first + n, has_maps=bool(n % 4)) for n in (2, 4, 10)),
        ],
        "strokes": [partial(on_alone, specs[n]) for n in (10, 11)],
        "unmarked": [
            partial(on_twin, specs[11], has_mask=False),
            *(partial(on_head, first + n, has_maps=n > 0, has_mask=False) for n in (0, 1, 5)),
        ],
        "phantoms": [partial(on_phantom, name, first + n) for n, name in enumerate(cases)],
    }[panel]


def figures_of(panel, name, development):
    """Each figure's mean over the panel's scans, with the named mechanism undone, or none."""
    set_thread_count(1)
    warnings.simplefilter("ignore")
    found = defaultdict(list)
    with ExitStack() as undone:
        for target, value in (MECHANISMS[name][1] if name else {}).items():
            undone.enter_context(patch(f"napari_slmm.{target}", value))
        for run in scans_of(panel, development):
            for figure, value in run().items():
                found[figure].append(value)
    return {figure: np.mean(values) for figure, values in found.items()}


def changes(panel, usual, undone):
    for figure, value in undone.items():
        floor = FLOORS.get(figure, 0)
        ratio = (value + floor) / (usual[figure] + floor)
        if not abs(ratio - 1) <= NOTICEABLE:
            yield f"{figure} {ratio:.2f} ({panel})"


def main(words, development):
    names = [name for name in MECHANISMS if not words or any(word in name for word in words)]
    runs = [(panel, name) for name in names for panel in MECHANISMS[name][0].split()]
    runs = [*dict.fromkeys((panel, None) for panel, _ in runs), *runs]
    with ProcessPoolExecutor() as pool:
        found = {run: pool.submit(figures_of, *run, development) for run in runs}
        for name in names:
            cells = [
                cell
                for panel in MECHANISMS[name][0].split()
                for cell in changes(panel, found[panel, None].result(), found[panel, name].result())
            ]
            show(name, ", ".join(cells) or "no change")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="Only the mechanisms with one in their name.")
    parser.add_argument("--development", action="store_true", help="Use its seeds and person.")
    arguments = parser.parse_args()
    main(arguments.words, arguments.development)
