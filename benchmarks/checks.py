"""How often good scans get a warning: python benchmarks/checks.py."""

import numpy as np
from head_family import load_head
from scipy import ndimage
from twin_family import REPORT, load_twin

import napari_slmm as slmm
from napari_slmm.core.errors import muted
from napari_slmm.pipeline.steps.basis import NO_BINDING
from napari_slmm.preparation.mri.segmentations import outside_the_brain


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
    warned = []
    for name, unmixing, quantifying, twin in good_runs(twins, heads):
        with muted():
            result = slmm.unmix(**unmixing)
            found = slmm.quantify(result, **quantifying)
        # That nothing binds in a healthy head is the finding, and no doubt about it.
        doubts = [one for one in (*result.warnings, *found.warnings) if one != NO_BINDING]
        warned.append(bool(doubts))
        mask = against_the_brain(result, twin) if twin and "anatomy" not in unmixing else ""
        print(name, mask, *doubts, sep=" | ", flush=True)
    print(f"{sum(warned)} of {len(warned)} runs get a warning")


if __name__ == "__main__":
    main()
