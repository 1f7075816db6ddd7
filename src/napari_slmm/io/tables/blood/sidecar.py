"""What a blood table's sidecars, or the comments in it, say of its series."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_slmm.core.errors import InputError
from napari_slmm.core.timing import SECONDS_PER
from napari_slmm.io import files, text
from napari_slmm.io.metadata import half_life_of, stated_unit
from napari_slmm.io.tables.blood.words import Meaning, meaning_of_text
from napari_slmm.io.tables.turku import comment_fields

_AVAILABLE = {
    "plasma": "PlasmaAvail",
    "whole-blood": "WholeBloodAvail",
    "parent-fraction": "MetaboliteAvail",
}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_ABOUT_THE_SITE = re.compile("site|source|vessel|(sampl(e|ing)|blood)type|description")


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {re.sub(r"[\W_]", "", key.lower()): value for key, value in fields.items()}


class BloodSidecar:
    """A field of a column's own entry comes before that of the whole table."""

    def __init__(self, table: Path) -> None:
        self._table = table
        self._fields = _plain(comment_fields(table))
        for sidecar in files.inherited(table, ".json"):
            self._fields |= _plain(text.read_json(sidecar))

    def _entry(self, heading: str) -> dict[str, Any]:
        (key,) = _plain({heading: None})
        entry = self._fields.get(key)
        return _plain(entry) if isinstance(entry, dict) else {}

    def _get(self, heading: str, *keys: str) -> str | None:
        for fields in (self._entry(heading), self._fields):
            for value in (fields.get(key.lower()) for key in keys):
                value = value[0] if isinstance(value, list) and value else value
                if isinstance(value, str | int | float) and not text.is_missing(str(value).strip()):
                    return str(value).strip()
        return None

    def _is(self, heading: str, *keys: str) -> bool | None:
        return _TRUTH.get((self._get(heading, *keys) or "").lower())

    def number(self, heading: str, key: str) -> float | None:
        said = self._get(heading, key)
        if said is None:
            return None
        number = text.to_number(said.removesuffix("%").strip(), "," if "," in said else ".")
        if number is None:
            raise InputError(f"{key} is '{said:.40}' for {self._table}, where a number is needed.")
        return number

    def seconds(self, heading: str, key: str) -> float | None:
        number, unit = self.number(heading, key), self._get(heading, f"{key}Units", f"{key}Unit")
        return number and number * SECONDS_PER.get((unit or "").lower(), 1)

    def own_unit(self, heading: str) -> str | None:
        unit = self._entry(heading).get("units", self._entry(heading).get("unit"))
        return stated_unit(unit.strip()) if isinstance(unit, str) else None

    @property
    def activity_unit(self) -> str | None:
        return stated_unit(self._get("", "unit", "units", "activityunit", "activityunits"))

    @property
    def half_life(self) -> float | None:
        return half_life_of(self._get("", "isotope", "TracerRadionuclide") or "")

    def is_unavailable(self, holds: str) -> bool:
        return holds in _AVAILABLE and self._is("", _AVAILABLE[holds]) is False

    def meaning(self, heading: str) -> Meaning:
        described = meaning_of_text(str(self._entry(heading).get("description", "")))
        of_all = " ".join(str(v) for key, v in self._fields.items() if _ABOUT_THE_SITE.search(key))
        decay = ("DecayCorrected", "BloodDecayCorrected", "DecayCorrection")
        stated = Meaning(
            is_decay_corrected=self._is(heading, *decay),
            is_dispersion_corrected=self._is(heading, "DispersionCorrected"),
        )
        general = replace(meaning_of_text(of_all), is_metabolite_corrected=None)
        return stated.over(described).over(general)

    def free_fraction(self) -> tuple[float | None, str | None]:
        """From 0 to 1, and any warning. BIDS has it in per cent, and its drafts did not."""
        key = "PlasmaFreeFraction"
        value = self.number("", key)
        if not value:
            return None, None
        said = f"{key} is {value:g} for {self._table.name}"
        if not 0 < value <= 100:
            return None, f"{said}, which is no percentage. It was not used."
        unit = f"{self._get('', key)} {self._get('', f'{key}Units')}".lower()
        if value > 1 or "%" in unit or "percent" in unit:
            return value / 100, None
        return value, (
            f"{said}. BIDS gives it in per cent, but so low a value was taken for a fraction. "
            "State it to be sure (--free-fraction)."
        )
