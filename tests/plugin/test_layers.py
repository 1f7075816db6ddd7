"""Where layers land in napari's world, and where they land when saved."""

import subprocess
import sys
from itertools import permutations, product

import nibabel
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels
from scipy.spatial.transform import Rotation

import napari_slmm as slmm
from napari_slmm.plugin.display import layers
from napari_slmm.plugin.display.origin import scan_of
from napari_slmm.plugin.files import reader, writer
from napari_slmm.plugin.scene import scene_of

ORIENTATIONS = [
    np.column_stack([order, flips])
    for order in permutations(range(3))
    for flips in product((1, -1), repeat=3)
]
SPOT_MM = np.array([14.0, 21.0, -9.0])


def spot_image(shape, voxel_size, degrees=(0, 0, 0)):
    """A blob at SPOT_MM, on a grid around the origin."""
    matrix = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * voxel_size
    affine = nibabel.affines.from_matvec(matrix, -matrix @ (np.array(shape) - 1) / 2)
    position = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return np.exp(-np.sum((position - SPOT_MM) ** 2, axis=-1) / 50).astype(np.float32), affine


def centre_in_world(layer):
    data = np.asarray(layer.data, dtype=float)
    centre = [np.sum(data * index) / data.sum() for index in np.indices(data.shape)]
    return np.array(layer.data_to_world(centre))[-3:]


def test_all_48_storage_orders_look_the_same_and_save_back(tmp_path):
    data, affine = spot_image((20, 30, 16), (3, 2.5, 3))
    upright = Image(*layers.opened_layer(slmm.Volume(data, affine))[:1])
    for orientation in ORIENTATIONS:
        stored = nibabel.Nifti1Image(data, affine).as_reoriented(orientation)
        shown, arguments, _ = layers.opened_layer(slmm.Volume(stored.get_fdata(), stored.affine))
        layer = Image(shown, **arguments)
        assert np.array_equal(layer.data, upright.data)
        # Superior and anterior are up, and the subject's right is on the right.
        np.testing.assert_allclose(centre_in_world(layer), SPOT_MM[::-1] * [-1, -1, 1], atol=0.05)
        saved = nibabel.load(
            writer.write_image(str(tmp_path / "a.nii"), *layer.as_layer_data_tuple()[:2])[0]
        )
        assert np.array_equal(saved.get_fdata(), stored.get_fdata())
        assert np.allclose(saved.affine, stored.affine)


@pytest.mark.parametrize("pet_tilt", [(0, 0, 0), (12, -5, 8)])
@pytest.mark.parametrize("pet_first", [True, False])
def test_oblique_images_and_earlier_paint_line_up(pet_tilt, pet_first):
    pet, pet_affine = spot_image((30, 32, 24), (3, 3, 3), pet_tilt)
    mri = slmm.Volume(*spot_image((50, 56, 44), (1.6, 1.6, 1.6), (-10, 15, 4)), "mri")
    scene, scan = scene_of(ViewerModel()), slmm.Scan(np.stack([pet, pet], -1), pet_affine)
    series = pet_first and scene.add(layers.scan_layer(scan))
    anatomy = scene.add(layers.opened_layer(mri))
    paint = scene.viewer.add_labels(
        (anatomy.data > 0.3).astype(np.uint8),
        scale=anatomy.scale,
        translate=anatomy.translate,
        units=anatomy.units,
    )
    series = series if pet_first else scene.add(layers.scan_layer(scan))
    assert series.data.shape == (2, 24, 32, 30) and scan_of(series, scene.tilt) is scan
    for layer in (anatomy, paint):
        np.testing.assert_allclose(centre_in_world(layer), centre_in_world(series), atol=0.4)
    assert scene.volume(anatomy) is mri
    assert pet[scene.volume(paint).mask_on(scan.grid)].min() > 0.15


def test_a_moved_layer_counts_where_it_now_lies():
    scene, volume = (
        scene_of(ViewerModel()),
        slmm.Volume(*spot_image((20, 30, 16), (3, 3, 3)), source="a.nii"),
    )
    layer = scene.add(layers.opened_layer(volume))
    layer.translate = layer.translate + np.array([0, 0, 6])
    moved = scene.volume(layer)
    assert moved.source is None
    np.testing.assert_allclose(moved.grid.canonical.affine[:3, 3] - volume.affine[:3, 3], [6, 0, 0])


def test_a_result_lies_on_a_scan_from_a_script(scan, phantom):
    viewer = ViewerModel()
    series = viewer.add_image(scan.data.T, scale=(1, 4, 4, 4), translate=(0, 7, -3, 11))
    paint = viewer.add_labels(phantom.roi.data.T, scale=(4, 4, 4), translate=(7, -3, 11))
    scene = scene_of(viewer)
    slmm.add_result(viewer, slmm.unmix(scan_of(series, scene.tilt), scene.volume(paint), fwhm=5))
    np.testing.assert_allclose(
        centre_in_world(viewer.layers["specific (SLMM)"]), centre_in_world(paint), atol=0.5
    )


def test_result_layers(result):
    viewer = ViewerModel()
    first, second = slmm.add_result(viewer, result), slmm.add_result(viewer, result)
    assert list(viewer.layers) == first + second and not any(layer.visible for layer in first)
    assert [layer.name for layer in second if layer.ndim == 4] == ["residual (SLMM 2)"]
    residual = second[0]
    assert not isinstance(residual.data, np.ndarray)
    assert residual.contrast_limits[0] == -residual.contrast_limits[1]
    assert all(str(layer.units[-1]) == "millimeter" for layer in viewer.layers)
    assert viewer.layers["specific (SLMM 2)"].get_value((*viewer.dims.point,), world=True) > 0.9


def test_masks_open_as_labels_and_mri_as_an_image(tmp_path):
    blob, affine = spot_image((30, 40, 26), (2, 2, 2))
    noise = np.random.default_rng(0).integers(0, 9, blob.shape)
    images = {"t1": (blob * 200 + noise).astype(np.int16), "gm": blob, "a": (blob > 0.5) * 1.0}
    images["aparc"] = np.digitize(blob, [0.01, 0.5]).astype(np.int16) * 1001
    for name, data in images.items():
        nibabel.Nifti1Image(data, affine).to_filename(tmp_path / f"{name}.nii")
    opened = reader.read([str(tmp_path / f"{name}.nii") for name in images])
    kinds = {arguments["name"]: kind for _, arguments, kind in opened}
    assert kinds == {"t1": "image", "gm": "image", "a": "labels", "aparc": "labels"}
    assert all(
        Labels(data, **arguments).data.any() for data, arguments, kind in opened if kind == "labels"
    )


def test_the_reader_declines_what_is_not_its_own(tmp_path):
    (tmp_path / "photo.png").write_bytes(b"x")
    assert not any(
        map(reader.get_reader, (str(tmp_path), str(tmp_path / "photo.png"), [], "\0", None))
    )


def test_saving_over_an_older_image_leaves_no_stale_sidecar(scan, tmp_path):
    def save(data):
        shown, arguments, _ = data
        writer.write_image(str(tmp_path / "a.nii"), shown, arguments)
        return sorted(path.name for path in tmp_path.iterdir())

    assert save(layers.scan_layer(scan)) == ["a.json", "a.nii"]
    (tmp_path / "a.sif").write_text("0 1")
    assert save(layers.scan_layer(scan.without_frames([1]))) == ["a.json", "a.nii"]
    assert slmm.load_pet(tmp_path / "a.nii").timing.frame_start[0] == 60
    assert save(layers.opened_layer(slmm.Volume(scan.data[..., 9], scan.affine))) == ["a.nii"]


def test_relative_flow_is_a_layer(result):
    viewer = ViewerModel()
    slmm.add_result(viewer, result)
    flow = viewer.layers["relative flow (SLMM)"]
    assert list(flow.contrast_limits) == [0, 2] and not flow.visible
    assert np.nansum(flow.data) == pytest.approx(result.flow.sum(), rel=1e-3)


def test_nothing_stays_hidden_from_the_collector_once_a_layer_goes():
    code = """
import gc, numpy as np
from napari.components import ViewerModel
from napari_slmm.plugin.background import Job
from napari_slmm.plugin.scene import scene_of
viewer = scene_of(ViewerModel()).viewer
viewer.add_image(np.ones((3, 3, 3)))
Job(list).thread.join()
assert gc.get_freeze_count()
viewer.layers.clear()
assert not gc.get_freeze_count()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
