"""The parts that the rows of the tables stand for: the reference, the regions and the lesions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.regions import OTHER, TISSUE_NAMES, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.io.tables.label_names import Label, numbered
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.pvc.areas import Areas, own_tissue
from napari_slmm.quantification.binding_map import BrainCurves
from napari_slmm.quantification.fitted import matter_of, model_of
from napari_slmm.quantification.lesions import find_lesions
from napari_slmm.quantification.parts import ALL, NOTHING, SHARED_VOXELS, Part

# In mL: about what the PSF of a clinical scanner fills.
TINY_ML = 0.2
_LEAST_IN_VIEW = 0.9
# A voxel with more blood than this says little about its tissue.
_MOST_BLOOD = 0.1


@dataclass(frozen=True, eq=False)
class Entry:
    """A row: the columns that come `before` the model's, and those that come `after`."""

    before: dict[str, Any]
    part: Part
    after: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Reference:
    """`name` fits into a sentence, and `voxels` is a packed mask. SVCA has `weights` (4, N)."""

    part: Part
    name: str
    voxels: np.ndarray
    kind: str
    weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Measurer:
    """Reads parts from the regional `fit` if there is one, and else from the voxels' `curves`."""

    result: Result | None
    curves: BrainCurves
    fit: RegionalFit | None
    correction: str

    def of_voxels(self, voxels: np.ndarray, *, per_tissue: bool = False) -> Part:
        """The voxels' mean. With an anatomy, `per_tissue` takes out the CSF that dilutes it."""
        left = SHARED_VOXELS if self.correction == "slmm" else ALL
        if not len(voxels):
            return Part(None, left)
        curve = self.curves.mean(voxels)
        if per_tissue and self.result and self.fit and self.correction == "slmm":
            model = model_of(self.result)
            filled = model.sharp[: model.n_tissues, voxels].sum(dtype=float) / len(voxels)
            curve, left = curve / max(filled, 0.1), NOTHING
        return Part(curve, left, voxels=voxels)

    def flow_in(self, voxels: np.ndarray) -> float:
        """The mean relative flow of those voxels that are tissue."""
        if self.result is None or self.result.flow is None:
            return np.nan
        flow = self._flow[voxels]
        return float(flow[flow > 0].mean(dtype=float)) if flow.any() else np.nan

    @cached_property
    def _flow(self) -> np.ndarray:
        assert self.result is not None and self.result.flow is not None
        return self.curves.pack(self.result.flow)

    def with_departure(self, part: Part, voxels: np.ndarray) -> Part:
        """For `voxels` that the regional fit did not tell apart: they add what they have beyond
        the pieces that they lie in."""
        fit, result = self.fit, self.result
        assert fit is not None and result is not None
        if "blood" in result.tissues:
            blood = model_of(result).sharp[result.tissues.index("blood")]
            voxels = voxels[blood[voxels] < _MOST_BLOOD]
        amounts = self.amounts_in(voxels)
        if part.curve is None or (tissue := amounts @ (fit.pieces.tissue != OTHER)) == 0:
            return part
        departure = len(voxels) * self.curves.mean(voxels) - amounts @ fit.loadings @ fit.effects
        return replace(part, curve=part.curve + departure / tissue, voxels=voxels)

    @cached_property
    def matter(self) -> np.ndarray:
        """(2, N): the result's gray and white matter. The GTM's pieces have no tissue."""
        assert self.result is not None
        return matter_of(
            self.result, self.fit if self.correction == "slmm" else self.result.regions
        )

    def amounts_in(self, voxels: np.ndarray) -> np.ndarray:
        """(pieces,): how much of each lies in some packed voxels."""
        assert self.fit is not None
        return self.fit.pieces.shares[self._places[voxels]].sum(axis=0)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.flatnonzero(self.curves.domain.mask)

    def of_areas(self, areas: Areas) -> tuple[np.ndarray, np.ndarray]:
        """Each area's tissue, and (areas, pieces) the amounts of that."""
        assert self.fit is not None
        return own_tissue(self.fit.pieces, areas.overlaps(self.fit.pieces))

    def tissues(self) -> list[Entry]:
        """Without an atlas, the regions are the voxels that are mostly one tissue."""
        assert self.result is not None
        maps = zip(self.result.tissues, model_of(self.result).sharp, strict=False)
        found = [(name, np.flatnonzero(share >= 0.5)) for name, share in maps if name != "blood"]
        return [
            Entry(
                {
                    "label": label,
                    "name": name,
                    "volume_ml": len(voxels) * self.curves.grid.voxel_ml,
                },
                self.of_voxels(voxels, per_tissue=True),
                {"tissue": name, "caveat": None, "flow": self.flow_in(voxels)},
            )
            for label, (name, voxels) in enumerate(found, 1)
            if voxels.size
        ]

    def whole_brain(self) -> Entry:
        """The one row of a scan that has neither tissues nor an atlas."""
        size = {"volume_ml": len(self.curves) * self.curves.grid.voxel_ml}
        return Entry(
            {"label": 1, "name": "brain"} | size,
            self.of_voxels(np.arange(len(self.curves))),
            {"tissue": None, "caveat": None, "flow": np.nan},
        )

    def lesions(self, regions: "Regions | None") -> list[Entry]:
        if self.result is None:
            return []
        entries = []
        for lesion in find_lesions(self.result):
            part = self._outlined(lesion.voxels) if lesion.row["outlined"] else None
            name = regions and regions.name_of(lesion.voxels)
            region = name or self._tissue_around(lesion.voxels)
            after = {"region": region, "flow": self.flow_in(lesion.voxels)}
            part = part or self.of_voxels(lesion.voxels, per_tissue=True)
            entries.append(Entry(lesion.row, part, after))
        return entries

    def _outlined(self, voxels: np.ndarray) -> Part | None:
        """The brain tissue within the outline that fills these voxels."""
        if self.fit is None:
            return None
        pieces = self.fit.pieces
        is_inside = (pieces.zone < 0) & (pieces.tissue != OTHER)
        filled = np.bincount(pieces.lesion, self.amounts_in(voxels) * is_inside)
        if not filled.any():
            return None
        return Part.of_pieces(
            self.fit, pieces.sizes * is_inside * (pieces.lesion == filled.argmax())
        )

    def _tissue_around(self, voxels: np.ndarray) -> str:
        assert self.result is not None
        model = model_of(self.result)
        near = model.domain.neighbours[:, voxels].ravel()
        shares = model.blurred[1 : min(3, model.n_tissues), near].sum(axis=1)
        return f"{self.result.tissues[1 + shares.argmax()]} matter"


class Regions:
    """An atlas as a measurer sees it. `volume` is None for the one that the result's fit had."""

    def __init__(self, measurer: Measurer, areas: Areas, volume: Volume | None) -> None:
        self._measurer, self.areas, self._volume = measurer, areas, volume

    @cached_property
    def packed(self) -> np.ndarray:
        """The label of each voxel that has a curve."""
        curves = self._measurer.curves
        if self._volume is None or self._measurer.fit is not None:
            return self.areas.largest[np.flatnonzero(curves.domain.mask)]
        whole = Volume(self._volume.whole_labels(), self._volume.affine)
        return curves.pack(whole.values_on(curves.grid, order=0))

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray]:
        return self._measurer.of_areas(self.areas)

    def part(self, labels: tuple[int, ...]) -> Part:
        measurer = self._measurer
        is_chosen = np.isin(self.areas.labels, labels)
        if measurer.fit is not None:
            return Part.of_pieces(measurer.fit, self._own[1][is_chosen].sum(axis=0))
        voxels = np.isin(self.packed, labels)
        if not voxels.any():
            # It holds no voxel's centre, but may lie within some voxels.
            voxels = (self.areas.shares @ is_chosen)[measurer.curves.domain.mask.ravel()] > 0
        return measurer.of_voxels(np.flatnonzero(voxels))

    def name_of(self, voxels: np.ndarray) -> str | None:
        """The region that holds most of some voxels."""
        labels, counts = np.unique(self.packed[voxels], return_counts=True)
        counts = counts * (labels != 0)
        return self.areas.legend.names[labels[counts.argmax()]] if counts.any() else None

    def entries(self, messages: Messages) -> list[Entry]:
        fit, curves, legend = self._measurer.fit, self._measurer.curves, self.areas.legend
        millilitres = np.array(list(legend.on_grid.values()))
        in_brain = self.areas.shares.T @ curves.domain.mask.ravel() * curves.grid.voxel_ml
        in_view = millilitres / np.array(list(legend.volumes.values()))
        own_ml, tissues = in_brain, [None] * len(millilitres)
        if fit is not None:
            seen = self._own[1] @ fit.seen
            in_view *= seen / np.maximum(self._own[1].sum(axis=1), 1e-9)
            own_ml = seen * curves.grid.voxel_ml
        if fit is not None and self._measurer.correction == "slmm":
            tissues = np.take(TISSUE_NAMES, self._own[0]).tolist()
        entries = []
        for row, (label, name) in enumerate(legend.names.items()):
            part, caveat = self.part((label,)), None
            if part.curve is None:
                caveat = "empty"
            elif legend.volumes[label] > TINY_ML and in_view[row] < _LEAST_IN_VIEW:
                caveat = "cut"
            elif own_ml[row] < TINY_ML:
                caveat = "tiny"
            sizes = {"volume_ml": float(millilitres[row]), "in_brain_ml": float(in_brain[row])}
            tissue = None if caveat == "empty" else tissues[row]
            voxels = np.flatnonzero(self.packed == label)
            flow = np.nan if tissue == "other" else self._measurer.flow_in(voxels)
            after = {"tissue": tissue, "caveat": caveat, "flow": flow}
            entries.append(Entry({"label": label, "name": name} | sizes, part, after))
        self._tell_caveats(entries, in_view, messages)
        return entries

    def _tell_caveats(self, entries: list[Entry], in_view: np.ndarray, messages: Messages) -> None:
        """Only brain that the scan misses is worth a warning: skull and scalp are always cut."""
        legend = self.areas.legend
        found: dict[tuple[str, bool], list[str]] = {}
        outside = outside_the_brain(legend.names)
        for entry, seen in zip(entries, in_view, strict=True):
            label, caveat = entry.before["label"], entry.after["caveat"]
            is_brain = label not in outside and entry.after["tissue"] != "other"
            is_missed = seen < _LEAST_IN_VIEW and legend.volumes[label] > TINY_ML
            if caveat:
                kind = "far" if caveat == "cut" and not is_brain else caveat
                found.setdefault((kind, is_missed and is_brain), []).append(entry.before["name"])
        for (kind, is_grave), names in found.items():
            text = _CAVEATS[kind].format(some_of(names))
            (messages.warnings if is_grave else messages.notes).append(text)


_CAVEATS = {
    "empty": "There is no value for {}: no voxel that was used lies there.",
    "cut": "The field of view holds only a part of {}, and the value is that part's.",
    "far": "Of {}, only what is in view and near the brain was measured.",
    "tiny": "The scan cannot resolve {}, with under " + f"{TINY_ML:g} mL: mind the interval.",
}

USUAL = "usual"


def set_entries(asked: Sequence[Label], regions: Regions | None, rows: list[Entry]) -> list[Entry]:
    """A set's curve is that of all its tissue, and the model is fitted to that."""
    if not asked:
        return []
    if regions is None:
        raise InputError("Sets of regions need an atlas, or a run that an anatomy guided.")
    legend, by_label = regions.areas.legend, {row.before["label"]: row for row in rows}
    usual = usual_sets(list(legend.names.values()))
    names = [name for one in map(str, asked) for name in (usual if one == USUAL else [one])]
    entries = []
    for name in dict.fromkeys(names):
        labels = numbered(name.split("+"), legend.names, legend.name)
        if missing := sorted(set(labels) - set(by_label)):
            raise InputError(f"'{legend.name}' has no label {', '.join(map(str, missing))}.")
        if labels:
            entries.append(_entry(name, labels, regions, [by_label[label] for label in labels]))
    return entries


def _entry(name: str, labels: tuple[int, ...], regions: Regions, members: list[Entry]) -> Entry:
    sizes = np.array([one.before["volume_ml"] for one in members])
    flows = np.array([one.after["flow"] for one in members])
    tissues = {one.after["tissue"] for one in members} - {None}
    part, weights = regions.part(labels), sizes * np.isfinite(flows)
    is_cut = any(one.after["caveat"] in ("cut", "empty") for one in members)
    is_tiny = all(one.after["caveat"] == "tiny" for one in members)
    before = {"name": name, "labels": " ".join(map(str, labels)), "volume_ml": float(sizes.sum())}
    after = {
        "tissue": " and ".join(sorted(tissues)) or None,
        "caveat": "empty" if part.curve is None else "cut" if is_cut else "tiny" * is_tiny or None,
        "flow": float(np.average(np.nan_to_num(flows), weights=weights))
        if weights.any()
        else np.nan,
    }
    return Entry(before, part, after)
