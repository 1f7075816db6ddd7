"""The `slmm` command. Each subcommand imports what it needs when it runs, to start quickly."""

import atexit
import ctypes
import gc
import os
import sys
import warnings
from importlib import import_module
from io import TextIOWrapper

import typer

from napari_slmm.cli import preparing, quantifying, results, showcase, study, unmixing
from napari_slmm.cli.console import say
from napari_slmm.core.errors import InputError, SlmmWarning
from napari_slmm.core.version import __version__

_M_ARENA_MAX = -8

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    showcase.demo,
    unmixing.analyse,
    unmixing.info,
    preparing.realign,
    preparing.register,
    preparing.segment,
    preparing.mni,
    unmixing.basis,
    unmixing.unmix,
    quantifying.quantify,
    results.compare,
    results.curves,
    results.derive,
    results.report,
    showcase.benchmark,
):
    app.command()(command)
app.command(context_settings={"allow_extra_args": True})(study.batch)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Unmix dynamic PET scans. Research software, not a medical device."""
    if version:
        print(__version__)
        raise typer.Exit


def run() -> None:
    """The program, with the process tuned for one short job."""
    # The kernels have their own threads, and BLAS's would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Reading shares the GIL with imports, and must not wait long for it after each block.
    sys.setswitchinterval(0.0005)
    # Imports make millions of objects, none of them garbage, now or at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    _share_one_heap()
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"analyse", "unmix", "quantify"} & set(sys.argv[1:2]):
        _import_nibabel_alone()
    main()


def _share_one_heap() -> None:
    """With a heap for each thread, as glibc has it, a run's peak memory is a quarter higher."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, 1)


def _import_nibabel_alone() -> None:
    """It would spend longer on pydicom than on itself, for an extension that is never read."""
    sys.modules["pydicom"] = None  # type: ignore[assignment]
    import_module("nibabel")
    del sys.modules["pydicom"]


def main(arguments: list[str] | None = None) -> None:
    """Warnings wait until the end, so that a refusal is the only message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SlmmWarning)
        try:
            app(arguments, prog_name="slmm")
        except (InputError, MemoryError) as error:
            caught.clear()
            say(f"Error: {error or 'The memory ran out.'}")
            sys.exit(2)
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                say(f"Warning: {message}")
