"""What a step measured of its own fit to the scan."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Check(NamedTuple):
    """`finding` says in words what `value` is. One that is not sound comes with a warning."""

    step: str
    finding: str
    value: float
    is_sound: bool

    @property
    def record(self) -> dict[str, Any]:
        return self._asdict() | {
            "value": round(float(self.value), 4),
            "is_sound": bool(self.is_sound),
        }


def checks_in(records: Iterable[Mapping[str, Any]]) -> list[Check]:
    return [Check(*(record[name] for name in Check._fields)) for record in records]
