"""Regenerate the screenshots in docs/images by driving real napari: make screenshots."""

import sys
import time
from pathlib import Path

import napari
from qtpy.QtWidgets import QApplication

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/images"
SCREEN = (1366, 768)


def settle(dock=None):
    deadline = time.monotonic() + 0.6
    while time.monotonic() < deadline:
        QApplication.processEvents()
        time.sleep(0.01)
        if dock is not None and dock.job is not None:
            deadline = time.monotonic() + 0.6


def shoot(viewer, name):
    viewer.window.resize(*SCREEN)
    settle()
    viewer.reset_view()
    settle()
    viewer.window.screenshot(str(FOLDER / f"{name}.png"), flash=False)


def press(dock, button):
    button.native.click()
    settle(dock)


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.open_sample("napari-slmm", "phantom")

    def open_dock(name):
        dock = viewer.window.add_plugin_dock_widget("napari-slmm", name)[1]
        settle()
        return dock

    viewer.dims.set_point((0, 1), (17, -22))
    basis = open_dock("Basis learning")
    press(basis, basis.run)
    shoot(viewer, "basis")

    initialization = open_dock("Initialization")
    press(initialization, initialization.run)
    shoot(viewer, "initialization")

    unmixing = open_dock("SLMM unmixing")
    press(unmixing, unmixing.run)
    shoot(viewer, "unmixing")

    viewer.theme = "light"
    viewer.layers["variability 1 (SLMM)"].visible = True
    open_dock("Voxel inspector")
    viewer.cursor.position = (17, -22, 8, 38)
    shoot(viewer, "inspector")

    viewer.theme = "dark"
    viewer.layers.selection = {layer for layer in viewer.layers if layer.name.endswith("(SLMM)")}
    viewer.layers.remove_selected()
    for method in ("kmeans", "nmf", "slmm"):
        unmixing.method.value = method
        unmixing.start_from.value = False
        press(unmixing, unmixing.run)
    compare = open_dock("Compare with MRI")
    press(compare, compare.run)
    shoot(viewer, "compare")
    press(compare, compare.side_by_side)
    shoot(compare.side_viewer, "side-by-side")
    napari.Viewer.close_all()


if __name__ == "__main__":
    main()
