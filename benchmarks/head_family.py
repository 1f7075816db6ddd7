"""Scanner-simulated heads. Seeds below 200 are for development, and the rest for reporting."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
from family import SCHEDULES, measured_inputs
from platformdirs import user_cache_path
from public_data import needed
from scipy import optimize
from simulated.head import HeadRecipe, make_head
from simulated.scanner import Scanner

import napari_slmm as slmm
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.simulation.anatomy import blurred

CACHE = user_cache_path("napari-slmm") / "benchmark-heads"
CASES = (
    ("stroke", "tspo"),
    ("patch", "tspo"),
    ("plaques", "tspo"),
    ("cortex", "amyloid"),
    ("none", "tspo"),
    ("striatum", "receptor"),
)


def draw_recipe(seed):
    """The lesion cycles with the seed. The cycles are on BrainWeb and MNI152 in turn."""
    rng, second_half = np.random.default_rng([seed, 7]), seed >= 100
    cycle, case = divmod(seed % 100, len(CASES))
    strokes = sorted(needed("stroke-masks").glob("*.nii.gz"))[second_half::2]
    inputs = measured_inputs()[10:] if second_half else measured_inputs()[:10]
    shift = rng.uniform(0, 1)
    recipe = HeadRecipe(
        labels=None if cycle % 2 else slmm.load_image(needed("head/brainweb04_labels.nii.gz")),
        lesion=CASES[case][0],
        tracer=CASES[case][1],
        stroke_outline=slmm.load_mask(strokes[rng.integers(len(strokes))]),
        blood=inputs[rng.integers(len(inputs))],
        variation_fwhm=rng.uniform(20, 30),
        washout_follows_flow=rng.uniform(0.3, 1),
        mri_shift=shift,
        mri_warp=np.sqrt(1 - shift**2),
        mislabels_lesions=cycle % 3 == 2 and CASES[case][0] in ("stroke", "plaques"),
        seed=seed,
    )
    if not cycle:
        return recipe
    scanner = Scanner(
        counts=10 ** rng.uniform(8, 8.8),
        detector_fwhm=rng.uniform(3, 5),
        filter_fwhm=rng.uniform(2, 4),
        iterations=rng.choice([0, 3, 4, 6]),
    )
    schedule = SCHEDULES[rng.integers(len(SCHEDULES))]
    return replace(recipe, voxel_size=rng.uniform(2.2, 3), schedule=schedule, scanner=scanner)


def resolution(head):
    """The PSF as a physicist would state it: the blur that takes the truth nearest to the scan."""
    weights = head.scan.timing.frame_duration.astype(np.float32)
    truth, seen = head.activity @ weights, head.scan.data @ weights

    def misfit(fwhm):
        return np.square(blurred(truth, fwhm, head.scan.grid) - seen)[head.brain].sum(dtype=float)

    return round(optimize.minimize_scalar(misfit, bounds=(2, 12), options={"xatol": 0.03}).x, 1)


def draw_motion(timing, rng):
    """A drift of 2 to 3 mm over the scan, and two jerks of 1.5 to 2.5 mm."""

    def move(length):
        # A radian at the cortex is about 60 mm.
        step = rng.standard_normal(6)
        return length * step / np.linalg.norm(step) / [1, 1, 1, 60, 60, 60]

    passed = timing.frame_mid / timing.frame_end[-1]
    parameters = np.outer(passed, move(rng.uniform(2, 3)))
    for when in rng.uniform(0.1, 0.8, 2):
        parameters += np.outer(passed > when, move(rng.uniform(1.5, 2.5)))
    return np.array([rigid_matrix(row, np.array([0, -20, -20])) for row in parameters])


def load_head(seed):
    """The head and its PSF. Delete CACHE after changing the simulation."""
    return cached_head(str(seed), lambda: draw_recipe(seed))


def load_moving_head(seed):
    def recipe():
        still = draw_recipe(seed)
        timing = slmm.Timing.parse(still.schedule)
        return replace(still, motion=draw_motion(timing, np.random.default_rng(seed)))

    return cached_head(f"{seed}-moving", recipe)


def cached_head(name, recipe):
    path = Path(CACHE, f"{name}.pickle")
    if not path.exists():
        head = make_head(recipe())
        head = replace(head, recipe=replace(head.recipe, labels=None, stroke_outline=None))
        CACHE.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps((head, resolution(head))))
        path.with_suffix(".part").rename(path)
    return pickle.loads(path.read_bytes())
