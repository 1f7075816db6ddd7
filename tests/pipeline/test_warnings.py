from dataclasses import replace

import numpy as np
import pytest
from conftest import SMALL

import napari_slmm as slmm
from napari_slmm.quantification.methods import unmixing_sentences
from napari_slmm.simulation.phantom import PhantomLesion, make_phantom


def warned(text, scan, **arguments):
    with pytest.warns(slmm.SlmmWarning, match=text):
        result = slmm.unmix(scan, **arguments)
    assert any(text in warning for warning in result.warnings)
    return result


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_no_convergence(scan, given, preset):
    result = warned("did not converge", scan, **given, preset=preset, max_iterations=2)
    assert (result.converged, result.iterations) == (False, 2)


def test_factors_too_alike(given):
    alike = make_phantom(replace(SMALL, white=(0.158, 0.13, 0.04, 0.04)))
    warned("too alike to separate", alike.scan(), **given)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"method": "kmeans"}])
def test_gray_matter_that_passes_for_binding(scan, given, options):
    warned("gray matter was taken for it", scan, **given, **options)


def test_no_early_frames(scan, given):
    timing = slmm.Timing(scan.timing.frame_start[10:], scan.timing.frame_duration[10:])
    late = replace(scan, data=scan.data[..., 10:], timing=timing)
    assert not warned("blood cannot be told apart", late, **given).abundance("blood").any()


def test_a_basis_of_noise(given):
    uniform = replace(
        SMALL,
        lesions=(PhantomLesion(levels=(0.5,)),),
        highest_k3=0.081,
        specific=(0.2, 0.13, 0.08, 0.03),
        snr_db=10,
    )
    warned("basis is mostly noise", make_phantom(uniform).scan(), **given)


def test_motion_is_named(scan, given):
    data = scan.data.copy()
    data[..., 14:] = np.roll(data[..., 14:], 2, axis=1)
    warned("head motion: in frames 15 to 20", replace(scan, data=data), **given)


def test_a_tissue_that_the_model_lacks_leaves_structure(scan, given):
    data, patches = scan.data.copy(), np.indices(scan.grid.shape) // 5 % 3
    for number, frames in enumerate(([6, 7], [10, 11], [13, 14], [16, 17], [18], [3, 4])):
        data[..., frames] *= 1 + 0.4 * (patches[number % 3] - 1)[..., None] * (-1) ** (number // 3)
    warned("Structure is left in the residual", replace(scan, data=data), **given)


def test_a_missing_psf_width_and_timing(scan, phantom):
    untimed = replace(scan, timing=None)
    result = warned("no frame timing", untimed, roi=phantom.roi)
    assert result.settings.fwhm == result.figures.measured_fwhm == pytest.approx(5, rel=0.15)
    assert "by its spectrum" in " ".join(unmixing_sentences(result))
    assert "psf" not in {one.code for one in result.findings if one.level == "warning"}
    assert result.abundance("blood").max() > 0.8


def test_voxels_that_are_not_finite_are_left_out_and_counted(scan, given, result):
    data, voxels = scan.data.copy(), np.argwhere(result.abundance("white") > 0.9)[::200][:3]
    for voxel, value in zip(voxels, (np.nan, np.inf, -np.inf), strict=True):
        data[(*voxel, 5)] = value
    holed = warned("hold NaN or infinity", replace(scan, data=data), **given)
    assert holed.diagnostics["excluded_voxels"] == 3 == result.mask.sum() - holed.mask.sum()
    assert np.isfinite(holed.abundances).all() and np.isfinite(holed.residual_rms).all()
    assert np.abs(holed.abundances - result.abundances)[holed.mask].mean() < 0.005
