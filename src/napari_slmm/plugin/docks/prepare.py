"""The dock that makes a scan fit to unmix: frames, motion, the MRI's place and the brain mask."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import napari
from magicgui.widgets import Select

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import texts
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import frames_named
from napari_slmm.plugin.controls import actions, choices, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.exports import copy_script
from napari_slmm.plugin.controls.previews import add_scan, preview
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import is_input
from napari_slmm.plugin.display.result_layers import borders_layer
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.viewer import make_room, show_layers
from napari_slmm.reporting import plots


class Prepare(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.scan = choices.ScanChoice(self.scene)
        self.dropped = fields.text_field(
            "Drop frames", "Frames to leave out, from 1", "such as 3, 17"
        )
        self.check = self.button("Check frames", "Look for faulty frames", self._check)
        self.drop = self.button("Drop", "Add a copy without these frames", self._drop)
        self.realign = self.button("Realign", "Add a copy without the head's motion", self._realign)
        self.mri = choices.RoleChoice(
            self.scene, "mri", "MRI", "The T1, or other anatomical image, to register"
        )
        self._entries: list[tuple[str, Any]] = []
        self.along = Select(
            label="Moves with it",
            choices=lambda _: self._entries,
            tooltip="The masks and maps that were made on the MRI. Hold Ctrl to choose several",
        )
        self.along.max_height = 76
        self.register = self.button("Register MRI", "Move the MRI onto the scan", self._register)
        self.segment = self.button("Segment T1", "Show its regions' borders over it", self._segment)
        self.brain = self.button("Find the brain", "Outline the automatic mask", self._find_brain)
        self.plot = self.new_plot(200)
        self.save = self.button(
            "Save\u2026", "Save the realigned scan, the moved images and the labels", self._save
        )
        self.script = self.button("Copy as script", "Copy the Python for what was done", self._copy)
        self._frames_form = fields.form(self.scan, self.dropped)
        self._mri_form = fields.form(self.mri, self.along)
        self.stack(
            self._frames_form,
            fields.row(self.check, self.drop, self.realign),
            self._mri_form,
            fields.row(self.register, self.segment, self.brain),
            self.message,
            self.plot,
        )
        self.append(fields.row(self.save, self.script))
        self._plotted: Step | None = None
        self.refresh()

    @property
    def _done(self) -> dict[str, Step]:
        return self.scene.record.prepared

    def refresh(self) -> None:
        self.scan.refresh()
        self.mri.refresh(self.scene.subject.roles)
        others = [
            layer
            for layer in choices.volume_layers(self.scene)
            if is_input(layer) and layer is not self.mri.value and layer.ndim == 3
        ]
        entries = choices.named(others)
        if entries != self._entries:
            known, ticked = self.along.choices, self.along.value
            for self._entries in ([], entries):
                self.along.reset_choices()
            self.along.value = [
                one
                for one in others
                if (one in ticked if one in known else self.scene.subject.moves_with_mri(one))
            ]
        self.along.visible = bool(others)
        self.script.enabled = bool(self._done) and self.job is None
        self.save.enabled = self.script.enabled and bool(
            {"realign", "register", "segment"} & set(self._done)
        )
        step = self._done.get("realign")
        if step is not self._plotted:
            self._plotted, done = step, step.value if step else None
            self.plot.paint(
                done and partial(plots.plot_motion, motion=done.motion, timing=done.scan.timing)
            )

    def _check(self) -> None:
        def finish(findings: list[Any]) -> None:
            self._done[step.function] = step
            self.scene.warn("frames", [finding.message for finding in findings])
            self.say("" if findings else "Nothing is wrong with the frames.")

        step = Step("check_frames", {"scan": self.scan.read()})
        self.start(step.run, finish)

    def _drop(self) -> None:
        scan = self.scan.read()
        numbers = Settings(
            drop_frames=(parsing.whole_numbers(self.dropped.value, self.dropped.label) or ())
        ).drop_frames
        if not numbers:
            raise InputError("Type the numbers of the frames to drop.")

        def tell(kept: Scan) -> None:
            self._done["check_frames"] = Step("check_frames", {"scan": kept})
            self.scene.warn("frames", ())
            self.say(
                f"Left out {frames_named(kept.past.dropped)}. The next steps will use the copy."
            )

        add_scan(self, self.scan.value, "fewer frames", lambda: scan.without_frames(numbers), tell)

    def _realign(self) -> None:
        def tell(scan: Scan) -> None:
            self._done[step.function], done = step, step.value
            self.scene.record.warnings.pop("frames", None)
            self.scene.warn("motion", done.warnings)
            self.say(f"{done.note} The next steps will use the copy.")
            self.reveal(self.plot)

        numbers = list(parsing.whole_numbers(self.dropped.value, self.dropped.label) or ()) or None
        step = Step("realign", {"scan": self.scan.read(), "drop_frames": numbers})
        add_scan(self, self.scan.value, "realigned", lambda: step.run().scan, tell)

    def _register(self) -> None:
        self.scan.read()
        if self.mri.value is None:
            raise InputError("Open the subject's MRI first.")
        actions.register(self, [self.mri.value, *self.along.value], self._outline_mri)

    def _outline_mri(self) -> None:
        found, grid = self._done[actions.REGISTRATION].value, self.scan.read().grid

        def work() -> LayerData:
            from napari_slmm.preparation.mri.fitting import bright_parts

            return _outline(
                Volume(bright_parts(found.images[0], grid), grid.affine, "MRI outlines")
            )

        def finish(outline: LayerData) -> Iterator[Any]:
            yield from self._show_outline(outline)
            advice = "Check that the white outlines follow the PET. The files are unchanged."
            self.say(f"{found.note} {advice}")

        self.start(work, finish)

    def _segment(self) -> None:
        """A later run finds the segmentation in the cache."""
        scene, tilt = self.scene, self.scene.tilt
        t1 = choices.read_mri(scene)
        if t1 is None:
            raise InputError("Open the subject's T1 first.")
        # A mask that was drawn on the scan says nothing of a T1 that lies elsewhere.
        lesion = scene.subject.roles["roi"]
        if (
            lesion is not None
            and scene.subject.has_unregistered_mri
            and not scene.subject.moves_with_mri(lesion)
        ):
            lesion = None
        step = Step(
            "segment",
            {"t1": t1, "roi": choices.read_volume(scene, lesion, scene.record.choices.roi_labels)},
        )

        def finish(borders: LayerData) -> Iterator[Any]:
            yield from make_room(scene)
            yield from show_layers(scene, [borders], is_outline=False)
            self._done[step.function] = step
            scene.warn(step.function, step.value.warnings)
            self.say(" ".join(f"{check.finding}." for check in step.value.checks))

        self.start(lambda: borders_layer(step.run().labels, tilt), finish)

    def _show_outline(self, outline: LayerData) -> Iterator[Any]:
        yield from make_room(self.scene, [self.scan.value])
        yield from show_layers(self.scene, [outline])
        self.scene.display.fit()

    def _find_brain(self) -> None:
        scan = self.scan.read()

        def work() -> tuple[LayerData, float, tuple[str, ...]]:
            from napari_slmm.pipeline.steps.prepare import prepare

            found = prepare(scan, SubjectImages(), Settings())
            warnings = texts(
                [one for one in found.messages.findings if one.code != "psf"], "warning"
            )
            outline = _outline(Volume(found.mask, scan.affine, "brain (automatic)"))
            return outline, found.mask.sum() * scan.grid.voxel_ml, warnings

        def finish(done: tuple[LayerData, float, tuple[str, ...]]) -> Iterator[Any]:
            yield from self._show_outline(done[0])
            self.scene.warn("brain", done[2])
            self.say(
                f"The brain holds {done[1]:.0f} mL. To mend it, paint, and choose it as Brain."
            )

        self.start(work, finish)

    def _save(self) -> None:
        done = {name: step.value for name, step in self._done.items()}
        folder = fields.folder(self.native, "Save in a new or empty folder")
        if not folder:
            return

        def work() -> None:
            if realigned := done.get("realign"):
                realigned.save(folder / f"{realigned.scan.name}_realigned.nii.gz")
            if registration := done.get("register"):
                registration.save(folder)
            if segmentation := done.get("segment"):
                segmentation.save(folder / "segmentation")

        self.start(work, lambda _: self.say(f"Saved in {folder}"))

    def _copy(self) -> None:
        copy_script(self, list(self._done.values()), self.say)


def _outline(mask: Volume) -> LayerData:
    data = preview(mask)
    data[1].update(colormap=["transparent", "white"], opacity=0.8)
    return data
