"""What layers are taken for, and whose they are."""

import numpy as np
import pytest
from drawn_head import t1_of
from napari.components import ViewerModel

import napari_slmm as slmm
from napari_slmm.plugin.display import layers, overlay
from napari_slmm.plugin.scene import scene_of
from napari_slmm.plugin.subjects import may_be_same


def roles_of(affine, **images):
    scene = scene_of(ViewerModel())
    for name, data in images.items():
        scene.add(layers.opened_layer(slmm.Volume(data, affine, name)))
    return {role: layer.name for role, layer in scene.subject.roles.items() if layer is not None}


def test_content_comes_before_the_name(head):
    gray, white, csf = (head.parts[name] for name in ("gray", "white", "csf"))
    t1 = (white + 0.6 * gray + 0.2 * csf) / 1.2
    x, y, _ = np.indices(gray.shape) * 2 // np.reshape(gray.shape, (3, 1, 1, 1))
    lobes = (head.brain * (1 + x + 2 * y)).astype(np.uint8)
    found = roles_of(
        head.scan.affine,
        gm=white,
        wm=gray,
        c=csf,
        seg=t1,
        stroke=lobes,
        a=head.brain,
        atlas=head.outline > 0,
    )
    assert found == {
        **{"gray": "wm", "white": "gm", "mri": "seg"},
        **{"atlas": "stroke", "mask": "a", "roi": "atlas"},
    }
    classes = (np.argmax([csf, gray, white], axis=0) + 1) * (csf + gray + white > 0.5)
    assert roles_of(head.scan.affine, roi=classes.astype(np.uint8)) == {"anatomy": "roi"}


def test_real_segmentations_and_strokes(shared):
    strokes = sorted((shared / "stroke-masks").glob("*.nii.gz"))
    for path, role in [
        (shared / "twins/sub-002_aseg.mgz", "anatomy"),
        *((one, "roi") for one in strokes[::3]),
    ]:
        image = slmm.load_image(path)
        assert roles_of(image.affine, x=image.data) == {role: "x"}, path
        if role == "anatomy":
            assert roles_of(
                image.affine,
                x=t1_of(image).data * 0.9
                + 0.05 * np.random.default_rng(0).random(image.data.shape),
            ) == {"mri": "x"}


@pytest.mark.parametrize(
    ("scan", "image", "is_same"),
    [
        ("/s/smith/pet.nii", "/s/jones/roi.nii", False),
        ("/s/smith/pet/a.nii", "/s/masks/jones/a.nii", False),
        ("/s/p01_pet.nii", "/s/p02_roi.nii", False),
        ("/s/001/pet.nii", "/s/002/t1.nii", False),
        ("/s/sub-1/pet/sub-1_pet.nii", "/s/sub-2_T1w.nii", False),
        ("/s/smith/pet.nii", "/s/freesurfer/smith/mri/aseg.mgz", True),
        ("/s/smith/pet/fdg.nii", "/s/smith/spm12/c1t1.nii", True),
        ("/s/smith/pet.nii", "/s/masks/left_mca.nii", True),
        ("/s/sub-1/pet/sub-1_pet.nii", "/elsewhere/anna/sub-1_mask.nii", True),
        ("/s/pbr28.nii", "/s/outline.nii", True),
    ],
)
def test_paths_that_speak_of_two_people(scan, image, is_same):
    assert may_be_same(scan, image) == may_be_same(image, scan) == is_same


def test_an_outline_runs_between_the_voxels():
    data = np.zeros((3, 4, 5), np.uint8)
    data[1, 2, 4] = 1
    layer = ViewerModel().add_labels(data, scale=(1, 2, 3), translate=(0, 10, 0))
    edges, labels = overlay.edges_of(layer, (1, 0, 0), 0)
    corners = {(1, y, x) for y in (13, 15) for x in (10.5, 13.5)}
    assert labels.tolist() == [1] * 4 and set(map(tuple, edges.reshape(-1, 3))) == corners
