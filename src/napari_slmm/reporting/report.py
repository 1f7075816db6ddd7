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
)
from napari_slmm.reporting.figure import new_figure
from napari_slmm.reporting.pages import embedded, render
from napari_slmm.reporting.panels import (
    quantity_panel,
    quantity_panels,
    result_panel,
    tissue_panel,
    unmixed_panels,
)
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


def maps_figure(result: Result, mri: Volume | None, voxel: tuple[int, ...] | None = None) -> Figure:
    """Each abundance, B and the residual side by side, through a voxel or else the binding."""
    view = _view_of(result, mri)
    return replace(view, voxel=voxel or view.voxel).of(unmixed_panels(result))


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
        scores=_scores_image(view, found),
        weights=_weights_image(result, view, found),
        regions=found and tables.region_table(found),
        sets=found and tables.set_table(found),
        fits=found and _fits(found),
        maps=embedded(view.of(unmixed_panels(result))),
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
        panels = quantity_panels(found)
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
    figure = new_figure(11.4 if found.blood else 6, 2.8)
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


def _uptake(result: Result) -> Volume:
    """In the scan's second half."""
    late = late_weights(result.timing, len(result.factors))
    if result.scan is not None:
        uptake = np.nan_to_num(weighted_sum(result.scan, late))
        return Volume(result.grid.from_stack(uptake), result.affine, "PET")
    model = model_of(result)
    return Volume(model.unpack(late @ model.curves @ model.blurred), result.affine, "PET as fitted")


def _binding_panels(result: Result, quantities: Quantities | None) -> list[Panel]:
    uptake = _uptake(result)
    top = slices.upper_limit(uptake.data[result.mask], 0.999)
    style = (COLOUR_MAPS["activity"], top, result.units or "activity")
    return [
        Panel(f"{uptake.name}, second half", uptake.data, *style),
        *(quantity_panels(quantities) if quantities else ()),
        *(result_panel(result, name) for name in ("excess", "flow") if name in result.map_names),
    ]


def _scores_image(view: _View, found: Quantities | None) -> str | None:
    if found is None or found.z_score is None:
        return None
    panel = quantity_panel(found, "z_score")
    voxel = slices.heart(np.nan_to_num(panel.image) ** 2, view.grid)
    return embedded(replace(view, voxel=voxel).of([panel], 2.2))


def _weights_image(result: Result, view: _View, found: Quantities | None) -> str | None:
    if found is None or found.svca_weights is None or found.reference is None:
        return None
    images = np.where(result.mask, np.moveaxis(found.svca_weights, 3, 0), np.nan)
    panels = [
        Panel(name, image, COLOUR_MAPS["error"], slices.upper_limit(image), "weight")
        for name, image in zip(CLASSES, images, strict=True)
    ]
    panels.append(tissue_panel("gray", found.reference.astype(np.float32), "reference"))
    return embedded(view.of(panels))


def _tacs_figure(result: Result) -> Figure:
    figure = new_figure(11.4, 3.2)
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
    figure = new_figure(8, 3.4)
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
