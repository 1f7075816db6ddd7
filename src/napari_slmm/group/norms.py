"""Normative data from a study's controls, their covariates, and a scan's z scores."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError
from napari_slmm.core.table import Table
from napari_slmm.core.version import __version__
from napari_slmm.core.wording import listed
from napari_slmm.group.measurement import Measurement, Protocol, Region
from napari_slmm.group.regression import Regression
from napari_slmm.io import atomic
from napari_slmm.io.saved import documents
from napari_slmm.io.text import clean, is_missing, to_number
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.quantification.svca import CLASSES, Classes

# BIDS has the oldest as 89+, and DICOM an age as 038Y.
_UNIT = re.compile(r"(?<=\d)\+?\s*(y|yo|yrs?|years?( old)?|kg)?$", re.IGNORECASE)
_IN_OTHER_UNIT = re.compile(r"[\d.,]+\s*[a-z]+")
# BIDS lets these be written by their first letter.
_SPELT_OUT = {
    "sex": ("female", "male", "other"),
    "gender": ("female", "male", "other"),
    "handedness": ("ambidextrous", "left", "right"),
}


def is_known(value: Any) -> bool:
    return value is not None and not is_missing(clean(str(value)))


def as_number(value: Any) -> float | None:
    text = _UNIT.sub("", clean(str(value)))
    return to_number(text, "," if "," in text else ".")


def is_numeric(values: Sequence[Any]) -> bool:
    known = [as_number(value) is not None for value in values if is_known(value)]
    return 2 * sum(known) > len(known)


@dataclass(frozen=True)
class Covariate:
    """A category has `levels`, and a number the `span` of the controls'.

    Each of its columns in the regression is taken less its `centre`.
    """

    name: str
    centre: Sequence[float]
    levels: Sequence[str] | None = None
    span: Sequence[float] | None = None

    @classmethod
    def of(cls, name: str, values: Sequence[Any]) -> "Covariate":
        """From the controls' values."""
        if is_numeric(values):
            known = [n for n in map(as_number, values) if n is not None]
            found = cls(name, [float(np.mean(known))], span=[min(known), max(known)])
            varies = min(known) < max(known)
        else:
            words = [_word(value) for value in values if is_known(value)]
            if _word(name) == "age" and (odd := list(filter(_IN_OTHER_UNIT.fullmatch, words))):
                raise InputError(f"The age must be in years, not such as '{odd[0]}'.")
            meanings = [_meaning(name, word) for word in words]
            kinds = sorted(set(meanings))
            levels = [words[meanings.index(kind)] for kind in kinds]
            found = cls(name, [meanings.count(kind) / len(words) for kind in kinds[1:]], levels)
            varies = len(levels) > 1
        if not varies:
            raise InputError(f"The controls do not differ in {name}, so it cannot be a covariate.")
        return found

    def columns(self, value: Any) -> np.ndarray:
        if not is_known(value):
            raise InputError(f"The norms depend on {self.name}, which is not given.")
        if self.levels is None:
            number = as_number(value)
            if number is None:
                raise InputError(f"The {self.name} must be a number, not '{value}'.")
            return number - np.array(self.centre)
        meaning = _meaning(self.name, _word(value))
        alike = [level for level in self.levels if _meaning(self.name, level) == meaning]
        if not alike:
            raise InputError(
                f"No control has the {self.name} '{value}', only {listed(self.levels)}."
            )
        # Norms of releases up to 0.3 may have two spellings as two levels.
        level = _word(value) if _word(value) in alike else alike[0]
        return np.equal(self.levels[1:], level) - np.array(self.centre)

    def warning(self, value: Any) -> str | None:
        if self.span is None or (number := as_number(value)) is None:
            return None
        low, high = self.span
        if low - (high - low) / 2 <= number <= high + (high - low) / 2:
            return None
        return (
            f"The {self.name} of {number:g} lies far outside the controls' {low:g} to {high:g}, so "
            "the z scores rest on a line that they do not bear out."
        )


def value_of(given: Mapping[str, Any], name: str) -> Any:
    return next((value for key, value in given.items() if _word(key) == _word(name)), None)


def design_row(covariates: Sequence[Covariate], given: Mapping[str, Any]) -> np.ndarray:
    """1, and then each covariate's columns."""
    return np.concatenate([[1.0], *(one.columns(value_of(given, one.name)) for one in covariates)])


def _word(value: Any) -> str:
    return clean(str(value)).lower()


def _meaning(name: str, word: str) -> str:
    return next((one for one in _SPELT_OUT.get(_word(name), ()) if one[0] == word), word)


FILE = "norms.json"
# Two give a spread, and one is left out for its own score.
FEWEST_CONTROLS = 3
Given = Mapping[str, Any]
"""A person's covariates, by name."""


@dataclass(frozen=True, eq=False, repr=False)
class Norms:
    """Normative data: what each region's value is in healthy controls.

    Attributes
    ----------
    regions : tuple of dict
        A row for each region, with its `mean` and `sd` in the unit of the quantity, and its
        `slopes` on the covariates.
    protocol : Protocol
        The tracer, model, scan length, reference and PVC, in which a scan must agree with
        them.
    scans : tuple of str
        The fingerprints of the controls' scans.

    Examples
    --------
    >>> slmm.learn_norms(folders).save("norms.json")
    """

    protocol: Protocol
    atlas: dict[int, Region]
    covariates: tuple[Covariate, ...]
    regression: Regression
    classes: Classes | None
    scans: tuple[str | None, ...]
    source: str | None = None

    def __repr__(self) -> str:
        return f"<Norms: {len(self.scans)} controls, {len(self.atlas)} region(s)>"

    @classmethod
    def of(
        cls,
        controls: Sequence[Measurement],
        given: Sequence[Given],
        covariates: Sequence[Covariate],
    ) -> "Norms":
        """From one scan of each control, all alike."""
        needed = FEWEST_CONTROLS + sum(len(one.centre) for one in covariates)
        if len(controls) < needed:
            with_them = " with these covariates" if covariates else ""
            raise InputError(
                f"Too few controls: there are {len(controls)}, and norms{with_them} need at least "
                f"{needed}."
            )
        found: dict[int, list[Region]] = {}
        for control in controls:
            for label, region in control.regions.items():
                found.setdefault(label, []).append(region)
        atlas = {
            label: Region(own[0].name, float(np.median([one.volume_ml for one in own])))
            for label, own in found.items()
        }
        design = np.array([design_row(covariates, one) for one in given])
        if np.linalg.matrix_rank(design) < design.shape[1]:
            raise InputError("Among the controls, one covariate follows from the others. Drop it.")
        classes = [one.classes for one in controls if one.classes]
        size = float(np.median([one.protocol.reference_ml or 0 for one in controls])) or None
        tracer = next((one.protocol.tracer for one in controls if one.protocol.tracer), None)
        end = float(np.median([one.protocol.scan_end or 0 for one in controls])) or None
        return cls(
            replace(controls[0].protocol, reference_ml=size, tracer=tracer, scan_end=end),
            atlas,
            tuple(covariates),
            _regression(atlas, controls, design),
            Classes.mean_of(classes) if classes else None,
            tuple(one.fingerprint for one in controls),
        )

    def refitted(self, controls: Sequence[Measurement], given: Sequence[Given]) -> "Norms":
        """On some of the controls."""
        design = np.array([design_row(self.covariates, one) for one in given])
        return replace(self, regression=_regression(self.atlas, controls, design))

    @property
    def has_atlas(self) -> bool:
        """Without one, the controls' tables had a row for each tissue."""
        return "gray" not in {region.name for region in self.atlas.values()}

    @property
    def regions(self) -> Table:
        """A row for each. `mean` is at the controls' mean covariates."""
        fit = self.regression
        columns = {"mean": fit.coefficients[:, 0], "slopes": fit.coefficients[:, 1:]}
        columns |= {one.name: getattr(fit, one.name) for one in fields(fit)}
        del columns["coefficients"]
        return Table(
            {"label": label, **asdict(region)} | {k: v[row].tolist() for k, v in columns.items()}
            for row, (label, region) in enumerate(self.atlas.items())
        )

    def z_scores(self, scan: Measurement, given: Given) -> dict[int, float]:
        values, errors = _table(self.atlas, [scan])[:, 0]
        scores = self.regression.z_scores(values, errors, design_row(self.covariates, given))
        return dict(zip(self.atlas, scores.tolist(), strict=True))

    def warnings(self, given: Given) -> list[str]:
        return [text for one in self.covariates if (text := one.warning(value_of(given, one.name)))]

    def to_json(self) -> str:
        classes = self.classes and {
            **documents.timing_fields(self.classes.timing),
            **self.classes.named_curves,
        }
        content = {
            "package_version": __version__,
            **self.protocol.record,
            "controls": len(self.scans),
            "covariates": [asdict(one) for one in self.covariates],
            "regions": documents.without_nan(self.regions),
            "classes": classes,
            "scans": self.scans,
        }
        return documents.to_json("norms", content)

    @documented
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the normative data as JSON.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The file.
        """
        return atomic.write_text(Path(path), self.to_json(), overwrite=overwrite)


def load_norms(path: str | PathLike[str]) -> Norms:
    """Open saved normative data.

    Parameters
    ----------
    path : path
        A norms.json, or the folder that holds one.

    Returns
    -------
    Norms
        For the `norms` of `quantify`.

    Examples
    --------
    >>> slmm.load_norms("derivatives/slmm").regions[0]
    """
    path = Path(path) / FILE if Path(path).is_dir() else Path(path)
    with documents.opened(path, "norms") as document:
        rows, classes = document["regions"], document["classes"]
        covariates = tuple(Covariate(**one) for one in document["covariates"])
        width = 1 + sum(len(one.centre) for one in covariates)

        def column(name: str, *shape: int) -> np.ndarray:
            return np.array([row[name] for row in rows], float).reshape(len(rows), *shape)

        regression = Regression(
            coefficients=np.column_stack([column("mean"), column("slopes", width - 1)]),
            inverse=column("inverse", width, width),
            **{name: column(name) for name in ("count", "sd", "spread", "freedom", "noise")},
        )
        atlas = {int(r["label"]): Region(str(r["name"]), float(r["volume_ml"])) for r in rows}
        if len(atlas) != len(rows) or (regression.spread <= 0).any():
            raise InputError("Its regions are damaged: a label is there twice, or has no spread.")
        # Format version 1 has the scans' length only in the frames of its classes.
        if "scan_end" not in document and classes:
            document["scan_end"] = float(_classes(classes).timing.frame_end[-1]) / 60
        return Norms(
            Protocol.of(document),
            atlas,
            covariates,
            regression,
            classes and _classes(classes),
            tuple(document["scans"]),
            str(path.absolute()),
        )


def _classes(document: dict[str, Any]) -> Classes:
    timing = documents.timing_of(document)
    tacs = np.array([document[name] for name in (*CLASSES, "brain")], float).T
    if timing is None or len(tacs) != len(timing) or not np.isfinite(tacs).all():
        raise InputError("Its classes do not have a value for each of their frames.")
    return Classes(timing, tacs[:, :-1], tacs[:, -1])


def _table(atlas: Mapping[int, Region], scans: Sequence[Measurement]) -> np.ndarray:
    """(2, n, R): the values, and their errors."""
    table = [[scan.values.get(label, (np.nan, np.nan)) for label in atlas] for scan in scans]
    return np.moveaxis(np.array(table, float), 2, 0)


def _regression(
    atlas: Mapping[int, Region], controls: Sequence[Measurement], design: np.ndarray
) -> Regression:
    values, errors = _table(atlas, controls)
    return Regression.of(
        values, errors, design, ~np.isin(list(atlas), list(outside_the_brain(atlas)))
    )
