"""The phantom in File > Open Sample, and the demo's viewer."""

from typing import TYPE_CHECKING, Any

import napari

from napari_slmm.core.result import Result
from napari_slmm.core.settings import TISSUES
from napari_slmm.core.volume import Volume
from napari_slmm.plugin.background import served
from napari_slmm.plugin.display import layers
from napari_slmm.plugin.display.layers import LayerData
from napari_slmm.plugin.scene import Scene, current_scene, scene_of

if TYPE_CHECKING:
    from napari_slmm.simulation.sample import Sample

GUIDE = "Analyse a scan, step by step"


def open_phantom() -> list[LayerData]:
    def work() -> tuple["Sample", list[LayerData]]:
        from napari_slmm.simulation.sample import load_sample

        sample = load_sample()
        return sample, sample_layers(sample)

    sample, data = served("Opening the sample", work, can_cancel=False)
    if scene := current_scene():
        _turn_to(scene, sample)
        scene.expect(data)
    return data


def _turn_to(scene: Scene, sample: "Sample") -> None:
    scene.show_scan(sample.scan.fingerprint, sample.scan.name, None)
    scene.choose(fwhm=f"{sample.fwhm:g}", registers=False, realigns=False, segments=False)


def sample_layers(sample: "Sample") -> list[LayerData]:
    truth = [
        (f"true {tissue}", sample.abundances[..., k], layers.tissue_style(tissue, visible=False))
        for k, tissue in enumerate(TISSUES)
    ]
    level = layers.quantity_style("variability", 1, "from lowest to highest", visible=False)
    truth.append(("true binding level", sample.binding, level))
    affine, atlas = sample.scan.affine, layers.opened_layer(sample.atlas)
    return [
        layers.opened_layer(sample.t1),
        *(
            layers.volume_layer(Volume(image, affine, name), style, role="truth")
            for name, image, style in truth
        ),
        *(
            layers.volume_layer(image, layers.tissue_style(tissue, visible=False))
            for tissue, image in sample.tissue_maps.items()
        ),
        (atlas[0], atlas[1] | {"visible": False}, atlas[2]),
        layers.scan_layer(sample.scan),
        layers.volume_layer(sample.roi),
    ]


def demo_viewer(sample: "Sample", result: Result) -> Any:
    from napari_slmm.plugin.viewer import add_result

    viewer = napari.Viewer(title="napari-slmm demo")
    scene = scene_of(viewer)
    _turn_to(scene, sample)
    for data in sample_layers(sample):
        scene.add(data)
    add_result(viewer, result)
    viewer.window.add_plugin_dock_widget("napari-slmm", GUIDE)
    viewer.reset_view()
    return viewer


def show_demo(sample: "Sample", result: Result) -> None:
    demo_viewer(sample, result)
    napari.run()
