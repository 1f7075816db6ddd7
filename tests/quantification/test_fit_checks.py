import arterial_cases as cases
import numpy as np
import pytest
from arterial_cases import TIMING, tissue

import napari_slmm as slmm

REFERENCE, TRAPPED = tissue(0.1, 0.1), tissue(0.1, 0.1, 0.03, 0)
SLOW = tissue(0.15, 0.15, 0.05, 0.02)


def fitted(curve, folder, model, level=0.01, **options):
    rng = np.random.default_rng(1)
    curves = {"target": cases.with_noise(curve, rng, level)}
    if model in ("logan", "srtm2", "mrtm2"):
        curves["reference"], options["reference"] = REFERENCE, "reference"
    else:
        options["blood"] = cases.blood_table(folder / "blood.tsv")
    return slmm.quantify_curves(curves, timing=TIMING, model=model, **options)


def table(path, curves, keep=slice(None), shift=0):
    columns = {"frame_start": TIMING.frame_start - shift, "frame_end": TIMING.frame_end - shift}
    return cases.write_table(path, **{name: one[keep] for name, one in (columns | curves).items()})


@pytest.mark.parametrize(
    ("curve", "model", "options", "caveat", "words"),
    [
        *(
            (TRAPPED, model, {}, "trapped", "is trapped in target")
            for model in ("logan", "ma1", "2tcm")
        ),
        (TRAPPED, "srtm2", {"k2prime": 0.1}, "trapped", "is trapped in target"),
        (tissue(0.2, 0.05), "patlak", {}, "not trapped", "is not trapped"),
        (SLOW, "logan-plasma", {"t_star": 2}, "not straight", "not yet straight"),
        (SLOW, "logan", {"t_star": 2}, "not straight", "not yet straight"),
        (SLOW, "1tcm", {}, "misfit", "misses the TAC of target"),
        (tissue(0.6, 2.5), "1tcm", {"delay": 0, "blood_volume": 0}, "at bound", "sits at a bound"),
    ],
)
def test_a_model_that_does_not_apply_says_so(tmp_path, curve, model, options, caveat, words):
    found = fitted(curve, tmp_path, model, **options)
    assert caveat in found.regions[0]["fit_caveat"] and words in " ".join(found.warnings)


def test_t_star_is_chosen_later_for_a_slower_tracer(tmp_path):
    fast, slow = (fitted(c, tmp_path, "ma1", t_star="auto") for c in (tissue(0.2, 0.05), SLOW))
    assert fast.model.t_star < 10 < slow.model.t_star and not fast.warnings + slow.warnings
    assert slow.regions[0]["vt_low"] < 3.5 < slow.regions[0]["vt_high"]
    assert "chosen from" in slow.methods


@pytest.mark.parametrize("name", ["pib/ad06_tacs.csv", "tacs/ds005619_tacs.tsv"])
@pytest.mark.parametrize("model", ["logan", "srtm2"])
def test_good_real_curves_stay_quiet(shared, name, model):
    reference = "cerebellum" if "pib" in name else "cerebellar cortex"
    assert not slmm.quantify_curves(shared / name, reference, model=model).warnings


def test_the_doubt_in_k2prime_enters_the_error(shared, tmp_path):
    curves, timing, _ = cases.pbr28_scans(shared, tmp_path, None)["cgyu_1"]
    found = slmm.quantify_curves(curves, "CBL", timing, model="srtm2")
    assert found.regions[0]["dvr_low"] < 0.953 < found.regions[0]["dvr_high"]
    assert "implausible" in found.warnings[0]


def test_curves_that_are_not_corrected_for_decay(tmp_path):
    path = table(tmp_path / "tacs.tsv", {"reference": REFERENCE, "a": tissue(0.1, 0.05)})
    path.with_suffix(".json").write_text('{"ImageDecayCorrected": false}')
    assert "not corrected for decay" in slmm.quantify_curves(path, "reference").warnings[0]
    with pytest.raises(slmm.InputError, match="not corrected for decay"):
        slmm.quantify_curves(path, blood=cases.blood_table(tmp_path / "blood.tsv"))


@pytest.mark.parametrize("lengths", ["20x60", "12x300", "9x600"])
def test_only_late_curves_that_are_timed_from_zero_are_doubted(lengths):
    timing = slmm.Timing.parse(lengths)
    for late in (0, 1800)[: 1 + (timing.frame_end[-1] < 3700)]:
        curves = {k2: tissue(0.1, float(k2), timing=timing.shifted(late)) for k2 in ("0.1", "0.05")}
        found = slmm.quantify_curves(curves, "0.1", timing)
        assert ("show no rise" in " ".join(found.warnings)) == bool(late)


def test_a_t_star_before_the_tracer_arrives_is_moved(tmp_path):
    found = fitted(tissue(0.1, 0.05), tmp_path, "logan", 0, t_star=0, k2prime=0.1)
    assert found.regions[0]["dvr"] == pytest.approx(2, rel=0.02)
    assert found.regions[0]["dvr_se"] < 0.1 and "before the tracer has arrived" in found.warnings[0]


def test_a_window_that_spans_a_gap_is_named(tmp_path):
    path = table(tmp_path / "tacs.tsv", {"r": REFERENCE, "a": SLOW}, np.r_[:29, 33:37])
    assert (
        "spans a gap" in slmm.quantify_curves(path, "r", model="suvr", window=(40, 80)).warnings[0]
    )
    assert not slmm.quantify_curves(path, "r", model="suvr", window=(70, 90)).warnings


def test_mid_times_stand_for_their_frames(tmp_path):
    curves = {"r": REFERENCE, "a": tissue(0.1, 0.05)}
    path = cases.write_table(
        tmp_path / "mid.tsv", **{"time [min]": TIMING.frame_mid / 60}, **curves
    )
    assert slmm.quantify_curves(path, "r").timing.matches(TIMING)


def test_a_reference_of_two_columns_or_in_a_table_of_its_own(tmp_path):
    sides = {"Left-Cerebellum-Cortex": 0.9 * REFERENCE, "Right-Cerebellum-Cortex": 1.1 * REFERENCE}
    target = {"Putamen [L]": 2 * REFERENCE, "Caudate (H)": 2 * REFERENCE}
    path, own = (
        table(tmp_path / "a_tacs.tsv", sides | target),
        table(tmp_path / "ref.tsv", {"r": REFERENCE}),
    )
    for reference in (",".join(sides), list(sides), "Cerebellum-Cortex", "cerebellar cortex", own):
        rows = {row["name"]: row["dvr"] for row in slmm.quantify_curves(path, reference).regions}
        assert [rows[name] for name in target] == pytest.approx([2, 2])
    volumes = "name\tvolume-mm3\nLeft-Cerebellum-Cortex\t3\nRight-Cerebellum-Cortex\t1\n"
    (tmp_path / "a_morph.tsv").write_text(volumes)
    assert slmm.quantify_curves(path, list(sides)).regions[-1]["dvr"] == pytest.approx(2 / 0.95)


def test_our_curves_of_a_late_scan_are_read_back_as_late(tmp_path):
    path = table(tmp_path / "late.tsv", {"r": REFERENCE, "a": SLOW}, slice(25, None), 1800)
    path.with_suffix(".json").write_text('{"InjectionStart": -1800}')
    first = slmm.quantify_curves(path, "r", model="suvr")
    saved = first.save(tmp_path / "out") / "tacs.tsv"
    assert slmm.quantify_curves(saved, "r", model="suvr").model.window == first.model.window
    with pytest.raises(slmm.InputError, match="use suvr"):
        slmm.quantify_curves(saved, "r")
