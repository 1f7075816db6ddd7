"""The text in which a dock reports, warns, and explains its errors."""

from collections.abc import Iterable
from html import escape

from napari.utils.notifications import notification_manager
from qtpy.QtCore import QSizeF, Qt
from qtpy.QtWidgets import QLabel, QTextEdit

from napari_slmm.core.errors import InputError

_MOST_PIXELS = 96


class Messages(QLabel):
    def __init__(self) -> None:
        super().__init__(wordWrap=True, textFormat=Qt.TextFormat.RichText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(1)
        self.shows_error = False
        self.hide()

    def say(self, text: str = "", *, notes: Iterable[str] = ()) -> None:
        self.shows_error = False
        lines = [escape(text)] if text else []
        lines += [f"Note: {escape(one)}" for one in notes]
        self.setText("".join(f"<div style='margin-bottom:3px'>{one}</div>" for one in lines))
        self.setVisible(bool(lines))

    def fail(self, error: Exception) -> None:
        self.shows_error = True
        self.setText(f"<b style='color:#e5484d'>Error:</b> {escape(str(error) or repr(error))}")
        self.show()
        if not isinstance(error, InputError):
            notification_manager.receive_error(type(error), error, error.__traceback__)


class WarningList(QTextEdit):
    """All of a subject's warnings. It stays in sight, and no message takes its place."""

    def __init__(self) -> None:
        super().__init__(readOnly=True)
        self.warnings: list[str] = []
        self.document().setDocumentMargin(2)
        self.document().documentLayout().documentSizeChanged.connect(self._fit)
        self.hide()

    def show_all(self, warnings: list[str]) -> None:
        if warnings != self.warnings:
            self.warnings, start = warnings, "<div><b style='color:#d98200'>Warning"
            lines = (
                f"{start} {number} of {len(warnings)}:</b> {escape(one)}</div>"
                for number, one in enumerate(warnings, 1)
            )
            self.setHtml("".join(lines))
            self.setVisible(bool(warnings))

    def _fit(self, size: QSizeF) -> None:
        self.setFixedHeight(min(round(size.height()) + 8, _MOST_PIXELS))


class StaleMark(QLabel):
    """Hidden while what stands below it is up to date."""

    def __init__(self) -> None:
        super().__init__(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.setStyleSheet("background: #d98200; color: black; padding: 2px 4px")
        self.hide()

    def mark(self, text: str) -> None:
        self.setText(text)
        self.setVisible(bool(text))
