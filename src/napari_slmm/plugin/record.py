"""All that is known of one subject. Docks keep none of it: they show this, and change it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from napari_slmm.core.result import Result
from napari_slmm.plugin.steps import Step

if TYPE_CHECKING:
    from napari_slmm.pipeline.compare import Comparison
    from napari_slmm.quantification.quantities import Quantities

Role = Literal[
    "scan",
    "mri",
    "roi",
    "anatomy",
    "atlas",
    "gray",
    "white",
    "specific",
    "blood",
    "mask",
    "reference",
]
ROLE_NAMES: dict[Role, str] = {
    "scan": "PET scan",
    "mri": "MRI",
    "roi": "lesion",
    "anatomy": "MRI labels",
    "atlas": "atlas",
    "gray": "gray map",
    "white": "white map",
    "specific": "specific map",
    "blood": "blood map",
    "mask": "brain mask",
    "reference": "reference region",
}
Stamps = dict[str, Any]
"""The state of each input of a step, by the words that name it to the user."""
OWN_REFERENCE = "the subject's own gray matter"


@dataclass(slots=True)
class Choices:
    """As they stand in the forms. Empty text leaves a choice to the program."""

    dose: str = ""
    weight: str = ""
    realigns: bool = True
    registers: bool = True
    segments: bool = True
    mni: bool = False

    roi_labels: str = ""
    mask_labels: str = ""
    fwhm: str = ""
    preset: str = "auto"
    method: str = "slmm"
    settings: dict[str, Any] = field(default_factory=dict)
    use_basis: bool = False
    use_start: bool = False

    tables: dict[str, str] = field(default_factory=lambda: {"pvc": "slmm"})
    """By the names of `QuantifyOptions`. The `reference` is a keyword, or labels."""

    def get(self, name: str) -> Any:
        return getattr(self, name) if hasattr(self, name) else self.tables.get(name, "")

    def set(self, name: str, value: Any) -> None:
        if hasattr(self, name):
            setattr(self, name, value)
        else:
            self.tables[name] = value


@dataclass(eq=False, slots=True)
class Tables:
    """`step` is the call that gives them, for a script, unless a script added them."""

    quantities: "Quantities"
    step: Step | None
    made_from: Stamps
    layers: list[Any]


@dataclass(eq=False, slots=True)
class Run:
    """What goes with a result. Nothing is known of the inputs of one that a script added."""

    made_from: Stamps = field(default_factory=dict)
    tables: Tables | None = None


@dataclass(eq=False, slots=True)
class Record:
    choices: Choices = field(default_factory=Choices)
    chosen: dict[Role, Any] = field(default_factory=dict)
    """The layers, or None, that the user has given a role. The other roles go by content."""
    corrected: list[Any] = field(default_factory=list)
    """The layers whose content has misled, and is no longer asked."""
    prepared: dict[str, Step] = field(default_factory=dict)
    basis: Step | None = None
    start: Step | None = None
    result: Result | None = None
    """The one that was made or chosen last."""
    runs: dict[Result, Run] = field(default_factory=dict)
    static: Run | None = None
    """The analysis of a static scan, which has tables and no result."""
    compared_with: Any = None
    comparisons: dict[str, "Comparison"] = field(default_factory=dict)
    warnings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By the step that gave them, which alone replaces them. Results and tables have their own."""
