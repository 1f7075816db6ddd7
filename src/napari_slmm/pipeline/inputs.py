"""Accepting paths, arrays or loaded objects wherever the pipeline takes an input."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from nibabel.spatialimages import SpatialImage

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.volume import Volume
from napari_slmm.io.files import PathArgument

ScanArgument: TypeAlias = Scan | SpatialImage | PathArgument
VolumeArgument: TypeAlias = Volume | SpatialImage | np.ndarray | PathArgument
READABLE = (str, PathLike, SpatialImage)
"""What the loaders take."""
_ROLE_NAMES = {"roi": "lesion mask", "mask": "brain mask", "mri": "MRI"}
_OTHER_NAMES = {"grey": "gray", "gm": "gray", "wm": "white"}


def as_scan(scan: ScanArgument) -> Scan:
    if isinstance(scan, Scan):
        return scan
    if not isinstance(scan, READABLE):
        raise InputError(
            "The scan must be a path, a nibabel image or a Scan(data, affine, timing)."
        )
    from napari_slmm.io.loading import read_pet

    return read_pet(scan)


def read_volume(image: SpatialImage | PathArgument, role: str) -> Volume:
    """An image that no file names is called by its `role`."""
    from napari_slmm.io.images.in_memory import NAME
    from napari_slmm.io.loading import load_image

    volume = load_image(image)
    is_nameless = volume.source is None and volume.name == NAME
    return replace(volume, name=_ROLE_NAMES.get(role, role)) if is_nameless else volume


def as_volume(volume: VolumeArgument, like: Any, name: str) -> Volume:
    """An array is taken to lie on the grid of `like`, which is a scan or a result.

    An image in the space of a result's MRI is moved as that was.
    """
    if isinstance(volume, READABLE):
        volume = read_volume(volume, name)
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


def as_images(
    scan: Scan, tissue_maps: Mapping[str, VolumeArgument] | None = None, **given: Any
) -> SubjectImages:
    """`given` are the other fields of `SubjectImages`."""
    maps = {
        _OTHER_NAMES.get(name.lower(), name.lower()): as_volume(one, scan, f"{name} map")
        for name, one in (tissue_maps or {}).items()
    }
    images: dict[str, Any] = {
        role: optional_volume(one, scan, _ROLE_NAMES.get(role, role)) for role, one in given.items()
    }
    anatomy, atlas = images.get("anatomy"), images.get("atlas")
    if anatomy and atlas and _are_same(anatomy, atlas):
        images["atlas"] = anatomy
    return SubjectImages(tissue_maps=maps, **images)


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


def as_result_or_scan(source: Result | ScanArgument) -> Result | Scan:
    from napari_slmm.io.saved.result_folder import is_result

    if isinstance(source, Result):
        return source
    if isinstance(source, Scan | SpatialImage) or (
        Path(source).exists() and not is_result(Path(source))
    ):
        return as_scan(source)
    return as_result(source)


def as_settings(settings: Settings | PathArgument | None, options: dict[str, Any]) -> Settings:
    if isinstance(settings, str | PathLike):
        from napari_slmm.io.saved.documents import load_settings

        settings = load_settings(settings)
    return (settings or Settings()).updated(**options)
