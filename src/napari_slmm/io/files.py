"""File names, compressed streams, and the checks that come before any voxel is read."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from gzip import BadGzipFile
from math import prod
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError

from napari_slmm.core.errors import InputError
from napari_slmm.core.memory import GIB, require_memory
from napari_slmm.core.progress import report
from napari_slmm.core.settings import MAX_FRAMES
from napari_slmm.io.text import looks_like_web_page

NIFTI = (".nii", ".nii.gz")
ANALYZE = (".hdr", ".img", ".hdr.gz", ".img.gz")
ECAT = (".v", ".v.gz")
MGH = (".mgz", ".mgh")
DICOM = (".dcm", ".ima")
MAX_SIDE = 4096
_GZIP_MAGIC = b"\x1f\x8b"
# The most that deflate can shrink anything.
_BEST_COMPRESSION = 1032
_BLOCK_BYTES = 2**22


def split_name(path: Path) -> tuple[str, str]:
    """The name without its extension, and the extension in lower case, such as '.nii.gz'."""
    match = re.fullmatch(r"(.+?)(\.[^.]+(?:\.gz)?)", path.name, re.IGNORECASE | re.DOTALL)
    return (match[1], match[2].lower()) if match and not path.is_dir() else (path.name, "")


def siblings(path: Path, *extensions: str) -> list[Path]:
    """The files beside `path` with its name and one of `extensions`, in any letter case."""
    stem = split_name(path)[0]
    names = [stem + extension for extension in extensions]
    cases = [path.with_name(stem + e.upper()) for e in extensions]
    found = [p for p in (*map(path.with_name, names), *cases) if p.is_file()]
    return found[:1]


def inherited(image: Path, extension: str) -> list[Path]:
    """The files that BIDS applies to an image, from the most general to the one of its name."""
    image = image.absolute()
    *entities, suffix = split_name(image)[0].split("_")
    folders = [image.parent]
    while re.fullmatch(r"pet|anat|(ses|sub)-.+", folders[-1].name):
        folders.append(folders[-1].parent)
    found = []
    for folder in reversed(folders if entities and entities[0].startswith("sub-") else []):
        fitting = [
            path
            for path in sorted(folder.glob(f"*{extension}"))
            if (parts := path.stem.split("_"))[-1] == suffix and set(parts[:-1]) <= set(entities)
        ]
        found += sorted(fitting, key=lambda path: path.stem.count("_"))
    return list(dict.fromkeys([*found, *siblings(image, extension)]))


def natural_key(path: Path) -> list[tuple[int, str]]:
    parts = re.split(r"([0-9]+)", str(path).lower())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC


@contextmanager
def open_image(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, unpacked if need be. Faults in reading become errors that name it."""
    try:
        with (igzip.open if is_compressed(path) else open)(path, "rb") as stream:
            beginning = stream.read(512).decode("utf-8-sig", "ignore")
            if not stream.tell():
                raise InputError(f"{path} is empty.")
            if looks_like_web_page(beginning):
                raise InputError(
                    f"{path} is a web page, not an image. The download may have failed."
                )
            if beginning.startswith(("version https://git-lfs", "/annex/")):
                raise InputError(f"{path} only points to its content. Fetch the data first.")
            stream.seek(0)
            yield stream
    except EOFError as error:
        raise InputError(f"{path} is cut off: it ends before its data do.") from error
    except (BadGzipFile, IsalError) as error:  # type: ignore[misc]
        raise InputError(f"{path} is damaged, and cannot be unpacked ({error}).") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def check_claim(path: Path, shape: tuple[int, ...], needed_bytes: int) -> None:
    """Refuse a header that claims more data than the file can hold."""
    size, compressed = path.stat().st_size, is_compressed(path)
    if needed_bytes > size * (_BEST_COMPRESSION if compressed else 1):
        raise InputError(
            f"{path} is cut off, or its header is wrong: {' x '.join(map(str, shape))} voxels need "
            f"{needed_bytes:,} bytes ({needed_bytes / GIB:.2f} GiB), and the file holds {size:,}"
            + (" compressed." if compressed else ".")
        )


def allocate(path: Path, shape: tuple[int, ...], dtype: type | np.dtype = np.float32) -> np.ndarray:
    """An (x, y, z, t) array with each frame in one block, if it is within the limits."""
    if min(shape) < 1 or max(shape[:3]) > MAX_SIDE or shape[3] > MAX_FRAMES:
        raise InputError(
            f"{path} claims a shape of {shape}. The limits are 1 to {MAX_SIDE} voxels a side and "
            f"{MAX_FRAMES} frames."
        )
    require_memory(prod(shape) * np.dtype(dtype).itemsize, f"Reading {path}")
    return np.empty(shape, dtype, order="F")


def read_into(stream: BinaryIO, out: np.ndarray, stored: np.dtype) -> None:
    """Fill a Fortran-ordered array from voxels of type `stored`, a block at a time."""
    flat, step = out.reshape(-1, order="F"), _BLOCK_BYTES // stored.itemsize
    for first in range(0, flat.size, step):
        report("Reading", first / flat.size)
        target = flat[first : first + step]
        block = target if stored == out.dtype else np.empty(len(target), stored)
        if stream.readinto(block.view(np.uint8)) < block.nbytes:  # type: ignore[attr-defined]
            raise EOFError
        if block is not target:
            with np.errstate(over="ignore"):
                target[:] = block


def read_to_end(stream: BinaryIO) -> None:
    """A compressed file's checksum is only checked at its end."""
    while stream.read(_BLOCK_BYTES):
        pass


PathArgument = str | PathLike[str]


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """As an .npz file."""
    # numpy's own compression takes as long as writing all of a result's images.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
