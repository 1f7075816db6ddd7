"""What each DICOM image says of its place, time and scale, in classic and in enhanced files."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from napari_slmm.io.images import dicom_fields as fields
from napari_slmm.io.images.dicom_fields import items, number, text
from napari_slmm.io.metadata import tidy_units

_PHILIPS_CREATOR, _PMOD_CREATOR, _PMOD_STARTS = 0x70530010, 0x00550010, 0x00551001
_SHARED_CLASSIC = "UnassignedSharedConvertedAttributesSequence"
# Philips' factors from counts, in the order of preference.
_PHILIPS_FACTORS = {"Bq/mL": 0x70531009, "SUV": 0x70531000}
Scale = tuple[float, float, str | None]
"""The slope and intercept from stored values to real ones, and the unit of those."""


@dataclass(frozen=True, eq=False)
class Plane:
    """One 2D image: frame `index` of the file at `path`. Positions are LPS millimetres."""

    path: Path
    index: int
    position: np.ndarray
    orientation: np.ndarray
    spacing: np.ndarray
    """Between columns, between rows, and between slices."""
    size: tuple[int, int]
    slope: float
    intercept: float
    units: str | None
    start: datetime | None
    duration: float
    reference: float | None
    """FrameReferenceTime, in seconds: some time within the frame, from the series' own time."""
    rank: float | None
    """TemporalPositionIndex or ImageIndex."""


def planes_of(header: Dataset, path: Path) -> list[Plane]:
    shared = items(header, "SharedFunctionalGroupsSequence")
    per_frame = items(header, "PerFrameFunctionalGroupsSequence")
    # A series that was converted to one file keeps its classic fields here.
    for item in (one for group in shared for one in items(group, _SHARED_CLASSIC)):
        for element in item:
            header.setdefault(element.tag, element)
    if not per_frame and (number(header, "NumberOfFrames") or 1) > 1:
        if "pmod" in text(header, _PMOD_CREATOR).lower() or _PMOD_STARTS in header:
            raise ValueError(
                "it is PMOD's multi-frame export, whose private fields for the frames are not "
                "read. Export it from PMOD as NIfTI with a sidecar, or as one DICOM file per slice"
            )
        raise ValueError("it has several frames, and no position for each")
    return [
        _plane(header, [*own, *shared], path, index)
        for index, own in enumerate([[item] for item in per_frame] if per_frame else [[]])
    ]


def _plane(header: Dataset, groups: list[Dataset], path: Path, index: int) -> Plane:
    def macro(name: str) -> list[Dataset]:
        return [item for group in groups for item in items(group, f"{name}Sequence")]

    if own := macro("UnassignedPerFrameConvertedAttributes"):
        header = Dataset(dict([*header.items(), *own[0].items()]))

    def needed(name: str, keyword: str, default: Any = None) -> np.ndarray:
        values = (item.get(keyword) for item in [*macro(name), header])
        found = np.array(next((v for v in values if v not in (None, "")), default), dtype=float)
        if not np.isfinite(found).all():
            raise ValueError(f"it has no {keyword}")
        return found

    between_rows, between_columns = needed("PixelMeasures", "PixelSpacing").reshape(2)
    thickness = number([*macro("PixelMeasures"), header][0], "SliceThickness") or 1
    content, zone = [*macro("FrameContent"), header][0], text(header, "TimezoneOffsetFromUTC")
    duration = number(content, "FrameAcquisitionDuration") or number(header, "ActualFrameDuration")
    reference = number(header, "FrameReferenceTime")
    kind = text([*macro("PixelValueTransformation"), header][0], "RescaleType")
    rescale = (
        float(needed("PixelValueTransformation", "RescaleSlope", 1).item()),
        float(needed("PixelValueTransformation", "RescaleIntercept", 0).item()),
        tidy_units(text(header, "Units") or kind * (kind != "US")),
    )
    mappings = [*macro("RealWorldValueMapping"), *items(header, "RealWorldValueMappingSequence")]
    slope, intercept, units = _real_scale(header, rescale, mappings)
    return Plane(
        path=path,
        index=index,
        position=needed("PlanePosition", "ImagePositionPatient").reshape(3),
        orientation=needed("PlaneOrientation", "ImageOrientationPatient").reshape(6),
        spacing=np.array([between_columns, between_rows, thickness]),
        size=(int(header.Columns), int(header.Rows)),
        slope=slope,
        intercept=intercept,
        units=units,
        start=fields.moment_of(text(content, "FrameAcquisitionDateTime"), zone)
        or _acquired(header),
        duration=max(duration or 0, 0) / 1000,
        reference=None if reference is None else reference / 1000,
        rank=number(content, "TemporalPositionIndex") or number(header, "ImageIndex"),
    )


def _real_scale(header: Dataset, rescale: Scale, mappings: list[Dataset]) -> Scale:
    """A real-world mapping starts from the stored values, and so takes the rescale's place."""
    scales = [_mapped(mapping, rescale) for mapping in mappings]
    for scale in (*scales, rescale):
        if str(scale[2]).endswith("Bq/mL"):
            return scale
    slope, intercept, units = scales[0] if scales else rescale
    is_philips = (
        "philips" in (text(header, _PHILIPS_CREATOR) or text(header, "Manufacturer")).lower()
    )
    for real, tag in _PHILIPS_FACTORS.items() if is_philips and units == "counts" else ():
        if (factor := number(header, tag) or 0) > 0:
            return slope * factor, intercept * factor, real
    is_suv = units == "g/mL" and text(header, "SUVType") in ("", "BW")
    return slope, intercept, "SUV" if is_suv else units


def _mapped(mapping: Dataset, rescale: Scale) -> Scale:
    codes = [text(code, "CodeValue") for code in items(mapping, "MeasurementUnitsCodeSequence")]
    units = "SUV" if "SUVbw" in "".join(codes) else tidy_units("".join(codes[:1])) or rescale[2]
    if slope := number(mapping, "RealWorldValueSlope"):
        return slope, number(mapping, "RealWorldValueIntercept") or 0.0, units
    if "RealWorldValueLUTData" in mapping:
        raise ValueError("its values are mapped by a lookup table, which is not supported")
    return rescale[0], rescale[1], units


def series_moment(header: Dataset) -> datetime | None:
    if (time := fields.time_of(text(header, "SeriesTime"))) is None:
        return None
    return fields.in_zone(_series_day(header) + time, text(header, "TimezoneOffsetFromUTC"))


def _series_day(header: Dataset) -> datetime:
    days = (fields.date_of(text(header, f"{name}Date")) for name in ("Series", "Study"))
    return next(filter(None, days), fields.ANY_DAY)


def _acquired(header: Dataset) -> datetime | None:
    zone = text(header, "TimezoneOffsetFromUTC")
    if (time := fields.time_of(text(header, "AcquisitionTime"))) is None:
        return fields.moment_of(text(header, "AcquisitionDateTime"), zone)
    if day := fields.date_of(text(header, "AcquisitionDate")):
        return fields.in_zone(day + time, zone)
    moment, begun = fields.in_zone(_series_day(header) + time, zone), series_moment(header)
    is_past_midnight = bool(begun and begun - moment > timedelta(hours=12))
    return moment + timedelta(days=is_past_midnight)
