"""Writing a result's report."""

from contextlib import suppress
from os import PathLike
from pathlib import Path

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, muted
from napari_slmm.core.progress import report
from napari_slmm.core.result import Result
from napari_slmm.io import atomic
from napari_slmm.pipeline.inputs import VolumeArgument, optional_volume
from napari_slmm.pipeline.load_quantities import load_recorded
from napari_slmm.pipeline.quantify import quantify
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.reporting.report import quantities_page, result_page


@documented
def write_report(
    result: Result | Quantities,
    path: str | PathLike[str],
    *,
    mri: VolumeArgument | None = None,
    quantities: Quantities | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a report as one HTML page that needs no other file.

    Parameters
    ----------
    result : Result or Quantities
        Quantities may also be those of a table of TACs, or of a scan that was never unmixed.
    path : path
        The .html file.
    mri : path, nibabel image, Volume or ndarray (x, y, z), optional
        The anatomy under the figures' slices.
    quantities : Quantities, optional
        The result's tables. By default, those that `quantify` gives without options.
    {overwrite}

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> slmm.write_report(result, "report.html", mri="t1.nii.gz")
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
    if anatomy is None and result.segmentation and "mri" in result.provenance.images:
        # For the borders of the segmentation.
        with suppress(InputError):
            anatomy = load_recorded(result.provenance.images["mri"])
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
