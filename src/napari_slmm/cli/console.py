"""Messages and progress bars, on standard error."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from napari_slmm.core.progress import COMPILING, DOWNLOADING, Progress, reporting_to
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
    """A bar on a terminal. In a log, only the messages that explain a slow first run."""
    if not sys.stderr.isatty():
        said: list[str] = []

        def mention(progress: Progress) -> None:
            if progress.stage in (COMPILING, DOWNLOADING) and progress.stage not in said:
                said.append(progress.stage)
                say(f"{progress.stage}.")

        with reporting_to(mention):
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
