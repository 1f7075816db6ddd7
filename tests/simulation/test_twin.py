import numpy as np
import pytest
from drawn_head import twin_recipe
from simulated.twin_disease import PLAQUE_BINDING, TEMPORAL, draw_disease
from simulated.twin_scoring import Score

import napari_slmm as slmm
from napari_slmm.simulation import whole_head


@pytest.fixture(scope="module")
def body():
    return whole_head.whole_head(twin_recipe().segmentation)


def test_a_twin_has_a_whole_head_and_the_curves_that_it_was_given(twin):
    assert {165, 257, 258} <= set(np.unique(twin.labels.data))
    assert whole_head.VEIN in twin.regions
    assert whole_head.VEIN not in twin.labels.data
    late = twin.regions[258][-3:] / twin_recipe().curves[258][-3:]
    assert late == pytest.approx(1, abs=0.15)


def test_a_stroke_binds_mostly_outside_its_outline(body):
    disease = draw_disease("stroke", body, np.random.default_rng(0))
    assert disease.flow[disease.outline > 0] == pytest.approx(0.4)
    assert disease.binding.max() == pytest.approx(1.9)
    assert (disease.outline[disease.binding > 1.25] == 0).mean() > 0.6


def test_each_case_changes_only_what_it_says(body):
    flow, subtle, plaques = (
        draw_disease(case, body, np.random.default_rng(0)) for case in ("flow", "subtle", "plaques")
    )
    assert (flow.binding == 1).all()
    assert np.unique(flow.flow) == pytest.approx([0.45, 1, 1.7])
    assert np.array_equal(subtle.binding > 1, np.isin(body.labels, TEMPORAL))
    assert set(np.unique(body.labels[plaques.outline > 0])) == {2, 41}
    assert plaques.binding[plaques.outline == 5] == pytest.approx(PLAQUE_BINDING[4])
    with pytest.raises(slmm.InputError, match="must be one of"):
        draw_disease("tumour", body, np.random.default_rng(0))


def test_a_score_measures_error_slope_and_intervals():
    true = {10: 1.0, 1006: 2.0, 2006: 3.0}
    found = {label: 1.1 * value for label, value in true.items()}
    score = Score.of(list(true), true, found, dict.fromkeys(true, 0.11))
    assert (score.rms, score.cortex_bias, score.slope) == pytest.approx((0.1, 0.1, 1.1))
    assert score.coverage == pytest.approx(2 / 3)
