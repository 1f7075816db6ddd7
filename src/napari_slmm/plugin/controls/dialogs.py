"""Asking for files and folders."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

FIGURES = "Figures (*.png *.svg *.pdf)"


def file_to_save(parent: QWidget, title: str, name: str, kinds: str) -> Path | None:
    """The dialog itself asks before a file is replaced."""
    return _path(QFileDialog.getSaveFileName(parent, title, name, kinds)[0])


def file_to_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    return _path(QFileDialog.getOpenFileName(parent, title, "", kinds)[0])


def files_to_open(parent: QWidget, title: str) -> list[Path]:
    return list(map(Path, QFileDialog.getOpenFileNames(parent, title)[0]))


def folder(parent: QWidget, title: str) -> Path | None:
    return _path(QFileDialog.getExistingDirectory(parent, title))


def agrees(parent: QWidget, title: str, question: str) -> bool:
    return bool(QMessageBox.question(parent, title, question) == QMessageBox.StandardButton.Yes)


def _path(chosen: str) -> Path | None:
    return Path(chosen) if chosen else None
