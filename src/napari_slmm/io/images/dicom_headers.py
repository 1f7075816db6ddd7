"""What each DICOM image says of its place, time and scale, in classic and in enhanced files."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from napari_slmm.io.metadata import tidy_units

# With or without the points and colons that ACR-NEMA had, and cut short after any part.
_DATE = re.compile(r"(\d{4})[.-]?(\d\d)[.-]?(\d\d)")
_TIME = re.compile(r"([01]\d|2[0-3])(?::?([0-5]\d)(?::?((?:[0-5]\d|60)(?:\.\d*)?))?)?")
_ZONE = re.compile(r"([+-])([01]\d)([0-5]\d)$")
ANY_DAY = datetime(2000, 1, 1)


def field(item: Dataset, key: str | int) -> Any:
    try:
        value = item[key].value if key in item else None
    # pydicom converts a value when it is first asked for, and a bad one can raise anything.
    except Exception:
        return None
    return None if value in ("", b"") else value


def text(item: Dataset, key: str | int) -> str:
    value = field(item, key)
    value = value.decode("latin-1") if isinstance(value, bytes) else value
    return "" if value is None else str(value).strip(" \0")


def words(item: Dataset, key: str) -> list[str]:
    return re.findall(r"\w+", text(item, key).upper())


def number(item: Dataset, key: str | int) -> float | None:
    try:
        value = float(text(item, key))
    except ValueError:
        return None
    return value if isfinite(value) else None


def items(item: Dataset, key: str) -> list[Dataset]:
    value = field(item, key)
    return [one for one in value if isinstance(one, Dataset)] if hasattr(value, "append") else []


def date_of(written: str) -> datetime | None:
    """Of a DA, or of the first part of a DT."""
    try:
        match = _DATE.match(written)
        day = match and datetime(int(match[1]), int(match[2]), int(match[3]))
    except ValueError:
        return None
    return day if day and 1 < day.year < 9999 else None


def time_of(written: str) -> timedelta | None:
    """Of a TM, since midnight."""
    match = _TIME.fullmatch(written)
    if not match:
        return None
    hours, minutes, seconds = map(float, match.groups("0"))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def moment_of(written: str, zone: str = "") -> datetime | None:
    """Of a DT that gives at least the hour. Its own offset from UTC goes before `zone`."""
    date = _DATE.match(written)
    day = date_of(written)
    time = date and time_of(_ZONE.sub("", written[date.end() :]).lstrip("T "))
    if day is None or time is None:
        return None
    return in_zone(day + time, written if _ZONE.search(written) else zone)


def in_zone(moment: datetime, zone: str) -> datetime:
    match = _ZONE.search(zone)
    if not match:
        return moment
    offset = timedelta(hours=int(match[2]), minutes=int(match[3]))
    return moment.replace(tzinfo=timezone(offset if match[1] == "+" else -offset))


def seconds_between(earlier: datetime, later: datetime) -> float:
    """A moment with no offset from UTC is taken to be in the other's zone."""
    if not (earlier.tzinfo and later.tzinfo):
        earlier = earlier.replace(tzinfo=None)
        later = later.replace(tzinfo=None)
    return (later - earlier).total_seconds()


_PHILIPS_CREATOR = 0x70530010
_PMOD_CREATOR = 0x00550010
_PMOD_STARTS = 0x00551001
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
    pieces: tuple[tuple[float, float, float, float], ...] = ()
    """The first and last stored value, slope and intercept of each, if several map the values."""

    def real_values(self, stored: np.ndarray) -> np.ndarray:
        if not self.pieces:
            return stored * self.slope + self.intercept
        real = np.full(stored.shape, np.nan)
        for first, last, slope, intercept in reversed(self.pieces):
            is_mapped = (first <= stored) & (stored <= last)
            real[is_mapped] = stored[is_mapped] * slope + intercept
        if np.isnan(real).any():
            raise ValueError(
                f"none of its real-world mappings covers the stored value "
                f"{stored[np.isnan(real)][0]}"
            )
        return real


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
    content = [*macro("FrameContent"), header][0]
    zone = text(header, "TimezoneOffsetFromUTC")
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
    pieces = _pieces(mappings, rescale, units)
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
        pieces=pieces,
        start=moment_of(text(content, "FrameAcquisitionDateTime"), zone) or _acquired(header),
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
        factor = number(header, tag) or 0
        if factor > 0:
            return slope * factor, intercept * factor, real
    is_suv = units == "g/mL" and text(header, "SUVType") in ("", "BW")
    return slope, intercept, "SUV" if is_suv else units


def _pieces(
    mappings: list[Dataset], rescale: Scale, units: str | None
) -> tuple[tuple[float, float, float, float], ...]:
    """Mappings to one unit may each serve a range of the stored values. None if one serves all."""

    def end(mapping: Dataset, which: str, default: float) -> float:
        names = (f"{kind}RealWorldValue{which}ValueMapped" for kind in ("", "DoubleFloat"))
        return next((one for name in names if (one := number(mapping, name)) is not None), default)

    pieces = [
        (end(mapping, "First", -np.inf), end(mapping, "Last", np.inf), *scale[:2])
        for mapping in mappings
        if (scale := _mapped(mapping, rescale))[2] == units
    ]
    return tuple(pieces) if len({piece[2:] for piece in pieces}) > 1 else ()


def _mapped(mapping: Dataset, rescale: Scale) -> Scale:
    codes = [text(code, "CodeValue") for code in items(mapping, "MeasurementUnitsCodeSequence")]
    units = "SUV" if "SUVbw" in "".join(codes) else tidy_units("".join(codes[:1])) or rescale[2]
    if slope := number(mapping, "RealWorldValueSlope"):
        return slope, number(mapping, "RealWorldValueIntercept") or 0.0, units
    if "RealWorldValueLUTData" in mapping:
        raise ValueError("its values are mapped by a lookup table, which is not supported")
    return rescale[0], rescale[1], units


def series_moment(header: Dataset) -> datetime | None:
    time = time_of(text(header, "SeriesTime"))
    if time is None:
        return None
    return in_zone(_series_day(header) + time, text(header, "TimezoneOffsetFromUTC"))


def _series_day(header: Dataset) -> datetime:
    days = (date_of(text(header, f"{name}Date")) for name in ("Series", "Study"))
    return next(filter(None, days), ANY_DAY)


def _acquired(header: Dataset) -> datetime | None:
    zone = text(header, "TimezoneOffsetFromUTC")
    time = time_of(text(header, "AcquisitionTime"))
    if time is None:
        return moment_of(text(header, "AcquisitionDateTime"), zone)
    if day := date_of(text(header, "AcquisitionDate")):
        return in_zone(day + time, zone)
    moment = in_zone(_series_day(header) + time, zone)
    begun = series_moment(header)
    is_past_midnight = bool(begun and begun - moment > timedelta(hours=12))
    return moment + timedelta(days=is_past_midnight)
