"""A lesion's zones: what each is measured on, its asymmetry, and whether its rim is active."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.progress import report
from napari_slmm.core.regions import GRAY, OTHER, WHITE, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.wording import listed, some_of
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.pvc.compartments import Outlines, outlined_share
from napari_slmm.pvc.zones import Zone, draw_zones, find_midline
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.lesions import outlined_parts
from napari_slmm.quantification.parts import NOTHING, Part
from napari_slmm.quantification.rows import with_error
from napari_slmm.quantification.tables import TINY_ML, Entry, Measurer, Regions

_BELOW_THE_CEREBRUM = re.compile(r"cerebell|stem|pons|medulla|midbrain|ventral.?dc", re.IGNORECASE)
# A real brain has about 0.1.
_MOST_MISMATCH = 0.6
_LEAST_KEPT = 0.5


@dataclass(frozen=True, eq=False)
class Zoning:
    """`labels` numbers each packed voxel's zone from 1. Their parts are those of `fit`."""

    zones: list[Zone]
    entries: list[Entry]
    labels: np.ndarray
    fit: RegionalFit | None
    normal_white: Entry | None


def measure_zones(
    measurer: Measurer,
    regions: Regions | None,
    shells: Sequence[float],
    fit_for: Callable[[np.ndarray], RegionalFit | None],
    messages: Messages,
) -> Zoning:
    """`fit_for` gives a fit that tells apart the zones, from their (z, y, x) labels."""
    result, domain = measurer.result, measurer.curves.domain
    labels = np.zeros(domain.size, np.int32)
    if result is None:
        return Zoning([], [], labels, None, None)
    matter = measurer.matter
    zones, is_free = _drawn(result, matter, shells, messages), np.ones(domain.size, bool)
    for label, zone in enumerate(zones, 1):
        labels[zone.voxels], is_free[zone.band] = label, False
    own = replace(measurer, fit=fit_for(domain.unpack(labels))) if zones else measurer
    entries = [_entry(own, label, zone) for label, zone in enumerate(zones, 1)]
    if zones:
        messages.methods.append(
            "Each outlined lesion was divided into a core and a rim, and was set against its "
            f"mirror image and shells that end {listed(f'{end:g}' for end in shells)} mm from it."
        )
    if partial := [str(zone.lesion) for zone in zones if zone.kept < _LEAST_KEPT]:
        messages.notes.append(
            f"The mirror of lesion(s) {some_of(partial)} lies mostly in a lesion, in its shells or "
            "in other tissue. Only the rest was measured."
        )
    white = _normal_white(measurer, regions, matter[WHITE], is_free)
    return Zoning(zones, entries, labels, own.fit, white)


def _drawn(
    result: Result, matter: np.ndarray, shells: Sequence[float], messages: Messages
) -> list[Zone]:
    if result.roi is None or not (lesions := outlined_parts(result)):
        return []
    report("Drawing the zones")
    model, marked = model_of(result), result.grid.to_stack(result.roi)
    is_diseased = model.domain.grow(model.domain.pack(marked), 3.0)
    maps = np.array([matter.sum(axis=0), matter[WHITE]])
    midline = find_midline(model.domain, maps, ~is_diseased)
    if midline.mismatch > _MOST_MISMATCH:
        messages.warnings.append(
            "The brain shows no clear midline, so the mirrors and the asymmetry may be wrong. Look "
            "at the zones."
        )
    inside = marked.astype(np.float32)
    if result.regions is not None:
        inside = outlined_share(result.regions.pieces).reshape(marked.shape)
    is_tissue = model.domain.unpack(maps[0] >= 0.5)
    outlines = Outlines.of(marked, inside, is_tissue, model.domain.spacing, shells[-1])
    return draw_zones(model.domain, outlines, lesions, matter, shells, midline)


def _entry(measurer: Measurer, label: int, zone: Zone) -> Entry:
    part, millilitres = (
        _part(measurer, label, zone),
        len(zone.voxels) * measurer.curves.grid.voxel_ml,
    )
    caveat = None
    if part.curve is None:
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
        "flow": measurer.flow_in(zone.voxels),
        "distance_mm": zone.distance,
    }
    return Entry(before | {"volume_ml": millilitres, "in_brain_ml": millilitres}, part, after)


def _part(measurer: Measurer, label: int, zone: Zone) -> Part:
    if (fit := measurer.fit) is None:
        return measurer.of_voxels(zone.voxels)
    if not zone.voxels.size:
        return Part(None, NOTHING)
    pieces = fit.pieces
    if measurer.correction == "gtm":
        return Part.of_pieces(fit, pieces.sizes * (pieces.lesion == label))
    is_own = (pieces.tissue != OTHER) & ((pieces.zone < 0) == zone.is_inside)
    if zone.is_white and not zone.is_inside:
        is_own &= pieces.tissue != GRAY
    amounts = measurer.amounts_in(zone.band) * is_own
    if zone.in_fit is None:
        return measurer.with_departure(Part.of_pieces(fit, amounts), zone.voxels)
    is_own &= (pieces.lesion == zone.in_fit[0]) & np.isin(pieces.zone, zone.in_fit[1])
    # A sliver of a shell has no piece of its own.
    return Part.of_pieces(fit, pieces.sizes * is_own if is_own.any() else amounts)


def _normal_white(
    measurer: Measurer, regions: Regions | None, white: np.ndarray, is_free: np.ndarray
) -> Entry | None:
    """The cerebrum's white matter, clear of all zones."""
    if regions is not None:
        names = regions.areas.legend.names
        below = [label for label, name in names.items() if _BELOW_THE_CEREBRUM.search(name)]
        is_free = is_free & ~np.isin(regions.packed, below)
    if not (voxels := np.flatnonzero(is_free & (white >= 0.5))).size:
        return None
    fit = measurer.fit
    if fit is None:
        part = measurer.of_voxels(voxels)
    elif measurer.correction == "gtm":
        # The GTM's regions have no tissue, so those that the white matter fills stand for it.
        amounts = measurer.amounts_in(voxels)
        part = Part.of_pieces(fit, amounts * (amounts > 0.3 * fit.pieces.sizes * fit.seen))
    else:
        is_own = (fit.pieces.tissue == WHITE) & (fit.pieces.zone >= 0)
        part = Part.of_pieces(fit, measurer.amounts_in(np.flatnonzero(is_free)) * is_own)
    millilitres = len(voxels) * measurer.curves.grid.voxel_ml
    sizes = {"volume_ml": millilitres} | ({"in_brain_ml": millilitres} if regions else {})
    after = {"tissue": "white", "caveat": None, "flow": measurer.flow_in(voxels)}
    return Entry({"label": NORMAL_WHITE_LABEL, "name": NORMAL_WHITE} | sizes, part, after)


USUAL_SHELLS, USUAL_RIM_RULE = (3.0, 6.0), "1.2*normal"
NORMAL_WHITE, NORMAL_WHITE_LABEL = "normal-appearing white matter", -1
_WIDEST_MM = 40
# No scan places the edge between two zones to a millimetre, so each may have this share of the step
# to its neighbour.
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


def with_doubt_of_edges(
    rows: Sequence[dict[str, Any]], model: KineticModel
) -> tuple[dict[str, Any], ...]:
    """The `rows` run outwards for each lesion. A mirror has no distance, and no neighbour."""
    key, steps = model.quantity.key, np.zeros(len(rows) + 1)
    for at, (inner, outer) in enumerate(pairwise(rows), 1):
        if inner["lesion"] == outer["lesion"] and inner["distance_mm"] < outer["distance_mm"]:
            steps[at] = np.nan_to_num(inner[key] - outer[key])
    doubts = _OF_STEP * np.hypot(steps[1:], steps[:-1])
    return tuple(
        with_error(row, np.hypot(row[f"{key}_se"], doubt), model)
        for row, doubt in zip(rows, doubts, strict=True)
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
