"""Every choice that affects a result, in one place."""

from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.services import service
from napari_slmm.core.timing import MAX_FRAMES

METHODS = ("slmm", "lmm", "nmf", "vca", "kmeans")
PRESETS = ("auto", "paper")
STARTS = ("purest", "kmeans", "vca", "nfindr", "masks")
NOMINAL_RULES = ("percentile", "minimum")
TISSUES = ("specific", "gray", "white", "blood")
PAPER_FWHM = 4.4
RETIRED = ("edge_ratio", "specific_smoothness", "refinements")
"""Settings of the first release that are still accepted, and have no effect."""

_CHOICES = {
    "method": METHODS,
    "preset": PRESETS,
    "start_method": STARTS,
    "nominal_rule": NOMINAL_RULES,
}
_WHOLE_NUMBERS = {
    "seed": (0, 2**32 - 1),
    "n_tissues": (2, 32),
    "n_components": (1, 32),
    "max_iterations": (1, 10**7),
    "refinements": (0, 100),
}
_WORDS = {
    "true": True,
    "yes": True,
    "false": False,
    "no": False,
    "k-means": "kmeans",
    "n-findr": "nfindr",
}
_UPPER_LIMITS = {
    "divergence": 2.0,
    "edge_ratio": 2.0,
    "false_call_rate": 0.5,
    "fwhm": 50.0,
    "variability_fwhm": 100.0,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to unmix. None leaves a value to the preset; docs/settings.md describes each."""

    method: str = "slmm"
    preset: str = "auto"
    fwhm: float | tuple[float, ...] | None = None
    seed: int = 0
    n_tissues: int = 4
    n_components: int = 1
    nominal_rule: str | None = None
    start_method: str | None = None
    trim_mask: bool | None = None
    frame_noise: tuple[float, ...] | None = None
    edge_ratio: float | None = None
    realign: bool = False
    drop_frames: tuple[int, ...] | None = None
    smoothness: float | None = None
    anchoring: float | None = None
    sparsity: float | None = None
    specific_smoothness: float | None = None
    variation_smoothness: float | None = None
    anatomy_weight: float | None = None
    variability_fwhm: float | None = None
    detection_threshold: float | None = None
    refinements: int | None = None
    basis_scale: float | None = None
    divergence: float = 2.0
    tolerance: float | None = None
    max_iterations: int | None = None
    false_call_rate: float | None = None

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            checked = setting.default if value is None else _checked(setting.name, value)
            object.__setattr__(self, setting.name, checked)
        if self.method in STARTS and self.start_method not in (None, self.method):
            raise InputError(
                f"The method {self.method} finds its own curves, and cannot take the start "
                f"'{self.start_method}'."
            )
        if self.divergence != 2 and not self.is_auto:
            raise InputError("A divergence other than 2 needs the auto preset, with slmm or lmm.")

    @property
    def is_auto(self) -> bool:
        """Whether the auto solver runs. The comparison methods have only their published form."""
        return self.preset == "auto" and self.models_psf

    @property
    def models_psf(self) -> bool:
        return self.method in ("slmm", "lmm")

    @property
    def uses_basis(self) -> bool:
        return self.method == "slmm" or self.is_auto

    def number(self, name: str) -> float:
        """A numeric setting that has been resolved."""
        return float(getattr(self, name))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the settings as JSON, for `load_settings` and `--settings`."""
        return service("save_settings")(self, Path(path), overwrite=overwrite)

    def updated(self, **changes: Any) -> "Settings":
        if unknown := sorted(set(changes) - {setting.name for setting in fields(self)}):
            raise InputError(f"There is no setting called '{unknown[0]}'.")
        return replace(self, **changes)

    def with_defaults(self, **defaults: Any) -> "Settings":
        """Fill in the values that are still None."""
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _checked(name: str, value: Any) -> Any:
    value = _as_typed(value)
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise InputError(f"{name} must be one of {', '.join(_CHOICES[name])}, not '{value}'.")
        return value
    if name in ("trim_mask", "realign"):
        if not isinstance(value, bool | np.bool_ | Real) or value not in (0, 1):
            raise InputError(f"{name} must be true or false, not {value!r}.")
        return bool(value)
    if name == "drop_frames":
        frames = value if isinstance(value, tuple) else (value,)
        return (
            tuple(sorted({_checked_whole(name, frame, 1, MAX_FRAMES) for frame in frames})) or None
        )
    if name in _WHOLE_NUMBERS:
        return _checked_whole(name, value, *_WHOLE_NUMBERS[name])
    if name == "frame_noise" or (name == "fwhm" and isinstance(value, tuple)):
        if not isinstance(value, tuple) or (name == "fwhm" and len(value) != 3):
            each = "frame" if name == "frame_noise" else "axis of the scan, or one for all"
            raise InputError(f"{name} needs one value for each {each}.")
        return tuple(_checked_number(name, item) for item in value)
    return _checked_number(name, value)


def _as_typed(value: Any) -> Any:
    """Text in any case, and numbers or truth values in quotes, as what they stand for."""
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return tuple(map(_as_typed, value))
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    try:
        return float(text)
    except ValueError:
        return _WORDS.get(text, text)


def _checked_whole(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, Real) or not low <= float(value) <= high or float(value) % 1:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(float(value))


def _checked_number(name: str, value: Any) -> float:
    high = _UPPER_LIMITS.get(name, 1e30)
    if not isinstance(value, Real) or not 0 <= float(value) <= high:
        span = f"from 0 to {high:g}" if name in _UPPER_LIMITS else "that is finite and not negative"
        raise InputError(f"{name} must be a number {span}, not {value!r}.")
    if name in ("frame_noise", "basis_scale", "edge_ratio", "false_call_rate") and value == 0:
        raise InputError(f"{name} must be above 0.")
    return float(value)


def tissue_names(k: int) -> tuple[str, ...]:
    return (*TISSUES[:k], *(f"other{index}" for index in range(1, k - len(TISSUES) + 1)))
