"""Messages and progress bars, on standard error."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from napari_slmm.core.progress import COMPILING, Progress, reporting_to
from napari_slmm.core.wording import printable


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress_bar() -> Iterator[None]:
    """A bar on a terminal. In a log, only the one message that explains a slow first run."""
    if not sys.stderr.isatty():
        said: list[str] = []

        def mention_compiling(progress: Progress) -> None:
            if progress.stage == COMPILING and not said:
                said.append(COMPILING)
                say(f"{COMPILING}.")

        with reporting_to(mention_compiling):
            yield
        return

    from rich import console, progress

    columns = (progress.SpinnerColumn(), "{task.description}", progress.BarColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=1)
        with reporting_to(
            lambda p: bar.update(task, description=p.stage, completed=p.fraction or 0)
        ):
            yield
