"""One self-contained HTML page for a result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from napari_slmm.core.grid import Grid
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.naming import subject_names
from napari_slmm.core.result import Result
from napari_slmm.core.timing import late_weights
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.summaries import weighted_sum
from napari_slmm.quantification.fitted import model_of
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.svca import CLASSES
from napari_slmm.reporting import facts, fit_plots, plots, slices, tables
from napari_slmm.reporting.borders import borders_figure, warp_figure
from napari_slmm.reporting.colours import (
    COLOUR_MAPS,
    LEAST_EXCESS_SHOWN,
    MOST_FLOW_SHOWN,
    MOST_Z_SHOWN,
)
from napari_slmm.reporting.pages import embedded, render
from napari_slmm.reporting.sheet import Panel


@dataclass(frozen=True, eq=False)
class _View:
    """Where a result's figures cut the head, and what lies under and over their maps."""

    grid: Grid
    backdrop: np.ndarray
    voxel: tuple[int, ...]
    outline: np.ndarray | None

    def of(self, panels: list[Panel], inches: float = 1.9) -> Figure:
        return slices.slice_figure(
            panels, self.grid, self.backdrop, self.voxel, self.outline, inches
        )


def _view_of(result: Result, mri: Volume | None) -> _View:
    return _View(result.grid, slices.backdrop(result, mri), slices.focus(result), result.roi)


def maps_figure(result: Result, mri: Volume | None) -> Figure:
    """Each abundance, B and the residual, side by side."""
    return _view_of(result, mri).of(_map_panels(result))


def result_page(result: Result, anatomy: Volume | None, quantities: Quantities | str) -> str:
    """`quantities` is text when there are none, and says why."""
    found = quantities if isinstance(quantities, Quantities) else None
    view = _view_of(result, anatomy)
    return render(
        "report.html",
        result=result,
        subject=subject_names(result.provenance.scan.name, result.provenance.scan.path)[0],
        quantities=found,
        checks=[*result.checks, *(found.checks if found else ())],
        unquantified=None if found else quantities,
        warnings=list(dict.fromkeys([*result.warnings, *(found.warnings if found else ())])),
        binding=embedded(view.of(_binding_panels(result, found), 2.6)),
        lesions=found and tables.lesion_table(found),
        zones=found and tables.zone_table(found),
        profiles=embedded(plots.profiles_figure(found)) if found and found.zones else None,
        most_plotted=plots.MOST_PLOTTED,
        scores=_scores_image(result, view, found),
        weights=_weights_image(result, view, found),
        regions=found and tables.region_table(found),
        sets=found and tables.set_table(found),
        fits=found and _fits(found),
        maps=embedded(view.of(_map_panels(result))),
        borders=_borders_image(result, anatomy),
        warp=result.mni and _warp_image(result.mni, anatomy, _uptake(result)),
        curves=embedded(_tacs_figure(result)),
        motion=_motion_image(result),
        backdrop=f"'{anatomy.name}'" if anatomy else "the fitted mean image",
        scan=facts.scan_facts(result),
        preparation=facts.preparation_facts(result),
        fit=facts.fit_facts(result),
        settings=facts.settings_facts(result),
    )


def quantities_page(found: Quantities, anatomy: Volume | None) -> str:
    """For a table of TACs, or a scan that was never unmixed."""
    image = warp = None
    if found.grid and found.maps:
        warp = _warp_image(
            found.mni, anatomy, Volume(found.maps[found.key], found.grid.affine, found.quantity)
        )
        inside = np.nan_to_num(found.maps[found.key]) != 0
        backdrop = anatomy.values_on(found.grid) if anatomy else inside.astype(np.float32)
        panels = _quantity_panels(found, inside)
        voxel = slices.heart(inside, found.grid)
        image = embedded(slices.slice_figure(panels, found.grid, backdrop, voxel, None, 2.6))
    regions, fits = tables.region_table(found), _fits(found)
    return render(
        "quantities.html",
        quantities=found,
        subject=subject_names(found.name, found.path)[0],
        binding=image,
        warp=warp,
        regions=regions,
        sets=tables.set_table(found),
        lesions=tables.lesion_table(found),
        zones=tables.zone_table(found),
        fits=fits,
    )


def _fits(found: Quantities) -> dict[str, Any] | None:
    """What the page shows of the model: its input, and its fit to every row."""
    if not found.has_input or len(found.timing) == 1:
        return None
    figure = plots.new_figure(11.4 if found.blood else 6, 2.8)
    if found.blood:
        fit_plots.plot_blood(figure, found.blood, found.units, is_wide=True)
    else:
        tacs = {"reference": getattr(found.model, "reference")}  # noqa: B009
        plots.plot_named_tacs(figure.subplots(), tacs, found.model.timing, found.units)
    with np.errstate(all="ignore"):
        diagram = found.model.diagram(found.model.in_time(next(iter(found.curves.values()))))
    axes = f"{diagram.y_label or found.units or 'Activity'} against {diagram.x_label}"
    return {
        "input": embedded(figure),
        "axes": axes,
        "rows": fit_plots.small_fits(found),
        "series": tables.blood_table(found.blood_series),
        "models": tables.model_table(found),
    }


def _quantity_panels(found: Quantities, inside: np.ndarray) -> list[Panel]:
    """The map of the main tissue comes first, and gives that of whole voxels its scale."""
    if not found.maps:
        return []
    name, unit = found.quantity, found.model.quantity.unit
    images = {name: found.maps[found.key]}
    if found.tissue_map is not None:
        of_tissue = np.where(found.tissue_map != 0, found.tissue_map, np.nan)
        images = {f"{name} of the main tissue": of_tissue, f"{name} of whole voxels": images[name]}
    # A lesion is a small part of the brain, and must not run off the scale.
    top = slices.upper_limit(next(iter(images.values()))[inside], 0.999)
    panels = [
        Panel(title, np.where(inside, image, np.nan), COLOUR_MAPS["dvr"], top, unit)
        for title, image in images.items()
    ]
    if (errors := found.maps.get(f"{found.key}_se")) is not None:
        style = (COLOUR_MAPS["error"], slices.upper_limit(errors[inside], 0.99), unit)
        panels.append(Panel(f"Standard error of {name}", np.where(inside, errors, np.nan), *style))
    return panels


def _uptake(result: Result) -> Volume:
    """In the scan's second half."""
    late = late_weights(result.timing, len(result.factors))
    if result.scan is not None:
        uptake = np.nan_to_num(weighted_sum(result.scan, late))
        return Volume(result.grid.from_stack(uptake), result.affine, "PET")
    model = model_of(result)
    return Volume(model.unpack(late @ model.curves @ model.blurred), result.affine, "PET as fitted")


def _binding_panels(result: Result, quantities: Quantities | None) -> list[Panel]:
    def panel(title: str, image: np.ndarray, quantity: str, unit: str) -> Panel:
        top = slices.upper_limit(image[result.mask], 0.999)
        shown = image if quantity == "activity" else np.where(result.mask, image, np.nan)
        return Panel(title, shown, COLOUR_MAPS[quantity], top, unit)

    uptake = _uptake(result)
    title, unit = f"{uptake.name}, second half", result.units or "activity"
    panels = [panel(title, uptake.data, "activity", unit)]
    panels += _quantity_panels(quantities, result.mask) if quantities else []
    if result.excess is not None:
        panels.append(panel("Excess", 100 * result.excess, "excess", "% over healthy uptake"))
        panels[-1] = replace(panels[-1], top=max(panels[-1].top, 100 * LEAST_EXCESS_SHOWN))
    if result.flow is not None:
        flow = np.where(result.flow > 0, result.flow, np.nan)
        style = (COLOUR_MAPS["flow"], MOST_FLOW_SHOWN, "ratio to the usual flow")
        panels.append(Panel("Relative flow", flow, *style))
    return panels


def _scores_image(result: Result, view: _View, found: Quantities | None) -> str | None:
    if found is None or found.z_score is None:
        return None
    shown = np.where(result.mask & (found.z_score != 0), found.z_score, np.nan)
    panel = Panel(
        "z score", shown, COLOUR_MAPS["z"], MOST_Z_SHOWN, "against the controls", -MOST_Z_SHOWN
    )
    voxel = slices.heart(np.nan_to_num(shown) ** 2, result.grid)
    return embedded(replace(view, voxel=voxel).of([panel], 2.2))


def _weights_image(result: Result, view: _View, found: Quantities | None) -> str | None:
    if found is None or found.svca_weights is None or found.reference is None:
        return None
    images = np.where(result.mask, np.moveaxis(found.svca_weights, 3, 0), np.nan)
    panels = [
        Panel(name, image, COLOUR_MAPS["error"], slices.upper_limit(image), "weight")
        for name, image in zip(CLASSES, images, strict=True)
    ]
    panels.append(slices.tissue_panel("gray", found.reference.astype(np.float32), "reference"))
    return embedded(view.of(panels))


def _map_panels(result: Result) -> list[Panel]:
    rms = np.where(result.mask, result.residual_rms, np.nan)
    residual = Panel(
        "residual RMS", rms, COLOUR_MAPS["error"], slices.upper_limit(rms), result.units or ""
    )
    return [*slices.result_panels(result), residual]


def _tacs_figure(result: Result) -> Figure:
    figure = plots.new_figure(11.4, 3.2)
    factors, objective, residuals = figure.subplots(1, 3)
    plots.plot_result_factors(factors, result)
    plots.plot_objective(objective, result.objective, result.iterations)
    residuals.hist(result.residual_rms[result.mask], 60, color="#8a8f98")
    residuals.set_xlabel(f"Residual RMS ({result.units or 'activity'})", parse_math=False)
    residuals.set_ylabel("Voxels")
    residuals.spines[["top", "right"]].set_visible(False)
    return figure


def _motion_image(result: Result) -> str | None:
    if result.motion is None:
        return None
    figure = plots.new_figure(8, 3.4)
    plots.plot_motion(figure, result.motion, result.timing)
    return embedded(figure)


def _borders_image(result: Result, mri: Volume | None) -> str | None:
    if result.segmentation is None or mri is None:
        return None
    return embedded(borders_figure(mri, result.segmentation))


def _warp_image(transform: MniTransform | None, mri: Volume | None, pet: Volume) -> str | None:
    if transform is None:
        return None
    return embedded(warp_figure(transform, ({"MRI": mri} if mri else {}) | {pet.name: pet}))
