"""Small parts of forms, and the dialogs that ask for files and folders."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, Container, LineEdit, PushButton, Widget
from qtpy.QtCore import QStringListModel, Qt
from qtpy.QtGui import QCursor, QIcon
from qtpy.QtWidgets import (
    QComboBox,
    QCompleter,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QMenu,
    QMessageBox,
    QToolButton,
    QWidget,
)
from superqt import QCollapsible

from napari_slmm.core import parsing
from napari_slmm.core.option import Option


def form(*fields: Widget) -> Container:
    container = Container()
    # Fields that are added, unlike those given at the start, get labels of one width.
    container.extend(fields)
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(3)
    return container


def align_labels(dock: QWidget) -> None:
    """Magicgui sizes a form's labels before napari's larger font reaches them."""
    forms: dict[Any, list[QLabel]] = {}
    for label in dock.findChildren(QLabel):
        if label.minimumWidth() > 1:
            forms.setdefault(label.parentWidget().parentWidget(), []).append(label)
    for labels in forms.values():
        width = max(label.sizeHint().width() for label in labels)
        for label in labels:
            label.setMinimumWidth(width)


def row(*parts: Widget, label: str = "") -> Container:
    container = Container(widgets=parts, layout="horizontal", labels=False, label=label)
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(4)
    return container


def folded(title: str, content: Container) -> QCollapsible:
    """A heading that shows and hides a form, which starts hidden."""
    # Its own arrows are black whatever napari's theme, so ours are text.
    section = QCollapsible(f"\u25b8 {title}", expandedIcon=QIcon(), collapsedIcon=QIcon())
    section.toggled.connect(
        lambda is_open: section.setText(("\u25be " if is_open else "\u25b8 ") + title)
    )
    section.toggleButton().setStyleSheet("text-align: left; background: none; padding-left: 0")
    section.setDuration(0)
    section.layout().setContentsMargins(0, 0, 0, 0)
    section.content().layout().setContentsMargins(0, 0, 0, 0)
    section.toggleButton().setToolTip("Show or hide these fields")
    section.addWidget(content.native)
    return section


def field_for(option: Option) -> "LineEdit | PathField | Choice":
    if option.file:
        return PathField(option.title, option.help, "All (*)")
    if option.choices:
        entries = [(option.default, ""), *((word, word) for word in option.choices)]
        return Choice(option.title, option.help, entries)
    return text_field(option.title, option.help, option.default)


def text_field(label: str, tooltip: str, placeholder: str = "", value: str = "") -> LineEdit:
    field = LineEdit(label=label, tooltip=tooltip, value=value)
    field.native.setPlaceholderText(placeholder)
    return field


class NameField(LineEdit):
    """Text, with a menu of the names that it takes. With `adds`, a name goes after the others."""

    def __init__(self, label: str, tooltip: str, *, adds: bool = False) -> None:
        super().__init__(label=label, tooltip=tooltip)
        self._adds, self._names = adds, QStringListModel(self.native)
        self._usual: Sequence[str] = ()
        completer = QCompleter(self._names, self.native)
        completer.setCaseSensitivity(Qt.CaseSensitivity.CaseInsensitive)
        completer.setFilterMode(Qt.MatchFlag.MatchContains)
        self.native.setCompleter(completer)
        arrow = QToolButton(text="\u25be", toolTip="Choose by name")
        arrow.setStyleSheet("background: none; border: none; padding: 0 4px")
        arrow.setCursor(Qt.CursorShape.ArrowCursor)
        arrow.clicked.connect(lambda: self.menu().popup(QCursor.pos()))
        layout = QHBoxLayout(self.native)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(arrow, 0, Qt.AlignmentFlag.AlignRight)
        self.native.setTextMargins(0, 0, 14, 0)

    def offer(self, usual: Sequence[str], others: Sequence[str], placeholder: str) -> None:
        self._usual = usual
        names = [*usual, *others]
        if names != self._names.stringList():
            self._names.setStringList(names)
        self.native.setPlaceholderText(placeholder)

    def menu(self) -> QMenu:
        menu = QMenu(self.native)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        menu.setStyleSheet("menu-scrollable: 1")
        for name in self._names.stringList():
            action = menu.addAction(name.replace("&", "&&"))
            action.triggered.connect(lambda _=False, name=name: self._take(name))
            if self._usual and name == self._usual[-1]:
                menu.addSeparator()
        return menu

    def _take(self, name: str) -> None:
        before = self.native.text() if self._adds else ""
        self.native.setText(f"{before}, {name}" if before else name)


class Choice(ComboBox):
    """A list whose entries come and go, and which keeps its choice while that is on offer."""

    def __init__(self, label: str, tooltip: str, entries: Iterable[tuple[str, Any]] = ()) -> None:
        self._entries = list(entries)
        super().__init__(label=label, tooltip=tooltip, choices=lambda _: self._entries)
        # A long layer name must not widen the dock.
        self.native.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.native.setMinimumContentsLength(6)

    def offer(self, entries: Iterable[tuple[str, Any]], choose: Any = ...) -> None:
        """Change the entries without a signal. Falls back on the first."""
        entries, wanted = list(entries), self.value if choose is ... else choose
        with self.changed.blocked():
            if entries != self._entries:
                self._entries = []
                self.reset_choices()
                self._entries = entries
                self.reset_choices()
            values = [value for _, value in entries]
            self.native.setCurrentIndex(values.index(wanted) if wanted in values else 0)


FIGURES = "Figures (*.png *.svg *.pdf)"


def file_to_save(parent: QWidget, title: str, name: Path, kinds: str) -> Path | None:
    """The dialog itself asks before a file is replaced."""
    return _path(QFileDialog.getSaveFileName(parent, title, str(name), kinds)[0])


def file_to_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    return _path(QFileDialog.getOpenFileName(parent, title, "", kinds)[0])


def files_to_open(parent: QWidget, title: str) -> list[Path]:
    return list(map(Path, QFileDialog.getOpenFileNames(parent, title)[0]))


def folder(parent: QWidget, title: str, start: Path | str = "") -> Path | None:
    return _path(QFileDialog.getExistingDirectory(parent, title, str(start)))


def agrees(parent: QWidget, title: str, question: str) -> bool:
    return bool(QMessageBox.question(parent, title, question) == QMessageBox.StandardButton.Yes)


def _path(chosen: str) -> Path | None:
    return Path(chosen) if chosen else None


class PathField(Container):
    """For a file of some `kinds`, or without those for a folder."""

    def __init__(self, label: str, tooltip: str, kinds: str | None = None) -> None:
        self._kinds = kinds
        self.text = text_field("", tooltip, "none")
        self.browse = PushButton(text="\u2026", tooltip=tooltip)
        super().__init__(
            widgets=[self.text, self.browse],
            layout="horizontal",
            labels=False,
            label=label,
            tooltip=tooltip,
        )
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self.browse.clicked.connect(self._ask)

    @property
    def path(self) -> Path | None:
        return parsing.pasted_path(self.text.value)

    def _ask(self) -> None:
        if self._kinds:
            chosen = file_to_open(self.native, self.label, self._kinds)
        else:
            chosen = folder(self.native, self.label)
        if chosen:
            self.text.value = str(chosen)
