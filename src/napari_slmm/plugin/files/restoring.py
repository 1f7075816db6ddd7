"""A reopened result as layers, and its subject's record as it was when that was saved."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.controls import stamps
from napari_slmm.plugin.display import geometry, layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import KEY, origin_of, scan_in
from napari_slmm.plugin.display.result_layers import quantity_layers, result_layers
from napari_slmm.plugin.files.reopening import Reopened, reopen
from napari_slmm.plugin.record import ROLE_NAMES, Run, Tables
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import is_same
from napari_slmm.plugin.viewer import raise_outlines, show_only, unused_name
from napari_slmm.plugin.waiting import breathe, served

__all__ = ["layers_of", "reopen"]


def layers_of(found: Reopened, scene: Scene | None, then: Callable[[], object]) -> list[LayerData]:
    """`then` is called once napari has added them all."""
    result = found.result
    if scene:
        scene.show_result(result)
        show_only(scene, ())
    name = unused_name(scene, result.settings.method)

    def make() -> tuple[list[LayerData], list[LayerData]]:
        own = result_layers(result, name)
        maps = quantity_layers(found.tables.value, name) if found.tables else []
        for _, arguments, _ in own if maps else ():
            arguments["visible"] = False
        return [*_inputs(found, scene), *own], maps

    def restore() -> None:
        assert scene is not None
        _restore(scene, found, maps)
        then()

    data, maps = served("Opening the result", make)
    if scene:
        scene.expect(data + maps, restore)
    return data + maps


def _inputs(found: Reopened, scene: Scene | None) -> list[LayerData]:
    """Those that are not open already. Only the MRI and the lesion show."""
    scan, tilt = found.result.scan, geometry.tilt_of(found.result.grid)
    data = [] if scan is None or _layer_of_scan(scene, scan) else [layers.scan_layer(scan)]
    images = [one for one in dict.fromkeys(found.images.values()) if _layer_of(scene, one) is None]
    data += [layers.opened_layer(image, tilt) for image in images]
    shown = list(filter(None, (found.images.get("roi"), found.images.get("mri"))))
    for _, arguments, _ in data:
        arguments["visible"] = arguments["metadata"][KEY].volume in shown
    return data


def _restore(scene: Scene, found: Reopened, maps: list[LayerData]) -> None:
    record, result = scene.record, found.result
    record.chosen = {role: None for role in ROLE_NAMES if role not in ("scan", "mri")}
    record.chosen |= {role: _layer_of(scene, image) for role, image in found.images.items()}
    if result.scan:
        record.chosen["scan"] = _layer_of_scan(scene, result.scan)
    record.choices = replace(found.choices, dose=record.choices.dose, weight=record.choices.weight)
    record.basis, record.result = found.basis or record.basis, result
    record.runs[result] = run = Run(stamps.unmixing_stamps(scene))
    if found.tables:
        origins = [one[1]["metadata"][KEY] for one in maps]
        own = [layer for layer in scene.layers if origin_of(layer) in origins]
        run.tables = Tables(found.tables, stamps.table_stamps(scene), own)
    if hasattr(lesion := record.chosen["roi"], "contour"):
        scene.display.outline(lesion)
    for _ in raise_outlines(scene):
        breathe()
    scene.look_at(result.grid, found.voxel)
    scene.warn("opening", found.warnings)
    breathe()
    scene.opened.emit()


def _layer_of_scan(scene: Scene | None, scan: Scan) -> Any:
    return next(
        (one for one in (scene.layers if scene else ()) if is_same(scan_in(one), scan)), None
    )


def _layer_of(scene: Scene | None, image: Volume) -> Any:
    for layer in scene.layers if scene else ():
        origin = origin_of(layer)
        if scene and origin and origin.volume and origin.role == "input":
            is_alike = origin.volume.grid.matches(image.grid)
            if is_alike and np.array_equal(scene.volume(layer).data, image.data):
                return layer
    return None
