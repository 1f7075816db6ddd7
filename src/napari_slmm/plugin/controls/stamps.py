"""Whether a result or its tables still follow from the subject's inputs."""

from contextlib import suppress
from typing import Any
from zlib import crc32

import numpy as np

from napari_slmm.core.wording import listed
from napari_slmm.plugin.controls import requests, typed
from napari_slmm.plugin.display.origin import scan_in
from napari_slmm.plugin.record import ROLE_NAMES, Role, Stamps
from napari_slmm.plugin.scene import Scene
from napari_slmm.quantification.models import MODELS, PLASMA_MODELS

_UNMIXED: tuple[Role, ...] = ("scan", "roi", "mask", "anatomy", *requests.TISSUE_ROLES)


def unmixing_stamps(scene: Scene) -> Stamps:
    """Another method makes another result, and the tables can fit another atlas anew."""
    roles, choices = scene.subject.roles, scene.record.choices
    labels = {"roi": choices.roi_labels, "mask": choices.mask_labels}
    stamps = {
        f"the {ROLE_NAMES[role]}": (_stamp(scene, roles[role]), labels.get(role))
        for role in _UNMIXED
    }
    steps = {
        "basis": choices.use_basis and scene.record.basis,
        "start": choices.use_start and scene.record.start,
    }
    return stamps | {
        "the PSF": choices.fwhm.split(),
        "the settings": (choices.preset, dict(choices.settings)),
        **{f"the {name}": step or None for name, step in steps.items()},
    }


def table_stamps(scene: Scene) -> Stamps:
    roles, choices = scene.subject.roles, scene.record.choices
    reference = (requests.named_reference(scene), _stamp(scene, roles["reference"]))
    blood = (list(map(_file_stamp, choices.blood.split(";"))), choices.blood_column)
    options = [getattr(choices, name).strip() for name in MODELS[choices.model].options]
    return {
        "the model": (choices.model, options),
        **(
            {"the blood": blood} if choices.model in PLASMA_MODELS else {"the reference": reference}
        ),
        "the correction": choices.pvc,
        "the atlas": (_stamp(scene, roles["atlas"]), _file_stamp(choices.atlas_names)),
        "the sets": choices.sets.strip(),
        "the zones": (choices.shells.split(), choices.active_rim.strip()),
        "the norms": (_file_stamp(choices.norms), choices.covariates.strip()),
    }


def changed_since_unmixing(scene: Scene) -> list[str]:
    run = scene.subject.run
    return _changes(run.made_from, unmixing_stamps(scene)) if run and run.made_from else []


def changed_since_tables(scene: Scene) -> list[str]:
    if (tables := scene.subject.tables) is None:
        return []
    return changed_since_unmixing(scene) + _changes(tables.made_from, table_stamps(scene))


def out_of_date(changed: list[str]) -> str:
    return f"Out of date: {listed(changed)} changed." if changed else ""


def _changes(before: Stamps, now: Stamps) -> list[str]:
    return [name for name, stamp in before.items() if stamp != now.get(name, stamp)]


def _stamp(scene: Scene, layer: Any) -> Any:
    if layer is None:
        return None
    place = [tuple(np.round(layer.data_to_world(one), 3)) for one in np.eye(5, layer.ndim)]
    if scan := scan_in(layer):
        times = scan.since_injection
        frames = times and (times.frame_start.tolist(), times.frame_duration.tolist())
        return id(layer.data), place, frames
    is_painted = layer in scene.painted and isinstance(layer.data, np.ndarray)
    return id(layer.data), place, is_painted and crc32(np.ascontiguousarray(layer.data).data)


def _file_stamp(text: str) -> Any:
    path = typed.path_in(text)
    with suppress(OSError, ValueError):
        return path and (path, path.stat().st_mtime_ns)
    return path
