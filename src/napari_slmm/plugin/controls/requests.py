"""From a subject's record to the arguments of the public functions."""

from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.settings import STARTS, Settings
from napari_slmm.io.tables.label_names import as_labels
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.plugin.controls import typed
from napari_slmm.plugin.controls.choices import read_scan, read_volume
from napari_slmm.plugin.controls.settings_form import settings_in
from napari_slmm.plugin.record import OWN_REFERENCE, Choices, Role
from napari_slmm.plugin.roles import content_in, has_anatomy
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step
from napari_slmm.quantification.models import MODELS, PLASMA_MODELS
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
