import numpy as np
import pytest
from conftest import SMALL

import napari_slmm as slmm
from napari_slmm.simulation.phantom import score


@pytest.mark.parametrize("method", ["purest", "vca", "nfindr"])
def test_starts_are_named_by_their_kinetics(scan, given, method):
    start = slmm.initialize(scan, **given, start_method=method)
    specific, gray, white, blood = start.factors.T
    assert start.tissues == ("specific", "gray", "white", "blood")
    assert blood[0] > 2 * gray[0] and specific[-1] > gray[-1] and gray.sum() > white.sum()


def test_a_start_from_mri_maps_and_reassigning_it(scan, phantom, given):
    maps = {"gray": phantom.abundances[..., 1], "white": phantom.abundances[..., 2] > 0.5}
    start = slmm.initialize(scan, **given, tissue_maps=maps)
    assert start.method == "masks"
    right = slmm.unmix(scan, start=start, fwhm=SMALL.fwhm)
    assert score(right, phantom).other_abundances < 0.05
    swapped = start.reassign(["specific", "white", "gray", "blood"])
    wrong = slmm.unmix(scan, start=swapped, fwhm=SMALL.fwhm)
    assert (
        np.corrcoef(wrong.abundance("white").ravel(), right.abundance("gray").ravel())[0, 1] > 0.95
    )
