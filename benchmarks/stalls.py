"""The longest that each action keeps napari's window from answering.

xvfb-run -s "-screen 0 1366x768x24" python benchmarks/stalls.py [--large]
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import napari
import numpy as np
from driving import open_dock, press, settle
from measuring import hardware, show
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_slmm as slmm
from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.simulation.sample import load_sample


class Watch:
    """A timer beats while the window answers. The time in napari's drawing is kept apart."""

    def __init__(self, viewer):
        self.gaps, self._last, self._drawing = [], time.perf_counter(), 0.0
        self._timer = QTimer(interval=2, timeout=self._beat)
        self._timer.start()
        draw = viewer.window._qt_viewer.canvas.events.draw
        draw.connect(lambda _: self._add_drawing(-1), position="first")
        draw.connect(lambda _: self._add_drawing(1), position="last")

    def _add_drawing(self, sign):
        self._drawing += sign * time.perf_counter()

    def _beat(self):
        now = time.perf_counter()
        self.gaps.append((now - self._last - self._drawing, self._drawing))
        self._last, self._drawing = now, 0.0

    def __call__(self, name, action):
        settle(seconds=0.1)
        self.gaps.clear()
        value = action()
        settle()
        own, drawing = np.max(self.gaps, axis=0)
        show(name, f"{own:.2f} | {drawing:.2f}")
        return value


def write_subject(folder, sample, degrees, shape=None):
    """The sample's files, with the scan tilted, or on finer voxels."""
    folder.mkdir()
    turn = rigid_matrix(np.array([0, 0, 0, np.radians(degrees), 0, 0]), np.zeros(3))
    scan = sample.scan
    if shape:
        picks = np.ix_(
            *(np.arange(n) * old // n for n, old in zip(shape, scan.data.shape, strict=True))
        )
        scaling = np.diag([*np.divide(scan.grid.shape, shape[:3]), 1])
        timing = slmm.Timing.parse(f"{shape[3]}x140")
        scan = slmm.Scan(
            np.asfortranarray(scan.data[picks]), scan.affine @ scaling, timing, scan.units
        )
    scan = replace(scan, affine=turn @ scan.affine, data=scan.data * (1 + degrees / 100))
    write_nifti(folder / "pet.nii.gz", scan.data, scan.grid)
    (folder / "pet.json").write_text(sidecar_json(scan))
    write_nifti(folder / "t1.nii.gz", sample.t1.data, sample.t1.grid)
    write_nifti(folder / "atlas.nii.gz", sample.atlas.data, sample.atlas.grid)
    lesion = Grid(sample.roi.grid.shape, turn @ sample.roi.affine)
    write_nifti(folder / "lesion.nii.gz", sample.roi.data, lesion)
    return folder


def work_through(watch, viewer, guide, folder):
    def open_file(name):
        return viewer.open(folder / name, plugin="napari-slmm")

    def step(title, *buttons):
        dock = watch(f"Turn to {title}", lambda: guide.go_to(title))
        for name in buttons:
            button = getattr(dock, name)
            watch(button.text, lambda button=button: press(dock, button))
        return dock

    watch("Open a scan, as another subject", lambda: open_file("pet.nii.gz"))
    watch("Open an MRI over the tilted scan", lambda: open_file("t1.nii.gz"))
    watch("Open a mask", lambda: open_file("lesion.nii.gz"))
    watch("Open an atlas", lambda: open_file("atlas.nii.gz"))
    look = step("Look", "sum", "panes")
    watch("Coronal", lambda: press(look, look.planes[1]))
    press(look, look.panes)
    draw = step("Draw", "reference")
    dab = draw.mask.value
    for index in (80, 86):
        dab.data[index, 60:66, 60:66] = 1
    draw.scene.display.show_plane(0)
    step("Draw", "between", "grow", "threshold", "undo")
    draw.scene.assign("reference", None)
    draw.scene.record.corrected.append(dab)
    step("Prepare", "check", "register")
    look.scene.choose(fwhm="4.4", realigns=False)
    unmixing = step("Unmix", "run")
    watch("Derived images", lambda: press(unmixing, unmixing.exports.derive))
    watch("All maps", lambda: press(unmixing, unmixing.exports.maps))
    unmixing.exports.side_window.close()
    step("Inspect")
    tables = step("Quantify", "run")
    watch("Choose a row", lambda: tables.findings.regions.selectRow(1))
    watch("Sort", lambda: tables.findings.regions.sort_by(0))
    watch(
        "Paint a column", lambda: (setattr(tables.findings.paint, "value", "dvr"), settle(tables))
    )
    for name in ("Enlarge", "Put back"):
        watch(name, tables.findings.room.enlarge.native.click)
    with patch.object(QFileDialog, "getSaveFileName", lambda *_: (str(folder / "mosaic.png"), "")):
        step("Look", "mosaic")
    step("Compare", "run", "side_by_side").side_window.close()
    with patch.object(QFileDialog, "getExistingDirectory", lambda *_: str(folder / "result")):
        watch("Save", lambda: press(tables, tables.exports.save))
    step("Basis", "run")
    step("Initialization", "run")
    unmixing.inputs.preset.value = "paper"
    look.scene.choose(use_basis=False, use_start=False, settings={"max_iterations": "5"})
    step("Unmix", "run")
    watch("Show the first subject", lambda: look.scene.show(look.scene.subjects[0]))
    viewer.layers.clear()
    watch("Reopen a result", lambda: open_file("result"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="a scan of 256 x 256 x 207 x 26")
    shape = (256, 256, 207, 26) if parser.parse_args().large else None
    warnings.simplefilter("ignore")
    print(hardware())
    with TemporaryDirectory() as temporary:
        folder = write_subject(Path(temporary, "second"), load_sample(), 12, shape=shape)
        viewer = napari.Viewer()
        screen = QApplication.primaryScreen().size()
        viewer.window.resize(screen.width(), screen.height())
        watch = Watch(viewer)
        show("Longest stall in seconds", "Apart from drawing | napari's drawing")
        for add in (viewer.add_image, viewer.add_labels):
            plain = np.arange(64, dtype=np.uint8).reshape(4, 4, 4)
            watch(f"napari's own first {add.__name__}", lambda add=add, plain=plain: add(plain))
        viewer.layers.clear()
        guide = watch("Open the guide", lambda: open_dock(viewer, GUIDE))
        watch("Open the sample", lambda: viewer.open_sample("napari-slmm", "phantom"))
        start = guide.pages["Start"]
        watch("Analyse", lambda: press(start, start.run))
        work_through(watch, viewer, guide, folder)
        viewer.close()


if __name__ == "__main__":
    main()
