"""Images and TACs that follow from a result, for use in other tools."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.result import Result
from napari_slmm.io import atomic
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.result_folder import DERIVED_FILES
from napari_slmm.quantification.fitted import Series, model_of
from napari_slmm.quantification.reference import reference_voxels

_OTHER_REFERENCE = (
    "Version {} made this result, and chose its reference region by another rule. The region and "
    "its TACs are now those that quantify uses, and differ from any that were saved then."
)


@dataclass(frozen=True, eq=False)
class Derived(HasMaps):
    """What `derive` gives.

    Attributes
    ----------
    corrected : array-like (x, y, z, t)
        The fitted scan without its blur, in the scan's units. It is computed as it is
        indexed.
    specific : array-like (x, y, z, t)
        The part of that which is specific binding.
    labels : ndarray (x, y, z) of int
        The dominant tissue, from 1 in the order of the result's tissues.
    reference_mask : ndarray (x, y, z) of bool
        The subject's own gray matter that shows no binding.
    curves : dict of ndarray (L,)
        The TACs 'reference', 'reference_corrected' and 'blood', with NaN where there is none.

    Examples
    --------
    >>> last_frame = slmm.derive(result).corrected[..., -1]
    """

    result: Result
    corrected: Series
    specific: Series
    labels: np.ndarray
    reference_mask: np.ndarray
    curves: dict[str, np.ndarray]

    @atomic.together()
    @documented
    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the images and TACs, all or none.

        Parameters
        ----------
        folder : path
            It is made if need be.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The folder.
        """
        folder, result = Path(folder), self.result
        if not overwrite and (taken := [n for n in DERIVED_FILES if (folder / n).exists()]):
            raise InputError(f"{folder} already holds {taken[0]}. Ask to overwrite it.")
        for name in self.map_names:
            with atomic.new_file(folder / f"{name}.nii.gz", overwrite=True) as draft:
                write_nifti(draft, getattr(self, name), result.grid)
        assert result.scan is not None
        sidecar = documents.sidecar_json(result.scan)
        texts = {
            "corrected.json": sidecar,
            "specific.json": sidecar,
            "desc-slmm_tacs.json": sidecar,
            "labels.tsv": documents.to_tsv(["index", "name"], enumerate(result.tissues, 1)),
            "desc-slmm_tacs.tsv": self.tacs_tsv(),
        }
        for name, text in texts.items():
            atomic.write_text(folder / name, text, overwrite=True)

    def tacs_tsv(self) -> str:
        return documents.tacs_tsv(self.result.timing, self.curves)

    def _maps(self) -> dict[str, Any]:
        names = ("labels", "reference_mask", "corrected", "specific")
        return {name: getattr(self, name) for name in names}

    @property
    def _grid(self) -> Grid:
        return self.result.grid


@documented
def derive(result: Result) -> Derived:
    """Make the corrected and specific scans, the tissue labels, and the reference region.

    Parameters
    ----------
    {result}

    Returns
    -------
    Derived
        Images on the scan's grid, in its units.

    Examples
    --------
    >>> slmm.derive(result).save("derived")
    """
    result = result.with_scan()
    assert result.scan is not None
    model, unknown = model_of(result), np.full(len(result.factors), np.nan)
    reference = reference_voxels(result)
    mask = model.unpack(reference) > 0
    tacs = {"reference": unknown, "reference_corrected": unknown, "blood": unknown}
    if result.excess is None and result.settings.is_auto:
        warn_all([_OTHER_REFERENCE.format(result.package_version)])
    if reference.any():
        tacs["reference"] = result.scan.data[mask].mean(axis=0, dtype=float)
        tacs["reference_corrected"] = model.curves @ model.sharp[:, reference].mean(axis=1)
    else:
        warn_all(["No voxel is gray matter free of binding and blood: the reference is empty."])
    blood = result.named_curves.get("blood")
    if blood is not None and blood.any():
        tacs["blood"] = blood
    labels = model.unpack(model.sharp[: model.n_tissues].argmax(axis=0) + 1).astype(np.uint8)
    return Derived(result, model.corrected(), model.specific(), labels, mask, tacs)
