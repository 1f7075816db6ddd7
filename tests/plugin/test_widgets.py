"""The docks in a real viewer, driven by their buttons."""

import json
import shutil
from threading import Event

import nibabel
import numpy as np
import pytest
import writers
from conftest import write_image
from magicgui.widgets import Container
from napari.utils.notifications import notification_manager
from npe2 import PluginManager
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QMessageBox

import napari_slmm as slmm
from napari_slmm.pipeline import unmix as running
from napari_slmm.plugin.display import display
from napari_slmm.plugin.scene import scene_of

DOCKS = (
    "Basis learning",
    "Initialization",
    "SLMM unmixing",
    "Compare with MRI",
    "Voxel inspector",
    "Frame timing",
    "Look at the scan",
    "Prepare scan",
    "Quantify",
    "Study and controls",
)


@pytest.fixture
def gate(monkeypatch):
    """Holds every run before its solver until it is set."""
    event, solve = Event(), running.solve
    monkeypatch.setattr(running, "solve", lambda *arguments: event.wait(120) and solve(*arguments))
    yield event
    event.set()


def test_three_steps_on_the_real_slice(user, shared):
    pet, roi = (shared / f"real-slice/slice_{name}.nii.gz" for name in ("pet", "roi"))
    user.open(pet, roi)
    user.dock("Basis learning").inputs.fwhm.value = "0"
    for name in DOCKS[:3]:
        dock = user.dock(name)
        assert "Error" not in user.press(dock, dock.run)
        assert dock.plot.figure.axes[0].lines
    assert dock.start_from.value
    np.testing.assert_allclose(
        user.results[0].abundances, slmm.unmix(pet, roi, fwhm=0).abundances, atol=1e-5
    )


@pytest.mark.slow
def test_unmixing_alone_then_saving_and_reopening(
    user, unmixing, result, on_disk, tmp_path, monkeypatch
):
    unmixing.settings.fields["seed"].value = "3"
    assert "Specific binding fills" in user.press(unmixing, unmixing.run)
    assert np.array_equal(user.results[0].abundances, result.abundances)
    assert "reference region" in user.press(unmixing, unmixing.exports.derive)
    user.will_pick(folder := tmp_path / "out")
    folder.mkdir()
    assert "Saved" in user.press(unmixing, unmixing.exports.save)
    assert (folder / "corrected.nii.gz").exists() and (folder / "report.html").exists()
    saved_at = (folder / "result.json").stat().st_mtime_ns
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    user.press(unmixing, unmixing.exports.save)
    assert (folder / "result.json").stat().st_mtime_ns == saved_at
    user.will_pick(tmp_path / "settings.json")
    user.press(unmixing, unmixing.save_settings)
    assert slmm.load_settings(tmp_path / "settings.json") == slmm.Settings(fwhm=5, seed=3)

    user.viewer.layers.clear()
    unmixing.settings.fields["seed"].value = unmixing.inputs.fwhm.value = ""
    user.open(on_disk / "lesion.nii.gz", folder)
    user.until(lambda: unmixing.inputs.fwhm.value == "5")
    assert unmixing.settings.read() == {"seed": 3} and unmixing.plot.figure.axes
    assert "residual (SLMM)" in user.viewer.layers
    assert user.viewer.layers[-1].name == "lesion"
    assert np.array_equal(user.results[0].variability, result.variability)
    assert np.array_equal(user.script_result(unmixing).abundances, result.abundances)
    user.press(unmixing, unmixing.run)
    assert np.array_equal(user.results[1].abundances, result.abundances)


@pytest.mark.slow
def test_the_script_repeats_a_run_with_paint_a_simulation_and_a_swap(user, unmixing):
    basis, start = user.dock("Basis learning"), user.dock("Initialization")
    basis.source.value = "simulate_basis"
    user.press(basis, basis.run)
    start.method.fields["start_method"].value = "nfindr"
    user.press(start, start.run)
    start.first.value, start.second.value = "gray", "white"
    assert "Reassigned" in user.press(start, start.swap)
    user.viewer.layers["lesion"].data[:, ::2] = 0
    user.press(unmixing, unmixing.run)
    [shown] = user.results
    assert shown.roi.sum() == user.viewer.layers["lesion"].data.sum()
    assert (shown.basis.origin, shown.settings.start_method) == ("simulation", "nfindr")
    assert np.array_equal(user.script_result(unmixing).abundances, shown.abundances)


def test_a_scan_from_a_script_is_timed_painted_and_unmixed(user, scan, phantom):
    user.viewer.add_image(scan.data.T, scale=(1, 4, 4, 4), name="array")
    paint = np.zeros(scan.data.T.shape, np.uint8)
    paint[7] = phantom.roi.data.T
    user.viewer.add_labels(paint, scale=(1, 4, 4, 4), name="array - Labels")
    timing, dock = user.dock("Frame timing"), user.dock("SLMM unmixing")
    timing.schedule.value = "6x10"
    assert "timing has 6 frames" in user.press(timing, timing.apply)
    timing.schedule.value = phantom.recipe.schedule
    user.press(timing, timing.apply)
    user.viewer.dims.set_point(0, 5)
    assert user.caption.startswith("Frame 6 of 20, 5:00 to 7:00 min")
    user.press(dock, dock.run)
    [shown] = user.results
    assert shown.timing.matches(scan.timing) and shown.roi.sum() > 0.95 * paint.sum()
    assert np.array_equal(user.script_result(dock).abundances, shown.abundances)


def test_decay_correction_is_offered(user, on_disk, tmp_path, scan):
    shutil.copy(on_disk / "pet.nii.gz", tmp_path)
    (tmp_path / "pet.json").write_text(
        json.dumps({"ImageDecayCorrected": False, "TracerRadionuclide": "F18"})
    )
    user.open(tmp_path / "pet.nii.gz")
    dock = user.dock("Frame timing")
    assert "no timing" in user.caption
    user.will_pick(on_disk / "pet.json")
    assert "not corrected for decay" in user.press(dock, dock.pick)
    user.press(dock, dock.correct)
    raw, corrected = (layer.data[-1].sum() for layer in user.viewer.layers)
    assert corrected / raw == pytest.approx(2 ** (scan.timing.frame_mid[-1] / 6586.2), rel=1e-3)


def test_paint_saves_onto_its_source(user, tmp_path):
    affine = np.array([[0, 2, 0.3, -9], [-2, 0, 0, 14], [0, -0.2, 3, 5], [0, 0, 0, 1]])
    data = np.random.default_rng(0).random((6, 7, 5, 4)).astype(np.float32)
    nibabel.Nifti1Image(data, affine).to_filename(tmp_path / "pet.nii")
    [series] = user.open(tmp_path / "pet.nii")
    user.viewer.window._qt_viewer.layerButtons.newLabelsButton.click()
    paint = user.viewer.layers[-1]
    paint.data[2] = series.data[2] > 0.8
    for layer, expected in ((paint, data[..., 2] > 0.8), (series, data)):
        saved = nibabel.load(layer.save(str(tmp_path / "saved.nii.gz"), plugin="napari-slmm")[0])
        assert np.array_equal(saved.get_fdata(), expected) and np.allclose(saved.affine, affine)


def test_bad_input_is_explained(user, on_disk, tmp_path):
    dock = user.dock("SLMM unmixing")
    assert "Open a PET scan" in user.press(dock, dock.run)
    user.viewer.add_image(np.ones((4, 5, 6)), name="<b>T1")
    assert not dock.message.text()
    assert "&lt;b&gt;T1&#x27; is a static one" in user.press(dock, dock.run)
    user.open(on_disk / "pet.nii.gz")
    user.viewer.add_labels(np.zeros((4, 5, 6), np.uint8), name="lesion")
    assert "is empty" in user.press(dock, dock.run)
    dock.inputs.fwhm.value = "wide"
    assert "takes numbers" in user.press(dock, dock.run)
    (tmp_path / "cut.nii.gz").write_bytes((on_disk / "pet.nii.gz").read_bytes()[:9000])
    with pytest.raises(slmm.InputError, match="cut off"):
        user.open(tmp_path / "cut.nii.gz")
    user.until(lambda: any("cut off" in one.message for one in notification_manager.records))


@pytest.mark.parametrize("write", [writers.nifti_upper_case, writers.ecat, writers.enhanced_dicom])
def test_napari_picks_the_reader_by_name(user, tmp_path, write):
    path = str(write(tmp_path))
    readers = PluginManager.instance().iter_compatible_readers([path])
    assert "napari-slmm" in {reader.plugin_name for reader in readers}
    assert user.open(path)[0].data.shape == writers.SHAPE[::-1]


def test_dropping_every_file_of_a_series_opens_it_once(user, tmp_path):
    files = [one.rename(f"{one}.dcm") for one in sorted(writers.dicom(tmp_path).glob("1-*"))]
    user.viewer.open(files, plugin="napari-slmm")
    assert [layer.data.shape for layer in user.viewer.layers] == [writers.SHAPE[::-1]]


def test_the_first_view_shows_the_mri_and_the_outline(user, unmixing, tmp_path, scan, shared):
    [mri] = user.open(write_image(tmp_path.parent / "mri/t1.nii", scan.data[..., -1], scan.affine))
    assert user.viewer.layers[0] is mri and user.viewer.layers["pet"].opacity < 1
    user.press(unmixing, unmixing.run)
    layers = user.viewer.layers
    assert mri.opacity == 1 and layers[-1].name == "lesion" and layers[-1].contour
    [second] = user.open(shared / "real-slice/slice_pet.nii.gz")
    assert round(second.world_to_data(user.viewer.dims.point)[1]) == 0


def test_cancel_and_closing_stop_a_run(user, unmixing, gate):
    unmixing.run.native.click()
    cancelled = unmixing.job
    assert not unmixing.run.enabled
    assert "Cancelled" in user.press(unmixing, unmixing.cancel)
    unmixing.run.native.click()
    closed = unmixing.job
    user.viewer.window.remove_dock_widget(unmixing.native)
    with user.qtbot.waitSignal(unmixing.native.destroyed, timeout=300_000):
        unmixing.native.deleteLater()
    gate.set()
    for job in (cancelled, closed):
        job.thread.join(60)
        assert isinstance(job.error, slmm.Cancelled)
    assert user.results == []


@pytest.mark.slow
def test_two_runs_survive_layers_coming_and_going(user, unmixing, gate, result, on_disk):
    basis = user.dock("Basis learning")
    unmixing.run.native.click()
    basis.run.native.click()
    user.viewer.layers["pet"].name = "renamed"
    assert unmixing.inputs.scan.current_choice == "renamed"
    user.viewer.layers.clear()
    user.open(on_disk / "pet.nii.gz")
    gate.set()
    assert "Error" not in user.wait(basis) + user.wait(unmixing)
    assert np.array_equal(user.results[0].abundances, result.abundances)


@pytest.mark.slow
def test_comparing_two_results(user, unmixing, tmp_path):
    for method in ("kmeans", "slmm"):
        unmixing.method.value = method
        user.press(unmixing, unmixing.run)
    dock = user.dock("Compare with MRI")
    assert "no independent test" in user.press(dock, dock.run)
    assert dock.scores.columnCount() == 2 and float(dock.scores.item(0, 0).text()) > 0.95
    agreement = user.viewer.layers["agreement"]
    extra = np.sum(agreement.data == 3)
    dock.threshold.value = 0.02
    assert np.sum(agreement.data == 3) > extra and user.viewer.layers["outline"].contour
    user.will_pick(tmp_path / "regions.tsv")
    user.press(dock, dock.save)
    assert len((tmp_path / "regions.tsv").read_text().splitlines()) == 3
    user.press(dock, dock.side_by_side)
    first, second = (pane.image for pane in dock.side_window.panes)
    assert first.size() == second.size() and first != second
    dock.side_window.close()


def test_the_inspector_follows_holds_and_saves(user, unmixing, scan, tmp_path):
    user.press(unmixing, unmixing.run)
    dock, viewer = user.dock("Voxel inspector"), user.viewer
    user.until(dock.native.isVisible)
    viewer.cursor.position = viewer.dims.point
    user.until(lambda: dock.curves is not None)
    series = viewer.layers["pet"]
    index = np.round(series.world_to_data(viewer.dims.point)).astype(int)
    assert np.array_equal(dock.curves.measured, series.data[(slice(None), *index[1:])])

    first, point = dock.curves, np.array(viewer.dims.point)
    viewer.cursor.position = tuple(point + np.array([0, 0, 0, 4]))
    user.until(lambda: dock.curves is not first)
    user.until(lambda: not dock.plot._draw_pending)
    quick = np.array(dock.plot.buffer_rgba())
    dock.plot.draw()
    assert np.array_equal(quick, dock.plot.buffer_rgba())

    canvas = viewer.window._qt_viewer.canvas.native
    user.qtbot.mouseClick(
        canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center() + QPoint(-40, 0)
    )
    user.until(lambda: not dock.follow.value)
    dock.region.value = viewer.layers["lesion"]
    user.wait(dock)
    assert dock.curves.place == "lesion" and dock.curves.abundances["specific"] > 0.8
    for button, name in ((dock.save_tacs, "curves.tsv"), (dock.save_plot, "curves.png")):
        user.will_pick(tmp_path / name)
        user.press(dock, button)
        assert (tmp_path / name).stat().st_size > 500


def test_the_sample_and_every_dock_fit_a_laptop_in_both_themes(user):
    user.viewer.open_sample("napari-slmm", "phantom")
    assert {"T1", "phantom", "lesion mask", "true specific"} <= {
        one.name for one in user.viewer.layers
    }
    docks = [user.dock(name) for name in DOCKS]
    user.press(docks[0], docks[0].run)
    for theme, is_light in (("light", True), ("dark", False)):
        user.viewer.theme = theme
        assert (docks[0].plot.figure.get_facecolor()[0] > 0.5) == is_light
    least = user.viewer.window._qt_window.minimumSizeHint()
    assert least.width() <= 1366 and least.height() <= 720

    def fields(widget):
        is_form = type(widget) is Container
        return [field for inner in widget for field in fields(inner)] if is_form else [widget]

    forms = [
        form
        for dock in docks
        for part in vars(dock).values()
        if type(form := getattr(part, "form", part)) is Container
    ]
    assert len(forms) > 12 and all(field.tooltip for form in forms for field in fields(form))


def test_without_naparis_private_canvas_an_outline_is_still_drawn(user, on_disk, monkeypatch):
    monkeypatch.setattr(display, "canvas_of", lambda viewer: None)
    _, lesion = user.open(on_disk / "pet.nii.gz", on_disk / "lesion.nii.gz")
    scene_of(user.viewer).display.outline(lesion)
    assert lesion.contour and lesion.opacity > 0 and user.caption.startswith("Frame")
