"""The short way: from a subject's files to its tables, with one button."""

from typing import Any

import napari
from magicgui.widgets import CheckBox
from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from napari_slmm.core.errors import InputError
from napari_slmm.plugin.controls import actions, choices, fields, requests
from napari_slmm.plugin.controls.choices import RoleList
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.forms import ModelFields, hint_at_psf, psf_field
from napari_slmm.plugin.display.origin import is_input, origin_of, scan_in
from napari_slmm.plugin.files.reader import open_in
from napari_slmm.plugin.subjects import Subject, is_volume

_GREETING = "Drop a PET scan here, with its MRI, labels and lesion, or a BIDS subject's folder."


class Start(Dock):
    finished = Signal()

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        scene = self.scene
        self.subject, self.roles = choices.SubjectChoice(scene), RoleList(scene)
        self.files = self.button(
            "Open files\u2026", "A scan, and what goes with it", self._ask_files
        )
        self.folder = self.button(
            "Open a folder\u2026", "A BIDS subject, a DICOM series or a result", self._ask_folder
        )
        self.give = self.button("Give", "If these files are that subject's after all", self._give)
        self.realigns = CheckBox(text="Correct motion", tooltip="A still head is left untouched")
        self.registers = CheckBox(
            text="Register the MRI", tooltip="With all that does not lie on the scan's own grid"
        )
        self.fwhm, self.kinetics = psf_field(), ModelFields(scene)
        self._bound = choices.Bound(
            scene, fwhm=self.fwhm, realigns=self.realigns, registers=self.registers
        )
        self.hint = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self._subject_form = fields.form(self.subject)
        self._form = fields.form(self.fwhm, *self.kinetics.all)
        self._steps = fields.row(self.realigns, self.registers)
        self.stack(self._subject_form, fields.row(self.files, self.folder), self.hint, self.roles)
        self.stack(self.give, self._steps, self._form, self.message)
        self.run = self.button("Analyse", "Prepare, unmix and quantify", self._run)
        self.append(self.run)
        self.refresh()

    def refresh(self) -> None:
        roles, other = self.scene.subject.roles, self._other_subject()
        for part in (self.subject, self.roles, self.kinetics, self._bound):
            part.refresh()
        hint_at_psf(self.fwhm, roles)
        self._form.visible = self._steps.visible = roles["scan"] is not None
        self.registers.visible = self._is_unregistered(roles["mri"])
        self.give.visible = other is not None
        hint = _GREETING if roles["scan"] is None else "Check what each was taken for."
        if other:
            hint = f"By their paths, these are not of {other.name}. Drop their own scan here."
            self.give.text = f"Give them to {other.name}"
        self.hint.setText(hint)

    def _other_subject(self) -> Subject | None:
        """The last one with a scan, if the subject on show has files and no scan."""
        scene = self.scene
        others = [one for one in scene.subjects if one.scans]
        return others[-1] if others and scene.layers and not scene.subject.scans else None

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

    def _is_unregistered(self, mri: Any) -> bool:
        origin = None if mri is None else origin_of(mri)
        is_moved = origin and origin.volume and origin.volume.registered is not None
        return mri is not None and not is_moved and not actions.lies_on_scan(self.scene, mri)

    def _run(self) -> None:
        scene, mri = self.scene, self.scene.subject.roles["mri"]
        if choices.read_scan(scene).timing is None:
            raise InputError("The scan has no frame timing. Give it under Timing.")
        # A slip in these would otherwise show only after the long steps.
        requests.quantifying_arguments(scene)
        requests.unmixing_step(scene)
        if not (scene.record.choices.registers and self._is_unregistered(mri)):
            self._unmix()
            return
        others = [
            one for one in scene.layers if is_volume(one) and is_input(one) and one is not mri
        ]
        along = [one for one in others if one.ndim == 3 and not actions.lies_on_scan(scene, one)]
        actions.register(self, [mri, *along], self._unmix)

    def _unmix(self) -> None:
        scene, own = self.scene, self.scene.record.choices
        scan = scan_in(scene.subject.roles["scan"])
        can_move = scan is None or (scan.past.motion is None and min(scan.grid.shape) > 1)
        settings = {name: one for name, one in own.settings.items() if name != "realign"}
        # A start has settled how the scan is prepared.
        if "start" not in requests.earlier_step(scene):
            scene.choose(
                settings=settings | ({"realign": True} if own.realigns and can_move else {})
            )
        run = scene.subject.run
        if run and run.made_from and not requests.changed_since_unmixing(scene):
            self._quantify()
        else:
            actions.unmix(self, self._quantify)

    def _quantify(self) -> None:
        actions.quantify(self, self.finished.emit)
