"""The saved SUVR of a scan that was not unmixed, as layers and tables."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_slmm.pipeline.load_quantities import load_quantities
from napari_slmm.plugin.background import served
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import KEY, origin_of
from napari_slmm.plugin.display.result_layers import static_layers
from napari_slmm.plugin.record import Run, Tables
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.typed_options import typed_request
from napari_slmm.plugin.viewer import show_only
from napari_slmm.quantification.quantities import Quantities


@dataclass(eq=False)
class Reopened:
    quantities: Quantities
    folder: Path
    warnings: tuple[str, ...] = ()


def reopen(path: Path) -> Reopened:
    return Reopened(load_quantities(path), path.absolute())


def layers_of(found: Reopened, scene: Scene | None, then: Callable[[], object]) -> list[LayerData]:
    """`then` is called once napari has added them all."""
    quantities = found.quantities
    if scene:
        scene.show_scan(str(quantities.scan_fingerprint), quantities.name, quantities.path)
        show_only(scene, ())
    maps = served("Opening the maps", lambda: static_layers(quantities))

    def restore() -> None:
        assert scene is not None
        step = Step("load_quantities", {"folder": found.folder}, quantities)
        origins = [one[1]["metadata"][KEY] for one in maps]
        own = [layer for layer in scene.layers if origin_of(layer) in origins]
        scene.record.choices.tables = typed_request(
            (quantities.request or {}) | {"model": quantities.model.name}
        )
        scene.record.static, scene.record.result = (
            Run(tables=Tables(quantities, step, {}, own)),
            None,
        )
        scene.opened.emit()
        then()

    if scene:
        scene.expect(maps, restore)
    return maps
