"""The buttons that take the subject's result and tables onward, the same in every dock."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from platformdirs import user_data_path
from qtpy.QtWidgets import QApplication

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.io.saved.result_folder import is_result_folder, is_static_folder
from napari_slmm.pipeline.derive import derive
from napari_slmm.pipeline.save import save_result, save_static
from napari_slmm.pipeline.write_report import write_report
from napari_slmm.plugin.controls import actions, choices, fields, requests
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import origin_of, results_in
from napari_slmm.plugin.display.result_layers import derived_layers
from napari_slmm.plugin.steps import Script, Step, step_of
from napari_slmm.plugin.viewer import make_room, raise_outlines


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
        self.script = dock.button("Copy as script", "Copy the Python that repeats this", self._copy)

    def refresh(self) -> None:
        subject, is_idle = self._scene.subject, self._dock.job is None
        for button in (self.save, self.report, self.script):
            button.enabled = is_idle and bool(subject.result or subject.tables)
        self.derive.enabled = is_idle and subject.result is not None

    @property
    def _result(self) -> Result:
        assert self._scene.subject.result is not None
        return self._scene.subject.result

    @property
    def _has_derived_layers(self) -> bool:
        origins = filter(None, map(origin_of, self._scene.layers))
        return any(one.result is self._result and one.role == "corrected scan" for one in origins)

    @property
    def _file_name(self) -> str:
        subject = self._scene.subject
        method = subject.result.settings.method.upper() if subject.result else "SUVR"
        name = f"{subject.name} {method}".strip()
        return "".join(c if c.isalnum() or c in "-_" else "_" for c in name)

    def _save(self) -> None:
        dock, result = self._dock, self._scene.subject.result
        if not self._may_write() or (folder := fields.folder(dock.native, "Save in")) is None:
            return
        if not _holds_analysis(folder) and folder.is_dir() and any(folder.iterdir()):
            folder /= self._file_name
        overwrite = _holds_analysis(folder)
        if overwrite and not fields.agrees(dock.native, "Save", f"Replace the result in {folder}?"):
            return
        save = partial(save_static, folder=folder)
        if result:
            save = partial(save_result, result, folder, derived=self._has_derived_layers)
        self._write(lambda shown: save(overwrite=overwrite, with_report=True, **shown))

    def _report(self) -> None:
        result, name = self._scene.subject.result, f"{self._file_name}.html"
        if not self._may_write():
            return
        if path := fields.file_to_save(self._dock.native, "Save the report", name, "HTML (*.html)"):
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

    def _derive(self) -> None:
        result = self._result
        if self._has_derived_layers:
            raise InputError("The derived images of this result are already among the layers.")
        name = choices.short_name(results_in(self._scene.layers)[result])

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
        if step is None:
            raise InputError(
                "This result has no scan at hand, or was made by a script. Its result.json has its "
                "settings."
            )
        copy_script(self._dock, [tables.step if tables else step], self._tell)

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
