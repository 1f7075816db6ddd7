from dataclasses import replace

from conftest import with_scan_record

import napari_slmm as slmm
from napari_slmm.core.findings import Finding

HOSTILE = "=1+1 <script>alert('x')</script> $\\frac$"


def test_the_report_stands_alone_and_keeps_names_as_text(result, phantom, tmp_path):
    named = with_scan_record(result, name=HOSTILE, tracer=HOSTILE)
    named = replace(named, findings=(Finding("file", "warning", HOSTILE),), units=HOSTILE)
    mri = slmm.Volume(phantom.abundances[..., 2], result.affine, HOSTILE)
    page = slmm.write_report(named, tmp_path / "report.html", mri=mri).read_text()
    assert "<script" not in page and page.count("&lt;script&gt;") >= 4
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert all(
        text in page for text in ("Cavalcanti", "PSF (mm)", "Rim active", "not a medical device")
    )


def test_the_report_gives_the_lesions_in_words(guided, tmp_path):
    found = slmm.quantify(guided, model="suvr")
    page = slmm.write_report(guided, tmp_path / "report.html", quantities=found).read_text()
    assert f"{found.lesions[0]['dvr']:.3f}" in page and "SUVR is taken over" in page
    assert not any(key in page for key in ("excess_low", "specific_ml", "variation_smoothness"))
