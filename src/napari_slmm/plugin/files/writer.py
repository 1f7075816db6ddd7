"""napari's writer: any image or labels layer as NIfTI, on the grid that it came from."""

from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.io import atomic, files
from napari_slmm.io.images.frames import IMAGE_EXTENSIONS
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.io.tables.frame_times import find_sifs
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.origin import origin_of, scan_of, volume_of
from napari_slmm.plugin.scene import current_scene


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return _write(Path(path), Layer.create(data, attributes, "image"), is_labels=False)


def write_labels(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return _write(Path(path), Layer.create(data, attributes, "labels"), is_labels=True)


@atomic.together()
def _write(path: Path, layer: Any, *, is_labels: bool) -> list[str]:
    if getattr(layer, "rgb", False) or layer.ndim > 4:
        raise InputError(f"'{layer.name}' is in colour or has over four axes, unlike a NIfTI scan.")
    if files.split_name(path)[1] not in files.NIFTI:
        path = path.with_name(f"{path.name}.nii.gz")
    scene, origin = current_scene(), origin_of(layer)
    tilt, known = (scene.tilt, scene.grids) if scene else (geometry.UPRIGHT, [])
    sidecar = None
    # Paint over a series lands on one frame, and is meant as a 3D mask.
    if layer.ndim < 4 or (is_labels and np.asarray(layer.data).any(axis=(1, 2, 3)).sum() <= 1):
        volume = volume_of(layer, tilt, known)
        values, grid = volume.data, volume.grid
    else:
        values, grid = _series(
            layer, origin.tilt if origin else tilt, [origin.grid] if origin else known
        )
        if origin and origin.scan:
            sidecar = sidecar_json(scan_of(layer, tilt))
        elif origin and origin.result and origin.result.scan:
            sidecar = sidecar_json(origin.result.scan)
    beside, stale = _sidecar_and_stale(path, sidecar is not None)
    # napari's dialog has already asked about an existing image.
    with atomic.new_file(path, overwrite=True) as draft:
        write_nifti(draft, _storable(values), grid, compress=path.suffix.lower() == ".gz")
    written = [path, *([atomic.write_text(beside, sidecar, overwrite=True)] if sidecar else [])]
    for one in stale:
        atomic.remove(one)
    return list(map(str, written))


def _sidecar_and_stale(path: Path, has_timing: bool) -> tuple[Path, list[Path]]:
    """Where the new image's sidecar goes, and the files that describe an image it replaces."""
    stem, extension = files.split_name(path)
    beside = path.with_name(f"{stem}.json")
    older = [*files.siblings(path, ".json"), *find_sifs(path)]
    twins = files.siblings(path, *(other for other in IMAGE_EXTENSIONS if other != extension))
    if older and (twins or not path.exists()):
        if twins or has_timing:
            raise InputError(
                f"{older[0].name} belongs to {twins[0].name if twins else 'another image'}, and "
                f"would be taken for that of {path.name}. Choose another name."
            )
        return beside, []
    return beside, older


def _series(layer: Any, tilt: np.ndarray, known: list[Grid]) -> tuple[np.ndarray, Grid]:
    values = np.asarray(layer.data[0] if layer.multiscale else layer.data).T
    grid = geometry.grid_of_layer(layer, values.shape[2::-1], tilt)
    target = next((one for one in known if one.canonical.matches(grid.canonical)), grid)
    return target.from_stack(grid.to_stack(values)), target


def _storable(values: np.ndarray) -> np.ndarray:
    """Many tools read neither 64-bit integers nor 16-bit floats."""
    if values.dtype.kind in "iu" and values.itemsize == 8 and np.abs(values).max() < 2**31:
        return values.astype(np.int32)
    return values.astype(np.float32) if values.dtype == np.float16 else values
