import json

import numpy as np
import pytest
import writers

import napari_slmm as slmm
from napari_slmm.io.tables.blood.reading import read_blood
from napari_slmm.kinetics.blood.input_function import measured_input

FRAMES = slmm.Timing(writers.START, writers.DURATION)
TIME = np.array([0, 10, 20, 30, 45, 60, 90, 120, 300, 600, 900, 1500.0])
PLASMA = np.array([0, 0, 60, 100, 50, 30, 20, 15, 8, 5, 4, 3.0])


def table(path, **columns):
    rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
    lines = ["\t".join(columns), *("\t".join(f"{value:g}" for value in row) for row in rows)]
    path.write_text("\n".join(lines).replace("nan", "n/a"))
    return path


def sampled(function, time=TIME):
    return np.interp(time, function.time, function.plasma)


@pytest.fixture
def read(tmp_path):
    def read_columns(columns, name="blood.tsv", frames=FRAMES, **options):
        return measured_input(read_blood([table(tmp_path / name, **columns)], **options), frames)

    return read_columns


def test_missing_samples_are_interpolated_and_a_short_table_is_refused(read):
    columns = {"Time (min)": TIME / 60, "plasma": np.where(TIME == 90, np.nan, PLASMA)}
    found = read(columns).function
    assert sampled(found, 90) == pytest.approx(20, rel=0.05)
    with pytest.raises(slmm.InputError, match="ends at 1500 s, and the scan runs to 3600 s"):
        read(columns, frames=slmm.Timing.parse("60x60"))


@pytest.mark.parametrize(
    ("heading", "advice"),
    [
        ("whole_blood_radioactivity", "Add the plasma, or its ratio"),
        ("plasma-fraction[1/1]", "whole blood that its ratio goes with"),
        ("plasma/blood ratio", "whole blood that its ratio goes with"),
        ("plasma_unc", "--blood-column"),
        ("y", "--blood-column"),
    ],
)
def test_nothing_else_is_taken_for_plasma(read, heading, advice):
    with pytest.raises(slmm.InputError, match=f"activity in plasma.*{advice}") as refusal:
        read({"time": TIME, heading: PLASMA / 100})
    assert heading in str(refusal.value)


def test_a_column_can_be_chosen_and_is_named(read):
    found = read({"time": TIME, "x": 2 * PLASMA, "y": PLASMA}, plasma_column="Y")
    np.testing.assert_allclose(sampled(found.function), PLASMA)
    assert "plasma from 'y'" in found.note and "not corrected for metabolites" in found.note


@pytest.mark.parametrize(("heading", "whole"), [("parent_fraction", 1), ("parent [%]", 100)])
def test_all_is_parent_at_the_injection(read, heading, whole):
    fraction = np.where(TIME >= 300, 0.5 * whole, np.nan)
    found = read({"time": TIME, "plasma": PLASMA, heading: fraction}).function
    np.testing.assert_allclose(sampled(found), PLASMA * np.interp(TIME, [0, 300], [1, 0.5]))


@pytest.mark.parametrize("first", [120, 600])
def test_samples_that_miss_the_bolus_are_refused(read, first):
    with pytest.raises(slmm.InputError, match="misses the bolus"):
        read({"time": TIME[first <= TIME], "plasma": PLASMA[first <= TIME]})


def test_bids_fixes_seconds_and_an_empty_column_is_missing(read):
    columns = {"time": TIME[:8], "plasma_radioactivity": PLASMA[:8]}
    columns["metabolite_parent_fraction"] = np.nan
    found = read(columns, "sub-1_recording-manual_blood.tsv", slmm.Timing.parse("12x10")).function
    np.testing.assert_allclose(sampled(found, TIME[:8]), PLASMA[:8])


def test_manual_and_autosampler_recordings_are_joined_in_one_unit(tmp_path):
    manual = table(
        tmp_path / "sub-1_recording-manual_blood.tsv",
        time=TIME[7:],
        plasma_radioactivity=PLASMA[7:],
        whole_blood_radioactivity=PLASMA[7:] / 2,
    )
    automatic = tmp_path / "sub-1_recording-autosampler_blood.tsv"
    table(automatic, time=TIME[:9], whole_blood_radioactivity=500 * PLASMA[:9])
    for path, unit in ((manual, "kBq/mL"), (automatic, "Bq/mL")):
        described = {f"{k}_radioactivity": {"Units": unit} for k in ("plasma", "whole_blood")}
        path.with_suffix(".json").write_text(json.dumps(described))
    found = measured_input(read_blood([manual]), FRAMES)
    whole = np.interp(TIME, found.function.time, found.function.whole_blood)
    np.testing.assert_allclose([sampled(found.function), whole * 2], [PLASMA] * 2)
    assert "autosampler" in found.note


def test_blood_and_frames_share_the_clock_of_bids(tmp_path, run_cli):
    def basis(injection, blood_delay, by_timing=False):
        pet = writers.nifti(tmp_path)
        clock = {"FrameTimesStart": list(writers.START + injection), "InjectionStart": injection}
        (tmp_path / "pet.json").write_text(json.dumps(writers.SIDECAR | clock))
        blood = table(
            tmp_path / "a_blood.tsv", time=TIME + blood_delay, plasma_radioactivity=PLASMA
        )
        source = ("--timing", tmp_path / "pet.json") if by_timing else (pet,)
        options = ("--blood", blood, "--out", tmp_path / "b.json", "--overwrite")
        err = run_cli("basis", *source, "--k3", "0.08,0.22", *options)[2]
        return slmm.load_basis(tmp_path / "b.json").nominal, err

    control, _ = basis(0, 0)
    for by_timing in (False, True):
        shifted, err = basis(40, 40, by_timing)
        np.testing.assert_allclose(shifted, control)
        assert "Warning" not in err
    assert "rises 20 s before the injection" in basis(40, 0)[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_parent_fraction_is_fitted_and_its_error_is_known(read, seed):
    def true(time):
        return 0.1 + 0.9 / (1 + (time / 400) ** 1.4)

    noisy = true(TIME) + 0.02 * np.random.default_rng(seed).standard_normal(len(TIME))
    fraction = np.where(TIME >= 60, noisy, np.nan)
    found = read({"time": TIME, "plasma": PLASMA, "parent_fraction": fraction})
    np.testing.assert_allclose(sampled(found.function)[2:] / PLASMA[2:], true(TIME[2:]), atol=0.04)
    area, errors = found.function.plasma.sum(), found.errors.sum(axis=1)
    assert 0.003 < np.linalg.norm(errors) / area < 0.05 and not found.warnings


@pytest.mark.parametrize(
    ("fraction", "cause"),
    [
        (np.where(TIME <= 300, 1 - TIME / 600, np.nan), "parent fraction ends early"),
        (0.1 + TIME / 2000, "fraction of metabolites"),
    ],
)
def test_a_doubtful_parent_fraction_is_named(read, fraction, cause):
    found = read({"time": TIME, "plasma": PLASMA, "parent_fraction": fraction})
    assert cause in " ".join(found.warnings)


def test_the_corrected_input_of_bloodstream_is_not_corrected_again(read):
    columns = {"time": TIME, "plasma_radioactivity": PLASMA, "AIF": PLASMA / 2}
    found = read(columns | {"metabolite_parent_fraction": 0.5}, "sub-1_inputfunction.tsv")
    np.testing.assert_allclose(sampled(found.function), PLASMA / 2)
