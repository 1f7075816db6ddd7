"""From a subject's record to calls of the public functions, and whether their results hold."""

from contextlib import suppress
from typing import Any
from zlib import crc32

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.settings import STARTS, Settings
from napari_slmm.core.wording import listed
from napari_slmm.io.tables.label_names import as_labels
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS
from napari_slmm.plugin.controls import typed
from napari_slmm.plugin.controls.choices import read_scan, read_volume
from napari_slmm.plugin.controls.settings_form import settings_in
from napari_slmm.plugin.display.origin import scan_in
from napari_slmm.plugin.record import OWN_REFERENCE, ROLE_NAMES, Choices, Role, Stamps
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.subjects import content_in, has_anatomy
from napari_slmm.quantification.svca import is_svca

OPTION_LABELS = {
    "t_star": "t* (min)",
    "k2prime": "k2' (1/min)",
    "window": "Minutes",
    "delay": "Delay (s)",
    "blood_volume": "Blood volume",
}
TISSUE_ROLES: tuple[Role, ...] = ("specific", "gray", "white", "blood")
USUAL_REFERENCE = "cerebellar cortex"


def input_arguments(scene: Scene) -> dict[str, Any]:
    """Those that the basis, the start and the unmixing have in common."""
    roles, choices = scene.subject.roles, scene.record.choices
    maps = {tissue: read_volume(scene, roles[tissue]) for tissue in TISSUE_ROLES}
    return {
        "scan": read_scan(scene),
        "roi": read_volume(scene, roles["roi"], choices.roi_labels),
        "mask": read_volume(scene, roles["mask"], choices.mask_labels),
        "anatomy": read_volume(scene, roles["anatomy"]),
        # Without an anatomy, an atlas serves the tables alone.
        "atlas": read_volume(scene, roles["atlas"]) if has_anatomy(roles) else None,
        "tissue_maps": {tissue: one for tissue, one in maps.items() if one} or None,
        "fwhm": typed.widths_in(choices.fwhm),
        "preset": choices.preset,
    }


def earlier_step(scene: Scene) -> dict[str, Step]:
    """K-means and VCA are their own starts, and a start brings its basis."""
    record, choices = scene.record, scene.record.choices
    if choices.method in STARTS:
        return {}
    if record.start and choices.use_start:
        return {"start": record.start}
    return {"basis": record.basis} if record.basis and choices.use_basis else {}


def unmixing_step(scene: Scene) -> Step:
    choices, inputs = scene.record.choices, input_arguments(scene)
    options = settings_in(choices.settings)
    is_auto = Settings(method=choices.method, preset=choices.preset).is_auto
    earlier = {name: step.on(inputs) for name, step in earlier_step(scene).items()}
    # A start brings its own maps, and the published methods start as they were published.
    if "start" in earlier or not (is_auto or options.get("start_method") == "masks"):
        inputs |= {"anatomy": None, "tissue_maps": None}
    inputs["atlas"] = inputs["atlas"] if is_auto else None
    return Step("unmix", inputs | earlier | {"method": choices.method} | options)


def region_names(scene: Scene) -> tuple[str, ...]:
    """Of the atlas that the tables will have."""
    roles, result = scene.subject.roles, scene.subject.result
    layer = roles["anatomy"] if roles["atlas"] is None else roles["atlas"]
    if layer is not None:
        return content_in(layer).names
    legend = result and result.regions and result.regions.legend
    return tuple(legend.names.values()) if legend else ()


def usual_reference(scene: Scene) -> str:
    """What an empty field stands for."""
    if scene.subject.roles["reference"] is not None:
        return ""
    return USUAL_REFERENCE if USUAL_REFERENCE in usual_sets(region_names(scene)) else OWN_REFERENCE


def named_reference(scene: Scene) -> str:
    return scene.record.choices.reference.strip() or usual_reference(scene)


def quantifying_arguments(scene: Scene) -> dict[str, Any]:
    """All but the result."""
    roles, choices, result = scene.subject.roles, scene.record.choices, scene.subject.result
    norms, has_sets = typed.path_in(choices.norms), bool(usual_sets(region_names(scene)))
    # The anatomy's regions are the table's, also where it did not guide the run.
    is_unguided = result is not None and not (result.regions and result.regions.legend)
    atlas = (
        roles["anatomy"] if roles["atlas"] is None and is_unguided and has_sets else roles["atlas"]
    )
    return {
        "model": choices.model,
        **(_blood(choices) if choices.model in PLASMA_MODELS else _reference(scene)),
        "atlas": read_volume(scene, atlas),
        "atlas_names": typed.path_in(choices.atlas_names),
        **{name: _option(name, getattr(choices, name)) for name in MODELS[choices.model].options},
        "pvc": None if choices.pvc == "slmm" else choices.pvc,
        "sets": as_labels(choices.sets) or (("usual",) if has_sets else None),
        "with_raw": True if result and result.scan else None,
        "shells": typed.numbers_in(choices.shells, "Shells (mm)") or None,
        "active_rim": choices.active_rim.strip() or None,
        "norms": norms,
        "covariates": (norms and typed.pairs_in(choices.covariates, "Covariates")) or None,
    }


def _reference(scene: Scene) -> dict[str, Any]:
    named = named_reference(scene)
    if named == OWN_REFERENCE:
        return {}
    if is_svca(named):
        return {"reference": "svca"}
    mask = read_volume(scene, scene.subject.roles["reference"])
    return {"reference": mask, "reference_labels": as_labels(named) or None}


def _blood(choices: Choices) -> dict[str, Any]:
    if not (tables := list(filter(None, map(typed.path_in, choices.blood.split(";"))))):
        raise InputError("This model needs the table of arterial blood. Choose it under Blood.")
    return {"blood": tables, "blood_column": choices.blood_column.strip() or None}


def _option(name: str, text: str) -> Any:
    if name == "t_star" and text.strip().lower() == "auto":
        return "auto"
    read = typed.two_numbers if name == "window" else typed.one_number
    return read(text, OPTION_LABELS[name])


_UNMIXED: tuple[Role, ...] = ("scan", "roi", "mask", "anatomy", *TISSUE_ROLES)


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
    reference = (named_reference(scene), _stamp(scene, roles["reference"]))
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
