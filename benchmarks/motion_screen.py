"""The quick screen for motion, on still scans and on the same with motion.

python benchmarks/motion_screen.py
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from head_family import load_head
from measuring import seconds, show
from scipy import ndimage
from twin_family import REPORT, T1_REPORT, load_twin

from napari_slmm.core.motion import Motion, rigid_matrix
from napari_slmm.preparation.displacement import head_centre, motion_if_still
from napari_slmm.preparation.frames import Overview
from napari_slmm.preparation.motion import estimate_motion

MOVED_MM = 1.5
MOVES = [("drift", MOVED_MM), *(("jerk", distance) for distance in (MOVED_MM, 5, 10, 20, 40))]


def moved(scan, centre, kind, rng, distance=MOVED_MM):
    """In a random direction and turn: at once in the second half of the frames, or evenly."""
    pose = rng.normal(size=6) / np.repeat([1, 50], 3)
    pose *= distance / Motion(pose[None], centre).distances[0]
    shares = scan.timing.frame_mid / scan.timing.frame_mid[-1]
    if kind == "jerk":
        shares = np.arange(scan.n_frames) >= rng.integers(scan.n_frames // 2, scan.n_frames)
    data = scan.data.copy(order="F")
    for frame in np.flatnonzero(shares > 0.05):
        back = np.linalg.inv(rigid_matrix(shares[frame] * pose, centre) @ scan.affine) @ scan.affine
        data[..., frame] = ndimage.affine_transform(
            scan.data[..., frame], back, order=1, mode="nearest"
        )
    return replace(scan, data=data)


def scans():
    yield from (load_twin(spec).scan for spec in (*REPORT[:14], *T1_REPORT[:8]))
    yield from (load_head(seed)[0].scan for seed in range(200, 212))


def main():
    rng, found, ratios = np.random.default_rng(0), defaultdict(list), []
    for number, scan in enumerate(scans()):
        overview = Overview.of(scan)
        found["still"].append(motion_if_still(overview) is None)
        for kind, distance in MOVES:
            other = Overview.of(moved(scan, head_centre(overview), kind, rng, distance))
            found[f"{kind} of {distance} mm"].append(motion_if_still(other) is None)
        if number % 12 == 0:
            calls = (lambda: estimate_motion(scan), lambda: motion_if_still(overview))  # noqa: B023
            ratios.append(seconds(calls[0], 1) / seconds(calls[1], 1))
    for kind, searched in found.items():
        show(f"Sent to the full search: {kind}", f"{sum(searched)} of {len(searched)}")
    show("The full search's time over the screen's", f"{min(ratios):.0f} to {max(ratios):.0f}")


if __name__ == "__main__":
    main()
