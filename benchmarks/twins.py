"""Regional DVR on twins, beside the GTM's and the uncorrected one.

python benchmarks/twins.py [development] [CASE ...]
"""

import pickle
import sys
import warnings

import nibabel as nib
import numpy as np
import peers
from simulated import twin_scoring as scoring
from simulated.twin_disease import PLAQUE_BINDING, SUBTLE_RISE, TEMPORAL
from simulated.twin_scoring import Score
from twin_family import CACHE, DEVELOPMENT, REPORT, load_twin

import napari_slmm as slmm

STATED, WIDTHS = 6.5, tuple(np.arange(3.5, 8.1, 0.5).tolist())
# The GTM gets each outlined lesion as a region, numbered from here.
FIRST_LESION = 20000


def peer_curves(spec, twin):
    """By width, the curves of regions and lesions. A region includes its part of each lesion."""
    path = CACHE / f"{spec}.gtm.pickle"
    if not path.exists():
        labels, image = (
            twin.labels.data.astype(int),
            nib.Nifti1Image(twin.scan.data, twin.scan.affine),
        )
        outline = np.zeros_like(labels) if twin.outline is None else twin.outline.data.astype(int)
        marked = np.where(outline > 0, FIRST_LESION + outline, labels)
        found = peers.gtm(image, marked, twin.labels.affine, (None, *WIDTHS))
        for label in np.unique(labels[(outline > 0) & (labels > 0)]):
            parts, sizes = np.unique(marked[labels == label], return_counts=True)
            for curves in found.values():
                curves[label] = np.average([curves[part] for part in parts], axis=0, weights=sizes)
        path.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def our_tables(twin):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = slmm.unmix(twin.scan, twin.outline, anatomy=twin.labels)
        return slmm.quantify(result, atlas=twin.labels, reference_labels=scoring.CEREBELLAR_CORTEX)


def lesion_rows(twin, tables):
    """The row that lies nearest to each outline."""
    rows = [row for row in tables.lesions if row["outlined"]]
    places = np.array([[row[axis] for axis in "xyz"] for row in rows])
    centres = {
        n: np.argwhere(twin.outline.data == n).mean(axis=0) + twin.outline.affine[:3, 3]
        for n in twin.lesions
    }
    return {n: rows[np.linalg.norm(places - at, axis=1).argmin()] for n, at in centres.items()}


def score(spec):
    """By method, the score of the regions or the plaques. 'called' has our verdicts on those."""
    twin = load_twin(spec)
    tables, is_plaques = our_tables(twin), spec.case == "plaques"
    labels = list(twin.lesions) if is_plaques else scoring.scored_labels(twin)
    true = scoring.logan(twin, twin.lesions if is_plaques else twin.regions, twin.regions)
    rows = lesion_rows(twin, tables) if is_plaques else {r["label"]: r for r in tables.regions}
    ours = ({n: row[column] for n, row in rows.items()} for column in ("dvr", "dvr_se"))
    scores = {"ours": Score.of(labels, true, *ours)}
    for width, curves in peer_curves(spec, twin).items():
        own = {n: curves[n + FIRST_LESION * is_plaques] for n in labels}
        scores[width] = Score.of(labels, true, scoring.logan(twin, own, curves))
    scores["best"] = min(WIDTHS, key=lambda width: scores[width].rms)
    scores["called"] = {n: row["binds"] for n, row in rows.items()} if is_plaques else None
    scores["tables"] = tables
    return scores


def show_regions(spec, scores):
    ours, best, tables = scores["ours"], scores["best"], scores.pop("tables")
    errors = [scores[method].rms for method in (None, STATED, best, "ours")]
    bias = ours.errors.mean() if spec.case == "plaques" else ours.cortex_bias
    unmarked = sum(row["volume_ml"] for row in tables.lesions if not row["outlined"])
    cells = (
        f"{spec.curves}, {spec.case}, {spec.scanner}",
        *(f"{100 * error:.1f}" + f" at {best:g}" * (n == 2) for n, error in enumerate(errors)),
        f"{ours.rms / min(errors[1], errors[0] if spec.case == 'plaques' else 1):.2f}",
        f"{100 * bias:+.1f}",
        f"{ours.slope:.2f}",
        f"{ours.coverage:.0%}",
        f"{ours.width:.2f}",
        f"{unmarked:.1f}",
        len(tables.result.warnings) + len(tables.warnings),
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def show_change(first, subtle, again):
    for name, method in (("Uncorrected", None), ("GTM", STATED), ("Ours", "ours")):
        before, rise = first[method].found, subtle[method].found / first[method].found - 1
        shown = rise[np.isin(first[method].labels, TEMPORAL)].mean()
        true = (subtle[method].true / first[method].true - 1)[
            np.isin(first[method].labels, TEMPORAL)
        ]
        retest = np.sqrt(np.mean((again[method].found / before - 1) ** 2))
        print(f"{name}: {shown / true.mean():.2f} of a rise of {SUBTLE_RISE:.0%} shows, ", end="")
        print(f"and two scans differ by {retest:.1%}")


def show_calls(calls):
    for binding in sorted(set(PLAQUE_BINDING)):
        own = [
            called
            for head in calls
            for n, called in head.items()
            if PLAQUE_BINDING[(n - 1) % len(PLAQUE_BINDING)] == binding
        ]
        print(f"Plaques with {binding:g} times the binding: {sum(own)} of {len(own)} are detected")


def main(arguments):
    specs = DEVELOPMENT if "development" in arguments else REPORT
    cases = set(arguments) - {"development"}
    print(
        "| Twin | Uncorrected | GTM | GTM, best | Ours | Over GTM | Bias | Slope | Coverage "
        "| SE over error | Unmarked binding, mL | Warnings |"
    )
    scores = {}
    for spec in (spec for spec in specs if not cases or spec.case in cases):
        scores[spec] = score(spec)
        show_regions(spec, scores[spec])
    if all(spec in scores for spec in (specs[1], *specs[-2:])):
        show_change(scores[specs[1]], scores[specs[-2]], scores[specs[-1]])
    if calls := [one["called"] for one in scores.values() if one["called"]]:
        show_calls(calls)


if __name__ == "__main__":
    main(sys.argv[1:])
