from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD_FWHM
from nibabel.affines import apply_affine

import napari_slmm as slmm
from napari_slmm.core.motion import rigid_matrix
from napari_slmm.preparation.mni import template
from napari_slmm.preparation.mri.anatomy import best_reading
from napari_slmm.preparation.mri.segmentations import readings_of
from napari_slmm.preparation.summaries import summarize

SCHEMES = {"FreeSurfer": (42, 41, 43), "BIDS": (1, 2, 3), "FSL": (2, 3, 1), "SimNIBS": (2, 1, 3)}


def label_map(head, scheme):
    shares = [head.mri[name] for name in ("gray", "white", "csf")]
    labels = np.array(SCHEMES[scheme])[np.argmax(shares, axis=0)] * (sum(shares) > 0.5)
    return slmm.Volume(labels, head.scan.affine, "labels")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_segmenters_labels_are_told_apart(head, scheme):
    labels = label_map(head, scheme)
    found = best_reading(readings_of(labels), head.scan.grid, summarize(head.scan))
    assert scheme in found.note
    for tissue, label in zip(("gray", "white"), SCHEMES[scheme], strict=False):
        assert np.array_equal(found.mask(tissue).data, labels.data == label)


def test_other_labels_are_refused(head):
    with pytest.raises(slmm.InputError, match="not a FreeSurfer aseg"):
        slmm.unmix(head.scan, anatomy=head.brain * 200)


def test_the_psf_is_measured_from_the_anatomy(head):
    result = slmm.unmix(head.scan, head.roi, tissue_maps=head.tissue_maps)
    assert result.settings.fwhm == pytest.approx(HEAD_FWHM, rel=0.15) and result.warnings == ()


def test_the_scan_overrules_a_lesion_that_the_segmenter_mislabelled(head):
    lesion, white = head.outline > 0, head.mri["white"]
    maps = {"gray": head.mri["gray"] + lesion * white, "white": white * ~lesion}
    result = slmm.unmix(head.scan, head.roi, tissue_maps=maps, fwhm=HEAD_FWHM)
    truly_white = lesion & (head.parts["white"] > 0.9) & (head.excess > 0.25)
    assert result.abundance("specific")[truly_white].mean() > 0.5


def test_maps_that_do_not_fit_are_named(head):
    gray, white = head.tissue_maps.values()
    away = rigid_matrix(np.array([0, 6, 0, 0, 0, 0]), np.zeros(3)) @ gray.affine
    for maps in ((white, gray), (replace(gray, affine=away), replace(white, affine=away))):
        with pytest.warns(slmm.SlmmWarning, match="tissue maps do not fit the scan"):
            slmm.unmix(head.scan, tissue_maps=dict(zip(("gray", "white"), maps, strict=True)))


def test_good_maps_are_not_blamed_for_the_scans_noise(head):
    peak = head.scan.data[head.brain].mean(axis=0).max()
    noise = np.random.default_rng(0).normal(0, 0.8 * peak, head.scan.data.shape)
    noisy = replace(head.scan, data=head.scan.data + noise)
    start = slmm.initialize(noisy, tissue_maps=head.tissue_maps)
    assert not any("do not fit" in text for text in start.warnings)


def test_maps_of_another_shape_are_doubted(head):
    gray, white = (head.mri[name][:, ::-1] for name in ("gray", "white"))
    with pytest.warns(slmm.SlmmWarning, match="they are this subject's"):
        slmm.initialize(head.scan, tissue_maps={"gray": gray, "white": white})


def test_an_mri_is_registered_from_far_away(head):
    pose = rigid_matrix(np.array([60, -70, 40, *np.radians([16, -8, 9])]), np.zeros(3))
    t1 = template("t1")
    lesion = replace(head.roi, affine=pose @ head.scan.affine)
    found = slmm.register(replace(t1, affine=pose @ t1.affine), head.scan, also=[lesion])
    voxels = np.argwhere(head.brain)
    errors = apply_affine(found.images[1].affine, voxels) - apply_affine(head.scan.affine, voxels)
    assert np.linalg.norm(errors, axis=1).mean() < 1 and found.warnings == ()
    assert found.images[1].data is lesion.data
