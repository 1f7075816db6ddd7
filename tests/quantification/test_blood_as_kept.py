"""Blood as laboratories keep it gives the right VT, or a message whose advice leads to it."""

import json
import re

import arterial_cases as cases
import numpy as np
import pytest
import writers
from arterial_cases import SAMPLED, TIMING, parent_fraction, plasma, whole_blood, write_table
from conftest import read_tsv
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import napari_slmm as slmm
from napari_slmm.io.tables.blood.reading import read_blood
from napari_slmm.kinetics.blood.input_function import measured_input

TAC = cases.tissue(0.16, 0.13, 0.07, 0.05, blood_volume=0.04)
VT = 0.16 / 0.13 * (1 + 0.07 / 0.05)
FRAMES = {"frame_start": TIMING.frame_start, "frame_end": TIMING.frame_end}
PLASMA, BLOOD, FRACTION = plasma(SAMPLED), whole_blood(SAMPLED), parent_fraction(SAMPLED)
LATE, SECONDS = SAMPLED[SAMPLED >= 120], np.arange(0.0, 620)
RECORDING = "sub-1_recording-{}_blood.tsv"
CARBON = 1221.8


def fitted(blood, tacs=None, **options):
    timing = None if tacs else TIMING
    options = {"model": "2tcm"} | options
    return slmm.quantify_curves(tacs or {"a": TAC}, timing=timing, blood=blood, **options)


def is_right(found, within=0.015):
    return found.regions[0]["vt"] == pytest.approx(VT, rel=within)


def recording(path, time=SAMPLED, factor=1, **fields):
    if fields:
        path.with_suffix(".json").write_text(json.dumps(fields))
    return write_table(
        path,
        time=time,
        plasma_radioactivity=factor * plasma(time),
        whole_blood_radioactivity=factor * whole_blood(time),
        metabolite_parent_fraction=parent_fraction(time),
    )


def tacs_with(folder, factor=1, later=0, **fields):
    frames = {name: times + later for name, times in FRAMES.items()}
    (folder / "tacs.json").write_text(json.dumps(fields))
    return write_table(folder / "tacs.tsv", **frames, a=factor * TAC)


def advice_in(message, holds=None):
    name, said = re.search(r'--blood-series "(.*?)=(.*?)"', str(message)).groups()
    return {name: holds or said}


def test_a_venous_recording_is_listed_and_not_merged(tmp_path):
    arterial = recording(tmp_path / RECORDING.format("manual"))
    venous = recording(tmp_path / RECORDING.format("manualvenous"), LATE[-4:], 0.8)
    for given_tables in (arterial, [venous, arterial]):
        found = fitted(given_tables)
        assert is_right(found) and not found.warnings
        unused = {row["file"] for row in found.blood_series if not row["used"]}
        assert unused == {venous.name}


def test_venous_blood_alone_is_used_with_a_warning(tmp_path):
    found = fitted(recording(tmp_path / RECORDING.format("venous")))
    assert "rests on venous blood" in found.warnings[0] and "venous plasma" in found.methods


def test_venous_rows_and_columns_are_set_apart(tmp_path):
    columns = {"time": SAMPLED, "parent_fraction": FRACTION}
    wide = write_table(tmp_path / "a.tsv", **columns, venous_plasma=0.8 * PLASMA, plasma=PLASMA)
    header, *rows = (
        write_table(tmp_path / "b.tsv", **columns, plasma=PLASMA).read_text().split("\n")
    )
    veins = [f"{one}\t0.5\t1\tvein" for one in LATE]
    lines = [f"{header}\tsite", *(f"{row}\tartery" for row in rows), *veins]
    (tmp_path / "b.tsv").write_text("\n".join(lines))
    assert is_right(fitted(wide), 0.03) and is_right(fitted(tmp_path / "b.tsv"), 0.03)


def test_a_recording_that_disagrees_scales_nothing_and_can_be_left_out(tmp_path):
    arterial = recording(tmp_path / RECORDING.format("manual"))
    recording(tmp_path / RECORDING.format("other"), LATE[-4:], 0.8)
    found = fitted(arterial)
    assert is_right(found) and "is 0.8 times" in found.warnings[0]
    assert not fitted(arterial, blood_series={"other": "none"}).warnings
    with pytest.raises(slmm.InputError, match="has no column or file 'otter'"):
        fitted(arterial, blood_series={"otter": "plasma"})


def autosampler(folder, values, time=SECONDS, **fields):
    path = write_table(
        folder / RECORDING.format("auto"), time=time, whole_blood_radioactivity=values
    )
    path.with_suffix(".json").write_text(json.dumps(fields))


def test_one_sample_scales_no_autosampler(tmp_path):
    autosampler(tmp_path, whole_blood(SECONDS))
    time = LATE[LATE >= 600]
    found = fitted(
        recording(tmp_path / RECORDING.format("manual"), time, np.where(time == 600, 1.46, 1))
    )
    assert is_right(found, 0.04) and "one sample" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("factor", "end", "cause"),
    [(0.5 ** (SECONDS / CARBON), 620, "drifts by"), (np.full(620, 1.5), 110, "Where they meet")],
)
def test_an_autosampler_that_does_not_fit_the_manual_samples_is_named(tmp_path, factor, end, cause):
    autosampler(tmp_path, (factor * whole_blood(SECONDS))[:end], SECONDS[:end])
    assert cause in " ".join(
        fitted(recording(tmp_path / RECORDING.format("manual"), LATE)).warnings
    )


def test_the_interval_covers_the_scale_of_an_autosampler(tmp_path):
    autosampler(tmp_path, 0.85 * whole_blood(SECONDS))

    def row(scatter):
        factor = np.where(LATE <= 600, 1 + scatter * (-1) ** np.arange(len(LATE)), 1)
        found = fitted(recording(tmp_path / RECORDING.format("manual"), LATE, factor))
        assert "scaled to the manual samples" in found.methods
        return found.regions[0]

    steady, scattered = row(0), row(0.08)
    assert steady["vt"] == pytest.approx(VT, rel=0.015)
    assert (
        scattered["k1_se"] > 2 * steady["k1_se"] and scattered["vt_low"] < VT < scattered["vt_high"]
    )


@pytest.mark.parametrize("seconds", [4, 15])
def test_dispersion_is_undone_by_the_sidecar_or_the_option(tmp_path, seconds):
    kept = np.exp(-1 / seconds)
    dispersed = signal.lfilter([1 - kept], [1, -kept], whole_blood(SECONDS))
    dispersed *= 1 + 0.03 * np.random.default_rng(0).standard_normal(len(SECONDS))
    manual = recording(tmp_path / RECORDING.format("manual"), LATE, DispersionCorrected=False)
    autosampler(tmp_path, dispersed, DispersionCorrected=False, DispersionConstant=seconds)
    by_sidecar = fitted(manual)
    autosampler(tmp_path, dispersed, DispersionCorrected=False)
    assert "--dispersion" in fitted(manual).warnings[0]
    for found in (by_sidecar, fitted(manual, dispersion=seconds)):
        assert is_right(found, 0.02) and not found.warnings and "dispersion" in found.methods
        assert found.regions[0]["vb"] == pytest.approx(0.04, abs=0.005)


def test_blood_as_counted_is_corrected_by_the_option_or_its_sidecar(tmp_path):
    decay, path = 0.5 ** (SAMPLED / CARBON), tmp_path / RECORDING.format("manual")
    unsaid = fitted(recording(path, factor=decay))
    assert "taken to be corrected for decay" in " ".join(unsaid.notes)
    assert "--blood-decay" in unsaid.warnings[0]
    with pytest.raises(slmm.InputError, match="--radionuclide"):
        fitted(path, blood_decay="none")
    assert is_right(fitted(path, blood_decay="none", radionuclide="C11"))
    recording(path, factor=decay, DecayCorrected=False)
    found = fitted(path, tacs_with(tmp_path, TracerName="[11C]PBR28"))
    assert is_right(found) and "taken to be corrected" not in " ".join(found.notes)


@pytest.mark.parametrize("is_bids", [True, False])
def test_blood_and_image_are_corrected_to_one_time(tmp_path, is_bids):
    """The injection is at 200 s, and the image is corrected to 500 s."""
    clock = {"later": 200, "InjectionStart": 200, "ImageDecayCorrectionTime": 500}
    tacs = tacs_with(tmp_path, 0.5 ** (300 / CARBON), **clock, TracerRadionuclide="C11")
    if is_bids:
        columns = {"time": SAMPLED + 200, "plasma_radioactivity": PLASMA * 2 ** (200 / CARBON)}
    else:
        columns = {"time": SAMPLED, "plasma": PLASMA}
    blood = write_table(tmp_path / "b.tsv", **columns, parent_fraction=FRACTION)
    found = fitted(blood, tacs)
    assert is_right(found, 0.03) and not found.warnings
    assert is_right(fitted(blood, found.save(tmp_path / "out") / "tacs.tsv"), 0.03)
    assert "--radionuclide" in fitted(blood, tacs_with(tmp_path, **clock)).warnings[0]


def test_the_images_decay_time_follows_its_frames(tmp_path):
    pet = writers.nifti(tmp_path)
    (tmp_path / "pet.json").write_text(
        json.dumps(writers.SIDECAR | {"ImageDecayCorrectionTime": 0})
    )
    later = slmm.Timing(writers.START + 1800, writers.DURATION)
    assert slmm.load_pet(pet, timing=later).corrected_to == 1800
    assert slmm.load_pet(pet).with_timing(later).corrected_to == 1800


@pytest.mark.parametrize(
    ("heading", "values", "holds"),
    [
        ("plasma (corrected)", PLASMA * FRACTION, "parent"),
        ("Input", PLASMA * FRACTION, "parent"),
        ("metabolite fraction", 1 - FRACTION, "metabolite-fraction"),
        ("Parent", FRACTION, "parent-fraction"),
    ],
)
def test_an_ambiguous_heading_is_refused_until_it_is_stated(tmp_path, heading, values, holds):
    other = {"parent_fraction": FRACTION} if holds == "parent" else {"plasma": PLASMA}
    blood = write_table(tmp_path / "b.tsv", time=SAMPLED, **other, **{heading: values})
    with pytest.raises(slmm.InputError, match=re.escape(heading)) as refusal:
        fitted(blood)
    found = fitted(blood, blood_series=advice_in(refusal.value, holds))
    assert is_right(found, 0.03) and not found.warnings


@pytest.mark.parametrize(
    "columns",
    [{"plasma": PLASMA * FRACTION}, {"plasma": PLASMA, "parent fraction": 1.001 - FRACTION}],
)
def test_the_advice_of_a_warning_leads_to_the_right_value(tmp_path, columns):
    blood = write_table(tmp_path / "b.tsv", time=SAMPLED, **columns)
    found = fitted(blood, blood_series=advice_in(fitted(blood).warnings))
    assert is_right(found, 0.03) and not found.warnings


def test_a_parent_for_a_few_samples_gives_the_fraction(tmp_path):
    is_analysed = np.isin(SAMPLED, [120, 300, 600, 1200, 2400, 3600, 5400])
    parent = np.where(is_analysed, PLASMA * FRACTION, np.nan)
    columns = {"plasma": PLASMA, "blood": BLOOD, "parent [kBq/mL]": parent}
    assert is_right(fitted(write_table(tmp_path / "b.tsv", time=SAMPLED, **columns)))


@pytest.mark.parametrize("layout", ["numbered", "interleaved", "unnamed"])
def test_two_people_in_one_table_are_refused(tmp_path, layout):
    columns = {"time": np.tile(SAMPLED, 2), "aif": np.r_[PLASMA, 0.8 * PLASMA]}
    if layout == "numbered":
        columns["Subject ID"] = np.repeat([1, 2], len(SAMPLED))
    if layout == "interleaved":
        columns = {name: one.reshape(2, -1).T.ravel() for name, one in columns.items()}
    with pytest.raises(slmm.InputError, match=r"[Kk]eep the rows of one"):
        fitted(write_table(tmp_path / "b.tsv", **columns))


def test_repeated_counts_are_averaged(tmp_path):
    noise = 1 + 0.02 * np.random.default_rng(0).standard_normal(2 * len(SAMPLED))
    blood = write_table(
        tmp_path / "b.tsv", time=SAMPLED.repeat(2), aif=(PLASMA * FRACTION).repeat(2) * noise
    )
    found = fitted(blood)
    assert is_right(found, 0.04) and not found.warnings


def test_another_persons_files_are_named(tmp_path):
    first, second = (recording(tmp_path / f"sub-{n}_recording-manual_blood.tsv") for n in (1, 2))
    with pytest.raises(slmm.InputError, match="two scans: sub-1 and sub-2"):
        fitted([first, second])
    tacs = write_table(tmp_path / "sub-1_tacs.tsv", **FRAMES, a=TAC)
    assert "that of sub-2" in fitted(second, tacs).warnings[0]


def test_units_that_differ_are_never_taken_to_be_alike(tmp_path):
    tacs = write_table(tmp_path / "tacs.tsv", **FRAMES, **{"a [kBq/mL]": TAC})

    def with_blood(**columns):
        table = write_table(tmp_path / "b.tsv", time=SAMPLED, **columns, parent_fraction=FRACTION)
        return fitted(table, tacs)

    with pytest.raises(slmm.InputError, match="blood is in SUV, and the TACs are in kBq/mL"):
        with_blood(**{"plasma [SUV]": PLASMA})
    mixed = with_blood(**{"plasma (Bq/g)": PLASMA / 1.025e-3, "blood_nCi_ml": BLOOD / 0.037})
    assert is_right(mixed) and not mixed.warnings
    unstated = with_blood(**{"plasma [kBq/mL]": PLASMA, "blood": 1000 * BLOOD})
    assert is_right(unstated, 0.03) and "cannot be in one unit" in unstated.warnings[0]


@settings(max_examples=40)
@given(
    st.sampled_from(np.flatnonzero(SAMPLED > 20).tolist()),
    st.sampled_from([0, -1, -999, 10, 0.1]),
    st.sampled_from(["plasma", "blood", "parent_fraction"]),
)
def test_a_lost_or_mistyped_sample_is_left_out_and_named(tmp_path_factory, row, slip, column):
    columns = {"plasma": PLASMA.copy(), "blood": BLOOD.copy(), "parent_fraction": FRACTION.copy()}
    columns[column][row] *= slip if slip > 0 else 0
    columns[column][row] += min(slip, 0)
    blood = write_table(tmp_path_factory.mktemp("slip") / "b.tsv", time=SAMPLED, **columns)
    found = measured_input(read_blood([blood]), TIMING)
    (left_out,) = found.left_out("plasma", "blood", "fraction")
    assert (
        left_out.time.tolist() == [SAMPLED[row]] and f"at {SAMPLED[row]:g} s" in found.warnings[0]
    )
    time = found.function.time
    area = np.sum(plasma(time) * parent_fraction(time))
    assert found.function.plasma.sum() == pytest.approx(area, rel=0.03)


def test_a_flushed_line_is_bridged(tmp_path):
    autosampler(tmp_path, whole_blood(SECONDS) * ((SECONDS < 200) | (SECONDS > 230)))
    found = fitted(recording(tmp_path / RECORDING.format("manual"), LATE))
    assert is_right(found) and "0 at 200 s" in found.warnings[0]


def test_zeros_in_place_of_what_was_not_measured(tmp_path):
    time = np.union1d(SECONDS, LATE)
    is_manual = np.isin(time, LATE)
    blood = write_table(
        tmp_path / "b.tsv",
        time=time,
        plasma=plasma(time) * is_manual,
        blood=whole_blood(time),
        parent_fraction=parent_fraction(time) * is_manual,
    )
    found = fitted(blood)
    assert is_right(found) and len(found.warnings) == 1 and "'plasma'" in found.warnings[0]


@pytest.mark.parametrize("name", ["ds004869", "ds005619"])
def test_real_blood_is_used_whole_and_without_a_warning(shared, name):
    found = measured_input(read_blood([shared / f"tacs/{name}_blood.tsv"]), None)
    assert not found.warnings and all(row["used"] for row in found.rows)


def with_fraction(path, fraction, minutes):
    measured = np.where(np.isin(SAMPLED / 60, minutes), fraction, np.nan)
    return write_table(
        path, time=SAMPLED, plasma=PLASMA * FRACTION / fraction, parent_fraction=measured
    )


def test_few_parent_fractions_widen_the_interval(tmp_path):
    many, few = (
        fitted(with_fraction(tmp_path / "b.tsv", FRACTION, minutes), blood_volume=0.04).regions[0]
        for minutes in ([2, 5, 10, 20, 30, 50, 70, 90], [5, 15, 30, 50])
    )
    assert few["vt_low"] < VT < few["vt_high"] and few["vt_se"] > 2 * many["vt_se"]


def test_a_fraction_that_rises_at_first_is_followed(tmp_path):
    rising = FRACTION * (1 - 0.5 * np.exp(-SAMPLED / 150))
    blood = with_fraction(tmp_path / "b.tsv", rising, [1, 2, 5, 10, 20, 30, 50, 70, 90])
    row = fitted(blood).regions[0]
    assert (row["vt"], row["k1"]) == pytest.approx((VT, 0.16), rel=0.04)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("hill", "with a Hill function ("),
        ("inverse-gamma", "inverse gamma"),
        ("linear", "interpol"),
    ],
)
def test_the_parent_model_can_be_chosen(tmp_path, form, words):
    blood = with_fraction(tmp_path / "b.tsv", FRACTION, [2, 5, 10, 20, 30, 50, 70, 90])
    found = fitted(blood, parent_model=form)
    assert words in found.methods and "averaged" not in found.methods and is_right(found, 0.04)


@pytest.mark.parametrize("has_headings", [True, False])
def test_pmods_three_files(tmp_path, has_headings):
    ratio = plasma(LATE) / whole_blood(LATE)
    parts = [
        ("S1_Whole Blood Activity", "whole-blood[kBq/cc]", SAMPLED, BLOOD),
        ("S1_Plasma-WholeBlood-Ratio", "plasma-fraction[1/1]", LATE, ratio),
        ("S1_ParentFraction", "parent-fraction[1/1]", LATE, parent_fraction(LATE)),
    ]
    files = [
        write_table(
            tmp_path / f"{name}.bld",
            **{"sample-time[minutes]": time / 60},
            **{heading if has_headings else re.sub(r".*\[", "value[", heading): values},
        )
        for name, heading, time, values in parts
    ]
    found = fitted(files)
    assert is_right(found) and not found.warnings


@pytest.mark.parametrize(
    ("name", "top"),
    [
        ("ua123ap.kbq", "# timeunit := min\n# unit := kBq/ml\n# decay_correction := Yes\n"),
        ("input.dft", "DFT\tPlasma\nua123\t.\nkBq/ml\t.\nTime (min)\t.\n"),
    ],
)
def test_turkus_plasma_files(tmp_path, name, top):
    rows = (f"{time / 60:.4f}\t{value:.5f}\n" for time, value in zip(SAMPLED, PLASMA, strict=True))
    (tmp_path / name).write_text(top + "".join(rows))
    fraction = write_table(tmp_path / "f.tsv", time=SAMPLED, parent_fraction=FRACTION)
    tacs = write_table(tmp_path / "tacs.tsv", **FRAMES, **{"a [Bq/mL]": 1000 * TAC})
    found = fitted([tmp_path / name, fraction], tacs)
    assert is_right(found, 0.03) and not found.warnings


def test_pmods_voi_statistics(tmp_path):
    header = "// Component [string]\tVoiName(Region) [string]\tTime [seconds]"
    header += "\tAveraged [kBq/cc]\tSd [kBq/cc]"
    rows = [
        f"scan\t{name}\t{time}\t{factor * value}\t1"
        for name, factor in (("Left", 1), ("Right", 1.2))
        for time, value in zip(TIMING.frame_mid, TAC, strict=True)
    ]
    path, blood = tmp_path / "a.voistat", recording(tmp_path / "b.tsv")
    path.write_text("\n".join(["# PMOD_VOI_STATISTICS", "# DATA", header, *rows]))
    found = {row["name"]: row["vt"] for row in fitted(blood, path).regions}
    assert found == pytest.approx({"Left": VT, "Right": 1.2 * VT}, rel=0.015)
    path.write_text("\n".join([header, *rows, *rows]))
    with pytest.raises(slmm.InputError, match="second value"):
        fitted(blood, path)


def test_petpreps_tables_have_the_raw_scans_clock_and_the_anatomys_volumes(tmp_path):
    raw, made = tmp_path / "sub-1/pet", tmp_path / "derivatives/petprep/sub-1"
    for folder in (raw, made / "pet", made / "anat"):
        folder.mkdir(parents=True)
    (raw / "sub-1_pet.json").write_text('{"InjectionStart": 300}')
    blood = write_table(raw / RECORDING.format("manual"), time=SAMPLED + 300, aif=PLASMA * FRACTION)
    frames = {name: times + 300 for name, times in FRAMES.items()}
    tacs = write_table(made / "pet/sub-1_desc-preproc_seg-gtm_tacs.tsv", **frames, a=TAC, b=2 * TAC)
    assert is_right(fitted(blood, tacs), 0.03)
    (made / "anat/sub-1_seg-gtm_morph.tsv").write_text("name\tvolume-mm3\na\t3\nb\t1")
    rows = slmm.quantify_curves(tacs, "a, b", model="suvr").regions
    assert rows[1]["suvr"] == pytest.approx(1 / 1.25)


def test_blood_that_no_brain_could_have_had_is_named(tmp_path):
    blood = write_table(tmp_path / "b.tsv", time=SAMPLED, aif=PLASMA * (1 + SAMPLED / 1000))
    assert "No tissue that is fed" in " ".join(fitted(blood, model="ma1").warnings)


def test_too_many_rows_are_refused(tmp_path):
    (tmp_path / "b.tsv").write_text("time\tplasma\n" + "1\t1\n" * 100_001)
    with pytest.raises(slmm.InputError, match="limit is 100,000"):
        fitted(tmp_path / "b.tsv")


def test_the_series_are_shown_saved_and_opened_again(tmp_path, run_cli):
    blood = recording(tmp_path / RECORDING.format("manual"), factor=SAMPLED != 600)
    recording(tmp_path / RECORDING.format("venous"), LATE, 0.8)
    status, out, err = run_cli("info", blood)
    assert status == 0 and "it is venous" in out and "1 left out" in out and "at 600 s" in err
    series = json.loads(run_cli("info", blood, "--json", "--blood-series", "venous=none")[1])[
        "blood"
    ]
    assert [row["used"] for row in series] == [True, True, True, False]
    tacs, folder = tacs_with(tmp_path), tmp_path / "out"
    assert (
        run_cli("quantify", "--curves", tacs, "--blood", blood, "--report", "--out", folder)[0] == 0
    )
    assert "it is venous" in (folder / "report.html").read_text()
    saved = slmm.load_quantities(folder).blood_series
    assert (
        len(saved) == len(read_tsv(folder / "blood_series.tsv")) == 6 and saved[0]["used"] is True
    )
