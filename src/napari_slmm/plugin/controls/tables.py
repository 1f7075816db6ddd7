"""A read-only table that sorts and copies."""

import re
from collections.abc import Sequence
from html import escape
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QAbstractButton, QApplication, QTableWidget, QTableWidgetItem

from napari_slmm.io.saved import documents

_ROW_PIXELS = 20
_NAME_PIXELS = 165
_NAME_MARGINS = 24
_NAMES = -1
_CUTS = (Qt.TextElideMode.ElideRight, Qt.TextElideMode.ElideMiddle)
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")


class TextTable(QTableWidget):
    """Hidden until it is filled. Rows count as they were given, however they are sorted."""

    def __init__(self, tooltip: str, most_rows: int | None = 5) -> None:
        """Without `most_rows`, it takes the height that it is given."""
        super().__init__()
        self.setToolTip(f"{tooltip}. A heading sorts, and Ctrl+C copies the table")
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QTableWidget.ScrollMode.ScrollPerPixel)
        self.setStyleSheet("QHeaderView::section { padding: 0 3px; font-weight: normal }")
        names = self.verticalHeader()
        names.setMinimumSectionSize(_ROW_PIXELS)
        names.setDefaultSectionSize(_ROW_PIXELS)
        self.horizontalHeader().sectionClicked.connect(self.sort_by)
        self.findChild(QAbstractButton).clicked.connect(lambda: self.sort_by(_NAMES))
        self._most_rows = most_rows
        self._lines: list[Sequence[str]] = []
        self._headings: Sequence[str] = ()
        self._values: Sequence[dict[str, Any]] = ()
        self._order: list[int] = []
        self._sorting: tuple[int, bool] | None = None
        self._wanted: set[int] | None = None
        self.hide()

    @property
    def chosen_row(self) -> int | None:
        rows = self.selectionModel().selectedRows()
        return self._order[rows[0].row()] if rows else None

    def choose_row(self, row: int) -> None:
        if row not in self._order:
            self.keep_rows(None)
        self.selectRow(self._order.index(row))

    def show_rows(self, rows: Sequence[Sequence[str]], values: Sequence[dict] = ()) -> None:
        """The first row, and the first cell of each, are headings. `values` are what is copied."""
        self.clearSelection()
        self._headings, self._lines, self._values = rows[0], list(rows[1:]), values
        self._sorting = self._wanted = None
        self._shorten()
        self._fill()
        if self._most_rows:
            self.setFixedHeight(_ROW_PIXELS * min(len(self._lines), self._most_rows) + 46)
            self.setVisible(bool(self._lines))

    def sort_by(self, column: int) -> None:
        """The highest numbers come first, and at a second click the lowest."""
        self._sorting = (column, self._sorting == (column, False))
        self._fill()

    def keep_rows(self, rows: set[int] | None) -> None:
        self._wanted = rows
        self._fill()

    def copy(self) -> None:
        if self._values:
            text = documents.rows_tsv([self._values[row] for row in self._order])
        else:
            lines = (map(_as_value, self._lines[row]) for row in self._order)
            text = documents.to_tsv(self._headings, map(list, lines))
        QApplication.clipboard().setText(text)

    def keyPressEvent(self, event: Any) -> None:
        if event.matches(QKeySequence.StandardKey.Copy):
            self.copy()
        else:
            super().keyPressEvent(event)

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._shorten()

    def _shorten(self) -> None:
        """Long names are cut where they still differ, or else not at all."""
        names = {line[0] for line in self._lines}
        header = self.verticalHeader()
        header.ensurePolished()
        most = max(_NAME_PIXELS, self.width() // 3)
        cut = header.fontMetrics().elidedText
        for mode in _CUTS:
            if len({cut(name, mode, most - _NAME_MARGINS) for name in names}) == len(names):
                header.setTextElideMode(mode)
                header.setMaximumWidth(most)
                return
        header.setMaximumWidth(self.maximumWidth())

    def _fill(self) -> None:
        chosen, self._order = self.chosen_row, self._sorted()
        headings = list(self._headings[1:])
        if self._sorting and self._sorting[0] != _NAMES:
            headings[self._sorting[0]] += " \u25b4" if self._sorting[1] else " \u25be"
        self.blockSignals(True)
        self.clearSelection()
        self.setRowCount(len(self._order))
        self.setColumnCount(len(headings))
        self.setHorizontalHeaderLabels(headings)
        for at, (name, *cells) in enumerate(self._lines[row] for row in self._order):
            heading = QTableWidgetItem(name)
            heading.setToolTip(f"<nobr>{escape(name)}</nobr>")
            self.setVerticalHeaderItem(at, heading)
            for column, text in enumerate(cells):
                self.setItem(at, column, QTableWidgetItem(text))
        self.resizeColumnsToContents()
        if chosen in self._order:
            self.selectRow(self._order.index(chosen))
        self.blockSignals(False)

    def _sorted(self) -> list[int]:
        rows = [n for n in range(len(self._lines)) if self._wanted is None or n in self._wanted]
        if self._sorting is None:
            return rows
        column, is_reversed = self._sorting
        cells = {row: self._lines[row][column + 1] for row in rows}
        blank = [row for row in rows if cells[row] in ("", "n/a")]

        def key(row: int) -> tuple[float, str]:
            number = _NUMBER.match(cells[row])
            value = float(number[0]) if number else 0
            return value if column == _NAMES else -value, cells[row].casefold()

        filled = [row for row in rows if row not in blank]
        return sorted(filled, key=key, reverse=is_reversed) + blank


def _as_value(cell: str) -> str | float:
    return float(cell) if _NUMBER.fullmatch(cell) else cell
