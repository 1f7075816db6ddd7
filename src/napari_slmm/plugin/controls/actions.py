"""The long steps. Any dock may run them, and what they give goes into the subject's record."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import given_in
from napari_slmm.core.result import Result
from napari_slmm.pipeline.analysis import QuantificationFailed, with_usual_tables
from napari_slmm.plugin.controls import choices, requests
from napari_slmm.plugin.controls.dock import Dock, Next
from napari_slmm.plugin.display import layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import is_input, results_in, short_name
from napari_slmm.plugin.display.result_layers import quantity_layers, result_layers, static_layers
from napari_slmm.plugin.record import Run, Stamps, Tables
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step, remember
from napari_slmm.plugin.subjects import is_volume
from napari_slmm.plugin.viewer import (
    new_name,
    rename_runs,
    show_result,
    show_tables,
)
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.reporting.slices import focus

REGISTRATION = "register"

Unmixed = tuple[Result, list[LayerData], tuple[int, ...]]
"""A result, its layers, and the voxel to look at."""


class _Moving:
    """Layers that a registration is to move, of which the MRI is the first."""

    def __init__(self, scene: Scene, moving: list[Any]) -> None:
        self._scene, self._layers, self._tilt = scene, moving, scene.tilt
        self._volumes = mri, *also = [scene.volume(layer) for layer in moving]
        scan = choices.read_scan(scene)
        self.step = Step(REGISTRATION, {"mri": mri, "to": scan, "also": also or None})
        self._styles = [
            None if hasattr(one, "contour") else layers.Style("gray", (0, 1)) for one in moving
        ]

    def follow(self, registration: Any) -> None:
        """Take a registration of the same MRI, in place of running the `step`."""
        self.step.value = replace(
            registration, images=tuple(map(registration.moved, self._volumes))
        )

    def layer_data(self) -> list[LayerData]:
        images = self.step.run().images
        for index, image in enumerate(images):
            remember(image, self.step, f".images[{index}]")
        return [
            layers.volume_layer(image, style, tilt=self._tilt)
            for image, style in zip(images, self._styles, strict=True)
        ]

    def show(self, moved: list[LayerData]) -> Iterator[None]:
        for layer, data in zip(self._layers, moved, strict=True):
            self._scene.put(layer, data)
            yield
        self._scene.record.prepared[REGISTRATION] = self.step
        self._scene.warn(REGISTRATION, self.step.value.warnings)


def register(dock: Dock, moving: list[Any], then: Next = None) -> None:
    """The MRI comes first among the layers that are `moving`."""
    move = _Moving(dock.scene, moving)
    dock.start(move.layer_data, move.show, then)


def _with_mri(scene: Scene) -> list[Any]:
    """The MRI and the layers that move with it, if it is still to be registered."""
    subject, mri = scene.subject, scene.subject.roles["mri"]
    if not (scene.record.choices.registers and subject.has_unregistered_mri):
        return []
    images = [one for one in scene.layers if is_volume(one) and is_input(one) and one.ndim == 3]
    others = [one for one in images if one is not mri and one is not subject.roles["scan"]]
    return [mri, *filter(subject.moves_with_mri, others)]


def unmix(dock: Dock, then: Next = None) -> None:
    """A T1 that is to be segmented is registered first."""
    scene = dock.scene
    if requests.segments(scene) and (moving := _with_mri(scene)):
        register(dock, moving, lambda: unmix(dock, then))
        return
    step = requests.unmixing_step(scene)
    made_from = requests.unmixing_stamps(scene)
    earlier = results_in(scene.layers)

    def work() -> Unmixed:
        result = step.run()
        remember(result, step)
        return result, result_layers(result, new_name(earlier, result)), focus(result)

    def finish(unmixed: Unmixed) -> Iterator[Any]:
        yield from _show_result(scene, unmixed, made_from)
        rename_runs(scene)

    dock.start(work, finish, then)


def quantify(dock: Dock, then: Next = None, *, may_fail: bool = False) -> None:
    """With `may_fail`, a result that cannot be quantified is left as it is."""
    scene, result = dock.scene, dock.scene.subject.result
    if result is None and (scene.subject.has_static_scan or scene.record.static):
        analyse(dock, then)
        return
    if result is None:
        raise InputError("Unmix a scan first, or open a result.")
    chosen = requests.quantify_options(scene)
    made_from = requests.table_stamps(scene)
    anatomy = choices.read_volume(scene, scene.subject.roles["anatomy"])
    name = short_name(results_in(scene.layers)[result])

    def work() -> tuple[Tables, list[LayerData]] | None:
        try:
            options = with_usual_tables(chosen, result, anatomy)
            step = Step("quantify", {"result": result} | given_in(options))
            return Tables(step.run(), step, made_from, []), quantity_layers(step.value, name)
        except InputError:
            if may_fail:
                return None
            raise

    dock.start(work, lambda done: done and show_tables(scene, result, *done), then)


def analyse(dock: Dock, then: Next = None) -> None:
    """If only the tables fail, the result is shown before the error."""
    scene = dock.scene
    step = requests.analysis_step(scene)
    stamps = [requests.unmixing_stamps(scene), requests.table_stamps(scene)]
    earlier = results_in(scene.layers)
    moving = _with_mri(scene)
    move = _Moving(scene, moving) if moving else None

    def work() -> Iterator[Any]:
        """Does the long part at once, and gives the steps that show it."""
        try:
            analysis, error = step.run(), None
        except QuantificationFailed as failure:
            analysis, error = failure.analysis, failure
        result, found, moved = analysis.result, analysis.quantities, None
        if move and analysis.registration:
            move.follow(analysis.registration)
            moved = move.layer_data()
        if result is None:
            return show(moved, None, found, static_layers(found), error)
        remember(result, step, ".result")
        name = new_name(earlier, result)
        unmixed = (result, result_layers(result, name), focus(result))
        return show(moved, unmixed, found, quantity_layers(found, name) if found else [], error)

    def show(
        moved: list[LayerData] | None,
        unmixed: Unmixed | None,
        found: Quantities | None,
        maps: list[LayerData],
        error: InputError | None,
    ) -> Iterator[Any]:
        before = [requests.unmixing_stamps(scene), requests.table_stamps(scene)]
        if move and moved:
            yield from move.show(moved)
        after = [requests.unmixing_stamps(scene), requests.table_stamps(scene)]
        of_result, of_tables = map(_renewed, stamps, before, after)
        if unmixed:
            yield from _show_result(scene, unmixed, of_result)
        else:
            last = scene.record.static
            scene.record.static = Run(of_result, last.tables if last else None)
            scene.record.result = None
        if found and not error:
            tables = Tables(found, step, of_tables, [])
            yield from show_tables(scene, unmixed and unmixed[0], tables, maps)
        rename_runs(scene)
        if error:
            raise error

    dock.start(work, lambda steps: steps, then)


def _renewed(made_from: Stamps, before: Stamps, after: Stamps) -> Stamps:
    """A run's own moving of the layers is no change, but what the user did meanwhile is."""
    return {key: after[key] if before.get(key) == one else one for key, one in made_from.items()}


def _show_result(scene: Scene, unmixed: Unmixed, made_from: Stamps) -> Iterator[Any]:
    scene.record.runs[unmixed[0]] = Run(made_from)
    # The result has done these steps itself, and has their warnings.
    for earlier in ("basis", "start", "brain"):
        scene.record.warnings.pop(earlier, None)
    yield from show_result(scene, *unmixed)
