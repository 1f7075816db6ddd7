"""Logan's plot against a reference tissue."""

from dataclasses import dataclass

from napari_slmm.quantification.models.families.late import LinePlot
from napari_slmm.quantification.models.families.reference import DynamicReferenceModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Logan(LinePlot, DynamicReferenceModel):
    """DVR is the slope of int(C) / C on (int(R) + R / k2') / C."""

    name, title, options = "logan", "reference Logan", ("t_star", "k2prime")
    works, labels = ("Logan 1996",), ("\u222breference / C (min)", "\u222bC / C (min)")
