import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import napari_slmm as slmm
from napari_slmm.group.differences import between, corrected, within
from napari_slmm.group.regression import Regression
from napari_slmm.quantification.svca import Classes, non_negative_fit


@pytest.mark.parametrize(("controls", "has_age"), [(3, False), (6, False), (8, True), (30, True)])
def test_one_healthy_region_in_about_forty_has_z_over_2(controls, has_age):
    rng, scores = np.random.default_rng(controls), []
    for _ in range(300):
        sds = 0.04 * np.exp(rng.normal(0, 0.35, 60))
        design = np.column_stack([np.ones(controls + 1), rng.normal(0, 12, controls + 1)])
        shared = rng.normal(0, 0.015, (controls + 1, 1)) + 0.004 * has_age * design[:, 1:]
        values, errors = 1 + shared + rng.normal(0, sds, (controls + 1, 60)), np.full(60, 0.04)
        design = design[:, : 1 + has_age]
        fit = Regression.of(values[1:], errors, design[1:], np.ones(60, bool))
        scores.append(fit.z_scores(values[0], errors, design[0]))
    assert 0.015 < np.mean(np.array(scores) > 2) < 0.032


def test_a_lone_region_has_the_tail_of_crawford_and_howells_t():
    controls, patient = np.array([1.0, 1.1, 0.95, 1.02, 1.07]), 1.25
    fit = Regression.of(controls[:, None], np.zeros((5, 1)), np.ones((5, 1)), np.ones(1, bool))
    t = (patient - controls.mean()) / (controls.std(ddof=1) * np.sqrt(1 + 1 / 5))
    found = fit.z_scores(np.array([patient]), np.zeros(1), np.ones(1))
    assert found[0] == pytest.approx(stats.norm.isf(stats.t.sf(t, 4)))
    assert fit.z_scores(np.array([patient]), np.full(1, 0.2), np.ones(1))[0] < found[0] / 2


def test_the_icc_of_real_scans_is_that_of_an_analysis_of_variance(shared):
    with (shared / "pbr28/pbr28_tacdata.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["Duration"])]
    values = {}
    for scan in sorted({row["PET"] for row in rows}):
        own = {k: [float(r[k]) for r in rows if r["PET"] == scan] for k in list(rows[0])[1:]}
        timing = slmm.Timing(own["StartTime"], own["Duration"])
        found = slmm.quantify_curves({name: own[name] for name in ("FC", "CBL")}, "CBL", timing)
        values.setdefault(scan.split("_")[0], []).append(found.regions[0]["dvr"])
    pairs = np.array(list(values.values()))
    ratio, found = stats.f_oneway(*pairs).statistic, slmm.reliability(*pairs.T)
    assert found.people == 10 and found.icc == pytest.approx((ratio - 1) / (ratio + 1))
    assert (found.icc, found.variability) == pytest.approx((0.66, 4.1), rel=0.02)


def test_people_with_one_scan_are_not_counted():
    assert slmm.reliability([1, 2, 3], [1, 2, np.nan]) == slmm.reliability([1, 2], [1, 2])
    assert slmm.reliability([1, 2], [1, 2]).icc == 1
    with pytest.raises(slmm.InputError, match="one number for each person"):
        slmm.reliability([1, 2, 3], [1, 2])


@given(st.integers(0, 10**6))
def test_the_fit_of_many_voxels_is_scipys_nnls(seed):
    rng = np.random.default_rng(seed)
    design, curves = rng.normal(size=(12, 4)), rng.normal(size=(12, 5))
    expected = np.transpose([optimize.nnls(design, curve)[0] for curve in curves.T])
    np.testing.assert_allclose(non_negative_fit(design, curves), expected, atol=1e-3)


def test_classes_are_brought_to_other_frames():
    def tissues(timing):
        minutes = (timing.frame_start + np.linspace(0, 1, 20)[:, None] * timing.frame_duration) / 60
        rates = np.array([[1.5, 0.03, 3], [0.5, 0.015, 1.2], [4, 0.8, 12], [1.5, 0.008, 3]])
        curves = [a * (np.exp(-out * minutes) - np.exp(-into * minutes)) for into, out, a in rates]
        return np.mean(curves, axis=1).T

    theirs, own = (slmm.Timing.parse(one) for one in ("12x10, 8x60, 10x300", "4x30, 4x120, 8x600"))
    shares = np.random.default_rng(0).dirichlet([2, 2, 0.1, 0.3], 500).T
    brains = [tissues(timing) @ shares for timing in (theirs, own)]
    classes = Classes(theirs, tissues(theirs), brains[0].mean(axis=1))
    same, other = (classes.weights(*pair) for pair in zip((theirs, own), brains, strict=True))
    assert np.abs(other - same).mean() < 0.03 < same.std()
    chosen = other[0] > 0.9 * other.sum(axis=0)
    assert chosen.sum() > 5 and shares[0, chosen].mean() > 0.6 and shares[3, chosen].max() < 0.15
    with pytest.raises(slmm.InputError, match="from the injection on"):
        classes.weights(own.shifted(1800), brains[1])


@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(2, 12))
def test_differences_are_welchs_and_students(seed, n_own, n_others):
    rng = np.random.default_rng(seed)
    own, others = rng.normal(1.2, 0.3, n_own), rng.normal(1, 0.1, n_others)
    values, is_own = np.r_[own, others, np.nan], np.arange(n_own + n_others + 1) < n_own
    pairs = own + rng.normal(0, 0.1, n_own)
    for found, expected in (
        (
            between(values, is_own, np.zeros((len(values), 0))),
            stats.ttest_ind(own, others, equal_var=False),
        ),
        (within(own, pairs), stats.ttest_rel(own, pairs)),
    ):
        assert found.p == pytest.approx(expected.pvalue)
        assert (found.difference_low, found.difference_high) == pytest.approx(
            expected.confidence_interval()
        )


@pytest.mark.parametrize("patients_sd", [1.0, 3.0])
def test_intervals_cover_although_the_patients_are_older(patients_sd):
    rng, is_own, covered = np.random.default_rng(0), np.arange(20) < 8, []
    pooled = np.sqrt((7 * patients_sd**2 + 11) / 18)
    for _ in range(2000):
        age = rng.normal(50 + 8 * is_own, 10)
        values = 20 + 1.5 * is_own + 0.1 * age + rng.normal(0, np.where(is_own, patients_sd, 1))
        found = between(values, is_own, age[:, None])
        covered.append(
            (
                found.difference_low < 1.5 < found.difference_high,
                found.effect_size_low < 1.5 / pooled < found.effect_size_high,
            )
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.02)


def test_p_values_are_corrected_for_the_tests_that_were_made():
    holm, rate = corrected([0.01, np.nan, 0.04, 0.03])
    assert holm == pytest.approx([0.03, np.nan, 0.06, 0.06], nan_ok=True)
    assert rate == pytest.approx([0.03, np.nan, 0.04, 0.04], nan_ok=True)
