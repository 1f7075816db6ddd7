"""Curves with arterial blood: the real PBR28 scans, and simulated ones whose truth is known.

The simulation shares no code with the models. It solves the compartments' equations on a grid of
half seconds, and samples the blood as a laboratory does.
"""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal

import napari_slmm as slmm

REGIONS = ("FC", "TC", "STR", "THA", "WB", "CBL")
TIMING = slmm.Timing.parse("6x10, 8x30, 5x60, 4x150, 14x300")
SECONDS = np.arange(0, 5600, 0.5)
SAMPLED = np.r_[0:120:6, 120, 150, 180, 240, 300, 450, 600, 900, 1200, 1800:5401:600]


def rows_of(path, delimiter=","):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def write_table(path, **columns):
    rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
    lines = ["\t".join(columns), *("\t".join(f"{value:.8g}" for value in row) for row in rows)]
    path.write_text("\n".join(lines).replace("nan", "n/a"))
    return path


def pbr28_scans(data: Path, folder: Path, n_frames=32):
    """By name: the curves, their frames, and a table of the blood. kinfitr fitted 32 frames."""
    tacs, blood = (rows_of(data / f"pbr28/pbr28_{kind}data.csv") for kind in ("tac", "blood"))
    scans = {}
    for name in dict.fromkeys(row["PET"] for row in tacs):
        frames = [row for row in tacs if row["PET"] == name][1:][:n_frames]
        samples = [row for row in blood if row["PET"] == name]
        own = {
            key: [float(row[key]) for row in frames] for key in (*REGIONS, "StartTime", "Duration")
        }
        table = {
            k: [float(row[k]) for row in samples] for k in ("Time", "Cbl_dispcorr", "Cpl_metabcorr")
        }
        timing = slmm.Timing(own.pop("StartTime"), own.pop("Duration"))
        scans[name] = own, timing, write_table(folder / f"{name}.tsv", **table)
    return scans


def kinfitr_values(data: Path, column):
    fits = rows_of(data / "pbr28/kinfitr_fits.tsv", "\t")
    return {(row["PET"], row["Region"]): float(row[column]) for row in fits}


def plasma(seconds):
    """All of its activity, in kBq/mL."""
    t = np.maximum(seconds - 15, 0) / 60
    return 700 * t * np.exp(-4 * t) + -np.expm1(-4 * t) * (
        14 * np.exp(-0.2 * t) + 7 * np.exp(-t / 150)
    )


def parent_fraction(seconds):
    return 0.75 * np.exp(-seconds / 800) + 0.25 * np.exp(-seconds / 9000)


def whole_blood(seconds):
    return plasma(seconds) / (1.1 + 0.3 * seconds / 5400)


def tissue(k1, k2, k3=0.0, k4=0.05, *, blood_volume=0.0, delay=0.0, timing=TIMING):
    system = ([[-k2 - k3, k4], [k3, -k4]], [[k1], [0]], [[1, 1]], [[0]])
    upper, lower = signal.ss2tf(
        *signal.cont2discrete(tuple(map(np.array, system)), 0.5 / 60, "bilinear")[:4]
    )
    arriving = plasma(SECONDS - delay) * parent_fraction(np.maximum(SECONDS - delay, 0))
    curve = (1 - blood_volume) * signal.lfilter(upper[0], lower, arriving)
    total = np.cumsum(curve + blood_volume * whole_blood(SECONDS - delay)) * 0.5
    ends = np.interp([timing.frame_start, timing.frame_end], SECONDS + 0.25, total)
    return (ends[1] - ends[0]) / timing.frame_duration


def blood_table(path, rng=None):
    """With `rng`, a sample has 2 % of noise, and the fraction is measured at seven times."""
    draw = (lambda: rng.standard_normal(len(SAMPLED))) if rng else (lambda: 0)
    is_measured = np.isin(SAMPLED, [120, 300, 600, 1200, 2400, 3600, 5400]) | (rng is None)
    fraction = parent_fraction(SAMPLED)
    return write_table(
        path,
        time=SAMPLED,
        plasma_radioactivity=plasma(SAMPLED) * (1 + 0.02 * draw()),
        whole_blood_radioactivity=whole_blood(SAMPLED) * (1 + 0.02 * draw()),
        metabolite_parent_fraction=np.where(
            is_measured, fraction + 0.015 * fraction**0.5 * draw(), np.nan
        ),
    )


def with_noise(curve, rng, level, law="counts"):
    """`level` is the relative SD of a frame of five minutes at a quarter of an hour."""
    usual = np.interp(900, TIMING.frame_mid, curve)
    counted = np.sqrt(np.maximum(curve, 0) * usual * 300 / TIMING.frame_duration)
    spread = {
        "counts": counted * 2 ** ((TIMING.frame_mid - 900) / 6586 / 2),
        "carbon-11": counted * 2 ** ((TIMING.frame_mid - 900) / 1222 / 2),
        "proportional": 2 * curve,
    }[law]
    return curve + level * spread * rng.standard_normal(len(curve))


@dataclass(frozen=True)
class Case:
    curves: dict
    truths: list
    options: dict
    rates: list


def on_the_walls(binding, *, delay):
    """What the vessels' endothelium traps, at `binding` = vB Kb."""
    return tissue(binding, 0, delay=delay)


def simulated(model, rng, folder, level, law, *, exact_blood=False):
    """Six regions of the kinetics that the model is meant for."""
    delay, curves, truths, rates = rng.uniform(-10, 15), {}, [], []
    has_reference = model in ("logan", "srtm2", "mrtm2", "patlak-reference")
    is_trapped = model in ("patlak", "2tcm-irreversible", "patlak-reference")
    for name in "abcdef":
        k1 = rng.uniform(0.08, 0.3)
        k2, k3, k4 = k1 / rng.uniform(1, 2), rng.uniform(0.03, 0.1), rng.uniform(0.04, 0.08)
        if model == "patlak-reference":
            k2, k3 = k1 / 1.5, k3 / 4
        elif model == "1tcm" or has_reference:
            k2, k3 = k1 / rng.uniform(2, 4.5), 0
        k4 = 0 if is_trapped else k4
        share = 0 if has_reference else rng.uniform(0.03, 0.06)
        clean = tissue(k1, k2, k3, k4, blood_volume=share, delay=delay)
        rates.append({"k1": k1, "k2": k2, "k3": k3, "k4": k4, "vb": share})
        if model == "2tcm-1k":
            rates[-1]["kb"] = rng.uniform(0.1, 0.3)
            clean += on_the_walls(share * rates[-1]["kb"], delay=delay)
        curves[name] = with_noise(clean, rng, level, law)
        truths.append(k1 / k2 * (1 + k3 / k4) if k4 else k1 * k3 / (k2 + k3))
    if not has_reference:
        blood = blood_table(folder / "blood.tsv", None if exact_blood else rng)
        return Case(curves, truths, {"blood": blood}, rates)
    curves["reference"] = with_noise(tissue(0.18, 0.12, delay=delay), rng, level / 2, law)
    return Case(curves, [truth / 1.5 for truth in truths], {"reference": "reference"}, rates)
