"""The tables in a result folder. They are made again, which gives their fits, and checked."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.result import Result
from napari_slmm.io.saved import documents
from napari_slmm.plugin.controls.settings_form import as_text
from napari_slmm.plugin.record import OWN_REFERENCE
from napari_slmm.plugin.steps import Step
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.quantification.quantities import TABLES, Quantities
from napari_slmm.quantification.rows import Row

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


def as_choices(request: dict[str, Any]) -> dict[str, Any]:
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
