"""The point from which a solver sets out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Finding, texts
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume


@dataclass(frozen=True, eq=False)
class Start(HasMaps):
    """The point from which the solver sets out, as `initialize` gives it.

    Attributes
    ----------
    tissues : tuple of str
        The names of the K factors.
    factors : ndarray (L, K)
        The starting TACs, in the scan's units. That of a tissue that was not found is zero.
    abundances : ndarray (x, y, z, K)
        The starting maps, from 0 to 1.
    mask : ndarray (x, y, z) of bool
        The brain.
    notes, warnings : tuple of str
        Of the preparation and the start.

    Examples
    --------
    >>> start = slmm.initialize("pet.nii.gz", fwhm=6)
    >>> swapped = start.reassign(["specific", "white", "gray", "blood"])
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
    sources: SubjectImages = field(default_factory=SubjectImages, repr=False)
    preparation: dict[str, Any] = field(default_factory=dict)
    """The settings that shaped the brain mask and the frames, which unmixing takes over."""
    scan_fingerprint: str | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self.findings, "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        return texts(self.findings, "note")

    @property
    def roi(self) -> Volume | None:
        return self.sources.roi

    def _maps(self) -> dict[str, Any]:
        tissues = dict(zip(self.tissues, np.moveaxis(self.abundances, 3, 0), strict=True))
        return tissues | {"abundances": self.abundances, "mask": self.mask}

    def reassign(self, names: Sequence[str]) -> "Start":
        """Give the tissues the names of one another.

        Parameters
        ----------
        names : sequence of K str
            The new name of each tissue, in their present order.

        Returns
        -------
        Start
            With its factors and abundances in the usual order of those names.
        """
        if sorted(names) != sorted(self.tissues):
            raise InputError(f"Each of {', '.join(self.tissues)} must be given exactly once.")
        order = [list(names).index(tissue) for tissue in self.tissues]
        moves = [
            f"{old} to {new}" for old, new in zip(self.tissues, names, strict=True) if old != new
        ]
        new_name = dict(zip(self.tissues, names, strict=True))
        renamed = {own: new_name[self.sources.renamed.get(own, own)] for own in self.tissues}
        note = Finding("start", "note", f"Reassigned {', '.join(moves)}.")
        return replace(
            self,
            sources=replace(self.sources, renamed=renamed),
            factors=self.factors[:, order],
            abundances=self.abundances[..., order],
            findings=(*self.findings, note) if moves else self.findings,
        )
