"""A study's maps as layers over the MNI template."""

from dataclasses import replace

import numpy as np

from napari_slmm.group.maps import GroupMaps, on_template
from napari_slmm.plugin.display.layers import (
    LayerData,
    Style,
    anatomy_style,
    colour_ramp,
    diverging_style,
    quantity_style,
    volume_layer,
)
from napari_slmm.preparation.mni import template
from napari_slmm.reporting.colours import MOST_Z_SHOWN

_ROLE = "group"
# Opaque from the least t on, as the field draws its clusters.
_CLUSTERS = colour_ramp(
    "clusters", ["#00e5ff", "#0050ff", "#0000b0", "#00000000", "#b00000", "#ff5000", "#fff000"]
) | {"controls": [0, 0.25, 0.45, 0.5, 0.55, 0.75, 1]}
TEMPLATE = "MNI template"
Z_SCORE = "z score of a patient"


def group_layers(maps: GroupMaps, quantity: str) -> list[LayerData]:
    """From the bottom up. The clusters are on show, or without any the last group's mean."""
    t1 = replace(template("t1"), name=TEMPLATE)
    layers = [volume_layer(t1, anatomy_style(t1), role=_ROLE)]
    significant = [name for name, test in maps.tests.items() if test.clusters.any()]
    top = float(np.nanquantile(list(maps.means.values()), 0.998))
    for name, mean in maps.means.items():
        is_shown = not significant and name == list(maps.means)[-1]
        style = quantity_style("dvr", top, quantity, visible=is_shown)
        layers.append(_layer(mean, f"mean {quantity} of {name}", style))
    if maps.overlap is not None:
        style = quantity_style("variability", int(maps.overlap.max()), "people", visible=False)
        layers.append(_layer(maps.overlap.astype(np.float32), "lesion overlap", style))
    for name, test in maps.tests.items():
        style = diverging_style(max(float(np.abs(test.t).max()), 1), "t against the controls")
        layers.append(_layer(test.t, f"t of {name}", replace(style, visible=False)))
        if name in significant:
            style = replace(style, colormap=_CLUSTERS, visible=name == significant[0])
            layers.append(_layer(test.t * (test.clusters > 0), f"clusters of {name}", style))
    return layers


def z_layer(maps: GroupMaps, scan: str) -> LayerData:
    style = diverging_style(MOST_Z_SHOWN, f"{scan} against the controls")
    return _layer(maps.z_scores[scan], Z_SCORE, style)


def _layer(values: np.ndarray, name: str, style: Style) -> LayerData:
    return volume_layer(on_template(values, name), style, role=_ROLE)
