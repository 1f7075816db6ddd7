"""The dock that gives the numbers to publish."""

from functools import partial

import napari
from qtpy.QtWidgets import QApplication

from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS
from napari_slmm.plugin.controls import actions, choices, fields, requests
from napari_slmm.plugin.controls.dock import Dock, MessageLabel
from napari_slmm.plugin.controls.exports import Exports
from napari_slmm.plugin.controls.fields import PathField
from napari_slmm.plugin.controls.forms import ModelFields, atlas_choice
from napari_slmm.plugin.controls.linked_tables import Findings
from napari_slmm.plugin.controls.tables import TextTable
from napari_slmm.plugin.typed_options import TYPED_OPTIONS
from napari_slmm.quantification.pvc.methods import PVC_METHODS
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.reporting import fit_plots
from napari_slmm.reporting.tables import blood_table


class Quantify(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        scene = self.scene
        self.subject = choices.SubjectChoice(scene)
        self.result = choices.ResultChoice(scene)
        self.kinetics = ModelFields(scene)
        declared = TYPED_OPTIONS
        methods = [(one.title, name) for name, one in PVC_METHODS.items()]
        self.pvc = fields.Choice(declared["pvc"].title, declared["pvc"].help, methods)
        self.atlas = atlas_choice(scene)
        self.sets = fields.NameField(declared["sets"].title, declared["sets"].help, adds=True)
        self.reference_mask = choices.RoleChoice(
            scene, "reference", "Reference in", "A mask, or a label map, of its own", "the atlas"
        )
        self.fields = {
            name: fields.field_for(option)
            for name, option in declared.items()
            if name not in ("model", "blood", "pvc", "sets")
        }
        texts = {
            name: one.text if isinstance(one, PathField) else one
            for name, one in self.fields.items()
        }
        self._bound = choices.BoundFields(scene, pvc=self.pvc, sets=self.sets, **texts)
        self._form = fields.form(self.subject, self.result, *self.kinetics.all)
        self._options = fields.form(self.pvc, self.atlas, self.sets, self.reference_mask)
        self._options.extend(self.fields.values())
        self.findings, self.exports, self.notes = Findings(self), Exports(self), MessageLabel()
        self.blood_plot = self.new_plot(420)
        self.blood_table = TextTable("The series of the blood that were read", 8)
        self.run = self.button(
            "Quantify",
            "Map the binding, and list lesions and regions",
            lambda: actions.quantify(self),
        )
        self.methods = self.button(
            "Copy methods", "Copy a paragraph for a paper, with its citations", self._copy_methods
        )
        self.stack(self._form, fields.folded("Options", self._options), self.message)
        self.stack(self.findings.room, self.notes, self.blood_table, self.blood_plot)
        self.append(fields.row(self.exports.report, self.methods, self.exports.script))
        self.append(fields.row(self.run, self.exports.maps, self.exports.save))
        self.refresh()

    @property
    def quantities(self) -> Quantities:
        assert self.scene.subject.tables is not None
        return self.scene.subject.tables.quantities

    def refresh(self) -> None:
        roles, tables = self.scene.subject.roles, self.scene.subject.tables
        for part in (self.subject, self.result, self.kinetics, self._bound, self.exports):
            part.refresh()
        for choice in (self.atlas, self.reference_mask):
            choice.refresh(roles)
        names, model = requests.region_names(self.scene), MODELS[self.kinetics.model.value]
        self.sets.offer(usual_sets(names), names, "the usual ones")
        self.reference_mask.visible = model.name not in PLASMA_MODELS
        for name, field in self.fields.items():
            field.visible = requests.applies(name, self.scene.subject)
        hints = {
            "k2prime": "left out" if model.name == "logan" else "estimated",
            "blood_volume": "left in" if model.has_map else "fitted",
        }
        for name, hint in hints.items():
            self.fields[name].native.setPlaceholderText(hint)
        self.methods.enabled = tables is not None and self.job is None
        if self.findings.refresh():
            self._describe(tables.quantities if tables else None)

    def _describe(self, found: Quantities | None) -> None:
        self.notes.say(notes=list(filter(None, (found.maps_differ, *found.notes))) if found else ())
        self.blood_table.show_rows(blood_table(found.blood_series if found else ()))
        painter = None
        if found and found.blood:
            painter = partial(
                fit_plots.plot_blood, blood=found.blood, units=found.units, is_wide=False
            )
        self.blood_plot.paint(painter)

    def _copy_methods(self) -> None:
        QApplication.clipboard().setText(self.quantities.methods)
        self.say("The paragraph of methods is on the clipboard.")
