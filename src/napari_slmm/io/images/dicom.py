"""DICOM series: choosing one in a folder, and stacking its images in space and time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pydicom
from pydicom.filereader import read_file_meta_info
from pydicom.pixels import iter_pixels

from napari_slmm.core.errors import InputError, blaming
from napari_slmm.core.progress import report
from napari_slmm.io import files
from napari_slmm.io.images.dicom_frames import order_frames
from napari_slmm.io.images.dicom_headers import Plane, number, planes_of, text, words
from napari_slmm.io.metadata import Metadata, StoredImage

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_PLACE_MM = 0.02


@dataclass(eq=False)
class DicomSeries:
    header: pydicom.Dataset
    planes: list[Plane] = field(default_factory=list)
    instances: set[tuple] = field(default_factory=set)
    faults: dict[Path, str] = field(default_factory=dict)

    @property
    def number(self) -> str:
        return text(self.header, "SeriesNumber") or text(self.header, "SeriesInstanceUID")

    @property
    def kind(self) -> str:
        return "".join(words(self.header, "SeriesType")[:1])

    @property
    def is_dynamic(self) -> bool:
        places = {tuple(plane.position.round(1)) for plane in self.planes}
        return self.kind == "DYNAMIC" or (not self.kind and len(places) < len(self.planes))


def read_dicom(
    source: Path, paths: list[Path], wanted: str | None, only: Path | None
) -> StoredImage:
    """The series numbered `wanted`, or that holds the file `only`, or else the obvious one."""
    # pydicom's warnings quote the values that they are about, a patient's name included.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        found, damaged = _scan(paths)
        series = _choose(source, found, wanted, only)
        if series.faults:
            raise InputError(next(iter(series.faults.values())))
        with blaming(f"{source}, where {damaged[0].name} may be cut off" if damaged else source):
            stacks, affine = _arrange(series)
            stacks, metadata = order_frames(series.header, stacks)
            metadata = replace(metadata, units=_common_units(series))
        data = _read_voxels(source, stacks)
        names = tuple(text(series.header, key) for key in ("PatientName", "PatientID"))
    if len(found) > 1:
        chosen = f"DicomSeries {series.number} was read, of the {len(found)} in the folder."
        metadata = Metadata(notes=(chosen,)).over(metadata)
    parts = frozenset(plane.path for plane in series.planes)
    return StoredImage(data, affine, metadata=metadata, identifiers=names, parts=parts)


def _scan(paths: list[Path]) -> tuple[list[DicomSeries], list[Path]]:
    """The series, and the DICOM files that hold no image."""
    found: dict[str, DicomSeries] = {}
    damaged = []
    for count, path in enumerate(paths):
        report("Reading DICOM headers", count / len(paths))
        try:
            header = pydicom.dcmread(path, stop_before_pixels=True)
            uid = text(header, "SeriesInstanceUID")
        # A damaged header can raise almost anything. Its slice is then found to be missing.
        except Exception:
            uid = ""
        if not uid or "Rows" not in header:
            damaged += [path] if path.name != "DICOMDIR" else []
            continue
        series = found.setdefault(uid, DicomSeries(header))
        try:
            planes = planes_of(header, path)
        except Exception as error:
            series.faults[path] = f"{path} cannot be placed in space and time: {error}."
            continue
        # A second copy of a file is harmless.
        instance = (
            text(header, "SOPInstanceUID"),
            *planes[0].position,
            planes[0].start,
            planes[0].rank,
        )
        if instance not in series.instances:
            series.instances.add(instance)
            series.planes += planes
    return list(found.values()), damaged


def _choose(
    source: Path, found: list[DicomSeries], wanted: str | None, only: Path | None
) -> DicomSeries:
    if not found:
        raise InputError(f"{source} holds no DICOM image that can be read. It may be cut off.")
    if wanted is not None:
        choice = [s for s in found if wanted in (s.number, text(s.header, "SeriesInstanceUID"))]
    elif only is not None:
        choice = [s for s in found if only in {*s.faults, *(plane.path for plane in s.planes)}]
        if not choice:
            raise InputError(f"{only} is cut off, or is not an image with a position.")
    else:
        pet = [s for s in found if text(s.header, "Modality") == "PT"]
        choice = [s for s in pet if s.is_dynamic] or pet or found
    if len(choice) != 1:
        listing = "; ".join(
            f"{s.number} ({text(s.header, 'Modality')} {s.kind.lower()}".strip()
            + f", {len(s.planes)} images)"
            for s in found
        )
        raise InputError(
            f"{source} holds the series {listing}. Choose one with --series, or open one of its "
            "files."
        )
    return choice[0]


def _arrange(series: DicomSeries) -> tuple[list[list[Plane]], np.ndarray]:
    """The planes by slice, and their affine."""
    if series.kind == "GATED":
        raise InputError("The series is gated, and its gates are not time frames.")
    first = series.planes[0]
    for plane in series.planes:
        own, usual = ([*p.size, *p.orientation, *p.spacing[:2]] for p in (plane, first))
        if np.abs(np.subtract(own, usual)).max() > 1e-3:
            raise InputError(f"{plane.path.name} differs from the others in size or direction.")
    along_row, along_column = first.orientation.reshape(2, 3)
    normal = np.cross(along_row, along_column)
    stacks: list[list[Plane]] = []
    for plane in sorted(series.planes, key=lambda plane: plane.position @ normal):
        if not stacks or (plane.position - stacks[-1][0].position) @ normal > _SAME_PLACE_MM:
            stacks.append([])
        stacks[-1].append(plane)
    _check_complete(series, stacks, np.array([stack[0].position @ normal for stack in stacks]))
    span = stacks[-1][0].position - stacks[0][0].position
    affine = np.eye(4)
    affine[:3, 0], affine[:3, 1] = along_row * first.spacing[0], along_column * first.spacing[1]
    affine[:3, 2] = span / (len(stacks) - 1) if len(stacks) > 1 else normal * first.spacing[2]
    affine[:3, 3] = stacks[0][0].position
    return stacks, _LPS_TO_RAS @ affine


def _check_complete(series: DicomSeries, stacks: list[list[Plane]], depths: np.ndarray) -> None:
    counts, gaps = [len(stack) for stack in stacks], np.diff(depths)
    if min(counts) < max(counts):
        raise InputError(
            f"Slices are missing: slice {counts.index(min(counts)) + 1} of {len(stacks)} has "
            f"{min(counts)} image(s), and others have {max(counts)}."
        )
    if len(gaps) and gaps.max() > 1.1 * gaps.min():
        raise InputError(
            f"Slices are missing, or unevenly spaced: the gap after slice {gaps.argmax() + 1} is "
            f"{gaps.max():.2f} mm, and others are {gaps.min():.2f} mm."
        )
    announced = int(number(series.header, "NumberOfSlices") or 0)
    if announced > len(stacks):
        raise InputError(f"Slices are missing: {len(stacks)} are here, of {announced}.")
    announced = int(number(series.header, "NumberOfTimeSlices") or 0)
    if series.kind == "DYNAMIC" and announced > counts[0]:
        raise InputError(f"Frames are missing: {counts[0]} are here, of {announced}.")


def _common_units(series: DicomSeries) -> str | None:
    units = {plane.units for plane in series.planes} - {None}
    if len(units) > 1:
        raise InputError(
            f"Its images are in different units: {', '.join(sorted(map(str, units)))}."
        )
    return units.pop() if units else None


def _read_voxels(source: Path, stacks: list[list[Plane]]) -> np.ndarray:
    data = files.allocate(source, (*stacks[0][0].size, len(stacks), len(stacks[0])))
    places = [(p, z, t) for z, stack in enumerate(stacks) for t, p in enumerate(stack)]
    places.sort(key=lambda place: (place[0].path, place[0].index))
    done = 0
    for path, in_file in groupby(places, key=lambda place: place[0].path):
        report("Reading", done / len(places))
        try:
            for (plane, z, t), pixels in zip(in_file, _pixels(path), strict=True):
                data[:, :, z, t] = plane.real_values(pixels.T)
                done += 1
        except Exception as error:
            reason = str(error).split("\n")[0]
            raise InputError(f"{path} is cut off, or cannot be decoded: {reason}") from error
    return data


def _pixels(path: Path) -> Iterator[np.ndarray]:
    """A file is read a frame at a time, unless it is deflated as a whole."""
    syntax = read_file_meta_info(path).get("TransferSyntaxUID")
    is_deflated = syntax == pydicom.uid.DeflatedExplicitVRLittleEndian
    return iter_pixels(pydicom.dcmread(path) if is_deflated else path, raw=True)
