"""A subject's files where no standard lays them out: a plain folder, and tables of blood."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.io import files
from napari_slmm.io.images import frames
from napari_slmm.io.images.nifti import read_shape
from napari_slmm.io.loading import is_dicom
from napari_slmm.plugin.display.origin import PET_NAME
from napari_slmm.plugin.files.bids_subject import SubjectFiles
from napari_slmm.plugin.subjects import may_be_same

_BLOOD_ALONE = (".bld", ".crv", ".kbq")
TABLES = (".tsv", ".csv", ".txt", ".dft", ".dat", *_BLOOD_ALONE)
_BLOOD_NAME = re.compile(r"blood|plasma|parent|input.?function|(?<![a-z])aif", re.IGNORECASE)
# More images than this, whose names differ only in a number, are the frames of a scan.
MOST_MAPS = 6
_MOST_IMAGES = 20


def is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLES and path.is_file()


def is_named_as_blood(path: Path) -> bool:
    is_named = path.suffix.lower() in _BLOOD_ALONE or _BLOOD_NAME.search(path.stem)
    return bool(is_named) and is_table(path) and not path.name.startswith(".")


def check_blood(path: Path) -> None:
    """An unclear heading passes here, since the options that settle it are in the Quantify dock."""
    from napari_slmm.io.tables.blood.recording import Statements, read_recording

    try:
        recording = read_recording(path, Statements({}), is_first=True)
    except InputError as error:
        raise InputError(f"{path.name} was read as a table of blood. {error}") from error
    if not (is_named_as_blood(path) or any(one.kind for one in recording.series)):
        raise InputError(
            f"{path.name} has no column of plasma, whole blood or parent fraction. If it holds "
            "blood after all, choose it under Blood. Frame times are loaded under Timing."
        )


def plain_folder(folder: Path) -> SubjectFiles | None:
    """None unless it holds several images that are not the frames or the slices of one scan."""
    inside = sorted(one for one in folder.iterdir() if one.is_file()) if folder.is_dir() else []
    images = frames.image_files(inside)
    blood = [str(one.absolute()) for one in inside if is_named_as_blood(one)]
    patterns = Counter(map(frames.name_pattern, images))
    is_series = len(images) > 1 and (len(patterns) == 1 or max(patterns.values()) > MOST_MAPS)
    if is_series or len(images) + len(blood) < 2 or not images:
        return None
    if sum(map(is_dicom, inside)) >= len(images):
        return None
    if len(images) > _MOST_IMAGES:
        raise InputError(f"{folder} holds {len(images)} images. Choose those of one subject.")
    scans = [one for one in images if _is_dynamic(one)]
    if len(scans) > 1:
        raise InputError(
            f"{folder} holds the scans {some_of((one.name for one in scans), 4)}, and does not "
            "say which image goes with which. Choose one scan's files."
        )
    # The scan comes first, since the others are lined up with it.
    images.sort(key=lambda one: (one not in scans, not PET_NAME.search(one.name)))
    others = [*images[1:], *map(Path, blood)]
    strangers = [
        one.name
        for one in others
        if not may_be_same(str(images[0].absolute()), str(one.absolute()))
    ]
    warnings = []
    if strangers:
        warnings.append(
            f"By its name, {some_of(strangers, 3)} may be another person's than {images[0].name}. "
            "All of the folder was opened as one subject."
        )
    return SubjectFiles(images, blood, warnings)


def _is_dynamic(path: Path) -> bool:
    """As far as its header tells at a glance. A damaged one is left to the reader's message."""
    extension = files.split_name(path)[1]
    with suppress(InputError):
        return read_shape(path)[3] > 1 if extension in files.NIFTI else extension in files.ECAT
    return False
