"""Saving a result with what is derived from it, and finding its scan again."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import report
from napari_slmm.core.provenance import ImageRecord
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.threads import beside
from napari_slmm.core.volume import Volume
from napari_slmm.io import atomic
from napari_slmm.io.loading import ImageArgument, read_pet
from napari_slmm.io.saved import mni_folder, result_folder, segmentation_record
from napari_slmm.io.saved.documents import tacs_tsv
from napari_slmm.io.saved.result_folder import is_static_folder
from napari_slmm.io.saved.segmentation_record import record_beside
from napari_slmm.pipeline.inputs import VolumeArgument
from napari_slmm.quantification import files
from napari_slmm.quantification.quantities import Quantities

REPORT = "report.html"
RECEIPT = "batch.json"
PICTURE = "demo.png"
_OWN_FILES = {*result_folder.FILES, *result_folder.DERIVED_FILES, REPORT, RECEIPT, PICTURE}


def check_destination(folder: Path, *, overwrite: bool) -> None:
    atomic.check_writable(folder)
    atomic.recover(folder)
    if atomic.is_empty(folder):
        return
    if not ((folder / result_folder.MANIFEST).is_file() or is_static_folder(folder)):
        raise InputError(f"{folder} holds other files. Choose a new or empty folder.")
    if not overwrite:
        raise InputError(
            f"{folder} already holds a result. Choose another folder, or ask to overwrite it "
            "(--overwrite)."
        )


def save_result(
    result: Result,
    folder: Path,
    *,
    overwrite: bool = False,
    derived: bool = False,
    with_report: bool = False,
    mri: Volume | None = None,
    quantities: Quantities | None = None,
    finish: Callable[[Path], object] | None = None,
) -> Path:
    """`finish` may add files to the folder, before that takes its place."""
    check = partial(check_destination, folder, overwrite=overwrite)
    check()
    report("Saving")
    is_own = _own_files(folder, has_tables=bool(quantities), has_labels=bool(result.segmentation))
    with atomic.new_folder(folder, result_folder.MANIFEST, is_own, check) as draft:
        # So that the viewer finds the MRI again.
        images = result.provenance.images | ({"mri": ImageRecord.of(mri)} if mri else {})
        provenance = replace(result.provenance, images=images)
        with beside(_write_classes, quantities, draft) as classes:
            result_folder.write_result(replace(result, provenance=provenance), draft)
            if quantities:
                files.write_quantities(quantities, draft)
            classes()
        if derived:
            from napari_slmm.pipeline.derive import derive

            derive(result).save(draft)
        if with_report:
            from napari_slmm.pipeline.write_report import write_report

            write_report(result, draft / REPORT, mri=mri, quantities=quantities)
        if finish:
            finish(draft)
    return folder


def save_static(
    quantities: Quantities,
    folder: Path,
    *,
    overwrite: bool,
    with_report: bool,
    mri: Volume | None,
    finish: Callable[[Path], object] | None = None,
) -> Path:
    """The analysis of a scan that was not unmixed. It takes the place of any earlier one, whole."""
    check = partial(check_destination, folder, overwrite=overwrite)
    check()
    report("Saving")
    labels = quantities.segmentation
    is_own = _own_files(folder, has_tables=True, has_labels=bool(labels))
    with atomic.new_folder(folder, files.MANIFEST, is_own, check) as draft:
        files.write_quantities(quantities, draft)
        if labels:
            segmentation_record.write_labels(labels, draft)
        if with_report:
            from napari_slmm.pipeline.write_report import write_report

            write_report(quantities, draft / REPORT, mri=mri)
        if finish:
            finish(draft)
    return folder


def _own_files(folder: Path, *, has_tables: bool, has_labels: bool) -> Callable[[str], bool]:
    """Tells the names that a new analysis replaces in a folder from those that are the user's."""
    # The quantities of the result that is replaced would be taken for those of the new one.
    is_quantified = has_tables or (folder / files.MANIFEST).exists()
    # A dseg without our record is the user's.
    is_segmented = has_labels or bool(record_beside(folder / segmentation_record.LABELS))

    is_in_mni = mni_folder.has_transform(folder)

    def is_own(name: str) -> bool:
        if name in segmentation_record.FILES:
            return is_segmented
        if name.startswith(f"{mni_folder.FOLDER}/"):
            is_ours = name in (*mni_folder.TRANSFORM_FILES, *result_folder.MNI_FILES)
            return is_in_mni and (is_ours or files.is_quantity_file(name))
        return name in _OWN_FILES or (is_quantified and files.is_quantity_file(name))

    return is_own


def save_quantities(
    quantities: Quantities,
    folder: Path,
    *,
    overwrite: bool = False,
    with_report: bool = False,
    mri: VolumeArgument | None = None,
) -> Path:
    """A report that is already there is drawn again, or it would contradict the new tables."""
    check = partial(files.check_destination, folder, overwrite=overwrite)
    check()
    has_report = _is_our_page(folder / REPORT)
    if with_report and not (has_report and overwrite):
        atomic.check_outputs([folder / REPORT], [], overwrite=overwrite)
    with_report = with_report or has_report

    is_in_mni = mni_folder.has_transform(folder)

    def is_own(name: str) -> bool:
        if name in mni_folder.TRANSFORM_FILES:
            return not result_folder.is_result(folder)
        if name.startswith(f"{mni_folder.FOLDER}/") and not is_in_mni:
            return False
        return files.is_quantity_file(name) or (with_report and name == REPORT)

    with atomic.new_folder(folder, files.MANIFEST, is_own, check) as draft:
        files.write_quantities(quantities, draft)
        if with_report:
            from napari_slmm.pipeline.write_report import write_report

            write_report(quantities, draft / REPORT, mri=mri)
    return folder


def _is_our_page(path: Path) -> bool:
    return path.is_file() and b"napari-slmm is research software" in path.read_bytes()[-1000:]


def _write_classes(quantities: Quantities | None, folder: Path) -> None:
    """While the scan is at hand, so that a study's group level need read no image."""
    from napari_slmm.quantification.svca import classes_of

    has_scan = quantities and quantities.result and quantities.result.scan
    if quantities and has_scan and (classes := classes_of(quantities)):
        text = tacs_tsv(classes.timing, classes.named_curves)
        (folder / result_folder.CLASSES_FILE).write_text(text, encoding="utf-8", newline="")


def attach_scan(result: Result, scan: Scan | ImageArgument | None) -> Result:
    """The scan is given as it was read, and gets the frames and alignment that the run gave it."""
    if scan is None and result.scan is not None:
        return result
    record = result.provenance.scan
    if not isinstance(scan, Scan):
        scan = _read_again(result, scan)
    if scan.fingerprint != record.fingerprint or not scan.grid.matches(result.grid):
        raise InputError(f"'{scan.name}' is not the scan from which '{result.name}' was made.")
    scan = scan.without_frames(record.left_out)
    if result.motion is not None and scan.past.motion is None:
        from napari_slmm.preparation.motion import without_motion

        scan = without_motion(scan, result.motion)
    return replace(result, scan=scan)


def _read_again(result: Result, moved_to: ImageArgument | None) -> Scan:
    record = result.provenance.scan
    options = dict(record.load_options)
    frame_files = options.pop("path", None)
    path = moved_to or frame_files or record.path
    if not path:
        raise InputError(f"'{result.name}' does not record where its scan is. Give the scan.")
    scan = read_pet(path, record.file_timing or result.timing, **options)
    if record.n_frames is not None:
        return replace(scan, injection_start=record.injection_start.value)
    # Release 0.1 recorded no injection, and took some ECAT files with fewer axes flipped.
    if scan.fingerprint == record.fingerprint:
        return scan
    mirrored = (scan.mirrored(axes) for axes in ("xyz", "x"))
    return next((one for one in mirrored if one.fingerprint == record.fingerprint), scan)
