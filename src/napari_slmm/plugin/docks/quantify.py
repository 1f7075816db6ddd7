"""The dock that gives the numbers to publish."""

from functools import partial

import napari
from qtpy.QtWidgets import QApplication

from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS
from napari_slmm.plugin.controls import actions, choices, fields, requests
from napari_slmm.plugin.controls.dock import Dock, Messages
from napari_slmm.plugin.controls.exports import Exports
from napari_slmm.plugin.controls.fields import PathField
from napari_slmm.plugin.controls.forms import ModelFields, atlas_choice
from napari_slmm.plugin.controls.linked_tables import Findings
from napari_slmm.quantification.pvc import CORRECTIONS
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.zones import USUAL_RIM_RULE
from napari_slmm.reporting import fit_plots

# The tooltip and the placeholder of each of the models' options.
_OPTIONS = {
    "t_star": ("Where the line starts, or auto to choose it from the curves", "the usual"),
    "k2prime": ("The reference's washout, per minute", ""),
    "window": ("The window, such as 40 60", "the last third"),
    "delay": ("Of the brain after the blood", "fitted"),
    "blood_volume": ("A share of the region, such as 0.05", ""),
}


class Quantify(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        scene = self.scene
        self.subject, self.result = choices.SubjectChoice(scene), choices.ResultChoice(scene)
        self.kinetics = ModelFields(scene)
        self.pvc = fields.Choice(
            "Correction",
            "For partial volume. The geometric transfer matrix and none are there for comparison",
            [(title, key) for key, title in CORRECTIONS.items()],
        )
        self.atlas = atlas_choice(scene)
        self.atlas_names = PathField("Its names", "A table of the atlas's labels", "All (*)")
        self.sets = fields.NameField(
            "Sets", "Regions to take together, between commas. caudate+putamen is one", adds=True
        )
        self.reference_mask = choices.RoleChoice(
            scene, "reference", "Reference in", "A mask, or a label map, of its own", "the atlas"
        )
        self.model_options = {
            name: fields.text_field(requests.OPTION_LABELS[name], *texts)
            for name, texts in _OPTIONS.items()
        }
        self.blood_column = fields.text_field("Plasma column", "Its heading", "automatic")
        self.shells = fields.text_field("Shells (mm)", "Where each shell ends", "3 6")
        self.active_rim = fields.text_field(
            "Active rim",
            "What it exceeds: a value, or a factor on normal, nawm, mirror or core",
            USUAL_RIM_RULE,
        )
        self.norms = PathField(
            "Norms", "A study's norms.json: z scores, and SVCA", "Norms (*.json)"
        )
        self.covariates = fields.text_field("Covariates", "If the norms have any", "age=54, sex=F")
        plain = ("pvc", "sets", "blood_column", "shells", "active_rim", "covariates")
        self._bound = choices.Bound(
            scene,
            **{name: getattr(self, name) for name in plain} | self.model_options,
            atlas_names=self.atlas_names.text,
            norms=self.norms.text,
        )
        self._form = fields.form(self.subject, self.result, *self.kinetics.all)
        self._options = fields.form(self.pvc, self.atlas, self.atlas_names, self.sets)
        self._options.extend([self.reference_mask, self.blood_column, *self.model_options.values()])
        self._options.extend([self.shells, self.active_rim, self.norms, self.covariates])
        self.findings, self.exports, self.notes = Findings(self), Exports(self), Messages()
        self.blood_plot = self.new_plot(300)
        self.run = self.button(
            "Quantify",
            "Map the binding, and list lesions and regions",
            lambda: actions.quantify(self),
        )
        self.methods = self.button(
            "Copy methods", "Copy a paragraph for a paper, with its citations", self._copy_methods
        )
        self.stack(self._form, fields.folded("Options", self._options), self.message)
        self.stack(*self.findings.parts, self.notes, self.blood_plot)
        self.append(fields.row(self.exports.report, self.methods, self.exports.script))
        self.append(fields.row(self.run, self.exports.save))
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
        self.blood_column.visible = model.name in PLASMA_MODELS
        self.reference_mask.visible = model.name not in PLASMA_MODELS
        self.covariates.visible = self.norms.path is not None
        for name, field in self.model_options.items():
            field.visible = name in model.options
        hints = {
            "k2prime": "left out" if model.name == "logan" else "estimated",
            "blood_volume": "left in" if model.has_map else "fitted",
        }
        for name, hint in hints.items():
            self.model_options[name].native.setPlaceholderText(hint)
        self.methods.enabled = tables is not None and self.job is None
        if self.findings.refresh():
            self._describe(tables.quantities if tables else None)

    def _describe(self, found: Quantities | None) -> None:
        self.notes.say(notes=found.notes if found else ())
        painter = None
        if found and found.blood:
            painter = partial(
                fit_plots.plot_blood, blood=found.blood, units=found.units, is_wide=False
            )
        self.blood_plot.paint(painter)

    def _copy_methods(self) -> None:
        QApplication.clipboard().setText(self.quantities.methods)
        self.say("The paragraph of methods is on the clipboard.")
