"""The report as Chromium lays it out, and as it prints."""

import html
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from conftest import with_scan_record
from pypdf import PdfReader

import napari_slmm as slmm
from napari_slmm.core.findings import Finding
from napari_slmm.core.grid import Grid
from napari_slmm.reporting import slices

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
MEASURE = """<script>onload = () => { document.title = JSON.stringify({
  overflow: document.documentElement.scrollWidth - innerWidth,
  broken: [...document.images].filter(one => !one.naturalWidth).length,
  fetched: performance.getEntriesByType("resource").length,
  injected: document.querySelectorAll("blink").length,
  tops: Object.fromEntries([...document.querySelectorAll("h1, h2, .verdicts")].map(
    one => [one.className || one.textContent, one.getBoundingClientRect().top])),
}) }</script>"""


def browse(page, *options):
    offline = ("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND")
    own = ("--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={page.parent}/profile")
    command = [BROWSER, *own, *offline, *options, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed.")
def test_the_report_on_a_laptop_and_on_paper(unmixed_twin, tmp_path):
    result = with_scan_record(unmixed_twin, name="pet", path="/study/smith/pet.nii")
    result = replace(result, findings=(Finding("file", "warning", "A <blink>doubt</blink>."),))
    found = slmm.quantify(result, reference_labels=["cerebellar cortex"], sets=["usual"])
    page = slmm.write_report(found, tmp_path / "report.html")
    (probe := tmp_path / "probe.html").write_text(page.read_text() + MEASURE)
    shown = browse(probe, "--window-size=1366,768", "--dump-dom")
    seen = json.loads(html.unescape(re.search(r"<title>(.*?)</title>", shown)[1]))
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
    axes = slices.slice_figure([panel], grid, np.ones(grid.shape), (4, 4, 4)).axes[2]
    column = np.asarray(axes.images[1].get_array())[0].argmax()
    assert axes.transLimits.transform((column, 0))[0] < 0.2 and axes.texts[0].get_text() == "A"
