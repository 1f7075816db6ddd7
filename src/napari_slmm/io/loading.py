"""Opening any supported image, with the timing that belongs to it."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from nibabel.spatialimages import SpatialImage

from napari_slmm.core.errors import InputError, blaming, warn_all
from napari_slmm.core.grid import Grid
from napari_slmm.core.parsing import Label
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume
from napari_slmm.io import files, runs
from napari_slmm.io.files import PathArgument
from napari_slmm.io.images import frames, in_memory
from napari_slmm.io.images.nifti import read_nifti, read_shape
from napari_slmm.io.metadata import Metadata, StoredImage, checked_injection
from napari_slmm.io.saved.segmentation_record import segmented_beside
from napari_slmm.io.sidecar import filled_in, find_sidecars, raw_sidecars, read_sidecars
from napari_slmm.io.tables.frame_times import find_sifs, read_sif, timing_from_table
from napari_slmm.io.tables.label_names import select_labels
from napari_slmm.io.tables.tacs import read_frame_table

MAX_FILES = 200_000
ImageArgument: TypeAlias = PathArgument | SpatialImage


def load_pet(
    path: ImageArgument | Sequence[PathArgument],
    *,
    timing: Timing | PathArgument | None = None,
    series: str | int | None = None,
    correct_decay: bool = False,
    half_life: float | None = None,
    flip: str | None = None,
    raw: PathArgument | None = None,
) -> Scan:
    """Open a PET scan, with its frame timing and what else its files say of it.

    Parameters
    ----------
    path : path, list of paths or nibabel image
        A 4D image, a DICOM folder, a folder or list of 3D frames, or a list of the runs of
        one injection. A nibabel image has its file's sidecar as long as it is unchanged.
    timing : Timing, path or str, optional
        Replaces the scan's own frames: a sidecar, SIF or table, or seconds such as '6x10,
        8x30'.
    series : int or str, optional
        The DICOM series to read, if there are several.
    correct_decay : bool, optional
        Correct the scan for decay. That is never done unasked.
    half_life : float, optional
        In seconds, for that correction, if the file names no radionuclide.
    flip : str, optional
        Some of the axes 'xyz' to turn over, for a file that does not record how the head lay.
    raw : path, optional
        The raw data set, from which a BIDS derivative gets what its sidecars lack. By default
        it is looked for.

    Returns
    -------
    Scan
        Its values (x, y, z, t) in the file's units and axis order.

    Examples
    --------
    >>> scan = slmm.load_pet("pet.nii.gz", timing="6x10, 8x30, 5x600")
    """
    scan = read_pet(path, timing, series, correct_decay, half_life, flip, raw)
    warn_all(scan.cautions)
    return scan


def load_image(path: ImageArgument, *, series: str | int | None = None) -> Volume:
    """Open a 3D image, such as an MRI, a probability map or a label map.

    Parameters
    ----------
    path : path or nibabel image
        A NIfTI, MGH, Analyze or ECAT file, or a DICOM folder.
    series : int or str, optional
        The DICOM series to read, if there are several.

    Returns
    -------
    Volume
        Its values (x, y, z), and its affine to RAS millimetres.

    Examples
    --------
    >>> t1 = slmm.load_image("t1.nii.gz")
    """
    paths = _files_of(path)
    image = read_image(paths, series) if paths else in_memory.stored_from(path)
    warn_all(image.metadata.warnings)
    return volume_from(image, paths)


def load_mask(path: ImageArgument, *, labels: Sequence[Label] | None = None) -> Volume:
    """Open a mask, or make one from some labels of a label map.

    Parameters
    ----------
    path : path or nibabel image
        Any image that `load_image` opens.
    labels : sequence of int or str, optional
        By number or name. By default, all that is not 0.

    Returns
    -------
    Volume
        The mask (x, y, z), on its own grid.

    Examples
    --------
    >>> thalami = slmm.load_mask("aseg.mgz", labels=[10, 49])
    """
    volume = load_image(path)
    if not np.nan_to_num(volume.data).any():
        raise InputError(f"The mask {volume.source or repr(volume.name)} is empty.")
    return volume if labels is None else select_labels(volume, labels)


def read_pet(
    path: ImageArgument | Sequence[PathArgument],
    timing: Timing | PathArgument | None = None,
    series: str | int | None = None,
    correct_decay: bool = False,
    half_life: float | None = None,
    flip: str | None = None,
    raw: PathArgument | None = None,
) -> Scan:
    """`load_pet`, for callers that report the scan's cautions themselves."""
    paths = _files_of(path)
    given = None if timing is None else read_timing(timing)
    if _are_runs(paths):
        scan = _of_runs(paths, given, raw)
    else:
        image = read_image(paths, series) if paths else in_memory.stored_from(path)
        scan = scan_from(image, paths, given, series, raw)
    scan = scan.mirrored(flip) if flip else scan
    return scan.correct_decay(half_life) if correct_decay else scan


def _files_of(given: ImageArgument | Sequence[PathArgument]) -> list[Path]:
    """There are none for a nibabel image that was made or changed in memory."""
    if not isinstance(given, SpatialImage):
        return existing(given)
    path = in_memory.file_of(given)
    return [path] if path else []


def _place_of(paths: list[Path]) -> Path:
    """The file, or the folder of several, as a message names it."""
    if not paths:
        return Path("The nibabel image")
    return paths[0] if len(paths) == 1 else paths[0].parent


def _are_runs(paths: list[Path]) -> bool:
    """Rather than single frames."""
    if len(paths) < 2 or any(files.split_name(path)[1] not in files.NIFTI for path in paths):
        return False
    are_named_so = len({runs.without_run(path.name) for path in paths}) == 1
    return (are_named_so and all(map(find_sidecars, paths))) or read_shape(paths[0])[3] > 1


def _of_runs(paths: list[Path], given: Metadata | None, raw: PathArgument | None) -> Scan:
    scan = runs.joined([scan_from(read_image([path]), [path], raw=raw) for path in paths])
    options = {"path": [str(path.absolute()) for path in paths]}
    scan = replace(scan, load_options=scan.load_options | options)
    return retimed(scan, given) if given and given.timing else scan


def is_schedule(text: str) -> bool:
    """Whether this is meant as frames such as 6x10, rather than as the name of a file."""
    has_extension = re.search(r"\.[a-zA-Z]+$", text)
    return (
        bool(re.fullmatch(r"\d[^/\\]*", text)) and not has_extension and not os.path.lexists(text)
    )


def read_timing(timing: Timing | PathArgument) -> Metadata:
    if isinstance(timing, Timing):
        return Metadata(timing=timing)
    if isinstance(timing, str) and is_schedule(timing):
        return Metadata(timing=Timing.parse(timing))
    path = Path(timing)
    if path.suffix.lower() == ".sif":
        return read_sif(path)
    is_image = files.split_name(path)[1] in files.NIFTI
    sidecars = find_sidecars(path) if is_image else [path]
    if not sidecars:
        raise InputError(f"{path} has no sidecar to take the timing from.")
    if path.suffix.lower() != ".json" and not is_image:
        found, warnings = timing_from_table(read_frame_table(path))
        return Metadata(timing=found, warnings=tuple(warnings))
    metadata = read_sidecars(sidecars)
    if metadata.timing is None:
        # A sidecar without frames still gives its units.
        return replace(metadata, warnings=(*metadata.warnings, f"{path} holds no frame timing."))
    return metadata


def retimed(scan: Scan, given: Metadata) -> Scan:
    """The scan with the frames of a timing file, and its injection on their clock."""
    assert given.timing is not None
    both = given.over(Metadata(timing=scan.timing, injection_start=scan.injection_start))
    injection, warnings = checked_injection(both.injection_start, given.timing)
    return replace(
        scan.with_timing(given.timing),
        injection_start=injection or 0.0,
        warnings=(*scan.warnings, *both.warnings, *warnings),
    )


def read_image(paths: list[Path], series: str | int | None = None) -> StoredImage:
    wanted = None if series is None else str(series)
    if len(paths) == 1 and not paths[0].is_dir():
        return _read_file(paths[0], wanted)
    source, is_folder = (paths[0], True) if len(paths) == 1 else (paths[0].parent, False)
    inside = _files_under(source) if is_folder else paths
    images = frames.image_files([p for p in inside if p.parent == source or not is_folder])
    dicoms = [path for path in inside if is_dicom(path)]
    if dicoms and len(dicoms) >= len(images):
        from napari_slmm.io.images.dicom import read_dicom

        return read_dicom(source, dicoms, wanted, None)
    if not images:
        raise InputError(f"{source} holds no DICOM files, and no NIfTI, Analyze or ECAT images.")
    if len(images) == 1:
        return _with_companions(images[0])
    if is_folder:
        images = frames.numbered_series(source, images)
    return frames.stack_frames(images, _read_frame)


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def scan_from(
    image: StoredImage,
    paths: list[Path],
    given: Metadata | None = None,
    series: str | int | None = None,
    raw: PathArgument | None = None,
) -> Scan:
    needs_timing = given is None or given.timing is None
    metadata = image.metadata.over(_companions(paths, needs_timing and not image.metadata.timing))
    behind = raw_sidecars(paths[0], Path(raw) if raw else None) if len(paths) == 1 else []
    metadata = filled_in(metadata, behind, image.data.shape[3])
    metadata = given.over(metadata) if given else metadata
    name, source = _public_name(image, paths)
    if paths and source is None:
        withheld = "The scan's path holds the patient's name or ID, so it is not recorded."
        metadata = Metadata(notes=(withheld,)).over(metadata)
    options: dict[str, Any] = {} if series is None else {"series": series}
    if raw:
        options["raw"] = os.fspath(raw)
    if given and given.timing:
        options["timing"] = given.timing
    if source and len(paths) > 1:
        options["path"] = [str(path.absolute()) for path in paths]
    with blaming(_place_of(paths)):
        Grid(image.data.shape[:3], image.affine)
        injection, warnings = checked_injection(metadata.injection_start, metadata.timing)
        scan = Scan(
            image.data,
            image.affine,
            metadata.timing,
            metadata.units,
            name,
            source,
            injection_start=injection or 0.0,
            decay_corrected=metadata.decay_corrected,
            half_life=metadata.half_life,
            space=image.space,
            warnings=tuple(dict.fromkeys(metadata.warnings + warnings)),
            notes=tuple(dict.fromkeys(metadata.notes)),
            load_options=options,
            tracer=metadata.tracer,
            suv_factor=metadata.suv_factor,
            states_injection=injection is not None,
            fields=metadata.fields,
            corrected_to=metadata.corrected_to,
            drug=metadata.drug,
        )
    return _as_count_rate(scan) if (scan.units or "").lower() == "counts" else scan


def _as_count_rate(scan: Scan) -> Scan:
    """Some scanners call a rate counts. True counts step up wherever the frames get longer."""
    if scan.timing is None:
        return scan
    lengths = scan.timing.frame_duration
    means = np.nan_to_num(scan.data[::2, ::2], posinf=0, neginf=0).mean(axis=(0, 1, 2), dtype=float)
    steps = np.diff(np.log(lengths))
    informative = (np.abs(steps) > 0.2) & (means[:-1] > 0) & (means[1:] > 0)
    if not informative.any():
        return scan
    if (
        np.median(np.log(means[1:][informative] / means[:-1][informative]) / steps[informative])
        < 0.6
    ):
        return scan
    np.divide(scan.data, lengths.astype(np.float32), out=scan.data)
    warning = (
        f"'{scan.name}' holds counts that grow with the frame's length, and no factor to make them "
        "activity. Each frame was divided by its length."
    )
    return replace(scan, units="counts/s", warnings=(*scan.warnings, warning))


def volume_from(image: StoredImage, paths: list[Path]) -> Volume:
    count = image.data.shape[3]
    if count != 1:
        raise InputError(f"{_place_of(paths)} holds {count} volumes, where one 3D image is needed.")
    with blaming(_place_of(paths)):
        Grid(image.data.shape[:3], image.affine)
    name, source = _public_name(image, paths)
    segmented = segmented_beside(paths[0]) if paths else None
    return Volume(
        image.data[..., 0], image.affine, name, source, space=image.space, segmented=segmented
    )


def existing(path: PathArgument | Sequence[PathArgument]) -> list[Path]:
    items = list(path) if isinstance(path, Iterable) and not isinstance(path, str) else [path]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(f"A path or a list of paths is needed here, not {type(path).__name__}.")
    paths = [Path(item).expanduser() for item in items]
    if not paths:
        raise InputError("No file was given.")
    for one in paths:
        if not (one.is_file() or one.is_dir()):
            cause = "is a link to a file that is missing" if one.is_symlink() else "does not exist"
            raise InputError(f"{one} {cause}.")
    return paths


def _files_under(folder: Path) -> list[Path]:
    found: list[Path] = []
    for parent, _, names in os.walk(folder):
        found += [path for name in sorted(names) if (path := Path(parent, name)).is_file()]
        if len(found) > MAX_FILES:
            raise InputError(f"{folder} holds more than {MAX_FILES} files. Choose a folder in it.")
    return found


def _read_file(path: Path, series: str | None = None) -> StoredImage:
    extension = files.split_name(path)[1]
    if extension not in files.NIFTI and is_dicom(path):
        from napari_slmm.io.images.dicom import read_dicom

        beside = [one for one in sorted(path.parent.iterdir()) if one.is_file() and is_dicom(one)]
        return read_dicom(path.parent, list(dict.fromkeys([path, *beside])), series, path)
    if extension in files.NIFTI + files.ANALYZE:
        return read_nifti(path)
    if extension in files.ECAT:
        from napari_slmm.io.images.ecat import read_ecat

        return read_ecat(path)
    if extension in files.MGH:
        from napari_slmm.io.images.mgh import read_mgh

        return read_mgh(path)
    with files.open_image(path):
        raise InputError(f"{path} is not NIfTI, Analyze, ECAT 7, DICOM or FreeSurfer MGH.")


def _with_companions(path: Path) -> StoredImage:
    image = _read_file(path)
    own = image.metadata
    return replace(image, metadata=own.over(_companions([path], own.timing is None)))


def _read_frame(path: Path) -> StoredImage:
    """A frame, with the sidecar of its own that some converters write."""
    return _with_companions(path) if files.siblings(path, ".json") else _read_file(path)


def _companions(paths: list[Path], with_timing: bool) -> Metadata:
    """What the sidecars and the SIF beside an image say."""
    if not paths:
        return Metadata()
    place = _place_of(paths).absolute()
    sidecars, sifs = find_sidecars(place), find_sifs(place)
    if place.is_dir():
        sidecars = sidecars or _only(place, ".json")
        sifs = sifs or _only(place, ".sif")
    metadata = Metadata()
    try:
        metadata = read_sidecars(sidecars, with_timing=with_timing) if sidecars else metadata
    except InputError as error:
        if with_timing:
            raise
        return Metadata(warnings=(f"The sidecar was passed over. {error}",))
    if sidecars and not with_timing:
        # Its frames are not used, but say on which clock its injection lies.
        with suppress(InputError):
            metadata = replace(metadata, timing=read_sidecars(sidecars).timing)
    if not (sifs and with_timing):
        return metadata
    sif = read_sif(sifs[0])
    own = metadata.timing
    if (
        own
        and sif.timing
        and not any(map(sif.timing.matches, filter(None, (own, metadata.since_injection))))
    ):
        sif = Metadata(warnings=(f"{sifs[0].name} disagrees with the sidecar, which was used.",))
    return metadata.over(sif)


def _only(folder: Path, extension: str) -> list[Path]:
    found = [path for path in folder.iterdir() if path.suffix.lower() == extension]
    return found if len(found) == 1 and not found[0].name.startswith(".") else []


def _public_name(image: StoredImage, paths: list[Path]) -> tuple[str, str | None]:
    """The scan's name and path. Scanners name files after patients, and those are withheld."""
    if not paths:
        return in_memory.NAME, None
    place = Path(os.path.abspath(_place_of(paths)))  # noqa: PTH100
    is_slice = place.is_file() and is_dicom(place)
    name = place.parent.name if is_slice else files.split_name(place)[0]
    whole = [text.lower() for text in image.identifiers]
    words = {word for text in whole[:1] for word in re.split(r"[\W_]+", text)} | set(whole)
    pattern = "|".join(rf"(?<![a-z]){re.escape(w)}(?![a-z])" for w in words if len(w) >= 3)
    if not pattern or not any(re.search(pattern, str(p.absolute()).lower()) for p in paths):
        return name, str(place)
    return "scan" if re.search(pattern, name.lower()) else name, None
