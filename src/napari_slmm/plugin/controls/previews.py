"""Layers that show what a step found."""

from collections.abc import Callable, Iterator
from typing import Any

from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.controls.dock import Dock
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.layers import LayerData, Style, scan_layer, volume_layer
from napari_slmm.plugin.viewer import raise_outlines


def preview(volume: Volume, style: Style | None = None) -> LayerData:
    return volume_layer(volume, style, tilt=geometry.tilt_of(volume.grid), role="preview")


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
