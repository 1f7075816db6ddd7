"""What a quantification works out of its source, kept for the next one of the same source."""

from collections.abc import Callable, Hashable
from hashlib import blake2b
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan

Value = TypeVar("Value")
_kept: WeakKeyDictionary[Result | Scan, dict[str, dict[Hashable, Any]]] = WeakKeyDictionary()


def kept(source: Result | Scan, kind: str, key: Hashable, compute: Callable[[], Value]) -> Value:
    """The latest two of each kind stay as long as the source, to which they must not refer.

    A quantification makes a fit for its regions, and may make another for its zones.
    """
    own = _kept.setdefault(source, {})
    known = own.get(kind, {})
    if key not in known:
        known = own[kind] = dict([*known.items()][-1:]) | {key: compute()}
    return known[key]


def key_of(*arrays: np.ndarray) -> bytes:
    digest = blake2b(repr([one.shape for one in arrays]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.digest()
