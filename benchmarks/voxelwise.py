"""A raw BIDS study to its clusters, by the two commands that a user would type.

python benchmarks/voxelwise.py [clusters|null|speed]
"""

import json
import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
from batch import run_watched
from measuring import SLMM, chosen_part, hardware, show
from mni import PEOPLE
from scipy import ndimage
from simulated.twin_disease import TEMPORAL
from study_family import person
from twin_family import CACHE, freesurfers_labels, stripped_t1

import napari_slmm as slmm
from napari_slmm.core.errors import muted
from napari_slmm.group.clusters import compare_voxels
from napari_slmm.group.contrast import Contrast
from napari_slmm.group.template_space import GRID, ScanInMni, template_brain
from napari_slmm.io.saved.documents import read_rows, sidecar_json

ROOT = CACHE.with_name("benchmark-study")
OUT = ROOT / "derivatives/slmm"
FIRST_SEED = 300
# Four anatomies, which the controls and the patients do not have in equal numbers.
ANATOMIES = {"control": "00011223", "patient": "01122233", "other": "00112333"}
PEOPLE_OF = {
    f"{group}{number}": (group, PEOPLE[int(anatomy)])
    for group, own in ANATOMIES.items()
    for number, anatomy in enumerate(own)
}


def run_scans():
    """The 'other' eight are healthy too. Only what has changed is run again."""
    for seed, (label, (group, subject)) in enumerate(PEOPLE_OF.items(), FIRST_SEED):
        pet = ROOT / f"sub-{label}/pet/sub-{label}_pet.nii.gz"
        if pet.with_name(f"sub-{label}_pet.json").exists():
            continue
        twin = person(seed, "subtle" if group == "patient" else "healthy", subject=subject)
        t1 = ROOT / f"sub-{label}/anat/sub-{label}_T1w.nii.gz"
        for path, image in ((pet, twin.scan), (t1, stripped_t1(subject))):
            path.parent.mkdir(parents=True, exist_ok=True)
            nibabel.Nifti1Image(image.data, image.affine).to_filename(path)
        pet.with_name(f"sub-{label}_pet.json").write_text(sidecar_json(twin.scan))
    rows = (
        f"sub-{n}\t{'n/a' if group == 'other' else group}\n" for n, (group, _) in PEOPLE_OF.items()
    )
    (ROOT / "participants.tsv").write_text("participant_id\tgroup\n" + "".join(rows))
    subprocess.run([*SLMM, "batch", ROOT, OUT, "--analyse", "--segment", "--mni"], check=True)


def folder_of(label):
    return OUT / f"sub-{label}/pet/sub-{label}_slmm"


def temporal_cortex():
    """On the group's grid: where most patients' cortex is temporal, and half have cortex."""
    temporal, cortex = np.zeros((2, *GRID.shape))
    patients = [label for label, (group, _) in PEOPLE_OF.items() if group == "patient"]
    for label in patients:
        own = freesurfers_labels(PEOPLE_OF[label][1])
        labels = slmm.to_mni(own, folder_of(label), space="t1").labels_on(GRID)
        temporal += np.isin(labels, TEMPORAL)
        cortex += labels > 1000
    return (2 * temporal > cortex) & (2 * cortex >= len(patients))


def scored(clusters, true):
    near = ndimage.distance_transform_edt(~true, GRID.voxel_size) <= 6
    precision = f"{near[clusters].mean():.0%}" if clusters.any() else "n/a"
    return f"{clusters[true].mean():.0%} | {precision} | {clusters.sum() * GRID.voxel_ml:.0f}"


def clusters(_):
    run_scans()
    true = temporal_cortex()
    group = slmm.analyse_study(ROOT, OUT, controls="group=control", voxelwise=True)
    show("8 against 8", "Temporal cortex covered | Volume within 6 mm of it | mL")
    show("Ours", scored(group.maps.image("clusters_patient").data > 0, true))
    # As a user of SPM would: the map of whole voxels, smoothed across all tissues.
    contrast, brain = group.contrasts["patient"], template_brain()
    images = (slmm.load_image(OUT / one.folder / "mni/dvr.nii.gz") for one in contrast.members)
    smooth = [ndimage.gaussian_filter(one.values_on(GRID), 1.7)[brain.mask] for one in images]
    plain = compare_voxels(np.array(smooth), contrast, 2000)
    show("Plain smoothing of 8 mm", scored(brain.unpack(plain.clusters) > 0, true))
    others = [f"{kind}{number}" for kind in ("patient", "other") for number in range(8)]
    values = np.array([ScanInMni.read(folder_of(label), "dvr", 8.0).values for label in others])
    again = compare_voxels(values, Contrast([], np.arange(16) < 8, np.zeros((16, 0)), []), 2000)
    show("Ours, against the other eight", scored(brain.unpack(again.clusters) > 0, true))
    rows = [row for row in group.differences if row["table"] == "regions"]
    for name, is_temporal in (("Temporal", True), ("Other", False)):
        own = [row for row in rows if (row["label"] in TEMPORAL) == is_temporal]
        counts = (sum(row[p] < 0.05 for row in own) for p in ("p_fwe", "p_fdr"))
        show(
            f"{name} regions that differ, by FWE and FDR",
            f"{next(counts)} and {next(counts)} of {len(own)}",
        )


def null(_, n_splits=100, permutations=100):
    """Random halves of the 16 healthy people."""
    run_scans()
    healthy = [label for label, (group, _) in PEOPLE_OF.items() if group != "patient"]
    values = np.array([ScanInMni.read(folder_of(label), "dvr", 8.0).values for label in healthy])
    rng, found = np.random.default_rng(1), 0
    for _ in range(n_splits):
        contrast = Contrast([], rng.permutation(16) < 8, np.zeros((16, 0)), [])
        found += compare_voxels(values, contrast, permutations).clusters.any()
    show("Random splits with a cluster", f"{found} of {n_splits}")


def copy_of(source, root, label):
    """Its files are links, but for the record that tells it from its source."""
    folder = root / f"out/sub-{label}/pet/sub-{label}_slmm"
    shutil.copytree(folder_of(source), folder, copy_function=os.link)
    record, receipt = (
        json.loads((folder / f"{n}.json").read_text()) for n in ("quantification", "batch")
    )
    text = json.dumps(record | {"scan_fingerprint": label})
    receipt["files"]["quantification.json"] = len(text)
    for name, content in (("quantification.json", text), ("batch.json", json.dumps(receipt))):
        (folder / name).unlink()
        (folder / name).write_text(content)
    (root / f"sub-{label}/pet").mkdir(parents=True)
    os.link(
        ROOT / f"sub-{source}/pet/sub-{source}_pet.nii.gz",
        root / f"sub-{label}/pet/sub-{label}_pet.nii.gz",
    )


def speed(_):
    """Half are patients, each of whom gets a z map."""
    run_scans()
    print(hardware())
    with TemporaryDirectory(dir=ROOT.parent) as temporary:
        root, rows, first = Path(temporary), ["participant_id\tgroup\n"], None
        for number in range(100):
            group = ("control", "patient")[number % 2]
            copy_of(f"{group}{number // 2 % 8}", root, str(number))
            rows.append(f"sub-{number}\t{group}\n")
            if number + 1 in (10, 100):
                (root / "participants.tsv").write_text("".join(rows))
                level = ["group", "--controls", "group=control", "--voxelwise"]
                took, peak = run_watched([*SLMM, "batch", root, root / "out", *level])
                first = first or took
                found = len(read_rows(root / "out/clusters.tsv"))
                show(
                    f"{number + 1} scans, {found} clusters",
                    f"{took:.0f} s | {took / first:.1f} | {peak:.0f} MiB",
                )


if __name__ == "__main__":
    with muted():
        chosen_part(__doc__, clusters, null, speed)[0](None)
