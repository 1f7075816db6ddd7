from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD_FWHM
from scipy import ndimage

import napari_slmm as slmm
from napari_slmm.core.grid import Grid
from napari_slmm.preparation.brain.mask import find_brain
from napari_slmm.preparation.summaries import summarize
from napari_slmm.simulation.anatomy import blurred


def brain_in(image, grid, fwhm=HEAD_FWHM):
    uptake = np.ascontiguousarray(grid.to_stack(image), np.float32)
    return grid.from_stack(find_brain(uptake, grid, grid.stack_widths(fwhm)))


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def test_the_real_head(shared):
    image = slmm.load_image(shared / "real-static/head_pet.nii.gz")
    assert 1000 < brain_in(image.data, image.grid).sum() * image.grid.voxel_ml < 1750


@pytest.mark.parametrize("white", [0.4, 1.6])
def test_a_brighter_chest_is_left_out_whichever_tissue_is_the_brighter(head, white):
    parts, grid = head.parts, head.scan.grid
    image = parts["gray"] + white * parts["white"] + 0.3 * parts["soft"] + 3 * parts["gland"]
    below = [(0, 0), (0, 0), (40, 0)]
    image, affine = np.pad(image, below), grid.affine.copy()
    image[4:-4, 8:-8, :25], image[18:-18, 20:-20, 25:40] = 4, 0.5
    affine[:3, 3] -= 40 * affine[:3, 2]
    tall = Grid(image.shape, affine)
    found = brain_in(blurred(image, HEAD_FWHM, tall), tall)
    assert dice(found, np.pad(head.brain, below)) > 0.9 and not found[..., :40].any()


def test_stripped_scans_single_slices_and_animals_keep_working(head):
    image, grid = head.scan.data[..., 12:].mean(axis=3), head.scan.grid
    assert dice(brain_in(image * head.brain, grid), head.brain) > 0.9
    flat = Grid((*grid.shape[:2], 1), grid.affine)
    assert dice(brain_in(image[..., 33:34], flat), head.brain[..., 33:34]) > 0.9
    rat = Grid(grid.shape, np.diag([0.15] * 3 + [1]) @ grid.affine)
    assert dice(brain_in(image, rat, 0.15 * HEAD_FWHM), head.brain) > 0.85


def test_a_mask_of_implausible_size_is_not_used_in_silence(head):
    giant = replace(head.scan, affine=np.diag([1.5] * 3 + [1]) @ head.scan.affine)
    with pytest.warns(slmm.SlmmWarning, match="unlike an adult's"):
        slmm.initialize(giant, fwhm=8)


def test_blood_is_found_outside_the_given_mask(head):
    mask = head.brain & (head.parts["vessel"] < 0.01)
    blood = slmm.initialize(head.scan, mask=mask, fwhm=HEAD_FWHM).factors[:, 3]
    assert blood.max() == pytest.approx(head.blood_tac.max(), rel=0.3)


@pytest.mark.parametrize("is_dynamic", [True, False])
def test_a_scalp_that_outshines_the_brain_is_left_out(head, is_dynamic):
    scan, depth = (
        head.scan,
        ndimage.distance_transform_edt(~ndimage.binary_fill_holes(head.brain), 3.5),
    )
    scalp = ndimage.gaussian_filter(np.float32((depth > 8) & (depth < 16)), 0.7)
    rising = (
        1.6 * scan.data[head.brain].mean(axis=0)[-3] * np.minimum(scan.timing.frame_mid / 600, 1)
    )
    scan = replace(scan, data=scan.data + scalp[..., None] * rising)
    scan = scan if is_dynamic else scan.without_frames(range(1, 17))
    found = summarize(scan)
    mask = scan.grid.from_stack(find_brain(found.uptake, scan.grid, np.full(3, 5.7), found.inflow))
    assert np.sum(mask & (depth > 4)) * scan.grid.voxel_ml < 60 and mask[head.brain].mean() > 0.95
