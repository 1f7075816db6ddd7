"""napari's reader: scans, MRI, masks, blood and folders."""

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.io import files, loading
from napari_slmm.io.images import frames
from napari_slmm.io.saved.result_folder import MANIFEST, is_result_folder
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.files.bids_subject import scans_in
from napari_slmm.plugin.files.loose_files import MOST_MAPS, is_table

_FILES_LOOKED_AT = 300
_BESIDE = (".json", ".sif", ".mat")
# How a reader tells napari that it succeeded, and has nothing to add.
_NO_LAYERS = [(None,)]


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    with suppress(OSError, ValueError, TypeError):
        paths = _as_paths(path)
        if paths and all(map(_is_readable, paths)):
            return read
    return None


def read(path: str | list[str]) -> list[Any]:
    from napari_slmm.plugin.files.opening import open_paths

    return open_paths(_as_paths(path)) or _NO_LAYERS


def open_in(viewer: Any, paths: list[Path]) -> None:
    """The largest comes first, since that is the scan, which the others are lined up with."""
    known = [path for path in paths if path.exists() and _is_readable(path)]
    images = frames.image_files(known)
    # Sidecars and tables of labels are read with their images.
    stems = {files.split_name(path)[0] for path in images}
    rest = [path for path in paths if path.stem not in stems and path.suffix.lower() not in _BESIDE]
    tables = list(filter(is_table, rest))
    known = [path for path in known if not is_table(path)]
    if len(images) > MOST_MAPS and len(set(map(frames.name_pattern, images))) == 1:
        viewer.open(images, stack=True, plugin="napari-slmm")
        known = []
    for path in sorted(known, key=lambda one: (one.is_file(), -one.stat().st_size)):
        if path in images or not frames.image_files([path]):
            viewer.open(path, plugin="napari-slmm")
    for path in tables:
        read(str(path))
    opened = {*known, *images, *tables}
    unknown = [path.name for path in (rest if opened else paths) if path not in opened]
    if unknown:
        raise InputError(
            f"{some_of(unknown, 3)} was not opened: it is no image, DICOM series, subject's "
            "folder, result or table of blood."
        )


def _as_paths(path: str | list[str]) -> list[Path]:
    return [Path(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)]


def _is_readable(path: Path) -> bool:
    if not path.is_dir():
        is_result = path.name == MANIFEST and is_result_folder(path.parent)
        known = files.split_name(path)[1] in (*frames.IMAGE_EXTENSIONS, *files.DICOM)
        return is_result or known or is_table(path) or loading.is_dicom(path)
    if scans_in(path):
        return True
    inside = (Path(parent, name) for parent, _, names in os.walk(path) for name in names)
    return any(
        (one.parent == path and frames.image_files([one]))
        or (one.is_file() and loading.is_dicom(one))
        for one in islice(inside, _FILES_LOOKED_AT)
    )
