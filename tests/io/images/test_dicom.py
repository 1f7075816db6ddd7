"""DICOM's clocks and units, on a scan that begins at 23:55 on 29 February 2020."""

from datetime import timedelta

import numpy as np
import pytest
import writers
from pydicom import uid
from writers import BEGUN, DATA, DURATION, START, edit_dicom, item

import napari_slmm as slmm


@pytest.fixture
def opened(tmp_path):
    """Open the series with some fields changed: to values, or by functions of the frame."""

    def change(header, frame, fields):
        for name, value in fields.items():
            setattr(header, name, value(frame) if callable(value) else value)

    def open_with(**fields):
        return slmm.load_pet(edit_dicom(writers.dicom(tmp_path), lambda *a: change(*a, fields)))

    return open_with


def tracer(**fields):
    with writers.config.disable_value_validation():
        own = item(**{f"Radiopharmaceutical{name}": value for name, value in fields.items()})
    own.update({"RadionuclideHalfLife": 6586.2, "RadionuclideTotalDose": 2e8})
    return {"RadiopharmaceuticalInformationSequence": [own]}


def written(form, shift=lambda frame: 0):
    return lambda frame: f"{BEGUN + timedelta(seconds=START[frame] + shift(frame)):{form}}"


@pytest.mark.parametrize(
    ("fields", "injection"),
    [
        ({"StartTime": "234500"}, -600),
        ({"StartTime": "23:45:00.5"}, -599.5),
        ({"StartTime": "2345"}, -600),
        ({"StartTime": "23"}, -3300),
        ({"StartDateTime": "202002292345"}, -600),
        ({"StartDateTime": "20200229234500.000000+0100"}, -600),
        ({"StartDateTime": "20200229", "StartTime": "234500"}, -600),
        ({"StartDateTime": "20200229105500", "StartTime": "105500"}, -46800),
        ({"StartDateTime": "19000101234500"}, -600),
    ],
    ids=str,
)
def test_the_injection_in_every_form(opened, fields, injection):
    assert opened(**tracer(**fields)).injection_start == injection


def test_an_injection_on_the_day_before(opened):
    fields = tracer(StartDateTime="20200229035500")
    fields["RadiopharmaceuticalInformationSequence"][0].RadionuclideHalfLife = 282276
    assert opened(**fields).injection_start == -72000


def test_a_malformed_optional_field_does_not_stop_the_scan(opened):
    with pytest.warns(slmm.SlmmWarning, match="injection, '25:99', cannot be read"):
        scan = opened(**tracer(StartTime="25:99"), SeriesDate="yesterday", StudyTime="?")
    assert scan.injection_start == 0 and np.array_equal(scan.timing.frame_start, START)


@pytest.mark.parametrize(
    "fields",
    [
        {"AcquisitionDate": written("%Y.%m.%d"), "AcquisitionTime": written("%H:%M:%S")},
        {"AcquisitionDate": ""},
        {"AcquisitionDate": "19000101"},
        {"AcquisitionDate": written("%Y%m%d", lambda frame: -86400 * 31 * frame)},
        {"AcquisitionTime": "", "AcquisitionDateTime": written("%Y%m%d%H%M%S.%f")},
        {"AcquisitionTime": "000000", "AcquisitionDate": "19000101"},
    ],
    ids=["ACR-NEMA", "no date", "one date", "rewritten dates", "date and time", "blanked"],
)
def test_frames_keep_their_order_and_times(opened, fields):
    scan = opened(**fields)
    assert np.array_equal(scan.timing.frame_start, START)
    assert np.array_equal(scan.data.sum(axis=(0, 1, 2)), DATA.sum(axis=(0, 1, 2)))


def test_frame_reference_time_keeps_a_break(opened):
    start = START + 1200 * (np.arange(12) >= 8)
    scan = opened(
        AcquisitionTime="",
        FrameReferenceTime=lambda frame: 1000 * (start + DURATION / 2)[frame],
        **tracer(StartTime="234500"),
    )
    assert np.array_equal(scan.timing.frame_start, start) and scan.injection_start == -600


def test_a_sif_does_not_shift_the_frames_twice(opened, tmp_path):
    opened(**tracer(StartTime="231500"))
    rows = (f"{2400 + s:g} {2400 + s + d:g} 1 1" for s, d in zip(START, DURATION, strict=True))
    (tmp_path / "a.sif").write_text("\n".join(rows))
    for timing in (None, tmp_path / "a.sif", "4x10, 4x60, 4x300"):
        scan = slmm.load_pet(tmp_path / "dicom", timing=timing)
        assert scan.since_injection.frame_start[0] == 2400


def test_suv_from_dose_and_weight(opened):
    scan = opened(**tracer(StartTime="234500"), PatientWeight=70)
    assert scan.suv_factor == pytest.approx(70_000 / (2e8 * 0.5 ** (600 / 6586.2)))


def test_a_real_world_mapping_gives_the_values(tmp_path):
    def change(header, _):
        for group in header.PerFrameFunctionalGroupsSequence:
            rescale = group.PixelValueTransformationSequence[0]
            mapping = item(RealWorldValueSlope=3.0 * rescale.RescaleSlope)
            mapping.MeasurementUnitsCodeSequence = [item(CodeValue="Bq/ml")]
            group.RealWorldValueMappingSequence, rescale.RescaleSlope = [mapping], 1

    scan = slmm.load_pet(edit_dicom(writers.enhanced_dicom(tmp_path), change))
    assert np.array_equal(scan.data[::-1, ::-1], 3 * DATA) and scan.units == "Bq/mL"


@pytest.mark.parametrize("has_factor", [True, False])
def test_counts_that_grow_with_the_frame_are_not_activity(tmp_path, has_factor):
    def change(header, frame):
        header.Units, header.Manufacturer = "CNTS", "Philips Medical Systems"
        header.RescaleSlope *= DURATION[frame]
        if has_factor:
            block = header.private_block(0x7053, "Philips PET Private Group", create=True)
            block.add_new(0x09, "DS", f"{1 / DURATION[frame]:.10f}")

    scan = slmm.load_pet(edit_dicom(writers.dicom(tmp_path), change))
    np.testing.assert_allclose(scan.data[::-1, ::-1], DATA, rtol=1e-5)
    assert scan.units == ("Bq/mL" if has_factor else "counts/s")
    assert any("divided by its length" in text for text in scan.warnings) != has_factor


def test_deflated_files(tmp_path):
    def deflate(header, _):
        header.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian

    scan = slmm.load_pet(edit_dicom(writers.dicom(tmp_path), deflate))
    assert np.array_equal(scan.data[::-1, ::-1], DATA)


@pytest.mark.parametrize("gap", [0, 10**4])
def test_each_real_world_mapping_serves_its_own_range(tmp_path, gap):
    def change(header, _):
        header.RescaleSlope, header.RescaleIntercept = 1, 0
        middle = int(np.median(header.pixel_array))
        header.RealWorldValueMappingSequence = [
            item(RealWorldValueSlope=slope, MeasurementUnitsCodeSequence=[item(CodeValue="Bq/ml")])
            for slope in (0.001, 1000.0)
        ]
        ranges = ((-1e6, middle), (middle + 1 + gap, 1e6))
        for mapping, (first, last) in zip(
            header.RealWorldValueMappingSequence, ranges, strict=True
        ):
            mapping.DoubleFloatRealWorldValueFirstValueMapped = float(first)
            mapping.DoubleFloatRealWorldValueLastValueMapped = float(last)

    folder = edit_dicom(writers.dicom(tmp_path), change)
    if gap:
        with pytest.raises(slmm.InputError, match="none of its real-world mappings covers"):
            slmm.load_pet(folder)
    else:
        data = slmm.load_pet(folder).data
        assert 0.4 < np.mean(data < 100) < 0.6 and data.max() > 1000
