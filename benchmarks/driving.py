"""Driving real napari as a user does, for the screenshots and the benchmark of stalls."""

import time

from qtpy.QtCore import QEvent, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication


def settle(dock=None, seconds=0.5):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        QApplication.processEvents()
        # Only a running loop deletes widgets, and napari's old sliders would show through.
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.005)
        if dock is not None and dock.job is not None:
            deadline = time.monotonic() + seconds


def press(dock, button):
    QTest.mouseClick(button.native, Qt.MouseButton.LeftButton)
    settle(dock)
    if "Error:" in dock.message.text():
        raise SystemExit(dock.message.text())


def open_dock(viewer, name):
    dock = viewer.window.add_plugin_dock_widget("napari-slmm", name)[1]
    settle()
    return dock
