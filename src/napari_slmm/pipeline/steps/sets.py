"""Rows for regions that are taken together: both sides, a lobe, or any that the user joins."""

from collections.abc import Sequence

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.io.tables.label_names import Label, numbered
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.pipeline.steps.tables import Entry, Regions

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
