"""Layers that show what a step found. Each takes the place of the last one of its name."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.background import breathe
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.layers import LayerData, Style, scan_layer, volume_layer
from napari_slmm.plugin.display.origin import origin_of
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.viewer import raise_outlines

OUTDATED = ", old"


def preview(volume: Volume, style: Style | None = None) -> LayerData:
    return volume_layer(volume, style, tilt=geometry.tilt_of(volume.grid), role="preview")


def show_layers(
    scene: Scene, data: Iterable[LayerData], *, is_outline: bool = True
) -> Iterator[Any]:
    for one in data:
        layer = _earlier(scene, one[1]["name"])
        if layer is None:
            layer = scene.add(one)
            breathe()
        else:
            scene.put(layer, one)
            layer.name = layer.name.removesuffix(OUTDATED)
            layer.visible = one[1].get("visible", True)
            if "contrast_limits" in one[1]:
                layer.contrast_limits = one[1]["contrast_limits"]
            if "colormap" in one[1]:
                layer.colormap = one[1]["colormap"]
        if one[2] == "labels" and is_outline:
            scene.display.outline(layer)
        yield layer


def _earlier(scene: Scene, name: str) -> Any:
    for layer in scene.layers:
        origin = origin_of(layer)
        is_old = (
            origin
            and origin.role != "input"
            and layer.name.rpartition(": ")[2] in (name, name + OUTDATED)
        )
        # One that the user has painted on is theirs.
        if origin and is_old and scene.volume(layer) is origin.volume:
            return layer
    return None


def add_scan(
    dock: Dock,
    earlier: Any,
    how: str,
    make: Callable[[], Scan],
    then: Callable[[Scan], object] | None = None,
) -> None:
    """Make a changed copy of a scan, which takes the earlier one's place in the next steps."""

    def work() -> tuple[Scan, LayerData]:
        scan = make()
        data = scan_layer(scan)
        data[1]["name"] = f"{scan.name} ({how})"
        return scan, data

    def finish(done: tuple[Scan, LayerData]) -> Iterator[None]:
        earlier.visible = False
        dock.scene.assign("scan", dock.scene.add(done[1]))
        yield from raise_outlines(dock.scene)
        if then:
            then(done[0])

    dock.start(work, finish)
