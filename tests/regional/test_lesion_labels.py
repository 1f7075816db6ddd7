"""Inside a lesion mask, a segmenter's labels are not believed."""

from dataclasses import replace

import numpy as np
import pytest
from drawn_head import twin_recipe
from scipy import ndimage
from simulated.twin import make_twin
from simulated.twin_scoring import logan

import napari_slmm as slmm
from napari_slmm.simulation.whole_head import NOT_BRAIN


def analysed(twin, label, mask=None):
    labels = twin.labels
    if label is not None:
        labels = replace(labels, data=np.where(twin.outline.data > 0, label, labels.data))
    result = slmm.unmix(twin.scan, mask or twin.outline, anatomy=labels)
    return result, slmm.quantify(result, reference_labels=(8, 47)).lesions[0]


@pytest.mark.parametrize("label", [24, 0, 1008])
def test_a_lesion_keeps_its_size_and_value_whatever_it_was_called(twin, label):
    row = analysed(twin, label)[1]
    assert row["volume_ml"] == pytest.approx(np.count_nonzero(twin.outline.data) / 1000, rel=0.1)
    assert row["dvr"] == pytest.approx(logan(twin, twin.lesions, twin.regions)[1], abs=0.1)


def test_a_brush_that_strays_into_the_scalp_makes_no_brain_of_it(twin):
    wide = ndimage.distance_transform_edt(twin.outline.data == 0) < 14
    brain = np.where(np.isin(twin.labels.data, NOT_BRAIN), 0, twin.labels.data)
    stripped = replace(twin, labels=replace(twin.labels, data=brain))
    result = analysed(stripped, 0, replace(twin.outline, data=wide))[0]
    scalp = replace(twin.labels, data=twin.labels.data == 258).mask_on(result.grid)
    # Between cerebrum and cerebellum, this drawn head has scalp within the brain's outline.
    scalp[..., : np.argwhere(result.roi)[:, 2].min() + 6] = False
    assert np.sum(scalp & replace(twin.outline, data=wide).mask_on(result.grid)) > 200
    assert np.sum(scalp & result.mask) < 20


@pytest.fixture(scope="module")
def cavitated():
    return make_twin(twin_recipe(case="cavitated stroke"))


@pytest.mark.slow
@pytest.mark.parametrize("label", [24, 2])
def test_a_cavity_stays_one_whatever_it_was_called(cavitated, label):
    result, row = analysed(cavitated, label)
    depth = ndimage.distance_transform_edt(cavitated.outline.data)
    empty = replace(cavitated.outline, data=depth > 12).mask_on(result.grid)
    assert empty.sum() > 20 and result.abundances[empty].sum(axis=1).mean() < 0.15
    assert any("cavity" in note for note in result.notes)
    assert row["dvr"] == pytest.approx(
        logan(cavitated, cavitated.lesions, cavitated.regions)[1], abs=0.1
    )


def test_a_mask_that_is_all_cavity_has_a_row_and_does_not_bind(twin):
    inside = replace(twin.labels, data=twin.outline.data > 0).fraction_on(twin.scan.grid)
    hollow = ndimage.gaussian_filter(ndimage.grey_dilation(inside, 3), 1)[..., None]
    emptied = replace(twin, scan=replace(twin.scan, data=twin.scan.data * (1 - hollow)))
    result, row = analysed(emptied, 24)
    assert row["outlined"] and abs(row["dvr"]) < 0.2 and not row["binds"]
    assert result.abundances[result.roi].sum(axis=1).mean() < 0.2
