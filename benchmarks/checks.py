"""How often good scans get a warning, and what the checks cost: python benchmarks/checks.py."""

import time
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from head_family import load_head
from scipy import ndimage
from twin_family import REPORT, load_twin

import napari_slmm as slmm
from napari_slmm.core.errors import muted
from napari_slmm.pipeline.steps.basis import NO_BINDING
from napari_slmm.preparation.mri.segmentations import outside_the_brain

CHECKS = {
    "napari_slmm.preparation.cleaning": ("check_frames", "roughness", "_check_stillness"),
    "napari_slmm.preparation.mri.anatomy": ("best_reading", "is_fit_to_guide"),
    "napari_slmm.pipeline.steps.review": ("check_atlas", "brain_of"),
    "napari_slmm.quantification.measuring": ("_check_atlas",),
    "napari_slmm.quantification.reference": ("_check_size",),
    "napari_slmm.quantification.estimating": ("_checked",),
}


def timed_checks(stack, spent):
    def timed(function):
        def run(*arguments, **options):
            begun = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                spent[function.__name__] += time.perf_counter() - begun

        return run

    for module, names in CHECKS.items():
        loaded = __import__(module, fromlist=["_"])
        for name in names:
            stack.enter_context(patch.object(loaded, name, timed(getattr(loaded, name))))


def good_runs(twins, heads):
    """The arguments of `unmix` and of `quantify`, and whether anything binds."""
    for spec in twins:
        twin = load_twin(spec)
        given = {"scan": twin.scan, "roi": twin.outline}
        yield spec, given | {"anatomy": twin.labels}, {"reference_labels": (8, 47)}, twin
        if spec.curves == "TSPO" and spec.case == "healthy":
            yield f"{spec}, PET alone", given | {"fwhm": 6.5}, {"atlas": twin.labels}, twin
    for seed in heads:
        head, fwhm = load_head(seed)
        given = {"scan": head.scan, "roi": head.roi, "fwhm": fwhm}
        yield f"head {seed}", given | {"tissue_maps": head.tissue_maps}, {}, None
        yield f"head {seed}, PET alone", given, {}, None


def against_the_brain(result, twin):
    labels, grid = twin.labels, result.grid
    is_brain = ~np.isin(labels.data, [0, *outside_the_brain(labels.label_sizes)])
    brain = slmm.Volume(is_brain, labels.affine).fraction_on(grid) >= 0.5
    far = ndimage.distance_transform_edt(~brain, grid.voxel_size) > 3
    found = (result.mask, result.abundance("specific") >= 0.5)
    near, beyond = ([np.sum(at & one) * grid.voxel_ml for one in found] for at in (~brain, far))
    return (
        "{:.0f} mL outside, {:.1f} binding; ".format(*near)
        + "{:.0f} mL over 3 mm outside, {:.1f} binding; ".format(*beyond)
        + f"kept {result.mask[brain].mean():.1%}"
    )


def main(twins=(*REPORT[:4], *REPORT[8:13], REPORT[14]), heads=range(200, 206)):
    shares, warned = [], 0
    for name, unmixing, quantifying, twin in good_runs(twins, heads):
        spent = Counter()
        with ExitStack() as stack, muted():
            timed_checks(stack, spent)
            begun = time.perf_counter()
            result = slmm.unmix(**unmixing)
            found = slmm.quantify(result, **quantifying)
            shares.append(spent.total() / (time.perf_counter() - begun))
        # That nothing binds in a healthy head is the finding, and no doubt about it.
        doubts = [one for one in (*result.warnings, *found.warnings) if one != NO_BINDING]
        warned += bool(doubts)
        mask = against_the_brain(result, twin) if twin and "anatomy" not in unmixing else ""
        print(f"{name}: checks {shares[-1]:.0%}", mask, *doubts, sep=" | ", flush=True)
    print(f"{warned} of {len(shares)} runs get a warning. The checks take {np.median(shares):.0%}")


if __name__ == "__main__":
    main()
