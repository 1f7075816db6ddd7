"""Results, and what follows from them, as napari's layer data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_slmm.core.result import Result
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.display import geometry
from napari_slmm.plugin.display.layers import (
    LayerData,
    Style,
    activity_style,
    bright_end,
    diverging_style,
    image_layer,
    quantity_style,
    tissue_style,
    volume_layer,
)
from napari_slmm.plugin.display.origin import KEY, SEGMENTATION, STATIC, Origin
from napari_slmm.preparation.mri.segmentations import outside_the_brain
from napari_slmm.quantification.fitted import Series, model_of
from napari_slmm.quantification.rows import painted
from napari_slmm.quantification.svca import CLASSES
from napari_slmm.reporting.colours import (
    LEAST_EXCESS_SHOWN,
    LEAST_SPECIFIC_SHOWN,
    MOST_FLOW_SHOWN,
    MOST_Z_SHOWN,
    tissue_colour,
    zone_colours,
)

if TYPE_CHECKING:
    from napari_slmm.pipeline.derive import Derived
    from napari_slmm.quantification.quantities import Quantities

# Zero is drawn clear, so the lowest binding is shown as this instead.
_JUST_ABOVE_ZERO = np.float32(1e-7)


def map_layer(
    source: "Result | Quantities", image: np.ndarray, name: str, role: str, style: Style | None
) -> LayerData:
    grid, result = source.grid, source if isinstance(source, Result) else source.result
    assert grid is not None
    volume = Volume(image, grid.affine, f"{role} ({name})" if name else role, space=grid.space)
    return volume_layer(volume, style, tilt=geometry.tilt_of(grid), result=result, role=role)


def result_layers(result: Result, name: str) -> list[LayerData]:
    """From the bottom up. The residual series needs the scan."""
    noise, units = bright_end(result.residual_rms, 0.99), result.units or "activity"
    layers = []
    if result.scan is not None:
        residual = model_of(result).residual(result.scan.data)
        style = replace(diverging_style(2 * noise, units), visible=False)
        layers.append(_series_layer(result, residual, name, "residual", style))
    maps = [
        ("residual RMS", result.residual_rms, quantity_style("error", noise, units, visible=False))
    ]
    if result.flow is not None:
        style = quantity_style("flow", MOST_FLOW_SHOWN, "ratio to the usual flow", visible=False)
        maps.append(("relative flow", result.flow, style))
    if result.excess is not None:
        top = max(bright_end(result.excess), LEAST_EXCESS_SHOWN)
        style = quantity_style("excess", top, "over healthy uptake", visible=False)
        maps.append(("excess", result.excess, style))
    for tissue in reversed(result.tissues):
        maps.append((tissue, result.abundance(tissue), tissue_style(tissue)))
    # B lies just where the specific abundance does, and would hide it.
    maps += [(role, image, replace(style, visible=False)) for role, image, style in _of_b(result)]
    layers += [map_layer(result, image, name, role, style) for role, image, style in maps]
    if result.segmentation is not None:
        labels = replace(result.segmentation, name=f"{SEGMENTATION} ({name})")
        layers.insert(0, borders_layer(labels, geometry.tilt_of(result.grid), result))
        layers[0][1].update(visible=False)
    return layers


def _of_b(result: Result) -> Iterator[tuple[str, np.ndarray, Style]]:
    binds = result.abundance("specific") > LEAST_SPECIFIC_SHOWN
    for number, image in enumerate(() if result.variability is None else result.variability.T, 1):
        shown = np.maximum(image.T, binds * _JUST_ABOVE_ZERO)
        style = quantity_style("variability", bright_end(image, 0.99), "B")
        yield f"variability {number}", shown, style


def unmixed_maps(result: Result) -> dict[str, LayerData]:
    """Each abundance, B and the residual, each to be seen alone over the anatomy."""
    maps = [
        (one, result.abundance(one), tissue_style(one, is_alone=True)) for one in result.tissues
    ]
    noise, units = bright_end(result.residual_rms, 0.99), result.units or "activity"
    residual = ("residual RMS", result.residual_rms, quantity_style("error", noise, units))
    return {
        role: map_layer(result, image, "", role, style)
        for role, image, style in (*maps, *_of_b(result), residual)
    }


def borders_layer(labels: Volume, tilt: np.ndarray, result: Result | None = None) -> LayerData:
    """Of a segmentation, which the scene draws as contours."""
    data = volume_layer(labels, tilt=tilt, result=result, role=SEGMENTATION)
    data[1].update(opacity=0.8)
    return data


def derived_layers(derived: "Derived", name: str) -> list[LayerData]:
    result = derived.result
    top = max(bright_end(derived.corrected[..., frame]) for frame in (len(result.factors) // 2, -1))
    labels = map_layer(result, derived.labels, name, "dominant tissue", None)
    labels[1].update(colormap=["transparent", *map(tissue_colour, result.tissues)], visible=False)
    reference = map_layer(result, derived.reference_mask, name, "reference region", None)
    reference[1].update(visible=False)
    style = replace(activity_style(top, result.units), opacity=1)
    return [
        _series_layer(
            result, derived.specific, name, "specific signal", replace(style, visible=False)
        ),
        _series_layer(result, derived.corrected, name, "corrected scan", style),
        labels,
        reference,
    ]


def quantity_layers(quantities: "Quantities", name: str) -> list[LayerData]:
    layers, quantity, key = [], quantities.quantity, quantities.key
    if quantities.reference is not None:
        layers.append(
            map_layer(quantities, quantities.reference, name, f"{quantity} reference", None)
        )
        layers[0][1].update(visible=False)
    maps = {
        "R1": (quantities.r1, "r1", 0.999),
        f"{quantity} error": (quantities.maps.get(f"{key}_se"), "error", 0.99),
        quantity: (quantities.maps.get(key), "dvr", 0.999),
        f"{quantity} of the main tissue": (quantities.tissue_map, "dvr", 0.999),
    }
    # The map that agrees with the tables is the one to be seen first.
    shown = quantity if quantities.tissue_map is None else f"{quantity} of the main tissue"
    for role, (image, colours, quantile) in maps.items():
        if image is not None:
            top, unit = bright_end(image, quantile), quantities.model.quantity.unit
            style = quantity_style(
                colours, top, unit, visible=role == shown and quantities.z_score is None
            )
            layers.append(map_layer(quantities, image, name, role, style))
    if quantities.svca_weights is not None:
        for kind, image in zip(CLASSES, np.moveaxis(quantities.svca_weights, 3, 0), strict=True):
            style = quantity_style("error", bright_end(image, 0.99), "weight", visible=False)
            layers.append(map_layer(quantities, image, name, f"SVCA {kind}", style))
    if quantities.z_score is not None:
        style = diverging_style(MOST_Z_SHOWN, "z against the controls")
        layers.append(map_layer(quantities, quantities.z_score, name, "z score", style))
    if quantities.zone_labels is not None:
        layers.append(_zones_layer(quantities, quantities.zone_labels, name))
    return layers


def static_layers(quantities: "Quantities") -> list[LayerData]:
    """Those of a scan that was not unmixed, over the labels that were made of its T1."""
    layers = quantity_layers(quantities, STATIC)
    if quantities.segmentation is not None and quantities.grid is not None:
        labels = replace(quantities.segmentation, name=f"{SEGMENTATION} ({STATIC})")
        layers.insert(0, borders_layer(labels, geometry.tilt_of(quantities.grid)))
        layers[0][1].update(visible=False)
    return layers


def column_layer(quantities: "Quantities", key: str, title: str) -> LayerData:
    """Each region of the brain in the colour of its value."""
    atlas = quantities.atlas
    assert atlas is not None
    outside = outside_the_brain(row["label"] for row in quantities.regions)
    rows = [row for row in quantities.regions if row["label"] not in outside] or quantities.regions
    # Corrected and uncorrected values share a scale.
    pair = (quantities.key, quantities.raw_key)
    values = np.nan_to_num(
        [row.get(one, 0) for row in rows for one in (pair if key in pair else [key])]
    )
    top = float(np.abs(values).max()) or 1.0
    style = quantity_style("dvr", top, title)
    if key == "z_score" or values.min() < 0:
        style = diverging_style(top, title)
    return map_layer(quantities, np.nan_to_num(painted(rows, key, atlas)), "", "by region", style)


def _zones_layer(quantities: "Quantities", labels: np.ndarray, name: str) -> LayerData:
    data = map_layer(quantities, labels, name, "zones", None)
    kinds, colours = tuple(row["zone"] for row in quantities.zones), zone_colours(quantities.zones)
    data[1].update(colormap=["transparent", *map(colours.get, kinds)], visible=False)
    data[1]["metadata"][KEY] = replace(data[1]["metadata"][KEY], label_names=kinds)
    return data


def _series_layer(result: Result, series: Series, name: str, role: str, style: Style) -> LayerData:
    grid, (low, high) = result.grid, style.contrast_limits
    shown = series.reordered(lambda array: geometry.to_display(array, grid))
    # Its voxels are computed as they are looked at. None can outshine the brightest TAC by much.
    span = (5 * low, max(5 * high, 1.5 * float(result.factors.max()) * (low == 0)))
    origin = Origin(grid, geometry.display_grid(grid), shown, result=result, role=role, span=span)
    return image_layer(origin, f"{role} ({name})", style)
