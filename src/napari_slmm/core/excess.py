"""A patch's excess over healthy uptake: its test, and the confidence interval of that same test."""

from dataclasses import dataclass
from math import hypot, sqrt
from statistics import NormalDist


def sds_for(false_call_rate: float) -> float:
    """The z for a patch as a whole. It gets half of the rate, so 5 % gives the 95 % interval."""
    return -NormalDist().inv_cdf(false_call_rate / 2)


@dataclass(frozen=True)
class Excess:
    """`value` is the late uptake over the healthy one, less one.

    `healthy_sd` is its SD if the patch does not bind. If it does, the blur makes the fraction
    `relative_sd` of the true excess uncertain as well.
    """

    value: float
    healthy_sd: float
    relative_sd: float

    @property
    def standard_error(self) -> float:
        return hypot(self.healthy_sd, self.relative_sd * self.value)

    def binds(self, sds: float) -> bool:
        return self.value > sds * self.healthy_sd

    def interval(self, sds: float) -> tuple[float, float]:
        """The true values from which `value` lies within so many of their own SDs.

        So it lies above zero exactly if the patch `binds`.
        """
        # With an uncertainty as large as the excess itself, it would have no upper end.
        lead = max(1 - (sds * self.relative_sd) ** 2, 0.1)
        half = sqrt((1 - lead) * self.value**2 + lead * (sds * self.healthy_sd) ** 2)
        return (self.value - half) / lead, (self.value + half) / lead
