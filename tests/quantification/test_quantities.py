from dataclasses import replace

import numpy as np
import pytest
from conftest import HEAD_FWHM, read_tsv, write_image
from nibabel.affines import apply_affine
from simulated.head_scoring import rbv

import napari_slmm as slmm


@pytest.fixture(scope="module")
def found(guided):
    return slmm.quantify(guided)


def test_the_map_beats_rbv_and_its_intervals_hold(found, head):
    def logan(series):
        model = replace(found.model, reference=series[found.reference].mean(axis=0, dtype=float))
        return model.fit(series[head.brain].T)[0]

    true, peer, ours = logan(head.activity), logan(rbv(head, HEAD_FWHM)), found.dvr[head.brain]
    assert np.mean((ours - true) ** 2) <= np.nanmean((peer - true) ** 2)
    assert 0.88 <= np.mean(np.abs(ours - true) <= 1.96 * found.dvr_se[head.brain]) <= 0.99
    stroke = head.outline[head.brain] > 0
    assert ours[stroke].mean() == pytest.approx(true[stroke].mean(), rel=0.05)


def test_the_lesion_table(found, head, tmp_path):
    row = read_tsv(found.save(tmp_path / "out") / "lesions.tsv")[0]
    stroke = head.brain & (head.outline > 0)
    centre = apply_affine(head.scan.affine, np.argwhere(stroke).mean(axis=0))
    assert [float(row[axis]) for axis in "xyz"] == pytest.approx(centre, abs=3)
    assert (row["binds"], row["outlined"]) == ("true", "true")
    assert float(row["excess_low"]) < head.excess[stroke].mean() < float(row["excess_high"])
    assert list(read_tsv(tmp_path / "out/tacs.tsv")[0])[:3] == [
        *("frame_start", "frame_end", "reference")
    ]
    with pytest.raises(slmm.InputError, match="already holds"):
        found.save(tmp_path / "out")


def test_an_idle_outline_does_not_bind_and_an_unmarked_lesion_gets_a_row(phantom, scan, given):
    result = slmm.unmix(scan, **given | {"roi": phantom.roi.data[::-1]})
    idle, unmarked = slmm.quantify(result).lesions
    assert (idle["outlined"], idle["binds"]) == (True, False)
    assert (unmarked["outlined"], unmarked["binds"]) == (False, True)


def test_regions_take_names_from_a_dseg_table_and_can_be_the_reference(guided, head, tmp_path):
    labels = np.select([head.mri["gray"] > 0.5, head.mri["white"] > 0.5], [5, 9]).astype(np.uint8)
    atlas = write_image(tmp_path / "sub-1_dseg.nii.gz", labels, head.scan.affine)
    (tmp_path / "sub-1_dseg.tsv").write_text("index\tname\n5\t=gray\n9\twhite matter\n")
    found = slmm.quantify(guided, atlas=atlas, reference_labels=[9])
    gray, white = read_tsv(found.save(tmp_path / "out") / "regions.tsv")
    assert (gray["name"], white["name"]) == ("'=gray", "white matter")
    assert float(white["dvr"]) == pytest.approx(1) and float(gray["dvr_low"]) > 1
    assert slmm.compare(guided, atlas).regions[1]["name"] == "white matter"


def test_the_raw_scan_can_be_quantified(guided):
    raw = slmm.quantify(guided, raw=True, model="suvr", window=(45, 75))
    late = guided.scan.data[..., -3:].sum(axis=3)
    expected = late / late[raw.reference].mean()
    np.testing.assert_allclose(raw.dvr[guided.mask], expected[guided.mask], rtol=1e-3)


def test_a_reference_that_binds_is_doubted(guided, head):
    with pytest.warns(slmm.SlmmWarning, match="specific binding itself"):
        slmm.quantify(guided, reference=head.roi)
