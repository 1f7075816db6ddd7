"""What the steps have to tell: notes, warnings, and each one's check of its own fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Level = Literal["note", "warning"]

Code = Literal[
    "file",
    "settings",
    "frames",
    "motion",
    "decay",
    "registration",
    "segmentation",
    "anatomy",
    "atlas",
    "mask",
    "psf",
    "basis",
    "start",
    "unmixing",
    "binding",
    "flow",
    "blood",
    "pvc",
    "reference",
    "regions",
    "zones",
    "model",
    "norms",
    "version",
    "unrecorded",
]
"""What a finding is about. Releases up to 0.3 saved none, so theirs are 'unrecorded'."""

_CODES_OF_STEPS: dict[str, Code] = {
    "Frames": "frames",
    "Motion": "motion",
    "T1": "segmentation",
    "Segmentation": "segmentation",
    "MNI space": "segmentation",
    "Anatomy": "anatomy",
    "Coverage": "anatomy",
    "Atlas": "atlas",
    "Brain mask": "mask",
    "PSF": "psf",
    "Unmixing": "unmixing",
    "Reference": "reference",
}


class Finding(NamedTuple):
    """A note or a warning. Programs go by its code and level, since its text may change.

    Attributes
    ----------
    code : str
        What it is about, such as 'psf', 'motion' or 'reference'.
    level : {'note', 'warning'}
        A warning must be read before the result is trusted.
    text : str
        The message.

    Examples
    --------
    >>> [one.text for one in result.findings if one.code == "motion"]
    """

    code: Code
    level: Level
    text: str


class Check(NamedTuple):
    """What a step measured of its own fit to the scan.

    Attributes
    ----------
    step : str
        Such as 'Registration' or 'Brain mask'.
    finding : str
        The measure in words, with its unit.
    value : float
        The measure as a number.
    is_sound : bool
        False if it came with a warning.

    Examples
    --------
    >>> all(check.is_sound for check in result.checks)
    """

    step: str
    finding: str
    value: float
    is_sound: bool

    @property
    def record(self) -> dict[str, Any]:
        rounded = round(float(self.value), 4)
        return self._asdict() | {"value": rounded, "is_sound": bool(self.is_sound)}


def texts(findings: Iterable[Finding], level: Level) -> tuple[str, ...]:
    return tuple(one.text for one in findings if one.level == level)


def unique(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """In their order, without those whose text has come before."""
    by_text: dict[str, Finding] = {}
    for one in findings:
        by_text.setdefault(one.text, one)
    return tuple(by_text.values())


@dataclass(eq=False)
class Messages:
    """Collects the findings and checks of a run. A text that is None or empty is no finding."""

    findings: list[Finding] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)

    def add(self, code: Code, level: Level, *said: str | None) -> None:
        self.findings += [Finding(code, level, text) for text in said if text]

    def note(self, code: Code, *said: str | None) -> None:
        self.add(code, "note", *said)

    def warn(self, code: Code, *said: str | None) -> None:
        self.add(code, "warning", *said)

    def check(self, step: str, finding: str, value: float, *warnings: str | None) -> None:
        """Record a step's measure of its own fit, which is sound if there are no `warnings`."""
        self.warn(_CODES_OF_STEPS[step], *warnings)
        self.checks.append(Check(step, finding, value, not any(warnings)))

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self.findings, "warning")
