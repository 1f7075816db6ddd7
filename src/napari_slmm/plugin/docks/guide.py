"""One dock that leads through the others, in the order of the work."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import (
    QComboBox,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from napari_slmm.plugin.background import served
from napari_slmm.plugin.controls import docking
from napari_slmm.plugin.files.reader import open_in
from napari_slmm.plugin.scene import scene_of

# By title: the dock's module and class, and what the step is for.
STEPS = {
    "Start": ("start", "StartDock", "From files to tables, in one go."),
    "Look": ("look", "Look", "Look the scan over, and save figures."),
    "Draw": ("draw", "Draw", "Draw a lesion or a reference region, if you have no mask."),
    "Timing": ("timing", "FrameTiming", "Check the frame times, and the decay correction."),
    "Prepare": ("prepare", "Prepare", "Check the frames, correct motion, and register the MRI."),
    "Basis": ("basis", "BasisLearning", "Optional: learn how the binding's TAC may vary."),
    "Initialization": (
        "initialization",
        "Initialization",
        "Optional: see how unmixing will start.",
    ),
    "Unmix": ("unmixing", "Unmixing", "Split each voxel into binding, gray, white and blood."),
    "Inspect": ("inspector", "Inspector", "See how well the model fits a voxel or a region."),
    "Quantify": ("quantify", "Quantify", "Maps, and tables of regions and lesions."),
    "Compare": ("compare", "Compare", "Score binding, gray and white against the MRI."),
}


class Guide(QWidget):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        self._scene = scene = scene_of(viewer)
        self.pages: dict[str, Any] = {}
        self.step = QComboBox()
        self._hint = QLabel(wordWrap=True)
        self._stack = QStackedWidget()
        self.step.setMaxVisibleItems(len(STEPS))
        self.step.addItems([f"{number}. {title}" for number, title in enumerate(STEPS, 1)])
        self.back = QPushButton("\u25c2 Back")
        self.next = QPushButton("Next \u25b8")
        header, layout = QHBoxLayout(), QVBoxLayout(self)
        for part, stretch in ((self.back, 0), (self.step, 1), (self.next, 0)):
            header.addWidget(part, stretch)
        header.setContentsMargins(6, 0, 4, 0)
        self._hint.setContentsMargins(6, 0, 4, 0)
        layout.setContentsMargins(0, 2, 0, 0)
        layout.addLayout(header)
        layout.addWidget(self._hint)
        layout.addWidget(self._stack, 1)
        docking.settle(self)
        self.back.clicked.connect(lambda: self.step.setCurrentIndex(self.step.currentIndex() - 1))
        self.next.clicked.connect(lambda: self.step.setCurrentIndex(self.step.currentIndex() + 1))
        self.step.currentIndexChanged.connect(self._turn)
        self.setAcceptDrops(True)
        scene.opened.connect(self._show_latest)
        self._show_latest()

    def dragEnterEvent(self, event: Any) -> None:
        if event.mimeData().hasUrls():
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        """Here napari need not ask which reader to use."""
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        start = self.go_to("Start")
        # The file manager waits until this has returned.
        opening = partial(start.guarded, lambda: open_in(self._scene.viewer, paths))
        QTimer(self, singleShot=True, timeout=opening).start(0)

    def go_to(self, title: str) -> Any:
        self.step.setCurrentIndex(list(STEPS).index(title))
        if title not in self.pages:
            self._turn(self.step.currentIndex())
        return self.pages[title]

    def _turn(self, index: int) -> None:
        title = list(STEPS)[index]
        module, kind, hint = STEPS[title]
        if title not in self.pages:
            name = f"{__package__}.{module}"
            loaded = served("Loading", lambda: import_module(name), can_cancel=False)
            self.pages[title] = getattr(loaded, kind)(self._scene.viewer)
            self._stack.addWidget(self.pages[title].native)
            if title == "Start":
                self.pages[title].finished.connect(self._show_latest)
        self._stack.setCurrentWidget(self.pages[title].native)
        self._hint.setText(hint)
        self.back.setEnabled(index > 0)
        self.next.setEnabled(index < len(STEPS) - 1)

    def _show_latest(self) -> None:
        subject = self._scene.subject
        self.go_to("Quantify" if subject.tables else "Unmix" if subject.result else "Start")
