"""What the `plot` methods draw, and what a notebook shows of a result."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from nibabel.affines import apply_affine

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.result import Result
from napari_slmm.core.start import Start
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.io.files import PathArgument
from napari_slmm.pipeline.inputs import VolumeArgument, as_volume, optional_volume
from napari_slmm.pipeline.load_quantities import load_recorded
from napari_slmm.quantification.fitted import Curves
from napari_slmm.quantification.quantities import Quantities, parts_of
from napari_slmm.reporting import fit_plots, panels, plots, slices, tables
from napari_slmm.reporting.colours import MASK_COLOURS, zone_colours
from napari_slmm.reporting.figure import JOURNAL_INCHES, new_figure, save_figure
from napari_slmm.reporting.mosaic import Outline, map_mosaic
from napari_slmm.reporting.pages import render
from napari_slmm.reporting.report import maps_figure

_NO_ZONES = "There are no zones here. They come with the tables of a scan that has a lesion mask."


def plot_map(
    source: HasMaps,
    name: str | None,
    mri: VolumeArgument | None,
    masks: Mapping[str, VolumeArgument] | None,
    has_zones: bool,
    plane: str,
    places: int | Sequence[float],
    limits: tuple[float, float] | None,
) -> Figure:
    """`HasMaps.plot`."""
    name, values, grid = source.named_map(name)
    if len(values.shape) != 3:
        raise InputError(f"'{name}' holds {values.shape[3]} maps, and a mosaic shows one.")
    mri = getattr(source, "mri", None) if mri is None else mri
    result, found = parts_of(source)
    like = result or Volume(values, grid.affine)
    if found and name in found.map_names:
        panel = panels.quantity_panel(found, name)
    elif result and name in result.map_names and values.dtype != bool:
        panel = panels.result_panel(result, name)
    elif isinstance(source, Start) and name in source.tissues:
        panel = panels.tissue_panel(name, values)
    else:
        panel = panels.plain_panel(name, values)
    if limits is not None:
        if len(limits) != 2 or not limits[0] < limits[1]:
            raise InputError(f"The limits are a lower and a higher value, not {limits}.")
        panel = replace(panel, bottom=limits[0], top=limits[1])
    outlines = _zones(found, grid) if has_zones else {}
    if masks is None:
        roi = result.roi if result and not has_zones else None
        masks = {} if roi is None else {"lesion mask": roi}
    for (title, mask), colour in zip(masks.items(), cycle(MASK_COLOURS)):
        volume = as_volume(mask, like, title)
        outlines[title] = Outline(replace(volume, data=volume.filled), colour)
    anatomy = _mri(result, optional_volume(mri, like, "MRI"))
    if anatomy is None and result:
        anatomy = result.volume(slices.backdrop(result, None), "mean image")
    through = apply_affine(grid.affine, slices.focus(result)) if result else None
    return map_mosaic(panel, grid, anatomy, outlines, plane, places, through)


def _zones(found: Quantities | None, grid: Grid) -> dict[str, Outline]:
    if found is None or found.zone_labels is None:
        raise InputError(_NO_ZONES)
    kinds = np.array(["", *(row["zone"] for row in found.zones)])
    return {
        kind: Outline(Volume((kinds == kind)[found.zone_labels], grid.affine), colour)
        for kind, colour in zone_colours(found.zones).items()
    }


def _mri(result: Result | None, given: Volume | None) -> Volume | None:
    """The run's own, if its file is still there."""
    if given is None and result and "mri" in result.provenance.images:
        with suppress(InputError):
            return load_recorded(result.provenance.images["mri"])
    return given


def written(figure: Figure, path: PathArgument | None, *, overwrite: bool) -> Figure:
    if path is not None:
        save_figure(figure, Path(path), overwrite=overwrite)
    return figure


def plot_abundances(result: Result, mri: VolumeArgument | None) -> Figure:
    return maps_figure(result, _mri(result, optional_volume(mri, result, "MRI")))


def plot_factors(result: Result) -> Figure:
    figure = new_figure(6, 3.6)
    plots.plot_result_factors(figure.subplots(), result)
    return figure


def plot_basis(basis: Basis) -> Figure:
    if basis.is_empty:
        raise InputError("This basis is empty: its scan showed no specific binding.")
    figure = new_figure(6, 5)
    plots.plot_basis(figure, basis, None)
    return figure


def plot_curves(curves: Curves) -> Figure:
    figure = new_figure(6, 5)
    plots.TacPlot(figure, curves)
    return figure


def plot_fit(found: Quantities, name: str | None) -> Figure:
    rows = (*found.lesions, *found.regions, *found.sets, *found.zones)
    tacs = {found.name_of(row): tac for row in rows if (tac := found.curve_of(row)) is not None}
    name = next(iter(tacs), "") if name is None else name
    if name not in tacs:
        raise InputError(f"There is no TAC '{name}', only {some_of(tacs, 30)}.")
    if len(tacs[name]) == 1:
        raise InputError("A scan of one frame has no TAC to fit.")
    figure = new_figure(JOURNAL_INCHES, 3.2)
    fit_plots.plot_fit(figure, found, name, tacs[name])
    return figure


def plot_zones(found: Quantities) -> Figure:
    if not found.zones:
        raise InputError(_NO_ZONES)
    return plots.profiles_figure(found)


def plot_blood(found: Quantities) -> Figure:
    if found.blood is None:
        raise InputError("These values were not fitted to blood, or its table is no longer there.")
    figure = new_figure(11.4, 2.8)
    fit_plots.plot_blood(figure, found.blood, found.units, is_wide=True)
    return figure


def summary_html(result: Result | None, found: Quantities | None) -> str:
    """For a notebook. The tables never come without the warnings of the result behind them."""
    result = result or (found.result if found else None)
    parts = [one for one in (result, found) if one is not None]
    shown = {}
    if found:
        shown["Lesions"], shown["Sets"] = tables.lesion_table(found), tables.set_table(found)
        shown |= {"Zones": tables.zone_table(found), "Regions": tables.region_table(found)}
    return render(
        "notebook.html",
        title=parts[0].name,
        about=found.notes[:2] if found else (),
        warnings=list(dict.fromkeys(warning for one in parts for warning in one.warnings)),
        checks=[check for one in parts for check in one.checks],
        tables={title: rows for title, rows in shown.items() if len(rows) > 1},
        result=None if found else result,
        maps=[name for one in parts[-1:] for name in one.map_names],
    )
