"""What every PVC method must do, with an anatomy and without."""

import numpy as np
import pytest

import napari_slmm as slmm
from napari_slmm.core.findings import Messages
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.quantification.pvc.methods import PVC_METHODS
from napari_slmm.quantification.request import Request

CEREBELLUM, WHITE, THALAMI = (8, 47), (2, 41), (10, 49)


@pytest.fixture(scope="module", params=["guided", "unguided"])
def case(request, twin, unmixed_twin):
    """A result, and an atlas. The second has other numbers, so it cannot pass for an anatomy."""
    if request.param == "guided":
        return unmixed_twin, twin.labels, 0
    blind = slmm.unmix(twin.scan, twin.outline, fwhm=6.5)
    labels = np.where(twin.labels.data > 0, twin.labels.data + 20_000, 0)
    return blind, slmm.Volume(labels, twin.labels.affine, "atlas"), 20_000


@pytest.mark.parametrize("name", PVC_METHODS)
def test_a_method_gives_each_regions_tac(case, name):
    result, atlas, offset = case
    asked = Request(
        source=result,
        options=QuantifyOptions(),
        atlas=atlas,
        reference=None,
        classes=None,
        needs_regions=True,
    )
    pvc = PVC_METHODS[name].of(asked, Messages())
    assert pvc.name == name and "partial volume" in pvc.sentence
    left, right = (pvc.of_labels([label + offset]) for label in THALAMI)
    both = pvc.of_labels([label + offset for label in THALAMI])
    assert both.values.shape == (len(result.factors),) and np.isfinite(both.values).all()
    assert both.voxels is not None or both.weights is not None
    # Two regions together are a weighted mean of the two.
    weights, *_ = np.linalg.lstsq(np.column_stack([left.values, right.values]), both.values)
    assert weights.min() > 0.3 and weights.sum() == pytest.approx(1, abs=1e-3)
    assert pvc.of_labels([999]).values is None
    assert pvc.of_voxels(np.array([], int)).values is None


@pytest.mark.parametrize("name", PVC_METHODS)
def test_a_method_gives_each_row_a_value_and_its_error(case, name):
    result, atlas, offset = case
    reference = [label + offset for label in CEREBELLUM]
    together = "+".join(map(str, reference))
    found = slmm.quantify(
        result, pvc=name, atlas=atlas, reference_labels=reference, sets=[together]
    )
    assert found.pvc == name and found.sets[0]["dvr"] == pytest.approx(1, abs=1e-3)
    regions = [row for row in found.regions if row["label"] - offset in (*WHITE, *THALAMI)]
    assert len(regions) == 4 and found.zones
    for row in (*regions, found.lesions[0], found.zones[0]):
        assert 0 < row["dvr_se"] < row["dvr"] and row["dvr_low"] < row["dvr"] < row["dvr_high"]
        assert row["uncorrected"] and found.curve_of(row) is not None
    assert found.dvr.shape == result.grid.shape and not found.dvr[~result.mask].any()
