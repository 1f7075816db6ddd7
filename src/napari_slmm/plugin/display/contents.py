"""What a 3D image holds. Its name counts only where its values leave a doubt."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.naming import without_bids_labels
from napari_slmm.core.volume import Volume
from napari_slmm.io.tables.label_names import label_names
from napari_slmm.preparation.anatomy.segmentations import has_freesurfers_tissues, readings_of

Kind = Literal["image", "tissue", "outline", "brain", "segmentation", "atlas"]
# As BIDS, FSL and SPM name their probability maps.
_TISSUE_NAMES = {
    "gray": re.compile(r"gr[ae]y|(?<![a-z])gm(?![a-z])|pve_1|^c1", re.IGNORECASE),
    "white": re.compile(r"white|(?<![a-z])wm(?![a-z])|pve_2|^c2", re.IGNORECASE),
}
_ATLAS_NAME = re.compile(r"atlas|parc|(?<![a-z])d?seg", re.IGNORECASE)
_LESION_NAME = re.compile(r"lesion|stroke|plaque|tumou?r", re.IGNORECASE)
# In mL: no lesion is larger, and no adult's brain smaller.
_MOST_LESION_ML, _LEAST_BRAIN_ML = 330.0, 600.0
# A tissue leaves this share of the brain's middle to the others.
_HOLLOW = 0.15


@dataclass(frozen=True)
class Content:
    """`spread` is a tissue's mean distance from its centre, which is greatest for gray."""

    kind: Kind
    spread: float = 0.0
    hollow: float = 0.0
    names: tuple[str, ...] = ()
    """Of its labels."""


def tissue_named(name: str) -> str | None:
    own = without_bids_labels(name)
    named = [tissue for tissue, pattern in _TISSUE_NAMES.items() if pattern.search(own)]
    return named[0] if len(named) == 1 and not _LESION_NAME.search(own) else None


def content_of(volume: Volume, *, is_labels: bool) -> Content:
    step = int(np.ceil(np.cbrt(volume.data.size / 1e6)))
    some = np.nan_to_num(volume.data[::step, ::step, ::step].astype(np.float32), posinf=0, neginf=0)
    name, spacing = without_bids_labels(volume.name), volume.grid.voxel_size * step
    if is_labels and len(labels := [one for one in volume.label_sizes if one]) > 1:
        return _of_labels(volume, labels, np.rint(some), name)
    top = float(some.max(initial=0))
    is_share = top <= 1.05 or (top in (100, 255) and np.mean(some[some > 0] > 0.95 * top) > 0.05)
    if not (is_labels or is_share):
        return Content("image")
    return _of_shares(some / top if top else some, spacing, name)


def _of_shares(shares: np.ndarray, spacing: np.ndarray, name: str) -> Content:
    places = np.argwhere(shares > 0.3)
    if not len(places):
        return Content("outline")
    millilitres, centre = len(places) * spacing.prod() / 1000, places.mean(axis=0)
    spread = float(np.linalg.norm((places - centre) * spacing, axis=1).mean())
    reach = places.std(axis=0)
    middle = tuple(
        slice(int(max(c - r, 0)), int(c + r) + 1) for c, r in zip(centre, reach, strict=True)
    )
    hollow = float(np.mean(shares[middle] < 0.15))
    if (hollow > _HOLLOW and millilitres > _MOST_LESION_ML) or (
        tissue_named(name) and millilitres < _LEAST_BRAIN_ML
    ):
        return Content("tissue", spread, hollow)
    is_plateau = np.count_nonzero(shares > 0.9) > 0.8 * len(places)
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
