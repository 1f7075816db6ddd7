"""Subcommands that work on saved results."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import napari_slmm as slmm
from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar
from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.io import atomic

Figure = Annotated[Path | None, Option(metavar="FILE", help="Save a PNG, SVG or PDF figure.")]


@atomic.together()
def compare(
    results: Annotated[list[Path], Argument(metavar="RESULT...", help="Result folders.")],
    mask: Annotated[Path, Option(metavar="IMAGE", help="A mask or label map, on any grid.")],
    labels: Annotated[str | None, Option(metavar="17,53", help="Score these labels.")] = None,
    threshold: Annotated[float, Option(help="The abundance that counts as found.")] = 0.5,
    tissue: Annotated[str, Option(help="The abundance map to score.")] = "specific",
    out: Annotated[Path | None, Option(metavar="TSV", help="Save the table of regions.")] = None,
    figure: Figure = None,
    mri: o.Mri = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Score results against an MRI mask, and set them side by side."""
    from napari_slmm.pipeline.compare import SCORES, save_regions

    volume = slmm.load_mask(mask)
    chosen = parsing.labels(labels or "", "--labels")
    comparisons = [
        slmm.compare(
            slmm.load_result(path), volume, threshold=threshold, tissue=tissue, labels=chosen
        )
        for path in results
    ]
    if out:
        save_regions(comparisons, out, overwrite=overwrite)
    if figure:
        from napari_slmm.pipeline.inputs import optional_volume
        from napari_slmm.reporting import slices
        from napari_slmm.reporting.figure import save_figure
        from napari_slmm.reporting.panels import tissue_panel

        first, panels = comparisons[0], []
        for path, one in zip(results, comparisons, strict=True):
            image = one.result.volume(one.result.abundance(tissue), tissue)
            title = f"{path.resolve().name}\nDice {one.dice:.2f}"
            panels.append(tissue_panel(tissue, image.values_on(first.result.grid), title))
        anatomy = slices.backdrop(first.result, optional_volume(mri, first.result, "MRI"))
        grid = first.result.grid
        drawn = slices.slice_figure(
            panels, grid, anatomy, slices.heart(first.mask, grid), first.mask
        )
        save_figure(drawn, figure, overwrite=overwrite)
    rows = [
        (str(path), *(f"{getattr(one, name):.3f}" for name in SCORES))
        for path, one in zip(results, comparisons, strict=True)
    ]
    print_table([("result", *SCORES), *rows])


@atomic.together()
def curves(
    result: o.ResultFolder,
    out: Annotated[Path, Option(metavar="TSV", help="The table of TACs to write.")],
    voxel: Annotated[str | None, Option(metavar="X,Y,Z", help="Indices from 0.")] = None,
    region: Annotated[Path | None, Option(metavar="MASK", help="Average over a mask.")] = None,
    labels: Annotated[str | None, Option(metavar="17,53", help="Labels of --region.")] = None,
    figure: Figure = None,
    pet: o.MovedPet = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Save the measured TAC, fit, each tissue's part and residual of a voxel or region."""
    if voxel and not region:
        where: Any = parsing.whole_numbers(voxel, "--voxel") or ()
    elif region and not voxel:
        where = slmm.load_mask(region, labels=parsing.labels(labels or "", "--labels"))
    else:
        raise InputError("Give either --voxel or --region.")
    with progress_bar():
        found = slmm.inspect_curves(slmm.load_result(result).with_scan(pet), where)
    if figure:
        from napari_slmm.reporting import plots
        from napari_slmm.reporting.figure import new_figure, save_figure

        drawn = new_figure(6, 5)
        plots.TacPlot(drawn, found)
        save_figure(drawn, figure, overwrite=overwrite)
    print(f"Saved {found.save(out, overwrite=overwrite)}")


def derive(result: o.ResultFolder, pet: o.MovedPet = None, overwrite: o.Overwrite = False) -> None:
    """Add the derived images and TACs to a result folder."""
    with progress_bar():
        slmm.derive(slmm.load_result(result).with_scan(pet)).save(result, overwrite=overwrite)
    print(f"Saved in {result}")


def report(
    result: o.ResultFolder,
    out: Annotated[Path | None, Option(metavar="HTML", help="Default: in the folder.")] = None,
    mri: o.Mri = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a result's report, as one HTML page."""
    page = out or result / "report.html"
    print(
        f"Saved {slmm.write_report(slmm.load_result(result), page, mri=mri, overwrite=overwrite)}"
    )
