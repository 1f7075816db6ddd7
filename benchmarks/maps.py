"""The maps, and PVC under any atlas: python benchmarks/maps.py PART."""

import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import peers
from measuring import chosen_part, show
from public_data import needed
from simulated import twin_scoring as scoring
from simulated.brushes import brushes, variability_under
from twin_family import DEVELOPMENT, REPORT, Spec, cached, load_twin
from twins import FIRST_LESION, STATED

import napari_slmm as slmm

# In mm: the smoothing that gives RBV's DVR about its least error.
RBV_SMOOTHING = 6.0
# Air, skull, the CSF around the brain, and the rest of the head.
BEYOND_THE_BRAIN = (130, 165, 257, 258)
CEREBELLUM = {"reference_labels": scoring.CEREBELLAR_CORTEX}


def rbv_dvr(spec):
    """In the brain's voxels. RBV has the twin's labels, and its lesion as one more region."""
    twin = load_twin(spec)
    labels = twin.labels.data.astype(int)
    if twin.outline is not None:
        labels = np.where(twin.outline.data > 0, FIRST_LESION, labels)
    image = nib.Nifti1Image(twin.scan.data, twin.scan.affine)
    curves, corrected = peers.rbv(image, labels, twin.labels.affine, STATED, RBV_SMOOTHING)
    return scoring.logan_model(twin, curves).fit(corrected[twin.voxels.brain].T)[0]


def map_figures(spec, twin, found):
    truth, model = twin.voxels, scoring.logan_model(twin, twin.regions)
    true, true_tissue = (model.fit(one.T)[0] for one in (truth.activity, truth.main_tissue))
    ours, errors = np.nan_to_num(found.dvr[truth.brain]), found.dvr_se[truth.brain]
    theirs = np.nan_to_num(cached(f"{spec} RBV", lambda: rbv_dvr(spec)))
    figures = {
        "error over RBV's": np.mean((ours - true) ** 2) / np.mean((theirs - true) ** 2),
        "coverage": np.mean(np.abs(ours - true) <= 1.96 * errors),
    }
    if twin.outline is not None:
        inside = twin.outline.mask_on(found.grid)[truth.brain]
        figures["bias in the lesion"] = ours[inside].mean() / true[inside].mean() - 1
        figures["RBV's"] = theirs[inside].mean() / true[inside].mean() - 1
        around = twin.binding[truth.brain] > 1.5
        figures["where it binds"] = ours[around].mean() / true[around].mean() - 1
        figures["RBV's there"] = theirs[around].mean() / true[around].mean() - 1
        figures["coverage there"] = np.mean((np.abs(ours - true) <= 1.96 * errors)[around | inside])
    of_tissue = found.dvr_tissue[truth.brain]
    is_clear = truth.fractions.max(axis=0) > 0.7
    figures["tissue map's median error"] = np.median(np.abs(of_tissue / true_tissue - 1)[is_clear])
    return figures | over_the_table(twin, found)


def over_the_table(twin, found):
    """Each map's mean in the voxels that a parcel fills most of, over the parcel's row."""
    parcels = [row for row in found.regions if 1000 < row["label"] < 3000 and not row["caveat"]]
    labels, shares = peers.label_shares(
        twin.labels.data, twin.labels.affine, nib.Nifti1Image(found.dvr, twin.scan.affine)
    )
    figures = {}
    for name in ("dvr", "dvr_tissue"):
        values, ratios = getattr(found, name).ravel(), []
        for row in parcels:
            own = shares[:, [np.searchsorted(labels, row["label"])]]
            ratios.append(np.nanmean(values[own.indices[own.data > 0.5]]) / row["dvr"])
        figures[f"{name} over the table"] = np.median(ratios)
    return figures | {"least": np.nanmin(ratios), "most": np.nanmax(ratios)}


def dvr(development):
    """On two healthy twins and two with a stroke."""
    specs = DEVELOPMENT if development else REPORT
    for spec in (*specs[:2], *specs[10:12]):
        twin = load_twin(spec)
        found = slmm.quantify(
            slmm.unmix(twin.scan, twin.outline, anatomy=twin.labels), **CEREBELLUM
        )
        figures = map_figures(spec, twin, found)
        show(str(spec), ", ".join(f"{name} {value:.3f}" for name, value in figures.items()))


def brush(development):
    """A territory with one flow and one binding, under four masks."""
    spec = Spec("sub-002" if development else "sub-018", "TSPO", "ischemia", "usual", 0)
    twin = load_twin(replace(spec, seed=30 if development else 230))
    for name, painted in brushes(twin).items():
        show(name, "a1 {:.2f}, B {:.2f}, step {:.2f}".format(*variability_under(twin, painted)))


def atlases(development):
    """The RMS error of the regions, with a gtmseg and with the same labels as an aparc+aseg."""
    for spec in (DEVELOPMENT if development else REPORT)[:2]:
        twin = load_twin(spec)
        labels, true = twin.labels.data, scoring.logan(twin, twin.regions, twin.regions)
        plain = replace(twin.labels, data=labels * ~np.isin(labels, BEYOND_THE_BRAIN))
        for name, atlas in (("gtmseg", twin.labels), ("aparc+aseg", plain)):
            found = slmm.quantify(twin.scan, pvc="gtm", atlas=atlas, fwhm=STATED, **CEREBELLUM)
            values = {row["label"]: row["dvr"] for row in found.regions}
            score = scoring.Score.of(scoring.scored_labels(twin), true, values)
            show(f"{spec}, {name}", f"{score.rms:.1%}, in the cortex {score.cortex_bias:+.1%}")


def static(development):
    """SUVR from the mean of the last third of the scan, as one image without timing."""
    specs = DEVELOPMENT if development else REPORT
    for spec in (*specs[:2], *specs[10:12]):
        twin = load_twin(spec)
        timing = twin.scan.timing
        weights = timing.frame_duration * (timing.frame_mid > 2 / 3 * timing.frame_end[-1])
        image = twin.scan.data @ (weights / weights.sum()).astype(np.float32)
        scan = slmm.Scan(image[..., None], twin.scan.affine)
        reference = scoring.logan_model(twin, twin.regions).reference @ weights
        true = {label: tac @ weights / reference for label, tac in twin.regions.items()}
        cells = []
        for pvc in ("none", "gtm", "slmm"):
            analysis = slmm.analyse(
                scan, roi=twin.outline, anatomy=twin.labels, pvc=pvc, **CEREBELLUM
            )
            rows = analysis.quantities.regions
            values = ({row["label"]: row[key] for row in rows} for key in ("dvr", "dvr_se"))
            score = scoring.Score.of(scoring.scored_labels(twin), true, *values)
            cells.append(f"{pvc} {score.rms:.1%}")
        show(str(spec), f"{', '.join(cells)}; {score.coverage:.0%} hold; {analysis.warnings}")


def spheres(development):
    """Two real scans of a NEMA phantom, whose six spheres hold about 10 times the background."""
    for number in (1, 2):
        scan, labels = (needed(f"nema/{name}{number}.nii.gz") for name in ("pet", "labels"))
        for pvc in ("none", "gtm", "slmm"):
            rows = slmm.quantify(scan, atlas=labels, reference_labels=[1], pvc=pvc).regions
            values = [f"{row['dvr']:.2f}" for row in rows if 2 <= row["label"] <= 7]
            show(f"Scan {number}, {pvc}", " | ".join(values))


if __name__ == "__main__":
    part, development = chosen_part(__doc__, dvr, brush, atlases, static, spheres)
    warnings.simplefilter("ignore")
    part(development)
