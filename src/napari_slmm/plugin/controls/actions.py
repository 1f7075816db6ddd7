"""The long steps. Any dock may run them, and what they give goes into the subject's record."""

from collections.abc import Iterator
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.controls import choices, requests
from napari_slmm.plugin.controls.dock import Dock, Next
from napari_slmm.plugin.controls.previews import OUTDATED, show_layers
from napari_slmm.plugin.display import layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import origin_of, results_in
from napari_slmm.plugin.display.result_layers import quantity_layers, result_layers
from napari_slmm.plugin.record import Run, Stamps, Tables
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step, remember
from napari_slmm.plugin.viewer import make_room, raise_outlines, show_result, unused_name
from napari_slmm.reporting.slices import focus

REGISTRATION = "register"


def lies_on_scan(scene: Scene, layer: Any) -> bool:
    """What lies on the scan's own grid was drawn on the scan."""
    scan = scene.subject.roles["scan"]
    own, theirs = origin_of(layer), None if scan is None else origin_of(scan)
    return bool(own and theirs and own.grid.canonical.matches(theirs.grid.canonical))


def register(dock: Dock, moving: list[Any], then: Next = None) -> None:
    """The MRI comes first among the layers that are `moving`."""
    scene, tilt = dock.scene, dock.scene.tilt
    mri, *also = map(scene.volume, moving)
    step = Step(REGISTRATION, {"mri": mri, "to": choices.read_scan(scene), "also": also or None})
    styles = [None if hasattr(one, "contour") else layers.Style("gray", (0, 1)) for one in moving]

    def work() -> list[LayerData]:
        images = step.run().images
        for index, image in enumerate(images):
            remember(image, step, f".images[{index}]")
        return [layers.volume_layer(i, s, tilt=tilt) for i, s in zip(images, styles, strict=True)]

    def finish(moved: list[LayerData]) -> Iterator[None]:
        for layer, data in zip(moving, moved, strict=True):
            scene.put(layer, data)
            yield
        scene.record.prepared[REGISTRATION] = step
        scene.warn(REGISTRATION, step.value.warnings)

    dock.start(work, finish, then)


def unmix(dock: Dock, then: Next = None) -> None:
    scene, record = dock.scene, dock.scene.record
    step, made_from = requests.unmixing_step(scene), requests.unmixing_stamps(scene)
    name, doubts = unused_name(scene, record.choices.method), record.warnings.get(REGISTRATION, ())
    mri = choices.read_mri(scene) if REGISTRATION in record.prepared else None

    def work() -> tuple[Result, list[LayerData], tuple[int, ...]]:
        result = _with_mri(step.run(), mri, doubts)
        remember(result, step)
        return result, result_layers(result, name), focus(result)

    def finish(done: tuple[Result, list[LayerData], tuple[int, ...]]) -> Iterator[Any]:
        scene.record.runs[done[0]] = Run(made_from)
        # The result has done these steps itself, and has their warnings.
        for earlier in ("basis", "start", "brain"):
            scene.record.warnings.pop(earlier, None)
        yield from show_result(scene, *done)

    dock.start(work, finish, then)


def _with_mri(result: Result, mri: Volume | None, warnings: tuple[str, ...]) -> Result:
    from napari_slmm.quantification.placing import with_registration

    return with_registration(result, mri, warnings) if mri else result


def quantify(dock: Dock, then: Next = None, *, may_fail: bool = False) -> None:
    """With `may_fail`, a result that cannot be quantified is left as it is."""
    scene, result = dock.scene, dock.scene.subject.result
    if result is None:
        raise InputError("Unmix a scan first, or open a result.")
    step = Step("quantify", {"result": result} | requests.quantifying_arguments(scene))
    name = choices.short_name(results_in(scene.layers)[result])
    made_from = requests.table_stamps(scene)

    def work() -> list[LayerData] | None:
        try:
            return quantity_layers(step.run(), name)
        except InputError:
            if may_fail:
                return None
            raise

    dock.start(
        work, lambda data: None if data is None else _show(scene, step, made_from, data), then
    )


def _show(scene: Scene, step: Step, made_from: Stamps, data: list[LayerData]) -> Iterator[Any]:
    yield from make_room(scene)
    shown = []
    for layer in show_layers(scene, data, is_outline=False):
        shown.append(layer)
        yield
    run = scene.record.runs.setdefault(step.arguments["result"], Run())
    # A map that these tables lack is marked. napari can crash when it removes a layer.
    for layer in set(run.tables.layers if run.tables else ()) - set(shown):
        if not layer.name.endswith(OUTDATED):
            layer.name += OUTDATED
    yield from raise_outlines(scene)
    run.tables = Tables(step, made_from, shown)
    scene.record_changed.emit()
