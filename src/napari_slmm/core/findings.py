"""What a step measured of its own fit to the scan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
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


@dataclass(eq=False)
class Messages:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    """Sentences for the methods of a paper."""
    checks: list[Check] = field(default_factory=list)

    def check(self, step: str, finding: str, value: float, *doubts: str | None) -> None:
        """Record a step's measure of its own fit, and warn of any `doubts` about it."""
        self.warnings += filter(None, doubts)
        self.checks.append(Check(step, finding, value, not any(doubts)))
