"""The real network, on real T1s."""

from dataclasses import replace

import numpy as np
import pytest
from from_t1 import LARGE_NUCLEI, dice
from nibabel.affines import apply_affine
from registration import person
from simulated.static_patient import static_scan
from simulated.twin_mri import with_thick_slices
from twin_family import freesurfers_labels, stripped_t1

import napari_slmm as slmm


@pytest.fixture
def real_weights(shared, monkeypatch):
    monkeypatch.setenv("SLMM_MODELS", str(shared / "models"))
    shared / "t1"


@pytest.fixture(scope="module")
def raw(shared):
    shared / "t1"
    return person("subject1", 200)


def test_a_raw_t1_with_an_infarct_agrees_with_freesurfer(shared, real_weights, raw):
    t1, pose = raw[1].t1, raw[1].pose
    labels = freesurfers_labels("subject1").moved(pose)
    true = labels.values_on(t1.grid, order=0)
    centre = np.argwhere(true == 2012).mean(axis=0) + np.array([8, -25, 25])
    infarct = (np.linalg.norm(np.indices(true.shape).T - centre, axis=3).T < 22) & (true > 0)
    found = slmm.segment(replace(t1, data=np.where(infarct, 210, t1.data)), infarct)
    assert not found.warnings

    def agreement(numbers):
        # The nearest neighbour would put FreeSurfer's labels half a voxel off.
        theirs = replace(labels, data=np.isin(labels.data, numbers)).mask_on(t1.grid)
        return dice(np.isin(found.labels.data, numbers)[~infarct], theirs[~infarct])

    assert agreement(range(1001, 2036)) > 0.86
    assert np.mean([agreement([n]) for n in LARGE_NUCLEI]) > 0.85
    assert np.mean(found.labels.data[infarct] > 0) > 0.9


def test_a_t1_that_rings_has_thick_slices_or_is_none_is_named(shared, real_weights):
    assert any("rings" in one for one in slmm.segment(stripped_t1("sub-018")).warnings)
    t1 = stripped_t1("sub-01")
    t2 = replace(t1, data=np.where(t1.data > 0, 170 - t1.data.clip(0, 130), 0))
    thick = replace(t2, data=t2.data[:, ::4], affine=t2.affine @ np.diag([1, 4, 1, 1]))
    found = slmm.segment(thick)
    said = " ".join(found.warnings)
    assert not found.is_usable and "does not look like a T1" in said and "thick slices" in said


def test_a_patients_scan_with_hot_foci_meets_its_thick_sliced_t1(shared, raw):
    body, mri = raw
    pet = static_scan(body, "FDG", foci=15, noise=0.3, seed=1)
    found = slmm.register(with_thick_slices(mri.t1, 6, 22), pet)
    points = apply_affine(pet.affine, np.argwhere(pet.data > 0.5))
    assert np.linalg.norm(apply_affine(found.matrix @ mri.pose, points) - points, axis=1).mean() < 4
    assert not found.warnings
