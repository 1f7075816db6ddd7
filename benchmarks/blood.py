"""Blood as laboratories keep it: odd samples, few parent fractions, and many rows or lesions.

python benchmarks/blood.py [samples] [fractions] [scaling]
"""

import sys
import tempfile
from pathlib import Path

import arterial_cases as cases
import numpy as np
from measuring import seconds, show
from twin_family import DEVELOPMENT, load_twin

import napari_slmm as slmm
from napari_slmm.core.errors import muted

RATES = (0.16, 0.13, 0.07, 0.05)
VT = 0.16 / 0.13 * (1 + 0.07 / 0.05)
SLIPS = {"lost, as 0": 0, "times 10": 10, "a tenth": 0.1, "twice": 2, "half": 0.5, "times 1.4": 1.4}


def fitted(tac, blood, **options):
    return slmm.quantify_curves({"a": tac}, timing=cases.TIMING, blood=blood, **options)


def samples(folder, n_scans=200):
    """One plasma sample after the tracer's arrival is wrong. All have 3 % of noise."""
    tac, times = cases.tissue(*RATES, blood_volume=0.04), cases.SAMPLED
    for slip, factor in {"none": 1, **SLIPS}.items():
        rng, named, errors = np.random.default_rng(1), [], []
        for _ in range(n_scans if factor == 1 else n_scans // 4):
            plasma = cases.plasma(times) * (1 + 0.03 * rng.standard_normal(len(times)))
            plasma[rng.choice(np.flatnonzero(times > 20))] *= factor
            blood = cases.write_table(
                folder / "blood.tsv",
                time=times,
                plasma=plasma,
                parent_fraction=cases.parent_fraction(times),
            )
            found = fitted(tac, blood, blood_volume=0.04)
            named.append(any("left out" in text for text in found.warnings))
            errors.append(abs(found.regions[0]["vt"] / VT - 1))
        missed = np.array(errors)[~np.array(named)].max(initial=0)
        show(
            slip,
            f"named in {np.mean(named):.1%}; VT up to {max(errors):.1%} off, {missed:.1%} unnamed",
        )


def true_fractions(rng):
    """Shapes of which no fitted form is one: a mixture of three clearances, after any lag."""
    rates = np.exp(rng.uniform(np.log([0.05, 0.015, 0.001]), np.log([0.4, 0.06, 0.01])))
    shares, lag = rng.dirichlet([2, 3, 1.5]), rng.uniform(0.01, 5)

    def fraction(time):
        minutes = np.maximum(time, 0) / 60
        return shares @ np.exp(-np.outer(rates, minutes + lag * np.expm1(-minutes / lag)))

    return fraction


def fractions(folder, n_scans=100):
    tac, times = cases.tissue(*RATES), cases.SAMPLED
    parent = cases.plasma(times) * cases.parent_fraction(times)
    for minutes in ((5, 20, 60), (5, 15, 30, 50), (2, 5, 10, 20, 40, 60, 90)):
        rng, holds, errors = np.random.default_rng(2), [], []
        for _ in range(n_scans):
            true = true_fractions(rng)(times)
            noisy = true + 0.015 * np.sqrt(true) * rng.standard_normal(len(times))
            blood = cases.write_table(
                folder / "blood.tsv",
                time=times,
                plasma=parent / true,
                parent_fraction=np.where(np.isin(times / 60, minutes), noisy, np.nan),
            )
            row = fitted(tac, blood, model="2tcm", blood_volume=0).regions[0]
            holds.append(row["vt_low"] <= VT <= row["vt_high"])
            errors.append(row["vt"] / VT - 1)
        spread = f"bias {np.median(errors):+.1%}, median error {np.median(np.abs(errors)):.1%}"
        show(f"Fractions at {minutes} min", f"{spread}, coverage {np.mean(holds):.0%}")


def scaling(folder):
    tac, rng, taken = cases.tissue(*RATES), np.random.default_rng(3), []
    late = cases.SAMPLED[cases.SAMPLED >= 120]
    for count in (9_000, 90_000):
        times = np.linspace(0, 5400, count)
        noise = 1 + 0.02 * rng.standard_normal((2, count))
        plasma, whole = [cases.plasma(times), cases.whole_blood(times)] * noise
        fraction = {"time": late, "parent_fraction": cases.parent_fraction(late)}
        ways = [
            [cases.write_table(folder / "a.tsv", time=times, plasma=plasma, blood=whole)],
            [
                cases.write_table(folder / "b.tsv", time=times, blood=whole),
                cases.write_table(folder / "c.tsv", time=late, plasma=cases.plasma(late)),
            ],
        ]
        more = cases.write_table(folder / "d.tsv", **fraction)
        taken.append([seconds(lambda b=[*one, more]: fitted(tac, b), 2) for one in ways])
    for way, ratio in zip(("one table", "an autosampler"), np.divide(*taken[::-1]), strict=True):
        show(f"90,000 rows of blood over 9,000, as {way}", f"{ratio:.1f} times the time")

    twin, taken = load_twin(DEVELOPMENT[1]), []
    brain = twin.voxels.brain
    places = np.argwhere(brain[::4, ::4, ::4]) * 4
    for count in (50, 50, 500):
        mask = np.zeros(brain.shape, bool)
        for x, y, z in places[rng.choice(len(places), count, replace=False)]:
            mask[x : x + 2, y : y + 2, z : z + 2] = True
        results = []
        unmixing = seconds(
            lambda m=mask, r=results: r.append(slmm.unmix(twin.scan, m, anatomy=twin.labels)), 1
        )
        tables = seconds(lambda r=results: slmm.quantify(r[0], reference_labels=[8, 47]), 1)
        taken.append((unmixing, tables))
    for step, ratio in zip(("unmix", "quantify"), np.divide(taken[2], taken[1]), strict=True):
        show(f"500 lesions over 50, {step}", f"{ratio:.1f} times the time")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, muted():
        for part in sys.argv[1:] or ("samples", "fractions", "scaling"):
            {"samples": samples, "fractions": fractions, "scaling": scaling}[part](Path(scratch))
