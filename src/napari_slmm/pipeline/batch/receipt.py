"""The receipt in a result folder, by which a later run knows that the scan is done."""

from pathlib import Path
from typing import Any, NamedTuple

from napari_slmm.core.errors import InputError
from napari_slmm.core.version import __version__
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.result_folder import MANIFEST, QUANTITY_FILES
from napari_slmm.io.text import read_json
from napari_slmm.pipeline.analysis import Analysis
from napari_slmm.pipeline.batch.fingerprint import Fingerprint
from napari_slmm.pipeline.save import RECEIPT


class Receipt(NamedTuple):
    warnings: tuple[str, ...]
    figures: dict[str, Any]
    version: str
    """Of the package that made the result."""


def sign(analysis: Analysis, draft: Path, key: Fingerprint) -> None:
    content = {
        "key": key(__version__),
        "files": {path.name: path.stat().st_size for path in sorted(draft.iterdir())},
        "figures": figures(analysis),
        "warnings": analysis.warnings,
    }
    (draft / RECEIPT).write_text(documents.to_json("receipt", content), encoding="utf-8")


def read_receipt(folder: Path, key: Fingerprint | None) -> Receipt | None:
    """If the result is whole and, given a `key`, of the same inputs."""
    try:
        with documents.opened(folder / RECEIPT, "receipt") as receipt:
            sizes = {name: (folder / name).stat().st_size for name in receipt["files"]}
            record = MANIFEST if MANIFEST in sizes else QUANTITY_FILES[0]
            version = read_json(folder / record)["package_version"]
            if sizes != receipt["files"] or (key and key(version) != receipt["key"]):
                return None
            return Receipt(tuple(receipt["warnings"]), receipt["figures"], version)
    except (InputError, OSError):
        return None


def figures(analysis: Analysis) -> dict[str, Any]:
    if (result := analysis.result) is None:
        return {}
    means = result.abundances[result.mask].mean(axis=0, dtype=float)
    found = {
        "converged": result.converged,
        "iterations": result.iterations,
        "brain_ml": result.figures.brain_ml,
        "specific_ml": result.figures.specific_ml,
        **{f"mean_{name}": float(mean) for name, mean in zip(result.tissues, means, strict=True)},
        "mean_residual_rms": float(result.residual_rms[result.mask].mean(dtype=float)),
    }
    if result.roi is not None:
        found["roi_mean_specific"] = float(result.abundance("specific")[result.roi].mean())
    return found
