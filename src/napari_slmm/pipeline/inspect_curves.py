"""Looking at how the model explains one voxel or region."""

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.pipeline.inputs import ScanArgument, VolumeArgument, as_result_or_scan, as_volume
from napari_slmm.quantification.fitted import Curves, model_of

Where = tuple[int, int, int] | VolumeArgument


def inspect_curves(result: Result | ScanArgument, where: Where) -> Curves:
    """Give the measured and fitted TACs of a voxel, or their means over a mask.

    Parameters
    ----------
    result : Result, Scan, nibabel image or path
        A scan has only its measured TAC.
    where : tuple of 3 ints, path, nibabel image, Volume or ndarray (x, y, z)
        A voxel's indices in the file's axis order, or a mask.

    Returns
    -------
    Curves
        TACs (L,) in the scan's units.

    Examples
    --------
    >>> slmm.inspect_curves(result, (40, 52, 30)).residual
    """
    result = as_result_or_scan(result)
    place, voxels = _voxels(result, where)
    if isinstance(result, Scan):
        measured = result.data[voxels].mean(axis=0, dtype=float)
        return Curves(place, result.timing, result.units, measured, {}, None, {})
    result = result.with_scan()
    assert result.scan is not None
    model, k = model_of(result), len(result.tissues)
    inside = model.index[voxels] >= 0
    if not inside.any():
        raise InputError(f"The {place} lies outside the brain mask.")
    voxels = tuple(axis[inside] for axis in voxels)
    sharp, seen = (m[:, model.index[voxels]].mean(axis=1) for m in (model.sharp, model.blurred))
    shares = dict(zip(result.tissues, (model.curves[:, :k] * seen[:k]).T, strict=True))
    own, rest = model.variability_rows, model.variation_rows
    shares["specific"] = shares["specific"] + model.curves[:, own] @ seen[own]
    if result.variation is not None:
        shares["variation"] = model.curves[:, rest] @ seen[rest]
    specific = None
    if sharp[0] > 0:
        specific = model.curves[:, 0] + model.curves[:, own] @ sharp[own] / sharp[0]
    return Curves(
        place,
        result.timing,
        result.units,
        result.scan.data[voxels].mean(axis=0, dtype=float),
        shares,
        specific,
        dict(zip(result.tissues, sharp[:k].tolist(), strict=True)),
    )


def _voxels(source: Result | Scan, where: Where) -> tuple[str, tuple[np.ndarray, ...]]:
    if not isinstance(where, tuple | list):
        region = as_volume(where, source, "region")
        return region.name, np.nonzero(region.mask_on(source.grid))
    place, shape = f"voxel {tuple(int(i) for i in where)}", source.grid.shape
    if len(where) != 3 or not all(0 <= i < n for i, n in zip(where, shape, strict=True)):
        raise InputError(f"The {place} lies outside the scan, of shape {shape}.")
    return place, tuple(np.array([int(i)]) for i in where)
