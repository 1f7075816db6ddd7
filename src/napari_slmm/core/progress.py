"""Progress reports and cancellation, without a callback argument on every function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

DOWNLOADING = "Downloading brainchop's network from its makers, once (0.8 MB, MIT licence)"
COMPILING = "Compiling for this processor. Only the first run needs these few seconds"


@dataclass(frozen=True)
class Progress:
    """Where a run stands.

    Attributes
    ----------
    stage : str
        Such as 'Realigning' or 'Unmixing'.
    fraction : float or None
        From 0 to 1 within the stage, if that is known.
    iteration : int or None
        The solver's.
    objective : float or None
        The value of the solver's objective.

    Examples
    --------
    >>> slmm.unmix("pet.nii.gz", progress=lambda now: print(now.stage, now.fraction))
    """

    stage: str
    fraction: float | None = None
    iteration: int | None = None
    objective: float | None = None


Listener = Callable[[Progress], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_latest: ContextVar[Progress | None] = ContextVar("latest", default=None)


@contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    """Send this thread's reports to `listener`, which stops the run by raising."""
    token = _listener.set(listener or _listener.get())
    try:
        yield
    finally:
        _listener.reset(token)


def report(
    stage: str,
    fraction: float | None = None,
    iteration: int | None = None,
    objective: float | None = None,
) -> None:
    if listener := _listener.get():
        _latest.set(Progress(stage, fraction))
        listener(Progress(stage, fraction, iteration, objective))


def checkpoint() -> None:
    """Repeat the latest report, so that the listener has a chance to stop the run."""
    listener = _listener.get()
    if listener and (latest := _latest.get()):
        listener(latest)
