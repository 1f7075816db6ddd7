"""The errors and warnings that the package raises on purpose."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause."""


class SlmmWarning(UserWarning):
    """The work went on, but the user should know something before trusting it."""


class Cancelled(Exception):
    """Raised from a progress callback to stop a run."""


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, SlmmWarning, stacklevel=3)
