"""Putting a result on screen."""

from collections.abc import Collection, Iterator
from itertools import count
from typing import Any

from napari.layers import Labels

from napari_slmm.core.docs import documented
from napari_slmm.core.result import Result
from napari_slmm.plugin.background import breathe
from napari_slmm.plugin.display.layers import LayerData, is_anatomy
from napari_slmm.plugin.display.origin import is_input, origin_of
from napari_slmm.plugin.display.result_layers import result_layers
from napari_slmm.plugin.scene import Scene, scene_of
from napari_slmm.plugin.subjects import content_in
from napari_slmm.reporting.slices import focus


@documented
def add_result(viewer: Any, result: Result) -> list[Any]:
    """Add a result's layers to a napari viewer.

    The scan and earlier results are hidden, not removed, and the view moves to the binding.

    Parameters
    ----------
    viewer : napari.Viewer
        It need not have a window.
    {result}

    Returns
    -------
    list of napari.layers.Layer
        Those that were added. Their world coordinates are millimetres.

    Examples
    --------
    >>> slmm.add_result(napari.Viewer(), result)
    """
    scene = scene_of(viewer)
    scene.show_result(result)
    data = result_layers(result, unused_name(scene, result.settings.method))
    return list(filter(None, show_result(scene, result, data, focus(result))))


def unused_name(scene: Scene | None, method: str) -> str:
    """Such as 'SLMM 2': short, since it is part of every layer's name."""
    taken = " ".join(layer.name for layer in scene.layers) if scene else ""
    names = (method.upper() if number == 1 else f"{method.upper()} {number}" for number in count(1))
    return next(name for name in names if f"({name})" not in taken)


def show_result(
    scene: Scene, result: Result, data: list[LayerData], voxel: tuple[int, ...]
) -> Iterator[Any]:
    """Add the layers one by one. napari is slow at it, so a dock lets the window work between."""
    yield from make_room(scene)
    yield from map(scene.add, data)
    yield from raise_outlines(scene)
    scene.look_at(result.grid, voxel)
    scene.record.result = result
    scene.record_changed.emit()


def raise_outlines(scene: Scene) -> Iterator[None]:
    stack = scene.viewer.layers
    for layer in [one for one in scene.layers if isinstance(one, Labels) and one.visible]:
        stack.move(stack.index(layer), stack.index(scene.layers[-1]) + 1)
        yield


def make_room(scene: Scene, keep: Collection[Any] = ()) -> Iterator[None]:
    """Leave the anatomy, and the contours of lesions, for other maps to lie over."""
    for layer in scene.layers:
        origin = origin_of(layer)
        if layer in keep:
            layer.visible = True
        elif not layer.visible or is_anatomy(layer):
            continue
        elif isinstance(layer, Labels) and is_input(layer) and _is_outline(scene, layer):
            scene.display.outline(layer)
        elif origin or isinstance(layer, Labels):
            layer.visible = False
        yield


def _is_outline(scene: Scene, layer: Any) -> bool:
    return content_in(layer).kind == "outline" or layer is scene.subject.roles["roi"]


def show_only(scene: Scene, chosen: Collection[Any]) -> None:
    for _ in make_room(scene, chosen):
        breathe()
