"""napari's reader: scans, MRI, masks and result folders."""

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.io import files, loading
from napari_slmm.io.images import frames
from napari_slmm.io.saved.result_folder import MANIFEST, is_result_folder
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.files.bids_subject import scans_in

_FILES_LOOKED_AT = 300
# More images than this, whose names differ only in a number, are the frames of a scan.
_MOST_MAPS = 6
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
    if paths and not known:
        raise InputError(f"{paths[0].name} is no image, DICOM series, BIDS subject or result.")
    images = frames.image_files(known)
    if len(images) > _MOST_MAPS and len(set(map(frames.name_pattern, images))) == 1:
        viewer.open(images, stack=True, plugin="napari-slmm")
        return
    for path in sorted(known, key=lambda one: (one.is_file(), -one.stat().st_size)):
        if path in images or not frames.image_files([path]):
            viewer.open(path, plugin="napari-slmm")


def _as_paths(path: str | list[str]) -> list[Path]:
    return [Path(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)]


def _is_readable(path: Path) -> bool:
    if not path.is_dir():
        is_result = path.name == MANIFEST and is_result_folder(path.parent)
        known = files.split_name(path)[1] in (*frames.IMAGE_EXTENSIONS, *files.DICOM)
        return is_result or known or loading.is_dicom(path)
    if scans_in(path):
        return True
    inside = (Path(parent, name) for parent, _, names in os.walk(path) for name in names)
    return any(
        (one.parent == path and frames.image_files([one]))
        or (one.is_file() and loading.is_dicom(one))
        for one in islice(inside, _FILES_LOOKED_AT)
    )
