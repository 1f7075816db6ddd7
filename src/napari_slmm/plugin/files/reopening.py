"""A saved result as layers, with its tables and its subject's record as they were saved."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.options import QUANTIFY_OPTIONS
from napari_slmm.core.provenance import ImageRecord
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io.saved.result_folder import load_result
from napari_slmm.pipeline.load_quantities import load_quantities, load_recorded
from napari_slmm.plugin.background import breathe, served
from napari_slmm.plugin.controls import requests
from napari_slmm.plugin.controls.settings_form import as_choices
from napari_slmm.plugin.display import geometry, layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import KEY, origin_of, results_in, scan_in
from napari_slmm.plugin.display.result_layers import quantity_layers, result_layers
from napari_slmm.plugin.record import ROLE_NAMES, Choices, Role, Run, Tables
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step, is_same, remember
from napari_slmm.plugin.typed_options import typed_request
from napari_slmm.plugin.viewer import new_name, raise_outlines, rename_runs, show_only
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.reporting.slices import focus

_GUIDES: tuple[Role, ...] = ("roi", "mask", "anatomy", "atlas")


@dataclass(eq=False)
class Reopened:
    result: Result
    voxel: tuple[int, ...]
    choices: Choices
    basis: Step | None = None
    tables: Step | None = None
    images: dict[Role, Volume] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def reopen(path: Path) -> Reopened:
    result, warnings = load_result(path), []
    try:
        result = result.with_scan()
    except InputError as error:
        warnings.append(f"Unmixing again, the residual series and the TACs need the scan. {error}")
    provenance = result.provenance
    settings = dict(provenance.requested_settings or result.settings.to_dict())
    # Labels that the run made itself have no file, and are made again from the T1.
    records = {role: one for role, one in provenance.images.items() if not _was_made(one, result)}
    maps = {} if records != provenance.images else provenance.tissue_maps
    choices = Choices(
        **as_choices(settings),
        realigns=result.motion is not None,
        registers=False,
        segments=records != provenance.images,
        mni=result.mni is not None,
    )
    found = Reopened(result, focus(result), choices, warnings=warnings)
    _find_images(found, records | maps)
    # A basis that was learnt from this scan is learnt again, as it was in the run.
    learnt_from = provenance.basis_source
    if result.basis and (learnt_from is None or learnt_from != result.provenance.scan.path):
        found.basis = Step("load_basis", {"path": path.absolute()}, result.basis)
        choices.use_basis = True
    if result.scan:
        given = {str(role): found.images.get(role) for role in _GUIDES}
        own = {tissue: found.images[tissue] for tissue in maps if tissue in found.images}
        more: dict[str, Any] = {"tissue_maps": own or None, "basis": found.basis}
        more["mni"] = choices.mni or None
        if choices.segments and result.settings.is_auto:
            more |= {"mri": found.images.get("mri"), "segment": True, "register": False}
        remember(result, Step("unmix", {"scan": result.scan, **given, **more, **settings}))
    try:
        _find_tables(found, path if path.is_dir() else path.parent)
    except InputError as error:
        warnings.append(f"The saved tables cannot be read. {error}")
    return found


def _was_made(record: ImageRecord, result: Result) -> bool:
    return bool(
        result.segmentation and record.path is None and record.name == result.segmentation.name
    )


def _find_images(found: Reopened, records: Mapping[Any, ImageRecord]) -> None:
    known: dict[str, Volume | None] = {}
    for role, record in records.items():
        # One file may have had two roles.
        image = known[repr(record)] = known.get(repr(record)) or _image(found.result, role, record)
        if image:
            found.images[role] = image
        elif role != "mri" or record.path:
            found.warnings.append(f"'{record.name}' went with this result, and cannot be found.")


def _find_tables(found: Reopened, folder: Path) -> None:
    if not (folder / MANIFEST).is_file():
        return
    saved = load_quantities(folder, found.result)
    request = {n: one for n, one in (saved.request or {}).items() if n in QUANTIFY_OPTIONS}
    arguments = dict(request)
    roles: tuple[Role, ...] = ("atlas", "reference")
    for role in (one for one in roles if isinstance(request.get(one), dict)):
        record = ImageRecord.from_json(request[role])
        if _was_made(record, found.result):
            arguments[role] = found.result.segmentation
            continue
        # A reference that no file holds was saved with the tables.
        if role == "reference" and not (record.path and Path(record.path).is_file()):
            record = ImageRecord(record.name, str(folder / "reference.nii.gz"))
        # The run's own atlas may have moved since, with the maps that lay off the scan.
        if not record.is_of_same_file(found.result.provenance.images.get(role)):
            found.images.pop(role, None)
            _find_images(found, {role: record})
        arguments[role] = found.images.get(role)
    found.choices.tables = typed_request(request)
    found.tables = Step("quantify", {"result": found.result, **arguments}, saved)


def _image(result: Result, role: str, record: ImageRecord) -> Volume | None:
    """From its file, if that is still there. The result has its own copy of the two masks."""
    copy = {"roi": result.roi, "mask": result.mask}.get(role)
    with suppress(InputError):
        image = load_recorded(record)
        if role != "roi" or copy is None:
            return image
        if np.array_equal(image.mask_on(result.grid) & result.mask, copy):
            return image
    if role == "atlas" and record.is_of_same_file(result.provenance.images.get(role)):
        return result.kept_atlas
    return None if copy is None else result.volume(copy, record.name.rpartition(": ")[2])


def layers_of(found: Reopened, scene: Scene | None, then: Callable[[], object]) -> list[LayerData]:
    """`then` is called once napari has added them all."""
    result = found.result
    if scene:
        scene.show_result(result)
        show_only(scene, ())
    name = new_name(results_in(scene.layers) if scene else {}, result)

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
    record.runs[result] = run = Run(requests.unmixing_stamps(scene))
    if found.tables:
        origins = [one[1]["metadata"][KEY] for one in maps]
        own = [layer for layer in scene.layers if origin_of(layer) in origins]
        run.tables = Tables(found.tables.value, found.tables, requests.table_stamps(scene), own)
    lesion = record.chosen["roi"]
    if hasattr(lesion, "contour"):
        scene.display.outline(lesion)
    for _ in raise_outlines(scene):
        breathe()
    rename_runs(scene)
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
