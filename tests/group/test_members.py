"""Which scan stands for a person, and how tables of people are read."""

from datetime import datetime
from types import SimpleNamespace

import pytest

import napari_slmm as slmm
from napari_slmm.group.members import Injection, Member, with_standing
from napari_slmm.group.norms import Covariate
from napari_slmm.group.participants import Controls, Participants


def scan(person, session=None, *, number=1, drug=None, kind="", year=None, failed=False, **given):
    name = f"{person}_{session}_{number}_{kind}"
    return Member(
        Injection(person, session, None, number, drug),
        name,
        name,
        kind,
        year and datetime(year, 1, 1),
        None if failed else SimpleNamespace(fingerprint=name),
        is_control=True,
        given=given,
    )


def roles(members, sessions=()):
    warnings = []
    found = with_standing(members, sessions, warnings)
    return [one.stands or ("retest" if one.is_retest else None) for one in found], " ".join(
        warnings
    )


@pytest.mark.parametrize(
    ("later", "first", "how"),
    [
        (scan("1", "1", year=2002), scan("1", "2", year=2001), "by date"),
        (scan("1", "x", age="41y"), scan("1", "y", age="40"), "by age"),
        (scan("1", "v10"), scan("1", "v9"), "by its number"),
        (scan("1", "post"), scan("1", "pre"), "by its name"),
        (scan("1", "retest"), scan("1", "test"), "by its name"),
    ],
)
def test_the_first_session_stands(later, first, how):
    assert roles([later, first]) == (["retest", f"the first session {how}"], "")
    assert roles([later, first], [later.session])[0] == ["the first session as stated", "retest"]


def test_the_user_chooses_where_nothing_tells():
    members = [scan("1", "hrrt"), scan("1", "vision")]
    with pytest.raises(slmm.InputError, match="--sessions hrrt,vision"):
        roles(members)
    with pytest.raises(slmm.InputError, match="No scan is of the session visoin"):
        roles(members, ["visoin"])


def test_a_blocked_scan_is_neither_the_norm_nor_a_retest():
    members = [
        scan(n, ses, drug=drug) for n in "12" for ses, drug in (("1", "xbd173"), ("2", None))
    ]
    found, warnings = roles([*members, scan("3", "1", drug="xbd173"), scan("4", "2")])
    assert found == [None, "not under xbd173"] * 2 + [None, "the only scan"]
    assert "3_1_1_ was made under xbd173" in warnings


def test_another_reconstruction_is_no_retest_and_another_injection_is():
    members = [scan("1", number=n, kind=f"rec-{rec}") for n in (1, 2) for rec in "ab"]
    found, warnings = roles(members)
    assert found[1:] == [None, "retest", None] and "first injection; rec-a" in found[0]
    assert "rec-a was taken" in warnings


def test_a_stand_in_is_named():
    members = [
        scan("1", "pre", failed=True),
        scan("1", "post"),
        scan("2", "pre"),
        scan("2", "post"),
    ]
    found, warnings = roles(members)
    assert found[:2] == [None, "the first that has a result"]
    assert "since the earlier 1_pre" in warnings and "is the second of others" in warnings


def test_spellings_are_one_category_and_years_a_number():
    sex = Covariate.of("Sex", ["M", "male", "F", "Female", "f"])
    assert len(sex.levels) == 2 and sex.columns("MALE") == sex.columns("m") != sex.columns("female")
    assert Covariate.of("age", ["38y", "053Y", "44 years", "89+"]).span == [38, 89]
    assert len(Covariate.of("age", ["20-25", "25-30"]).levels) == 2
    with pytest.raises(slmm.InputError, match="must be in years"):
        Covariate.of("age", ["18m", "30m"])


def test_slips_in_a_group_are_named_and_sessions_give_covariates(tmp_path):
    groups = ("control", "Control.", "contol", "control2", "AD+", "AD-")
    rows = "".join(f"sub-{n}\t{group}\t30\n" for n, group in enumerate(groups))
    (tmp_path / "participants.tsv").write_text("participant_id\tgroup\tage\n" + rows)
    (tmp_path / "sub-0").mkdir()
    (tmp_path / "sub-0/sub-0_sessions.tsv").write_text(
        "session_id\tage\tdose\nses-01\t32\t5\n2\tn/a\t6\n"
    )
    table = Participants.read(tmp_path)
    taken, doubted = Controls.parse("group=control", table).warnings(table)
    assert "sub-1" in taken and "taken for 'control'" in taken
    assert "sub-2" in doubted and "is no control" in doubted
    given = [table.covariates_of("0", session) for session in ("01", "02")]
    assert [(one["age"], one[table.column("Dose")]) for one in given] == [("32", "5"), ("30", "6")]
