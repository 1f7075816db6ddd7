"""The kinetic models: against kinfitr, on test and retest, their intervals, and their speed.

python benchmarks/kinetics.py [real] [intervals] [speed]
"""

import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import arterial_cases as cases
import numpy as np
from family import measured_inputs
from public_data import DATA, needed
from twin_family import DEVELOPMENT, load_twin

import napari_slmm as slmm
from napari_slmm.core.errors import muted

# kinfitr's column, and how many of the last frames it fitted.
KINFITR = {
    "1tcm": ("Vt_1tcm", None),
    "2tcm": ("Vt_2tcm", None),
    "logan-plasma": ("Vt_logan", 10),
    "ma1": ("Vt_ma1", 6),
    "patlak": ("Ki_patlak", 10),
}
MODELS = (*KINFITR, "2tcm-1k", "2tcm-irreversible", "logan", "srtm2", "mrtm2", "patlak-reference")
NOISES = [(0.01, "counts"), (0.04, "counts"), (0.01, "carbon-11"), (0.02, "proportional")]


def real(folder):
    scans = cases.pbr28_scans(needed("pbr28").parent, folder)
    has_theirs = (DATA / "pbr28/kinfitr_fits.tsv").exists()
    for model, (column, n_late) in KINFITR.items():
        theirs, apart, values = cases.kinfitr_values(DATA, column) if has_theirs else {}, {}, []
        for name, (curves, timing, blood) in scans.items():
            t_star = n_late and timing.frame_start[-n_late] / 60
            found = slmm.quantify_curves(
                curves, None, timing, blood=blood, model=model, t_star=t_star
            )
            values.append([row[found.key] for row in found.regions])
            for row in found.regions if has_theirs else ():
                key = name, row["name"]
                apart[key] = row[found.key] / theirs[key] - 1, row
        pairs = np.reshape(values, (-1, 2, len(cases.REGIONS)))
        within, between = pairs.var(1, ddof=1).mean(0), 2 * pairs.mean(1).var(0, ddof=1)
        icc, sizes = (between - within) / (between + within), np.abs([d for d, _ in apart.values()])
        print(f"{model}: ICC {icc.min():.2f} to {icc.max():.2f}")
        if has_theirs:
            print(
                f"    from kinfitr: median {np.median(sizes):.1%}, {np.sum(sizes > 0.1)} over 10 %"
            )
        for key, (difference, row) in apart.items():
            if abs(difference) > 0.1 and "vt" in row:
                more = ", ".join(f"{k} {row[k]:.3f}" for k in ("k3", "k4") if k in row)
                share = row["vt_se"] / row["vt"]
                print(f"    {key} {difference:+.0%}, SE {share:.0%}; {more}; {row['fit_caveat']}")
    for n_frames in (32, None):
        scans = cases.pbr28_scans(DATA, folder, n_frames).values()
        for model in ("1tcm", "2tcm", "logan-plasma", "ma1", "patlak", "logan", "srtm2", "mrtm2"):
            runs = [
                slmm.quantify_curves(curves, None, timing, blood=blood, model=model)
                if model in KINFITR
                else slmm.quantify_curves(curves, "CBL", timing, model=model)
                for curves, timing, blood in scans
            ]
            warned = sum(bool(run.warnings) for run in runs)
            print(
                f"{n_frames or 'all'} frames, {model}: {warned} of {len(runs)} scans get a warning"
            )


def intervals(folder, n_scans=40, models=MODELS):
    print("Median bias, coverage and scans with a warning: by noise of 1 % and 4 %, and its law")
    for model in models:
        cells, of_rates = [], defaultdict(list)
        # Its VT scatters by a quarter, so more scans are needed to show a bias of 3 %.
        count = 4 * n_scans if model == "2tcm-1k" else n_scans
        for level, law in NOISES:
            rng, holds, errors, warned = np.random.default_rng(0), [], [], 0
            for number in range(count):
                case = cases.simulated(model, rng, folder, level, law, exact_blood=number % 2)
                found = slmm.quantify_curves(
                    case.curves, timing=cases.TIMING, model=model, **case.options
                )
                warned += bool(found.warnings)
                for row, truth, rates in zip(found.regions, case.truths, case.rates, strict=False):
                    holds.append(row[f"{found.key}_low"] <= truth <= row[f"{found.key}_high"])
                    errors.append(row[found.key] / truth - 1)
                    for name in rates.keys() & row.keys():
                        off = abs(row[name] - rates[name])
                        of_rates[name].append(off <= 1.96 * row[f"{name}_se"])
            cells.append(f"{np.nanmedian(errors):+.1%} {np.mean(holds):.0%} ({warned}/{count})")
        rates = ", ".join(f"{name} {np.mean(one):.0%}" for name, one in sorted(of_rates.items()))
        print(f"{model}: {', '.join(cells)}. {rates}", flush=True)


def speed(folder):
    def seconds(work):
        begun = time.perf_counter()
        return work(), time.perf_counter() - begun

    twin = load_twin(DEVELOPMENT[1])
    real_input = measured_inputs()[0]
    # At about the dose that the twin's curves stand for.
    blood = cases.write_table(
        folder / "blood.tsv", time=real_input.time, parent_plasma=20 * real_input.plasma
    )

    def unmix():
        return slmm.unmix(twin.scan, anatomy=twin.labels)

    unmix()
    result, unmixing = seconds(unmix)
    for model in ("2tcm", "ma1"):
        found, taken = seconds(lambda m=model: slmm.quantify(result, blood=blood, model=m))
        print(
            f"{model}, {len(found.regions)} regions and any map: {taken / unmixing:.2f} of unmixing"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, muted():
        for part in sys.argv[1:] or ("real", "intervals", "speed"):
            {"real": real, "intervals": intervals, "speed": speed}[part](Path(scratch))
