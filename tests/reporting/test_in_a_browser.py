"""The report as Chromium lays it out, and as it prints."""

from dataclasses import replace

import numpy as np
import pytest
from browser import BROWSER, browse, measured
from conftest import with_scan_record
from pypdf import PdfReader

import napari_slmm as slmm
from napari_slmm.core.findings import Finding
from napari_slmm.core.grid import Grid
from napari_slmm.reporting import slices


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed.")
def test_the_report_on_a_laptop_and_on_paper(unmixed_twin, tmp_path):
    result = with_scan_record(unmixed_twin, name="pet", path="/study/smith/pet.nii")
    result = replace(result, findings=(Finding("file", "warning", "A <blink>doubt</blink>."),))
    found = slmm.quantify(result, reference_labels=["cerebellar cortex"], sets=["usual"])
    page = slmm.write_report(found, tmp_path / "report.html")
    seen = measured(page, tmp_path)
    assert seen["overflow"] <= 0 and seen["broken"] == seen["fetched"] == seen["injected"] == 0
    assert list(seen["tops"])[:4] == ["smith", "verdicts", "Warnings", "Binding"]
    assert seen["tops"]["Warnings"] < 600 and "The model's input" in seen["tops"]

    browse(page, f"--print-to-pdf={tmp_path}/report.pdf", "--no-pdf-header-footer")
    pages = PdfReader(tmp_path / "report.pdf").pages
    texts = [" ".join(one.extract_text().split()) for one in pages]
    assert len(pages) < 12 and "smith" in texts[0] and "doubt" in texts[0]
    assert all(f"{row['dvr']:.3f}" in " ".join(texts) for row in found.sets)
    assert sum(len(one.images) for one in pages) >= page.read_text().count("<img")


def test_the_sagittal_view_faces_left_as_in_the_viewer():
    grid, nose = Grid((8, 8, 8), np.eye(4)), np.zeros((8, 8, 8))
    nose[:, 7] = 1
    panel = slices.Panel("nose", nose, "gray")
    (axes,) = slices.slice_figure([panel], grid, np.ones(grid.shape), (4, 4, 4)).axes
    sagittal = axes.images[2]
    assert np.asarray(sagittal.get_array())[0, :, 0].argmax() == 0
    across = {text.get_text(): text.get_position()[0] for text in axes.texts}
    assert across["A"] < np.mean(sagittal.get_extent()[:2]) < across["P"]
