"""What a layer holds and where it came from, and turning it back into a scan or a volume."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, resample_sparse
from napari_slmm.core.naming import without_bids_labels
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_names import label_names
from napari_slmm.plugin.display import geometry
from napari_slmm.preparation.mri.segmentations import has_freesurfers_tissues, readings_of

Kind = Literal["image", "pet", "tissue", "outline", "brain", "segmentation", "atlas"]
# As BIDS, FSL and SPM name their probability maps.
_TISSUE_NAMES = {
    "gray": re.compile(r"gr[ae]y|(?<![a-z])gm(?![a-z])|pve_1|^c1", re.IGNORECASE),
    "white": re.compile(r"white|(?<![a-z])wm(?![a-z])|pve_2|^c2", re.IGNORECASE),
}
_ATLAS_NAME = re.compile(r"atlas|parc|(?<![a-z])d?seg", re.IGNORECASE)
_LESION_NAME = re.compile(r"lesion|stroke|plaque|tumou?r", re.IGNORECASE)
PET_NAME = re.compile(r"(?<![a-z])(pet|suvr?|fdg|pib|av45|av1451)(?![a-z])", re.IGNORECASE)
_MRI_NAME = re.compile(
    r"(?<!pe)t[12]|mri|mprage|flair|anat|mni|(?<![a-z])(orig|norm|nu|mr|ct|dwi|adc)(?![a-z])",
    re.IGNORECASE,
)
# In mm: an anatomical MRI is finer than this along at least one axis.
_COARSE = 1.5
# In mL: no lesion is larger, and no adult's brain smaller.
_MOST_LESION_ML = 330.0
_LEAST_BRAIN_ML = 600.0
# A tissue leaves this fraction of the brain's middle to the others.
_HOLLOW = 0.15


@dataclass(frozen=True)
class Content:
    """`spread` is a tissue's mean distance from its centre, which is greatest for gray."""

    kind: Kind
    spread: float = 0.0
    hollow: float = 0.0
    names: tuple[str, ...] = ()
    """Of its labels."""
    may_be_pet: bool = False
    """Whether it is an image with a PET's voxels, which nothing calls an MRI."""


def tissue_named(name: str) -> str | None:
    own = without_bids_labels(name)
    named = [tissue for tissue, pattern in _TISSUE_NAMES.items() if pattern.search(own)]
    return named[0] if len(named) == 1 and not _LESION_NAME.search(own) else None


def content_of(volume: Volume, *, is_labels: bool, is_activity: bool = False) -> Content:
    """`is_activity` if its file names a tracer, or a unit of activity."""
    step = int(np.ceil(np.cbrt(volume.data.size / 1e6)))
    some = np.nan_to_num(volume.data[::step, ::step, ::step].astype(np.float32), posinf=0, neginf=0)
    name, spacing = without_bids_labels(volume.name), volume.grid.voxel_size * step
    if is_labels and len(labels := [one for one in volume.label_sizes if one]) > 1:
        return _of_labels(volume, labels, np.rint(some), name)
    top = float(some.max(initial=0))
    is_fraction = top <= 1.05 or (top in (100, 255) and np.mean(some[some > 0] > 0.95 * top) > 0.05)
    if not (is_labels or is_fraction):
        if _MRI_NAME.search(name) and not is_activity:
            return Content("image")
        if is_activity or PET_NAME.search(name):
            return Content("pet", may_be_pet=True)
        return Content("image", may_be_pet=bool(volume.grid.voxel_size.min() > _COARSE))
    return _of_fractions(some / top if top else some, spacing, name)


def _of_fractions(fractions: np.ndarray, spacing: np.ndarray, name: str) -> Content:
    places = np.argwhere(fractions > 0.3)
    if not len(places):
        return Content("outline")
    millilitres = len(places) * spacing.prod() / 1000
    centre = places.mean(axis=0)
    spread = float(np.linalg.norm((places - centre) * spacing, axis=1).mean())
    reach = places.std(axis=0)
    middle = tuple(
        slice(int(max(c - r, 0)), int(c + r) + 1) for c, r in zip(centre, reach, strict=True)
    )
    hollow = float(np.mean(fractions[middle] < 0.15))
    if (hollow > _HOLLOW and millilitres > _MOST_LESION_ML) or (
        tissue_named(name) and millilitres < _LEAST_BRAIN_ML
    ):
        return Content("tissue", spread, hollow)
    is_plateau = np.count_nonzero(fractions > 0.9) > 0.8 * len(places)
    if millilitres > _LEAST_BRAIN_ML or (re.search("brain(?!.?stem)", name.lower()) and is_plateau):
        return Content("brain" if is_plateau else "image")
    return Content("outline")


def _of_labels(volume: Volume, labels: list[int], some: np.ndarray, name: str) -> Content:
    names: tuple[str, ...] = ()
    with suppress(InputError):
        named = label_names(volume, labels)
        names = tuple(one for label, one in named.items() if one != f"label {label}")
    if has_freesurfers_tissues(volume) or (len(labels) <= 20 and _has_tissues(volume, some)):
        return Content("segmentation", names=names)
    is_small = np.count_nonzero(volume.data) * volume.grid.voxel_ml < _MOST_LESION_ML
    is_atlas = (names or _ATLAS_NAME.search(name)) and not _LESION_NAME.search(name)
    return Content("outline" if is_small and not is_atlas else "atlas", names=names)


def _has_tissues(volume: Volume, some: np.ndarray) -> bool:
    """Gray matter wraps the white, so they share a surface like the brain's own. Lobes do not."""
    with suppress(InputError):
        for reading in readings_of(volume):
            gray, white = (np.isin(some, own) for own in reading.tissues.values())
            kinds = np.moveaxis(gray + 3 * white.astype(np.uint8), np.argmax(some.shape), 0)
            faces = np.bincount((kinds[1:] + kinds[:-1]).ravel(), minlength=7)
            if faces[4] > 0.4 * (faces[1] + faces[3]) and faces[1] > 2 * faces[3]:
                return True
    return False


KEY = "slmm"
STATIC = "static"
"""Names the layers of a scan that was not unmixed, in the place of the method."""


SEGMENTATION = "segmentation"
"""The role of the labels that were made of a T1."""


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
    label_names: tuple[str, ...] = ()
    """For a legend, from label 1 on."""
    content: Content | None = None
    warnings: tuple[str, ...] = ()
    """Those that reading its file gave."""
    static: Scan | None = None
    """The `volume` with its file's timing and units, should it be taken for a static scan."""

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
    return origin.scan or origin.static if origin else None


def results_in(layers: Iterable[Any]) -> dict[Result, Any]:
    """Each result among the layers, with its specific-binding layer if that is still there."""
    found: dict[Result, Any] = {}
    for layer in layers:
        origin = origin_of(layer)
        if origin and origin.result and (origin.role == "specific" or origin.result not in found):
            found[origin.result] = layer
    return found


def short_name(layer: Any) -> str:
    """Its run's: 'paper' of 'specific (paper)'."""
    match = re.search(r"\(([^()]+)\)(, old)?$", layer.name) if origin_of(layer) else None
    return match[1] if match else layer.name


def scan_of(layer: Any, tilt: np.ndarray) -> Scan:
    """The scan as the layer shows it: the one that was loaded, unless it was moved or changed."""
    origin, data = origin_of(layer), _full_size(layer)
    if layer.ndim < 4:
        return _static_scan(volume_of(layer, tilt), origin)
    grid = geometry.grid_of_layer(layer, data.shape[1:], origin.tilt if origin else tilt)
    if not (origin and origin.scan and origin.scan.n_frames == data.shape[0]):
        return Scan(np.asarray(data).T, grid.affine, name=layer.name)
    if data is origin.shown and grid.matches(origin.shown_grid):
        return origin.scan
    changed: dict[str, Any] = {"data": np.asarray(data).T, "affine": grid.affine}
    return replace(origin.scan, **changed, name=layer.name, source=None, load_options={})


def _static_scan(volume: Volume, origin: Origin | None) -> Scan:
    frame = volume.data[..., None]
    if origin is None or origin.static is None:
        return Scan(frame, volume.affine, name=volume.name)
    if volume is origin.volume:
        return origin.static
    return replace(origin.static, data=frame, affine=volume.affine, source=None, load_options={})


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
    values = resample_sparse(data.T, grid, target, order=int(data.dtype.kind == "f"))
    return Volume(values, target.affine, layer.name, space=target.space)


def _full_size(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data
