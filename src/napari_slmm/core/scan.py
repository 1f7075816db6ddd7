"""Images in memory: the dynamic scan, and the 3D volumes that go with it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid, resample
from napari_slmm.core.timing import Timing


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D image, mask or label map: `data` (x, y, z) and its affine to RAS millimetres."""

    data: np.ndarray
    affine: np.ndarray
    name: str = "volume"
    source: str | None = None
    labels: tuple[int, ...] | None = None
    """The labels of `source` that this mask was made from, when some were chosen."""
    space: int = 1

    def __post_init__(self) -> None:
        if np.ndim(self.data) != 3:
            raise InputError(f"'{self.name}' must be 3D, and has shape {np.shape(self.data)}.")

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.data.shape, self.affine, self.space)

    def values_on(self, grid: Grid, *, order: int = 1) -> np.ndarray:
        return resample(np.nan_to_num(self.data, posinf=0, neginf=0), self.grid, grid, order=order)

    def mask_on(self, grid: Grid) -> np.ndarray:
        """The voxels of `grid` that this mask covers by at least half.

        A probability map counts from 0.5; in any other image every non-zero voxel counts.
        """
        values = np.nan_to_num(self.data, posinf=0, neginf=0)
        is_probability = values.dtype.kind == "f" and values.min() > -1e-3 and values.max() < 1.001
        inside = values >= 0.5 if is_probability else values != 0
        if not inside.any():
            raise InputError(f"The mask '{self.name}' is empty.")
        moved = resample(inside, self.grid, grid) >= 0.5
        if not moved.any():
            raise InputError(
                f"The mask '{self.name}' does not overlap the scan, or is smaller than one of its "
                "voxels. Check that the two are registered."
            )
        return moved

    def select(self, labels: tuple[int, ...]) -> "Volume":
        """The mask of some labels of a label map."""
        if missing := sorted(set(labels) - set(np.unique(self.data).tolist())):
            raise InputError(f"'{self.name}' has no label {', '.join(map(str, missing))}.")
        return replace(self, data=np.isin(self.data, labels), labels=tuple(labels))


@dataclass(frozen=True, eq=False)
class Scan:
    """A PET scan: `data` (x, y, z, t) in float32 and its affine to RAS millimetres.

    `timing` is in seconds as the file gives it, and `injection_start` is on the same clock.
    `decay_corrected` is None when the file does not say. `half_life` is in seconds.
    """

    data: np.ndarray
    affine: np.ndarray
    timing: Timing | None = None
    units: str | None = None
    name: str = "scan"
    source: str | None = None
    injection_start: float = 0.0
    decay_corrected: bool | None = None
    half_life: float | None = None
    space: int = 1
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    load_options: dict[str, Any] = field(default_factory=dict)
    """The arguments of `load_pet` that give this scan from `source`."""

    def __post_init__(self) -> None:
        data = np.asarray(self.data, dtype=np.float32)
        if data.ndim != 4:
            raise InputError(f"'{self.name}' must be (x, y, z, t), and has shape {data.shape}.")
        object.__setattr__(self, "data", data)
        if self.timing is not None and len(self.timing) != self.n_frames:
            raise InputError(
                f"The timing has {len(self.timing)} frames, and the image '{self.name}' has "
                f"{self.n_frames}."
            )

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine, self.space)

    @property
    def n_frames(self) -> int:
        return int(self.data.shape[3])

    @cached_property
    def fingerprint(self) -> str:
        """Tells this scan from another by a sample of its values, however it is stored."""
        some = self.grid.to_stack(self.data)[:, ::3, ::5, ::5]
        return blake2b(np.ascontiguousarray(some).tobytes(), digest_size=12).hexdigest()

    @property
    def since_injection(self) -> Timing | None:
        return None if self.timing is None else self.timing.shifted(-self.injection_start)

    def with_timing(self, timing: Timing) -> "Scan":
        if self.load_options.get("correct_decay"):
            raise InputError(f"'{self.name}' was corrected for decay on its present frame times.")
        return replace(self, timing=timing, load_options={**self.load_options, "timing": timing})

    def correct_decay(self, half_life: float | None = None) -> "Scan":
        """A copy corrected for decay to time zero, allowing for decay within each frame."""
        half_life = self.half_life if half_life is None else half_life
        if self.decay_corrected:
            raise InputError(f"'{self.name}' is already corrected for decay.")
        if self.timing is None:
            raise InputError(f"'{self.name}' has no frame timing, which decay correction needs.")
        if half_life is None or not half_life > 0:
            raise InputError(f"'{self.name}' does not name its radionuclide. Give the half-life.")
        rate = np.log(2) / half_life
        if rate * self.timing.frame_end[-1] > 20:
            raise InputError(f"A half-life of {half_life:g} s is too short for these frame times.")
        within = rate * self.timing.frame_duration
        factor = np.exp(rate * self.timing.frame_start) * within / -np.expm1(-within)
        return replace(
            self,
            data=self.data * factor.astype(np.float32),
            decay_corrected=True,
            half_life=half_life,
            notes=(*self.notes, f"Corrected for decay with a half-life of {half_life:g} s."),
            load_options={**self.load_options, "correct_decay": True, "half_life": half_life},
        )

    @property
    def cautions(self) -> tuple[str, ...]:
        """What reading the file warned of, and what is still missing from the scan."""
        found = list(self.warnings)
        if self.timing is None and self.n_frames > 1:
            found.append(
                f"'{self.name}' has no frame timing, so its frames count as equally long. "
                "Give a timing file or a schedule such as 6x10, 8x30."
            )
        if self.decay_corrected is False:
            found.append(
                f"'{self.name}' is not corrected for decay, and has been left so. To correct it, "
                "use Frame timing in the viewer, --correct-decay, or correct_decay=True."
            )
        return tuple(found)
