"""The measured and fitted curves of one voxel or region."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from napari_slmm.analysis.model import model_of
from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.timing import Timing
from napari_slmm.io import atomic, documents
from napari_slmm.pipeline.inputs import VolumeArgument, as_volume


@dataclass(frozen=True, eq=False)
class Curves:
    """`shares` are what each tissue adds to the fit, through the PSF, and sum to it.

    `specific` is the specific-binding curve of this place, and None where it holds no binding.
    """

    place: str
    timing: Timing | None
    units: str | None
    measured: np.ndarray
    shares: dict[str, np.ndarray]
    specific: np.ndarray | None
    abundances: dict[str, float]

    @property
    def fit(self) -> np.ndarray:
        return np.sum(list(self.shares.values()), axis=0)

    @property
    def residual(self) -> np.ndarray:
        return self.measured - self.fit

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the curves as TSV."""
        unknown = np.full(len(self.measured), np.nan)
        columns = {
            "measured": self.measured,
            "fit": self.fit,
            **{f"{tissue}_share": share for tissue, share in self.shares.items()},
            "specific_curve": unknown if self.specific is None else self.specific,
            "residual": self.residual,
        }
        text = documents.curves_tsv(self.timing, columns)
        return atomic.write_text(Path(path), text, overwrite=overwrite)


def inspect_curves(result: Result, where: tuple[int, int, int] | VolumeArgument) -> Curves:
    """The curves at a voxel (x, y, z) of the scan, or their means over a mask."""
    result = result.with_scan()
    assert result.scan is not None
    model, k = model_of(result), len(result.tissues)
    if isinstance(where, tuple | list):
        place = f"voxel {tuple(int(i) for i in where)}"
        if len(where) != 3 or not all(
            0 <= i < n for i, n in zip(where, result.grid.shape, strict=True)
        ):
            raise InputError(f"The {place} lies outside the scan, of shape {result.grid.shape}.")
        voxels = tuple(np.array([int(i)]) for i in where)
    else:
        region = as_volume(where, result, "region")
        place, voxels = region.name, np.nonzero(region.mask_on(result.grid))
    inside = model.index[voxels] >= 0
    if not inside.any():
        raise InputError(f"The {place} lies outside the brain mask.")
    voxels = tuple(axis[inside] for axis in voxels)
    sharp, seen = (m[:, model.index[voxels]].mean(axis=1) for m in (model.sharp, model.blurred))
    shares = dict(zip(result.tissues, (model.curves[:, :k] * seen[:k]).T, strict=True))
    shares["specific"] = shares["specific"] + model.curves[:, k:] @ seen[k:]
    specific = None
    if sharp[0] > 0:
        specific = model.curves[:, 0] + model.curves[:, k:] @ sharp[k:] / sharp[0]
    return Curves(
        place,
        result.timing,
        result.units,
        result.scan.data[voxels].mean(axis=0, dtype=float),
        shares,
        specific,
        dict(zip(result.tissues, sharp[:k].tolist(), strict=True)),
    )
