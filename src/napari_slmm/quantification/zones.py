"""A lesion's zones: what each is measured on, its asymmetry, and whether its rim is active."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.progress import report
from napari_slmm.core.regions import WHITE, RegionalFit
from napari_slmm.core.wording import some_of
from napari_slmm.kernels.domain import Domain
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.pvc.compartments import RIM_MM, LesionMasks
from napari_slmm.pvc.zones import MIRROR, Zone, draw_zones, find_midline
from napari_slmm.quantification.kept import kept, key_of
from napari_slmm.quantification.lesions import lesion_mask_parts
from napari_slmm.quantification.pvc.base import Pvc
from napari_slmm.quantification.refitting import ZoneLayout
from napari_slmm.quantification.rows import with_error
from napari_slmm.quantification.subject import LesionMask
from napari_slmm.quantification.tables import TINY_ML, Entry, Flow

_BELOW_THE_CEREBRUM = re.compile(r"cerebell|stem|pons|medulla|midbrain|ventral.?dc", re.IGNORECASE)
# A real brain has about 0.1.
_MOST_MISMATCH = 0.6
_LEAST_KEPT = 0.5


@dataclass(frozen=True, eq=False)
class Zoning:
    """`labels` numbers each packed voxel's zone from 1. Their TACs are those of `fit`."""

    zones: list[Zone]
    entries: list[Entry]
    labels: np.ndarray
    fit: RegionalFit | None
    normal_white: Entry | None
    left_fractions: Sequence[float] = ()
    """How much of each lesion mask lies left of the midline."""


def measure_zones(pvc: Pvc, flow: Flow, shells: Sequence[float], messages: Messages) -> Zoning:
    domain, matter = pvc.brain.domain, pvc.matter
    labels = np.zeros(domain.size, np.int32)
    if matter is None:
        return Zoning([], [], labels, None, None)
    drawing = partial(_drawn, pvc.request.lesions, domain, matter, shells)
    if result := pvc.result:
        drawing = partial(kept, result, "zones", key_of(matter, np.array(shells)), drawing)
    zones, left_fractions, mismatch = drawing()
    if mismatch > _MOST_MISMATCH:
        messages.warn(
            "zones",
            "The brain shows no clear midline, so the mirrors and the asymmetry may be wrong. Look "
            "at the zones.",
        )
    is_free, mirrors = np.ones(domain.size, bool), np.zeros_like(labels)
    for label, zone in enumerate(zones, 1):
        labels[zone.voxels] = label
        is_free[zone.band] = False
        mirrors[zone.band] = zone.lesion * (zone.name == MIRROR)
    zoned = pvc.with_zones(ZoneLayout(shells, domain.unpack(mirrors))) if zones else pvc
    entries = [_entry(zoned, flow, label, zone) for label, zone in enumerate(zones, 1)]
    if cut := [str(zone.lesion) for zone in zones if zone.kept < _LEAST_KEPT]:
        messages.note(
            "zones",
            f"The mirror of lesion(s) {some_of(cut)} lies mostly in a lesion, in its shells or "
            "in other tissue. Only the rest was measured.",
        )
    white = _normal_white(pvc, flow, matter, is_free)
    return Zoning(zones, entries, labels, zoned.regional_fit, white, left_fractions)


def _drawn(
    mask: LesionMask | None,
    domain: Domain,
    matter: np.ndarray,
    shells: Sequence[float],
) -> tuple[list[Zone], list[float], float]:
    """With the fraction of each lesion that lies on the left, and the midline's mismatch."""
    if mask is None or not (lesions := lesion_mask_parts(domain, mask.marked)):
        return [], [], 0.0
    report("Drawing the zones")
    is_diseased = domain.grow(domain.pack(mask.marked), RIM_MM)
    maps = np.array([matter.sum(axis=0), matter[WHITE]])
    midline = find_midline(domain, maps, ~is_diseased)
    is_tissue = domain.unpack(maps[0] >= 0.5)
    lesion_masks = LesionMasks.of(mask.marked, mask.fraction, is_tissue, domain.spacing, shells[-1])
    on_left = [midline.is_left(domain.indices(one) * domain.spacing) for one in lesions]
    zones = draw_zones(domain, lesion_masks, lesions, matter, shells, midline)
    return zones, [float(one.mean()) for one in on_left], midline.mismatch


def _entry(pvc: Pvc, flow: Flow, label: int, zone: Zone) -> Entry:
    tac = pvc.of_zone(zone)
    millilitres = len(zone.voxels) * pvc.brain.grid.voxel_ml
    caveat = None
    if tac.values is None:
        caveat = "empty"
    elif zone.kept < _LEAST_KEPT:
        caveat = "partial"
    elif millilitres < TINY_ML:
        caveat = "tiny"
    name = f"lesion {zone.lesion} {zone.name}"
    before = {"lesion": zone.lesion, "zone": zone.name, "label": label, "name": name}
    after = {
        "tissue": "white" if zone.is_white and not zone.is_inside else "gray and white",
        "caveat": caveat,
        "flow": flow.mean_in(zone.voxels),
        "distance_mm": zone.distance,
    }
    return Entry(before | {"volume_ml": millilitres, "in_brain_ml": millilitres}, tac, after)


def _normal_white(pvc: Pvc, flow: Flow, matter: np.ndarray, is_free: np.ndarray) -> Entry | None:
    """The cerebrum's white matter, clear of all zones."""
    has_atlas = pvc.areas.atlas is not None
    if has_atlas:
        names = pvc.atlas.legend.names
        below = [label for label, name in names.items() if _BELOW_THE_CEREBRUM.search(name)]
        is_free = is_free & ~np.isin(pvc.labels, below)
    voxels = np.flatnonzero(is_free & (matter[WHITE] >= 0.5))
    if not voxels.size:
        return None
    tac = pvc.of_white_matter_in(voxels, np.flatnonzero(is_free))
    millilitres = len(voxels) * pvc.brain.grid.voxel_ml
    sizes = {"volume_ml": millilitres} | ({"in_brain_ml": millilitres} if has_atlas else {})
    after = {"tissue": "white", "caveat": None, "flow": flow.mean_in(voxels)}
    return Entry({"label": NORMAL_WHITE_LABEL, "name": NORMAL_WHITE} | sizes, tac, after)


USUAL_SHELLS = (3.0, 6.0)
USUAL_RIM_RULE = "1.2*normal"
NORMAL_WHITE = "normal-appearing white matter"
NORMAL_WHITE_LABEL = -1
_WIDEST_MM = 40
# No scan places the edge between two zones to a millimetre, so each may have this fraction of the
# step to its neighbour.
_OF_STEP = 0.15
_YARDSTICKS = {
    "normal": "normal tissue (normal-appearing white matter for a lesion in white matter, and "
    "else the mirror)",
    "nawm": NORMAL_WHITE,
    "mirror": "the mirror",
    "core": "the core",
}
_TERM = re.compile(rf"(\d*\.?\d+)?\s*[*x\u00d7]?\s*({'|'.join(_YARDSTICKS)})?")


def checked_shells(shells: Sequence[float] | float | None) -> tuple[float, ...]:
    try:
        ends = np.atleast_1d(np.array(USUAL_SHELLS if shells is None else shells, float)).tolist()
    except (TypeError, ValueError) as error:
        raise InputError(f"The shells must be distances in mm, not {shells!r}.") from error
    ends = ends[1:] if ends[:1] == [0] else ends
    rise = all(near < far for near, far in pairwise([0, *ends]))
    if not (0 < len(ends) <= 10 and rise and ends[-1] <= _WIDEST_MM):
        raise InputError(
            f"The shells are where each one ends: up to 10 rising distances of at most "
            f"{_WIDEST_MM} mm, such as 3,6. These are {shells!r}."
        )
    return tuple(ends)


@dataclass(frozen=True)
class RimRule:
    """A rim is active if it exceeds every one of the `terms`: a factor, times a zone or 1."""

    terms: tuple[tuple[float, str | None], ...]

    @classmethod
    def parse(cls, text: str | float | None) -> "RimRule":
        terms = []
        for part in str(USUAL_RIM_RULE if text is None else text).lower().split(","):
            match = _TERM.fullmatch(part.strip())
            # A decimal comma would leave a whole number on its own.
            is_torn = "," in str(text) and part.strip().isdecimal()
            if not (match and any(match.groups())) or is_torn:
                raise InputError(
                    f"The rule for an active rim cannot be '{text}'. It is a value such as 1.5, "
                    f"or a factor on {', '.join(_YARDSTICKS)}, such as 1.2*mirror. Several go "
                    "between commas."
                )
            terms.append((float(match[1] or 1), match[2]))
        return cls(tuple(terms))

    def __str__(self) -> str:
        words = (f"{n:g} times {_YARDSTICKS[of]}" if of else f"{n:g}" for n, of in self.terms)
        return f"A rim is active if it exceeds {' and '.join(words)}."

    def verdict(self, rim: float, others: Mapping[str, float]) -> bool | None:
        """None if a zone that it needs has no value."""
        needed = np.array([factor * (others[of] if of else 1) for factor, of in self.terms])
        return None if np.isnan([rim, *needed]).any() else bool((rim > needed).all())


def with_edge_uncertainty(
    rows: Sequence[dict[str, Any]], model: KineticModel
) -> tuple[dict[str, Any], ...]:
    """The `rows` run outwards for each lesion. A mirror has no distance, and no neighbour."""
    key, steps = model.quantity.key, np.zeros(len(rows) + 1)
    for at, (inner, outer) in enumerate(pairwise(rows), 1):
        if inner["lesion"] == outer["lesion"] and inner["distance_mm"] < outer["distance_mm"]:
            steps[at] = np.nan_to_num(inner[key] - outer[key])
    errors = _OF_STEP * np.hypot(steps[1:], steps[:-1])
    return tuple(
        with_error(row, np.hypot(row[f"{key}_se"], error), model)
        for row, error in zip(rows, errors, strict=True)
    )


def asymmetry(lesion: Mapping[str, Any], mirror: Mapping[str, Any], key: str) -> dict[str, float]:
    """The difference of two rows over their mean. Its error takes theirs as independent."""
    own, other = np.float64(lesion[key]), np.float64(mirror[key])
    with np.errstate(all="ignore"):
        index = 2 * (own - other) / (own + other)
        error = (
            4
            * np.hypot(other * lesion[f"{key}_se"], own * mirror[f"{key}_se"])
            / (own + other) ** 2
        )
    return {"asymmetry": float(index), "asymmetry_se": float(error)}
