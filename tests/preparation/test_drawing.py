"""The tools that finish a drawn mask, on a noisy ball of known size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_slmm import InputError
from napari_slmm.preparation import drawing

SPACING = np.array([1.0, 1.0, 1.5])


def ball(radius, centre=(30, 32, 30)):
    places = np.moveaxis(np.indices((64, 64, 40)), 0, -1) * SPACING
    return np.linalg.norm(places - centre, axis=-1) <= radius


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def image_with(lesion, contrast):
    return 100 + contrast * lesion + np.random.default_rng(0).normal(0, 12, lesion.shape)


@pytest.mark.parametrize("contrast", [50, -50])
def test_a_dab_grows_to_the_edge_and_a_rough_outline_shrinks_to_it(contrast):
    lesion, apart = ball(10), ball(4, (52, 32, 30))
    image = image_with(lesion | apart, contrast)
    grown = drawing.grown(ball(2, (32, 30, 30)), image, SPACING, 30)
    assert dice(grown.mask, lesion) > 0.95 and not grown.is_cut_short
    assert not (grown.mask & apart).any()
    assert dice(drawing.thresholded(ball(14), image, SPACING).mask, lesion) > 0.95


def test_a_range_that_leaks_stops_at_the_reach_and_says_so():
    grown = drawing.grown(ball(2), image_with(ball(10), 50), SPACING, 15, (0, np.inf))
    assert grown.is_cut_short and not (grown.mask & ~ball(17.1)).any()


@given(axis=st.integers(0, 2), step=st.integers(2, 4), lean=st.floats(-0.8, 0.8))
def test_a_leaning_column_is_filled_between_its_slices(axis, step, lean):
    height, across, deep = np.indices((13, 40, 30))
    column = np.hypot(across - 20 - lean * height, deep - 15) <= 4 + height / 4
    drawn = np.moveaxis(column & (height % step == 0), 0, axis)
    filled = drawing.filled_between(drawn, np.ones(3), axis)
    assert filled[drawn].all() and dice(filled, np.moveaxis(column, 0, axis)) > 0.94


def test_what_cannot_be_done_is_named():
    image = image_with(ball(10), 50)
    with pytest.raises(InputError, match="empty"):
        drawing.grown(ball(-1), image, SPACING, 30)
    with pytest.raises(InputError, match="No voxel"):
        drawing.thresholded(ball(5), image, SPACING, (1e4, np.inf))
    with pytest.raises(InputError, match="no empty slice"):
        drawing.filled_between(ball(5), SPACING, 0)
