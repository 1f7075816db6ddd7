"""A saved result as layers, with its tables and its subject's record as they were saved."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.io.loading import load_image
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.result_folder import load_result
from napari_slmm.plugin.background import breathe, served
from napari_slmm.plugin.controls import requests
from napari_slmm.plugin.controls.settings_form import as_choices, as_text
from napari_slmm.plugin.display import geometry, layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.display.origin import KEY, origin_of, scan_in
from napari_slmm.plugin.display.result_layers import quantity_layers, result_layers
from napari_slmm.plugin.record import OWN_REFERENCE, ROLE_NAMES, Choices, Role, Run, Tables
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step, is_same, remember
from napari_slmm.plugin.viewer import raise_outlines, show_only, unused_name
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.quantification.quantities import TABLES, Quantities
from napari_slmm.quantification.rows import Row
from napari_slmm.reporting.slices import focus

_NUMBERS = ("k2prime", "window", "delay", "blood_volume", "shells")
_WORDS = ("model", "pvc", "t_star", "active_rim", "norms", "atlas_names", "blood_column")
_LISTS = {"sets": ", ", "blood": "; "}
_ARGUMENTS = {*_NUMBERS, *_WORDS, *_LISTS, "reference", "reference_labels", "atlas", "covariates"}
_ARGUMENTS |= {"raw", "with_raw", "fwhm"}


def read_request(folder: Path) -> dict[str, Any] | None:
    """The arguments of `quantify`, if the folder has its tables."""
    if not (folder / MANIFEST).is_file():
        return None
    with documents.opened(folder / MANIFEST, "quantification") as saved:
        request = saved.get("request")
        request = _earlier_request(saved) if request is None else request
        return {
            name: one for name, one in request.items() if name in _ARGUMENTS and one is not None
        }


def _earlier_request(saved: dict[str, Any]) -> dict[str, Any]:
    """Format version 1 has the model as it was used, and the reference in words."""
    request = {name: saved.get(name) for name in ("model", "t_star", "window", "k2prime")}
    request["raw"] = saved["source"] != "corrected scan" or None
    if saved["reference"].startswith("the subject's own"):
        return request
    return request | {"reference": {"name": "reference", "path": None}}


def findable(role: str, record: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A reference that no file held was saved with the tables."""
    if role == "reference" and not (record["path"] and Path(record["path"]).is_file()):
        return {"name": record["name"], "path": str(folder / "reference.nii.gz")}
    return record


def request_as_choices(request: dict[str, Any]) -> dict[str, Any]:
    def joined(value: Any, between: str) -> str:
        return between.join(map(str, value)) if isinstance(value, list) else str(value)

    choices = {name: as_text(request[name]) for name in _NUMBERS if name in request}
    choices |= {name: str(request[name]) for name in _WORDS if name in request}
    choices |= {name: joined(request[name], _LISTS[name]) for name in _LISTS if name in request}
    choices["model"] = choices.get("model", "ma1" if "blood" in request else "logan").lower()
    choices["pvc"] = "none" if request.get("raw") else choices.get("pvc", "slmm").lower()
    choices["covariates"] = ", ".join(f"{k}={v}" for k, v in request.get("covariates", {}).items())
    reference = request.get("reference", "" if "blood" in request else OWN_REFERENCE)
    labels = joined(request.get("reference_labels", ""), ", ")
    return choices | {"reference": labels or ("" if isinstance(reference, dict) else reference)}


def made_again(result: Result, arguments: dict[str, Any], folder: Path) -> Step:
    """With the very numbers of the files."""
    step = Step("quantify", {"result": result, **arguments})
    if result.scan is None:
        step.arguments.pop("with_raw", None)
    with muted():
        found = step.run()
    tables: dict[str, Any] = {
        name: _as_saved(found, name, documents.read_rows(folder / f"{name}.tsv"))
        for name in TABLES
        if (folder / f"{name}.tsv").is_file()
    }
    step.value = replace(found, **tables)
    return step


def _as_saved(found: Quantities, table: str, saved: list[dict[str, str]]) -> tuple[Row, ...]:
    rows: tuple[Row, ...] = getattr(found, table)

    def numbers(row: Row, cells: dict[str, str]) -> Row:
        own = [name for name in cells if isinstance(row.get(name), float) or name == found.raw_key]
        return {name: np.nan if cells[name] == "n/a" else float(cells[name]) for name in own}

    with suppress(ValueError, TypeError):
        merged = tuple(row | numbers(row, cells) for row, cells in zip(rows, saved, strict=True))
        made, read = ([row[found.key] for row in one] for one in (rows, merged))
        if np.allclose(made, read, rtol=2e-3, equal_nan=True):
            return merged
    raise InputError(
        "Their inputs give other numbers now, so those or the program have changed. Quantify again."
    )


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
    result, doubts = load_result(path), []
    try:
        result = result.with_scan()
    except InputError as error:
        doubts.append(f"Unmixing again, the residual series and the curves need the scan. {error}")
    settings = dict(result.inputs.get("requested_settings") or result.settings.to_dict())
    choices = Choices(**as_choices(settings), realigns=result.motion is not None, registers=False)
    found = Reopened(result, focus(result), choices, warnings=doubts)
    maps = result.inputs.get("tissue_maps") or {}
    _find_images(found, {role: result.inputs.get(role) for role in ("mri", *_GUIDES)} | maps)
    # A basis that was learnt from this scan is learnt again, as it was in the run.
    learnt_from = (result.inputs.get("basis") or {}).get("source")
    if result.basis and (learnt_from is None or learnt_from != result.inputs.get("pet")):
        found.basis = Step("load_basis", {"path": path.absolute()}, result.basis)
        choices.use_basis = True
    if result.scan:
        given = {str(role): found.images.get(role) for role in _GUIDES}
        own = {tissue: found.images[tissue] for tissue in maps if tissue in found.images}
        more = {"tissue_maps": own or None, "basis": found.basis}
        remember(result, Step("unmix", {"scan": result.scan, **given, **more, **settings}))
    try:
        _find_tables(found, path if path.is_dir() else path.parent)
    except InputError as error:
        doubts.append(f"The saved tables are unchanged, but cannot be shown. {error}")
    return found


def _find_images(found: Reopened, records: dict[Any, Any]) -> None:
    known: dict[str, Volume | None] = {}
    for role, record in ((role, one) for role, one in records.items() if one):
        # One file may have had two roles.
        image = known[repr(record)] = known.get(repr(record)) or _image(found.result, role, record)
        if image:
            found.images[role] = image
        elif role != "mri" or record["path"]:
            found.warnings.append(f"'{record['name']}' went with this result, and cannot be found.")


def _find_tables(found: Reopened, folder: Path) -> None:
    if (request := read_request(folder)) is None:
        return
    arguments = dict(request)
    for role in ("atlas", "reference"):
        if isinstance(record := request.get(role), dict):
            # The run's own atlas may have moved since, with the maps that lay off the scan.
            own = found.result.inputs.get(role) or {}
            if any(record.get(key) != own.get(key) for key in ("name", "path")):
                found.images.pop(role, None)
                _find_images(found, {role: findable(role, record, folder)})
            arguments[role] = found.images.get(role)
    found.choices = replace(found.choices, **request_as_choices(request))
    found.tables = made_again(found.result, arguments, folder)


def _image(result: Result, name: str, record: dict[str, Any]) -> Volume | None:
    """From its file, if that is still there. The result has its own copy of the two masks."""
    copy = {"roi": result.roi, "mask": result.mask}.get(name)
    try:
        with muted():
            image = load_image(record["path"] or [])  # type: ignore[arg-type]
        if record.get("labels"):
            image = image.select(tuple(record["labels"]))
        if matrix := record.get("matrix"):
            image = replace(
                image, affine=np.array(matrix) @ image.affine, registered=np.array(matrix)
            )
        if (
            name != "roi"
            or copy is None
            or np.array_equal(image.mask_on(result.grid) & result.mask, copy)
        ):
            return image
    except InputError:
        pass
    return None if copy is None else result.volume(copy, record["name"].rpartition(": ")[2])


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
    record.runs[result] = run = Run(requests.unmixing_stamps(scene))
    if found.tables:
        origins = [one[1]["metadata"][KEY] for one in maps]
        own = [layer for layer in scene.layers if origin_of(layer) in origins]
        run.tables = Tables(found.tables, requests.table_stamps(scene), own)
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
