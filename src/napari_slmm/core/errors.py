"""The errors and warnings that the package raises on purpose."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted: ContextVar[bool] = ContextVar("muted", default=False)


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause."""


class SlmmWarning(UserWarning):
    """The work went on, but the user should know something before trusting it."""


class Cancelled(Exception):
    """Raised from a progress callback to stop a run."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the name of the file at fault before any InputError raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


@contextmanager
def muted() -> Iterator[None]:
    """For a caller that shows the warnings itself. Unlike a filter, this is safe in threads."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn_all(messages: Iterable[str]) -> None:
    for message in () if _muted.get() else messages:
        warnings.warn(message, SlmmWarning, stacklevel=3)
