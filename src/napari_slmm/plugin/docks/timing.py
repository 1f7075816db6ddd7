"""The dock in which frame times are typed or picked, decay is corrected, and sides are flipped."""

from dataclasses import replace
from itertools import groupby
from typing import Any

import napari

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.io.loading import read_timing, retimed
from napari_slmm.plugin.controls import choices, fields
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.previews import add_scan
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.origin import KEY, Origin, origin_of

_FLIPS = {
    "left and right": "x",
    "front and back": "y",
    "top and bottom": "z",
    "prone, for supine": "xy",
    "feet first, for head first": "xz",
    "feet first and prone": "yz",
}


class FrameTiming(Dock):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.scan = choices.ScanChoice(self.scene)
        self.schedule = fields.text_field(
            "Frames (s)",
            "Counts times durations, in seconds unless you write min",
            "6x10, 8x30, 4x60",
        )
        self.first_start = fields.text_field(
            "First start (s)", "When frame 1 starts, in seconds", "0"
        )
        self.apply = self.button("Apply", "Give the scan these back-to-back frames", self._apply)
        self.pick = self.button(
            "From file\u2026", "Take the frames from a JSON, SIF, CSV or TSV file", self._pick
        )
        self.half_life = fields.text_field(
            "Half-life (s)", "The radionuclide's half-life, in seconds"
        )
        self.correct = self.button(
            "Correct for decay", "Add a copy that is corrected to time zero", self._correct
        )
        self._frames_form = fields.form(
            self.scan, self.schedule, self.first_start, fields.row(self.apply, self.pick)
        )
        self._decay_form = fields.form(self.half_life, self.correct)
        self.axes = fields.Choice(
            "Turn over", "For a file that does not record how the head lay", _FLIPS.items()
        )
        self.flip = self.button("Flip", "Add a copy that is turned over so", self._flip)
        self._flip_form = fields.form(self.axes, self.flip)
        self.stack(self._frames_form, self.message, self._decay_form, self._flip_form)
        self._described: Any = ...
        self.refresh()

    def refresh(self) -> None:
        self.scan.refresh()
        origin = None if self.scan.value is None else origin_of(self.scan.value)
        scan = origin.scan if origin else None
        if (self.scan.value, scan) == self._described:
            return
        self._described = (self.scan.value, scan)
        timing = scan.timing if scan else None
        self.schedule.value = _schedule(timing) if timing else ""
        self.first_start.value = f"{timing.frame_start[0]:g}" if timing else ""
        self.half_life.value = f"{scan.half_life:g}" if scan and scan.half_life else ""
        self._decay_form.visible = bool(scan and timing and not scan.decay_corrected)
        if scan and timing:
            self.say(_summary(scan, timing))
        else:
            self.say(
                "Open a dynamic PET scan."
                if self.scan.value is None
                else "This scan has no timing."
            )

    def _apply(self) -> None:
        start = parsing.number(self.first_start.value, self.first_start.label) or 0.0
        self._keep(self.scan.read().with_timing(Timing.parse(self.schedule.value, start)))

    def _pick(self) -> None:
        scan = self.scan.read()
        path = fields.file_to_open(
            self.native, "Frame timing", "Timing (*.json *.sif *.csv *.tsv *.txt *.tac);;All (*)"
        )
        if path:
            found = read_timing(path)
            if found.timing is None:
                raise InputError(f"{path} holds no frame timing.")
            self._keep(retimed(scan, found))

    def _keep(self, scan: Scan) -> None:
        layer = self.scan.value
        origin = origin_of(layer)
        if origin is None or (origin.grid is not scan.grid and not origin.grid.matches(scan.grid)):
            # With nothing as `shown`, the scan is read from the layer anew each time.
            origin = Origin(
                scan.grid,
                geometry.tilted_like(scan.grid, origin.tilt if origin else self.scene.tilt),
                None,
            )
        layer.metadata[KEY] = replace(origin, scan=scan)
        self.scene.display.refresh()
        self.scene.assign("scan", layer)

    def _correct(self) -> None:
        scan = self.scan.read()
        half_life = parsing.numbers(self.half_life.value, "Half-life (s)") or ()
        if len(half_life) != 1:
            raise InputError("Give the half-life in seconds, as one number.")
        add_scan(self, self.scan.value, "decay-corrected", lambda: scan.correct_decay(half_life[0]))

    def _flip(self) -> None:
        scan, axes = self.scan.read(), self.axes.value
        add_scan(self, self.scan.value, "flipped", lambda: scan.mirrored(axes))


def _schedule(timing: Timing) -> str:
    return ", ".join(
        f"{len(list(run))}x{length:g}" for length, run in groupby(timing.frame_duration)
    )


def _summary(scan: Scan, timing: Timing) -> str:
    gaps = (timing.frame_start[1:] - timing.frame_end[:-1] > 1).sum()
    decay = {
        True: " It is corrected for decay.",
        None: " Its file does not say whether it is corrected for decay.",
    }
    return (
        f"{len(timing)} frames, from {timing.frame_start[0]:g} to {timing.frame_end[-1]:g} s."
        + (f" It has {gaps} gap(s), which Apply would close." if gaps else "")
        + decay.get(scan.decay_corrected, "")
    )
