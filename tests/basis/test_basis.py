from dataclasses import replace

import numpy as np
import pytest
from conftest import SMALL
from hypothesis import given as for_all
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import napari_slmm as slmm
from napari_slmm.core.blood import InputFunction, frame_means
from napari_slmm.io.saved.documents import tacs_tsv
from napari_slmm.simulation.kinetics import two_tissue_tac
from napari_slmm.simulation.phantom import make_phantom, score

TIMING = slmm.Timing.parse("4x30, 4x120, 5x600")


def test_two_tissue_curves_solve_their_equations():
    blood, (k1, k2, k3, k4) = InputFunction.built_in(), np.array([0.2, 0.15, 0.08, 0.03]) / 60

    def rates(time, tissue):
        inflow = k1 * np.interp(time, blood.time, blood.plasma)
        return [inflow - (k2 + k3) * tissue[0] + k4 * tissue[1], k3 * tissue[0] - k4 * tissue[1]]

    solved = solve_ivp(rates, (0, 3601), [0, 0], t_eval=np.arange(3600) + 0.5, max_step=2)
    expected = frame_means(solved.y.sum(axis=0), TIMING)
    found = two_tissue_tac(blood, TIMING, 0.2, 0.15, 0.08, 0.03)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_the_nominal_rules_weigh_area_by_duration():
    # The higher a curve's short early frames, the smaller its area.
    curves = 5 + np.outer(np.arange(100), np.where(TIMING.frame_duration < 600, -0.02, 0.01))
    lowest, typical = (
        slmm.basis_from_curves(curves, TIMING, nominal_rule=r) for r in ("minimum", "percentile")
    )
    np.testing.assert_allclose(lowest.nominal, curves[0])
    np.testing.assert_allclose(typical.nominal, curves[5:10].mean(axis=0))
    np.testing.assert_allclose(lowest.nominal + lowest.components[:, 0], curves[-1])


@for_all(st.integers(2, 4), st.integers(0, 10**6))
def test_the_learning_set_has_no_negative_coefficient(n_components, seed):
    curves = 20 + np.random.default_rng(seed).standard_normal((40, len(TIMING)))
    basis = slmm.basis_from_curves(curves, TIMING, n_components=n_components)
    assert np.linalg.lstsq(basis.components, (curves - basis.nominal).T)[0].min() > -1e-9
    assert TIMING.frame_duration @ basis.components[:, 0] > 0


def test_a_simulated_basis_is_scaled_to_the_scan(phantom, scan, given):
    basis = slmm.simulate_basis(scan, k4=(0.035, 0.045))
    result = slmm.unmix(replace(scan, data=scan.data * 37), **given, basis=basis)
    assert result.settings.basis_scale == pytest.approx(37, rel=0.1)
    assert score(result, phantom).specific_abundance < 0.04


def test_a_measured_input_drives_the_simulation(shared):
    built_in = slmm.simulate_basis(TIMING)
    for name in ("ds004869", "ds005619"):
        basis = slmm.simulate_basis(TIMING, blood=shared / f"tacs/{name}_blood.tsv")
        assert basis.explained_variance[0] > 0.95
        assert not np.allclose(basis.nominal, built_in.nominal, rtol=0.2)
    with pytest.raises(slmm.InputError, match="holds 20 scans"):
        slmm.simulate_basis(TIMING, blood=shared / "pbr28/pbr28_blooddata.csv")


def test_a_table_gives_the_basis_of_its_curves(tmp_path):
    curves = slmm.simulate_basis(TIMING).curves
    table = tmp_path / "curves.tsv"
    table.write_text(tacs_tsv(TIMING, {str(17 + n): curve for n, curve in enumerate(curves)}))
    basis = slmm.basis_from_curves(table)
    assert basis.timing.matches(TIMING)
    np.testing.assert_allclose(
        basis.components, slmm.basis_from_curves(curves, TIMING).components, atol=1e-7
    )


def test_a_saved_basis_serves_a_scan_with_other_frames(result, given, tmp_path):
    path = result.basis.save(tmp_path / "basis.json")
    assert np.array_equal(slmm.load_basis(path).components, result.basis.components)
    other = make_phantom(replace(SMALL, schedule="4x30, 4x120, 10x300", seed=3))
    assert score(slmm.unmix(other.scan(), **given, basis=path), other).specific_abundance < 0.04
    longer = replace(other.scan(), timing=slmm.Timing.parse("18x400"))
    with pytest.raises(slmm.InputError, match="cover 0 to 3600 s"):
        slmm.unmix(longer, **given, basis=path)
    with pytest.raises(slmm.InputError, match="already exists"):
        result.basis.save(path)
