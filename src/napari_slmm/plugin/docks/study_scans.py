"""The Study dock's first page: running the batch, and what became of each scan."""

from collections import Counter
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.options import QUANTIFY_OPTIONS
from napari_slmm.core.settings import SETTING_OPTIONS
from napari_slmm.kinetics.models import MODELS
from napari_slmm.pipeline.batch.derivative import summarized
from napari_slmm.pipeline.batch.receipt import NO_IMAGE
from napari_slmm.pipeline.batch.scans import row_of
from napari_slmm.plugin.controls import fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.forms import psf_field
from napari_slmm.plugin.controls.tables import TextTable
from napari_slmm.plugin.files.reader import open_in
from napari_slmm.plugin.steps import Step

_PATTERN = "A pattern, in which {sub} and {ses} stand for each scan's labels"


class ScansPage:
    """`parts` are its widgets, from the top down."""

    def __init__(self, dock: Dock) -> None:
        self._dock = dock
        self.rows: list[dict[str, Any]] = []
        self.step: Step | None = None
        self._finished: SimpleQueue[dict[str, Any]] = SimpleQueue()
        self.roi = fields.text_field("Lesions", _PATTERN, "masks/sub-{sub}_lesion.nii.gz")
        self.roi_optional = CheckBox(
            value=True, text="Some have no lesion", tooltip="The table says who had no mask"
        )
        self.segment = CheckBox(
            value=True, text="Segment the T1s", tooltip="Each person's, once for all their scans"
        )
        self.mni = CheckBox(value=True, text="MNI space", tooltip="The group's maps need this")
        self.anatomy = fields.text_field(
            "MRI labels", f"In place of segmenting. {_PATTERN}", "none"
        )
        self.atlas = fields.text_field(
            "Atlas", f"One in MNI space, or each one's own. {_PATTERN}", "none"
        )
        self.model = fields.Choice(
            "Model",
            "A plasma model takes each scan's blood from the data set",
            [("the usual one", None), *((name, name) for name in MODELS)],
        )
        self.reference = fields.text_field(
            "Reference", QUANTIFY_OPTIONS["reference_labels"].help, "cerebellar cortex"
        )
        self.fwhm = psf_field()
        self.scheduler = fields.text_field(
            "Scheduler", "The address of a running dask scheduler", "this computer"
        )
        more = (self.anatomy, self.atlas, self.model, self.reference, self.fwhm, self.scheduler)
        self.table = TextTable("Double-click a scan to open it", 10)
        self.messages = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.messages.setMinimumWidth(1)
        self.parts = (
            fields.form(self.roi),
            self.roi_optional,
            fields.row(self.segment, self.mni),
            fields.folded("Options", fields.form(*more)),
            self.table,
            self.messages,
        )
        self.table.itemSelectionChanged.connect(self._on_chosen)
        self.table.cellDoubleClicked.connect(lambda *_: dock.guarded(self._open))
        self.table.verticalHeader().sectionDoubleClicked.connect(lambda _: dock.guarded(self._open))

    def run(self, where: dict[str, Any]) -> None:
        """`where` has the data set, the folder of the results, and any filters."""
        roi, anatomy, atlas = (
            one.value.strip() or None for one in (self.roi, self.anatomy, self.atlas)
        )
        reference = self.reference.value.strip()
        options = {
            "roi": roi,
            "roi_optional": bool(roi and self.roi_optional.value) or None,
            "anatomy": anatomy,
            "atlas": atlas,
            "segment": None if anatomy else self.segment.value,
            "mni": self.mni.value or None,
            "model": self.model.value,
            "reference_labels": parsing.labels(reference, "'Reference'") if reference else None,
            "fwhm": parsing.widths(self.fwhm.value, SETTING_OPTIONS["fwhm"].title),
            "scheduler": self.scheduler.value.strip() or None,
        }
        step, finished = Step("run_batch", where | options), SimpleQueue[dict[str, Any]]()
        self._finished = finished

        def done(rows: list[dict[str, Any]]) -> None:
            self.step = step
            self.show_saved(where["out_dir"])
            counts = Counter(row["status"] for row in rows)
            self._dock.say(
                ", ".join(f"{count} {status}" for status, count in sorted(counts.items())) + "."
            )

        self._show([])
        self._dock.start(
            Step("run_batch", step.arguments | {"each": finished.put}).run,
            done,
            is_of_subject=False,
        )

    def take_finished(self) -> None:
        if count := self._finished.qsize():
            self._show([*self.rows, *(self._finished.get() for _ in range(count))])

    def show_saved(self, out: Path | None) -> None:
        self._show([row_of(one, out) for one in summarized(out)] if out else [])

    def _show(self, rows: list[dict[str, Any]]) -> None:
        self.rows = rows
        steps = list(dict.fromkeys(step for row in rows for step in row["verdicts"]))
        # Those that warn come into sight first.
        steps.sort(key=lambda step: all(row["verdicts"].get(step, True) for row in rows))
        marks = {True: "\u2713", False: "\u26a0", None: ""}
        lines = (
            (
                row["scan"].removesuffix("_pet"),
                row["status"],
                str(len(row["messages"])) if row["folder"] else "",
                {None: "", NO_IMAGE: "no"}.get(row["lesion_mask"], "yes"),
                *(marks[row["verdicts"].get(step)] for step in steps),
            )
            for row in rows
        )
        self.table.show_rows([("Scan", "Status", "Warnings", "Lesion", *steps), *lines])
        self._on_chosen()

    def _on_chosen(self) -> None:
        row = self.table.chosen_row
        self.messages.setText("" if row is None else "\n\n".join(self.rows[row]["messages"]))
        self.messages.setVisible(bool(self.messages.text()))

    def _open(self) -> None:
        if (chosen := self.table.chosen_row) is None:
            return
        row = self.rows[chosen]
        if row["folder"] is None:
            raise InputError(" ".join([f"{row['scan']} has no result.", *row["messages"]]))
        open_in(self._dock.viewer, [row["folder"]])
