"""NIfTI-1 and 2, and the Analyze pairs that they grew from.

nibabel reads the headers. Voxels are streamed here, so that a scan never exists in float64.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, cast

import nibabel
import numpy as np
from isal import igzip
from nibabel.spatialimages import HeaderDataError

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import ALIGNED, Grid
from napari_slmm.core.progress import checkpoint
from napari_slmm.io import files
from napari_slmm.io.metadata import Metadata, StoredImage

_MM_PER = {"meter": 1000.0, "micron": 0.001}


def read_nifti(path: Path) -> StoredImage:
    header_path = data_path = path
    if is_pair := files.split_name(path)[1] in files.ANALYZE:
        header_path, data_path = _partner(path, ".hdr"), _partner(path, ".img")
    with files.open_image(header_path) as stream:
        header = _read_header(stream, header_path, is_pair)
    try:
        shape, stored = header.get_data_shape(), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        offset = max(int(header.get_data_offset()), 0 if is_pair else header.single_vox_offset)
        affine, space, warnings = _geometry(header, header_path)
    except (HeaderDataError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{header_path} has a damaged header: {error}.") from error
    if stored.kind not in "iuf" or not stored.itemsize:
        raise InputError(f"{path} holds {header.get_value_label('datatype')} voxels, not numbers.")
    shape = four_axes(shape, path)
    is_scaled = slope not in (None, 1) or bool(intercept)
    keeps_type = stored.kind != "f" and not is_scaled and shape[3] == 1
    with files.open_image(data_path) as stream:
        files.check_claim(data_path, shape, offset + prod(shape) * stored.itemsize)
        data = files.allocate(path, shape, stored.newbyteorder("=") if keeps_type else np.float32)
        stream.seek(offset)
        files.read_into(stream, data, stored)
        files.read_to_end(stream)
    if is_scaled:
        data *= np.float32(slope)
        data += np.float32(intercept or 0)
        _refuse_junk_scale(data, slope, header_path)
    parts = frozenset([header_path, data_path])
    return StoredImage(data, affine, space, Metadata(warnings=warnings), parts=parts)


def _refuse_junk_scale(data: np.ndarray, slope: float, path: Path) -> None:
    """Analyze has no field for a scale. SPM keeps one where other programs leave anything."""
    if slope < 0 and not np.nanmax(data, initial=0) > 0 and np.nanmin(data, initial=0) < 0:
        raise InputError(
            f"{path} has a negative scale factor, {slope:.3g}, which makes every value negative. "
            "The field (scl_slope, or funused1 in Analyze) may hold junk: set it to 1, or to the "
            "right scale."
        )


def read_shape(path: Path) -> tuple[int, ...]:
    """(x, y, z, t) of a .nii file, from its header alone."""
    with files.open_image(path) as stream:
        dimensions = _read_header(stream, path, is_pair=False)["dim"]
    return four_axes(tuple(int(n) for n in dimensions[1 : dimensions[0] + 1]), path)


def write_nifti(path: Path, data: np.ndarray, grid: Grid, *, compress: bool = True) -> None:
    """Write (x, y, z) or (x, y, z, t). `data` need only have a shape, a dtype and [..., t]."""
    dtype = np.dtype(np.uint8 if data.dtype == bool else data.dtype)
    header = nibabel.Nifti1Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(data.shape)
    header.set_slope_inter(1, 0)
    grid.describe_in(header)
    with _writing(path, compress) as stream:
        header.write_to(stream)
        for index in range(data.shape[3]) if len(data.shape) == 4 else [None]:
            checkpoint()
            volume = data if index is None else data[..., index]
            stream.write(np.ascontiguousarray(volume.T, dtype).data.cast("B"))


def write_displacements(path: Path, field: np.ndarray, grid: Grid) -> None:
    """A (3, x, y, z) field in RAS mm, as ITK and ANTs read one: a fifth axis, and in LPS."""
    vectors = np.moveaxis(field, 0, -1)[:, :, :, None] * np.array([-1, -1, 1], np.float32)
    # To a 128th of a millimetre, with which the file is a third of the size.
    image = nibabel.Nifti1Image((np.rint(128 * vectors) / 128).astype(np.float32), None)
    image.header.set_intent("vector")
    grid.describe_in(image.header)
    with _writing(path, True) as stream:
        stream.write(image.to_bytes())


def read_displacements(path: Path) -> np.ndarray:
    """What `write_displacements` was given."""
    return np.moveaxis(read_nifti(path).data * np.array([-1, -1, 1], np.float32), -1, 0)


def copy_with_grid(source: Path, path: Path, grid: Grid) -> None:
    """Copy a .nii file, with its voxels as they are stored, and another affine."""
    with files.open_image(source) as original:
        header = _read_header(original, source, is_pair=False)
        original.seek(len(header.binaryblock))
        voxels = original.read()
    grid.describe_in(header)
    # Only once the source is closed, or a full disk would be blamed on it.
    with _writing(path, path.suffix == ".gz") as stream:
        stream.write(header.binaryblock)
        stream.write(voxels)


@contextmanager
def _writing(path: Path, compress: bool) -> Iterator[BinaryIO]:
    with (
        path.open("wb") as file,
        igzip.IGzipFile("", "wb", 1, file, mtime=0) if compress else file as stream,
    ):
        yield cast(BinaryIO, stream)


def four_axes(shape: tuple[int, ...], path: Path | str) -> tuple[int, ...]:
    series = [n for n in shape[3:] if n != 1]
    if len(series) > 1:
        raise InputError(f"{path} has the shape {shape}, and only x, y, z and time are understood.")
    return (*(*shape, 1, 1, 1)[:3], *(series or [1]))


def _partner(path: Path, extension: str) -> Path:
    found = files.siblings(path, extension, f"{extension}.gz")
    if not found:
        raise InputError(f"{path} needs its {extension} file beside it.")
    return found[0]


def _read_header(stream: BinaryIO, path: Path, is_pair: bool) -> Any:
    block = stream.read(540)
    sizes = {int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")}
    if not sizes & {348, 540}:
        raise InputError(f"{path} is not a NIfTI or Analyze image: it lacks their header.")
    size = 540 if 540 in sizes else 348
    if len(block) < size:
        raise EOFError
    kind = nibabel.Nifti2Header if size == 540 else nibabel.Nifti1Header
    if is_pair and not kind.may_contain_header(block):
        kind = nibabel.Spm2AnalyzeHeader
    return kind(block[:size], check=False)


def _geometry(header: Any, path: Path) -> tuple[np.ndarray, int, tuple[str, ...]]:
    """The affine in mm, the code of its space, and any warnings about it."""
    is_nifti = isinstance(header, nibabel.Nifti1Header)
    space = int(header["sform_code"] or header["qform_code"]) if is_nifti else 0
    warnings = []
    sizes = np.abs(np.nan_to_num(header["pixdim"][1:4]))
    if not (is_nifti and header["sform_code"]) and not sizes[: len(header.get_data_shape())].all():
        warnings.append(f"{path.name} gives no voxel size, so 1 mm is assumed.")
    header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *np.where(sizes, sizes, 1)]
    affine = header.get_best_affine()
    is_placed = bool(space)
    if not is_nifti and (mats := files.siblings(path, ".mat")):
        try:
            affine, is_placed = Grid((1, 1, 1), nibabel.load(path).affine).affine, True
        # scipy raises many kinds of error for a .mat that is damaged, or of version 7.3.
        except Exception:
            warnings.append(f"{mats[0].name} cannot be read, and was not used. Save it with -v6.")
    if not is_placed:
        warnings.append(
            f"{path.name} does not record its orientation. Its first axis is taken to run from "
            "right to left: check the sides."
        )
    return *placed(affine, header), tuple(warnings)


def placed(affine: np.ndarray, header: Any) -> tuple[np.ndarray, int]:
    """An affine in mm, and the code of its space, as far as a header tells them."""
    if not isinstance(header, nibabel.Nifti1Header):
        return affine, 0
    space = int(header["sform_code"] or header["qform_code"])
    affine[:3] *= _MM_PER.get(nibabel.nifti1.unit_codes.label.get(header["xyzt_units"] % 8), 1)
    return affine, space if 0 <= space <= 5 else ALIGNED
