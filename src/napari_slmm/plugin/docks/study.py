"""The dock that sets a batch's scans against its controls."""

from pathlib import Path

import napari
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from napari_slmm.core.errors import InputError
from napari_slmm.group.analysis import PAGE, Group
from napari_slmm.plugin.controls import fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.exports import copy_script
from napari_slmm.plugin.controls.fields import PathField
from napari_slmm.plugin.controls.tables import TextTable
from napari_slmm.plugin.steps import Step
from napari_slmm.reporting import study_page


class StudyDock(Dock):
    _step: Step | None = None

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.bids_dir = PathField("Data set", "The BIDS folder, with its participants.tsv")
        self.out_dir = PathField("Results", "The folder that slmm batch --quantify wrote")
        self.controls = fields.text_field(
            "Controls", "A column of participants.tsv, and its value", value="group=control"
        )
        self.covariates = fields.text_field("Covariates", "Columns, such as age, sex", "none")
        self.regions = TextTable("Click a row to see each person's value")
        self.outliers = TextTable("The values that lie farthest from the controls'")
        self.plot = self.new_plot(150)
        self.run = self.button("Compare with controls", "Write the norms and z scores", self._run)
        self.page = self.button("Open the page", "Show the study in a browser", self._open)
        self.script = self.button("Copy as script", "Copy the Python that repeats this", self._copy)
        form = fields.form(self.bids_dir, self.out_dir, self.controls, self.covariates)
        self.stack(form, self.message, self.regions, self.plot, self.outliers)
        self.extend([fields.row(self.page, self.script), self.run])
        self.regions.itemSelectionChanged.connect(self._on_region)
        self.refresh()

    @property
    def group(self) -> Group:
        assert self._step is not None
        return self._step.value

    def forget(self) -> None:
        """A study is not the subject's who is on show."""

    def list_warnings(self) -> None:
        self.warnings.show_all(list(self._step.value.warnings) if self._step else [])

    def refresh(self) -> None:
        self.page.enabled = self.script.enabled = self._step is not None and self.job is None

    def _run(self) -> None:
        if not (self.bids_dir.path and self.out_dir.path):
            raise InputError("Choose the data set, and the folder of its results.")
        arguments = {
            "bids_dir": self.bids_dir.path,
            "out_dir": self.out_dir.path,
            "controls": self.controls.value,
            "covariates": tuple(self.covariates.value.replace(",", " ").split()) or None,
        }
        step = Step("analyse_study", arguments)
        self.start(step.run, lambda _: self._show(step))

    def _show(self, step: Step) -> None:
        self._step = step
        self.list_warnings()
        self.regions.show_rows(study_page.group_table(self.group))
        self.outliers.show_rows(study_page.outlier_table(self.group))
        self.say(f"The norms of {len(self.group.norms.scans)} controls are in norms.json.")
        self.regions.selectRow(0)

    def _on_region(self) -> None:
        if self._step and (row := self.regions.chosen_row) is not None:
            group = self.group
            self.plot.paint(
                lambda f: study_page.plot_region(f.subplots(), group, group.labels[row])
            )

    def _open(self) -> None:
        assert self._step is not None
        QDesktopServices.openUrl(
            QUrl.fromLocalFile(str(Path(self._step.arguments["out_dir"], PAGE)))
        )

    def _copy(self) -> None:
        assert self._step is not None
        copy_script(self, [self._step], self.say)
