"""Fields for the settings that are normally left to the preset."""

from collections.abc import Iterable, Mapping
from typing import Any

from napari_slmm.core.parsing import as_text
from napari_slmm.core.settings import NOMINAL_RULES, SETTING_OPTIONS, STARTS, Settings
from napari_slmm.plugin.controls import fields

_CHOICES: dict[str, dict[str, Any]] = {
    "nominal_rule": {rule: rule for rule in NOMINAL_RULES},
    "start_method": {start: start for start in STARTS},
    "trim_mask": {"yes": True, "no": False},
    "realign": {"yes": True},
}
# The method, the preset and the PSF have fields of their own.
_NUMBERS = [n for n in SETTING_OPTIONS if n not in (*_CHOICES, "method", "preset", "fwhm")]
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


def _field(name: str) -> Any:
    option = SETTING_OPTIONS[name]
    if name in _CHOICES:
        entries = [("automatic", None), *_CHOICES[name].items()]
        return fields.Choice(option.title, option.help, entries)
    return fields.text_field(option.title, option.help, option.default or "automatic")


def _value(name: str, entry: Any) -> Any:
    option = SETTING_OPTIONS[name]
    if name in _CHOICES or option.parse is None:
        return entry
    return option.parse(entry, f"'{option.title}'")
