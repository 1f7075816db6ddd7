"""PET-BIDS sidecars, with inheritance and the ways in which published ones stray."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, blaming
from napari_slmm.core.timing import SECONDS_PER, Drug, Timing
from napari_slmm.io import files
from napari_slmm.io.files import inherited
from napari_slmm.io.metadata import (
    DAY,
    Metadata,
    becquerels,
    decayed,
    frames_from,
    half_life_of,
    tidy_units,
    within_day,
)
from napari_slmm.io.text import clean, decimal_signs, is_missing, read_json, to_number

_TRUTH = {"true": True, "yes": True, "y": True, "1": True, "start": True, "admin": True}
_TRUTH |= {"false": False, "no": False, "n": False, "0": False, "none": False}
# What a copy states anew, what would contradict that, and what names the patient.
_NOT_HANDED_ON = re.compile(
    r"(frametimesstart|frameduration|injectionstart)(units?)?|time|units?|description|tracername"
    r"|(image)?decaycorrect(ed|ion)|radionuclidehalflife|patient(name|id|birthdate)|accessionnumber"
)


def find_sidecars(image: Path) -> list[Path]:
    """The sidecars that apply to an image, from the most general to its own."""
    return inherited(image, ".json")


def read_sidecars(paths: list[Path], *, with_timing: bool = True) -> Metadata:
    """Later files override earlier ones, key by key."""
    content: dict[str, Any] = {}
    whole: dict[str, tuple[str, Any]] = {}
    blamed = paths[-1]
    for path in paths:
        document = read_json(path)
        with blaming(path):
            own = _flatten(document)
        content |= own
        whole |= {_plain(key): (key, value) for key, value in document.items()}
        blamed = path if any("frame" in key for key in own) else blamed
    with blaming(blamed):
        found = _Fields(content, blamed.name).metadata(with_timing)
    kept = (item for key, item in whole.items() if not _NOT_HANDED_ON.fullmatch(key))
    return replace(found, fields=dict(kept))


def _plain(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower())


def _flatten(document: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in document.items():
        name = prefix + _plain(key)
        if name in flat and flat[name] != value:
            raise InputError(f"'{key}' is given twice, with different values.")
        flat |= _flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


class _Fields:
    """A sidecar's values, by keys in any letter case."""

    def __init__(self, content: dict[str, Any], file_name: str) -> None:
        self._content, self._file_name = content, file_name
        self._warnings: list[str] = []

    def metadata(self, with_timing: bool) -> Metadata:
        timing = self._timing() if with_timing else None
        half_life = half_life_of(self._text("TracerRadionuclide", "Info.Tracer.Isotope"))
        half_life = half_life or self._optional(lambda: self._positive("RadionuclideHalfLife"))
        injection = self._optional(lambda: self._moment("InjectionStart"))
        scale = self._get("ScaleFactor") is not None
        return Metadata(
            timing=timing,
            units=tidy_units(self._text("Units", "Unit", "Info.Unit")),
            injection_start=injection,
            decay_corrected=self._decay_corrected(),
            half_life=half_life,
            tracer=self._text("TracerName", "Info.Tracer.Name") or None,
            dose=self._optional(lambda: self._dose(injection, half_life), is_quiet=True),
            weight=self._optional(self._weight, is_quiet=True),
            corrected_to=self._optional(
                lambda: self._moment("ImageDecayCorrectionTime", is_quiet=True)
            ),
            drug=self._drug(injection or 0),
            time_zero=_clock_seconds(self._text("TimeZero")),
            warnings=tuple(self._warnings),
            notes=(
                (f"{self._file_name} gives a ScaleFactor. It is not applied again.",)
                if scale
                else ()
            ),
        )

    def _optional(self, read: Callable[[], float | None], is_quiet: bool = False) -> float | None:
        """A malformed field that the scan can do without does not keep it from opening."""
        try:
            return read()
        except InputError as error:
            self._warnings += (
                [f"A field of {self._file_name} was not used. {error}"] if not is_quiet else []
            )
            return None

    def _positive(self, key: str) -> float | None:
        values = self._numbers(key)
        if values is None:
            return None
        if not values.size or values.flat[0] <= 0:
            raise InputError(f"{key} must be a number above 0.")
        return float(values.flat[0])

    def _dose(self, injection: float | None, half_life: float | None) -> float | None:
        unit = becquerels(self._text("InjectedRadioactivityUnits", "InjectedRadioactivityUnit"))
        dose = unit and unit * (self._positive("InjectedRadioactivity") or 0)
        corrected_to = self._moment("ImageDecayCorrectionTime", is_quiet=True) or 0
        return decayed(dose, corrected_to - (injection or 0), half_life)

    def _weight(self) -> float | None:
        unit = self._text("BodyWeightUnits", "BodyWeightUnit").lower() or "kg"
        weight = self._positive("BodyWeight") or self._positive("PatientWeight")
        return (weight or 0) * {"kg": 1, "g": 1e-3, "lb": 0.4536}.get(unit, 0) or None

    def _drug(self, injection: float) -> Drug | None:
        key = "PharmaceuticalDoseTime"
        first = self._optional(lambda: self._moment(key, is_quiet=True), is_quiet=True)
        if first is None:
            return None
        times = np.array([first])
        with suppress(InputError):
            if (listed := self._numbers(key)) is not None:
                times = listed.ravel() * (self._seconds_per(key, "FrameTimesStart") or 1)
        return Drug(self._text("PharmaceuticalName"), tuple((times - injection).tolist()))

    def _get(self, *keys: str) -> Any:
        for key in keys:
            value = self._content.get(key.lower())
            is_blank = isinstance(value, str) and is_missing(clean(value))
            if value not in (None, []) and not is_blank:
                return value
        return None

    def _text(self, *keys: str) -> str:
        value = self._get(*keys)
        value = value[0] if isinstance(value, list) else value
        return "" if value is None else clean(str(value))

    def _numbers(self, key: str) -> np.ndarray | None:
        value = self._get(key)
        if value is None:
            return None
        cells = np.array(value, dtype=object, ndmin=1)
        proofs, ambiguous = decimal_signs(c.strip() for c in cells.flat if type(c) is str)
        if not proofs and ambiguous and "," in ambiguous:
            raise InputError(f"'{ambiguous}' in {key} could be a decimal or a number of thousands.")
        values = np.empty(cells.shape)
        for index, cell in np.ndenumerate(cells):
            number = cell if type(cell) in (int, float) and abs(cell) < 1e300 else None
            if isinstance(cell, str):
                number = to_number(clean(cell), next(iter(proofs), "."))
            if number is None:
                raise InputError(f"Value {index[0] + 1} of {key} is {cell!r:.40}, not a number.")
            values[index] = number
        return values

    def _seconds_per(self, *keys: str) -> float | None:
        unit = self._text(*(key + ending for key in keys for ending in ("Units", "Unit"))).lower()
        if unit and unit not in SECONDS_PER:
            raise InputError(f"'{unit}', the unit of {keys[0]}, is not a known unit of time.")
        return SECONDS_PER.get(unit)

    def _timing(self) -> Timing | None:
        if self._get("FrameTimesStart") is None and self._get("Time.FrameTimes.Values"):
            return self._draft_timing()
        start = self._numbers("FrameTimesStart")
        duration = self._numbers("FrameDuration")
        if start is None and duration is None:
            return None
        if start is None or duration is None:
            missing = "FrameTimesStart" if start is None else "FrameDuration"
            self._warnings.append(f"{self._file_name} has no {missing}, so its timing is not used.")
            return None
        start = start.ravel() * (self._seconds_per("FrameTimesStart", "FrameDuration") or 1)
        duration = duration.ravel() * (self._seconds_per("FrameDuration", "FrameTimesStart") or 1)
        if len(duration) == 1:
            duration = np.repeat(duration, len(start))
        try:
            timing, warnings = frames_from(start, duration, self._file_name)
            self._warnings += warnings
        except InputError:
            may_be_ends = len(start) == len(duration) and np.all(duration > start)
            if not may_be_ends or not np.allclose(duration[:-1], start[1:], atol=1):
                raise
            timing = Timing(start, duration - start)
            self._warnings.append(
                f"FrameDuration in {self._file_name} holds end times, and was read as such."
            )
        span = timing.frame_end[-1] - timing.frame_start[0]
        if span > 2 * DAY or (len(timing) > 10 and span <= 180):
            self._warnings.append(
                f"By {self._file_name}, the scan lasts {span:g} s. Check that it is in seconds."
            )
        return timing

    def _draft_timing(self) -> Timing:
        pairs = self._numbers("Time.FrameTimes.Values")
        assert pairs is not None
        pairs = np.atleast_2d(pairs) * (self._seconds_per("Time.FrameTimes.") or 1)
        if pairs.shape[1:] != (2,):
            raise InputError("Time.FrameTimes.Values must hold pairs of start and end.")
        holds_durations = "duration" in str(self._get("Time.FrameTimes.Labels")).lower()
        return Timing(pairs[:, 0], pairs[:, 1] - (0 if holds_durations else pairs[:, 0]))

    def _moment(self, key: str, is_quiet: bool = False) -> float | None:
        """In seconds from TimeZero, from those or from a time of day."""
        time_of_day = _clock_seconds(self._text(key))
        if time_of_day is not None:
            zero = _clock_seconds(self._text("TimeZero", "ScanStart"))
            if zero is None and not is_quiet:
                self._warnings.append(
                    f"{key} in {self._file_name} is a clock time, and there is no TimeZero. The "
                    "injection is taken to be at time zero."
                )
            return None if zero is None else within_day(time_of_day - zero)
        seconds = self._numbers(key)
        if seconds is None or not seconds.size:
            return None
        # A writer that gives its frames in milliseconds gives the injection so too.
        unit = self._seconds_per(key, "FrameTimesStart", "FrameDuration") or 1
        return float(seconds.flat[0] * unit)

    def _decay_corrected(self) -> bool | None:
        said = self._text("ImageDecayCorrected", "DecayCorrection")
        if said and said.lower() not in _TRUTH:
            self._warnings.append(
                f"{self._file_name} gives '{said}' for the decay correction, which is unclear."
            )
        return _TRUTH.get(said.lower())


def _clock_seconds(text: str) -> float | None:
    match = re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?", text)
    return (
        float(np.dot([float(part) for part in match.groups("0")], [3600, 60, 1])) if match else None
    )


ACQUISITION = ("sub", "ses", "task", "acq", "trc", "rec", "run")


def description_of(root: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_json(root / "dataset_description.json")
    return {}


def is_derivative(root: Path) -> bool:
    kind = description_of(root).get("DatasetType")
    return kind == "derivative" or (kind is None and root.parent.name == "derivatives")


def raw_places(root: Path, raw: Path | None) -> list[Path]:
    """Where the data set that a derivative was made from may be."""
    if raw:
        return [raw]
    links = description_of(root).get("DatasetLinks")
    linked = links.get("raw") if isinstance(links, dict) else None
    places = [root / str(linked).removeprefix("file://")] if linked else []
    places += [root / "sourcedata" / "raw", root / "sourcedata"]
    return places + [
        folder.parent / name
        for folder in (root, *root.parents)
        if folder.name == "derivatives"
        for name in ("", "rawdata")
    ]


def raw_sidecars(image: Path, raw: Path | None = None) -> list[Path]:
    """There are none unless the image is a derivative's. `raw` is its raw data set."""
    image = image.absolute()
    *entities, suffix = files.split_name(image)[0].split("_")
    subject = next((one for one in image.parents[:3] if one.name.startswith("sub-")), None)
    if (
        suffix not in ("pet", "tacs")
        or subject is None
        or not (raw or is_derivative(subject.parent))
    ):
        return []
    name = "_".join([*(one for one in entities if one.split("-")[0] in ACQUISITION), "pet.nii"])
    for place in raw_places(subject.parent, raw):
        folder = place / image.parent.relative_to(subject.parent)
        if folder.is_dir() and (found := find_sidecars(folder / name)):
            return found
    return []


def filled_in(own: Metadata, sidecars: list[Path], n_frames: int) -> Metadata:
    """A derivative's metadata, with the raw scan's wherever it has none."""
    if not sidecars:
        return own
    theirs = read_sidecars(sidecars)
    if theirs.timing and own.timing:
        # Frames may have been left out, but the clock is the same.
        if np.isin(own.timing.frame_start.round(), theirs.timing.frame_start.round()).all():
            theirs = replace(theirs, timing=own.timing)
    elif theirs.timing and len(theirs.timing) != n_frames == 1:
        theirs = replace(theirs, timing=None)
    return own.over(theirs)
