import numpy as np
import pytest
from conftest import read_tsv
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import niftypad_srtm2

import napari_slmm as slmm
from napari_slmm.core.blood import InputFunction
from napari_slmm.simulation.kinetics import two_tissue_tac

TIMING = slmm.Timing.parse("6x10, 8x30, 5x60, 4x150, 14x300")
K2PRIME = 0.15


def one_tissue(r1, dvr, timing=TIMING):
    """These meet SRTM's assumptions exactly."""
    return two_tissue_tac(InputFunction.built_in(), timing, 0.2 * r1, K2PRIME * r1 / dvr, 0, 0.1)


def fitted(curves, timing=TIMING, **options):
    named = {"reference": one_tissue(1, 1, timing), **curves}
    return slmm.quantify_curves(named, "reference", timing, **options)


@pytest.mark.parametrize(("column", "k2prime"), [("dvr", None), ("dvr_with_k2prime", 0.2)])
def test_logan_gives_the_published_values(shared, column, k2prime):
    table = shared / "pib/ad06_tacs.csv"
    found = slmm.quantify_curves(table, "cerebellum", t_star=20, k2prime=k2prime)
    ours = {row["name"]: row["dvr"] for row in found.regions}
    for row in read_tsv(shared / "pib/turku_logan.tsv"):
        assert ours[row["region"]] == pytest.approx(float(row[column]), abs=0.005)


@settings(max_examples=25)
@given(st.floats(0.5, 1.5), st.floats(1.2, 4))
def test_known_parameters_are_recovered(r1, dvr):
    for model in ("srtm2", "mrtm2"):
        found = fitted({"target": one_tissue(r1, dvr)}, model=model, k2prime=K2PRIME).regions[1]
        assert (found["r1"], found["dvr"]) == pytest.approx((r1, dvr), rel=0.01)


def test_srtm2_finds_k2prime_and_agrees_with_niftypad():
    curves = {f"{r1} {dvr}": one_tissue(r1, dvr) for r1 in (0.6, 1.2) for dvr in (1.5, 2, 3)}
    found = fitted(curves, model="srtm2")
    assert found.model.k2prime == pytest.approx(K2PRIME, rel=0.03)
    values = np.column_stack(list(curves.values()))
    theirs = niftypad_srtm2(TIMING, one_tissue(1, 1), values, found.model.k2prime)
    ours = [[row[key] for row in found.regions[1:]] for key in ("dvr", "r1")]
    np.testing.assert_allclose(ours, theirs, rtol=0.03)


@pytest.mark.parametrize("model", ["logan", "srtm2", "mrtm2"])
def test_a_gap_is_bridged(model):
    kept = np.r_[:26, 30 : len(TIMING)]
    broken = slmm.Timing(TIMING.frame_start[kept], TIMING.frame_duration[kept])
    found = fitted({"target": one_tissue(0.8, 2, broken)}, broken, model=model, k2prime=K2PRIME)
    assert found.regions[1]["dvr"] == pytest.approx(2, rel=0.02)


def test_suvr_weighs_frames_by_their_part_of_the_window():
    curves, timing = {"a": [1, 2, 4], "b": [1, 1, 1]}, slmm.Timing.parse("60, 120, 600")
    found = slmm.quantify_curves(curves, "b", timing, model="suvr", window=(2, 6))
    assert found.regions[0]["dvr"] == pytest.approx((2 + 3 * 4) / 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "spectral"}, "must be one of"),
        ({"model": "patlak"}, "needs the table of arterial blood"),
        ({"model": "logan", "blood": "blood.tsv"}, "uses a reference region"),
        ({"t_star": "soon"}, "t_star cannot be"),
        ({"t_star": 88}, "needs 3 frames"),
        ({"model": "suvr", "window": (80, 120)}, "within the scan"),
        ({"model": "srtm2", "t_star": 20}, "goes with logan"),
        ({"timing": TIMING.shifted(2400)}, "use suvr"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, cause):
    with pytest.raises(slmm.InputError, match=cause):
        fitted({"target": one_tissue(1, 2)}, **options)
