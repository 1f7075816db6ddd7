"""What a result was made from, and how each value that it rests on came to be known."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Generic, TypeVar

import numpy as np

from napari_slmm.core.scan import Scan
from napari_slmm.core.spaces import MriMove
from napari_slmm.core.timing import Drug, Timing
from napari_slmm.core.volume import Volume

T = TypeVar("T")


class Obtained(StrEnum):
    GIVEN = "given"
    """By the user."""
    READ = "read"
    """From the scan's files."""
    ESTIMATED = "estimated"
    """From the scan's values."""
    ASSUMED = "assumed"


@dataclass(frozen=True)
class Known(Generic[T]):
    value: T
    obtained: Obtained


@dataclass(frozen=True, eq=False)
class ImageRecord:
    """An image without its voxels. `matrix` is how far registration had moved it."""

    name: str
    path: str | None = None
    labels: tuple[int, ...] | None = None
    matrix: np.ndarray | None = None

    @classmethod
    def of(cls, image: Volume) -> "ImageRecord":
        return cls(image.name, image.source, image.labels, image.registered)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "ImageRecord":
        labels, matrix = saved.get("labels"), saved.get("matrix")
        return cls(
            str(saved["name"]),
            saved["path"],
            tuple(labels) if labels else None,
            np.array(matrix, float) if matrix else None,
        )

    def to_json(self) -> dict[str, Any]:
        saved = {"name": self.name, "path": self.path, "labels": self.labels}
        return saved if self.matrix is None else saved | {"matrix": self.matrix.tolist()}

    def is_of_same_file(self, other: "ImageRecord | None") -> bool:
        if other is None:
            return False
        return (self.name, self.path, self.labels) == (other.name, other.path, other.labels)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanRecord:
    """A scan without its voxels. Frames are numbered from 1, as in its file."""

    name: str
    path: str | None
    load_options: dict[str, Any]
    """The arguments of `load_pet` that give the scan from its `path`, but for the timing."""
    fingerprint: str | None
    tracer: str | None
    half_life: float | None
    injection_start: Known[float]
    is_decay_corrected: Known[bool]
    n_frames: int | None
    """Of the file. Release 0.1 did not record it."""
    left_out: tuple[int, ...]
    file_timing: Timing | None
    """The frames of the file, if some were left out."""
    corrected_to: float | None = None
    """In seconds after the injection: the time to which it is corrected for decay, if known."""
    drug: Drug | None = None

    @classmethod
    def of(cls, scan: Scan) -> "ScanRecord":
        past = scan.past
        is_stated = scan.states_injection or bool(scan.injection_start)
        decay = Known(bool(scan.decay_corrected), Obtained.READ)
        if scan.decay_corrected is None:
            decay = Known(True, Obtained.ASSUMED)
        elif scan.load_options.get("correct_decay"):
            decay = Known(True, Obtained.GIVEN)
        return cls(
            name=scan.name,
            path=scan.source,
            load_options={k: v for k, v in scan.load_options.items() if k != "timing"},
            fingerprint=scan.fingerprint,
            tracer=scan.tracer,
            half_life=scan.half_life,
            injection_start=Known(
                scan.injection_start, Obtained.READ if is_stated else Obtained.ASSUMED
            ),
            is_decay_corrected=decay,
            n_frames=past.n_frames,
            left_out=tuple(past.dropped),
            file_timing=past.timing if past.dropped else None,
            corrected_to=None
            if scan.corrected_to is None
            else scan.corrected_to - scan.injection_start,
            drug=scan.drug,
        )

    @property
    def stated_decay_correction(self) -> bool | None:
        """As `Scan.decay_corrected` has it: None if nobody has said."""
        known = self.is_decay_corrected
        return None if known.obtained is Obtained.ASSUMED else known.value


@dataclass(frozen=True, eq=False, kw_only=True)
class Provenance:
    scan: ScanRecord
    images: dict[str, ImageRecord]
    """Those that were given of 'roi', 'mask', 'anatomy', 'atlas' and 'mri'."""
    tissue_maps: dict[str, ImageRecord]
    mri_move: MriMove | None
    basis_origin: str | None
    basis_source: str | None
    requested_settings: dict[str, Any]
    psf: Obtained
    """How the `fwhm` of the result's settings was."""
    is_guided_by_anatomy: bool


@dataclass(frozen=True, kw_only=True)
class FitFigures:
    """What a run measured of itself. None where the method, or the release, did not measure it."""

    brain_ml: float = 0.0
    specific_ml: float = 0.0
    excluded_voxels: int = 0
    noise_correlation: float = 1.0
    """How many voxels share one draw of the noise."""
    misfit_share: float = 0.0
    """The fraction of the brain with structure in its residual."""
    abundance_uncertainty: dict[str, float] = field(default_factory=dict)
    measured_fwhm: float | None = None
    healthy_spread: float | None = None
    binding_is_widespread: bool | None = None
    basis_misfit: float | None = None
    flow_contrast: float | None = None
    lesion_tests: dict[str, list[float]] = field(default_factory=dict)
    """The fields of each lesion mask's `Excess`, by the place of one of its voxels in the stack."""
