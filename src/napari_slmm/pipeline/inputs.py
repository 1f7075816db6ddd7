"""Accepting paths, arrays or loaded objects wherever the pipeline takes an input."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.start import Sources
from napari_slmm.core.volume import Volume
from napari_slmm.io.files import PathArgument

ScanArgument = Scan | PathArgument
VolumeArgument = Volume | np.ndarray | PathArgument
_OTHER_NAMES = {"grey": "gray", "gm": "gray", "wm": "white"}


def as_scan(scan: ScanArgument) -> Scan:
    if isinstance(scan, Scan):
        return scan
    if not isinstance(scan, str | PathLike):
        raise InputError("The scan must be a path, or a Scan(data, affine, timing).")
    from napari_slmm.io.loading import read_pet

    return read_pet(scan)


def as_volume(volume: VolumeArgument, like: Any, name: str) -> Volume:
    """An array is taken to lie on the grid of `like`, which is a scan or a result.

    An image in the space of a result's MRI is moved as that was.
    """
    if isinstance(volume, str | PathLike):
        from napari_slmm.io.loading import load_image

        volume = load_image(volume)
    if isinstance(volume, Volume) and isinstance(like, Result):
        from napari_slmm.quantification.placing import with_the_mri

        return with_the_mri(volume.thinned_for(like.grid), like)
    if isinstance(volume, Volume):
        return volume.thinned_for(like.grid) if isinstance(like, Scan) else volume
    if np.shape(volume) != like.grid.shape:
        raise InputError(
            f"The {name} has shape {np.shape(volume)}, and the scan has {like.grid.shape}. To "
            "resample it, give it as Volume(data, affine)."
        )
    return Volume(np.asarray(volume), like.grid.affine, name)


def optional_volume(volume: VolumeArgument | None, like: Any, name: str) -> Volume | None:
    return None if volume is None else as_volume(volume, like, name)


def as_sources(
    scan: Scan,
    roi: VolumeArgument | None,
    mask: VolumeArgument | None,
    tissue_maps: Mapping[str, VolumeArgument] | None = None,
    anatomy: VolumeArgument | None = None,
    atlas: VolumeArgument | None = None,
) -> Sources:
    maps = {
        name.lower(): as_volume(one, scan, f"{name} map")
        for name, one in (tissue_maps or {}).items()
    }
    labels = optional_volume(anatomy, scan, "anatomy")
    regions = optional_volume(atlas, scan, "atlas")
    return Sources(
        optional_volume(roi, scan, "lesion mask"),
        optional_volume(mask, scan, "brain mask"),
        {_OTHER_NAMES.get(name, name): volume for name, volume in maps.items()},
        labels,
        atlas=labels if labels and regions and _are_same(labels, regions) else regions,
    )


def _are_same(one: Volume, other: Volume) -> bool:
    return one.grid.matches(other.grid) and np.array_equal(one.data, other.data)


def as_basis(basis: Basis | PathArgument | None) -> Basis | None:
    if basis is None or isinstance(basis, Basis):
        return basis
    from napari_slmm.io.saved.basis_file import load_basis

    return load_basis(basis)


def as_result(result: Result | PathArgument) -> Result:
    from napari_slmm.io.saved.result_folder import load_result

    return result if isinstance(result, Result) else load_result(result)


def as_result_or_scan(source: Result | ScanArgument, *, is_scan_enough: bool) -> Result | Scan:
    from napari_slmm.io.saved.result_folder import is_result

    if isinstance(source, Result):
        return source
    if isinstance(source, Scan) or (Path(source).exists() and not is_result(Path(source))):
        if is_scan_enough:
            return as_scan(source)
        name = source.name if isinstance(source, Scan) else source
        raise InputError(
            f"'{name}' is not a result folder. Unmix a scan first, or quantify it with pvc gtm or "
            "none."
        )
    return as_result(source)


def as_settings(settings: Settings | PathArgument | None, options: dict[str, Any]) -> Settings:
    if isinstance(settings, str | PathLike):
        from napari_slmm.io.saved.documents import load_settings

        settings = load_settings(settings)
    return (settings or Settings()).updated(**options)


def describe(volume: Volume | None) -> dict[str, Any] | None:
    """How a mask is recorded among a result's inputs."""
    if volume is None:
        return None
    record = {"name": volume.name, "path": volume.source, "labels": volume.labels}
    return record if volume.registered is None else record | {"matrix": volume.registered.tolist()}


def describe_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given, for a JSON file. An object that no file holds is left out."""
    described = {name: _described(value) for name, value in arguments.items()}
    return {name: one for name, one in described.items() if one is not None and one is not False}


def _described(value: Any) -> Any:
    if isinstance(value, Volume):
        return describe(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _described(one) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    if isinstance(value, PathLike):
        return str(Path(value).absolute())
    return value if isinstance(value, str | int | float) else None
