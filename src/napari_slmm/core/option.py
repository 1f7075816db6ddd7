"""How an option is declared, so that its flag, its form field and its docs come from one place."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from napari_slmm.core import parsing
from napari_slmm.core.docs import Function, documented

Parser = Callable[[str, str], Any]


@dataclass(frozen=True, kw_only=True)
class Option:
    """All that is known of one field of an options type, beside its value."""

    label: str
    """Names it in a form and in a report."""
    help: str
    takes: str
    """Its type and shape, as a docstring gives them."""
    unit: str = ""
    default: str = ""
    """What leaving it out stands for."""
    usual: Any = None
    """Its value when it is left out."""
    parse: Parser | None = parsing.word
    """None for a switch."""
    metavar: str | None = None
    flag: str | None = None
    """If it is not its name with dashes."""
    file: Literal["image", "table"] | None = None
    """Set if it names files, whose content then counts in a batch's fingerprint."""
    keywords: tuple[str, ...] = ()
    """Words that may stand in the place of a file."""
    is_repeatable: bool = False
    within: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    """The words that it may be, if it may be no others."""
    needs_images: bool = True
    """False if it also goes with a table of TACs."""
    topic: str = ""
    """What has changed when it has, such as 'the model'."""
    protocol_tolerance: float | None = None
    """Set if a scan must agree in it with its controls, to within this much of its unit."""

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def explanation(self) -> str:
        unit = f" Unit: {self.unit}." if self.unit else ""
        default = f" Default: {self.default}." if self.default else ""
        return self.help + unit + default

    def is_keyword(self, value: Any) -> bool:
        return isinstance(value, str) and value.lower() in self.keywords


def option(value: Any = None, **declaration: Any) -> Any:
    """A field of a dataclass, with `value` as its default."""
    return field(default=value, metadata={"option": Option(**declaration | {"usual": value})})


def switch(value: bool | None = False, **declaration: Any) -> Any:
    return option(value, takes="bool", parse=None, **declaration)


def options_of(kind: Any) -> dict[str, Option]:
    return {one.name: one.metadata["option"] for one in fields(kind) if "option" in one.metadata}


def given_in(options: Any) -> dict[str, Any]:
    """The values that are neither None nor False."""
    values = {name: getattr(options, name) for name in options_of(options)}
    return {name: one for name, one in values.items() if one is not None and one is not False}


def with_files_changed(
    values: Mapping[str, Any], declared: Mapping[str, Option], change: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """Those of the `values` that name files, with `change(key, path)` in the place of each path."""

    def changed(key: str, value: Any, option: Option) -> Any:
        if isinstance(value, Mapping):
            return {name: changed(f"{key} {name}", one, option) for name, one in value.items()}
        if isinstance(value, list | tuple):
            return [changed(f"{key} {n}", one, option) for n, one in enumerate(value)]
        is_path = isinstance(value, str | PathLike) and not option.is_keyword(value)
        return change(key, value) if is_path else value

    return {
        name: changed(name, value, declared[name])
        for name, value in values.items()
        if declared[name].file
    }


def files_named(values: Mapping[str, Any], declared: Mapping[str, Option]) -> dict[str, Path]:
    """By a key such as 'roi', 'blood 0' or 'tissue_maps gray'."""
    found: dict[str, Path] = {}
    with_files_changed(values, declared, lambda key, path: found.setdefault(key, Path(path)))
    return found


def docstring_entries(options: Mapping[str, Option]) -> str:
    """In numpydoc's form."""
    return "\n".join(
        f"{name} : {one.takes}, optional\n"
        + textwrap.fill(one.explanation, 88, initial_indent="    ", subsequent_indent="    ")
        for name, one in options.items()
    )


def takes(options: Mapping[str, Option]) -> Callable[[Function], Function]:
    """Spell a function's `**options` out in its signature, and at {options} in its docstring."""

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        further = {name: one for name, one in options.items() if name not in signature.parameters}
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=one.usual)
            for name, one in further.items()
        ]
        spelt_out = signature.replace(parameters=[*own, *keywords])
        function.__signature__ = spelt_out  # type: ignore[attr-defined]
        text = documented(function).__doc__ or ""
        function.__doc__ = text.replace("{options}", docstring_entries(further))
        return function

    return spell_out
