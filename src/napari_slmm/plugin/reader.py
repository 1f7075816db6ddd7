"""napari's reader: scans, MRI, masks and result folders."""

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.io import files, frames, loading
from napari_slmm.io.result_folder import MANIFEST, is_result_folder, load_result
from napari_slmm.plugin import layers
from napari_slmm.plugin.layers import LayerData

_FILES_LOOKED_AT = 300


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    with suppress(OSError, ValueError, TypeError):
        if (paths := _as_paths(path)) and all(map(_is_readable, paths)):
            return read
    return None


def read(path: str | list[str]) -> list[LayerData]:
    from napari_slmm.plugin.scene import current_scene

    paths = _as_paths(path)
    # From here on, the viewer's layers are kept lined up.
    current_scene()
    if len(paths) == 1 and (paths[0].name == MANIFEST or is_result_folder(paths[0])):
        return _read_result(paths[0])
    images = frames.image_files(paths)
    if len({frames.name_pattern(image) for image in images}) > 1:
        return [layer for image in images for layer in read(str(image))]
    stored = loading.read_image(loading.existing(paths))
    if stored.data.shape[3] == 1:
        warn_all(stored.metadata.warnings)
        return [layers.opened_layer(loading.volume_from(stored, paths))]
    scan = loading.scan_from(stored, paths)
    warn_all(scan.cautions)
    return [layers.scan_layer(scan)]


def _read_result(path: Path) -> list[LayerData]:
    from napari_slmm.plugin.scene import current_scene
    from napari_slmm.plugin.viewer import make_room, unused_name
    from napari_slmm.plugin.widgets import reopen_soon

    result, scene = load_result(path), current_scene()
    try:
        result = result.with_scan()
    except InputError as error:
        warn_all([f"The residual series and the inspector need the scan. {error}"])
    if scene:
        make_room(scene)
        reopen_soon(scene, result)
    return layers.result_layers(result, unused_name(scene, result))


def _as_paths(path: str | list[str]) -> list[Path]:
    return [Path(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)]


def _is_readable(path: Path) -> bool:
    if not path.is_dir():
        is_result = path.name == MANIFEST and is_result_folder(path.parent)
        known = files.split_name(path)[1] in (*frames.IMAGE_EXTENSIONS, *files.DICOM)
        return is_result or known or loading.is_dicom(path)
    inside = (Path(parent, name) for parent, _, names in os.walk(path) for name in names)
    return any(
        (one.parent == path and frames.image_files([one]))
        or (one.is_file() and loading.is_dicom(one))
        for one in islice(inside, _FILES_LOOKED_AT)
    )
