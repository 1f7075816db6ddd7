"""From a subject's record to calls of the public functions, and whether their results hold."""

from contextlib import suppress
from typing import Any
from zlib import crc32

import numpy as np

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.option import Option, given_in
from napari_slmm.core.options import OWN, QUANTIFY_OPTIONS, QuantifyOptions
from napari_slmm.core.parsing import as_labels
from napari_slmm.core.settings import SETTING_OPTIONS, STARTS, Settings
from napari_slmm.core.wording import listed
from napari_slmm.io.tables.label_names import FREESURFER
from napari_slmm.io.tables.label_sets import usual_sets
from napari_slmm.kinetics.models import MODEL_OPTIONS, MODELS, PLASMA_MODELS
from napari_slmm.pipeline.analysis import usual_reference
from napari_slmm.plugin.controls.choices import read_mri, read_scan, read_volume
from napari_slmm.plugin.controls.settings_form import settings_in
from napari_slmm.plugin.display.origin import scan_in
from napari_slmm.plugin.record import OWN_REFERENCE, ROLE_NAMES, Role, Stamps
from napari_slmm.plugin.scene import Scene
from napari_slmm.plugin.steps import Step
from napari_slmm.plugin.subjects import Subject, content_in, has_anatomy
from napari_slmm.plugin.typed_options import TYPED_OPTIONS

_FEWEST_SLICES = 10
TISSUE_ROLES: tuple[Role, ...] = ("specific", "gray", "white", "blood")


def input_arguments(scene: Scene) -> dict[str, Any]:
    """Those that the basis, the start and the unmixing have in common."""
    roles, choices = scene.subject.roles, scene.record.choices
    maps = {tissue: read_volume(scene, roles[tissue]) for tissue in TISSUE_ROLES}
    return {
        "scan": read_scan(scene),
        "roi": read_volume(scene, roles["roi"], choices.roi_labels),
        "mask": read_volume(scene, roles["mask"], choices.mask_labels),
        "anatomy": read_volume(scene, roles["anatomy"]),
        "atlas": read_volume(scene, roles["atlas"]),
        "tissue_maps": {tissue: one for tissue, one in maps.items() if one} or None,
        "fwhm": parsing.widths(choices.fwhm, SETTING_OPTIONS["fwhm"].title),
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


def can_segment(scene: Scene) -> bool:
    """Whether there is an MRI of more than a few slices, and no anatomy. A start brings its own."""
    roles = scene.subject.roles
    if roles["mri"] is None or has_anatomy(roles) or "start" in earlier_step(scene):
        return False
    return roles["mri"].ndim == 3 and min(roles["mri"].data.shape) >= _FEWEST_SLICES


def segments(scene: Scene) -> bool:
    return scene.record.choices.segments and can_segment(scene)


def can_normalise(scene: Scene) -> bool:
    """Whether an anatomy guides the run, by which its maps can go to MNI space."""
    choices = scene.record.choices
    if not Settings(method=choices.method, preset=choices.preset).is_auto:
        return False
    return segments(scene) or (
        has_anatomy(scene.subject.roles) and "start" not in earlier_step(scene)
    )


def normalises(scene: Scene) -> bool:
    return scene.record.choices.mni and can_normalise(scene)


def unmixing_step(scene: Scene) -> Step:
    choices, inputs = scene.record.choices, input_arguments(scene)
    options = settings_in(choices.settings)
    is_auto = Settings(method=choices.method, preset=choices.preset).is_auto
    earlier = {name: step.on(inputs) for name, step in earlier_step(scene).items()}
    # A start brings its own maps, and the published methods start as they were published.
    if "start" in earlier or not (is_auto or options.get("start_method") == "masks"):
        inputs |= {"anatomy": None, "tissue_maps": None}
    # A result records where a registered MRI lies, so that later images follow it.
    mri = read_mri(scene)
    inputs["mri"] = mri if mri and mri.registered is not None else None
    if is_auto and segments(scene):
        inputs |= {"mri": mri, "segment": True, "register": False}
    inputs["mni"] = normalises(scene) or None
    return Step("unmix", inputs | earlier | {"method": choices.method} | options)


def region_names(scene: Scene) -> tuple[str, ...]:
    """Of the atlas that the tables will have."""
    roles, result = scene.subject.roles, scene.subject.result
    layer = roles["anatomy"] if roles["atlas"] is None else roles["atlas"]
    if layer is not None:
        return content_in(layer).names
    if segments(scene) and not result:
        return tuple(FREESURFER.values())
    legend = result and result.regions and result.regions.legend
    return tuple(legend.names.values()) if legend else ()


def default_reference(scene: Scene) -> str:
    """What an empty field stands for."""
    if scene.subject.roles["reference"] is not None:
        return ""
    return usual_reference(region_names(scene)) or OWN_REFERENCE


def named_reference(scene: Scene) -> str:
    return scene.record.choices.get("reference").strip() or default_reference(scene)


def applies(name: str, subject: Subject) -> bool:
    """Whether a typed option goes with the model and the other choices."""
    model = MODELS[subject.choice("model")]
    if name in MODEL_OPTIONS:
        others = map(str, as_labels(subject.choice("compare_models").lower()))
        return any(name in one.options for one in (model, *filter(None, map(MODELS.get, others))))
    if TYPED_OPTIONS[name].topic == "the blood":
        return model.name in PLASMA_MODELS
    return name != "covariates" or bool(subject.choice("norms").strip())


def quantify_options(scene: Scene) -> QuantifyOptions:
    """Those that were chosen. `with_usual_tables` fills in the rest."""
    roles = scene.subject.roles
    options = {
        name: _parsed(scene.subject.choice(name), option)
        for name, option in TYPED_OPTIONS.items()
        if applies(name, scene.subject)
    }
    if "blood" not in options:
        options |= _reference(scene)
    elif not options["blood"]:
        raise InputError("This model needs the table of arterial blood. Choose it under Blood.")
    return QuantifyOptions(atlas=read_volume(scene, roles["atlas"]), **options)


def _parsed(text: str, option: Option) -> Any:
    assert option.parse is not None
    if option.is_repeatable:
        return list(filter(None, map(parsing.pasted_path, text.split(";")))) or None
    return parsing.pasted_path(text) if option.file else option.parse(text, f"'{option.title}'")


def _reference(scene: Scene) -> dict[str, Any]:
    typed = scene.record.choices.get("reference").strip()
    keyword = OWN if typed == OWN_REFERENCE else typed
    if QUANTIFY_OPTIONS["reference"].is_keyword(keyword):
        return {"reference": keyword.lower()}
    mask = read_volume(scene, scene.subject.roles["reference"])
    return {"reference": mask, "reference_labels": as_labels(typed) or None}


def analysis_step(scene: Scene) -> Step:
    roles, choices = scene.subject.roles, scene.record.choices
    unmixing = unmixing_step(scene).arguments
    arguments = {"pet": unmixing.pop("scan"), "mri": read_mri(scene)} | unmixing
    arguments = arguments | given_in(quantify_options(scene)) | unmixing
    # A method that takes no anatomy still has its regions in the tables.
    is_unused = "anatomy" not in arguments and "start" not in arguments
    if is_unused and "atlas" not in arguments and usual_sets(region_names(scene)):
        arguments["atlas"] = read_volume(scene, roles["anatomy"])
    arguments["realign"] = None if choices.realigns else False
    arguments["register"] = None if choices.registers else False
    arguments["segment"] = None if choices.segments else False
    return Step("analyse", arguments)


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
        "the MRI": segments(scene) and _stamp(scene, roles["mri"]),
        "the wish for MNI space": normalises(scene),
        "the PSF": choices.fwhm.split(),
        "the settings": (choices.preset, dict(choices.settings)),
        **{f"the {name}": step or None for name, step in steps.items()},
    }


def table_stamps(scene: Scene) -> Stamps:
    roles = scene.subject.roles
    stamps: Stamps = {"the atlas": [_stamp(scene, roles["atlas"])]}
    if not applies("blood", scene.subject):
        # What the usual one is may be known only once the T1 has been segmented.
        named = named_reference(scene)
        typed = "" if named == default_reference(scene) else named
        stamps["the reference"] = (typed, _stamp(scene, roles["reference"]))
    for name, option in TYPED_OPTIONS.items():
        if applies(name, scene.subject):
            text = scene.subject.choice(name)
            stamp = list(map(_file_stamp, text.split(";"))) if option.file else text.split()
            stamps.setdefault(option.topic, []).append(stamp)
    return stamps


def differs_from_run(scene: Scene) -> list[str]:
    """What the forms and layers have, and the chosen result had not."""
    run = scene.subject.run
    return _changes(run.made_from, unmixing_stamps(scene)) if run and run.made_from else []


def changed_since_unmixing(scene: Scene) -> list[str]:
    """What a later run has taken up is why there are two, and does not outdate the earlier."""
    changed, runs = differs_from_run(scene), list(scene.record.runs.values())
    if not changed or scene.subject.run not in runs:
        return changed
    now, later = unmixing_stamps(scene), runs[runs.index(scene.subject.run) + 1 :]
    return [one for one in changed if all(run.made_from.get(one, ...) != now[one] for run in later)]


def changed_since_tables(scene: Scene) -> list[str]:
    tables = scene.subject.tables
    if tables is None:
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
    path = parsing.pasted_path(text)
    with suppress(OSError, ValueError):
        return path and (path, path.stat().st_mtime_ns)
    return path
