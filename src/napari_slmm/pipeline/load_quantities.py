"""Opening saved maps and tables as they stand, whichever release wrote them."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.findings import Messages
from napari_slmm.core.grid import Grid
from napari_slmm.core.options import QUANTIFY_OPTIONS, QuantifyOptions
from napari_slmm.core.provenance import ImageRecord, Obtained
from napari_slmm.core.provenance_json import checks_in, findings_in
from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.io.files import PathArgument
from napari_slmm.io.images.nifti import read_nifti
from napari_slmm.io.loading import load_image
from napari_slmm.io.metadata import Metadata
from napari_slmm.io.saved import corrections, documents, mni_folder
from napari_slmm.io.saved.result_folder import is_result_folder, load_result
from napari_slmm.io.saved.segmentation_record import LABELS, record_beside
from napari_slmm.io.sidecar import read_sidecars
from napari_slmm.io.text import text_of
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.kinetics.blood.arterial import Tissue, arterial_input, is_bids_clock
from napari_slmm.kinetics.blood.input_function import MeasuredInput
from napari_slmm.kinetics.models import MODELS, PLASMA_MODELS, up_to
from napari_slmm.pvc.areas import Areas
from napari_slmm.quantification.files import MANIFEST, saved_tacs
from napari_slmm.quantification.pvc.methods import PVC_METHODS
from napari_slmm.quantification.quantities import TABLES, Quantities
from napari_slmm.quantification.rows import Row
from napari_slmm.quantification.zones import NORMAL_WHITE

_TEXT_COLUMNS = {
    "name",
    "labels",
    "zone",
    "region",
    "tissue",
    "uncorrected",
    "caveat",
    "fit_caveat",
    *("model", "quantity"),
    *("file", "column", "holds", "site", "unit", "remarks"),
}
_NAMING_COLUMNS = {
    "regions": ("name",),
    "sets": ("name", "labels"),
    "lesions": ("lesion", "outlined"),
    "zones": ("lesion", "zone"),
}
_WHOLE_COLUMNS = {"label", "lesion", "frames", "samples"}
_TRUTH_COLUMNS = {"outlined", "binds", "rim_active", "used"}
_NUMBER = re.compile(r"[-+.\d]|n/a$|inf$")
_MAPS = (
    "dvr",
    "dvr_se",
    "vt",
    "vt_se",
    "ki",
    "ki_se",
    "r1",
    "z_score",
    "dvr_tissue",
    "vt_tissue",
    "ki_tissue",
)

_LABEL_MAPS = {"zones": "zone_labels", "atlas_labels": "atlas", "main_tissue": "main_tissue"}


def load_quantities(folder: PathArgument, result: Result | None = None) -> Quantities:
    """Open the maps and tables that were saved in a folder. Nothing is computed again.

    Parameters
    ----------
    folder : path
        What `Quantities.save`, `analyse` or ``slmm quantify`` wrote.
    result : Result, optional
        The result that they were made from. By default it is the one in the same folder, if any.

    Returns
    -------
    Quantities
        With the rows, the maps (x, y, z) and the TACs (L,) of the files.

    Examples
    --------
    >>> found = slmm.load_quantities("sub-01")
    >>> [(row["name"], row["dvr"]) for row in found.regions]
    """
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} holds no {MANIFEST}.")
    if result is None and is_result_folder(folder):
        result = load_result(folder)
    timing, since_injection, tacs = saved_tacs(folder)
    has_lesions = (folder / "lesion_tacs.tsv").is_file()
    sidecar = folder / "tacs.json"
    about = read_sidecars([sidecar], with_timing=False) if sidecar.is_file() else Metadata()
    images = _images(folder)
    if result and not sidecar.is_file():
        since_injection = result.since_injection or since_injection
    with documents.opened(folder / MANIFEST, "quantification") as saved:
        fingerprint = saved.get("scan_fingerprint")
        if result and fingerprint not in (None, result.provenance.scan.fingerprint):
            raise InputError(f"These tables are not those of '{result.name}'.")
        units = about.units or (result.units if result else None)
        white = saved.get("normal_white")
        request = saved.get("request") or _earlier_request(saved)
        injection = float(timing.frame_start[0] - since_injection.frame_start[0])
        about = replace(about, injection_start=injection, units=units, tracer=saved.get("tracer"))
        tissue = Tissue.of_table(about, timing, np.mean(list(tacs.values()), axis=0), "")
        path = (saved.get("scan") or {}).get("path")
        model, blood = _model(
            saved, request, replace(tissue, is_bids_clock=is_bids_clock(path)), tacs
        )
        values = (model.quantity.key, f"{model.quantity.key}_se")
        tables: dict[str, Any] = {
            name: _rows(folder / f"{name}.tsv", (*_NAMING_COLUMNS[name], *values))
            for name in TABLES
        }
        found = Quantities(
            model=model,
            timing=timing,
            reference_name=saved["reference"],
            reference_kind=saved.get("reference_kind"),
            source=saved["source"],
            pvc=saved["pvc"] if "pvc" in saved else _earlier_pvc(saved),
            **tables,
            curves=tacs,
            lesion_curves=saved_tacs(folder, "lesion_tacs")[2] if has_lesions else {},
            **images,
            normal_white=white and {name: _restored(name, one) for name, one in white.items()},
            tracer=saved.get("tracer"),
            segmenter=saved.get("segmenter"),
            atlas_name=saved.get("atlas"),
            scan_fingerprint=fingerprint,
            findings=findings_in(saved, saved["notes"][2 + (model.name == "suvr") :]),
            obtained={name: Obtained(how) for name, how in saved.get("obtained", {}).items()},
            methods=saved.get("methods", ""),
            checks=tuple(checks_in(saved)),
            blood=blood,
            units=units,
            is_decay_corrected=about.decay_corrected,
            blood_series=_rows(folder / "blood_series.tsv", ("file", "column", "used")),
            models=_rows(folder / "models.tsv", ("name", "model", "value")),
            free_fraction=saved.get("free_fraction"),
            decay=tissue.decay,
            drug=tissue.drug,
            request=request,
            package_version=saved["package_version"],
        )
        corrected = corrections.of_tables(saved, found.pvc, has_lesions=bool(found.lesions))
        found = replace(found, findings=found.findings + corrected)
        if scan := saved.get("scan"):
            found = replace(found, name=str(scan["name"]), path=scan["path"])
    if result:
        return _with_result(found, result)
    if mni_folder.has_transform(folder):
        found = replace(found, mni=mni_folder.read_transform(folder)[0])
    return _with_atlas(found, folder)


def _rows(path: Path, needed: tuple[str, ...]) -> tuple[Row, ...]:
    """Blank rows, and columns of remarks, may have been added in a spreadsheet."""
    if not path.is_file():
        return ()
    lines = [
        {name.strip(): (cell or "").strip() for name, cell in line.items() if name and name.strip()}
        for line in documents.read_rows(path)
    ]
    lines = [line for line in lines if any(line.values())]
    if not lines:
        return ()
    if missing := [name for name in needed if name not in lines[0]]:
        raise InputError(f"{path} has been changed: it has no column '{missing[0]}'.")
    columns = {}
    for name in lines[0]:
        cells = [line[name] for line in lines]
        is_remark = name not in {*needed, *_TRUTH_COLUMNS} and not any(map(_NUMBER.match, cells))
        try:
            columns[name] = [
                cell if is_remark and name not in _TEXT_COLUMNS else _value(name, cell)
                for cell in cells
            ]
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} has been changed in its column '{name}': {error}.") from error
    return tuple(
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )


def _value(column: str, cell: str) -> Any:
    if cell == "n/a":
        return _restored(column, None)
    if column in _TEXT_COLUMNS:
        return text_of(cell)
    if column in _TRUTH_COLUMNS:
        return {"true": True, "false": False}[cell.lower()]
    return int(float(cell)) if column in _WHOLE_COLUMNS else float(cell)


def _restored(column: str, value: Any) -> Any:
    """A number that is missing is NaN."""
    return np.nan if value is None and column not in _TEXT_COLUMNS | _TRUTH_COLUMNS else value


def _images(folder: Path) -> dict[str, Any]:
    """By the fields of `Quantities`, with their grid."""
    names = (*_MAPS, *_LABEL_MAPS, "reference", "svca_weights")
    paths = {name: folder / f"{name}.nii.gz" for name in names}
    stored = {name: read_nifti(path) for name, path in paths.items() if path.is_file()}
    images: dict[str, Any] = {name: stored[name].data[..., 0] for name in _MAPS if name in stored}
    if "reference" in stored:
        images["reference"] = stored["reference"].data[..., 0] > 0
    for name in set(_LABEL_MAPS) & set(stored):
        images[_LABEL_MAPS[name]] = np.rint(stored[name].data[..., 0]).astype(np.int32)
    if "svca_weights" in stored:
        images["svca_weights"] = stored["svca_weights"].data
    if len({one.data.shape[:3] for one in stored.values()}) > 1:
        raise InputError(f"The maps in {folder} do not belong to one quantification.")
    first = next(iter(stored.values()), None)
    return images | {"grid": first and Grid(first.data.shape[:3], first.affine, first.space)}


def _earlier_pvc(saved: dict[str, Any]) -> str | None:
    return next((one.name for one in PVC_METHODS.values() if one.source == saved["source"]), None)


def _earlier_request(saved: dict[str, Any]) -> dict[str, Any]:
    """Format version 1 has the model as it was used, and the reference in words."""
    if "request" in saved:
        return {}
    request = {name: saved.get(name) for name in ("model", "t_star", "window", "k2prime")}
    request["pvc"] = _earlier_pvc(saved)
    if not saved["reference"].startswith("the subject's own"):
        request["reference"] = ImageRecord("reference").to_json()
    return {name: value for name, value in request.items() if value is not None}


def _model(
    saved: dict[str, Any], request: dict[str, Any], tissue: Tissue, tacs: dict[str, np.ndarray]
) -> tuple[KineticModel, MeasuredInput | None]:
    """With the options that were used, and its input as far as that is still at hand."""
    kind: Any = MODELS[saved["model"]]
    options = {
        name: saved[name] for name in (*kind.options, "t_end") if saved.get(name) is not None
    }
    timing = options["timing"] = up_to(tissue.timing, saved.get("t_end"))
    if saved.get("frame_weights"):
        options["frame_weights"] = np.array(saved["frame_weights"], float)
    if kind.name not in PLASMA_MODELS:
        # A table of TACs keeps its own name for the reference.
        name = "reference" if "reference" in tacs else saved["reference"].strip("'")
        return kind(reference=tacs[name][: len(timing)], **options), None
    blood = None
    if request.get("blood"):
        own = [n for n, one in QUANTIFY_OPTIONS.items() if one.topic == "the blood"]
        asked: dict[str, Any] = {name: request.get(name) for name in (*own, "radionuclide")}
        with suppress(InputError):
            fitted = replace(tissue, timing=timing)
            blood = arterial_input(QuantifyOptions(**asked), fitted, Messages())
    function, errors = (blood.function, blood.errors) if blood else (None, None)
    return kind(blood=function, blood_errors=errors, **options), blood


def _with_result(found: Quantities, result: Result) -> Quantities:
    if found.grid and found.grid.shape != result.grid.shape:
        raise InputError(f"These maps are not those of '{result.name}'.")
    scan = result.provenance.scan
    found = replace(
        found, result=result, mni=result.mni, grid=result.grid, name=scan.name, path=scan.path
    )
    if all(row["name"] in (*result.tissues, NORMAL_WHITE) for row in found.regions):
        return found
    if found.atlas is not None and found.atlas_name:
        return found
    labels, name = _atlas_labels(found, result)
    return replace(found, atlas=labels * result.mask, atlas_name=name)


def _with_atlas(found: Quantities, folder: Path) -> Quantities:
    """For a scan that was not unmixed: the labels made of its T1, or else those of its file."""
    asked, atlas = (found.request or {}).get("atlas"), None
    with suppress(InputError):
        if isinstance(asked, dict) and asked.get("path"):
            atlas = load_recorded(ImageRecord.from_json(asked))
        elif record_beside(folder / LABELS):
            atlas = load_image(folder / LABELS)
    if atlas is None or found.grid is None:
        return found
    return replace(
        found,
        atlas=atlas.labels_on(found.grid) if found.atlas is None else found.atlas,
        atlas_name=atlas.name,
        segmentation=atlas if atlas.segmented else None,
    )


def _atlas_labels(found: Quantities, result: Result) -> tuple[np.ndarray, str | None]:
    """(x, y, z), which releases up to 0.3 did not save. All 0 if the atlas is no longer at hand."""
    grid, fit = result.grid, result.regions
    asked = (found.request or {}).get("atlas")
    record = ImageRecord.from_json(asked) if isinstance(asked, dict) else None
    is_fitted = record is None or any(
        map(record.is_of_same_file, result.provenance.images.values())
    )
    if fit and fit.legend and is_fitted:
        labels = Areas.of_compartments(fit.compartments, fit.legend).largest.reshape(
            grid.canonical.shape[::-1]
        )
        return grid.from_stack(labels).astype(np.int32), fit.legend.name
    atlas = result.kept_atlas if is_fitted else None
    if atlas is None and record is not None:
        with suppress(InputError):
            atlas = load_recorded(record)
    if atlas is None:
        return np.zeros(grid.shape, np.int32), None
    return atlas.labels_on(grid), atlas.name


def load_recorded(record: ImageRecord) -> Volume:
    """From its file, with the labels that were chosen, and where registration had put it."""
    if record.path is None:
        raise InputError(f"No file holds '{record.name}'.")
    with muted():
        image = load_image(record.path)
    if record.labels:
        image = image.select(record.labels)
    return image if record.matrix is None else image.moved(record.matrix)
