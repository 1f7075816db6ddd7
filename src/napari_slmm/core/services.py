"""Work that the data types offer as methods, and that the layers above them do.

`Result.save` must write files, and `core` knows of none. So it asks for the service by name, and
the package's `__init__`, which knows every layer, provides it.
"""

from collections.abc import Callable
from typing import Any, Literal

Name = Literal["save_result", "save_quantities", "attach_scan", "save_basis", "save_settings"]
_providers: dict[Name, Callable[[], Callable[..., Any]]] = {}


def provide(name: Name, load: Callable[[], Callable[..., Any]]) -> None:
    """`load` returns the function, and is not called before that is needed."""
    _providers[name] = load


def service(name: Name) -> Callable[..., Any]:
    return _providers[name]()
