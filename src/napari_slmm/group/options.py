"""The options of a study's group level."""

from collections.abc import Sequence
from dataclasses import dataclass

from napari_slmm.core import parsing
from napari_slmm.core.errors import InputError
from napari_slmm.core.option import option, options_of, switch

# The usual one in PET studies of TSPO and of receptors, and about what gyri differ by after a warp.
USUAL_SMOOTHING = 8.0
# With these, a p of 0.05 has a standard error of 0.005.
USUAL_PERMUTATIONS = 2000
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 100, 100_000
_WIDEST_MM = 30


def _words(text: str, flag: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupOptions:
    """How a batch's scans are set against its controls."""

    controls: str | None = option(
        label="Controls",
        help="Who they are: a column of participants.tsv and its value, such as group=control.",
        takes="str",
        metavar="COLUMN=VALUE",
    )
    covariates: Sequence[str] = option(
        (),
        label="Covariates",
        help="Columns of participants.tsv or sessions.tsv that the norms and the comparisons are "
        "to allow for, such as age.",
        takes="sequence of str",
        parse=_words,
        metavar="age,sex",
    )
    sessions: Sequence[str] = option(
        (),
        label="Sessions",
        help="Their order. A person's first stands for them, and the second is the retest.",
        takes="sequence of str",
        default="by date, age or number",
        parse=_words,
        metavar="pre,post",
    )
    ipsilateral: bool = switch(
        label="Ipsilateral",
        help="Turn left and right into the lesion's side and the other, in the tables and maps.",
    )
    voxelwise: bool = switch(
        label="Voxelwise",
        help="Compare the groups' maps in MNI space, and list the clusters in which they differ.",
    )
    smoothing: float = option(
        USUAL_SMOOTHING,
        label="Smoothing",
        help="The FWHM by which the group's maps are smoothed, within gray or white matter.",
        takes="float",
        unit="mm",
        default=f"{USUAL_SMOOTHING:g}",
        parse=parsing.number,
        metavar="MM",
    )
    permutations: int = option(
        USUAL_PERMUTATIONS,
        label="Permutations",
        help="How many the voxelwise test draws.",
        takes="int",
        default=str(USUAL_PERMUTATIONS),
        parse=parsing.number,
        metavar="N",
    )

    def __post_init__(self) -> None:
        for name in ("covariates", "sessions"):
            given = getattr(self, name) or ()
            words = given.split(",") if isinstance(given, str) else map(str, given)
            object.__setattr__(self, name, tuple(words))
        if not 2 <= self.smoothing <= _WIDEST_MM:
            raise InputError(f"The smoothing is from 2 to {_WIDEST_MM} mm, not {self.smoothing:g}.")
        if not _FEWEST_PERMUTATIONS <= self.permutations <= _MOST_PERMUTATIONS:
            raise InputError(
                f"The permutations are from {_FEWEST_PERMUTATIONS} to {_MOST_PERMUTATIONS:,}, not "
                f"{self.permutations:g}."
            )
        object.__setattr__(self, "permutations", int(self.permutations))


GROUP_OPTIONS = options_of(GroupOptions)
