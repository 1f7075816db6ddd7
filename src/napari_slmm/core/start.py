"""The point from which a solver sets out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.scan import Volume
from napari_slmm.core.timing import Timing


@dataclass(frozen=True, eq=False)
class Start:
    """Starting curves M0 (L, K) in the scan's units, and maps A0 (x, y, z, K) within `mask`.

    A tissue that was not found has a curve of zeros.
    """

    tissues: tuple[str, ...]
    factors: np.ndarray
    abundances: np.ndarray
    mask: np.ndarray
    grid: Grid
    timing: Timing | None
    units: str | None
    method: str
    basis: Basis | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    """Where the masks and maps came from."""
    roi: Volume | None = None
    scan_fingerprint: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def reassign(self, names: Sequence[str]) -> "Start":
        """Give the tissues, in their present order, the `names` of one another."""
        if sorted(names) != sorted(self.tissues):
            raise InputError(f"Each of {', '.join(self.tissues)} must be given exactly once.")
        order = [list(names).index(tissue) for tissue in self.tissues]
        moves = [
            f"{old} to {new}" for old, new in zip(self.tissues, names, strict=True) if old != new
        ]
        return replace(
            self,
            factors=self.factors[:, order],
            abundances=self.abundances[..., order],
            notes=(*self.notes, f"Reassigned {', '.join(moves)}.") if moves else self.notes,
        )
