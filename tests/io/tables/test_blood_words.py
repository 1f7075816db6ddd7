import pytest

from napari_slmm.io.metadata import half_life_of_tracer, unit_factor
from napari_slmm.io.tables.blood.words import meaning_of_heading, meaning_of_name

HEADINGS = {
    "plasma": [
        "plasma_radioactivity",
        "Total plasma (kBq/mL)",
        "plasma_kBq_ml",
        "plasma.1[kBq/cc]",
        "Plasma, not corrected for metabolites",
        "plasma (decay corrected) [Bq/mL]",
        "total AIF",
    ],
    "parent": [
        "plasma (metabolite corrected)",
        "Plasma (parent)",
        "Cpl_metabcorr",
        "metabolite_corrected_plasma [kBq/mL]",
        "plasma corrected for metabolites",
        "Unchanged tracer in plasma (nCi/cc)",
        "AIF",
    ],
    "whole-blood": ["whole-blood[kBq/cc]", "WB", "Cbl_dispcorr", "arterial blood (Bq/g)"],
    "parent-fraction": [
        "metabolite_parent_fraction",
        "parent-fraction.1[1/1]",
        "% intact",
        "Parent (%)",
        "parent/plasma",
        "PPF",
    ],
    "plasma/blood": ["plasma/wholeblood[1/1]", "plasma-fraction[1/1]", "plasma to blood ratio"],
    "blood/plasma": ["BPR", "blood:plasma ratio", "WB/plasma"],
}


@pytest.mark.parametrize("holds", HEADINGS)
def test_headings_of_other_laboratories(holds):
    assert {one: meaning_of_heading(one).holds for one in HEADINGS[holds]} == dict.fromkeys(
        HEADINGS[holds], holds
    )


@pytest.mark.parametrize(
    ("heading", "doubt"),
    [
        ("plasma (corrected)", "corrected"),
        ("input", "corrected"),
        ("metabolite fraction", "fraction"),
        ("free plasma [kBq/mL]", "words"),
        ("parent in whole blood", "words"),
        ("plasma glucose", None),
        ("metabolite_polar_fraction", None),
    ],
)
def test_an_unclear_heading_holds_nothing(heading, doubt):
    meaning = meaning_of_heading(heading)
    assert (meaning.holds, meaning.doubt) == (None, doubt)


@pytest.mark.parametrize(
    ("stem", "holds", "site"),
    [
        ("S001_Whole Blood Activity", "whole-blood", None),
        ("S001_Plasma-WholeBlood-Ratio", "plasma/blood", None),
        ("S001_ParentFraction", "parent-fraction", None),
        ("whole-blood_ven", "whole-blood", "vein"),
        ("ua1234ap", "plasma", "artery"),
        ("blood", None, None),
    ],
)
def test_names_of_files(stem, holds, site):
    meaning = meaning_of_name(stem)
    assert (meaning.holds, meaning.site) == (holds, site)


@pytest.mark.parametrize(
    ("unit", "to", "factor"),
    [
        ("kBq/cc", "Bq/mL", 1e3),
        ("MBq/L", "kBq/mL", 1),
        ("kBq mL-1", "Bq/cm\u00b3", 1e3),
        ("\u00b5Ci/mL", "kBq/mL", 37),
        ("dpm/mL", "Bq/mL", 1 / 60),
        ("SUV", "g/mL", 1),
        ("SUV", "kBq/mL", None),
        ("cps", "cpm", None),
    ],
)
def test_units(unit, to, factor):
    assert unit_factor(unit, to) == pytest.approx(factor)


def test_a_tracers_name_may_give_its_radionuclide():
    found = [half_life_of_tracer(one) for one in ("[11C]PBR28", "FDG", "18F-DPA714", "PK11195")]
    assert found == [1221.8, 6586.2, 6586.2, None]
