"""The subcommand that gives the numbers to publish."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import napari_slmm as slmm
from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar, say
from napari_slmm.core.errors import InputError
from napari_slmm.core.option import files_named
from napari_slmm.core.options import INPUT_OPTIONS, QUANTIFY_OPTIONS

if TYPE_CHECKING:
    from napari_slmm.quantification.quantities import Quantities


@o.taking(QUANTIFY_OPTIONS | o.some(INPUT_OPTIONS, "timing", "mri"))
def quantify(
    out: Annotated[Path, Option(metavar="DIR", help="For the maps and tables.")],
    result: Annotated[
        Path | None,
        Argument(
            metavar="[RESULT|PET]",
            help="A result folder. For SUVR, or with gtm or none, also a scan.",
        ),
    ] = None,
    curves: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Fit a table of TACs. --reference then names its columns."),
    ] = None,
    pet: o.MovedPet = None,
    report: Annotated[bool, Option("--report", help="Also write report.html.")] = False,
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Map DVR, VT or Ki with its uncertainty, and list the lesions, their zones and the regions.

    Without a reference or blood, the reference is the subject's own gray matter.
    """
    from napari_slmm.io.atomic import check_outputs
    from napari_slmm.io.saved.result_folder import QUANTITY_FILES
    from napari_slmm.pipeline.save import save_quantities
    from napari_slmm.quantification.files import check_destination

    timing, mri = given.pop("timing", None), given.pop("mri", None)
    if (result is None) == (curves is None):
        raise InputError("Give either a result folder or a scan, or --curves.")
    check_destination(out, overwrite=overwrite)
    read = [*filter(None, [curves]), *files_named(given, QUANTIFY_OPTIONS).values()]
    check_outputs([out / name for name in QUANTITY_FILES], read, overwrite=True)
    with progress_bar():
        if result:
            quantities = slmm.quantify(_source(result, timing, pet), **given)
        elif pet or mri or any(QUANTIFY_OPTIONS[name].needs_images for name in given):
            raise InputError("A table of TACs has no images. Give only the model's options.")
        else:
            assert curves is not None
            quantities = _of_table(curves, timing, given)
        is_shown = report or bool(mri)
        save_quantities(quantities, out, overwrite=overwrite, with_report=is_shown, mri=mri)
    for note in quantities.notes:
        say(f"Note: {note}")
    print_findings(quantities)
    print(f"Saved in {out}")


def _of_table(table: Path, timing: str | None, given: dict[str, Any]) -> "Quantities":
    from napari_slmm.io.loading import read_timing

    if "reference_labels" in given:
        if "reference" in given:
            raise InputError("A table's reference is named by --reference alone.")
        given["reference"] = list(map(str, given.pop("reference_labels")))
    frames = read_timing(timing).since_injection if timing else None
    return slmm.quantify_curves(table, timing=frames, **given)


def _source(path: Path, timing: str | None, pet: Path | None) -> "slmm.Result | slmm.Scan":
    from napari_slmm.io.loading import read_pet
    from napari_slmm.io.saved.result_folder import is_result

    if path.exists() and not is_result(path):
        if pet:
            raise InputError(f"--pet goes with a result folder, and {path} is none.")
        return read_pet(path, timing)
    result = slmm.load_result(path)
    if timing:
        raise InputError("A result keeps its own frames. --timing goes with a scan or --curves.")
    return result.with_scan(pet) if pet else result


def print_findings(quantities: "Quantities") -> None:
    from napari_slmm.reporting import tables

    found = [tables.lesion_table(quantities), tables.zone_table(quantities)]
    if quantities.result is None or not quantities.maps:
        found.append(tables.region_table(quantities))
    elif any(abs(row.get("z_score", 0)) > 2 for row in quantities.regions):
        unusual = tuple(row for row in quantities.regions if abs(row["z_score"]) > 2)
        found.append(tables.region_table(replace(quantities, regions=unusual)))
    found += [tables.set_table(quantities), tables.model_table(quantities)]
    for table in (one for one in found if len(one) > 1):
        print_table(table)
