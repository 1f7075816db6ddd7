"""Driving a real viewer by its buttons."""

import gc
from importlib import import_module
from pkgutil import walk_packages
from unittest.mock import Mock

import pytest
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_slmm import plugin
from napari_slmm.plugin import background
from napari_slmm.plugin.controls import exports
from napari_slmm.plugin.display.origin import results_in


class User:
    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self.qtbot, self._monkeypatch = viewer, qtbot, monkeypatch

    def open(self, *paths):
        return [self.viewer.open(path, plugin="napari-slmm")[-1] for path in paths]

    def dock(self, name):
        return self.viewer.window.add_plugin_dock_widget("napari-slmm", name)[1]

    def press(self, dock, button):
        assert button.enabled
        button.native.click()
        return self.wait(dock)

    def until(self, condition):
        self.qtbot.waitUntil(condition, timeout=300_000)

    def wait(self, dock):
        self.until(lambda: dock.job is None)
        notes = [dock.notes.text()] if hasattr(dock, "notes") else []
        return " ".join([dock.message.text(), *dock.warnings.warnings, *notes])

    def will_pick(self, path):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            self._monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))

    def run_script(self, dock, button):
        assert "clipboard" in self.press(dock, button)
        variables = {}
        exec(QApplication.clipboard().text(), variables)
        return variables

    def script_result(self, dock):
        return self.run_script(dock, dock.exports.script)["result"]

    @property
    def results(self):
        return list(results_in(self.viewer.layers))

    @property
    def caption(self):
        return self.viewer.canvas.overlays["text"].text


@pytest.fixture(scope="session")
def modules_set_aside():
    """napari collects garbage four times for each viewer. A viewer itself must stay collectable."""
    for module in walk_packages(plugin.__path__, f"{plugin.__name__}."):
        import_module(module.name)
    import_module("napari._qt.qt_main_window")
    gc.collect()
    gc.freeze()


@pytest.fixture
def user(modules_set_aside, make_napari_viewer, qtbot, monkeypatch, tmp_path):
    monkeypatch.setattr(exports, "user_data_path", lambda name: tmp_path / "kept")
    monkeypatch.setattr(background, "gc", Mock())
    return User(make_napari_viewer(show=True), qtbot, monkeypatch)


@pytest.fixture
def unmixing(user, on_disk):
    user.open(*(on_disk / f"{name}.nii.gz" for name in ("pet", "brain", "lesion")))
    dock = user.dock("SLMM unmixing")
    dock.inputs.fwhm.value = "5"
    return dock
