"""The dock for a whole study: it runs the scans, and sets them against the controls."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QTabBar, QVBoxLayout, QWidget

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import Progress
from napari_slmm.group.analysis import PAGE, Group
from napari_slmm.pipeline.batch.derivative import INDEX
from napari_slmm.plugin.controls import fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.exports import copy_script
from napari_slmm.plugin.controls.fields import PathField
from napari_slmm.plugin.docks.study_groups import GroupsPage
from napari_slmm.plugin.docks.study_scans import ScansPage


class StudyDock(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        self._has_pages = False
        super().__init__(viewer)
        self.bids_dir = PathField("Data set", "The BIDS folder, with its participants.tsv")
        self.out_dir = PathField("Results", "The folder for the results, new or of an earlier run")
        self.filters = fields.text_field(
            "Only", "Scans with these entities, such as trc=pib", "all scans"
        )
        self.scans, self.groups = ScansPage(self), GroupsPage(self)
        self._has_pages = True
        self.level = QTabBar()
        self._pages = [_page(self.scans.parts), _page(self.groups.parts)]
        for title in ("1. Scans", "2. Groups"):
            self.level.addTab(title)
        self.run_scans = self.button(
            "Run the scans", "Those that have not changed are kept", lambda: self._run(0)
        )
        self.run = self.button(
            "Compare with controls", "Write the norms, differences and maps", lambda: self._run(1)
        )
        self.page = self.button("Open the page", "Show the study in a browser", self._open)
        self.script = self.button("Copy as script", "Copy the Python that repeats this", self._copy)
        self.stack(fields.form(self.bids_dir, self.out_dir, self.filters), self.level)
        self.stack(*self._pages, self.message)
        self.extend([fields.row(self.page, self.script), fields.row(self.run_scans, self.run)])
        self.level.currentChanged.connect(self._turn)
        self.out_dir.text.changed.connect(lambda: self.guarded(self._list_saved))
        self._turn(0)

    @property
    def group(self) -> Group:
        return self.groups.group

    def forget(self) -> None:
        """A study is not the subject's who is on show."""

    def list_warnings(self) -> None:
        is_compared = self._has_pages and self.groups.step is not None
        self.warnings.show_all(list(self.group.warnings) if is_compared else [])

    def refresh(self) -> None:
        self.scans.take_finished()
        is_idle = self.job is None
        self.page.enabled = is_idle and (page := self._page_file()) is not None and page.is_file()
        self.script.enabled = is_idle and bool(self.scans.step or self.groups.step)

    def on_progress(self, reports: list[Progress]) -> None:
        self.scans.take_finished()

    def _turn(self, level: int) -> None:
        for at, page in enumerate(self._pages):
            page.setVisible(at == level)
        self.refresh()

    def _list_saved(self) -> None:
        if self.job is None:
            self.scans.show_saved(self.out_dir.path)
            self.refresh()

    def _run(self, level: int) -> None:
        if self.bids_dir.path is None:
            raise InputError("Choose the data set, and the folder of its results.")
        if self.out_dir.path is None:
            self.out_dir.text.value = str(self.bids_dir.path / "derivatives" / "slmm")
        where: dict[str, Any] = {
            "bids_dir": self.bids_dir.path,
            "out_dir": self.out_dir.path,
            "filters": parsing.assignments(self.filters.value.split(), "'Only'") or None,
        }
        self.level.setCurrentIndex(level)
        (self.scans, self.groups)[level].run(where)

    def _page_file(self) -> Path | None:
        if self.level.currentIndex() == 0:
            return self.out_dir.path and self.out_dir.path / INDEX
        folder = self.group.folder if self.groups.step else self.out_dir.path
        return folder and folder / PAGE

    def _open(self) -> None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._page_file())))

    def _copy(self) -> None:
        copy_script(self, list(filter(None, (self.scans.step, self.groups.step))), self.say)


def _page(parts: Sequence[Any]) -> QWidget:
    page = QWidget()
    layout = QVBoxLayout(page)
    layout.setContentsMargins(0, 0, 0, 0)
    for part in parts:
        layout.addWidget(getattr(part, "native", part))
    return page
