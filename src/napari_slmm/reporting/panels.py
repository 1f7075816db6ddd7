"""How each map is shown in a figure: its title, its colours, their limits and their unit."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgba

from napari_slmm.core.result import Result
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.reporting.colours import (
    COLOUR_MAPS,
    LEAST_EXCESS_SHOWN,
    LEAST_SPECIFIC_SHOWN,
    MOST_FLOW_SHOWN,
    MOST_Z_SHOWN,
    tissue_colour,
)
from napari_slmm.reporting.sheet import Panel
from napari_slmm.reporting.slices import upper_limit


def tissue_panel(tissue: str, image: np.ndarray, title: str | None = None) -> Panel:
    ends = [to_rgba(tissue_colour(tissue), alpha) for alpha in (0, 1)]
    colours = LinearSegmentedColormap.from_list(tissue, ends)
    return Panel(title or tissue, image, colours, unit="fraction of the voxel")


def plain_panel(title: str, image: np.ndarray) -> Panel:
    """For a map of which nothing is known. It is clear at 0."""
    shown = np.where(image != 0, image, np.nan)
    top = upper_limit(np.abs(shown), 0.999)
    if np.nanmin(shown, initial=0) < -0.5 * top:
        return Panel(title, shown, COLOUR_MAPS["z"], top, bottom=-top)
    return Panel(title, shown, COLOUR_MAPS["dvr"], top)


def result_panel(result: Result, name: str) -> Panel:
    image = result.named_map(name)[1]
    shown = np.where(result.mask, image, np.nan)
    if name in result.tissues:
        return tissue_panel(name, image)
    if _is_component(name):
        shown = np.where(result.abundance("specific") > LEAST_SPECIFIC_SHOWN, image, np.nan)
        colours = COLOUR_MAPS["variability"]
        return Panel(f"variability {name[1:]}", shown, colours, upper_limit(shown), "B")
    if name == "excess":
        top = 100 * max(upper_limit(shown, 0.999), LEAST_EXCESS_SHOWN)
        return Panel("Excess", 100 * shown, COLOUR_MAPS["excess"], top, "% over healthy uptake")
    if name == "flow":
        style = (COLOUR_MAPS["flow"], MOST_FLOW_SHOWN, "ratio to the usual flow")
        return Panel("Relative flow", np.where(image > 0, image, np.nan), *style)
    if name == "residual_rms":
        style = (COLOUR_MAPS["error"], upper_limit(shown), result.units or "")
        return Panel("residual RMS", shown, *style)
    return plain_panel(name, image)


def unmixed_panels(result: Result) -> list[Panel]:
    """Each abundance, B and the residual, as the paper shows them."""
    names = [*result.tissues, *filter(_is_component, result.map_names), "residual_rms"]
    return [result_panel(result, name) for name in names]


def _is_component(name: str) -> bool:
    return name[0] == "b" and name[1:].isdecimal()


def quantity_panel(found: Quantities, name: str) -> Panel:
    """The map of the main tissue gives that of whole voxels its scale."""
    image, quantity, unit = found.named_map(name)[1], found.quantity, found.model.quantity.unit
    shown, (key, _, ending) = np.where(image != 0, image, np.nan), name.partition("_")
    if name == "z_score":
        style = (COLOUR_MAPS["z"], MOST_Z_SHOWN, "against the controls", -MOST_Z_SHOWN)
        return Panel("z score", shown, *style)
    if key not in (found.key, "suvr"):
        return plain_panel(name.upper() if name in ("bpnd", "r1") else name, image)
    if ending == "se":
        title = f"Standard error of {quantity}"
        return Panel(title, shown, COLOUR_MAPS["error"], upper_limit(shown), unit)
    # A lesion is a small part of the brain, and must not run off the scale.
    top = upper_limit(image if found.tissue_map is None else found.tissue_map, 0.999)
    if found.tissue_map is not None:
        quantity += " of the main tissue" if ending == "tissue" else " of whole voxels"
    return Panel(quantity, shown, COLOUR_MAPS["dvr"], top, unit)


def quantity_panels(found: Quantities) -> list[Panel]:
    """The map of the main tissue, that of whole voxels, and its error."""
    names = (found.key + ending for ending in ("_tissue", "", "_se"))
    return [quantity_panel(found, name) for name in names if name in found.map_names]
