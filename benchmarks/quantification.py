"""DVR, its intervals and the lesion calls on simulated heads, and SRTM2 beside NiftyPAD's.

python benchmarks/quantification.py heads|alone|srtm2 [SEED...]
"""

import argparse
import time
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
from head_family import load_head
from measuring import hardware, seconds, show
from peers import niftypad_srtm2
from scipy import ndimage
from simulated.head_scoring import rbv

import napari_slmm as slmm
from napari_slmm.core.timing import late_weights
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.lesions import find_lesions


def atlas_of(head):
    """The MRI's gray and white matter, each cut into cubes of 48 mm."""
    grid = head.scan.grid
    cubes = (np.indices(grid.shape).T * grid.voxel_size // 48).astype(int).T
    number = np.ravel_multi_index(cubes, (8, 8, 8))
    labels = sum(
        (head.mri[name] > 0.5) * (2 * number + k) for k, name in ((1, "gray"), (2, "white"))
    )
    labels[np.bincount(labels.ravel())[labels] * grid.voxel_ml < 3] = 0
    return slmm.Volume(labels.astype(np.int16), grid.affine, "cubes")


def true_curve(head, row, mask):
    """What the row stands for: the voxels' mean, one tissue in them, or all brain tissue."""
    if row["uncorrected"] != "nothing":
        return head.activity[mask].mean(axis=0)
    shares = np.column_stack([head.parts[name][mask] for name in ("gray", "white")])
    if "tissue" not in row:
        return head.brain_activity[mask].sum(axis=0) / shares.sum()
    return np.linalg.lstsq(shares, head.brain_activity[mask])[0][int(row["tissue"] == "white")]


def score(head, fwhm, with_mri):
    maps = head.tissue_maps if with_mri else None
    begun = time.perf_counter()
    result = slmm.unmix(head.scan, head.roi, tissue_maps=maps, fwhm=fwhm)
    unmixed, atlas = time.perf_counter() - begun, atlas_of(head)
    begun = time.perf_counter()
    found = slmm.quantify(result, atlas=atlas)
    figures = {"time": (time.perf_counter() - begun) / unmixed}

    def fit(series, voxels):
        own = replace(found.model, reference=series[found.reference].mean(axis=0, dtype=float))
        return own.fit(np.atleast_2d(voxels).T)[0]

    brain, peer = head.brain, rbv(head, fwhm)
    true, theirs = (fit(series, series[brain]) for series in (head.activity, peer))
    ours, error = np.nan_to_num(found.dvr[brain]), found.dvr_se[brain]
    figures["error"] = np.mean((ours - true) ** 2) / np.mean((np.nan_to_num(theirs) - true) ** 2)
    figures["voxels"] = np.mean(np.abs(ours - true) <= 1.96 * error)
    figures["voxel_se"] = np.median(error)
    if head.recipe.lesion in ("stroke", "patch"):
        inside = head.outline[brain] > 0
        for name, values in (("bias", ours), ("rbv_bias", theirs)):
            figures[f"{head.recipe.lesion}_{name}"] = (
                values[inside].mean() / true[inside].mean() - 1
            )

    def holds(row, mask):
        truth = fit(head.activity, true_curve(head, row, mask))[0]
        return row["dvr_low"] <= truth <= row["dvr_high"]

    tallies = defaultdict(list)
    tallies["regions"] = [
        holds(row, result.mask & (atlas.data == row["label"]))
        for row in found.regions
        if row["in_brain_ml"]
    ]
    late = head.brain_activity @ late_weights(head.scan.timing, head.scan.n_frames)
    for lesion, row in zip(find_lesions(result), found.lesions, strict=True):
        packed = np.zeros(model_of(result).domain.size)
        packed[lesion.voxels] = 1
        mask = model_of(result).unpack(packed) > 0
        truth = late[mask].sum() / (late / (1 + head.excess))[mask].sum() - 1
        if row["outlined"]:
            tallies["lesions"].append(holds(row, mask))
            tallies["excess"].append(row["excess_low"] <= truth <= row["excess_high"])
            kind = "called" if ndimage.maximum(head.excess, mask) > 0.1 else "falsely_called"
            tallies[f"{head.recipe.lesion}_{kind}"].append(row["binds"])
    return figures, tallies


def heads(seeds, with_mri=True):
    figures, tallies = defaultdict(list), defaultdict(list)
    for seed in seeds:
        head, fwhm = load_head(seed)
        own, counts = score(head, fwhm, with_mri)
        for name, value in own.items():
            figures[name].append(value)
        for name, values in counts.items():
            tallies[name] += values
        shown = [f"{name} {value:.3f}" for name, value in own.items()]
        shown += [f"{name} {sum(values)}/{len(values)}" for name, values in counts.items()]
        show(f"{seed} {head.recipe.lesion}", ", ".join(shown))
    for name, values in figures.items():
        show(name, f"{np.median(values):.3f} ({min(values):.3f} to {max(values):.3f})")
    for name, values in tallies.items():
        show(name, f"{sum(values)} of {len(values)}")


def srtm2(seeds):
    head, fwhm = load_head(seeds[0])
    result = slmm.unmix(head.scan, head.roi, tissue_maps=head.tissue_maps, fwhm=fwhm)
    model = slmm.quantify(result, model="srtm2").model
    curves = np.asarray(model_of(result).corrected())[result.mask][::50].T.astype(float)
    ours = seconds(lambda: replace(model).fit(curves))
    theirs = seconds(
        lambda: niftypad_srtm2(model.timing, model.reference, curves, model.k2prime), 1
    )
    apart = (
        model.fit(curves)[0]
        / niftypad_srtm2(model.timing, model.reference, curves, model.k2prime)[0]
    )
    show(f"{curves.shape[1]} voxels: NiftyPAD's time over ours", f"{theirs / ours:.0f}")
    show("DVR apart: median, 95th percentile", np.quantile(np.abs(apart - 1), [0.5, 0.95]).round(4))


if __name__ == "__main__":
    parts = {"heads": heads, "alone": lambda seeds: heads(seeds, False), "srtm2": srtm2}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", help="By default, all.")
    parser.add_argument("seeds", nargs="*", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    for part in [parts[arguments.part]] if arguments.part else parts.values():
        part(arguments.seeds or range(200, 224))
