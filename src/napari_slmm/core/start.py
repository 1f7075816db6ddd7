"""The point from which a solver sets out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume


@dataclass(frozen=True, eq=False)
class Sources:
    """The images that go with a scan: the lesion, the brain, the MRI's tissues, and an atlas."""

    roi: Volume | None = None
    mask: Volume | None = None
    tissue_maps: dict[str, Volume] = field(default_factory=dict)
    anatomy: Volume | None = None
    renamed: dict[str, str] = field(default_factory=dict)
    """The name under which each tissue of the maps is now known."""
    atlas: Volume | None = None

    @property
    def volumes(self) -> list[Volume]:
        given = (self.anatomy, *self.tissue_maps.values(), self.atlas, self.roi, self.mask)
        return [one for one in given if one is not None]

    def is_resliced_to(self, scan: Grid) -> bool:
        return self.volumes[0].grid.canonical.matches(scan.canonical)

    def with_the_mri(self, matrix: np.ndarray, scan: Grid) -> "Sources":
        """Moved as the MRI is. What lies on the scan's grid stays, unless the MRI does so too."""
        stays = not self.is_resliced_to(scan)

        def moved(one: Volume | None) -> Any:
            if one is None or (stays and one.grid.canonical.matches(scan.canonical)):
                return one
            return one.moved(matrix)

        anatomy, maps = moved(self.anatomy), {n: moved(m) for n, m in self.tissue_maps.items()}
        atlas = anatomy if self.atlas is self.anatomy else moved(self.atlas)
        return Sources(moved(self.roi), moved(self.mask), maps, anatomy, self.renamed, atlas)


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
    sources: Sources = field(default_factory=Sources, repr=False)
    preparation: dict[str, Any] = field(default_factory=dict)
    """The settings that shaped the brain mask and the frames, which unmixing takes over."""
    scan_fingerprint: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def roi(self) -> Volume | None:
        return self.sources.roi

    def reassign(self, names: Sequence[str]) -> "Start":
        """Give the tissues, in their present order, the `names` of one another."""
        if sorted(names) != sorted(self.tissues):
            raise InputError(f"Each of {', '.join(self.tissues)} must be given exactly once.")
        order = [list(names).index(tissue) for tissue in self.tissues]
        moves = [
            f"{old} to {new}" for old, new in zip(self.tissues, names, strict=True) if old != new
        ]
        new_name = dict(zip(self.tissues, names, strict=True))
        renamed = {own: new_name[self.sources.renamed.get(own, own)] for own in self.tissues}
        return replace(
            self,
            sources=replace(self.sources, renamed=renamed),
            factors=self.factors[:, order],
            abundances=self.abundances[..., order],
            notes=(*self.notes, f"Reassigned {', '.join(moves)}.") if moves else self.notes,
        )
