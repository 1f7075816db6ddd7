"""Arrays that take long to compute, kept in the user's cache under a digest of their inputs."""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from hashlib import blake2b
from pathlib import Path
from typing import TypeVar

import numpy as np
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.version import __version__
from napari_slmm.io import atomic
from napari_slmm.io.files import write_arrays

Arrays = dict[str, np.ndarray]
Fields = TypeVar("Fields")
# The least recently used go first. Each has a few MB.
_MOST_KEPT = 200


def cache_folder() -> Path:
    return Path(os.environ.get("SLMM_CACHE") or user_cache_path("napari-slmm")).expanduser()


def digest_of(*parts: np.ndarray | str) -> str:
    """Of these, and of the package's version."""
    digest = blake2b(__version__.encode(), digest_size=16)
    for part in map(np.asarray, parts):
        digest.update(repr((part.shape, part.dtype.str)).encode())
        digest.update(np.ascontiguousarray(part.T).tobytes())
    return digest.hexdigest()


def cached(kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
    """A cache that cannot be read or written costs only time."""
    path = cache_folder() / kind / f"{key}.npz"
    with _alone_with(path):
        unreadable = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error)
        with suppress(*unreadable), path.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
            with suppress(OSError):
                path.touch()
            return arrays
        arrays = compute()
        with suppress(OSError, InputError):
            with atomic.new_file(path, overwrite=True) as draft:
                write_arrays(draft, arrays)
            for old in sorted(path.parent.glob("*.npz"), key=os.path.getmtime)[:-_MOST_KEPT]:
                old.unlink()
                old.with_suffix(".lock").unlink()
        return arrays


def remembered(kind: type[Fields], key: str, compute: Callable[[], Fields]) -> Fields:
    """A dataclass of arrays and numbers."""
    stored = cached(
        "segmentations", key, lambda: {n: np.asarray(v) for n, v in vars(compute()).items()}
    )
    return kind(**{name: one if one.ndim else one.item() for name, one in stored.items()})


@contextmanager
def _alone_with(path: Path) -> Iterator[None]:
    """Wait for another process that is computing the same, such as a batch's worker."""
    lock = FileLock(path.with_suffix(".lock"))
    with suppress(OSError, NotImplementedError):
        # They are pictures of people's brains.
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        while not lock.is_locked:
            with suppress(Timeout):
                lock.acquire(timeout=0.3)
            checkpoint()
    try:
        yield
    finally:
        lock.release()
