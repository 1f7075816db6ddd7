"""The dock that gives the numbers to publish."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from napari_slmm.core.errors import InputError
from napari_slmm.io.tables.label_names import as_labels
from napari_slmm.pipeline.write_report import write_report
from napari_slmm.plugin.controls import dialogs, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.exports import file_name
from napari_slmm.plugin.controls.inputs import read_mask
from napari_slmm.plugin.controls.paths import PathField
from napari_slmm.plugin.controls.previews import show_layers
from napari_slmm.plugin.controls.scripts import copy_script
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import origin_of, results_in
from napari_slmm.plugin.display.result_layers import quantity_layers
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.viewer import make_room, raise_outlines
from napari_slmm.quantification.corrections import CORRECTIONS
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.quantification.models import MODELS, OPTIONS, PLASMA_MODELS
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row
from napari_slmm.quantification.zones import USUAL_RIM_RULE
from napari_slmm.reporting import fit_plots, tables, zone_plots

_SVCA = "svca"


class Quantify(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self._step: Step | None = None
        self._zone_layer: Any = None
        self.result = fields.Choice("Result", "The unmixed scan to quantify")
        self.model = fields.Choice(
            "Model",
            "The kinetic model",
            [(model.menu_title(), key) for key, model in MODELS.items()],
        )
        self.reference = fields.Choice("Reference", "The region that every value is relative to")
        self.reference_labels = fields.text_field("labels", "By number or name, such as 8, 47")
        self.atlas = fields.Choice("Atlas", "A label map: the table has a row for each label")
        self.t_star = fields.text_field(
            "t* (min)", "Where the line starts, or auto to choose it from the curves", "the usual"
        )
        self.blood = PathField(
            "Blood", "Arterial samples, or bloodstream's input", "Tables (*.tsv *.csv *.txt *.crv)"
        )
        self.delay = fields.text_field("Delay (s)", "Of the brain after the blood", "fitted")
        self.blood_volume = fields.text_field("Blood volume", "A share of the region, such as 0.05")
        self.k2prime = fields.text_field("k2' (1/min)", "The reference's washout, per minute")
        self.window = fields.text_field("Minutes", "The window, such as 40 60", "the last third")
        self.pvc = fields.Choice(
            "Correction",
            "For partial volume. The geometric transfer matrix and none are there for comparison",
            [(title, key) for key, title in CORRECTIONS.items()],
        )
        self.norms = PathField(
            "Norms", "A study's norms.json: z scores, and SVCA", "Norms (*.json)"
        )
        self.covariates = fields.text_field("Covariates", "If the norms have any", "age=54, sex=F")
        self.shells = fields.text_field("Shells (mm)", "Where each shell ends", "3 6")
        self.active_rim = fields.text_field(
            "Active rim",
            "What it exceeds: a value, or a factor on normal, nawm, mirror or core",
            USUAL_RIM_RULE,
        )
        self._form = fields.form(
            self.result,
            self.model,
            self.pvc,
            self.atlas,
            self.reference,
            self.reference_labels,
            self.blood,
        )
        self._options = fields.form(
            self.t_star,
            self.k2prime,
            self.window,
            self.delay,
            self.blood_volume,
            self.shells,
            self.active_rim,
            self.norms,
            self.covariates,
        )
        self.zones = fields.TextTable("Click a row to see binding against distance")
        self.lesions = fields.TextTable("Click a row to go there, and see its fit")
        self.regions = fields.TextTable("Click a row to see its fit")
        self.plot, self.blood_plot = self.new_plot(280), self.new_plot(300)
        self.run = self.button(
            "Quantify", "Map the binding, and list lesions and regions", self._run
        )
        self.save = self.button("Save\u2026", "Save the maps, tables and curves", self._save)
        self.report = self.button(
            "Report\u2026", "Write one HTML page with these numbers", self._report
        )
        self.script = self.button("Copy as script", "Copy the Python that repeats this", self._copy)
        self.methods = self.button(
            "Copy methods",
            "Copy a paragraph for a paper, with settings and citations",
            self._copy_methods,
        )
        options = fields.folded("Options", self._options)
        self.stack(
            self._form,
            options,
            self.lesions,
            self.zones,
            self.regions,
            self.plot,
            self.message,
            self.blood_plot,
        )
        self.extend(
            [fields.row(self.save, self.report), fields.row(self.methods, self.script), self.run]
        )
        for choice in (self.result, self.model, self.reference, self.atlas):
            choice.changed.connect(self.refresh)
        self.lesions.itemSelectionChanged.connect(self._on_lesion)
        self.zones.itemSelectionChanged.connect(self._on_zones)
        self.norms.text.changed.connect(self.refresh)
        self.regions.itemSelectionChanged.connect(self._on_region)
        self.refresh()

    @property
    def quantities(self) -> Quantities:
        assert self._step is not None
        return self._step.value

    def forget(self) -> None:
        super().forget()
        self._step = None
        self.lesions.hide()
        self.zones.hide()
        self.regions.hide()

    def refresh(self) -> None:
        entries, volumes = fields.result_entries(self.scene), fields.volume_layers(self.scene)
        is_new = bool(entries) and entries[0][1] not in self.result.choices
        self.result.offer(entries, entries[0][1] if is_new else ...)
        fit = self.result.value and self.result.value.regions
        legend = fit and fit.legend
        self.atlas.offer(fields.named(volumes, "the result's own" if legend else "none"))
        has_atlas, has_mask = bool(legend) or self.atlas.value is not None, self.reference.value
        usual = "labels of the atlas" if has_atlas else "the subject's own"
        supervised = [("supervised (SVCA)", _SVCA)] if self.norms.path else []
        self.reference.offer([*fields.named(volumes, usual), *supervised])
        self.reference_labels.visible = (has_atlas or has_mask is not None) and has_mask != _SVCA
        self.covariates.visible = self.norms.path is not None
        hint = "none: the subject's own gray" if has_mask is None else "all"
        self.reference_labels.native.setPlaceholderText(hint)
        model = MODELS[self.model.value]
        self.blood.visible = model.name in PLASMA_MODELS
        self.reference.visible = model.name not in PLASMA_MODELS
        if model.name in PLASMA_MODELS:
            self.reference_labels.visible = False
        for option in OPTIONS:
            getattr(self, option).visible = option in model.options
        self.k2prime.native.setPlaceholderText("left out" if model.name == "logan" else "estimated")
        self.blood_volume.native.setPlaceholderText("left in" if model.has_map else "fitted")
        for button in (self.save, self.report, self.methods, self.script):
            button.enabled = self._step is not None and self.job is None

    def _run(self) -> None:
        if (result := self.result.value) is None:
            raise InputError("Unmix a scan first, or open a result.")
        model, is_supervised = self.model.value, self.reference.value == _SVCA
        reference = _SVCA if is_supervised else read_mask(self.scene, self.reference)
        has_blood = model in PLASMA_MODELS
        if has_blood and self.blood.path is None:
            raise InputError("This model needs the table of arterial blood. Choose it under Blood.")
        labels = (
            ()
            if self.reference_labels.native.isHidden()
            else as_labels(self.reference_labels.value)
        )
        arguments = {
            "result": result,
            "model": model,
            "reference": None if has_blood else reference,
            "blood": self.blood.path if has_blood else None,
            "reference_labels": labels or None,
            "atlas": read_mask(self.scene, self.atlas),
            **{option: self._option(option) for option in MODELS[model].options},
            "pvc": None if self.pvc.value == "slmm" else self.pvc.value,
            "shells": fields.numbers_in(self.shells) or None,
            "active_rim": self.active_rim.value.strip() or None,
            "norms": self.norms.path,
            "covariates": (self.norms.path and fields.pairs_in(self.covariates)) or None,
        }
        step, name = (
            Step("quantify", arguments),
            fields.short_name(results_in(self.scene.layers)[result]),
        )
        self.start(lambda: quantity_layers(step.run(), name), lambda data: self._show(step, data))

    def _option(self, name: str) -> Any:
        field = getattr(self, name)
        if name == "t_star" and field.value.strip().lower() == "auto":
            return "auto"
        return fields.two_numbers(field) if name == "window" else fields.one_number(field)

    def _show(self, step: Step, data: list[LayerData]) -> Iterator[Any]:
        yield from make_room(self.scene)
        for layer in show_layers(self.scene, data):
            if (origin := origin_of(layer)) and origin.role == "zones":
                self._zone_layer, layer.contour = layer, 0
            yield
        yield from raise_outlines(self.scene)
        self._step, found = step, step.value
        self.lesions.show_rows(tables.lesion_table(found))
        self.zones.show_rows(tables.zone_table(found))
        self.regions.show_rows(tables.region_table(found))
        self._tell("" if found.lesions else "No lesion was outlined or found.")
        yield
        (self.lesions if found.lesions else self.regions).selectRow(0)
        yield
        self.blood_plot.paint(
            found.blood
            and partial(fit_plots.plot_blood, blood=found.blood, units=found.units, is_wide=False)
        )

    def _on_lesion(self) -> None:
        if self._step and (at := self.lesions.chosen_row) is not None:
            row = self.quantities.lesions[at]
            self.scene.look_at_ras(np.array([row[axis] for axis in "xyz"]))
            self._plot(row)

    def _on_zones(self) -> None:
        if self._step and (at := self.zones.chosen_row) is not None:
            found = self.quantities
            self._zone_layer.visible = True
            self.scene.look_at_ras(np.array([found.lesions[at][axis] for axis in "xyz"]))
            self.plot.paint(lambda f: zone_plots.plot_profile(f.subplots(), found, at + 1))

    def _on_region(self) -> None:
        if self._step and (at := self.regions.chosen_row) is not None:
            self._plot(self.quantities.regions[at])

    def _plot(self, row: Row) -> None:
        found = self.quantities
        if (curve := found.curve_of(row)) is not None:
            self.plot.paint(lambda f: fit_plots.plot_fit(f, found, found.name_of(row), curve))

    def _copy_methods(self) -> None:
        QApplication.clipboard().setText(self.quantities.methods)
        self._tell("The paragraph of methods is on the clipboard.")

    def _save(self) -> None:
        found = self.quantities
        if not (folder := dialogs.folder(self.native, "Save the maps and tables in")):
            return
        overwrite = (folder / MANIFEST).exists()
        if not overwrite or dialogs.agrees(self.native, "Save", f"Replace those in {folder}?"):
            self.start(lambda: found.save(folder, overwrite=overwrite), self._tell_saved)

    def _report(self) -> None:
        found, mri = self.quantities, fields.shown_anatomy(self.scene)
        result = found.result
        assert result is not None
        name = f"{file_name(result)}.html"
        if path := dialogs.file_to_save(self.native, "Save the report", name, "HTML (*.html)"):
            self.start(
                lambda: write_report(result, path, mri=mri, quantities=found, overwrite=True),
                self._tell_saved,
            )

    def _copy(self) -> None:
        assert self._step is not None
        copy_script(self, [self._step], self._tell)

    def _tell_saved(self, path: Path) -> None:
        self._tell(f"Saved {path}")
        self.reveal(self.message)

    def _tell(self, text: str) -> None:
        self.say(text, self.quantities.warnings, self.quantities.notes)
