"""Fields for the settings that are normally left to the preset."""

from collections.abc import Iterable, Mapping
from typing import Any

from napari_slmm.core.settings import NOMINAL_RULES, STARTS, Settings
from napari_slmm.core.wording import SETTING_NAMES
from napari_slmm.plugin.controls import fields, typed

_NUMBERS = {
    "n_tissues": "How many factors, K (a count, from 2)",
    "n_components": "How many ways the specific curve varies, Nv (a count)",
    "seed": "Seeds the random starts (a whole number)",
    "drop_frames": "The frames to leave out, numbered from 1, such as 3 17",
    "divergence": "Beta (no unit): 2 for least squares, 1 for count-like noise",
    "smoothness": "The penalty on abundance differences, alpha (no unit)",
    "variation_smoothness": "auto: the penalty on a tissue's variation, gamma (no unit)",
    "anatomy_weight": "auto: the pull of the maps towards the MRI's, kappa (no unit)",
    "variability_fwhm": "auto: the FWHM over which B is averaged, in mm",
    "false_call_rate": "auto: how often a healthy outline may be called binding (a ratio)",
    "detection_threshold": "auto: healthy SDs that unmarked binding must exceed; 0 for no test",
    "frame_noise": "auto: each frame's noise SD, in the scan's units",
    "anchoring": "paper: the pull of the factors to their start, beta (no unit)",
    "sparsity": "paper: the penalty on B, lambda (no unit)",
    "basis_scale": "Multiplies a basis from elsewhere (a ratio)",
    "tolerance": "The relative change at which the solver stops (a ratio)",
    "max_iterations": "The most iterations (a count)",
}
_COUNTS = ("n_tissues", "n_components", "seed", "drop_frames", "max_iterations")
_CHOICES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "nominal_rule": (
        "Nominal curve",
        "percentile: the mean of the 5th to 10th percentiles of area. minimum: the least area",
        {rule: rule for rule in NOMINAL_RULES},
    ),
    "start_method": (
        "Start",
        "How the starting curves are found. masks takes them from the tissue maps",
        {start: start for start in STARTS},
    ),
    "trim_mask": (
        "Trim brain mask",
        "Take CSF, scalp and air out of a given brain mask",
        {"yes": True, "no": False},
    ),
    "realign": ("Realign", "Correct the head's motion as part of the run", {"yes": True}),
}
ALL = (*_CHOICES, *_NUMBERS)


class SettingsForm:
    """An empty field leaves its setting to the preset, and shows the value last chosen."""

    def __init__(self, names: Iterable[str]) -> None:
        self.fields = {name: _field(name) for name in names}
        self.form = fields.form(*self.fields.values())

    @property
    def entries(self) -> dict[str, Any]:
        """As they stand in the fields."""
        return {name: one.value for name, one in self.fields.items() if one.value not in (None, "")}

    def read(self) -> dict[str, Any]:
        return settings_in(self.entries)

    def fill(self, entries: Mapping[str, Any]) -> None:
        for name, field in self.fields.items():
            if field.value != (value := entries.get(name, None if name in _CHOICES else "")):
                with field.changed.blocked():
                    field.value = value

    def hint(self, resolved: Settings) -> None:
        for name in set(self.fields) & set(_NUMBERS):
            used = as_text(getattr(resolved, name), ".4g")
            self.fields[name].native.setPlaceholderText(
                f"last run: {used}" if used else "automatic"
            )


def settings_in(entries: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: _value(name, entry) for name, entry in entries.items()}
    return {name: value for name, value in values.items() if value is not None}


def as_choices(values: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a record's choices have them."""
    settings = Settings().updated(**values)
    own = {n: values[n] for n in ALL if values.get(n) not in (None, getattr(Settings, n), [], ())}
    return {
        "settings": {name: one if name in _CHOICES else as_text(one) for name, one in own.items()},
        "method": settings.method,
        "preset": settings.preset,
        "fwhm": as_text(settings.fwhm),
    }


def as_text(value: Any, form: str = "") -> str:
    values = () if value is None else value if isinstance(value, list | tuple) else (value,)
    return " ".join(f"{one:{form}}".removesuffix(".0") for one in values)


def _field(name: str) -> Any:
    if name in _CHOICES:
        label, tooltip, choices = _CHOICES[name]
        return fields.Choice(label, tooltip, [("automatic", None), *choices.items()])
    return fields.text_field(
        SETTING_NAMES[name], _NUMBERS[name], as_text(getattr(Settings, name)) or "automatic"
    )


def _value(name: str, entry: Any) -> Any:
    if name in _CHOICES:
        return entry
    kind = int if name in _COUNTS else float
    if name in ("frame_noise", "drop_frames"):
        return typed.numbers_in(entry, SETTING_NAMES[name], kind) or None
    return typed.one_number(entry, SETTING_NAMES[name], kind)
