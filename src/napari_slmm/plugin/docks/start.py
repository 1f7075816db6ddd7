"""The short way: from a subject's files to its tables, with one button."""

import napari
from magicgui.widgets import CheckBox
from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from napari_slmm.core.errors import InputError
from napari_slmm.kinetics.models import PLASMA_MODELS
from napari_slmm.pipeline.analysis import can_be_realigned
from napari_slmm.plugin.controls import actions, choices, fields, requests
from napari_slmm.plugin.controls.choices import RoleList
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.forms import ModelFields, hint_psf, psf_field
from napari_slmm.plugin.files.reader import open_in
from napari_slmm.plugin.subjects import Subject

_GREETING = "Drop a PET scan here, with its MRI, lesion and blood, or a subject's folder."


class StartDock(Dock):
    finished = Signal()

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        scene = self.scene
        self.subject, self.roles = choices.SubjectChoice(scene), RoleList(scene)
        self.files = self.button(
            "Open files\u2026", "A scan, and what goes with it", self._ask_files
        )
        self.folder = self.button(
            "Open a folder\u2026", "A subject's files, a DICOM series or a result", self._ask_folder
        )
        self.give = self.button("Give", "If these files are that subject's after all", self._give)
        self.realigns = CheckBox(text="Correct motion", tooltip="A still head is left untouched")
        self.registers = CheckBox(
            text="Register the MRI", tooltip="With all that does not lie on the scan's own grid"
        )
        self.segments = CheckBox(
            text="Segment the T1", tooltip="The first time, this downloads brainchop's network"
        )
        self.mni = CheckBox(text="MNI space", tooltip="Save the maps on the template's grid too")
        self.fwhm, self.kinetics = psf_field(), ModelFields(scene)
        self._bound = choices.BoundFields(
            scene,
            fwhm=self.fwhm,
            realigns=self.realigns,
            registers=self.registers,
            segments=self.segments,
            mni=self.mni,
        )
        self.hint = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self._subject_form = fields.form(self.subject)
        self._form = fields.form(self.fwhm, *self.kinetics.all)
        self._steps = fields.row(self.realigns, self.registers)
        self.stack(self._subject_form, fields.row(self.files, self.folder), self.hint, self.roles)
        self.stack(
            self.give, self._steps, fields.row(self.segments, self.mni), self._form, self.message
        )
        self.run = self.button("Analyse", "Prepare, unmix and quantify", self._run)
        self.append(self.run)
        self.refresh()

    def refresh(self) -> None:
        roles, other = self.scene.subject.roles, self._other_subject()
        for part in (self.subject, self.roles, self.kinetics, self._bound):
            part.refresh()
        hint_psf(self.fwhm, self.scene)
        self._form.visible = self._steps.visible = roles["scan"] is not None
        self.registers.visible = self.scene.subject.has_unregistered_mri
        self.segments.visible = roles["scan"] is not None and requests.can_segment(self.scene)
        self.mni.visible = roles["scan"] is not None and requests.can_normalise(self.scene)
        self.give.visible = other is not None
        hint = _GREETING if roles["scan"] is None else "Check what each was taken for."
        if self.scene.subject.choice("blood") and self.kinetics.model.value not in PLASMA_MODELS:
            hint += " There is blood too, which a model of VT or Ki would use."
        if other:
            hint = f"By their paths, these are not of {other.name}. Drop their own scan here."
            self.give.text = f"Give them to {other.name}"
        self.hint.setText(hint)

    def _other_subject(self) -> Subject | None:
        """The last one with a scan, if the subject on show has files and no scan."""
        scene = self.scene
        others = [one for one in scene.subjects if one.scans]
        has_scan = scene.subject.scans or scene.subject.has_static_scan
        return others[-1] if others and scene.layers and not has_scan else None

    def _give(self) -> None:
        if other := self._other_subject():
            own = self.scene.subject
            self.scene.show(other)
            self.scene.adopt(list(own.layers))

    def _ask_files(self) -> None:
        open_in(self.viewer, fields.files_to_open(self.native, "Open a scan, and its images"))

    def _ask_folder(self) -> None:
        folder = fields.folder(self.native, "Open a folder")
        open_in(self.viewer, [folder] if folder else [])

    def _run(self) -> None:
        scene, own = self.scene, self.scene.record.choices
        scan = choices.read_scan(scene)
        if scan.timing is None and scan.n_frames > 1:
            raise InputError("The scan has no frame timing. Give it under Timing.")
        # So that the other docks show, and repeat, what is done. A start has settled this itself.
        if "start" not in requests.earlier_step(scene):
            settings = {name: one for name, one in own.settings.items() if name != "realign"}
            realigns = own.realigns and can_be_realigned(scan)
            scene.choose(settings=settings | ({"realign": True} if realigns else {}))
        run = scene.subject.run
        is_unmixed = run and run.made_from and not requests.differs_from_run(scene)
        if is_unmixed and not (own.registers and scene.subject.has_unregistered_mri):
            actions.quantify(self, self.finished.emit)
        else:
            actions.analyse(self, self.finished.emit)
