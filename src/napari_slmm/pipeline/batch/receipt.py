"""The receipt in a result folder, by which a later run knows that the scan is done."""

from pathlib import Path
from typing import Any, NamedTuple

from napari_slmm.core.errors import InputError
from napari_slmm.core.version import __version__
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.result_folder import MANIFEST, QUANTITY_FILES
from napari_slmm.io.text import read_json
from napari_slmm.pipeline.analysis import Analysis, Plan
from napari_slmm.pipeline.batch.fingerprint import Fingerprint
from napari_slmm.pipeline.save import RECEIPT
from napari_slmm.pipeline.steps.basis import NO_BINDING

IMAGES = ("lesion_mask", "t1")
NO_IMAGE = "none"


class Receipt(NamedTuple):
    warnings: tuple[str, ...]
    figures: dict[str, Any]
    version: str
    """Of the package that made the result."""
    images: dict[str, str]
    """The names of its `IMAGES`. Releases up to 0.3 did not record these, nor the `verdicts`."""
    verdicts: dict[str, bool]
    """By step, whether its check found it sound."""


def sign(analysis: Analysis, draft: Path, key: Fingerprint, plan: Plan) -> None:
    given = plan.inputs
    # Where some are meant to have no lesion, that is no news.
    expected = [NO_BINDING] if plan.is_roi_optional and given.roi is None else []
    paths = sorted(path for path in draft.rglob("*") if path.is_file())
    checks = [*(analysis.result.checks if analysis.result else ())]
    checks += analysis.quantities.checks if analysis.quantities else ()
    names = (Path(one).name if one else NO_IMAGE for one in (given.roi, given.mri))
    content = {
        "key": key(__version__),
        "files": {path.relative_to(draft).as_posix(): path.stat().st_size for path in paths},
        "figures": _figures(analysis),
        "warnings": [one for one in analysis.warnings if one not in expected],
        "images": dict(zip(IMAGES, names, strict=True)),
        "verdicts": {
            step: all(one.is_sound for one in checks if one.step == step)
            for step in dict.fromkeys(one.step for one in checks)
        },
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
            later = (dict(receipt.get(name, {})) for name in ("images", "verdicts"))
            return Receipt(tuple(receipt["warnings"]), receipt["figures"], version, *later)
    except (InputError, OSError):
        return None


def _figures(analysis: Analysis) -> dict[str, Any]:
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
