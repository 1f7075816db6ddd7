"""A basis as JSON."""

from os import PathLike
from pathlib import Path

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.settings import Settings
from napari_slmm.io.atomic import write_text
from napari_slmm.io.saved import documents


def basis_json(basis: Basis) -> str:
    content = {
        **documents.timing_fields(basis.timing),
        "nominal": basis.nominal,
        "components": basis.components.T,
        "explained_variance": basis.explained_variance,
        "origin": basis.origin,
        "nominal_rule": basis.nominal_rule,
        "noise_share": basis.noise_share,
        "brain_curve": basis.brain_curve,
        "notes": basis.notes,
        "warnings": basis.warnings,
        "curves": basis.curves,
    }
    return documents.to_json("basis", content)


def save_basis(basis: Basis, path: Path, *, overwrite: bool) -> Path:
    return write_text(path, basis_json(basis), overwrite=overwrite)


def load_basis(path: str | PathLike[str]) -> Basis:
    """Open a saved basis.

    Parameters
    ----------
    path : path
        What `Basis.save` wrote, or a result folder.

    Returns
    -------
    Basis
        With its nominal TAC (L,) and its components (L, Nv).

    Examples
    --------
    >>> slmm.unmix("pet.nii.gz", basis=slmm.load_basis("basis.json"))
    """
    file = Path(path) / "basis.json" if Path(path).is_dir() else Path(path)
    with documents.opened(file, "basis") as document:
        timing, brain_curve = documents.timing_of(document), document["brain_curve"]
        n_frames = len(timing or document["nominal"])

        def per_frame(values: list) -> np.ndarray:
            array = np.array(values, dtype=float)
            if array.size and (array.shape[-1] != n_frames or not np.isfinite(array).all()):
                raise InputError(f"Each TAC must have {n_frames} finite values.")
            return array.reshape(-1, n_frames)

        components = per_frame(document["components"]).T
        rule = Settings(n_components=components.shape[1], nominal_rule=document["nominal_rule"])
        return Basis(
            nominal=per_frame(document["nominal"])[0],
            components=components,
            explained_variance=np.array(document["explained_variance"], dtype=float),
            curves=per_frame(document["curves"]),
            timing=timing,
            origin=str(document["origin"]),
            nominal_rule=str(rule.nominal_rule),
            noise_share=float(document["noise_share"]),
            brain_curve=None if brain_curve is None else per_frame(brain_curve)[0],
            source=str(file.absolute()),
            notes=tuple(document["notes"]),
            warnings=tuple(document["warnings"]),
        )
