"""Flow is not binding. benchmarks/binding.py is the full check."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD
from drawn_head import twin_recipe
from simulated.head import make_head
from simulated.head_lesions import ellipsoid
from simulated.twin import make_twin

import napari_slmm as slmm
from napari_slmm.simulation.whole_head import NOT_BRAIN

pytestmark = pytest.mark.slow


def unmixed_head(lesion):
    head = make_head(replace(HEAD, lesion=lesion))
    return head, slmm.unmix(head.scan, head.roi, tissue_maps=head.tissue_maps)


def frames(scan, kept):
    timing = slmm.Timing(scan.timing.frame_start[kept], scan.timing.frame_duration[kept])
    return replace(scan, data=scan.data[..., kept], timing=timing)


def test_territories_that_differ_in_flow_alone_are_not_called():
    head, result = unmixed_head("flow")
    for number in (1, 2):
        assert result.abundance("specific")[head.outline == number].mean() <= 0.1
    rows = sorted(
        (r for r in slmm.quantify(result).lesions if r["outlined"]), key=lambda r: r["flow"]
    )
    assert not any(row["binds"] for row in rows)
    assert [rows[0]["flow"], rows[-1]["flow"]] == pytest.approx([0.45, 1.7], rel=0.2)


def test_binding_is_found_where_flow_is_halved():
    head, result = unmixed_head("ischemia")
    found, true = result.abundance("specific") >= 0.5, head.outline > 0
    assert 2 * np.sum(found & true) / (found.sum() + true.sum()) >= 0.8
    assert result.flow[found & true].mean() == pytest.approx(0.5, rel=0.2)


def test_healthy_regions_have_a_flow_near_1(guided, head):
    assert np.median(guided.flow[head.brain & (head.outline == 0)]) == pytest.approx(1, abs=0.05)
    rows = {row["name"]: row for row in slmm.quantify(guided).regions}
    assert [rows[name]["flow"] for name in ("gray", "white")] == pytest.approx([1, 1], abs=0.1)


def test_sham_outlines_are_called_at_about_the_rate_that_is_asked_for():
    twin = make_twin(twin_recipe(k3_sd=0.1))
    places = [(x, y, z) for x in (-22, 22) for y in (-28, 0, 28) for z in (-6, 18)]
    balls = np.any([ellipsoid(twin.labels.grid, at, (7, 7, 7)) for at in places], axis=0)
    shams = slmm.Volume(balls & ~np.isin(twin.labels.data, NOT_BRAIN), twin.labels.affine)

    def calls(**options):
        result = slmm.unmix(twin.scan, shams, anatomy=twin.labels, **options)
        return [row["binds"] for row in slmm.quantify(result).lesions if row["outlined"]]

    usual, lax = calls(), calls(false_call_rate=0.5)
    assert len(usual) >= 10 and sum(usual) <= 1 and sum(lax) > sum(usual)


@pytest.mark.parametrize(
    ("kept", "cause"), [(slice(10, None), "starts too late"), (slice(0, 12), "ends too early")]
)
def test_a_scan_that_cannot_tell_flow_from_binding_says_so(head, kept, cause):
    with pytest.warns(
        slmm.SlmmWarning, match=f"Flow cannot be told from binding: the scan {cause}"
    ):
        result = slmm.unmix(frames(head.scan, kept), head.roi, tissue_maps=head.tissue_maps)
    assert (result.flow is None) == (cause == "starts too late")
    assert np.isnan(slmm.quantify(result, model="suvr").lesions[0]["flow"]) == (result.flow is None)
