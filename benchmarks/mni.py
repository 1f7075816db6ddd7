"""How well people meet in MNI space, and how far a stroke moves the warp.

python benchmarks/mni.py [overlap|strokes] [--development]
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from from_t1 import dice
from measuring import chosen_part, show
from nibabel.affines import apply_affine
from public_data import needed
from scipy import ndimage
from twin_family import Spec, freesurfers_labels, load_mri, stripped_t1

import napari_slmm as slmm
from napari_slmm.core.errors import muted
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.pipeline.steps.normalising import Brain

PEOPLE = ("sub-002", "sub-01", "subject1", "sub-018")
# Of 77 to 117 mL in MNI space.
STROKE_MASKS = ("Subject_015", "Subject_106", "Subject_058", "Subject_025")
STRUCTURES = {
    "cortex": range(1000, 3000),
    "putamen": (12, 51),
    "hippocampus": (17, 53),
}


def overlap(is_development):
    """Dice between each two people's FreeSurfer labels, and between those that we make."""
    carried = {"From the T1": [], "Our labels, from the T1": [], "From FreeSurfer's labels": []}
    for subject in PEOPLE[: 2 if is_development else None]:
        labels, found = freesurfers_labels(subject), slmm.segment(stripped_t1(subject))
        of_labels = Brain.of_images(SubjectImages(anatomy=labels), None).transform
        images = (found.to_mni(labels), found.to_mni(found.labels), of_labels.carried(labels))
        for own, image in zip(carried.values(), images, strict=True):
            own.append([np.isin(image.data, one) for one in STRUCTURES.values()])
    show("Mean (range)", " | ".join(STRUCTURES))
    for name, people in carried.items():
        scores = np.array([list(map(dice, *pair)) for pair in combinations(people, 2)])
        show(name, " | ".join(f"{a.mean():.2f} ({a.min():.2f} to {a.max():.2f})" for a in scores.T))


def strokes(is_development):
    """Real strokes' masks, carried to a T1 and painted into it, and the twins' raw T1s."""
    show("T1 and stroke", "mL | Outside: mean, 99th percentile | Within: mean, most")
    rng = np.random.default_rng(0)
    for subject, mask in zip(PEOPLE[: 2 if is_development else None], STROKE_MASKS, strict=False):
        t1 = stripped_t1(subject)
        healthy = slmm.segment(t1)
        drawn = slmm.load_mask(needed(f"stroke-masks/{mask}.nii.gz"))
        lesion = healthy._transform.carried_back(drawn, t1.grid).filled & (t1.data > 0)
        white = np.median(t1.data[healthy.white.data > 0.9])
        dark = 0.35 * white * (1 + 0.1 * rng.standard_normal(t1.data.shape))
        weight = ndimage.gaussian_filter(lesion * np.float32(1), 0.7)
        painted = replace(t1, data=(t1.data + weight * (dark - t1.data)).astype(np.float32))
        found = slmm.segment(painted, slmm.Volume(lesion, t1.affine))
        show(f"{subject}, {mask}", _moved(healthy, found, lesion))
    subject, seed = ("sub-01", 40) if is_development else ("subject1", 220)
    for case, number in (("stroke", 2), ("large stroke", 4), ("midline stroke", 5)):
        spec = Spec(subject, "TSPO", case, "usual", seed + number)
        mri, without = load_mri(spec), load_mri(replace(spec, case="healthy"))
        found = slmm.segment(mri.t1, mri.lesion)
        show(f"{subject}, raw, {case}", _moved(slmm.segment(without.t1), found, mri.lesion.data))


def _moved(healthy, found, lesion):
    """How far apart in MNI space the two put the same points of the brain."""
    brain, rng = healthy.gray.data + healthy.white.data > 0.5, np.random.default_rng(0)
    distances = []
    for part in (brain & ~lesion, brain & lesion):
        points = apply_affine(healthy.t1.affine, rng.choice(np.argwhere(part), 20_000))
        one, other = (own._transform.to_mni(points) for own in (healthy, found))
        distances.append(np.linalg.norm(one - other, axis=1))
    outside, within = distances
    return (
        f"{lesion.sum() * healthy.t1.grid.voxel_ml:.0f} | {outside.mean():.2f}, "
        f"{np.quantile(outside, 0.99):.2f} | {within.mean():.2f}, {within.max():.1f}"
    )


if __name__ == "__main__":
    run, is_development = chosen_part(__doc__, overlap, strokes)
    with muted():
        run(is_development)
