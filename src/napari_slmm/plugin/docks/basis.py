"""The dock for step 1."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import FileEdit

from napari_slmm.core import parsing
from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.plugin.controls import fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.forms import Inputs
from napari_slmm.plugin.controls.previews import preview
from napari_slmm.plugin.controls.settings_form import SettingsForm
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.viewer import show_layers
from napari_slmm.reporting.plots import plot_basis

_SOURCES = {
    "the scan": "learn_basis",
    "a simulation": "simulate_basis",
    "a table of TACs": "basis_from_curves",
    "a saved basis": "load_basis",
}


class BasisLearning(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.inputs = Inputs(self.scene)
        self.source = fields.Choice(
            "Learn from", "Where the learning TACs come from", _SOURCES.items()
        )
        self.rates: dict[str, Any] = {
            "k3": fields.text_field(
                "k3 (1/min)", "The lowest and highest k3, per minute", value="0.08 0.22"
            ),
            "k4": fields.text_field(
                "k4 (1/min)", "One k4, or its lowest and highest, per minute", value="0.04"
            ),
            "k1": fields.text_field("K1 (1/min)", "K1 in mL/mL per minute", value="0.16"),
            "k2": fields.text_field("k2 (1/min)", "k2 per minute", value="0.13"),
        }
        self.blood = FileEdit(
            label="Blood",
            tooltip="A table of plasma activity against time. Empty for the built-in input",
        )
        self.blood_column = fields.text_field(
            "Plasma column",
            "The heading of the activity in plasma, if it is not plain",
            "automatic",
        )
        self.file = FileEdit(
            label="File", tooltip="A table with a column per TAC, or a saved basis"
        )
        self.settings = SettingsForm(["n_components", "nominal_rule"])
        self.inputs.form.extend(
            [self.source, *self.rates.values(), self.blood, self.blood_column, self.file]
        )
        self.plot = self.new_plot(290)
        self.run = self.button("Learn basis", "Find the nominal TAC and its components", self._run)
        self.save = self.button(
            "Save\u2026", "Save the basis, to use it on other scans", self._save
        )
        advanced = fields.folded("Advanced", self.settings.form)
        self.stack(self.inputs.form, advanced, self.message, self.plot)
        self.append(fields.row(self.run, self.save))
        self._shown: Step | None = None
        self.source.changed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        self.inputs.refresh()
        for field in (*self.rates.values(), self.blood, self.blood_column):
            field.visible = self.source.value == "simulate_basis"
        self.file.visible = self.source.value in ("basis_from_curves", "load_basis")
        self.save.enabled = self.job is None and self.scene.record.basis is not None
        if self.scene.record.basis is not self._shown:
            self._describe(self.scene.record.basis)

    def _arguments(self) -> dict[str, Any]:
        source, options = self.source.value, self.settings.read()
        if source == "learn_basis":
            return self.inputs.read() | options
        if source == "simulate_basis":
            rates: dict[str, Any] = {
                name: (parsing.numbers(field.value, field.label) or ())
                for name, field in self.rates.items()
            }
            if [len(rates[name]) for name in ("k1", "k2")] != [1, 1] or len(rates["k4"]) not in (
                1,
                2,
            ):
                raise InputError("K1 and k2 take one number each, and k4 one or two.")
            rates |= {"k1": rates["k1"][0], "k2": rates["k2"][0]}
            return {
                "timing": self.inputs.scan.read(),
                **rates,
                "blood": _path(self.blood),
                "blood_column": self.blood_column.value.strip() or None,
                **options,
            }
        path = _path(self.file)
        if path is None:
            raise InputError("Choose the file first.")
        return {"path": path} if source == "load_basis" else {"curves": path, **options}

    def _run(self) -> None:
        step = Step(self.source.value, self._arguments())
        self.start(step.run, lambda basis: self._show(step, basis))

    def _show(self, step: Step, basis: Basis) -> Iterator[Any]:
        if basis.origin == "search" and basis.region and not basis.is_empty:
            yield from show_layers(self.scene, [preview(basis.region)])
        self.scene.record.basis, self.scene.record.start = step, None
        self.scene.warn("basis", basis.warnings)
        self.scene.choose(use_basis=True)
        self.reveal(self.message if basis.is_empty else self.plot)

    def _describe(self, step: Step | None) -> None:
        self._shown = step
        if step is None or step.value.is_empty:
            self.plot.paint(None)
            self.say(notes=step.value.notes if step else ())
            return
        basis, scan = step.value, step.arguments.get("scan")
        fraction = basis.explained_variance[: basis.components.shape[1]].sum()
        summary = f"The basis explains {fraction:.0%} of the variance. The next steps will use it."
        self.say(summary, notes=basis.notes)
        self.plot.paint(lambda figure: plot_basis(figure, basis, scan.units if scan else None))

    def _save(self) -> None:
        assert self.scene.record.basis is not None
        path = self.file_to_save("Save the basis", "basis.json", "Basis (*.json)")
        if path:
            self.say(f"Saved {self.scene.record.basis.value.save(path, overwrite=True)}")


def _path(field: FileEdit) -> Path | None:
    return Path(field.value).absolute() if field.line_edit.value.strip() not in ("", ".") else None
