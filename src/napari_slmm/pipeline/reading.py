"""Reading a scan while the numerics load. Nothing here imports them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeAlias

from napari_slmm.core.errors import InputError
from napari_slmm.core.scan import Scan
from napari_slmm.core.threads import beside
from napari_slmm.io.files import PathArgument
from napari_slmm.io.loading import ImageArgument, read_pet

_OPTIONS = ("timing", "series", "correct_decay", "half_life", "flip")

Pet: TypeAlias = Scan | ImageArgument | Sequence[PathArgument]


def reading(
    pet: Pet, options: Mapping[str, Any], raw_dir: Path | None = None
) -> AbstractContextManager[Callable[[], Scan]]:
    """Unpacking a file leaves Python free, so that it costs no time beside the imports."""
    return beside(_read, pet, {name: options.get(name) for name in _OPTIONS}, raw_dir)


def _read(pet: Pet, options: dict[str, Any], raw_dir: Path | None) -> Scan:
    if not isinstance(pet, Scan):
        return read_pet(pet, **options, raw=raw_dir)
    if any(value for name, value in options.items() if name != "half_life"):
        raise InputError("timing, series, flip and correct_decay go with a file, not with a Scan.")
    return pet
