"""The buttons that take the subject's result and tables onward, the same in every dock."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_data_path
from qtpy.QtWidgets import QApplication

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.io.atomic import is_empty
from napari_slmm.io.saved.result_folder import is_result_folder, is_static_folder
from napari_slmm.pipeline.derive import derive
from napari_slmm.pipeline.save import save_result, save_static
from napari_slmm.pipeline.write_report import write_report
from napari_slmm.plugin.controls import actions, choices, fields, requests
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.controls.side_by_side import SideBySide, unmixed_cells
from napari_slmm.plugin.display.geometry import voxel_at
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import origin_of, results_in, short_name
from napari_slmm.plugin.display.result_layers import derived_layers
from napari_slmm.plugin.steps import Script, Step, step_of
from napari_slmm.plugin.viewer import make_room, raise_outlines
from napari_slmm.reporting.figure import save_figure
from napari_slmm.reporting.report import maps_figure


class Exports:
    def __init__(self, dock: Dock) -> None:
        self._dock, self._scene = dock, dock.scene
        self.save = dock.button(
            "Save\u2026",
            "Write the result, its tables and its report, and the derived images if they are shown",
            self._save,
        )
        self.report = dock.button("Report\u2026", "Write one HTML page", self._report)
        self.derive = dock.button(
            "Derived images",
            "Add the corrected and specific scans, labels and reference region",
            self._derive,
        )
        self.maps = dock.button(
            "All maps",
            "Each abundance, B and the residual side by side, over the MRI",
            self._open_maps,
        )
        self.side_window: SideBySide | None = None
        self.script = dock.button("Copy as script", "Copy the Python that repeats this", self._copy)

    def refresh(self) -> None:
        subject, is_idle = self._scene.subject, self._dock.job is None
        for button in (self.save, self.report, self.script):
            button.enabled = is_idle and bool(subject.result or subject.tables)
        self.derive.enabled = self.maps.enabled = is_idle and subject.result is not None

    @property
    def _result(self) -> Result:
        assert self._scene.subject.result is not None
        return self._scene.subject.result

    @property
    def _has_derived_layers(self) -> bool:
        origins = filter(None, map(origin_of, self._scene.layers))
        return any(one.result is self._result and one.role == "corrected scan" for one in origins)

    @property
    def _ending(self) -> str:
        """Of a file's name: the run's."""
        result = self._scene.subject.result
        name = short_name(results_in(self._scene.layers)[result]) if result else "SUVR"
        return re.sub(r"[^\w+-]+", "_", name)

    def _save(self) -> None:
        dock, result = self._dock, self._scene.subject.result
        offered = self._scene.subject.path_for(self._ending)
        title = f"Save in an empty folder, or as {offered.name} in any other"
        folder = fields.folder(dock.native, title, offered.parent) if self._may_write() else None
        if folder is None:
            return
        if not (_holds_analysis(folder) or is_empty(folder)):
            folder /= offered.name
        overwrite = _holds_analysis(folder)
        if overwrite and not fields.agrees(dock.native, "Save", f"Replace the result in {folder}?"):
            return
        save = partial(save_static, folder=folder)
        if result:
            save = partial(save_result, result, folder, derived=self._has_derived_layers)
        self._write(lambda shown: save(overwrite=overwrite, with_report=True, **shown))

    def _report(self) -> None:
        result, name = self._scene.subject.result, f"{self._ending}.html"
        if not self._may_write():
            return
        if path := self._dock.file_to_save("Save the report", name, "HTML (*.html)"):
            self._write(
                lambda shown: write_report(
                    result or shown["quantities"], path, overwrite=True, **shown
                )
            )

    def _may_write(self) -> bool:
        scene = self._scene
        changed = requests.changed_since_tables(scene) or requests.changed_since_unmixing(scene)
        question = f"{requests.out_of_date(changed)} Write the numbers as they stand?"
        return not changed or fields.agrees(self._dock.native, "Out of date", question)

    def _write(self, write: Callable[[dict[str, Any]], Path]) -> None:
        """With the tables on show, which are made first if there are none."""

        def start() -> None:
            tables = self._scene.subject.tables
            shown = {
                "mri": choices.read_mri(self._scene),
                "quantities": tables and tables.quantities,
            }
            self._dock.start(lambda: write(shown), lambda path: self._tell(f"Saved {path}"))

        # A result is saved whatever is amiss in the choices for its tables.
        with suppress(InputError):
            if self._scene.subject.tables is None:
                actions.quantify(self._dock, start, may_fail=True)
                return
        start()

    def _open_maps(self) -> None:
        dock, result, tilt = self._dock, self._result, self._scene.tilt
        mri = choices.read_mri(self._scene)
        # Until it is registered, an MRI lies elsewhere than the maps.
        if self._scene.record.choices.registers and self._scene.subject.has_unregistered_mri:
            mri = None

        def save() -> None:
            voxel = np.clip(
                voxel_at(result.grid, list(window.point), tilt), 0, np.add(result.grid.shape, -1)
            )
            if path := dock.file_to_save("Save the figure", "maps.png", fields.FIGURES):
                dock.start(
                    lambda: save_figure(
                        maps_figure(result, mri, tuple(voxel)), path, overwrite=True
                    ),
                    lambda saved: self._tell(f"Saved {saved}"),
                )

        key = "" if result.roi is None else "Outline: the lesion mask."
        window = self.side_window = SideBySide(dock.native, self._scene, key, save)
        dock.start(lambda: unmixed_cells(result, mri, tilt), window.fill)

    def _derive(self) -> None:
        result = self._result
        if self._has_derived_layers:
            raise InputError("The derived images of this result are already among the layers.")
        name = short_name(results_in(self._scene.layers)[result])

        def work() -> tuple[float, list[LayerData]]:
            derived = derive(result)
            millilitres = derived.reference_mask.sum() * result.grid.voxel_ml
            return millilitres, derived_layers(derived, name)

        self._dock.start(work, lambda done: self._add_derived(*done))

    def _add_derived(self, volume: float, data: list[LayerData]) -> Iterator[Any]:
        yield from make_room(self._scene)
        yield from map(self._scene.add, data)
        yield from raise_outlines(self._scene)
        self._tell(f"The reference region holds {volume:.0f} mL. Save writes them all.")

    def _copy(self) -> None:
        result, tables = self._scene.subject.result, self._scene.subject.tables
        step = step_of(result) if result else tables.step if tables else None
        if step is None or (tables and tables.step is None):
            raise InputError(
                "This result has no scan at hand, or was made by a script. Its result.json has its "
                "settings."
            )
        copy_script(self._dock, [(tables and tables.step) or step], self._tell)

    def _tell(self, text: str) -> None:
        self._dock.say(text)
        self._dock.reveal(self._dock.message)


def _holds_analysis(folder: Path) -> bool:
    return is_result_folder(folder) or is_static_folder(folder)


def copy_script(dock: Dock, steps: Sequence[Step], tell: Callable[[str], object]) -> None:
    def finish(script: Script) -> None:
        QApplication.clipboard().setText(script.text)
        kept = f" Layers that no file held were saved in {folder}" if script.saved else ""
        tell(f"The script is on the clipboard.{kept}")

    folder = user_data_path("napari-slmm") / "inputs"
    dock.start(lambda: Script(steps, folder), finish)
