"""One scan's regional values, and what must be alike for two scans' values to compare."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import Timing
from napari_slmm.core.wording import some_of
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.documents import read_rows
from napari_slmm.io.saved.result_folder import CLASSES_FILE
from napari_slmm.kinetics.base import KEYS
from napari_slmm.quantification.files import MANIFEST
from napari_slmm.quantification.svca import CLASSES, Classes
from napari_slmm.quantification.zones import NORMAL_WHITE_LABEL

_ISOTOPE = re.compile(r"(?<![a-z\d])(11c|c-?11|18f|f-?18|15o|o-?15|68ga|ga-?68)")
# In minutes: frames that differ move t* or a window by up to this much.
_SAME_MINUTES = 5.0
_SAME_LABELS = 0.8
# As factors: how far most regions, and a reference, may differ in size between two people.
_SAME_SIZES, _SAME_REFERENCE = 1.45, 2.5


@dataclass(frozen=True)
class Protocol:
    """How values were made, under the names that quantification.json has for it."""

    tracer: str | None
    quantity: str
    model: str
    t_star: float | None
    window: Sequence[float] | None
    k2prime: float | None
    reference_kind: str
    reference_ml: float | None
    pvc: str
    uncorrected: str
    blood_volume: float | None = None

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Protocol":
        record = {"blood_volume": None, **record}
        given = {field.name: record[field.name] for field in fields(cls)}
        for name in ("t_star", "k2prime", "reference_ml"):
            given[name] = None if given[name] is None else float(given[name])
        given["window"] = given["window"] and [float(end) for end in given["window"]]
        return cls(**given)

    def differences(self, other: "Protocol") -> dict[str, tuple[str, str]]:
        """By what differs: how this one has it, and how the `other` has."""
        sizes = sorted((self.reference_ml or 0, other.reference_ml or 0))
        is_drawn = self.reference_kind not in ("svca", "own")
        alike = {
            "tracer": not (self.tracer and other.tracer) or self._ligand == other._ligand,
            "model": self._has_model_of(other),
            "reference": self.reference_kind == other.reference_kind
            and not (is_drawn and sizes[1] > _SAME_REFERENCE * sizes[0]),
            "correction": (self.pvc, self.uncorrected) == (other.pvc, other.uncorrected),
        }
        return {name: (self.words[name], other.words[name]) for name in alike if not alike[name]}

    @property
    def words(self) -> dict[str, str]:
        model = [self.model]
        if self.t_star is not None:
            model.append(f"from {self.t_star:.3g} minutes")
        if self.window:
            model.append("over {:.3g} to {:.3g} minutes".format(*self.window))
        if self._stated_k2prime:
            model.append(f"with k2' = {self.k2prime:.3g}")
        if self.blood_volume is not None:
            model.append(f"with a blood volume of {self.blood_volume:g}")
        kind = self.reference_kind
        return {
            "tracer": self.tracer or "not named",
            "model": " ".join(model),
            "reference": {
                "own": "the subject's own gray matter",
                "svca": "SVCA",
                "blood": "arterial plasma",
            }.get(kind, f"{kind} ({self.reference_ml or 0:.0f} mL)"),
            "correction": f"{self.pvc}, which leaves {self.uncorrected} uncorrected",
        }

    @property
    def _ligand(self) -> str:
        """[11C]PBR28 is PBR-28."""
        return re.sub(r"[\W_]", "", _ISOTOPE.sub("", (self.tracer or "").lower()))

    @property
    def _stated_k2prime(self) -> bool:
        """SRTM2 finds its own in each scan."""
        return self.model == "logan" and self.k2prime is not None

    def _has_model_of(self, other: "Protocol") -> bool:
        if (self.model, self._stated_k2prime) != (other.model, other._stated_k2prime):
            return False
        if self.blood_volume != other.blood_volume:
            return False
        own, theirs = (np.array(one.window or [one.t_star or 0]) for one in (self, other))
        return bool(np.abs(own - theirs).max() <= _SAME_MINUTES)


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
class Measurement:
    """By label: `regions`, and their `values` with their standard errors."""

    protocol: Protocol
    regions: dict[int, Region]
    values: dict[int, tuple[float, float]]
    fingerprint: str | None
    classes: Classes | None = None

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
            if "reference_kind" not in record:
                raise InputError("An earlier version quantified it. Do that again (--overwrite).")
            if record["pvc"] is None:
                raise InputError("These are the values of a table of curves, not of a scan.")
            rows = [
                row | {"name": documents.text_of(row["name"])}
                for row in read_rows(folder / "regions.tsv")
            ]
            return cls.of(record, rows, _read_classes(folder / CLASSES_FILE))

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
    start, end, brain, *curves = np.array(
        [[float(r[c]) for c in columns] for r in read_rows(path)]
    ).T
    return Classes(Timing(start, end - start), np.column_stack(curves), brain)


def _number(cell: Any) -> float:
    return np.nan if cell in (None, "n/a") else float(cell)
