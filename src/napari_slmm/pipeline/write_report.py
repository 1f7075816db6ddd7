"""Writing a result's report."""

from contextlib import suppress
from os import PathLike
from pathlib import Path

from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.progress import report
from napari_slmm.core.result import Result
from napari_slmm.io import atomic
from napari_slmm.pipeline.inputs import VolumeArgument, optional_volume
from napari_slmm.pipeline.quantify import quantify
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.reporting.report import quantities_page, result_page


def write_report(
    result: Result | Quantities,
    path: str | PathLike[str],
    *,
    mri: VolumeArgument | None = None,
    quantities: Quantities | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the report, over `mri` if given. Without `quantities`, it has `quantify`'s defaults.

    Quantities may stand in the result's place, also those of a table or of a bare scan.
    """
    atomic.check_outputs([Path(path)], [], overwrite=overwrite)
    if isinstance(result, Quantities):
        if result.result is None:
            anatomy = optional_volume(mri, result, "MRI") if result.grid else None
            page = quantities_page(result, anatomy)
            return atomic.write_text(Path(path), page, overwrite=overwrite)
        return write_report(result.result, path, mri=mri, quantities=result, overwrite=overwrite)
    if quantities and not (quantities.result and quantities.result.abundances is result.abundances):
        raise InputError(f"These quantities are not those of '{result.name}'.")
    anatomy = optional_volume(mri, result, "MRI")
    found = quantities or _usual(result)
    # Without its scan, the report shows the PET as it was fitted, and says so.
    with suppress(InputError):
        result = result.with_scan()
    report("Drawing the report")
    return atomic.write_text(Path(path), result_page(result, anatomy, found), overwrite=overwrite)


def _usual(result: Result) -> Quantities | str:
    try:
        with muted():
            return quantify(result)
    except InputError as error:
        return str(error)
