"""The subcommand that gives the numbers to publish."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import napari_slmm as slmm
from napari_slmm.cli import options as o
from napari_slmm.cli.console import print_table, progress_bar, say
from napari_slmm.core.errors import InputError

if TYPE_CHECKING:
    from napari_slmm.quantification.quantities import Quantities

_FOR_IMAGES = {"atlas", "atlas_names", "pvc", "raw", "shells", "active_rim", "norms", "covariates"}
_FOR_IMAGES |= {"sets", "with_raw"}


@o.taking(o.QUANTIFYING)
def quantify(
    out: Annotated[Path, Option(metavar="DIR", help="For the maps and tables.")],
    result: Annotated[
        Path | None,
        Argument(metavar="[RESULT|PET]", help="A result folder. With gtm or none, also a scan."),
    ] = None,
    curves: Annotated[Path | None, Option(metavar="TABLE", help="Fit a table instead.")] = None,
    timing: o.Timing = None,
    fwhm: Annotated[
        str | None, Option(metavar="MM", help="The GTM's PSF. Default: the result's, or measured.")
    ] = None,
    covariates: Annotated[
        str | None, Option(metavar="age=54,sex=F", help="This person's, if the norms have any.")
    ] = None,
    pet: o.MovedPet = None,
    report: Annotated[bool, Option("--report", help="Also write report.html.")] = False,
    mri: o.Mri = None,
    overwrite: o.Overwrite = False,
    **given: Any,
) -> None:
    """Map DVR, VT or Ki with its uncertainty, and list the lesions, their zones and the regions."""
    choices = o.quantify_choices(given)
    if covariates:
        choices["covariates"] = o.pairs(
            [one.strip() for one in covariates.split(",")], "--covariates"
        )
    from napari_slmm.io.atomic import check_outputs
    from napari_slmm.io.loading import read_timing
    from napari_slmm.io.saved.result_folder import QUANTITY_FILES
    from napari_slmm.pipeline.save import save_quantities
    from napari_slmm.quantification.files import check_destination

    if (result is None) == (curves is None):
        raise InputError("Give either a result folder or a scan, or --curves.")
    check_destination(out, overwrite=overwrite)
    named = (given[name] for name in ("reference", "atlas", "atlas_names", "norms"))
    read = [Path(path) for path in (curves, *named, *choices.get("blood", ())) if path]
    check_outputs([out / name for name in QUANTITY_FILES], read, overwrite=True)
    with progress_bar():
        if curves:
            if set(choices) & _FOR_IMAGES or fwhm or pet or mri:
                raise InputError("A table of curves has no images. Give only the model's options.")
            if "reference_labels" in choices and "reference" not in choices:
                choices["reference"] = list(map(str, choices.pop("reference_labels")))
            if "reference_labels" in choices:
                raise InputError("A table's reference is named by --reference alone.")
            frames = read_timing(timing).since_injection if timing else None
            quantities = slmm.quantify_curves(curves, timing=frames, **choices)
        else:
            assert result is not None
            source = _source(result, choices, timing, pet)
            quantities = slmm.quantify(source, fwhm=o.widths(fwhm), **choices)
        is_shown = report or bool(mri)
        save_quantities(quantities, out, overwrite=overwrite, with_report=is_shown, mri=mri)
    for note in quantities.notes:
        say(f"Note: {note}")
    _print_findings(quantities)
    print(f"Saved in {out}")


def _source(
    path: Path, choices: dict[str, Any], timing: str | None, pet: Path | None
) -> "slmm.Result | slmm.Scan":
    from napari_slmm.io.loading import read_pet
    from napari_slmm.io.saved.result_folder import is_result
    from napari_slmm.quantification.pvc import chosen_correction

    correction = chosen_correction(choices.get("pvc"), raw=choices.get("raw", False))
    if correction != "slmm" and not is_result(path):
        if pet:
            raise InputError(f"--pet goes with a result folder, and {path} is none.")
        return read_pet(path, timing)
    if path.is_file() and not is_result(path):
        raise InputError(f"{path} is not a result folder. A scan needs --pvc gtm or --pvc none.")
    result = slmm.load_result(path)
    if timing:
        raise InputError("A result keeps its own frames. --timing goes with a scan or --curves.")
    return result.with_scan(pet) if pet else result


def _print_findings(quantities: "Quantities") -> None:
    from napari_slmm.reporting import tables

    found = [tables.lesion_table(quantities), tables.zone_table(quantities)]
    if quantities.result is None or not quantities.maps:
        found.append(tables.region_table(quantities))
    elif any(abs(row.get("z_score", 0)) > 2 for row in quantities.regions):
        unusual = tuple(row for row in quantities.regions if abs(row["z_score"]) > 2)
        found.append(tables.region_table(replace(quantities, regions=unusual)))
    found.append(tables.set_table(quantities))
    for table in (one for one in found if len(one) > 1):
        print_table(table)
