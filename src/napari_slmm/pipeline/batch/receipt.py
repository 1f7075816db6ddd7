"""The receipt in a result folder, by which a later run knows that the scan is done."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.version import __version__
from napari_slmm.io import files
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.result_folder import MANIFEST
from napari_slmm.io.sidecar import find_sidecars, raw_sidecars
from napari_slmm.io.tables.blood import blood_files
from napari_slmm.io.tables.frame_times import find_sifs
from napari_slmm.io.text import read_json
from napari_slmm.pipeline.save import RECEIPT
from napari_slmm.pipeline.unmix_files import Job
from napari_slmm.quantification.svca import is_svca

Fingerprint = Callable[[str], str]
"""Gives the key that a version of the package would write."""
REDO_OLDER = "Before you pool them, redo it with --overwrite."
# Options that came after the first receipts. They count only when used, so those still match.
_LATER_OPTIONS = ("flip", "register", "quantify")
_LATER_SETTINGS = (
    "realign",
    "drop_frames",
    "variation_smoothness",
    "anatomy_weight",
    "false_call_rate",
)


def fingerprint(job: Job) -> Fingerprint:
    """Of the options and the content of every input, wherever it lies."""
    choices = job.quantify or {}
    named = job.image_paths | {"names": choices.get("atlas_names"), "norms": choices.get("norms")}
    paths: dict[Any, Path] = {
        name.removeprefix("map of "): Path(path) for name, path in named.items() if path
    }
    pet, options = job.pet[0], asdict(job)
    paths |= dict(enumerate([pet, *find_sidecars(pet), *find_sifs(pet)]))
    paths |= {f"raw {n}": one for n, one in enumerate(raw_sidecars(pet, options.pop("raw")))}
    if job.timing and (timing := Path(job.timing)).is_absolute():
        del options["timing"]
        if files.split_name(timing)[1] in files.NIFTI:
            paths |= {f"timing {n}": one for n, one in enumerate(find_sidecars(timing))}
        else:
            paths["timing"] = timing
    if "blood" in choices:
        tables = blood_files([Path(table) for table in options["quantify"].pop("blood")])
        sidecars = [one for table in tables for one in files.inherited(table, ".json")]
        paths |= {f"blood {n}": path for n, path in enumerate([*tables, *sidecars])}
    if job.basis:
        paths["basis"] = job.basis / "basis.json" if job.basis.is_dir() else job.basis
    for name in ("pet", "out", "roi", "mask", "mri", "anatomy", "tissue_maps", "basis", "atlas"):
        del options[name]
    for name in ("reference", "atlas", "atlas_names", "norms"):
        if not is_svca(choices.get(name)):
            (options["quantify"] or {}).pop(name, None)
    for group, later in ((options, _LATER_OPTIONS), (options["settings"], _LATER_SETTINGS)):
        for name in [name for name in later if group[name] is None or group[name] is False]:
            del group[name]
    contents = {name: _digest(path) for name, path in paths.items()}
    return lambda version: hashlib.sha256(repr((version, options, contents)).encode()).hexdigest()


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


def sign(result: Result, draft: Path, key: Fingerprint) -> None:
    content = {
        "key": key(__version__),
        "files": {path.name: path.stat().st_size for path in sorted(draft.iterdir())},
        "figures": figures(result),
        "warnings": result.warnings,
    }
    (draft / RECEIPT).write_text(documents.to_json("receipt", content), encoding="utf-8")


def read_receipt(
    folder: Path, key: Fingerprint | None
) -> tuple[tuple[str, ...], dict[str, Any]] | None:
    """The warnings and figures, if the result is whole and, given a `key`, of the same inputs."""
    try:
        with documents.opened(folder / RECEIPT, "receipt") as receipt:
            sizes = {name: (folder / name).stat().st_size for name in receipt["files"]}
            version = read_json(folder / MANIFEST)["package_version"]
            if sizes != receipt["files"] or (key and key(version) != receipt["key"]):
                return None
            older = (
                f"Version {version} made this result, and it may differ from those of "
                f"{__version__}. {REDO_OLDER}",
            ) * (version != __version__)
            return (*older, *receipt["warnings"]), receipt["figures"]
    except (InputError, OSError):
        return None


def figures(result: Result) -> dict[str, Any]:
    means = result.abundances[result.mask].mean(axis=0, dtype=float)
    found = {
        "converged": result.converged,
        "iterations": result.iterations,
        "brain_ml": result.diagnostics["brain_ml"],
        "specific_ml": result.diagnostics["specific_ml"],
        **{f"mean_{name}": float(mean) for name, mean in zip(result.tissues, means, strict=True)},
        "mean_residual_rms": float(result.residual_rms[result.mask].mean(dtype=float)),
    }
    if result.roi is not None:
        found["roi_mean_specific"] = float(result.abundance("specific")[result.roi].mean())
    return found
