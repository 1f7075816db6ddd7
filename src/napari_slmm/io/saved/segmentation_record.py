"""The record beside a saved segmentation, by which its labels keep their credit and warnings."""

from pathlib import Path
from typing import Any

from napari_slmm.core.findings import Check, Finding
from napari_slmm.core.volume import Segmented, Volume
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved import documents
from napari_slmm.io.tables.label_names import FREESURFER

RECORD = "segmentation.json"
LABELS = "dseg.nii.gz"
NAMES = "dseg.tsv"
FILES = (RECORD, LABELS, NAMES)


def record_json(labels: Volume, **more: Any) -> str:
    assert labels.segmented is not None
    network, findings, checks = labels.segmented
    content = {
        "network": network,
        "findings": [one._asdict() for one in findings],
        "checks": [one.record for one in checks],
    }
    return documents.to_json("segmentation", content | more)


def record_beside(path: Path) -> Path | None:
    """None unless the file is the labels of a segmentation's folder, or of a result's."""
    record = path.parent / RECORD
    if path.name != LABELS or not record.is_file():
        return None
    # Another program may have a file of that name.
    return record if b"napari-slmm" in record.read_bytes()[:200] else None


def segmented_beside(path: Path) -> Segmented | None:
    record = record_beside(path)
    if record is None:
        return None
    with documents.opened(record, "segmentation") as document:
        return Segmented(
            str(document["network"]),
            tuple(
                Finding(one["code"], one["level"], one["text"].strip())
                for one in document["findings"]
            ),
            tuple(Check(**one | {"value": float(one["value"])}) for one in document["checks"]),
        )


def write_labels(labels: Volume, folder: Path, **more: Any) -> None:
    """With their names, and their record, which also gets `more`."""
    write_nifti(folder / LABELS, labels.data, labels.grid)
    names = {label: FREESURFER[label] for label in labels.label_sizes if label}
    rows = [
        (label, name, labels.label_sizes[label] * labels.grid.voxel_ml)
        for label, name in names.items()
    ]
    table = documents.to_tsv(["index", "name", "volume_ml"], rows)
    for name, text in ((NAMES, table), (RECORD, record_json(labels, **more))):
        (folder / name).write_text(text, encoding="utf-8", newline="")
