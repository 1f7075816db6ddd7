"""What each of a subject's layers is taken for."""

import re
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Labels

from napari_slmm.core.errors import InputError
from napari_slmm.core.naming import without_bids_labels
from napari_slmm.plugin.display.contents import Content, content_of, tissue_named
from napari_slmm.plugin.display.origin import is_input, origin_of, volume_of
from napari_slmm.plugin.record import ROLE_NAMES, Record, Role

Roles = dict[Role, Any]
_T1_NAME = re.compile(r"t1|mprage|^(orig|norm|nu)$", re.IGNORECASE)
_REFERENCE_NAME = re.compile(r"(?<![a-z])ref|cerebell|pons", re.IGNORECASE)
# Bone, scalp and CSF leave more of the brain's middle empty than this.
_MOST_HOLLOW = 0.8
# A layer keeps what it was first found to hold, however it is painted or moved.
_contents: WeakKeyDictionary[Any, Content] = WeakKeyDictionary()


def is_series(layer: Any) -> bool:
    return isinstance(layer, Image) and layer.ndim == 4 and is_input(layer)


def is_volume(layer: Any) -> bool:
    return isinstance(layer, Labels) or (isinstance(layer, Image) and layer.ndim <= 3)


def has_anatomy(roles: Roles) -> bool:
    """Whether there are labels, or both maps, to guide a run."""
    return roles["anatomy"] is not None or None not in (roles["gray"], roles["white"])


def content_in(layer: Any) -> Content:
    if layer not in _contents:
        origin, is_labels = origin_of(layer), isinstance(layer, Labels)
        content = origin and origin.content
        if content is None and isinstance(layer.data, np.ndarray) and (origin or is_labels):
            with suppress(InputError):
                content = content_of(volume_of(layer, np.eye(3)), is_labels=is_labels)
        _contents[layer] = content or Content("atlas" if is_labels else "image")
    return _contents[layer]


def own_name(layer: Any) -> str:
    """Without the subject's name, which may hold any word."""
    return without_bids_labels(layer.name.rpartition(": ")[2])


def roles_of(record: Record, layers: list[Any]) -> Roles:
    """The user's choices, and for the other roles the latest layer whose content fits."""
    chosen = {role: one for role, one in record.chosen.items() if one is None or one in layers}
    free = [one for one in reversed(layers) if is_input(one) and one not in record.corrected]
    volumes = [one for one in free if is_volume(one)]

    def holding(kind: str) -> list[Any]:
        return [one for one in volumes if content_in(one).kind == kind]

    outlines = [one for one in holding("outline") if one not in chosen.values()]
    references = [one for one in outlines if _REFERENCE_NAME.search(own_name(one))]
    images = [one for one in holding("image") if one.ndim == 3]
    segmentations = sorted(holding("segmentation"), key=lambda one: -len(content_in(one).names))
    candidates: dict[Role, list[Any]] = {
        "scan": list(filter(is_series, free)),
        "mri": sorted(images, key=lambda one: not _T1_NAME.search(own_name(one))),
        "roi": [one for one in outlines if one not in references],
        "reference": references,
        "mask": holding("brain"),
        "anatomy": segmentations,
        "atlas": holding("atlas"),
    }
    roles: Roles = {role: next(iter(candidates.get(role, ())), None) for role in ROLE_NAMES}
    roles |= _gray_and_white(holding("tissue")) | chosen
    if roles["anatomy"] is not None and (roles["gray"] is not None or roles["white"] is not None):
        roles |= _one_anatomy(roles, chosen)
    return roles


def _gray_and_white(maps: list[Any]) -> Roles:
    """Gray matter lies farther out."""
    inner = [one for one in maps if content_in(one).hollow < _MOST_HOLLOW]
    named = {tissue_named(own_name(one)): one for one in reversed(maps)}
    pair = inner
    if len(inner) != 2 and {"gray", "white"} <= set(named):
        pair = [named["gray"], named["white"]]
    pair = sorted(pair, key=lambda one: content_in(one).hollow)[:2]
    pair.sort(key=lambda one: -content_in(one).spread)
    return {"gray": pair[0], "white": pair[1]} if len(pair) == 2 else {}


def _one_anatomy(roles: Roles, chosen: Roles) -> Roles:
    """Of labels and maps, the maps are the finer, unless the labels have the skull and scalp."""
    names = content_in(roles["anatomy"]).names
    has_chosen_maps = chosen.get("gray") is not None or chosen.get("white") is not None
    if "anatomy" in chosen or ("Skull" in names and not has_chosen_maps):
        return {"gray": chosen.get("gray"), "white": chosen.get("white")}
    is_atlas = len(names) > 12 and roles["atlas"] is None and "atlas" not in chosen
    return {"anatomy": None, "atlas": roles["anatomy"] if is_atlas else roles["atlas"]}
