"""Regenerate the screenshots in docs/images by driving real napari: make screenshots."""

import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from drawn_study import run_study
from driving import open_dock, press, settle

from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.simulation.sample import load_sample

FOLDER = (
    Path(sys.argv[1]).absolute() if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/images"
)


def shoot(window, name):
    settle()
    window.grab().save(str(FOLDER / f"{name}.png"))


def new_viewer():
    viewer = napari.Viewer()
    viewer.theme = "dark"
    screen = QApplication.primaryScreen().size()
    viewer.window.resize(screen.width(), screen.height())
    return viewer


def shoot_drawing(guide):
    """A dab on the PET's lesion is grown. The sample's own mask is then the lesion again."""
    draw = guide.go_to("Draw")
    draw.image.value = draw.scene.subject.roles["scan"]
    press(draw, draw.lesion)
    layer = draw.mask.value
    layer.paint(layer.world_to_data(draw.viewer.dims.point[-3:]), 1)
    press(draw, draw.grow)
    shoot(guide.window(), "draw")
    draw.viewer.layers.remove(layer)


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    viewer = new_viewer()
    guide = open_dock(viewer, GUIDE)
    window = guide.window()
    viewer.open_sample("napari-slmm", "phantom")

    shoot(window, "start")

    look = guide.go_to("Look")
    look.scene.look_at_ras(np.array([32, -14, 22]))
    press(look, look.sum)
    press(look, look.panes)
    shoot(window, "look")
    press(look, look.panes)

    shoot_drawing(guide)
    start = guide.go_to("Start")
    press(start, start.run)
    tables = guide.go_to("Quantify").findings
    tables.regions.choose_row(15)
    look.scene.look_at_ras(np.array([26, 0, 10]))
    shoot(window, "quantify")
    tables.room.enlarge.native.click()
    shoot(tables.room.large, "tables")
    tables.room.enlarge.native.click()
    tables.tabs.setCurrentWidget(tables.zones)
    tables.zones.selectRow(0)
    viewer.layers["chosen region"].visible = False
    shoot(window, "zones")
    tables_shown = guide.go_to("Quantify").quantities
    figure = tables_shown.plot(mri=load_sample().t1, zones=True, slices=8)
    figure.savefig(FOLDER / "mosaic.png", dpi=150)

    look.shown.native.setCurrentText("tissues")
    look.shown.native.activated.emit(0)
    unmixing = guide.go_to("Unmix")
    shoot(window, "unmixing")
    press(unmixing, unmixing.exports.maps)
    shoot(unmixing.exports.side_window, "maps")
    unmixing.exports.side_window.close()

    inspector = guide.go_to("Inspect")
    settle(inspector)
    shoot(window, "inspector")

    guide.go_to("Unmix")
    for method in ("kmeans", "nmf"):
        unmixing.method.value = method
        press(unmixing, unmixing.run)
    compare = guide.go_to("Compare")
    press(compare, compare.run)
    press(compare, compare.side_by_side)
    shoot(compare.side_window, "side-by-side")
    napari.Viewer.close_all()
    with TemporaryDirectory() as folder, chdir(folder):
        shoot_study(run_study(Path("study")))


def shoot_study(root):
    viewer = new_viewer()
    viewer.open(next(root.glob("out/sub-05/*/pet/*_slmm")).absolute(), plugin="napari-slmm")
    quantify = open_dock(viewer, GUIDE).go_to("Quantify")
    quantify.fields["norms"].text.value = str(root / "out")
    press(quantify, quantify.run)
    study = open_dock(viewer, "Study and controls")
    study.bids_dir.text.value, study.out_dir.text.value = str(root), str(root / "out")
    press(study, study.run)
    names = [study.group.norms.atlas[label].name for label in study.group.labels]
    study.groups.tables["Regions"].selectRow(names.index("ctx-lh-middletemporal"))
    shoot(study.native.window(), "study")
    napari.Viewer.close_all()


if __name__ == "__main__":
    main()
