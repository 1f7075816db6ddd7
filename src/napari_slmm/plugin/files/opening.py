"""Turning files into layers. The reading is done on another thread, while the window is served."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from napari.utils.notifications import show_error, show_info
from qtpy.QtCore import QTimer

from napari_slmm.core.errors import Cancelled, InputError, warn_all
from napari_slmm.core.grid import Grid
from napari_slmm.core.scan import Scan
from napari_slmm.core.wording import listed
from napari_slmm.io import loading
from napari_slmm.io.images import frames
from napari_slmm.io.metadata import StoredImage
from napari_slmm.io.saved.result_folder import MANIFEST, is_result_folder, is_static_folder
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS, usual_model
from napari_slmm.plugin import subjects
from napari_slmm.plugin.background import breathe, served
from napari_slmm.plugin.display import geometry, layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import KEY
from napari_slmm.plugin.files.bids_subject import SubjectFiles, scans_in, subject_files
from napari_slmm.plugin.files.loose_files import check_blood, is_table, plain_folder
from napari_slmm.plugin.files.samples import GUIDE
from napari_slmm.plugin.scene import Scene, current_scene

_other_parts: WeakKeyDictionary[Grid, frozenset[Path]] = WeakKeyDictionary()


def open_paths(paths: list[Path]) -> list[LayerData]:
    # From here on, the viewer's layers are kept lined up.
    scene = current_scene()
    try:
        if len(paths) == 1 and (paths[0].name == MANIFEST or is_result_folder(paths[0])):
            return _open_saved(paths[0], scene, "reopening")
        if len(paths) == 1 and is_static_folder(paths[0]):
            return _open_saved(paths[0], scene, "reopening_static")
        if all(map(is_table, paths)):
            _open_blood(paths, scene)
            return []
        warnings: list[str] = []
        if found := len(paths) == 1 and _subject_in(paths[0]):
            data = _open_subject(paths[0], found, scene, warnings)
        else:
            data = served(f"Opening {paths[0].name}", lambda: _read(paths, scene, warnings))
    except Cancelled:
        return []
    except InputError as error:
        if scene:
            # napari's own message on a failed drop hides the cause, so this one comes after it.
            cause = str(error)
            QTimer.singleShot(0, lambda: show_error(cause))
        raise
    warn_all(warnings)
    return data


def _open_blood(paths: list[Path], scene: Scene | None) -> None:
    """It joins the tables that its subject has, and the model becomes one that uses it."""
    served("Reading the blood", lambda: list(map(check_blood, paths)))
    if scene is None:
        raise InputError("A table of blood has no layer. Give it to `quantify` or `analyse`.")
    given = [str(path.absolute()) for path in paths]
    home = subjects.home_of_image(scene.subjects, scene.subject, given[0])
    if home is None:
        raise InputError(
            f"By its path, {paths[0].name} is not of {scene.subject.name}. Open its own scan "
            "first, or choose it under Blood."
        )
    scene.show(home)
    earlier = [one.strip() for one in home.choice("blood").split(";") if one.strip()]
    tables = list(dict.fromkeys([*earlier, *given]))
    model = home.choice("model") if home.choice("model") in PLASMA_MODELS else None
    scene.choose(blood="; ".join(tables), model=model or usual_model(has_blood=True))
    if scene.display.has_window:
        names = listed(Path(one).name for one in tables)
        show_info(f"The blood is {names}, and the model {MODELS[home.choice('model')].title}.")
    _open_guide(scene)


def _subject_in(folder: Path) -> SubjectFiles | None:
    return subject_files(folder) if scans_in(folder) else plain_folder(folder)


def _open_subject(
    folder: Path, found: SubjectFiles, scene: Scene | None, warnings: list[str]
) -> list[LayerData]:
    warnings += found.warnings

    def read_all() -> list[LayerData]:
        data = _read(found.images[:1], None, warnings)
        tilt = geometry.tilt_of(data[0][1]["metadata"][KEY].grid)
        return data + [
            one for path in found.images[1:] for one in _read([path], None, warnings, tilt)
        ]

    def finish() -> None:
        assert scene is not None
        scene.choose(blood="; ".join(found.blood))
        scene.warn("opening", found.warnings)
        scene.opened.emit()
        _open_guide(scene)

    data = served(f"Opening {folder.name}", read_all)
    origin = data[0][1]["metadata"][KEY]
    if scene and (scan := origin.scan or origin.static):
        scene.show_scan(scan.fingerprint, scan.name, scan.source)
        scene.expect(data, finish)
    return data


def _open_guide(scene: Scene | None) -> None:
    if scene and scene.display.has_window and not scene.n_docks:
        breathe()
        scene.viewer.window.add_plugin_dock_widget("napari-slmm", GUIDE)


def _read(
    paths: list[Path], scene: Scene | None, warnings: list[str], tilt: np.ndarray = geometry.UPRIGHT
) -> list[LayerData]:
    images = frames.image_files(paths)
    if len({frames.name_pattern(image) for image in images}) > 1:
        return [layer for image in images for layer in _read([image], scene, warnings)]
    # napari reads dropped files one by one, and the first of a series has opened them all.
    if scene and len(paths) == 1 and any(paths[0] in _other_parts.get(g, ()) for g in scene.grids):
        return []
    stored = loading.read_image(loading.existing(paths))
    if stored.data.shape[3] == 1:
        warnings += stored.metadata.warnings
        volume = loading.volume_from(stored, paths)
        home = scene and subjects.home_of_image(scene.subjects, scene.subject, volume.source)
        static = _as_static_scan(stored, paths)
        if home and not (static and static.tracer):
            volume = home.with_the_mri(volume)
        layer = layers.opened_layer(
            volume, home.tilt if home else tilt, stored.metadata.warnings, static
        )
    else:
        scan = loading.scan_from(stored, paths)
        warnings += scan.cautions
        layer = layers.scan_layer(scan)
    _other_parts[layer[1]["metadata"][KEY].grid] = stored.parts - set(paths)
    return [layer]


def _as_static_scan(stored: StoredImage, paths: list[Path]) -> Scan | None:
    """None if what lies beside the file describes another image, such as the scan it sums."""
    with suppress(InputError):
        return loading.scan_from(stored, paths)
    return None


def _open_saved(path: Path, scene: Scene | None, module: str) -> list[LayerData]:
    # Loading the pipeline takes a while, so that too is done while the window is served.
    title, name = f"Opening {path.name}", f"{__package__}.{module}"
    reopening = served(title, lambda: import_module(name))
    found = served(title, lambda: reopening.reopen(path))
    warn_all(found.warnings)
    return reopening.layers_of(found, scene, lambda: _open_guide(scene))
