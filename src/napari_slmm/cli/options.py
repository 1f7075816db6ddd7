"""The commands' flags, which are made from the options as `core` declares them."""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from napari_slmm.core import option, parsing
from napari_slmm.core.options import INPUT_OPTIONS, QUANTIFY_OPTIONS
from napari_slmm.core.settings import SETTING_OPTIONS, Settings

if TYPE_CHECKING:
    from napari_slmm.pipeline.analysis import Plan

Declared = Mapping[str, option.Option]


def _text(name: str, metavar: str, explanation: str) -> Any:
    return Option(name, metavar=metavar, help=explanation, show_default=False)


Pet = Annotated[
    list[Path],
    Argument(metavar="PET", help="A 4D image, a DICOM folder, or a folder or list of 3D frames."),
]
SettingsFile = Annotated[
    Path | None, _text("--settings", "FILE", "Saved settings. Other options override them.")
]
Assignments = Annotated[
    list[str] | None, _text("--set", "NAME=VALUE", "Any other setting, such as n_tissues=3.")
]
Derived = Annotated[bool, Option("--derived", help="Also write the derived images and TACs.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
ResultFolder = Annotated[Path, Argument(metavar="RESULT", help="A result folder.")]
MovedPet = Annotated[Path | None, _text("--pet", "PET", "The scan, if it has moved since the run.")]

Mri = Annotated[str | None, _text("--mri", "IMAGE", "The anatomy under the figures' slices.")]

READING = {name: INPUT_OPTIONS[name] for name in ("timing", "series", "flip")}
# The other settings go by --set.
SETTINGS = {name: one for name, one in SETTING_OPTIONS.items() if one.metavar or name == "realign"}
UNMIXING = INPUT_OPTIONS | SETTINGS
ANALYSING = UNMIXING | {name: one for name, one in QUANTIFY_OPTIONS.items() if name not in UNMIXING}


def some(declared: Declared, *names: str) -> dict[str, option.Option]:
    return {name: declared[name] for name in names}


def without(declared: Declared, *names: str) -> dict[str, option.Option]:
    return {name: one for name, one in declared.items() if name not in names}


def taking(
    declared: Declared, *, negatable: tuple[str, ...] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each option. Those that were given arrive parsed, in `**given`.

    A `negatable` switch also has its --no- form.
    """

    def extend(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def with_parsed_options(**typed: Any) -> None:
            parsed = {name: _parsed(name, one, typed.pop(name)) for name, one in declared.items()}
            command(**typed, **{name: one for name, one in parsed.items() if one is not None})

        *own, _ = inspect.signature(command).parameters.values()
        flags = [_parameter(name, one, name in negatable) for name, one in declared.items()]
        with_parsed_options.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        return with_parsed_options

    return extend


def _flag(name: str, declared: option.Option) -> str:
    return declared.flag or f"--{name.replace('_', '-')}"


def _parameter(name: str, declared: option.Option, is_negatable: bool) -> inspect.Parameter:
    flag, explanation = _flag(name, declared), declared.explanation
    kind: Any = str | None
    if declared.parse is None:
        kind = bool | None
    elif declared.is_repeatable:
        kind, explanation = list[str] | None, f"{explanation} Repeatable."
    if is_negatable:
        flag = f"{flag}/--no-{flag[2:]}"
        explanation = f"{explanation} Default: if needed, under analyse."
    details = Option(flag, metavar=declared.metavar, help=explanation, show_default=False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, details]
    )


def _parsed(name: str, declared: option.Option, typed: Any) -> Any:
    if typed is None or declared.parse is None:
        return typed
    if declared.is_repeatable:
        are_named = "=" in (declared.metavar or "")
        return (parsing.assignments(typed, _flag(name, declared)) if are_named else typed) or None
    # A file's name may end in a space.
    return typed if declared.file else declared.parse(typed, _flag(name, declared))


def assigned_settings(assignments: list[str] | None) -> dict[str, Any]:
    """From --set."""
    typed = parsing.assignments(assignments, "--set")
    Settings.check_names(typed)
    return {name: _setting(name, text) for name, text in typed.items()}


def _setting(name: str, text: str) -> Any:
    if name == "fwhm" and re.fullmatch(r"[\d.,\s]+", text):
        return parsing.widths(text, name)
    try:
        return json.loads(f"[{text}]" if "," in text and "[" not in text else text.lower())
    except ValueError:
        return text


def plan_from(
    given: dict[str, Any], settings: Path | None, assignments: list[str] | None, **others: Any
) -> "Plan":
    from napari_slmm.pipeline.analysis import Plan

    return Plan.of(*with_assignments(given, settings, assignments), **others)


def with_assignments(
    given: dict[str, Any], settings: Path | None, assignments: list[str] | None
) -> tuple[dict[str, Any], Settings]:
    """The options and the saved settings, after --set."""
    from napari_slmm.pipeline.inputs import as_settings

    assigned = assigned_settings(assignments)
    # null in --set leaves a setting of the file to the preset again.
    opened = {name: None for name, value in assigned.items() if value is None}
    return assigned | given, as_settings(settings, opened)
