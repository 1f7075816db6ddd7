"""The dock that scores results against the MRI: a lesion mask, or its gray and white matter."""

from collections.abc import Iterator
from typing import Any

import napari
import numpy as np
from magicgui.widgets import FloatSlider, Select

from napari_slmm.core.errors import InputError
from napari_slmm.core.parsing import as_labels
from napari_slmm.core.result import Result
from napari_slmm.pipeline import compare as overlap
from napari_slmm.pipeline.compare import Comparison
from napari_slmm.plugin.controls import choices, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.side_by_side import SideBySide, compared_cells
from napari_slmm.plugin.controls.tables import TextTable
from napari_slmm.plugin.display import layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import SEGMENTATION, origin_of, results_in, short_name
from napari_slmm.plugin.viewer import make_room, show_layers
from napari_slmm.reporting import slices, tables

_COLOURS = {
    overlap.AGREED: "#009e73",
    overlap.MISSED: "#0072b2",
    overlap.EXTRA: "#d6336c",
}
_KEY = "Green: both agree. Blue: missed. Pink: extra."
_HEADINGS = ("Dice", "Sensitivity", "Precision", "Found (mL)", "Mask (mL)", "Correlation")
_TISSUES = {"specific": "specific binding", "gray": "gray matter", "white": "white matter"}


class Compare(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self._shown: dict[str, Comparison] = {}
        self.side_window: SideBySide | None = None
        self._entries: list[tuple[str, Result]] = []
        self.results = Select(
            label="Results",
            choices=lambda _: self._entries,
            tooltip="One or more. The top one is drawn",
        )
        self.results.max_height = 64
        self.tissue = fields.Choice(
            "Score", "The abundance to score", [(title, key) for key, title in _TISSUES.items()]
        )
        self.mask = fields.Choice("Against", "A mask, probability map or label map, on any grid")
        self.mask_labels = fields.text_field(
            "labels", "The labels to score, by number or name, such as 17, 53", "all"
        )
        self.threshold = FloatSlider(
            label="Threshold",
            value=0.5,
            min=0.01,
            max=1,
            step=0.01,
            tooltip="The abundance (0 to 1) from which a voxel counts as found",
        )
        self.scores = TextTable("Overlap with the mask (0 to 1), volumes in mL, and Pearson's r", 6)
        self.regions = TextTable("Each label's volume in mL, and its mean A and B")
        self.run = self.button("Compare", "Score the results, and draw their agreement", self._run)
        self.side_by_side = self.button(
            "Side by side", "Open a window with each over the MRI", self._open_grid
        )
        self.save = self.button("Save table\u2026", "Save the table of regions as TSV", self._save)
        self._form = fields.form(
            self.results, self.tissue, self.mask, self.mask_labels, self.threshold
        )
        self.stack(self._form, self.message, self.scores, self.regions)
        self.append(fields.row(self.run, self.side_by_side, self.save))
        self.mask.changed.connect(lambda layer: setattr(self.scene.record, "compared_with", layer))
        self.tissue.changed.connect(self._on_tissue)
        self.threshold.changed.connect(self._apply_threshold)
        self.refresh()

    @property
    def comparisons(self) -> list[Comparison]:
        return list(self.scene.record.comparisons.values())

    def refresh(self) -> None:
        entries = choices.result_entries(self.scene)
        if entries != self._entries:
            chosen = [
                r for _, r in entries if r in self.results.value or r not in self.results.choices
            ]
            for self._entries in ([], entries):
                self.results.reset_choices()
            self.results.value = chosen
        masks, record = choices.volume_layers(self.scene), self.scene.record
        mask = record.compared_with if record.compared_with in masks else self._usual_mask(masks)
        self.mask.offer(choices.named(masks, "none" if mask is None else None), mask)
        if record.comparisons != self._shown:
            self._fill(record.comparisons)
        self.side_by_side.enabled = self.save.enabled = bool(self.comparisons) and self.job is None

    def _usual_mask(self, masks: list[Any]) -> Any:
        """The lesion, or for a tissue the MRI's map of it, or else labels that hold it."""
        roles, tissue = self.scene.subject.roles, self.tissue.value
        if tissue == "specific":
            return next(iter(masks), None) if roles["roi"] is None else roles["roi"]
        made = [one for one in masks if (own := origin_of(one)) and own.role == SEGMENTATION]
        return next(
            (one for one in (roles[tissue], roles["anatomy"], *made) if one is not None), None
        )

    def _on_tissue(self) -> None:
        self.scene.record.compared_with, self.mask_labels.value = None, ""
        self.refresh()

    def _run(self) -> None:
        chosen = [result for _, result in self._entries if result in self.results.value]
        if not chosen or self.mask.value is None:
            raise InputError("Choose at least one result, and a mask. Unmix or open them first.")
        volume = self.scene.volume(self.mask.value)
        labels = as_labels(self.mask_labels.value) or None
        names = [short_name(results_in(self.viewer.layers)[result]) for result in chosen]

        tilt, threshold = self.scene.tilt, round(self.threshold.value, 2)
        options = {"tissue": self.tissue.value, "labels": labels, "threshold": threshold}

        def work() -> tuple[list[Comparison], list[LayerData], tuple[int, ...]]:
            found = [overlap.compare(one, volume, **options) for one in chosen]
            data = [
                _agreement_layer(found[0], tilt),
                _labels(found[0], found[0].mask, "outline", tilt),
            ]
            return found, data, slices.heart(found[0].mask, chosen[0].grid)

        self.start(work, lambda done: self._show(names, *done))

    def _show(
        self,
        names: list[str],
        comparisons: list[Comparison],
        data: list[LayerData],
        voxel: tuple[int, ...],
    ) -> Iterator[Any]:
        first = comparisons[0]
        origins = {layer: origin_of(layer) for layer in self.scene.layers}
        scored = (first.result, first.tissue)
        yield from make_room(
            self.scene,
            [layer for layer, own in origins.items() if own and (own.result, own.role) == scored],
        )
        yield from show_layers(self.scene, data[:1], is_outline=False)
        yield from show_layers(self.scene, data[1:])
        self.scene.record.comparisons = dict(zip(names, comparisons, strict=True))
        self.scene.look_at(first.result.grid, voxel)
        self.scene.warn("compare", [one.caution for one in comparisons if one.caution][:1])
        self.say(_KEY)

    def _fill(self, named: dict[str, Comparison]) -> None:
        self._shown = named
        scores = [
            (heading, *(tables.number(getattr(one, score), 2) for one in named.values()))
            for heading, score in zip(_HEADINGS, (*overlap.SCORES, "correlation"), strict=True)
        ]
        self.scores.show_rows([("Score", *named), *(scores if named else ())])
        rows = [
            (f"{name}: {row['name']}", row) for name, one in named.items() for row in one.regions
        ]
        keys = dict.fromkeys(key for _, row in rows for key in row)
        columns = [key for key in keys if key not in ("label", "name")]
        cells = [
            (name, *(tables.number(row.get(key, np.nan), 2) for key in columns))
            for name, row in rows
        ]
        self.regions.show_rows([("Region", *columns), *cells])
        if named:
            with self.threshold.changed.blocked():
                self.threshold.value = self.comparisons[0].threshold

    def _apply_threshold(self) -> None:
        record, threshold = self.scene.record, round(self.threshold.value, 2)
        record.comparisons = {name: one.at(threshold) for name, one in record.comparisons.items()}
        for layer in self.scene.layers if record.comparisons else ():
            origin = origin_of(layer)
            if origin and origin.role == "agreement":
                self.scene.put(layer, _agreement_layer(self.comparisons[0], self.scene.tilt))
        self.refresh()

    def _open_grid(self) -> None:
        named = self.scene.record.comparisons
        mri, tilt, first = choices.read_mri(self.scene), self.scene.tilt, self.comparisons[0]
        key = f"Colour: {_TISSUES[first.tissue]}. Outline: {first.mask_name}."
        self.side_window = SideBySide(self.native, self.scene, key)
        self.start(lambda: compared_cells(named, mri, tilt), self.side_window.fill)

    def _save(self) -> None:
        if path := self.file_to_save("Save the table", "comparison.tsv", "TSV (*.tsv)"):
            saved = overlap.save_regions(self.comparisons, path, overwrite=True)
            self.say(f"Saved {saved}")


def _agreement_layer(one: Comparison, tilt: np.ndarray) -> LayerData:
    data = _labels(one, one.agreement, "agreement", tilt)
    data[1].update(colormap=["transparent", *map(_COLOURS.get, sorted(_COLOURS))], opacity=0.55)
    return data


def _labels(one: Comparison, image: np.ndarray, role: str, tilt: np.ndarray) -> LayerData:
    data = layers.volume_layer(one.result.volume(image, role), tilt=tilt, role=role)
    data[1].update(opacity=1)
    return data
