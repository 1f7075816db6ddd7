"""The maps and the rows agree with each other, whatever the brush or the atlas."""

from dataclasses import replace

import numpy as np
import pytest
from drawn_head import twin_recipe
from scipy import ndimage
from simulated import twin_scoring as scoring
from simulated.brushes import brushes, variability_under
from simulated.twin import make_twin

import napari_slmm as slmm
from napari_slmm.core.excess import Excess

REFERENCE = {"reference_labels": scoring.CEREBELLAR_CORTEX}
HEAD_LAYERS = (165, 257, 258)


@pytest.fixture(scope="module")
def found(unmixed_twin):
    return slmm.quantify(unmixed_twin, **REFERENCE)


def values_of(found):
    return {row["label"]: row["dvr"] for row in found.regions}


def test_b_does_not_follow_the_brush():
    uniform = make_twin(twin_recipe(case="ischemia", variation=0))
    a1, b, steps = np.transpose(
        [variability_under(uniform, mask) for mask in brushes(uniform).values()]
    )
    assert a1.min() > 0.7 and np.ptp(b) <= 0.15 and np.nanmax(steps) <= 0.1


def test_the_map_of_the_main_tissue_has_the_tables_values(found):
    parcels = [row for row in found.regions if row["label"] > 1000 and not row["caveat"]]

    def over_the_table(image):
        return np.median([image[found.atlas == r["label"]].mean() / r["dvr"] for r in parcels])

    assert over_the_table(found.dvr) < 0.95
    assert over_the_table(np.ma.masked_equal(found.dvr_tissue, 0)) == pytest.approx(1, abs=0.03)


def test_a_verdict_never_contradicts_its_interval(found):
    rng = np.random.default_rng(0)
    for numbers in zip(rng.normal(0.2, 0.4, 500), *rng.uniform(0.01, 0.3, (2, 500)), strict=True):
        low, high = Excess(*numbers).interval(1.96)
        assert low < numbers[0] < high and Excess(*numbers).binds(1.96) == (low > 0)
    assert all(row["binds"] == (row["excess_low"] > 0) for row in found.lesions)


def test_the_ring_around_a_stroke_is_part_of_its_row(found):
    stroke, *others = found.lesions
    assert stroke["around_ml"] > 1 and stroke["around_excess_low"] > 0
    assert sum(row["volume_ml"] for row in others) < 0.1 * stroke["around_ml"]


def test_regions_that_differ_as_healthy_ones_do_are_no_disease(healthy):
    result = slmm.unmix(healthy.scan, anatomy=healthy.labels)
    assert not result.diagnostics["binding_is_widespread"]
    assert np.count_nonzero(result.abundance("specific") >= 0.5) * result.grid.voxel_ml < 1


def test_what_an_atlas_leaves_out_is_not_taken_for_empty(healthy):
    def gtm(*left_out):
        labels = healthy.labels.data
        atlas = replace(healthy.labels, data=labels * ~np.isin(labels, left_out))
        return slmm.quantify(healthy.scan, pvc="gtm", atlas=atlas, fwhm=6, **REFERENCE)

    found, true = gtm(*HEAD_LAYERS), scoring.logan(healthy, healthy.regions, healthy.regions)
    score = scoring.Score.of(scoring.scored_labels(healthy), true, values_of(found))
    assert score.rms <= 0.07 and not found.warnings
    with pytest.warns(slmm.SlmmWarning, match="such as white matter"):
        gtm(*HEAD_LAYERS, 2, 41)


def test_the_change_for_more_gray_matter_is_that_of_a_thicker_cortex(twin, found):
    labels = twin.labels.data
    is_gray = (labels > 1000) | np.isin(labels, (8, 47, 10, 49, 12, 51))
    distance, nearest = ndimage.distance_transform_edt(~is_gray, return_indices=True)
    chance = 0.1 * is_gray.sum() / np.count_nonzero(distance == 1)
    is_grown = (distance == 1) & (np.random.default_rng(0).random(labels.shape) < chance)
    thicker = replace(twin.labels, data=np.where(is_grown, labels[tuple(nearest)], labels))
    after = values_of(
        slmm.quantify(slmm.unmix(twin.scan, twin.outline, anatomy=thicker), **REFERENCE)
    )
    parcels = [row for row in found.regions if row["label"] > 1000]
    stated = np.mean([row["dvr_more_gray"] for row in parcels])
    real = np.mean([after[row["label"]] - row["dvr"] for row in parcels])
    assert real < 0 and stated == pytest.approx(real, rel=0.5)
    assert list(parcels[0])[-6:] == [
        "dvr_more_gray",
        "aic",
        "bpnd",
        "bpnd_se",
        "bpnd_low",
        "bpnd_high",
    ]


def test_a_clearly_negative_region_is_a_finding(twin):
    with pytest.warns(slmm.SlmmWarning, match="less than no activity"):
        found = slmm.quantify(twin.scan, pvc="gtm", atlas=twin.labels, fwhm=11, **REFERENCE)
    assert any(row["caveat"] == "negative" for row in found.regions)
    assert all(found.curve_of(r)[-3:].sum() < 0 for r in found.regions if r["caveat"] == "negative")
