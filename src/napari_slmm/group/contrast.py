"""Two groups of people that are set against each other, with their covariates."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.wording import some_of
from napari_slmm.group.differences import Difference, between
from napari_slmm.group.members import Member
from napari_slmm.group.norms import Covariate, as_number, is_known, is_numeric


@dataclass(frozen=True, eq=False)
class Contrast:
    """`is_own` (n,) marks the first group among the `members`. `covariates` are (n, c)."""

    members: list[Member]
    is_own: np.ndarray
    covariates: np.ndarray
    lacking: list[Member]
    """Those of the first group who lack a covariate, and are no members."""

    @classmethod
    def of(
        cls, own: Sequence[Member], others: Sequence[Member], names: Sequence[str]
    ) -> "Contrast":
        members = with_covariates([*own, *others], names)
        columns = [np.zeros((len(members), 0))]
        for name in names:
            values = [one.given[name] for one in members]
            # It cannot explain a difference among people who all have the same.
            with suppress(InputError):
                covariate = Covariate.of(name, values)
                columns.append(np.array([covariate.columns(value) for value in values]))
        is_own = np.array([one in own for one in members], bool)
        return cls(members, is_own, np.hstack(columns), [m for m in own if m not in members])

    def difference(self, values: Sequence[float] | np.ndarray) -> Difference:
        return between(np.array(values, float), self.is_own, self.covariates)

    def among(self, is_kept: np.ndarray) -> "Contrast":
        members = [one for one, keeps in zip(self.members, is_kept, strict=True) if keeps]
        return Contrast(members, self.is_own[is_kept], self.covariates[is_kept], self.lacking)

    @property
    def is_confounded(self) -> bool:
        """Whether the covariates alone tell the groups apart."""
        others = np.column_stack([np.ones(len(self.members)), self.covariates])
        with_group = np.column_stack([others, self.is_own])
        return bool(np.linalg.matrix_rank(with_group) == np.linalg.matrix_rank(others))

    def warnings(self, group: str) -> list[str]:
        found = []
        if self.lacking:
            people = some_of((f"sub-{one.participant}" for one in self.lacking), 30)
            found.append(f"Without a covariate, and so in no comparison of groups: {people}.")
        if self.is_own.any() and self.is_confounded:
            found.append(
                f"The covariates alone tell '{group}' from the controls, so the two cannot be "
                "compared given them."
            )
        return found


def with_covariates(members: Sequence[Member], names: Sequence[str]) -> list[Member]:
    """Those who have every one."""
    numeric = [name for name in names if is_numeric([one.given.get(name) for one in members])]
    return [
        one
        for one in members
        if all(is_known(one.given.get(name)) for name in names)
        and all(as_number(one.given[name]) is not None for name in numeric)
    ]
