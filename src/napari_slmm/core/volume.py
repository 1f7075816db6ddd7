"""The 3D images that go with a scan: masks, label maps and anatomy."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Check, Finding
from napari_slmm.core.grid import Grid, resample, resample_mask, resample_mean
from napari_slmm.core.maps import HasMaps

_NEARLY_WHOLE = 0.25
_HIGHEST_PROBABILITY = 1.5
_MOST_VOXELS = 40_000_000


class Segmented(NamedTuple):
    """By which `network` a T1 was segmented, and what that found."""

    network: str
    findings: tuple[Finding, ...]
    checks: tuple[Check, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Volume(HasMaps):
    """A 3D image, mask or label map.

    Attributes
    ----------
    data : ndarray (x, y, z)
        Its values.
    affine : ndarray (4, 4)
        From voxel indices to RAS millimetres.
    name : str
        What messages and layers call it.
    source : str or None
        The path of its file.

    Examples
    --------
    >>> lesion = slmm.Volume(image.get_fdata() > 0, image.affine, "lesion")
    """

    data: np.ndarray
    affine: np.ndarray
    name: str = "volume"
    source: str | None = None
    labels: tuple[int, ...] | None = None
    """The labels of `source` that this mask was made from, when some were chosen."""
    space: int = 1
    registered: np.ndarray | None = None
    """The matrix by which `register` has moved it from where `source` puts it."""
    check: Check | None = None
    """How well that registration fitted."""
    warnings: tuple[str, ...] = ()
    """What that registration warned of."""
    segmented: Segmented | None = None
    """Set if `segment` made these labels."""
    is_from_mni: bool = False
    """Whether it has been carried to the subject from MNI space, where `source` has it."""

    def __post_init__(self) -> None:
        if np.ndim(self.data) != 3:
            raise InputError(f"'{self.name}' must be 3D, and has shape {np.shape(self.data)}.")

    def __repr__(self) -> str:
        return f"<Volume '{self.name}': {' x '.join(map(str, self.data.shape))}>"

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.data.shape, self.affine, self.space)

    def _maps(self) -> dict[str, Any]:
        return {self.name: self.data}

    def moved(self, matrix: np.ndarray) -> "Volume":
        """The same voxels, where a matrix in millimetres takes them."""
        whole = matrix if self.registered is None else matrix @ self.registered
        return replace(self, affine=matrix @ self.affine, registered=whole)

    def thinned_for(self, grid: Grid) -> "Volume":
        """With only every so many voxels, if they are very many, and finer than a scan can use."""
        steps = np.maximum(grid.voxel_size.min() / 2 // self.grid.voxel_size.round(4), 1).astype(
            int
        )
        steps = np.minimum(steps, int(np.ceil(np.cbrt(self.data.size / _MOST_VOXELS))))
        if steps.max() == 1:
            return self
        data = self.data[tuple(slice(step // 2, None, step) for step in steps)].copy("K")
        return replace(
            self, data=data, affine=self.affine @ from_matvec(np.diag(steps), steps // 2)
        )

    @property
    def _finite(self) -> np.ndarray:
        is_float = self.data.dtype.kind == "f"
        return np.nan_to_num(self.data, posinf=0, neginf=0) if is_float else self.data

    def values_on(self, grid: Grid, *, order: int = 1) -> np.ndarray:
        return resample(self._finite, self.grid, grid, order=order)

    def labels_on(self, grid: Grid) -> np.ndarray:
        """(x, y, z): the label at the centre of each of the grid's voxels."""
        return Volume(self.whole_labels(), self.affine).values_on(grid, order=0).astype(np.int32)

    def fraction_on(self, grid: Grid) -> np.ndarray:
        """How much of each voxel of `grid` this mask or probability map fills, from 0 to 1."""
        values = np.clip(self._finite.astype(np.float32) / np.float32(self._full_scale), 0, 1)
        return np.clip(resample_mean(values, self.grid, grid), 0, 1)

    @cached_property
    def _some_fractions(self) -> np.ndarray:
        some = self._finite[tuple(slice(None, None, 1 + (n > 60)) for n in self.data.shape)]
        return some[some != 0].astype(np.float32)

    @cached_property
    def _full_scale(self) -> float:
        """Some tools write percentages, or bytes. A few stray voxels do not change the scale."""
        some = np.sort(self._some_fractions[self._some_fractions > 0])
        if not some.size:
            return 1.0
        capped = np.cumsum(np.minimum(some, some[int(0.999 * (len(some) - 1))]), dtype=float)
        plateau = float(some[np.searchsorted(capped, 0.97 * capped[-1])])
        if plateau <= _HIGHEST_PROBABILITY:
            return 1.0
        # A spline overshoots by as much in per cent as it does in fractions.
        scales = (one for one in (100.0, 255.0) if 0.8 < plateau / one <= _HIGHEST_PROBABILITY)
        return next(scales, plateau)

    @property
    def fraction_messages(self) -> tuple[list[str], list[str]]:
        """Notes and warnings about a map that is meant to hold fractions from 0 to 1."""
        whole, fractions = self._full_scale, self._some_fractions / self._full_scale
        scaled = (
            f"The map '{self.name}' runs to about {whole:.4g}, which was taken for a fraction of 1."
        )
        notes = [scaled] if whole != 1 else []
        beyond = np.count_nonzero((fractions < -0.1) | (fractions > 1.1)) / max(
            np.sum(fractions > 0.1), 1
        )
        if _HIGHEST_PROBABILITY < whole < 20 or beyond > 0.02:
            return [], [
                f"The map '{self.name}' holds values outside 0 to 1, from "
                f"{self._some_fractions.min():.3g} to {self._some_fractions.max():.3g}, as a "
                "modulated or resampled map does. They were brought into that range. Give the "
                "plain fractions."
            ]
        return notes + (
            [f"A few values of '{self.name}' lay outside 0 to 1, and were clipped."]
            if beyond
            else []
        ), []

    @cached_property
    def cut_level(self) -> float | None:
        """The value from which a mask with soft edges counts: half its plateau.

        None for a mask or label map with hard edges, in which every voxel but zero counts.
        """
        if self.data.dtype == bool:
            return None
        values = self._finite
        flat = values.ravel("K")
        filled = flat[flat != 0].astype(float)
        if not filled.size or (_are_whole(filled) and not _fades(values)):
            return None
        # Weighted by value, the skirt of a blur counts for little, and so does an overshoot.
        heights = np.sort(filled[filled > 0])
        if not heights.size:
            return None
        plateau = heights[np.searchsorted(np.cumsum(heights), 0.9 * heights.sum())]
        return 0.5 if abs(min(heights[-1], plateau + 0.2) - 1) < 0.21 else float(plateau / 2)

    @property
    def mask_notes(self) -> tuple[str, ...]:
        if self.cut_level is None:
            return ()
        return (f"The mask '{self.name}' has soft edges, and was cut at {self.cut_level:.3g}.",)

    @property
    def filled(self) -> np.ndarray:
        """The mask on its own grid."""
        values = self._finite
        if self.cut_level is not None:
            inside = values >= self.cut_level
        else:
            inside = values != 0 if values.dtype.kind != "f" else np.abs(values) > _NEARLY_WHOLE
        if not inside.any():
            raise InputError(f"The mask '{self.name}' is empty.")
        return inside

    def mask_on(self, grid: Grid) -> np.ndarray:
        """The voxels of `grid` that this mask covers by at least half."""
        moved = resample_mask(self.filled, self.grid, grid)
        if not moved.any():
            raise InputError(
                f"The mask '{self.name}' does not overlap the scan, or is smaller than one of its "
                "voxels. Check that the two are registered."
            )
        return moved

    @property
    def has_whole_labels(self) -> bool:
        if self.data.dtype.kind != "f":
            return True
        flat = self.data.ravel("K")
        return _are_whole(flat[np.abs(flat) > 0])

    def whole_labels(self) -> np.ndarray:
        """The labels as integers. A scaled header leaves them a little off."""
        if self.data.dtype.kind != "f":
            return self.data if self.data.dtype != bool else self.data.view(np.uint8)
        if not self.has_whole_labels:
            raise InputError(
                f"'{self.name}' is not a label map: its values are not whole numbers. If it was "
                "resampled, do that again with the nearest neighbour."
            )
        return np.rint(self._finite).astype(np.int32)

    @cached_property
    def label_sizes(self) -> dict[int, int]:
        """The number of voxels of each label, in ascending order."""
        flat = self.whole_labels().ravel("K")
        # There are far fewer runs of one label to sort than voxels.
        starts = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1])
        labels = np.unique(flat[starts])
        runs = np.searchsorted(labels, flat[starts])
        sizes = np.bincount(runs, np.diff(starts, append=flat.size)).astype(int)
        return dict(zip(labels.tolist(), sizes.tolist(), strict=True))

    @cached_property
    def fingerprint(self) -> str:
        """Tells this label map from another, and from itself in another place."""
        some = self.grid.to_stack(self.whole_labels())[::2, ::3, ::3].astype(np.int32, "C")
        facts = (self.label_sizes, (self.grid.canonical.affine.round(3) + 0).tolist())
        return blake2b(some.tobytes() + repr(facts).encode(), digest_size=12).hexdigest()

    def select(self, labels: tuple[int, ...]) -> "Volume":
        """The mask of some labels of a label map."""
        whole = self.whole_labels()
        if missing := sorted(set(labels) - set(self.label_sizes)):
            raise InputError(f"'{self.name}' has no label {', '.join(map(str, missing))}.")
        return replace(self, data=np.isin(whole, labels), labels=tuple(labels))


def _are_whole(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    if not values.size:
        return True
    # A scaled 16-bit header resolves 1 part in 65,000 of the largest label.
    slack = min(_NEARLY_WHOLE / 10 + np.abs(values).max() / 30_000, _NEARLY_WHOLE)
    return bool(np.abs(values - np.rint(values)).max() <= slack and np.abs(values).max() > 0.5)


def _fades(values: np.ndarray) -> bool:
    """Whether whole numbers are a smoothed mask: many, and only the low ones at its rim."""
    whole = np.rint(values) if values.dtype.kind == "f" else values
    flat = whole.ravel("K")
    if len(np.unique(flat[flat != 0])) < 12:
        return False
    rows = np.moveaxis(whole, np.argmax(whole.shape), 0)
    before, after = rows[:-1], rows[1:]
    edge = (before == 0) != (after == 0)
    rim = before[edge] + after[edge]
    changes = np.count_nonzero(before != after) / np.count_nonzero(whole)
    return bool(rim.size and changes > 0.35 and np.median(rim) < 0.4 * whole.max())


_MASK_NAME = re.compile(r"mask|seg|label|parc|lesion|atlas|(?<![a-z])[rv]oi", re.IGNORECASE)


def looks_like_labels(volume: Volume) -> bool:
    """Whole numbers that come in patches. An MRI's whole numbers change from voxel to voxel."""
    if not volume.has_whole_labels or not np.nanmax(volume.data, initial=0) < 2**31:
        return False
    data = volume.whole_labels()
    if data.min() < 0 or volume.cut_level is not None:
        return False
    marked = data[1:] != 0
    share_alike = np.count_nonzero((data[1:] == data[:-1]) & marked) / max(marked.sum(), 1)
    is_binary = not np.any((data != 0) & (data != data.max()))
    return bool(is_binary or share_alike > (0.3 if _MASK_NAME.search(volume.name) else 0.75))
