"""The dock for step 3, which also runs alone."""

from typing import Any

import napari
from matplotlib.figure import Figure

from napari_slmm.core import parsing
from napari_slmm.core.progress import Progress
from napari_slmm.core.result import Result
from napari_slmm.core.settings import METHODS, SETTING_OPTIONS, STARTS, Settings
from napari_slmm.io.saved.documents import load_settings
from napari_slmm.plugin.controls import actions, choices, fields, requests, settings_form
from napari_slmm.plugin.controls.choices import Offer
from napari_slmm.plugin.controls.dock import Dock, MessageLabel, StaleMark
from napari_slmm.plugin.controls.exports import Exports
from napari_slmm.plugin.controls.forms import Inputs
from napari_slmm.plugin.steps import Step
from napari_slmm.reporting import plots


class Unmixing(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.inputs = Inputs(self.scene)
        self.method = fields.Choice(
            "Method", "slmm, or one that the paper compares it with", [(m, m) for m in METHODS]
        )
        self.basis, self.start_from = Offer(self.scene, "basis"), Offer(self.scene, "start")
        self.inputs.form.extend([self.method, self.basis, self.start_from])
        self.settings = settings_form.SettingsForm(settings_form.ALL)
        self.save_settings = self.button(
            "Save\u2026", "Save these settings, as for slmm batch", self._save_settings
        )
        self.load_settings = self.button(
            "Load\u2026", "Fill the form from saved settings", self._load_settings
        )
        self.settings.form.append(
            fields.row(self.save_settings, self.load_settings, label="Settings")
        )
        self.result = choices.ResultChoice(self.scene)
        self.stale = StaleMark()
        self.notes = MessageLabel()
        self.plot = self.new_plot(190)
        self.exports = exports = Exports(self)
        self.run = self.button("Unmix", "Unmix the scan, and add the result as layers", self._run)
        advanced = fields.folded("Advanced", self.settings.form)
        self.stack(self.inputs.form, advanced, self.message, self.result, self.stale)
        self.stack(self.notes, self.plot)
        self.append(fields.row(exports.report, exports.derive, exports.script))
        self.append(fields.row(self.run, exports.maps, exports.save))
        self._live: list[Progress] = []
        self._shown: Result | None = None
        self._bound = choices.BoundFields(self.scene, method=self.method)
        for field in self.settings.fields.values():
            field.changed.connect(lambda: self.scene.choose(settings=self.settings.entries))
        self.refresh()

    def forget(self) -> None:
        super().forget()
        self._describe(None)

    def refresh(self) -> None:
        for part in (self.inputs, self._bound, self.result, self.exports):
            part.refresh()
        self.settings.fill(self.scene.record.choices.settings)
        for offer in (self.basis, self.start_from):
            offer.refresh()
            offer.visible = len(offer.choices) > 1 and self.method.value not in STARTS
        self.basis.enabled = not self.start_from.value
        self.stale.mark(requests.out_of_date(requests.changed_since_unmixing(self.scene)))
        if self.job is None and self.scene.subject.result is not self._shown:
            self._describe(self.scene.subject.result)

    def on_progress(self, reports: list[Progress]) -> None:
        if new := [report for report in reports if report.objective is not None]:
            self._live += new
            values, last = [report.objective or 0 for report in self._live], new[-1].iteration or 0
            self.plot.paint(lambda figure: plots.plot_objective(figure.subplots(), values, last))
            self._shown = None

    def _run(self) -> None:
        self._live = []
        actions.unmix(self, lambda: self.reveal(self.plot))

    def _describe(self, result: Result | None) -> None:
        self._shown = result
        self.plot.paint((lambda figure: _plot_result(figure, result)) if result else None)
        if result is None:
            self.notes.say()
            return
        self.settings.hint(result.settings)
        volume = result.figures.specific_ml
        self.notes.say(f"Specific binding fills {volume:.1f} mL.", notes=result.notes)

    def _save_settings(self) -> None:
        values: dict[str, Any] = {}
        steps = list(requests.earlier_step(self.scene).values())
        for step in steps:
            steps += [inner for inner in step.arguments.values() if isinstance(inner, Step)]
            values |= {k: v for k, v in step.arguments.items() if k in settings_form.ALL}
        values |= self.settings.read()
        settings = Settings(
            method=self.method.value,
            preset=self.inputs.preset.value,
            fwhm=parsing.widths(self.inputs.fwhm.value, SETTING_OPTIONS["fwhm"].title),
            **values,
        )
        path = self.file_to_save("Save the settings", "settings.json", "Settings (*.json)")
        if path:
            self.say(f"Saved {settings.save(path, overwrite=True)}")

    def _load_settings(self) -> None:
        if path := fields.file_to_open(self.native, "Load settings", "Settings (*.json)"):
            self.scene.choose(**settings_form.as_choices(load_settings(path).to_dict()))


def _plot_result(figure: Figure, result: Result) -> None:
    factors, objective = figure.subplots(1, 2, width_ratios=[5, 2])
    plots.plot_result_factors(factors, result)
    plots.plot_objective(objective, result.objective, result.iterations)
    objective.set_yticks([])
