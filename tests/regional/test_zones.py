"""Zones on a drawn twin with a stroke. benchmarks/study.py is the full check."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import read_tsv
from drawn_head import segmentation, twin_recipe
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation
from simulated import twin_scoring as scoring
from simulated.head_lesions import ellipsoid
from simulated.twin import make_twin

import napari_slmm as slmm
from napari_slmm.kernels.domain import Domain
from napari_slmm.pvc.zones import find_midline
from napari_slmm.quantification.zones import RimRule
from napari_slmm.simulation.whole_head import NOT_BRAIN

REFERENCE = {"reference_labels": scoring.CEREBELLAR_CORTEX}
ZONES = ["core", "rim", "0-3 mm", "3-6 mm", "mirror"]


def true_shells(body, disease):
    distance = ndimage.distance_transform_edt(disease.outline == 0)
    shell = np.ceil(distance / 3).astype(int)
    return shell * (shell <= 2) * body.brain * (body.labels != 24)


@pytest.fixture(scope="module")
def found(unmixed_twin):
    return slmm.quantify(unmixed_twin, **REFERENCE)


def by_zone(quantities, lesion=1):
    return {row["zone"]: row for row in quantities.zones if row["lesion"] == lesion}


def test_the_shells_are_nearer_the_truth_than_uncorrected_ones(unmixed_twin, found):
    twin = make_twin(twin_recipe(case="stroke"), true_shells)
    true = list(scoring.logan(twin, twin.areas, twin.regions).values())
    plain = slmm.quantify(unmixed_twin, pvc="none", **REFERENCE)
    ours, theirs = (
        np.abs(np.array([by_zone(one)[name]["dvr"] for name in ZONES[2:4]]) / true - 1)
        for one in (found, plain)
    )
    assert (ours < 0.08).all() and (ours < theirs).all()


def test_the_table_the_layer_and_the_files_agree(found, tmp_path):
    rows = read_tsv(found.save(tmp_path) / "zones.tsv")
    assert [row["zone"] for row in rows[:5]] == ZONES
    assert list(rows[0])[:2] == ["lesion", "zone"] and set(found.regions[0]) <= set(rows[0])
    labels = slmm.load_image(tmp_path / "zones.nii.gz")
    for row in rows:
        size = np.sum(labels.data == int(row["label"])) * labels.grid.voxel_ml
        assert float(row["volume_ml"]) == pytest.approx(size)
    zones, lesion = by_zone(found), found.lesions[0]
    assert zones["rim"]["rim_active"] is lesion["rim_active"] is True
    own, mirror = lesion["dvr"], zones["mirror"]["dvr"]
    assert lesion["asymmetry"] == pytest.approx(2 * (own - mirror) / (own + mirror))
    assert "lesion 1 0-3 mm" in read_tsv(tmp_path / "lesion_tacs.tsv")[0]


def test_normal_appearing_white_matter_is_clear_of_the_disease(found):
    rows = {row["name"]: row for row in found.regions}
    normal = rows["normal-appearing white matter"]["dvr"]
    sides = sorted(rows[f"{side}-Cerebral-White-Matter"]["dvr"] for side in ("Left", "Right"))
    assert normal == pytest.approx(sides[0], rel=0.05) and sides[1] > 1.1 * normal


def test_a_mirror_shows_disease_that_nobody_outlined(twin, found):
    """The outline is on the healthy side, so its mirror is the infarct, which has less flow."""
    outline = twin.outline.data[::-1] > 0
    result = slmm.unmix(twin.scan, replace(twin.outline, data=outline), anatomy=twin.labels)
    turned = slmm.quantify(result, model="srtm2", **REFERENCE)
    assert by_zone(turned)["mirror"]["r1"] < 0.75 * turned.lesions[0]["r1"]


@pytest.mark.parametrize("pvc", ["slmm", "gtm", "none"])
def test_other_shells(unmixed_twin, pvc):
    zones = by_zone(slmm.quantify(unmixed_twin, pvc=pvc, shells=(5, 14), **REFERENCE))
    assert list(zones) == ["core", "rim", "0-5 mm", "5-14 mm", "mirror"]
    assert zones["0-5 mm"]["dvr"] > 1.1 * zones["5-14 mm"]["dvr"]
    assert 0 < zones["0-5 mm"]["distance_mm"] < 5 < zones["5-14 mm"]["distance_mm"] < 14


def test_close_plaques_have_zones_of_white_matter_and_share_none(twin):
    side = -np.sign(np.argwhere(twin.outline.data)[:, 0].mean() + twin.outline.affine[0, 3])
    places = [(24 * side, y, 17) for y in (-17, -4)]
    plaques = np.any([ellipsoid(twin.labels.grid, at, (4, 4, 4)) for at in places], axis=0)
    result = slmm.unmix(twin.scan, replace(twin.outline, data=plaques), anatomy=twin.labels)
    found = slmm.quantify(result, **REFERENCE)
    assert [row["lesion"] for row in found.zones] == [1] * 5 + [2] * 5
    white = replace(twin.labels, data=np.isin(twin.labels.data, (2, 41))).fraction_on(result.grid)
    brain = replace(twin.labels, data=~np.isin(twin.labels.data, NOT_BRAIN)).fraction_on(
        result.grid
    )
    assert brain[found.zone_labels > 0].min() > 0.3
    around = [row["label"] for row in found.zones if row["tissue"] == "white"]
    assert len(around) == 6 and white[np.isin(found.zone_labels, around)].min() > 0.3
    distance = ndimage.distance_transform_edt(~result.roi, result.grid.voxel_size)
    assert distance[np.isin(found.zone_labels, (3, 4, 8, 9))].max() < 8


def test_zones_without_an_anatomy_say_what_is_left(result):
    zones = by_zone(slmm.quantify(result))
    assert zones["core"]["dvr"] > zones["3-6 mm"]["dvr"] and zones["mirror"]["asymmetry"] > 0.2
    assert zones["rim"]["uncorrected"] == "CSF and other tissue in its voxels"
    usual, asked = (slmm.quantify(result, shells=one).regions for one in (None, (3, 6)))
    assert asked[:-1] == usual and asked[-1]["name"] == "normal-appearing white matter"


@pytest.fixture(scope="module")
def coarse_labels():
    return np.pad(segmentation().data.T[::2, ::2, ::2], 12)


@settings(max_examples=6)
@given(st.tuples(*[st.floats(-35, 35)] * 3), st.floats(-6, 6))
def test_the_midline_is_found_however_the_head_is_tilted(coarse_labels, angles, shift):
    turn, centre = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), 36.75
    labels = ndimage.affine_transform(
        coarse_labels, turn, centre - turn @ np.full(3, centre + shift / 2), order=0
    )
    domain = Domain(~np.isin(labels, (0, 257)), np.full(3, 2.0))
    maps = np.array([np.ones(domain.size), np.isin(domain.pack(labels), (2, 41))], np.float32)
    found = find_midline(domain, maps, np.ones(domain.size, bool))
    assert abs(found.normal @ turn[2]) > np.cos(np.radians(3))
    assert abs(found.normal @ np.full(3, 2 * centre + shift) - found.offset) < 1.5


@pytest.mark.parametrize(
    ("rule", "verdict"),
    [(None, True), ("1.5*mirror", False), ("1.3", True), ("nawm, 1.5 x core", False), (2, False)],
)
def test_the_rule_for_an_active_rim(rule, verdict):
    others = {"normal": 1.0, "mirror": 1.0, "nawm": 0.8, "core": 1.0}
    assert RimRule.parse(rule).verdict(1.4, others) is verdict
    assert RimRule.parse("core").verdict(1.4, others | {"core": np.nan}) is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shells": (6, 3)}, "rising distances"),
        ({"shells": "wide"}, "distances in mm"),
        ({"shells": (np.nan,)}, "rising distances"),
        ({"active_rim": "1,2*mirror"}, "cannot be '1,2"),
        ({"active_rim": "2*skull"}, "a factor on normal"),
    ],
)
def test_bad_choices_are_refused(result, options, cause):
    with pytest.raises(slmm.InputError, match=cause):
        slmm.quantify(result, **options)
