import csv
import io

import numpy as np
import pytest
import writers
from hypothesis import given
from hypothesis import strategies as st

import napari_slmm as slmm
from napari_slmm.io.loading import read_timing
from napari_slmm.io.tables.label_names import read_label_names
from napari_slmm.io.tables.tacs import read_tacs

durations = st.lists(st.sampled_from([15, 30, 60, 90, 300, 600]), min_size=2, max_size=30)


@st.composite
def saved_as(draw):
    """A function that writes rows as some spreadsheet or editor would."""
    delimiter, point = draw(st.sampled_from([",.", "\t.", ";,", "\t,", ";.", ",,"]))
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    title = draw(st.sampled_from([[], [["Sujet \u00e9tudi\u00e9, 2020"], []], [["Study", "3"]]]))
    gap, padding = draw(st.sampled_from([[], [[]], [["", ""]]])), draw(st.sampled_from(["", " "]))

    def write(path, header, rows):
        cells = [[f"{padding}{value:.4f}".replace(".", point) for value in row] for row in rows]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
        writer.writerows([*title, list(map(case, header)), cells[0], *gap, *cells[1:], *gap])
        path.write_bytes(text.getvalue().encode(encoding))
        return path

    return write


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@given(
    durations, saved_as(), st.booleans(), st.sampled_from([" [s]", " (min)", "_min", " in seconds"])
)
def test_timing_tables(path, lengths, write, as_ends, unit):
    end, per = np.cumsum(lengths), 60 if "min" in unit else 1
    header = [f"start{unit}", f"{'end' if as_ends else 'duration'}{unit}"]
    rows = np.column_stack([end - lengths, end if as_ends else lengths]) / per
    timing = read_timing(write(path, header, rows)).timing
    np.testing.assert_allclose([timing.frame_end, timing.frame_duration], [end, lengths])


@given(durations, saved_as(), st.integers(0, 1000))
def test_curve_tables(path, lengths, write, seed):
    end = np.cumsum(lengths)
    curves = np.random.default_rng(seed).uniform(-10, 30000, (3, len(end))).round(4)
    header = ["frame_start", "frame_end", "Putamen [kBq/cc]", "R\u00e9gion 2", "17"]
    table = read_tacs(write(path, header, np.column_stack([end - lengths, end, *curves])))
    np.testing.assert_allclose(list(table.tacs.values()), curves)
    np.testing.assert_allclose(table.timing.frame_end, end)


@given(st.text('0123456789,;.\t \n"-estardn[]', max_size=80))
def test_any_text_is_read_or_refused_by_name(path, text):
    path.write_text(f"start,end\n{text}" if len(text) % 2 else text)
    try:
        assert read_timing(path).timing.frame_duration.min() > 0
    except slmm.InputError as error:
        assert path.name in str(error)


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 900)), min_size=1, max_size=6))
def test_typed_schedules(groups):
    timing = slmm.Timing.parse(", ".join(f"{count} x {length}" for count, length in groups))
    assert timing.frame_duration.tolist() == [d for count, d in groups for _ in range(count)]
    assert np.array_equal(timing.frame_start[1:], timing.frame_end[:-1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,end\n0,1\n1,60", "seconds or minutes"),
        ("start;end\n0;600\n600;1,200", "line 3: '1,200' could be a decimal"),
        ("start [s];end\n0;0,5\n0.5;9", "mixes decimal points"),
        ("start [s],end\n0,10\n10,n/a\n20,30", "line 3: column 'end' has no value"),
        ("start [s],end\n0,10\n10,2O\n20,30", "line 3: column 'end' holds '2O'"),
        ("start [s],end\n0,10\n10,20,5", "line 3: 3 cells for 2 columns"),
        ("start [s],end,duration\n0,10,10\n10,20,30", "line 3: start plus duration"),
        ("start [days],end\n0,1\n1,2", "'days' is not a known unit"),
        ("time,value\n0,1\n10,2", "needs a 'start' column"),
        ("0,500\n600,700\n800,900", "ends or durations"),
    ],
)
def test_ambiguous_timing_names_the_cause(path, text, cause):
    path.write_text(text)
    with pytest.raises(slmm.InputError, match=cause):
        read_timing(path)


def test_pmod_curves(path):
    path.write_text(
        "start[minutes]\tend[kBq/cc]\tleft caudate\tpons\n0.0\t0.5\t1e0\t2\n0.5\t2.0\t3\t4\n"
    )
    table = read_tacs(path)
    assert {name: list(curve) for name, curve in table.tacs.items()} == {
        "left caudate": [1, 3],
        "pons": [2, 4],
    }
    assert table.timing.frame_end.tolist() == [30, 120]


@pytest.mark.parametrize(
    "other", ["a_unc", "a SD", "b_sem", "FrameReferenceTime", "weight", "mid [min]", "a_volume"]
)
def test_what_is_no_curve_is_not_taken_for_one(path, other):
    path.write_text(f"frame_start,frame_end,a,{other},b\n0,10,1,7,2\n10,30,3,8,4\n")
    table = read_tacs(path)
    assert list(table.tacs) == ["a", "b"] and "are a and b" in table.note


def test_turku_curves(path):
    path.write_text(
        "DFT put put cer\nx1 dx sin .\nkBq/ml . . .\nTimes (min) 9 9 9\n"
        "0 0.5 1 2 3\n# a comment\n0.5 2 4 5 6\n"
    )
    table = read_tacs(path)
    assert list(table.tacs) == ["put dx", "put sin", "cer"]
    assert (table.tacs["cer"].tolist(), table.timing.frame_end.tolist()) == ([3, 6], [30, 120])


@pytest.mark.parametrize("header", ["start,end\n(min),(min)", "start [min],end\nmin,-"])
def test_units_in_a_row_of_their_own(path, header):
    path.write_text(f"{header}\n0,1\n1,3")
    assert read_timing(path).timing.frame_end.tolist() == [60, 180]


def test_a_kinetic_modelling_table_of_one_scan(shared, path):
    lines = (shared / "pbr28/pbr28_tacdata.csv").read_text().splitlines()
    path.write_text("\n".join(line for line in lines if line.startswith(("PET", "rwrd_1"))))
    table = read_tacs(path)
    assert (len(table.tacs), table.timing.frame_start[0], table.timing.frame_duration[0]) == (
        6,
        17,
        10,
    )


@pytest.mark.parametrize(
    "header", [None, "", "1582934100 12 4 1\n", "# exported\n1/1/1970 0:0:0\n"]
)
def test_sif_headers_vary(tmp_path, header):
    text = writers.sif_text()
    (tmp_path / "a.sif").write_text(text if header is None else header + text.split("\n", 1)[1])
    np.testing.assert_array_equal(
        read_timing(tmp_path / "a.sif").timing.frame_duration, writers.DURATION
    )


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n1\tleft pons\n",
        "My atlas\n\nName;Colour;Index\nleft pons;red;1.0\n",
        'index,name\n1,"left pons"\n',
    ],
)
def test_label_names(path, text):
    path.write_text(text)
    assert read_label_names(path) == {1: "left pons"}
