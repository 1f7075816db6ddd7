"""The files of a quantification, as docs/quantification.md lays them out."""

import json
import re
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.timing import Timing, Untimed
from napari_slmm.io import atomic
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved import documents, mni_folder
from napari_slmm.io.saved.result_folder import QUANTITY_FILES
from napari_slmm.io.text import read_json, text_of
from napari_slmm.quantification import lesions
from napari_slmm.quantification.pvc.base import NoPvc
from napari_slmm.quantification.quantities import Quantities

MANIFEST = QUANTITY_FILES[0]
FOR_PETFIT = re.compile(
    r"sub-.*_seg-[a-zA-Z0-9]+_(desc-slmm|model-slmm_desc-[^_]+)_(tacs\.tsv|tacs\.json|morph\.tsv)"
)
_ACQUISITION = re.compile(r"(sub|ses|task|acq|trc|rec|run)-[a-zA-Z0-9+]+")


def is_quantity_file(name: str) -> bool:
    if name.startswith(f"{mni_folder.FOLDER}/"):
        return name.endswith(".nii.gz") and name.partition("/")[2] in QUANTITY_FILES
    return name in QUANTITY_FILES or bool(FOR_PETFIT.fullmatch(name))


def check_destination(folder: Path, *, overwrite: bool) -> None:
    atomic.check_writable(folder)
    atomic.recover(folder)
    taken = [name for name in QUANTITY_FILES if (folder / name).exists()]
    if not taken:
        return
    if MANIFEST not in taken:
        raise InputError(f"{folder} holds a {taken[0]} of another origin. Choose another folder.")
    if not overwrite:
        raise InputError(f"{folder} already holds {MANIFEST}. Ask to overwrite it (--overwrite).")


def write_quantities(found: Quantities, folder: Path) -> None:
    if found.grid:
        _write_maps(found, found.grid, folder)
    sidecar = _sidecar(found)
    texts = {
        "regions.tsv": documents.rows_tsv(found.regions),
        "tacs.tsv": documents.tacs_tsv(found.timing, found.curves),
        "tacs.json": sidecar,
        "methods.txt": found.methods + "\n",
        MANIFEST: documents.to_json("quantification", found.record),
        **_for_petfit(found, sidecar),
    }
    if found.result or found.lesions:
        columns = (*lesions.COLUMNS, *lesions.EXCESS_COLUMNS, found.key, f"{found.key}_se")
        texts["lesions.tsv"] = documents.rows_tsv(found.lesions, columns)
    if found.zones:
        texts["zones.tsv"] = documents.rows_tsv(found.zones)
    if found.sets:
        texts["sets.tsv"] = documents.rows_tsv(found.sets)
    if found.models:
        texts["models.tsv"] = documents.rows_tsv(found.models)
    if found.blood_series:
        texts["blood_series.tsv"] = documents.rows_tsv(found.blood_series)
    if found.lesion_curves:
        texts["lesion_tacs.tsv"] = documents.tacs_tsv(found.timing, found.lesion_curves)
        texts["lesion_tacs.json"] = sidecar
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", errors="replace", newline="")


def _write_maps(found: Quantities, grid: Grid, folder: Path) -> None:
    maps = {name: found.named_map(name)[1] for name in found.map_names}
    for name, image in maps.items():
        write_nifti(folder / f"{name}.nii.gz", image, grid)
    if found.mni:
        mni_folder.write_maps(folder, maps, found.mni, grid)
        if not mni_folder.has_transform(folder):
            mni_folder.write_transform(folder, found.mni, grid)


def _sidecar(found: Quantities) -> str:
    """With which a table of TACs is read back as the scan was."""
    injection = float(found.timing.frame_start[0] - found.model.timing.frame_start[0])
    corrected_to, drug = found.decay.corrected_to, found.drug
    fields = {
        "InjectionStart": injection,
        "Units": found.units,
        "ImageDecayCorrected": found.is_decay_corrected,
        "TracerName": found.tracer,
        "ImageDecayCorrectionTime": None if corrected_to is None else corrected_to + injection,
        "RadionuclideHalfLife": found.decay.half_life,
        # petfit looks for the unit here alone.
        "radioactivity": found.units and {"Units": found.units},
        "PharmaceuticalName": drug and drug.name,
        "PharmaceuticalDoseTime": drug and [one + injection for one in drug.times],
    }
    return json.dumps({k: v for k, v in fields.items() if v is not None}, indent=1) + "\n"


def _for_petfit(found: Quantities, sidecar: str) -> dict[str, str]:
    """Petfit and kinfitr find a scan's TACs by its entities, and their volumes beside them."""
    entities = [part for part in found.name.split("_") if _ACQUISITION.fullmatch(part)]
    rows = [row for row in found.regions if row["name"] in found.curves and "volume_ml" in row]
    if not (rows and entities and entities[0].startswith("sub-")):
        return {}
    words = re.sub(r"(sub|ses|space|res)-[^_]*|dseg$|(desc|seg|atlas)-", "", found.atlas_name or "")
    atlas = re.sub(r"[^a-zA-Z0-9]", "", words) or ("atlas" if found.atlas_name else "tissues")
    pvc = [] if found.pvc == NoPvc.name else [f"pvc-{found.pvc}"]
    stem = "_".join([*entities, *pvc, f"seg-{atlas}", "desc-slmm"])
    tacs = {row["name"]: found.curves[row["name"]] for row in rows}
    sizes = [(row["label"], row["name"], 1000 * row["volume_ml"]) for row in rows]
    return {
        f"{stem}_tacs.tsv": documents.tacs_tsv(found.timing, tacs),
        f"{stem}_tacs.json": sidecar,
        f"{stem}_morph.tsv": documents.to_tsv(["index", "name", "volume-mm3"], sizes),
    }


def saved_tacs(folder: Path, name: str = "tacs") -> tuple[Timing, Timing, dict[str, np.ndarray]]:
    """A saved table's frames, the same from the injection, and its TACs by name."""
    path, sidecar = folder / f"{name}.tsv", folder / f"{name}.json"
    rows = documents.read_rows(path)
    try:
        columns = {
            text_of(heading): np.array([documents.number_of(row[heading]) for row in rows])
            for heading in rows[0]
        }
        start, end = columns.pop("frame_start"), columns.pop("frame_end")
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    if len(start) == 1 and np.isnan(start[0]):
        return Untimed(), Untimed(), columns
    injection = read_json(sidecar).get("InjectionStart", 0) if sidecar.is_file() else 0
    timing = Timing(start, end - start)
    return timing, timing.shifted(-injection), columns
