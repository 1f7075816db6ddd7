"""Ichise's multilinear analysis, which noise biases less than it does Logan's plot."""

from dataclasses import dataclass

from napari_slmm.quantification.models.families.late import Multilinear
from napari_slmm.quantification.models.families.plasma import PlasmaModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Ma1(Multilinear, PlasmaModel):
    name, title, options = "ma1", "MA1", ("t_star", "delay", "blood_volume")
    works = ("Ichise 2002",)

    @classmethod
    def in_place_of(cls, other: PlasmaModel) -> "Ma1":
        start = other.timing.frame_start / 60
        t_star = min(cls.usual_share * other.timing.frame_end[-1] / 60, start[-3])
        inputs = ("timing", "blood", "blood_errors", "delay")
        return cls(t_star=t_star, **{name: getattr(other, name) for name in inputs})
