"""From a PET, a raw T1 and a brush: the estimator gets no labels.

python benchmarks/from_t1.py [regions|lesions|labels|alone|speed] [--development]
"""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import SLMM, chosen_part, hardware, run_process, seconds, show
from scipy import ndimage
from simulated import twin_scoring as scoring
from simulated.twin_disease import STROKES
from twin_family import (
    T1_DEVELOPMENT,
    T1_REPORT,
    freesurfers_labels,
    load_mri,
    load_twin,
    stripped_t1,
)
from twins import STATED, lesion_rows, our_tables, peer_curves

import napari_slmm as slmm

# Left and right of thalamus, caudate, putamen and hippocampus; then pallidum and amygdala.
LARGE_NUCLEI, SMALL_NUCLEI = (10, 49, 11, 50, 12, 51, 17, 53), (13, 52, 18, 54)


def from_t1(spec):
    mri = load_mri(spec)
    return slmm.analyse(load_twin(spec).scan, mri=mri.t1, roi=mri.lesion, realign=False)


def regional_score(twin, tables):
    found = ({row["label"]: row[column] for row in tables.regions} for column in ("dvr", "dvr_se"))
    true = scoring.logan(twin, twin.regions, twin.regions)
    return scoring.Score.of(scoring.scored_labels(twin), true, *found)


def unmarked_ml(tables):
    return sum(row["volume_ml"] for row in tables.lesions if not row["outlined"])


def lesion_errors(twin, tables):
    """Of all lesions together: the volume over the outline's, and the mean and RMS error of DVR."""
    true, rows = scoring.logan(twin, twin.lesions, twin.regions), lesion_rows(twin, tables)
    if len(true) == 1:
        rows = {1: next(row for row in tables.lesions if row["outlined"])}
    errors = np.array([rows[n]["dvr"] - true[n] for n in true])
    volume = sum(row["volume_ml"] for row in tables.lesions if row["outlined"])
    ratio = volume / (np.count_nonzero(twin.outline.data) * twin.outline.grid.voxel_ml)
    return f"{ratio:.2f}, {errors.mean():+.2f}"


def regions(specs):
    show(
        "Twin",
        "Uncorrected | GTM | Ours, labels | Ours, T1 | Bias | Coverage | Unmarked mL: labels, T1 "
        "| Lesion | Warnings",
    )
    for spec in specs:
        twin = load_twin(spec)
        analysis, with_labels = from_t1(spec), our_tables(twin)
        ours, labels = regional_score(twin, analysis.quantities), scoring.scored_labels(twin)
        true, peers = scoring.logan(twin, twin.regions, twin.regions), peer_curves(spec, twin)
        scores = [
            scoring.Score.of(labels, true, scoring.logan(twin, peers[width], peers[width]))
            for width in (None, STATED)
        ]
        cells = [
            f"{100 * one.rms:.1f}" for one in (*scores, regional_score(twin, with_labels), ours)
        ]
        cells += [f"{100 * ours.cortex_bias:+.1f}", f"{ours.coverage:.0%}"]
        cells.append(f"{unmarked_ml(with_labels):.1f}, {unmarked_ml(analysis.quantities):.1f}")
        cells.append(lesion_errors(twin, analysis.quantities) if twin.outline else "")
        findings = (*analysis.result.findings, *analysis.quantities.findings)
        cells.append(", ".join(one.code for one in findings if one.level == "warning"))
        show(spec, " | ".join(cells))


def lesions(specs):
    """FreeSurfer's labels, with those inside the outline replaced."""
    show(
        "Twin, and its true DVR",
        "Volume over the true one, and error of DVR: as healthy | CSF | gray | white | nothing",
    )
    for spec in (one for one in specs if one.case != "healthy"):
        twin, cells = load_twin(spec), []
        for label in (None, 24, 1030, 2, 0):
            data = (
                np.where(twin.outline.data > 0, label, twin.labels.data)
                if label is not None
                else twin.labels.data
            )
            cells.append(
                lesion_errors(
                    twin, our_tables(replace(twin, labels=replace(twin.labels, data=data)))
                )
            )
        true = np.mean(list(scoring.logan(twin, twin.lesions, twin.regions).values()))
        show(f"{spec}, {true:.2f}", " | ".join(cells))


def dice(one, other):
    return 2 * np.sum(one & other) / (one.sum() + other.sum())


def labels(specs):
    """Against FreeSurfer's, and between people in MNI space."""
    show(
        "T1",
        "Cortex | Its volume | Large nuclei | Small nuclei | Median parcel | Worst parcel | "
        "Warnings",
    )
    for spec in (one for one in specs if (one.curves, one.case) == ("own", "healthy")):
        mri, truth = load_mri(spec), freesurfers_labels(spec.subject)
        for kind, t1, pose in (
            ("stripped", stripped_t1(spec.subject), np.eye(4)),
            ("raw", mri.t1, mri.pose),
        ):
            found = slmm.segment(t1)
            ours, true = found.labels.data, truth.moved(pose).values_on(t1.grid, order=0)
            is_brain = (ours > 0) | (true > 0)
            ours, true = ours[is_brain], true[is_brain]
            parcels = [dice(ours == n, true == n) for n in np.unique(true) if n > 1000 and n % 1000]
            figures = [dice(ours > 1000, true > 1000), np.sum(ours > 1000) / np.sum(true > 1000)]
            figures += [
                np.mean([dice(ours == n, true == n) for n in own])
                for own in (LARGE_NUCLEI, SMALL_NUCLEI)
            ]
            cells = [f"{one:.3f}" for one in (*figures, np.median(parcels), min(parcels))]
            show(
                f"{spec.subject}, {kind}",
                " | ".join([*cells, " ".join(one[:40] for one in found.warnings)]),
            )


def alone(specs):
    """With no MRI at all, and no PSF."""
    show("Twin", "PSF | Ring, mL | Found | Binding elsewhere, mL")
    for spec in (one for one in specs if one.case in ("healthy", *STROKES[:3])):
        twin = load_twin(spec)
        result = slmm.unmix(twin.scan, twin.outline)
        ring, found, ml = (
            twin.binding > 1.45,
            result.abundance("specific") >= 0.5,
            result.grid.voxel_ml,
        )
        elsewhere = found & ~ndimage.binary_dilation(ring, iterations=3)
        share = f"{np.mean(found[ring]):.0%}" if ring.any() else ""
        show(
            spec,
            f"{result.settings.fwhm} | {ring.sum() * ml:.0f} | {share} | "
            f"{elsewhere.sum() * ml:.1f}",
        )


def speed(specs):
    """`slmm segment` as a process with an empty cache, over nibabel's read of the twin's scan."""
    print(hardware())
    show("Twin", "A read, s | Reads: two threads | one thread | from the cache | Peak, MiB")
    for spec in (one for one in specs if (one.curves, one.case) == ("TSPO", "stroke")):
        with tempfile.TemporaryDirectory() as name:
            folder, mri = Path(name), load_mri(spec)
            for stem, image in {
                "pet": load_twin(spec).scan,
                "t1": mri.t1,
                "roi": mri.lesion,
            }.items():
                values = image.data.view(np.uint8) if image.data.dtype == bool else image.data
                nib.Nifti1Image(values, image.affine).to_filename(folder / f"{stem}.nii.gz")
            read = seconds(lambda: np.asarray(nib.load(folder / "pet.nii.gz").dataobj))  # noqa: B023
            command = [*SLMM, "segment", folder / "t1.nii.gz", "--roi", folder / "roi.nii.gz"]
            command += ["--out", folder / "out", "--overwrite"]
            runs = [
                run_process(
                    command,
                    SLMM_CACHE=str(folder / cache),
                    NUMBA_NUM_THREADS=threads,
                    ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS=threads,
                )
                for cache, threads in (("a", "2"), ("b", "1"), ("a", "2"))
            ]
        reads = " | ".join(f"{run[0] / read:.0f}" for run in runs)
        show(spec, f"{read:.2f} | {reads} | {max(run[1] for run in runs):.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run, is_development = chosen_part(__doc__, regions, lesions, labels, alone, speed)
    run(T1_DEVELOPMENT if is_development else T1_REPORT)
