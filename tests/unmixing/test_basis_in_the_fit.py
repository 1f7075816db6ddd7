"""The basis takes part in the default's fit."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import SMALL

import napari_slmm as slmm
from napari_slmm.simulation.phantom import make_phantom, score


def true_basis(scan):
    k1, k2, k3, k4 = SMALL.specific
    return slmm.simulate_basis(scan, k1=k1, k2=k2, k3=(k3, SMALL.highest_k3), k4=k4)


def test_an_absurd_basis_leaves_a_residual_and_is_named(scan, given, result, tmp_path):
    good, path = true_basis(scan), tmp_path / "backwards.json"
    replace(good, nominal=good.nominal[::-1], components=good.components[::-1]).save(path)
    with pytest.warns(slmm.SlmmWarning, match="basis from 'backwards.json' cannot describe"):
        absurd = slmm.unmix(scan, **given, basis=path)
    lesion = result.roi
    assert np.abs(absurd.abundances - result.abundances)[lesion].mean() > 0.02
    left = np.mean(absurd.residual_rms[lesion] ** 2 - result.residual_rms[lesion] ** 2)
    assert np.sqrt(left / np.mean(scan.data[lesion] ** 2)) > 0.05


def test_the_true_basis_is_quiet(scan, given):
    assert slmm.unmix(scan, **given, basis=true_basis(scan), basis_scale=1).warnings == ()


@pytest.mark.slow
def test_the_true_basis_helps_at_low_counts(given):
    phantom = make_phantom(replace(SMALL, snr_db=0))
    scan = phantom.scan()
    learnt, true = (
        score(slmm.unmix(scan, **given, **options), phantom)
        for options in ({}, {"basis": true_basis(scan), "basis_scale": 1})
    )
    assert true.variability < 0.9 * learnt.variability
    assert true.specific_curve < 0.9 * learnt.specific_curve
