"""Logan's plot against the plasma."""

from dataclasses import dataclass

from napari_slmm.quantification.models.families.late import LinePlot
from napari_slmm.quantification.models.families.plasma import PlasmaModel


@dataclass(frozen=True, eq=False, kw_only=True)
class LoganPlasma(LinePlot, PlasmaModel):
    """VT is the slope of int(C) / C on int(Cp) / C."""

    name, title, options = "logan-plasma", "Logan's plot", ("t_star", "delay", "blood_volume")
    works, labels = ("Logan 1990",), ("\u222bplasma / C (min)", "\u222bC / C (min)")
