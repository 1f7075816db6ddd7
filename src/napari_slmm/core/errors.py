"""The errors and warnings that the package raises on purpose."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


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


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, SlmmWarning, stacklevel=3)
