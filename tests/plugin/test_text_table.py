import pytest

from napari_slmm.plugin.controls.tables import TextTable


@pytest.mark.parametrize(
    "pattern",
    [
        "Right-{}-White-Matter",
        "17Networks_LH_SalVentAttnA_ParOper_{}",
        "A name with a very long start, {}, and as long an end after it",
    ],
)
def test_long_names_that_differ_look_different(qtbot, pattern):
    table = TextTable("Regions")
    qtbot.addWidget(table)
    table.resize(900, 200)
    seen = []
    names = [pattern.format(word) for word in ("Cerebral", "Cerebellum")]
    for order in (names, names[::-1]):
        table.show_rows([["", "DVR"], *([name, "1.0"] for name in order)])
        table.updateGeometries()
        seen.append(table.verticalHeader().grab().toImage())
    assert seen[0] != seen[1]


def test_a_name_is_whole_in_its_tooltip_and_stays_text(qtbot):
    table = TextTable("Regions")
    qtbot.addWidget(table)
    table.show_rows([["", "DVR"], ["<b>rim</b>", "1.0"]])
    assert "&lt;b&gt;rim&lt;/b&gt;" in table.verticalHeaderItem(0).toolTip()
