"""Putting a result on screen."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, count
from typing import TYPE_CHECKING, Any

from napari.layers import Labels

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.plugin.background import breathe
from napari_slmm.plugin.display.geometry import tilt_of
from napari_slmm.plugin.display.layers import (
    BRIGHT,
    FAINT,
    LayerData,
    anatomy_style,
    is_anatomy,
    mask_colours,
    volume_layer,
)
from napari_slmm.plugin.display.origin import is_input, origin_of, results_in, short_name
from napari_slmm.plugin.display.result_layers import quantity_layers, result_layers, static_layers
from napari_slmm.plugin.record import Run, Tables
from napari_slmm.plugin.run_names import run_names
from napari_slmm.plugin.scene import Scene, scene_of
from napari_slmm.plugin.subjects import content_in
from napari_slmm.plugin.typed_options import typed_request
from napari_slmm.quantification.quantities import Quantities, parts_of
from napari_slmm.reporting.slices import focus

if TYPE_CHECKING:
    from napari_slmm.pipeline.analysis import Analysis

OUTDATED = ", old"


@documented
def add_result(viewer: Any, result: "Result | Quantities | Analysis") -> list[Any]:
    """Add the layers of a result, and its parametric maps, to a napari viewer.

    The scan and earlier results are hidden, not removed, and the view moves to the binding. The
    plugin's Quantify dock shows the tables.

    Parameters
    ----------
    viewer : napari.Viewer
        It need not have a window.
    result : Result, Quantities or Analysis
        What `unmix`, `quantify` or `analyse` gave. An analysis brings its MRI.

    Returns
    -------
    list of napari.layers.Layer
        Those that were added. Their world coordinates are millimetres.

    Examples
    --------
    >>> slmm.add_result(napari.Viewer(), result)
    """
    unmixed, found = parts_of(result)
    grid = unmixed.grid if unmixed else found.grid if found else None
    if grid is None:
        raise InputError(
            "add_result takes what unmix, quantify or analyse gave for a scan. A table of TACs has "
            "no maps."
        )
    scene = scene_of(viewer)
    before = list(scene.viewer.layers)
    if unmixed:
        scene.show_result(unmixed)
    elif found and found.scan_fingerprint:
        scene.show_scan(found.scan_fingerprint, found.name, found.path)
    mri = getattr(result, "mri", None)
    if mri is not None and not any(map(is_anatomy, scene.layers)):
        scene.add(volume_layer(mri, anatomy_style(mri), tilt=tilt_of(grid)))
    # Tables hold a copy of their result, with the same maps.
    shown = [
        one for one in results_in(scene.layers) if unmixed and one.abundances is unmixed.abundances
    ]
    steps: list[Iterator[Any]] = []
    if found and shown:
        unmixed = scene.record.result = shown[-1]
        name = short_name(results_in(scene.layers)[unmixed])
    elif unmixed:
        name = new_name(results_in(scene.layers), unmixed)
        steps.append(show_result(scene, unmixed, result_layers(unmixed, name), focus(unmixed)))
    else:
        scene.record.static, scene.record.result = scene.record.static or Run(), None
    if found:
        maps = (
            quantity_layers(replace(found, result=unmixed), name)
            if unmixed
            else static_layers(found)
        )
        scene.record.choices.tables = typed_request(found.request or {"model": found.model.name})
        steps.append(show_tables(scene, unmixed, Tables(found, None, {}, []), maps))
    deque(chain(*steps), maxlen=0)
    return [layer for layer in scene.viewer.layers if layer not in before]


def new_name(earlier: dict[Result, Any], result: Result) -> str:
    """For the layers of a result that is about to be added. Each `earlier` one has a layer."""
    taken, own = set(map(short_name, earlier.values())), run_names([*earlier, result])[-1]
    names = (own if number == 1 else f"{own} {number}" for number in count(1))
    return next(name for name in names if name not in taken)


def rename_runs(scene: Scene) -> None:
    """With a new one beside them, the earlier runs too are called by what differs."""
    results = list(results_in(scene.layers))
    names = dict(zip(results, run_names(results), strict=True))
    renamed: dict[Any, str] = {}
    for layer in scene.layers:
        origin = origin_of(layer)
        if origin and origin.result and f"{origin.role} ({short_name(layer)})" in layer.name:
            name = layer.name.replace(f"({short_name(layer)})", f"({names[origin.result]})")
            renamed |= {layer: name} if name != layer.name else {}
    if renamed:
        scene.rename(renamed)


def show_result(
    scene: Scene, result: Result, data: list[LayerData], voxel: tuple[int, ...]
) -> Iterator[Any]:
    """Add the layers one by one. napari is slow at it, so a dock lets the window work between."""
    yield from make_room(scene)
    has_anatomy = any(is_anatomy(layer) and layer.visible for layer in scene.layers)
    for one in data:
        if not has_anatomy and one[1].get("opacity") == FAINT:
            one[1]["opacity"] = BRIGHT
        yield scene.add(one)
    yield from raise_outlines(scene)
    scene.look_at(result.grid, voxel)
    scene.record.result = result
    scene.record_changed.emit()


def show_tables(
    scene: Scene, result: Result | None, tables: Tables, maps: list[LayerData]
) -> Iterator[Any]:
    yield from make_room(scene)
    for layer in show_layers(scene, maps, is_outline=False):
        tables.layers.append(layer)
        yield
    run = scene.record.runs.setdefault(result, Run()) if result else scene.record.static
    assert run is not None
    # A map that these tables lack is marked. napari can crash when it removes a layer.
    for layer in set(run.tables.layers if run.tables else ()) - set(tables.layers):
        if not layer.name.endswith(OUTDATED):
            layer.name += OUTDATED
    yield from raise_outlines(scene)
    run.tables = tables
    scene.record_changed.emit()


def show_layers(
    scene: Scene, data: Iterable[LayerData], *, is_outline: bool = True
) -> Iterator[Any]:
    """Each takes the place of the last one of its name."""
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
            # A mask keeps the colour that sets it apart from the others.
            if "colormap" in one[1] and one[1]["colormap"] != mask_colours():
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
