"""Zones, z scores and reference regions on twins: python benchmarks/study.py PART."""

import warnings

import numpy as np
from measuring import chosen_part, show
from simulated import twin_scoring as scoring
from simulated.twin_disease import TEMPORAL
from study_family import ZONES, person, zoned_twin

import napari_slmm as slmm
from napari_slmm.group.measurement import Measurement
from napari_slmm.group.norms import Norms

CEREBELLUM = {"reference_labels": scoring.CEREBELLAR_CORTEX}
HEALTHY, PATIENTS, CONTROLS, DRAWS = 24, 4, 6, 400
STROKES = (
    ("TSPO", "usual"),
    ("own", "resolution modelling"),
    ("TSPO", "few counts"),
    ("own", "back-projection"),
)


def unmixed(twin):
    return slmm.unmix(twin.scan, twin.outline, anatomy=twin.labels)


def zones(first):
    """The error of each zone's DVR in per cent, and whether its interval holds."""
    cases = [(curves, "stroke", scanner) for curves, scanner in STROKES]
    for seed, case in enumerate([*cases, ("TSPO", "plaques", "usual")], first + 60):
        twin = zoned_twin(*case, seed)
        result, true = unmixed(twin), scoring.logan(twin, twin.areas, twin.regions)
        for pvc in ("none", "gtm", "slmm"):
            rows, cells = slmm.quantify(result, pvc=pvc, **CEREBELLUM).zones, []
            for number, name in enumerate(ZONES, 1):
                own = [row for row in rows if row["zone"] == name and row["caveat"] != "empty"]
                weights = [row["volume_ml"] for row in own]
                value, error = np.average([(r["dvr"], r["dvr_se"]) for r in own], 0, weights)
                is_missed = pvc == "slmm" and abs(value - true[number]) > 1.96 * error
                cells.append(f"{100 * (value / true[number] - 1):+.1f}" + "*" * int(is_missed))
            show(f"{', '.join(case)}, {pvc}", " | ".join(cells))


def measured(twin):
    found = slmm.quantify(unmixed(twin), **CEREBELLUM)
    return Measurement.of(found.record, found.regions)


def norms(first):
    healthy = [measured(person(first + n)) for n in range(HEALTHY)]
    patients = [measured(person(first + HEALTHY + n, "subtle")) for n in range(PATIENTS)]
    score_draws(healthy, patients, first)


def alike(first):
    healthy = [measured(person(first + 100 + n, is_alike=True)) for n in range(HEALTHY // 2)]
    patients = [measured(person(first + 130 + n, "subtle", is_alike=True)) for n in range(2)]
    score_draws(healthy, patients, first)


def score_draws(healthy, patients, first):
    """Six controls are drawn again and again, and the others are scored against them."""
    labels, rng = scoring.scored_labels(person(first)), np.random.default_rng(0)
    is_temporal, false, plain, true = np.isin(labels, TEMPORAL), [], [], []
    values = np.array([[scan.values[label][0] for label in labels] for scan in healthy])
    for order in (rng.permutation(len(healthy)) for _ in range(DRAWS)):
        chosen, others = order[:CONTROLS], order[CONTROLS:]
        found = Norms.of([healthy[n] for n in chosen], [{}] * CONTROLS, ())
        scores = [found.z_scores(scan, {}) for scan in (*patients, *(healthy[n] for n in others))]
        scores = np.array([[own[label] for label in labels] for own in scores])
        true += list(np.mean(scores[: len(patients), is_temporal] > 2, axis=1))
        false += list(scores[len(patients) :])
        plain += list((values[others] - values[chosen].mean(0)) / values[chosen].std(0, ddof=1))
    show("SD between people", f"{np.median(values.std(0, ddof=1) / values.mean(0)):.1%}")
    show("Temporal regions of a patient with z over 2", f"{np.mean(true):.0%}")
    show("Patients with at least half", f"{np.mean(np.array(true) >= 0.5):.0%}")
    for name, scores in (("ours", np.array(false)), ("plain", np.array(plain))):
        above, below = np.mean(scores > 2, axis=1), np.mean(scores < -2)
        show(f"Healthy regions over 2, and under -2: {name}", f"{above.mean():.1%}, {below:.1%}")
        show(f"Healthy people with at most 1 in 10 over 2: {name}", f"{np.mean(above <= 0.1):.0%}")


def references(first):
    """Bias is what disease does to the reference, and so to every DVR. Retest is of the DVR."""
    controls = (slmm.quantify(unmixed(person(first + n)), **CEREBELLUM) for n in range(CONTROLS))
    svca = {"reference": "svca", "norms": slmm.learn_norms(controls)}
    ways = {"Own gray matter": {}, "SVCA": svca, "Cerebellum": CEREBELLUM}
    cases = [("healthy", 0), ("healthy", 1), ("subtle", 0), ("stroke", 0), ("diffuse", 0)]
    errors = {name: np.empty((PATIENTS, len(cases)), object) for name in ways}
    for number, column in np.ndindex(PATIENTS, len(cases)):
        twin = person(first + HEALTHY + number, *cases[column])
        result, labels = unmixed(twin), scoring.scored_labels(twin)
        # The truth is against the cerebellum that this person has in health.
        if not column:
            in_health = twin.regions
        true = scoring.logan(twin, twin.regions, in_health)
        for name, options in ways.items():
            rows = slmm.quantify(result, atlas=twin.labels, **options).regions
            found = {row["label"]: row["dvr"] for row in rows}
            errors[name][number, column] = np.log([found[n] / true[n] for n in labels])
    for name, table in errors.items():
        logs = np.array([[np.array([one.mean(), one.std()]) for one in row] for row in table])
        changes = 100 * (logs[:, 1:, 0] - logs[:, :1, 0])
        retest = np.sqrt(np.mean([np.mean((row[1] - row[0]) ** 2) for row in table]))
        level = np.sqrt(np.mean(changes[:, 0] ** 2))
        biases = (f"{mean:+.1f}" for mean in changes[:, 1:].mean(axis=0))
        show(name, " | ".join([*biases, f"{level:.1f}", f"{100 * retest:.1f}"]))


if __name__ == "__main__":
    part, development = chosen_part(__doc__, zones, norms, alike, references)
    warnings.simplefilter("ignore")
    part(0 if development else 200)
