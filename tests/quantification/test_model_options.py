"""The end of the fit, weights, the errors of rates, and models side by side."""

import json

import arterial_cases as cases
import numpy as np
import pytest
from arterial_cases import TIMING, tissue
from conftest import read_tsv

import napari_slmm as slmm
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS

FRAMES = {"frame_start": TIMING.frame_start, "frame_end": TIMING.frame_end}
TACS = {"a": tissue(0.16, 0.13, 0.07, 0.05, blood_volume=0.04), "reference": tissue(0.18, 0.12)}


@pytest.fixture(scope="module")
def blood(tmp_path_factory):
    return cases.blood_table(tmp_path_factory.mktemp("blood") / "blood.tsv")


def fitted(tacs, model, blood, timing=TIMING, **options):
    driver = {"blood": blood} if model in PLASMA_MODELS else {"reference": "reference"}
    return slmm.quantify_curves(tacs, timing=timing, model=model, **driver, **options)


@pytest.mark.parametrize("model", MODELS)
def test_frames_after_the_end_count_for_nothing(blood, tmp_path, model):
    count = np.sum(TIMING.frame_end <= 3600)
    early = slmm.Timing(TIMING.frame_start[:count], TIMING.frame_duration[:count])
    cut = fitted({name: one[:count] for name, one in TACS.items()}, model, blood, early)
    spoilt = TACS | {"a": np.where(TIMING.frame_end <= 3600, TACS["a"], -5)}
    found = fitted(spoilt, model, blood, t_end=60)
    assert found.regions[0] == pytest.approx(cut.regions[0], nan_ok=True)
    assert "up to 60 minutes" in found.methods and len(found.curves["a"]) == len(TIMING)
    slmm.write_report(slmm.load_quantities(found.save(tmp_path)), tmp_path / "page.html")


def test_a_drug_within_the_fitted_time_is_named(tmp_path):
    table = cases.write_table(tmp_path / "tacs.tsv", **FRAMES, **TACS)

    def warnings(times, **options):
        fields = {"PharmaceuticalName": "amphetamine", "PharmaceuticalDoseTime": times}
        table.with_suffix(".json").write_text(json.dumps(fields))
        return slmm.quantify_curves(table, "reference", **options).warnings

    assert "'amphetamine' was given 60 minutes" in warnings([3600, 3700])[0]
    assert "--t-end 60" in warnings(3600)[0]
    assert not warnings(3600, t_end=60) and not warnings(-1800)
    assert not warnings(3600, model="suvr", window=(30, 60))


def test_the_irreversible_model_gives_its_rates(blood):
    found = fitted({"a": tissue(0.1, 0.15, 0.06, 0, blood_volume=0.05)}, "2tcm-irreversible", blood)
    row = found.regions[0]
    assert [row[key] for key in ("ki", "k1", "k2", "k3", "vb")] == pytest.approx(
        [0.1 * 0.06 / 0.21, 0.1, 0.15, 0.06, 0.05], rel=0.03
    )
    assert not found.warnings
    assert "not trapped" in fitted(TACS, "2tcm-irreversible", blood).warnings[0]


def test_binding_to_the_vessels_is_kept_out_of_vt(blood):
    tacs = {"a": TACS["a"] + cases.on_the_walls(0.04 * 0.2, delay=0)}
    row = fitted(tacs, "2tcm-1k", blood).regions[0]
    assert row["vt"] == pytest.approx(0.16 / 0.13 * 2.4, rel=0.02)
    assert row["kb"] == pytest.approx(0.2, rel=0.08)
    assert fitted(tacs, "2tcm", blood).regions[0]["vt"] > 1.2 * row["vt"]


def test_patlak_against_a_reference():
    found = fitted(TACS | {"a": tissue(0.15, 0.1, 0.015, 0)}, "patlak-reference", None)
    assert found.regions[0]["ki"] == pytest.approx(0.1 * 0.015 / 0.115, rel=0.03)
    assert not found.warnings


def test_the_errors_of_the_rates_are_their_scatter(blood):
    rng = np.random.default_rng(0)
    tacs = {str(n): cases.with_noise(TACS["a"], rng, 0.01) for n in range(60)}
    rows = fitted(tacs, "2tcm", blood).regions
    for key in ("k1", "k2", "k3", "k4", "bpnd"):
        scatter, error = np.std([r[key] for r in rows]), np.median([r[f"{key}_se"] for r in rows])
        assert 0.7 < error / scatter < 1.5, key


def test_bpnd_and_suvr_have_their_own_last_columns():
    row = fitted(TACS, "srtm2", None).regions[0]
    assert (row["bpnd"], row["bpnd_high"]) == (row["dvr"] - 1, row["dvr_high"] - 1)
    assert list(row)[:7] == ["name", "dvr", "dvr_se", "dvr_low", "dvr_high", "r1", "fit_caveat"]
    row = fitted(TACS, "suvr", None).regions[0]
    assert (row["suvr"], row["suvr_se"]) == (row["dvr"], row["dvr_se"]) and "bpnd" not in row


def test_the_free_fraction_comes_from_the_option_or_the_sidecar(tmp_path):
    blood = cases.blood_table(tmp_path / "blood.tsv")
    assert "vt_fp" not in fitted(TACS, "ma1", blood).regions[0]
    blood.with_suffix(".json").write_text('{"PlasmaFreeFraction": 4}')
    for options, fraction in (({}, 0.04), ({"free_fraction": 0.1}, 0.1)):
        row = fitted(TACS, "ma1", blood, **options).regions[0]
        assert row["vt_fp"] == pytest.approx(row["vt"] / fraction)
    blood.with_suffix(".json").write_text('{"PlasmaFreeFraction": 0.04}')
    assert "--free-fraction" in fitted(TACS, "ma1", blood).warnings[0]


@pytest.mark.parametrize("model", ["2tcm", "ma1", "logan", "srtm2"])
def test_a_frame_without_weight_does_not_steer_the_fit(blood, tmp_path, model):
    weights = TIMING.frame_duration * (TIMING.frame_end < TIMING.frame_end[-1])
    options = {"delay": 0} if model in PLASMA_MODELS else {"k2prime": 0.12}

    def value(last, kind):
        tacs = TACS | {"a": np.append(TACS["a"][:-1], last * TACS["a"][-1])}
        table = cases.write_table(tmp_path / "tacs.tsv", **FRAMES, **tacs, Weights=weights)
        found = fitted(table, model, blood, None, weights=kind, **options)
        return found.regions[0][found.key]

    assert value(2, "table") == pytest.approx(value(1, "table"), rel=2e-3)
    assert value(2, "duration") != pytest.approx(value(1, "duration"), rel=0.01)


def test_weights_by_counts_need_the_radionuclide(blood):
    with pytest.raises(slmm.InputError, match="--radionuclide"):
        fitted(TACS, "2tcm", blood, weights="counts")
    found = fitted({"a": TACS["a"]}, "2tcm", blood, weights="counts", radionuclide="11C")
    counted = TIMING.frame_duration * 0.5 ** (TIMING.frame_mid / 1221.8) / TACS["a"]
    assert np.ptp((found.model.weight / counted)[10:] / (found.model.weight / counted)[-1]) < 1e-9
    with pytest.raises(slmm.InputError, match="weights must be one of"):
        fitted(TACS, "2tcm", blood, weights="best")


def test_the_aic_is_that_of_a_weighted_gaussian_fit(blood):
    tac = cases.with_noise(TACS["a"], np.random.default_rng(1), 0.02)
    found = fitted({"a": tac}, "2tcm", blood, weights="duration")
    left, weights = found.model.diagram(tac).fitted - tac, TIMING.frame_duration
    variances = np.mean(weights * left**2) / weights
    deviance = np.sum(np.log(2 * np.pi * variances) + left**2 / variances)
    assert found.regions[0]["aic"] == pytest.approx(deviance + 2 * 6)


def test_models_side_by_side_favour_the_true_one(blood, tmp_path, run_cli):
    rng = np.random.default_rng(2)
    tacs = {name: cases.with_noise(one, rng, 0.01) for name, one in TACS.items()}
    table = cases.write_table(tmp_path / "tacs.tsv", **FRAMES, **tacs)
    options = ("--model", "2tcm", "--compare-models", "1tcm,ma1", "--t-star", 30, "--report")
    status, out, _ = run_cli(
        "quantify", "--curves", table, "--blood", blood, *options, "--out", tmp_path / "o"
    )
    assert status == 0 and "2tcm (100%)" in out
    rows = {(r["name"], r["model"]): r for r in slmm.load_quantities(tmp_path / "o").models}
    assert rows["a", "2tcm"]["value"] == float(read_tsv(tmp_path / "o/regions.tsv")[0]["vt"])
    assert rows["reference", "1tcm"]["akaike_weight"] > 0.5
    assert np.isnan(rows["a", "ma1"]["akaike_weight"]) and rows["a", "ma1"]["frames"] == 12
    assert "side by side" in (tmp_path / "o/report.html").read_text()
