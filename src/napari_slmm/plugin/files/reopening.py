"""A saved result with what it was made from, ready to be worked on."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.io.loading import load_image
from napari_slmm.io.saved.result_folder import load_result
from napari_slmm.plugin.controls.settings_form import as_choices
from napari_slmm.plugin.files import saved_tables
from napari_slmm.plugin.record import Choices, Role
from napari_slmm.plugin.steps import Step, remember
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
    if (request := saved_tables.read_request(folder)) is None:
        return
    arguments = dict(request)
    for role in ("atlas", "reference"):
        if isinstance(record := request.get(role), dict):
            # The run's own atlas may have moved since, with the maps that lay off the scan.
            own = found.result.inputs.get(role) or {}
            if any(record.get(key) != own.get(key) for key in ("name", "path")):
                found.images.pop(role, None)
                _find_images(found, {role: saved_tables.findable(role, record, folder)})
            arguments[role] = found.images.get(role)
    found.choices = replace(found.choices, **saved_tables.as_choices(request))
    found.tables = saved_tables.made_again(found.result, arguments, folder)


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
