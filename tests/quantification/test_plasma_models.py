import json

import arterial_cases as cases
import numpy as np
import pytest
from arterial_cases import SAMPLED, TIMING, tissue
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_slmm as slmm


@pytest.fixture(scope="module")
def blood(tmp_path_factory):
    return cases.blood_table(tmp_path_factory.mktemp("blood") / "blood.tsv")


def fitted(curve, blood, timing=TIMING, **options):
    return slmm.quantify_curves({"region": curve}, timing=timing, blood=blood, **options)


@settings(max_examples=10)
@given(st.floats(0.08, 0.4), st.floats(0.03, 0.12), st.floats(0.02, 0.08), st.floats(-20, 30))
def test_two_tissues_give_their_rates_blood_volume_and_delay(blood, k1, k3, share, delay):
    curve = tissue(k1, 0.13, k3, 0.04, blood_volume=share, delay=delay)
    found = fitted(curve, blood, model="2tcm")
    row = found.regions[0]
    assert row["vt"] == pytest.approx(k1 / 0.13 * (1 + k3 / 0.04), rel=0.01)
    assert [row[k] for k in ("k1", "k2", "k3", "k4")] == pytest.approx(
        [k1, 0.13, k3, 0.04], rel=0.06
    )
    assert (row["vb"], found.model.delay / 100) == pytest.approx((share, delay / 100), abs=0.01)
    assert not found.warnings and "dvr" not in row


@pytest.mark.parametrize("model", ["1tcm", "ma1", "logan-plasma"])
def test_one_tissue_gives_its_volume(blood, model):
    curve = tissue(0.2, 0.05, blood_volume=0.05, delay=8)
    row = fitted(curve, blood, model=model, blood_volume=0.05).regions[0]
    assert row["vt"] == pytest.approx(4, rel=0.01) and row["fit_caveat"] is None


@pytest.mark.parametrize("first", [0, 28])
def test_patlak_gives_the_influx_also_of_a_late_scan(blood, first):
    timing = slmm.Timing(TIMING.frame_start[first:], TIMING.frame_duration[first:])
    found = fitted(tissue(0.1, 0.15, 0.06, 0, timing=timing), blood, timing, model="patlak")
    assert found.regions[0]["ki"] == pytest.approx(0.1 * 0.06 / 0.21, rel=0.01)
    assert not found.warnings


@pytest.mark.parametrize(
    "model",
    ["1tcm", "2tcm", "ma1", "logan-plasma", "patlak", "srtm2", "2tcm-1k", "2tcm-irreversible"],
)
@pytest.mark.slow
def test_intervals_hold(model, tmp_path):
    rng, holds = np.random.default_rng(5), []
    for _ in range(25):
        case = cases.simulated(model, rng, tmp_path, 0.03, "counts")
        found = slmm.quantify_curves(case.curves, timing=TIMING, model=model, **case.options)
        holds += [
            row[f"{found.key}_low"] <= truth <= row[f"{found.key}_high"]
            for row, truth in zip(found.regions, case.truths, strict=False)
        ]
    assert 0.9 <= np.mean(holds) <= 0.99


@pytest.mark.parametrize(
    ("model", "column", "n_late"),
    [
        ("1tcm", "Vt_1tcm", 0),
        ("2tcm", "Vt_2tcm", 0),
        ("ma1", "Vt_ma1", 6),
        ("logan-plasma", "Vt_logan", 10),
    ],
)
def test_real_scans_agree_with_kinfitr_and_with_their_retest(
    shared, tmp_path, model, column, n_late
):
    theirs, ours = cases.kinfitr_values(shared, column), {}
    for name, (curves, timing, blood) in cases.pbr28_scans(shared, tmp_path).items():
        t_star = timing.frame_start[-n_late] / 60 if n_late else None
        found = slmm.quantify_curves(curves, None, timing, blood=blood, model=model, t_star=t_star)
        ours |= {(name, row["name"]): row["vt"] for row in found.regions}
    assert np.median([abs(ours[key] / theirs[key] - 1) for key in ours]) <= 0.03
    pairs = np.reshape([value for key, value in ours.items() if key[1] == "FC"], (-1, 2))
    within, between = pairs.var(axis=1, ddof=1).mean(), 2 * pairs.mean(axis=1).var(ddof=1)
    assert (between - within) / (between + within) > 0.9


def test_units_are_reconciled_or_doubted(tmp_path):
    curve, blood = tissue(0.2, 0.05), cases.blood_table(tmp_path / "blood.tsv")
    guessed = fitted(1000 * curve, blood)
    assert guessed.regions[0]["vt"] == pytest.approx(4, rel=0.01)
    assert "factor of 1000 apart" in guessed.warnings[0]
    with pytest.raises(slmm.InputError, match="Check the units"):
        fitted(25 * curve, blood)
    units = {f"{kind}_radioactivity": {"Units": "kBq/mL"} for kind in ("plasma", "whole_blood")}
    blood.with_suffix(".json").write_text(json.dumps(units))
    frames = {"frame_start": TIMING.frame_start, "frame_end": TIMING.frame_end}
    table = cases.write_table(tmp_path / "tacs.tsv", **frames, **{"a [nCi/mL]": curve / 0.037})
    stated = slmm.quantify_curves(table, blood=blood)
    assert stated.regions[0]["vt"] == pytest.approx(4, rel=0.01) and not stated.warnings


def test_an_autosampler_and_manual_samples_on_the_clock_of_bids(tmp_path):
    seconds, late, name = (
        np.arange(0.0, 600),
        SAMPLED[SAMPLED >= 120],
        "sub-1_recording-{}_blood.tsv",
    )
    cases.write_table(
        tmp_path / name.format("autosampler"),
        time=seconds + 200,
        whole_blood_radioactivity=0.9 * cases.whole_blood(seconds),
    )
    manual = cases.write_table(
        tmp_path / name.format("manual"),
        time=late + 200,
        plasma_radioactivity=cases.plasma(late),
        whole_blood_radioactivity=cases.whole_blood(late),
        metabolite_parent_fraction=cases.parent_fraction(late),
    )
    frames = {"frame_start": TIMING.frame_start + 200, "frame_end": TIMING.frame_end + 200}
    table = cases.write_table(
        tmp_path / "tacs.tsv", **frames, a=tissue(0.2, 0.05, blood_volume=0.04)
    )
    table.with_suffix(".json").write_text('{"InjectionStart": 200}')
    found = slmm.quantify_curves(table, blood=manual, model="1tcm")
    assert found.regions[0]["vt"] == pytest.approx(4, rel=0.01) and not found.warnings
    assert all(word in found.methods for word in ("only whole blood", "parent fraction", "Gunn"))


def test_blood_without_metabolites_is_named(tmp_path):
    blood = cases.write_table(tmp_path / "blood.tsv", time=SAMPLED, plasma=cases.plasma(SAMPLED))
    assert "not corrected for metabolites" in fitted(tissue(0.2, 0.05), blood).warnings[0]


def test_blood_on_another_clock_is_named(blood):
    assert "same time zero" in " ".join(fitted(tissue(0.2, 0.05, delay=150), blood).warnings)
