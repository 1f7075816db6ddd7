"""One scan's regional values, and what must be alike for two scans' values to compare."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.options import OWN, QUANTIFY_OPTIONS, SVCA
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.timing import Timing
from napari_slmm.core.wording import listed, some_of
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.documents import read_rows
from napari_slmm.io.saved.result_folder import CLASSES_FILE
from napari_slmm.io.text import text_of
from napari_slmm.kinetics.base import KEYS
from napari_slmm.pvc.zones import MIRROR
from napari_slmm.quantification.files import MANIFEST, saved_tacs
from napari_slmm.quantification.request import BUILT_IN
from napari_slmm.quantification.svca import CLASSES, Classes
from napari_slmm.quantification.zones import NORMAL_WHITE_LABEL

_ISOTOPE = re.compile(r"(?<![a-z\d])(11c|c-?11|18f|f-?18|15o|o-?15|68ga|ga-?68)")
LESION = "lesion"
_OTHER_TABLES = ("sets", "lesions", "zones")
_PLAIN_FIELDS = ("tracer", "quantity", "model", "reference_kind", "pvc", "uncorrected")
_TOLERANCES = {
    name: option.protocol_tolerance
    for name, option in QUANTIFY_OPTIONS.items()
    if option.protocol_tolerance is not None
}
# The shorter of two scans over the longer. One whose last frame was left out still compares.
_SAME_LENGTH = 0.88
_SAME_LABELS = 0.8
# As factors: how far most regions, and a reference, may differ in size between two people.
_SAME_SIZES = 1.45
_SAME_REFERENCE = 2.5


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """How values were made, under the names that quantification.json has for it."""

    tracer: str | None
    quantity: str
    model: str
    options: dict[str, Any]
    """The values that the model used, of the options that scans must agree in."""
    estimated: tuple[str, ...] | None
    """Those of them that each scan found for itself. Releases up to 0.3 did not record this."""
    scan_end: float | None
    """In minutes from the injection."""
    reference_kind: str
    reference_ml: float | None
    pvc: str
    uncorrected: str
    segmenter: str | None = None
    """Releases up to 0.3 did not record it, and had none of their own."""

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Protocol":
        obtained = record.get("obtained")
        estimated = None
        if obtained is not None:
            estimated = tuple(name for name, how in obtained.items() if how == Obtained.ESTIMATED)
        return cls(
            **{name: record[name] for name in _PLAIN_FIELDS},
            options={name: _numbers(record.get(name)) for name in _TOLERANCES},
            estimated=estimated,
            scan_end=_numbers(record.get("scan_end")),
            reference_ml=_numbers(record["reference_ml"]),
            segmenter=record.get("segmenter"),
        )

    @property
    def record(self) -> dict[str, Any]:
        estimated = self.estimated
        return {
            **{
                name: getattr(self, name)
                for name in (*_PLAIN_FIELDS, "scan_end", "reference_ml", "segmenter")
            },
            **self.options,
            "obtained": None if estimated is None else dict.fromkeys(estimated, Obtained.ESTIMATED),
        }

    def differences(self, other: "Protocol") -> dict[str, tuple[str, str]]:
        """By what differs: how this one has it, and how the `other` has."""
        sizes = sorted((self.reference_ml or 0, other.reference_ml or 0))
        is_drawn = self.reference_kind not in (SVCA, OWN)
        alike = {
            "tracer": not (self.tracer and other.tracer) or self._ligand == other._ligand,
            "model": self.model == other.model and all(self._agrees(other, n) for n in _TOLERANCES),
            "scan length": self._is_as_long_as(other),
            "reference": self.reference_kind == other.reference_kind
            and not (is_drawn and sizes[1] > _SAME_REFERENCE * sizes[0]),
            "PVC": (self.pvc, self.uncorrected) == (other.pvc, other.uncorrected),
        }
        return {name: (self.words[name], other.words[name]) for name in alike if not alike[name]}

    def other_segmenter(self, other: "Protocol") -> str | None:
        """A sentence, if this scan's anatomy is not made as that of the `other`, the controls."""
        own, theirs = (one.segmenter or "a given segmentation" for one in (self, other))
        is_unrecorded = self.segmenter is None or other.segmenter is None
        if own == theirs or (is_unrecorded and BUILT_IN not in own + theirs):
            return None
        return (
            f"The anatomy is from {own}, and the controls' from {theirs}. Segmenters draw the "
            "cortex thicker or thinner, which moves its values by up to 10 %, and so its z scores."
        )

    @property
    def words(self) -> dict[str, str]:
        settings = [self._option_words(n) for n, value in self.options.items() if value is not None]
        kind = self.reference_kind
        references = {
            OWN: "the subject's own gray matter",
            SVCA: "SVCA",
            "blood": "arterial plasma",
        }
        return {
            "tracer": self.tracer or "not named",
            "model": f"{self.model} with {listed(settings)}" if settings else self.model,
            "scan length": f"{self.scan_end:.3g} minutes" if self.scan_end else "not recorded",
            "reference": references.get(kind, f"{kind} ({self.reference_ml or 0:.0f} mL)"),
            "PVC": f"{self.pvc}, which leaves {self.uncorrected} uncorrected",
        }

    def _option_words(self, name: str) -> str:
        option = QUANTIFY_OPTIONS[name]
        label = option.label.lower()
        if self._is_own(name):
            return f"its own {label}"
        value = " to ".join(f"{one:.3g}" for one in np.atleast_1d(self.options[name]))
        return f"{label} = {value} {option.unit}".strip()

    @property
    def _ligand(self) -> str:
        """[11C]PBR28 is PBR-28."""
        return re.sub(r"[\W_]", "", _ISOTOPE.sub("", (self.tracer or "").lower()))

    def _is_own(self, name: str) -> bool:
        """Whether it is a rate that each person has their own of. A t* is no such thing."""
        if name != "k2prime":
            return False
        return self.model != "logan" if self.estimated is None else name in self.estimated

    def _agrees(self, other: "Protocol", name: str) -> bool:
        own, theirs = self.options[name], other.options[name]
        if own is None or theirs is None:
            return own is theirs
        if self._is_own(name) or other._is_own(name):
            is_unrecorded = self.estimated is None or other.estimated is None
            return is_unrecorded or self._is_own(name) == other._is_own(name)
        return bool(np.abs(np.subtract(own, theirs)).max() <= _TOLERANCES[name])

    def _is_as_long_as(self, other: "Protocol") -> bool:
        """What follows a window does not count."""
        if not (self.scan_end and other.scan_end) or self.options["window"]:
            return True
        shorter, longer = sorted((self.scan_end, other.scan_end))
        return shorter >= _SAME_LENGTH * longer


def _numbers(value: Any) -> Any:
    return None if value is None else np.asarray(value, float).tolist()


@dataclass(frozen=True)
class Region:
    name: str
    volume_ml: float


def atlas_difference(own: Mapping[int, Region], other: Mapping[int, Region]) -> str | None:
    """Each person has a label map of their own, so an atlas is told by its names and sizes."""
    labels, theirs = (set(one) - {NORMAL_WHITE_LABEL} for one in (own, other))
    shared = sorted(labels & theirs)
    if renamed := [n for n in shared if own[n].name.lower() != other[n].name.lower()]:
        first = renamed[0]
        return f"label {first} is {own[first].name}, and not {other[first].name}"
    # Whether binding was found in a scan decides whether its tissues have a row for that.
    apart = [(dict(own) | dict(other))[n].name for n in sorted(labels ^ theirs)]
    if len(apart) > 1 and len(shared) < _SAME_LABELS * len(labels | theirs):
        return f"only one of the two has {some_of(apart, 3)}"
    sizes = np.array([(own[n].volume_ml, other[n].volume_ml) for n in shared]).reshape(-1, 2)
    ratios = np.diff(np.log(sizes[(sizes > 0).all(axis=1)]))
    if len(ratios) > 4 and np.median(np.abs(ratios - np.median(ratios))) > np.log(_SAME_SIZES):
        return "most regions of the same number have another size"
    return None


@dataclass(frozen=True, eq=False)
class Lesions:
    """All of a person's marked lesions together, each weighted by its volume."""

    values: dict[str, tuple[float, float]]
    """By 'lesion' or a zone's name: its value, and that of the same lesions' mirrors."""
    left_fraction: float
    """How much of them lies left of the midline. Releases up to 0.3 did not record it."""

    @classmethod
    def of(
        cls, lesions: Sequence[Mapping[str, str]], zones: Sequence[Mapping[str, str]], key: str
    ) -> "Lesions | None":
        marked = [row for row in lesions if row["outlined"] == "true"]
        if not marked:
            return None
        mirrors = {row["lesion"]: _number(row[key]) for row in zones if row["zone"] == MIRROR}
        parts: dict[str, list[Mapping[str, str]]] = {LESION: marked}
        for row in (row for row in zones if row["zone"] != MIRROR):
            parts.setdefault(row["zone"], []).append(row)
        values = {}
        for name, rows in parts.items():
            own = np.array([_number(row[key]) for row in rows])
            mirror = np.array([mirrors.get(row["lesion"], np.nan) for row in rows])
            # A lesion without a mirror counts only if none has one.
            if np.isfinite(own + mirror).any():
                own = np.where(np.isfinite(mirror), own, np.nan)
            values[name] = _mean_of(own, rows), _mean_of(np.where(own == own, mirror, np.nan), rows)
        on_left = np.array([_number(row.get("left_fraction")) for row in marked])
        return cls(values, _mean_of(on_left, marked))


def _mean_of(values: np.ndarray, rows: Sequence[Mapping[str, str]]) -> float:
    """Of those that are known, by the rows' volumes."""
    weights = np.isfinite(values) * [_number(row["volume_ml"]) for row in rows]
    return float(np.nan_to_num(values) @ weights / weights.sum()) if weights.any() else np.nan


@dataclass(frozen=True, eq=False)
class Measurement:
    """By label: `regions`, and their `values` with their standard errors."""

    protocol: Protocol
    regions: dict[int, Region]
    values: dict[int, tuple[float, float]]
    fingerprint: str | None
    classes: Classes | None = None
    sets: dict[str, float] = field(default_factory=dict)
    """The value of each set of regions, by its name."""
    lesions: "Lesions | None" = None

    @classmethod
    def of(
        cls,
        record: Mapping[str, Any],
        rows: Sequence[Mapping[str, Any]],
        classes: Classes | None = None,
    ) -> "Measurement":
        """From the content of quantification.json, and the rows of the regions."""
        every = {int(row["label"]): row for row in (*rows, record["normal_white"]) if row}
        key = KEYS[record["quantity"]]
        return cls(
            Protocol.of(record),
            {n: Region(row["name"], _number(row["volume_ml"])) for n, row in every.items()},
            {n: (_number(row[key]), _number(row[f"{key}_se"])) for n, row in every.items()},
            record["scan_fingerprint"],
            classes,
        )

    @classmethod
    def read(cls, folder: Path) -> "Measurement":
        if not (folder / MANIFEST).is_file():
            raise InputError("It was not quantified (--quantify).")
        with documents.opened(folder / MANIFEST, "quantification") as record:
            if not record.get("reference_kind"):
                raise InputError("An earlier version quantified it. Do that again (--overwrite).")
            if record["pvc"] is None:
                raise InputError("These are the values of a table of TACs, not of a scan.")
            rows = [
                row | {"name": text_of(row["name"])} for row in read_rows(folder / "regions.tsv")
            ]
            if "scan_end" not in record:
                record["scan_end"] = float(saved_tacs(folder)[1].frame_end[-1]) / 60
            key, tables = KEYS[record["quantity"]], (folder / f"{n}.tsv" for n in _OTHER_TABLES)
            sets, lesions, zones = (read_rows(one) if one.is_file() else [] for one in tables)
            return replace(
                cls.of(record, rows, _read_classes(folder / CLASSES_FILE)),
                sets={text_of(row["name"]): _number(row[key]) for row in sets},
                lesions=Lesions.of(lesions, zones, key),
            )

    def differences(self, protocol: Protocol, regions: Mapping[int, Region]) -> dict[str, str]:
        """By what differs from the controls, who have these: some words that say how."""
        found = {
            name: f"the {name} is {own}, where the controls have {theirs}"
            for name, (own, theirs) in self.protocol.differences(protocol).items()
        }
        if how := atlas_difference(self.regions, regions):
            found["atlas"] = f"the atlas is another than the controls': {how}"
        return found


def _read_classes(path: Path) -> Classes | None:
    if not path.is_file():
        return None
    columns = ("frame_start", "frame_end", "brain", *CLASSES)
    start, end, brain, *tacs = np.array([[float(r[c]) for c in columns] for r in read_rows(path)]).T
    return Classes(Timing(start, end - start), np.column_stack(tacs), brain)


def _number(cell: Any) -> float:
    return np.nan if cell is None else documents.number_of(cell)
