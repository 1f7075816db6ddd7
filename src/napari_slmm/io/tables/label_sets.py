"""Regions that go together under one name: left and right, the lobes, the cerebellar cortex."""

import re
from collections.abc import Sequence
from functools import lru_cache

_SIDES = {"left": "left", "l": "left", "lh": "left", "right": "right", "r": "right", "rh": "right"}
# Desikan and Killiany's parcels by lobe, as FreeSurfer's makers group them.
_LOBES = {
    "frontal lobe": "superiorfrontal rostralmiddlefrontal caudalmiddlefrontal parsopercularis "
    "parstriangularis parsorbitalis lateralorbitofrontal medialorbitofrontal precentral "
    "paracentral frontalpole",
    "parietal lobe": "superiorparietal inferiorparietal supramarginal postcentral precuneus",
    "temporal lobe": "superiortemporal middletemporal inferiortemporal bankssts fusiform "
    "transversetemporal entorhinal temporalpole parahippocampal",
    "occipital lobe": "lateraloccipital lingual cuneus pericalcarine",
    "cingulate cortex": "rostralanteriorcingulate caudalanteriorcingulate posteriorcingulate "
    "isthmuscingulate",
}
_SETS = {
    "cerebellar cortex": {"cerebellum cortex"},
    "whole cerebellum": {"cerebellum cortex", "cerebellum white matter", "vermis"},
    "striatum": {"caudate", "putamen", "accumbens area"},
    **{lobe: {f"ctx {parcel}" for parcel in parcels.split()} for lobe, parcels in _LOBES.items()},
}


def named_set(word: str, names: Sequence[str]) -> list[str]:
    """Those of the `names` that a word stands for, in either case. It may name a side, or both."""
    if same := [name for name in names if name.casefold() == word.casefold()]:
        return same
    side, rest = _sided(word)
    wanted = _SETS.get(rest, set()) | {rest, f"ctx {rest}"}
    found = {name: own for name in names if (own := _sided(name))[1] in wanted}
    if any(own[1] == rest for own in found.values()):
        found = {name: own for name, own in found.items() if own[1] == rest}
    elif len({own[1] for own in found.values()}) < len(_SETS.get(rest, ())) / 2:
        # A part of a set must not pass for the whole.
        return []
    return [name for name, own in found.items() if side in (None, own[0])]


def usual_sets(names: Sequence[str]) -> list[str]:
    """The names that stand for several of these: the usual sets, then left and right together."""
    plain = [_sided(name)[1].removeprefix("ctx ") for name in names if _sided(name)[0]]
    words = dict.fromkeys([*_SETS, *(one for one in plain if plain.count(one) > 1)])
    found: dict[tuple[str, ...], str] = {}
    for word in words:
        found.setdefault(tuple(named_set(word, names)), word)
    return [word for members, word in found.items() if len(members) > 1]


def left_and_right(names: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs among these that differ only in their side."""
    by_side = {_sided(name): name for name in names}
    return [
        (name, by_side["right", rest])
        for (side, rest), name in by_side.items()
        if side == "left" and ("right", rest) in by_side
    ]


def with_side_named(name: str, word: str) -> str:
    """'ctx-lh-cuneus' and 'ipsilateral' give 'ipsilateral ctx cuneus'."""
    return f"{word} {_sided(name)[1]}"


# The usual sets ask this 38,000 times for a gtmseg.
@lru_cache(4096)
def _sided(name: str) -> tuple[str | None, str]:
    """'ctx-lh-cuneus' is ('left', 'ctx cuneus')."""
    # FreeSurfer 6 and earlier call the thalamus 'Thalamus-Proper'.
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=thalamus)[\W_]proper\b", "", name.casefold()))
    sides = [_SIDES[word] for word in words if word in _SIDES]
    if len(sides) != 1 or len(words) < 2:
        return None, " ".join(words)
    return sides[0], " ".join(word for word in words if word not in _SIDES)
