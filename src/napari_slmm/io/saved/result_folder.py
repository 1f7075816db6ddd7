"""The result folder, as docs/results.md lays it out."""

import json
import zipfile
import zlib
from dataclasses import asdict
from functools import partial
from operator import call
from os import PathLike
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.motion import Motion
from napari_slmm.core.provenance import ImageRecord, Provenance
from napari_slmm.core.provenance_json import checks_in, figures_in, findings_in, provenance_in
from napari_slmm.core.regions import COMPARTMENT_FIELDS, Compartments, Legend, RegionalFit
from napari_slmm.core.result import Result
from napari_slmm.core.settings import Settings
from napari_slmm.core.threads import in_parallel
from napari_slmm.core.volume import Volume
from napari_slmm.io.files import write_arrays
from napari_slmm.io.images.nifti import read_nifti, write_nifti
from napari_slmm.io.saved import corrections, documents, mni_folder, segmentation_record
from napari_slmm.io.saved.basis_file import basis_json, load_basis
from napari_slmm.io.tables.label_names import all_label_names
from napari_slmm.io.tables.table import read_table
from napari_slmm.io.text import read_json

_ARRAYS = ("loadings", "effects", "directions", "covariance", "psf_change", "seen", "motion")
# Format version 3 lacks these.
_LATER_ARRAYS = ("psf_shape", "gray_change")


def write_regions(fit: RegionalFit, path: Path) -> None:
    fractions = fit.compartments.fractions
    arrays = {
        "counts": np.diff(fractions.indptr).astype(np.uint8),
        "pieces": fractions.indices.astype(np.min_scalar_type(fractions.shape[1])),
        "shares": fractions.data.astype(np.float16),
        "legend": np.array(json.dumps(fit.legend and asdict(fit.legend))),
        **{name: getattr(fit.compartments, name) for name in COMPARTMENT_FIELDS},
        **{name: getattr(fit, name) for name in (*_ARRAYS, *_LATER_ARRAYS)},
    }
    write_arrays(path, {name: one for name, one in arrays.items() if one is not None})


def read_regions(path: Path, n_voxels: int, n_frames: int) -> RegionalFit:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            fit = _fit_of(dict(stored), n_voxels)
    except (
        *(OSError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError),
        *(KeyError, IndexError, TypeError, ValueError),
    ) as error:
        raise InputError(f"{path} is missing or damaged: {error}.") from error
    count = len(fit.effects)
    shapes = (fit.effects.shape, fit.loadings.shape, fit.covariance.shape[1:])
    if shapes != ((count, n_frames), (len(fit.compartments), count), (count, count)):
        raise InputError(f"The files in {path.parent} do not belong to one result.")
    return fit


def _fit_of(stored: dict[str, np.ndarray], n_voxels: int) -> RegionalFit:
    from scipy import sparse

    ends = np.concatenate([[0], stored["counts"]]).cumsum(dtype=np.int32)
    entries = (stored["shares"].astype(np.float32), stored["pieces"].astype(np.int32), ends)
    fractions = sparse.csr_array(entries, shape=(n_voxels, len(stored["tissue"])))
    fractions.check_format()
    legend = json.loads(str(stored["legend"]))
    for name in ("names", "volumes", "on_grid") if legend else ():
        legend[name] = {int(label): value for label, value in legend[name].items()}
    return RegionalFit(
        compartments=Compartments(fractions, *(stored[name] for name in COMPARTMENT_FIELDS)),
        legend=legend and Legend(**legend),
        **{name: stored[name] for name in _ARRAYS},
        **{name: stored[name] for name in _LATER_ARRAYS if name in stored},
    )


MANIFEST = "result.json"
_OPTIONAL_IMAGES = ("variability", "roi", "excess", "flow", "binds", "variation")
IMAGES = ("abundances", "residual_rms", "mask", *_OPTIONAL_IMAGES)
_MAPS = ("residual_rms", "excess", "flow")
_MASKS = ("mask", "roi", "binds")
_TABLES = ("factors.tsv", "variation.tsv", "motion.tsv")
_REGIONS = "regions.npz"
_ATLAS = "kept_atlas.nii.gz"
_ATLAS_NAMES = "kept_atlas.tsv"
FILES = (
    MANIFEST,
    "basis.json",
    _REGIONS,
    _ATLAS,
    _ATLAS_NAMES,
    *_TABLES,
    *(f"{name}.nii.gz" for name in IMAGES),
)
_IN_MNI = ("abundances", "mask", "variability", "roi", "excess", "flow")
MNI_FILES = tuple(f"{mni_folder.FOLDER}/{name}.nii.gz" for name in (*_IN_MNI, "dseg"))
DERIVED_FILES = (
    *(f"{name}.nii.gz" for name in ("corrected", "specific", "labels", "reference_mask")),
    *("corrected.json", "specific.json", "labels.tsv", "desc-slmm_tacs.tsv"),
    "desc-slmm_tacs.json",
)
CLASSES_FILE = "classes.tsv"
QUANTITY_FILES = (
    "quantification.json",
    *(f"{name}.tsv" for name in ("regions", "sets", "lesions", "zones", "tacs", "lesion_tacs")),
    *(f"{name}.nii.gz" for name in ("zones", "z_score", "svca_weights")),
    CLASSES_FILE,
    *(f"{name}.nii.gz" for name in ("dvr", "dvr_se", "r1", "suvr", "suvr_se", "reference")),
    *(f"{name}.nii.gz" for name in ("vt", "vt_se", "ki", "ki_se")),
    *(f"{name}_tissue.nii.gz" for name in ("dvr", "suvr", "vt", "ki")),
    *("tacs.json", "lesion_tacs.json", "methods.txt"),
    *("bpnd.nii.gz", "models.tsv", "blood_series.tsv"),
    *("atlas_labels.nii.gz", "main_tissue.nii.gz"),
)
_PLAIN_FIELDS = ("units", "package_version", "iterations", "converged", "stop_reason")
_LIST_FIELDS = ("tissues", "objective")


def is_result_folder(path: Path) -> bool:
    return (path / MANIFEST).is_file() and (path / "abundances.nii.gz").is_file()


def is_static_folder(path: Path) -> bool:
    """Whether it holds the SUVR of a scan that was not unmixed."""
    if (path / MANIFEST).exists() or not (path / QUANTITY_FILES[0]).is_file():
        return False
    return (path / "suvr.nii.gz").is_file() and read_json(path / QUANTITY_FILES[0]).get(
        "result"
    ) is None


def is_result(path: Path) -> bool:
    """Whether a path is meant as one, whole or not."""
    return path.name == MANIFEST or (path / MANIFEST).is_file()


def write_result(result: Result, folder: Path) -> None:
    """Fill an empty folder."""
    images = {name: getattr(result, name) for name in IMAGES if getattr(result, name) is not None}
    writes = [
        partial(write_nifti, folder / f"{name}.nii.gz", image, result.grid)
        for name, image in images.items()
    ]
    if result.regions:
        writes.insert(0, partial(write_regions, result.regions, folder / _REGIONS))
    in_parallel(call, writes)
    content = {
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        "settings": result.settings.to_dict(),
        "inputs": result.inputs,
        "diagnostics": result.diagnostics,
        "has_kept_atlas": result.kept_atlas is not None,
        "has_segmentation": result.segmentation is not None,
        "has_mni": result.mni is not None,
        "images": list(images),
        "has_regions": result.regions is not None,
        "motion": result.motion and asdict(result.motion),
        **documents.timing_fields(result.timing),
        **{name: getattr(result, name) for name in _LIST_FIELDS},
        "warnings": result.warnings,
        "notes": result.notes,
        "findings": [one._asdict() for one in result.findings],
    }
    texts = {
        "factors.tsv": documents.tacs_tsv(result.timing, result.named_curves),
        MANIFEST: documents.to_json("result", content),
    }
    if result.variation is not None:
        texts["variation.tsv"] = documents.tacs_tsv(result.timing, result.named_variation)
    if result.motion:
        texts["motion.tsv"] = documents.motion_tsv(result.motion)
    if atlas := result.kept_atlas:
        write_nifti(folder / _ATLAS, atlas.whole_labels(), atlas.grid)
        names = all_label_names(atlas)
        texts[_ATLAS_NAMES] = documents.to_tsv(["index", "name"], names.items())
    if result.segmentation:
        segmentation_record.write_labels(result.segmentation, folder)
    if result.mni:
        _write_in_mni(result, result.mni, folder)
    if result.basis:
        texts["basis.json"] = basis_json(result.basis)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", newline="")


def _write_in_mni(result: Result, transform: MniTransform, folder: Path) -> None:
    maps = {name: getattr(result, name) for name in _IN_MNI if getattr(result, name) is not None}
    binds = result.abundance("specific") > 0
    mni_folder.write_maps(folder, maps, transform, result.grid, {"variability": binds})
    if labels := result.segmentation:
        mni_folder.write_maps(folder, {"dseg": labels.whole_labels()}, transform, labels.grid)
    mni_folder.write_transform(folder, transform, result.grid)


def load_result(path: str | PathLike[str]) -> Result:
    """Open a result folder of any release.

    Parameters
    ----------
    path : path
        The folder, or its result.json.

    Returns
    -------
    Result
        Without its scan, which `Result.with_scan` brings back where that is needed.

    Examples
    --------
    >>> slmm.load_result("unmixed").abundance("specific")
    """
    folder = Path(path).parent if Path(path).name == MANIFEST else Path(path)
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a result folder: it has no {MANIFEST}.")
    with documents.opened(folder / MANIFEST, "result") as document:
        fields = {name: document[name] for name in _PLAIN_FIELDS}
        fields |= {name: tuple(document[name]) for name in _LIST_FIELDS}
        fields["settings"] = Settings().updated(**document["settings"])
        fields["timing"] = documents.timing_of(document)
        fields["provenance"] = provenance_in(document)
        fields["figures"] = figures_in(document["diagnostics"])
        fields["checks"] = checks_in(document["diagnostics"])
        fields["findings"] = findings_in(document, document["notes"]) + corrections.of_result(
            document
        )
        if document.get("has_kept_atlas"):
            fields["kept_atlas"] = _kept_atlas(folder, fields["provenance"].images["atlas"])
        if document.get("has_segmentation"):
            fields["segmentation"] = _segmentation(folder, fields["provenance"])
        if motion := document.get("motion"):
            parameters, centre = (np.array(motion[k], float) for k in ("parameters", "centre"))
            fields["motion"] = Motion(
                parameters.reshape(-1, 6), centre, float(motion["size"]), motion.get("error")
            )
        if document.get("has_mni"):
            fields["mni"] = mni_folder.read_transform(folder)[0]
        has_regions = bool(document.get("has_regions"))
        optional = set(_OPTIONAL_IMAGES) - set(document["images"])
    stored = {
        name: read_nifti(folder / f"{name}.nii.gz") for name in IMAGES if name not in optional
    }
    maps, k = stored["abundances"], len(fields["tissues"])
    variability, variation = (
        stored[name].data if name in stored else None for name in ("variability", "variation")
    )
    curves = _curves(folder / "factors.tsv", [*fields["tissues"], *_numbered("v", variability)])
    if variation is not None:
        fields["variation_curves"] = _curves(folder / "variation.tsv", _numbered("w", variation))
    lengths = {
        len(one)
        for one in (curves, fields["timing"], fields.get("variation_curves"))
        if one is not None
    }
    shapes = {image.data.shape[:3] for image in stored.values()}
    if maps.data.shape[3] != k or len(shapes) > 1 or len(lengths) > 1:
        raise InputError(f"The files in {folder} do not belong to one result.")
    if has_regions:
        n_voxels = maps.data[..., 0].size
        fields["regions"] = read_regions(folder / _REGIONS, n_voxels, len(curves))
    fields |= {name: stored[name].data[..., 0] for name in _MAPS if name in stored}
    fields |= {name: stored[name].data[..., 0] > 0 for name in _MASKS if name in stored}
    return Result(
        **fields,
        abundances=maps.data,
        factors=curves[:, :k],
        variability=variability,
        components=None if variability is None else curves[:, k:],
        variation=variation,
        grid=Grid(maps.data.shape[:3], maps.affine, maps.space),
        basis=load_basis(folder) if (folder / "basis.json").is_file() else None,
    )


def _numbered(letter: str, maps: np.ndarray | None) -> list[str]:
    return [f"{letter}{index + 1}" for index in range(0 if maps is None else maps.shape[3])]


def _curves(path: Path, names: list[str]) -> np.ndarray:
    table = read_table(path, ["framestart"])
    columns = {column.heading: column for column in table.columns}
    if not set(names) <= set(columns):
        raise InputError(f"The files in {path.parent} do not belong to one result.")
    return np.column_stack([table.values(columns[name]) for name in names])


def _kept_atlas(folder: Path, record: ImageRecord) -> Volume:
    """Its names are found in the table beside it."""
    image, path = read_nifti(folder / _ATLAS), str((folder / _ATLAS).absolute())
    labels = np.rint(image.data[..., 0]).astype(np.int32)
    return Volume(labels, image.affine, record.name, path, registered=record.matrix)


def _segmentation(folder: Path, provenance: Provenance) -> Volume:
    path, move = (folder / segmentation_record.LABELS).absolute(), provenance.mri_move
    image, segmented = read_nifti(path), segmentation_record.segmented_beside(path)
    if segmented is None:
        raise InputError(f"{segmentation_record.RECORD} is missing beside it.")
    name = (provenance.images.get("anatomy") or provenance.images["atlas"]).name
    return Volume(
        image.data[..., 0],
        image.affine,
        name,
        str(path),
        registered=move.matrix if move else None,
        segmented=segmented,
    )
