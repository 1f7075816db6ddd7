"""Subcommands that run on the built-in phantom."""

import os
import sys
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Option

import napari_slmm as slmm
from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar, say
from napari_slmm.core.errors import InputError


def demo(
    no_viewer: Annotated[bool, Option("--no-viewer", help="Only save the result.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: slmm-demo.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Unmix the sample phantom, save the result and a picture, and show it in napari."""
    from napari_slmm.pipeline.save import PICTURE, check_destination, save_result
    from napari_slmm.reporting.figure import save_figure
    from napari_slmm.reporting.report import maps_figure
    from napari_slmm.simulation.sample import load_sample

    names = (Path("slmm-demo" if n == 1 else f"slmm-demo-{n}") for n in count(1))
    folder = out or next(name for name in names if overwrite or not name.exists())
    check_destination(folder, overwrite=overwrite)
    with progress_bar():
        sample = load_sample()
        result = slmm.unmix(
            sample.scan,
            sample.roi,
            tissue_maps=sample.tissue_maps,
            atlas=sample.atlas,
            fwhm=sample.fwhm,
        )
        figure, picture = maps_figure(result, sample.t1), folder / PICTURE
        save_result(
            result,
            folder,
            overwrite=overwrite,
            with_report=True,
            mri=sample.t1,
            finish=lambda draft: save_figure(figure, draft / PICTURE, overwrite=True, dpi=150),
        )
    print(f"The result is in {folder.absolute()}, and a picture of it in {picture.absolute()}")
    if no_viewer:
        return
    if obstacle := _viewer_obstacle():
        say(f"The viewer stays closed: {obstacle}.")
        return
    from napari_slmm.plugin.files.samples import show_demo

    show_demo(sample, result)


def _viewer_obstacle() -> str | None:
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        return "there is no display"
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return "no Qt binding is installed (pip install PyQt6)"
    return None


def benchmark(
    out: Annotated[Path, Option(metavar="DIR", help="For the table and figures.")] = Path(
        "slmm-benchmark"
    ),
    draws: Annotated[int, Option(min=1, help="Draws of the noise.")] = 20,
    voxel_size: Annotated[
        float | None, Option(min=1, max=8, metavar="MM", help="Coarser voxels, for a quick run.")
    ] = None,
    overwrite: o.Overwrite = False,
    anatomy: Annotated[
        Path | None, Option(metavar="LABELS", help="A FreeSurfer segmentation. Default: MNI152.")
    ] = None,
) -> None:
    """Run the paper's comparison of methods, and print the mean and variance of each NMSE."""
    from napari_slmm.io.atomic import check_writable
    from napari_slmm.pipeline.paper_comparison import FIGURES, OUTPUTS, paper_phantom, run_benchmark

    check_writable(out)
    if not overwrite and any((out / name).exists() for name in OUTPUTS):
        raise InputError(f"{out} already holds a benchmark. Use another --out, or --overwrite.")
    with progress_bar():
        outcome = run_benchmark(paper_phantom(voxel_size, anatomy), draws)
    for title, statistic, form in (("Mean NMSE", "mean", ".3f"), ("Variance", "var", ".1e")):
        rows = [
            (name, *(f"{v:{form}}".replace("nan", "-") for v in getattr(scores, statistic)(axis=0)))
            for name, scores in outcome.scores.items()
        ]
        print_table([(title, *FIGURES), *rows])
        print()
    outcome.save(out, overwrite=overwrite)
    print(f"The table, and figures of the maps and TACs, are in {out}")
