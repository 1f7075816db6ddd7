"""The rows of the tables before a model is fitted: regions, sets of them, and lesions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.parsing import Label
from napari_slmm.core.regions import TISSUE_NAMES, Legend
from napari_slmm.core.result import Result
from napari_slmm.core.wording import some_of
from napari_slmm.io.tables.label_names import numbered
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.kept import kept
from napari_slmm.quantification.lesions import find_lesions, untested_lesions
from napari_slmm.quantification.pvc.base import Pvc
from napari_slmm.quantification.tacs import Tac

# In mL: about what the PSF of a clinical scanner fills.
TINY_ML = 0.2
_LEAST_IN_VIEW = 0.9
USUAL = "usual"

_CAVEATS = {
    "empty": "There is no value for {}: no voxel that was used lies there.",
    "cut": "The field of view holds only a part of {}, and the value is that part's.",
    "far": "Of {}, only what is in view and near the brain was measured.",
    "tiny": "The scan cannot resolve {}, with under "
    + f"{TINY_ML:g} mL: mind the confidence interval.",
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A row: its TAC, the columns that come `before` the model's, and those that come `after`."""

    before: dict[str, Any]
    tac: Tac
    after: dict[str, Any]


class Flow:
    """A result's relative flow, to be averaged over packed voxels."""

    def __init__(self, pvc: Pvc) -> None:
        image = pvc.result.flow if pvc.result else None
        self._packed = None if image is None else pvc.brain.pack(image)

    def mean_in(self, voxels: np.ndarray) -> float:
        """Over those that are tissue."""
        if self._packed is None:
            return np.nan
        flow = self._packed[voxels]
        return float(flow[flow > 0].mean(dtype=float)) if flow.any() else np.nan


def region_entries(pvc: Pvc, flow: Flow, messages: Messages) -> list[Entry]:
    """Those of the atlas, or else the result's tissues, or else the whole brain."""
    if pvc.areas.is_listed:
        return _atlas_entries(pvc, flow, messages)
    return _tissue_entries(pvc, flow) or [_whole_brain(pvc)]


def _tissue_entries(pvc: Pvc, flow: Flow) -> list[Entry]:
    """Each stands for the voxels that are mostly that tissue."""
    if pvc.result is not None:
        maps = zip(pvc.result.tissues, model_of(pvc.result).sharp, strict=False)
    elif pvc.matter is not None:
        maps = zip(TISSUE_NAMES, pvc.matter, strict=False)
    else:
        return []
    found = [(name, np.flatnonzero(one >= 0.5)) for name, one in maps if name != "blood"]
    return [
        Entry(
            {"label": label, "name": name, "volume_ml": len(voxels) * pvc.brain.grid.voxel_ml},
            pvc.of_tissue_in(voxels),
            {"tissue": name, "caveat": None, "flow": flow.mean_in(voxels)},
        )
        for label, (name, voxels) in enumerate(found, 1)
        if voxels.size
    ]


def _whole_brain(pvc: Pvc) -> Entry:
    return Entry(
        {"label": 1, "name": "brain", "volume_ml": len(pvc.brain) * pvc.brain.grid.voxel_ml},
        pvc.of_voxels(np.arange(len(pvc.brain))),
        {"tissue": None, "caveat": None, "flow": np.nan},
    )


def _atlas_entries(pvc: Pvc, flow: Flow, messages: Messages) -> list[Entry]:
    legend = pvc.atlas.legend
    millilitres = np.array(list(legend.on_grid.values()))
    in_brain = pvc.atlas.fractions.T @ pvc.brain.domain.mask.ravel() * pvc.brain.grid.voxel_ml
    measured = pvc.extents(in_brain)
    in_view = millilitres / np.array(list(legend.volumes.values())) * measured.seen
    entries = []
    for row, (label, name) in enumerate(legend.names.items()):
        tac, caveat = pvc.of_labels((label,)), None
        if tac.values is None:
            caveat = "empty"
        elif legend.volumes[label] > TINY_ML and in_view[row] < _LEAST_IN_VIEW:
            caveat = "cut"
        elif measured.millilitres[row] < TINY_ML:
            caveat = "tiny"
        sizes = {"volume_ml": float(millilitres[row]), "in_brain_ml": float(in_brain[row])}
        tissue = None if caveat == "empty" else measured.tissues[row]
        voxels = pvc.voxels_of((label,))
        own_flow = np.nan if tissue == "other" else flow.mean_in(voxels)
        after = {"tissue": tissue, "caveat": caveat, "flow": own_flow}
        entries.append(Entry({"label": label, "name": name} | sizes, tac, after))
    _tell_caveats(entries, legend, in_view, messages)
    return entries


def _tell_caveats(
    entries: list[Entry], legend: Legend, in_view: np.ndarray, messages: Messages
) -> None:
    """Only brain that the scan misses is worth a warning: skull and scalp are always cut."""
    found: dict[tuple[str, bool], list[str]] = {}
    outside = outside_the_brain(legend.names)
    for entry, seen in zip(entries, in_view, strict=True):
        label, caveat = entry.before["label"], entry.after["caveat"]
        is_brain = label not in outside and entry.after["tissue"] != "other"
        is_missed = seen < _LEAST_IN_VIEW and legend.volumes[label] > TINY_ML
        if caveat:
            kind = "far" if caveat == "cut" and not is_brain else caveat
            found.setdefault((kind, is_missed and is_brain), []).append(entry.before["name"])
    for (kind, is_serious), names in found.items():
        text = _CAVEATS[kind].format(some_of(names))
        messages.add("regions", "warning" if is_serious else "note", text)


def lesion_entries(pvc: Pvc, flow: Flow) -> list[Entry]:
    if pvc.result is not None:
        lesions = kept(pvc.result, "lesions", None, partial(find_lesions, pvc.result))
    elif pvc.request.lesions is not None:
        lesions = untested_lesions(pvc.request.lesions.marked, pvc.brain.domain, pvc.brain.grid)
    else:
        return []
    entries = []
    for lesion in lesions:
        measure = pvc.of_lesion_mask if lesion.row["outlined"] else pvc.of_tissue_in
        region = _region_around(pvc, lesion.voxels)
        if region is None and pvc.result is not None:
            region = _tissue_around(pvc.result, lesion.voxels)
        after = {"region": region, "flow": flow.mean_in(lesion.voxels)} | lesion.around
        entries.append(Entry(lesion.row, measure(lesion.voxels), after))
    return entries


def _region_around(pvc: Pvc, voxels: np.ndarray) -> str | None:
    """The one that holds most of some voxels."""
    if pvc.areas.atlas is None:
        return None
    labels, counts = np.unique(pvc.labels[voxels], return_counts=True)
    counts[labels == 0] = 0
    return pvc.atlas.legend.names[labels[counts.argmax()]] if counts.any() else None


def _tissue_around(result: Result, voxels: np.ndarray) -> str:
    model = model_of(result)
    near = model.domain.neighbours[:, voxels].ravel()
    amounts = model.blurred[1 : min(3, model.n_tissues), near].sum(axis=1)
    return f"{result.tissues[1 + amounts.argmax()]} matter"


def set_entries(asked: Sequence[Label], pvc: Pvc, regions: list[Entry]) -> list[Entry]:
    """A set's TAC is that of all its tissue, and the model is fitted to that."""
    if not asked:
        return []
    if pvc.areas.atlas is None:
        raise InputError("Sets of regions need an atlas, or a run that an anatomy guided.")
    legend, by_label = pvc.atlas.legend, {row.before["label"]: row for row in regions}
    usual = usual_sets(list(legend.names.values()))
    names = [name for one in map(str, asked) for name in (usual if one == USUAL else [one])]
    entries = []
    for name in dict.fromkeys(names):
        labels = numbered(name.split("+"), legend.names, legend.name)
        if missing := sorted(set(labels) - set(by_label)):
            raise InputError(f"'{legend.name}' has no label {', '.join(map(str, missing))}.")
        if labels:
            members = [by_label[label] for label in labels]
            entries.append(_set_entry(name, labels, pvc.of_labels(labels), members))
    return entries


def _set_entry(name: str, labels: tuple[int, ...], tac: Tac, members: list[Entry]) -> Entry:
    sizes = np.array([one.before["volume_ml"] for one in members])
    flows = np.array([one.after["flow"] for one in members])
    weights = np.where(np.isfinite(flows), sizes, 0)
    flow = float(np.average(np.nan_to_num(flows), weights=weights)) if weights.any() else np.nan
    caveats, caveat = {one.after["caveat"] for one in members}, None
    if tac.values is None:
        caveat = "empty"
    elif caveats & {"cut", "empty"}:
        caveat = "cut"
    elif caveats == {"tiny"}:
        caveat = "tiny"
    tissues = {one.after["tissue"] for one in members} - {None}
    before = {"name": name, "labels": " ".join(map(str, labels)), "volume_ml": float(sizes.sum())}
    after = {"tissue": " and ".join(sorted(tissues)) or None, "caveat": caveat, "flow": flow}
    return Entry(before, tac, after)
