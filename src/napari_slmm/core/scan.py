"""The dynamic scan in memory."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Finding, Messages, texts
from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import Motion
from napari_slmm.core.timing import Drug, Timing, mixed_units


@dataclass(frozen=True, eq=False)
class History:
    """What was done to a scan since it was read, when it had this `fingerprint` and `timing`.

    `kept` numbers its frames from 1. `motion` is what was taken out of them, and `in_view`
    (x, y, z) marks the voxels that none of them lacks as a result.
    """

    fingerprint: str
    timing: Timing | None
    n_frames: int
    kept: tuple[int, ...]
    motion: Motion | None = None
    in_view: np.ndarray | None = None

    @property
    def dropped(self) -> list[int]:
        return sorted(set(range(1, self.n_frames + 1)) - set(self.kept))


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A dynamic PET scan in memory.

    Attributes
    ----------
    data : ndarray (x, y, z, t) of float32
        The activity, in `units`.
    affine : ndarray (4, 4)
        From voxel indices to RAS millimetres.
    timing : Timing or None
        In seconds, as the file gives it.
    units : str or None
        Such as 'Bq/mL'.
    injection_start : float
        In seconds, on the clock of `timing`.
    decay_corrected : bool or None
        None if the file does not say.
    half_life : float or None
        In seconds.
    tracer : str or None
        Its name.
    notes, warnings : tuple of str
        Of reading the file.

    Examples
    --------
    >>> scan = slmm.Scan(data, affine, slmm.Timing.parse("6x10, 8x30, 5x600"))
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
    history: History | None = None
    tracer: str | None = None
    suv_factor: float | None = None
    """What the values are multiplied by to give SUV, where dose and weight are known."""
    states_injection: bool = True
    """False if the file does not say when the injection was, and 0 stands for it."""
    fields: dict[str, Any] | None = None
    """The further fields of its sidecar. A list with a value per frame has those of the file."""
    corrected_to: float | None = None
    """The time to which it is corrected for decay, on the clock of `timing`, if that is known."""
    drug: Drug | None = None
    is_joined: bool = False
    """Whether it was read from several runs of one injection."""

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

    def __repr__(self) -> str:
        return f"<Scan '{self.name}': {' x '.join(map(str, self.data.shape))}, {self.units}>"

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine, self.space)

    def to_nibabel(self) -> Nifti1Image:
        """Give a copy of the scan (x, y, z, t) as a nibabel image, which holds no timing."""
        return self.grid.nifti_of(self.data)

    @property
    def n_frames(self) -> int:
        return int(self.data.shape[3])

    @cached_property
    def fingerprint(self) -> str:
        """Tells this scan from another by a sample of its values, however it is stored."""
        if self.history:
            return self.history.fingerprint
        some = self.grid.to_stack(self.data)[:, ::3, ::5, ::5]
        return blake2b(np.ascontiguousarray(some).tobytes(), digest_size=12).hexdigest()

    @property
    def since_injection(self) -> Timing | None:
        return None if self.timing is None else self.timing.shifted(-self.injection_start)

    @property
    def is_static(self) -> bool:
        """Whether it has one frame, or only late or long ones, and so shows no kinetics."""
        timing = self.since_injection
        return self.n_frames == 1 or (timing is not None and timing.is_static)

    @property
    def past(self) -> History:
        """The history, also of a scan to which nothing has been done."""
        frames = tuple(range(1, self.n_frames + 1))
        return self.history or History(self.fingerprint, self.timing, self.n_frames, frames)

    def without_frames(self, numbers: Collection[int]) -> "Scan":
        """Give a copy that lacks some frames.

        Parameters
        ----------
        numbers : collection of int
            The frames, numbered from 1 as in the file.

        Returns
        -------
        Scan
            With the timing of the frames that are left.
        """
        past = self.past
        if beyond := [number for number in numbers if number > past.n_frames]:
            raise InputError(f"'{self.name}' has {past.n_frames} frames, and no frame {beyond[0]}.")
        keep = [index for index, number in enumerate(past.kept) if number not in numbers]
        if len(keep) == self.n_frames:
            return self
        if not keep:
            raise InputError(f"No frame of '{self.name}' would be left.")
        timing, motion = self.timing, past.motion
        return replace(
            self,
            data=self.data.T[keep].T,
            timing=timing and Timing(timing.frame_start[keep], timing.frame_duration[keep]),
            history=replace(
                past,
                kept=tuple(past.kept[index] for index in keep),
                motion=motion and replace(motion, parameters=motion.parameters[keep]),
            ),
        )

    def found_still(self, motion: Motion) -> "Scan":
        """With its `motion` on record, which is too slight for any frame to be realigned."""
        return replace(self, history=replace(self.past, motion=motion))

    def with_timing(self, timing: Timing) -> "Scan":
        if self.load_options.get("correct_decay"):
            raise InputError(f"'{self.name}' was corrected for decay on its present frame times.")
        corrected_to = self.corrected_to
        if corrected_to is not None and self.timing is not None:
            corrected_to += float(timing.frame_start[0] - self.timing.frame_start[0])
        options = {**self.load_options, "timing": timing}
        return replace(self, timing=timing, load_options=options, corrected_to=corrected_to)

    def mirrored(self, axes: str) -> "Scan":
        """A copy turned over along some of x (left and right), y (front and back) and z."""
        axes = axes.lower()
        if not set(axes) <= set("xyz,"):
            raise InputError(f"The axes to flip must be among x, y and z, not '{axes}'.")
        stack = np.flip(
            self.grid.to_stack(self.data), tuple(3 - "xyz".index(a) for a in set(axes) - {","})
        )
        total = "".join(a for a in "xyz" if (a in axes) != (a in self.load_options.get("flip", "")))
        return replace(
            self,
            data=np.asfortranarray(self.grid.from_stack(stack)),
            notes=(*self.notes, f"The image was flipped along {axes}, as asked."),
            load_options={**self.load_options, "flip": total},
        )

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
            corrected_to=0.0,
            half_life=half_life,
            notes=(*self.notes, f"Corrected for decay with a half-life of {half_life:g} s."),
            load_options={**self.load_options, "correct_decay": True, "half_life": half_life},
        )

    @property
    def findings(self) -> list[Finding]:
        """What reading the file noted and warned of, and what is still missing from the scan."""
        messages = Messages()
        messages.note("file", *self.notes)
        messages.warn("file", *self.warnings)
        if self.timing is None and self.n_frames > 1:
            messages.warn(
                "frames",
                f"'{self.name}' has no frame timing, so its frames count as equally long. "
                "Give a timing file or a schedule such as 6x10, 8x30.",
            )
        mistake = self.timing and mixed_units(self.timing.frame_start, self.timing.frame_duration)
        if mistake:
            messages.warn("frames", f"In '{self.name}', {mistake.cause}. Give both in seconds.")
        if self.decay_corrected is False:
            messages.warn(
                "decay",
                f"'{self.name}' is not corrected for decay, and has been left so. To correct it, "
                "use Frame timing in the viewer, --correct-decay, or correct_decay=True.",
            )
        return messages.findings

    @property
    def cautions(self) -> tuple[str, ...]:
        """The texts of the warnings among the `findings`."""
        return texts(self.findings, "warning")
