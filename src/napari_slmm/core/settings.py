"""Every choice that affects a result, in one place."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from inspect import cleandoc
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from napari_slmm.core import parsing
from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError
from napari_slmm.core.option import docstring_entries, option, options_of, switch

METHODS = ("slmm", "lmm", "nmf", "vca", "kmeans")
PRESETS = ("auto", "paper")
STARTS = ("purest", "kmeans", "vca", "nfindr", "masks")
NOMINAL_RULES = ("percentile", "minimum")
TISSUES = ("specific", "gray", "white", "blood")
PAPER_FWHM = 4.4
MAX_FRAMES = 10_000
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
    """How to unmix. None leaves a value to the preset.

    docs/settings.md gives each one's default.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> slmm.unmix("pet.nii.gz", settings=slmm.Settings(fwhm=6, n_components=2))
    """

    method: str = option(
        "slmm",
        label="Method",
        help="slmm, or for comparison lmm, nmf, vca or kmeans.",
        takes="str",
        default="slmm",
        metavar="NAME",
    )
    preset: str = option(
        "auto",
        label="Preset",
        help="auto sets everything from the scan, and paper is the method as published.",
        takes="str",
        default="auto",
        metavar="NAME",
    )
    fwhm: float | tuple[float, ...] | None = option(
        label="PSF",
        help="The FWHM of the image's point spread function: one value, or one per axis. 0 for "
        "none.",
        takes="float or tuple of 3 floats",
        unit="mm",
        default="measured against the anatomy, or else assumed to be 4.4",
        metavar="MM",
        parse=parsing.widths,
    )
    seed: int = option(
        0,
        label="Seed",
        help="Seeds the random starts.",
        takes="int",
        default="0",
        metavar="N",
        parse=parsing.whole_number,
    )
    n_tissues: int = option(
        4,
        label="Tissues",
        help="The number of factors, K, from 2.",
        takes="int",
        default="4",
        parse=parsing.whole_number,
    )
    n_components: int = option(
        1,
        label="Components",
        help="The number of variability components, Nv.",
        takes="int",
        default="1",
        metavar="N",
        flag="--components",
        parse=parsing.whole_number,
    )
    nominal_rule: str | None = option(
        label="Nominal TAC",
        help="percentile is the mean of the TACs between the 5th and 10th percentiles of area, and"
        " minimum the one of least area.",
        takes="str",
    )
    start_method: str | None = option(
        label="Start",
        help="How the starting TACs are found: purest, kmeans, vca, nfindr, or masks for the "
        "tissue maps.",
        takes="str",
    )
    trim_mask: bool | None = switch(
        None, label="Trim the mask", help="Take CSF, scalp and air out of a given brain mask."
    )
    frame_noise: tuple[float, ...] | None = option(
        label="Noise by frame",
        help="auto: the SD of each frame's noise, in the scan's units.",
        takes="sequence of L floats",
        parse=parsing.numbers,
    )
    edge_ratio: float | None = None
    realign: bool = switch(label="Realign", help="Correct the head's motion first.")
    drop_frames: tuple[int, ...] | None = option(
        label="Dropped frames",
        help="The frames to leave out, numbered from 1.",
        takes="sequence of int",
        metavar="3,17",
        parse=parsing.whole_numbers,
    )
    smoothness: float | None = option(
        label="Smoothness",
        help="The penalty on differences in abundance, alpha (no unit).",
        takes="float",
        parse=parsing.number,
    )
    anchoring: float | None = option(
        label="Anchoring",
        help="paper: the pull of the factors to their start, beta (no unit).",
        takes="float",
        parse=parsing.number,
    )
    sparsity: float | None = option(
        label="Sparsity",
        help="paper: the penalty on B, lambda (no unit).",
        takes="float",
        parse=parsing.number,
    )
    specific_smoothness: float | None = None
    variation_smoothness: float | None = option(
        label="Smoothness of variation",
        help="auto: the penalty on a tissue's variation, gamma (no unit).",
        takes="float",
        parse=parsing.number,
    )
    anatomy_weight: float | None = option(
        label="Weight of the anatomy",
        help="auto: the pull of the abundances towards the MRI's, kappa (no unit).",
        takes="float",
        parse=parsing.number,
    )
    variability_fwhm: float | None = option(
        label="Variability width",
        help="auto: the FWHM over which B is averaged.",
        takes="float",
        unit="mm",
        parse=parsing.number,
    )
    detection_threshold: float | None = option(
        label="Detection threshold",
        help="auto: the healthy SDs that binding outside the lesion mask must exceed. 0 for no "
        "test.",
        takes="float",
        parse=parsing.number,
    )
    refinements: int | None = None
    basis_scale: float | None = option(
        label="Scale of the basis",
        help="Multiplies a basis from elsewhere (a ratio).",
        takes="float",
        parse=parsing.number,
    )
    divergence: float = option(
        2.0,
        label="Divergence",
        help="Beta (no unit): 2 for least squares, 1 for Kullback-Leibler.",
        takes="float",
        default="2",
        metavar="BETA",
        parse=parsing.number,
    )
    tolerance: float | None = option(
        label="Tolerance",
        help="The relative change in the objective at which the solver stops.",
        takes="float",
        parse=parsing.number,
    )
    max_iterations: int | None = option(
        label="Most iterations",
        help="The number of iterations after which the solver gives up.",
        takes="int",
        parse=parsing.whole_number,
    )
    false_call_rate: float | None = option(
        label="False positive rate",
        help="auto: how often binding may be detected in a healthy lesion mask (a ratio).",
        takes="float",
        parse=parsing.number,
    )

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            checked = setting.default if value is None else _checked(setting.name, value)
            object.__setattr__(self, setting.name, checked)
        if self.method in STARTS and self.start_method not in (None, self.method):
            raise InputError(
                f"The method {self.method} finds its own TACs, and cannot take the start "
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

    @documented
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the settings as JSON, for `load_settings` and ``--settings``.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The file.
        """
        from napari_slmm.io.saved.documents import save_settings

        return save_settings(self, Path(path), overwrite=overwrite)

    @classmethod
    def check_names(cls, names: Iterable[str]) -> None:
        if unknown := sorted(set(names) - {setting.name for setting in fields(cls)}):
            raise InputError(f"There is no setting called '{unknown[0]}'.")

    def updated(self, **changes: Any) -> "Settings":
        self.check_names(changes)
        return replace(self, **changes)

    def with_defaults(self, **defaults: Any) -> "Settings":
        """Fill in the values that are still None."""
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


SETTING_OPTIONS = options_of(Settings)
Settings.__doc__ = cleandoc(Settings.__doc__ or "").replace(
    "{options}", docstring_entries(SETTING_OPTIONS)
)


def _checked(name: str, value: Any) -> Any:
    value = _as_typed(value)
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise InputError(f"{name} must be one of {', '.join(_CHOICES[name])}, not '{value}'.")
        return value
    if name in ("trim_mask", "realign"):
        if not isinstance(value, Real) or value not in (0, 1):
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
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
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
