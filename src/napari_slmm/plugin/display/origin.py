"""Where a layer came from, and turning any layer back into a scan or a volume."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, resample
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.contents import Content

KEY = "slmm"


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """Kept in a layer's metadata. `shown` is the data as it was displayed, on `shown_grid`."""

    grid: Grid
    shown_grid: Grid
    shown: Any
    scan: Scan | None = None
    volume: Volume | None = None
    result: Result | None = None
    role: str = "input"
    """'input', 'preview', the sample's 'truth', or the part of `result` that the layer shows."""
    unit: str | None = None
    """What its colour bar says. Anatomy, masks and tissues have none."""
    span: tuple[float, float] | None = None
    """The lowest and highest value, for the contrast slider."""
    content: Content | None = None
    warnings: tuple[str, ...] = ()
    """Those that reading its file gave."""

    @property
    def tilt(self) -> np.ndarray:
        return geometry.tilt_of(self.shown_grid)

    def __deepcopy__(self, memo: dict) -> "Origin":
        # napari copies the metadata of a layer that it duplicates or saves.
        return self

    def __repr__(self) -> str:
        return f"<{self.role} on a {' x '.join(map(str, self.grid.shape))} grid>"


def origin_of(layer: Any) -> Origin | None:
    origin = layer.metadata.get(KEY)
    return origin if isinstance(origin, Origin) else None


def is_input(layer: Any) -> bool:
    origin = origin_of(layer)
    return origin is None or origin.role == "input"


def scan_in(layer: Any) -> Scan | None:
    origin = origin_of(layer)
    return origin.scan if origin else None


def results_in(layers: Iterable[Any]) -> dict[Result, Any]:
    """Each result among the layers, with its specific-binding layer if that is still there."""
    found: dict[Result, Any] = {}
    for layer in layers:
        origin = origin_of(layer)
        if origin and origin.result and (origin.role == "specific" or origin.result not in found):
            found[origin.result] = layer
    return found


def scan_of(layer: Any, tilt: np.ndarray) -> Scan:
    """The scan as the layer shows it: the one that was loaded, unless it was moved or changed."""
    origin, data = origin_of(layer), _full_size(layer)
    if layer.ndim != 4 or data.shape[0] == 1:
        raise InputError(f"'{layer.name}' is a static image. Unmixing needs a dynamic (4D) scan.")
    grid = geometry.grid_of_layer(layer, data.shape[1:], origin.tilt if origin else tilt)
    if not (origin and origin.scan and origin.scan.n_frames == data.shape[0]):
        return Scan(np.asarray(data).T, grid.affine, name=layer.name)
    if data is origin.shown and grid.matches(origin.shown_grid):
        return origin.scan
    changed: dict[str, Any] = {"data": np.asarray(data).T, "affine": grid.affine}
    return replace(origin.scan, **changed, name=layer.name, source=None, load_options={})


def volume_of(layer: Any, tilt: np.ndarray, known: Iterable[Grid] = ()) -> Volume:
    """A snapshot of a 3D layer, or of paint on any frame of a 4D one.

    It lies on the grid that it was loaded from, or on one of `known` that has the same voxels.
    """
    origin, data = origin_of(layer), np.asarray(_full_size(layer))
    if data.ndim > 3 and (data.dtype.kind == "f" or layer.ndim != data.ndim):
        raise InputError(f"'{layer.name}' must be a 3D image or a mask.")
    is_untouched = origin and origin.volume and data is origin.shown
    if not is_untouched:
        data = data.reshape(-1, *data.shape[-3:]).max(axis=0) if data.ndim > 3 else data.copy()
    data = data[None] if data.ndim == 2 else data
    grid = geometry.grid_of_layer(layer, data.shape, origin.tilt if origin else tilt)
    target = next((one for one in known if one.canonical.matches(grid.canonical)), grid)
    if origin and origin.volume and grid.matches(origin.shown_grid):
        if is_untouched or np.array_equal(data, origin.shown, equal_nan=data.dtype.kind == "f"):
            return origin.volume
        target = origin.grid
    values = resample(data.T, grid, target, order=int(data.dtype.kind == "f"))
    return Volume(values, target.affine, layer.name, space=target.space)


def _full_size(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data
