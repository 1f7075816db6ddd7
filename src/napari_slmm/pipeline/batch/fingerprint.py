"""The key by which a batch knows that a scan's options and files are those of its result."""

import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.option import given_in
from napari_slmm.io import files
from napari_slmm.io.saved.segmentation_record import record_beside
from napari_slmm.io.sidecar import find_sidecars, raw_sidecars
from napari_slmm.io.tables.blood.reading import blood_files, scan_sidecars
from napari_slmm.io.tables.frame_times import find_sifs
from napari_slmm.io.tables.label_names import installed_colour_table, table_beside
from napari_slmm.pipeline.analysis import Plan
from napari_slmm.pipeline.batch.belonging import image_files, named_files
from napari_slmm.preparation.segmentation.weights import has_weights

Fingerprint = Callable[[str], str]
"""Gives the key that a version of the package would write."""


def fingerprint(plan: Plan, pet: Path) -> Fingerprint:
    """Of the options, and of the content of every file that is read, wherever that lies."""
    digest = cache(_digest)
    named = named_files(plan)
    options = {
        "inputs": _without_files(plan.inputs, named),
        "settings": {name: one for name, one in plan.settings.to_dict().items() if one is not None},
        "quantify": plan.quantify and _without_files(plan.quantify, named),
        "automatic": (
            plan.realigns_if_needed,
            plan.is_automatic,
            plan.inputs.register,
            plan.inputs.segment,
        ),
        "output": (plan.derived, plan.report),
    }
    contents = {key: list(map(digest, paths)) for key, paths in files_read(plan, pet).items()}
    given = plan.inputs
    is_beyond_0_3 = plan.is_automatic or given.segment or given.mni or given.atlas_space

    def key(version: str) -> str:
        if version.startswith(("0.1.", "0.2.", "0.3.")) and not is_beyond_0_3:
            paths = _files_up_to_0_3(plan, pet)
            earlier = {name: digest(path) for name, path in paths.items()}
            text = repr((version, _options_up_to_0_3(plan), earlier))
        else:
            # A run that had to do without the weights is made again once they are there.
            has_network = plan.may_segment and has_weights()
            text = json.dumps([version, options, contents, has_network], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    return key


def files_read(plan: Plan, pet: Path) -> dict[str, list[Path]]:
    """By input: its file, and those that its reader takes along."""
    named, images = named_files(plan), image_files(plan)
    found = {key: [path] for key, path in named.items() if not key.startswith("blood ")}
    found["pet"] = [
        path
        for run in (plan.pet if isinstance(plan.pet, list) else [pet])
        for path in (run, *find_sidecars(run), *find_sifs(run), *raw_sidecars(run, plan.raw_dir))
    ]
    for key, path in images.items():
        found[key] += filter(None, [table_beside(path), record_beside(path)])
    if images:
        found["names of FreeSurfer"] = list(filter(None, [installed_colour_table()]))
    if "timing" in named:
        found["timing"] = _timing_files(named["timing"])
    if "basis" in named:
        found["basis"] = [_basis_file(named["basis"])]
    if plan.quantify and plan.quantify.blood:
        found["blood"] = _blood_files(plan.quantify.blood)
        found["blood's scan"] = list(
            dict.fromkeys(path for table in found["blood"] for path in scan_sidecars(table))
        )
    return found


def _without_files(options: Any, named: dict[str, Path]) -> dict[str, Any]:
    with_files = {key.split()[0] for key in named}
    return {name: value for name, value in given_in(options).items() if name not in with_files}


def _timing_files(path: Path) -> list[Path]:
    return find_sidecars(path) if files.split_name(path)[1] in files.NIFTI else [path]


def _basis_file(path: Path) -> Path:
    return path / "basis.json" if path.is_dir() else path


def _blood_files(given: list[str]) -> list[Path]:
    tables = blood_files([Path(table) for table in given])
    return [*tables, *(one for table in tables for one in files.inherited(table, ".json"))]


def _digest(path: Path) -> list[str]:
    parts = sorted(path.rglob("*")) if path.is_dir() else [path]
    if files.split_name(path)[1] in files.ANALYZE:
        parts += [
            *files.siblings(path, ".hdr", ".hdr.gz"),
            *files.siblings(path, ".img", ".img.gz"),
        ]
    digests = []
    for part in (part for part in parts if not part.is_dir()):
        try:
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise InputError(f"Cannot read {part}: {error.strerror}.") from error
    return digests


# Releases up to 0.3 hashed the repr of these, so their names and their order are fixed.
_INPUTS_UP_TO_0_3 = ("roi_labels", "mask_labels", "timing", "series", "correct_decay", "half_life")
_QUANTIFY_UP_TO_0_3 = (
    *("model", "reference", "t_star", "k2prime", "pvc", "reference_labels", "window", "sets"),
    *("raw", "with_raw", "shells", "active_rim", "blood_column", "delay", "blood_volume"),
    "covariates",
)
_QUANTIFY_SINCE_0_4 = (
    *("t_end", "weights", "radionuclide", "compare_models", "free_fraction"),
    *("blood_series", "blood_decay", "dispersion", "parent_model"),
)
_SETTINGS_SINCE_0_2 = (
    *("realign", "drop_frames", "variation_smoothness", "anatomy_weight", "false_call_rate"),
)


def _options_up_to_0_3(plan: Plan) -> dict[str, Any]:
    settings = {
        name: value
        for name, value in plan.settings.to_dict().items()
        if name not in _SETTINGS_SINCE_0_2 or not (value is None or value is False)
    }
    named = named_files(plan)
    options = {"settings": settings}
    options |= {name: getattr(plan.inputs, name) for name in _INPUTS_UP_TO_0_3 if name not in named}
    found: dict[str, Any] = options | {"derived": plan.derived, "report": plan.report}
    if plan.inputs.register:
        found["register"] = True
    if plan.quantify is not None:
        given = _without_files(plan.quantify, named)
        found["quantify"] = {name: given[name] for name in _QUANTIFY_UP_TO_0_3 if name in given}
        # No receipt of theirs holds for an option that they lacked.
        found["quantify"] |= {name: given[name] for name in _QUANTIFY_SINCE_0_4 if name in given}
    return found


def _files_up_to_0_3(plan: Plan, pet: Path) -> dict[Any, Path]:
    named = named_files(plan)
    roles = ("roi", "mask", "mri", "anatomy", "reference", "atlas")
    paths: dict[Any, Path] = {role: named[role] for role in roles if role in named}
    paths |= {tissue: Path(one) for tissue, one in (plan.inputs.tissue_maps or {}).items()}
    tables = {"names": "atlas_names", "norms": "norms"}
    paths |= {key: named[name] for key, name in tables.items() if name in named}
    paths |= dict(enumerate([pet, *find_sidecars(pet), *find_sifs(pet)]))
    paths |= {f"raw {n}": one for n, one in enumerate(raw_sidecars(pet, plan.raw_dir))}
    if "timing" in named:
        found = _timing_files(named["timing"])
        is_own = found == [named["timing"]]
        paths |= {"timing" if is_own else f"timing {n}": one for n, one in enumerate(found)}
    if plan.quantify and plan.quantify.blood:
        paths |= {f"blood {n}": one for n, one in enumerate(_blood_files(plan.quantify.blood))}
    if "basis" in named:
        paths["basis"] = _basis_file(named["basis"])
    return paths
