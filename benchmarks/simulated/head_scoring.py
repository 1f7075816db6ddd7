"""How a result on a simulated head compares with its truth, and with the usual peer."""

import numpy as np
from scipy import ndimage

from napari_slmm.core.result import Result
from napari_slmm.core.timing import late_weights
from napari_slmm.quantification.fitted import model_of
from napari_slmm.simulation.anatomy import blurred, ellipsoid, regions
from simulated.head import Head

BINDING_EXCESS = 0.25
# Tissue is healthy this many mm from any lesion.
_CLEAR_MM = 4.0
_RBV_FWHM = 6.0
_REGION_MM = 24


def rbv(head: Head, fwhm: float) -> np.ndarray:
    """Region-based voxel-wise correction (Thomas et al. 2011) with the MRI's maps: (x, y, z, t)."""
    scan, gray, white = head.scan, head.mri["gray"], head.mri["white"]
    maps = np.stack([gray, white, np.maximum(1 - gray - white, 0)], axis=-1)
    seen = np.stack([blurred(one, fwhm, scan.grid) for one in np.moveaxis(maps, 3, 0)], axis=-1)
    twice = np.stack(
        [blurred(one, _RBV_FWHM, scan.grid) for one in np.moveaxis(seen, 3, 0)], axis=-1
    )
    near = seen[..., 2] < 0.9
    curves = np.maximum(np.linalg.lstsq(seen[near], scan.data[near])[0], 1e-6).astype(np.float32)
    corrected = np.empty_like(scan.data)
    for frame, levels in enumerate(curves.T):
        smooth = blurred(scan.data[..., frame], _RBV_FWHM, scan.grid)
        corrected[..., frame] = smooth * (maps @ levels) / np.maximum(twice @ levels, 1e-9)
    return corrected


def squared_error(head: Head, curves: np.ndarray) -> float:
    """Of curves (voxels, frames) in the brain, with each frame weighted by its length."""
    assert head.scan.timing is not None
    errors = np.square(curves - head.activity[head.brain]).sum(axis=0, dtype=float)
    return float(errors @ head.scan.timing.frame_duration)


def score_head(result: Result, head: Head) -> dict[str, float]:
    """Volumes are in mL. A figure that does not apply to the head's lesion is left out."""
    grid, a1, brain = head.scan.grid, result.abundance("specific"), head.brain
    places, is_gray = regions(grid), head.parts["gray"] >= 0.5
    diseased = (np.abs(head.excess) > 0.02) | (head.outline > 0)
    thalami = ellipsoid(grid, (0, -18, 8), (26, 20, 14))
    healthy = brain & ~thalami
    if diseased.any():
        healthy &= ndimage.distance_transform_edt(~diseased, grid.voxel_size) > _CLEAR_MM
    corrected = np.asarray(model_of(result).corrected())
    tissue = result.abundances[..., :3].sum(axis=-1)
    no_brain = head.parts["gray"] + head.parts["white"] + head.parts["vessel"] < 0.25
    scores = {
        "false_half_ml": np.sum(a1[healthy] >= 0.5) * grid.voxel_ml,
        "false_faint_ml": np.sum(a1[healthy] >= 0.15) * grid.voxel_ml,
        "error": squared_error(head, corrected[brain]),
        "slope": _slope(head, corrected, healthy & is_gray),
        "csf_ml": np.sum(no_brain & (tissue >= 0.5)) * grid.voxel_ml,
        "blood_peak": result.named_curves["blood"].max() / head.blood_tac.max(),
    }
    free = ~ndimage.binary_dilation(diseased | thalami)
    found = {name: result.abundance(name) for name in ("gray", "white")}
    ours, theirs = (
        sum(np.square(maps[name] - head.parts[name])[free].sum(dtype=float) for name in found)
        for maps in (found, head.mri)
    )
    scores["maps_error"] = ours / theirs
    if (kind := head.recipe.lesion) in ("stroke", "patch", "striatum"):
        true, called = brain & (head.excess > BINDING_EXCESS), (a1 >= 0.5) & ~thalami
        scores["dice"] = 2 * np.sum(true & called) / (np.sum(true & ~thalami) + called.sum())
    elif kind == "plaques":
        means = ndimage.mean(a1, head.outline, range(1, 9))
        scores |= {"plaques_found": np.sum(means[:4] >= 0.5), "idle_plaque": means[4:].max()}
    elif kind == "cortex":
        scores["cortex"] = a1[is_gray & places["cerebrum"]].mean()
        scores["cerebellum"] = a1[is_gray & places["cerebellum"]].mean()
    return {name: float(value) for name, value in scores.items()}


def _slope(head: Head, corrected: np.ndarray, among: np.ndarray) -> float:
    """Of late uptake on the truth, over cubes of healthy gray matter."""
    grid, late = head.scan.grid, late_weights(head.scan.timing, head.scan.n_frames)
    cubes = (np.argwhere(among) * grid.voxel_size // _REGION_MM).astype(int) @ [10_000, 100, 1]
    _, region, sizes = np.unique(cubes, return_inverse=True, return_counts=True)
    large = sizes * grid.voxel_ml > 2
    true, found = (
        np.bincount(region, image[among] @ late) / sizes for image in (head.activity, corrected)
    )
    return float(np.polyfit(true[large], found[large], 1)[0]) if large.sum() > 20 else np.nan
