"""What a notebook needs: nibabel's images both ways, data frames, HTML views and plots."""

import io
from dataclasses import replace
from pathlib import Path

import nbformat
import nibabel
import numpy as np
import pandas
import pytest
from conftest import with_scan_record
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from nbclient import NotebookClient

import napari_slmm as slmm
from napari_slmm.core.findings import Finding
from napari_slmm.quantification import kept
from napari_slmm.reporting.colours import round_ticks


@pytest.fixture(scope="module")
def found(unmixed_twin):
    return slmm.quantify(unmixed_twin, reference="cerebellar cortex", sets=["usual"])


def words_in(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


def test_images_in_memory_give_what_their_files_give(scan, given, result, on_disk):
    roi, mask = (given[name].to_nibabel() for name in ("roi", "mask"))
    pet = scan.to_nibabel()
    analysis = slmm.analyse(pet, timing=scan.timing, roi=roi, mask=mask, fwhm=5, realign=False)
    assert np.allclose(analysis.result.abundances, result.abundances, atol=1e-3)
    assert np.array_equal(pet.dataobj, scan.data)
    assert slmm.compare(result, roi).dice == slmm.compare(result, given["roi"]).dice
    assert slmm.inspect_curves(pet, roi).measured == pytest.approx(
        scan.data[given["roi"].data].mean(axis=0, dtype=float)
    )
    assert slmm.check_frames(pet) == [] and result.with_scan(nibabel.load(on_disk / "pet.nii.gz"))


def test_a_loaded_image_has_its_sidecar_until_it_is_changed(scan, on_disk):
    image = nibabel.load(on_disk / "pet.nii.gz")
    assert slmm.load_pet(image).timing.matches(scan.timing)
    image.affine[0, 3] += 10
    moved = slmm.load_pet(image)
    assert moved.source is None and moved.affine[0, 3] == pytest.approx(scan.affine[0, 3] + 10)


def test_an_image_in_metres_is_placed_in_millimetres_and_a_bad_one_is_refused():
    image = nibabel.Nifti1Image(np.ones((4, 4, 4), np.int16), np.diag([0.002, 0.002, 0.002, 1]))
    image.header.set_xyzt_units("meter")
    assert slmm.load_mask(image).grid.voxel_size == pytest.approx(2)
    for data, affine, cause in (
        (np.ones((4, 4, 4)), None, "no affine"),
        (np.ones((4, 4, 4, 2)), np.eye(4), "2 volumes"),
        (np.ones((4, 4, 4), np.complex64), np.eye(4), "not numbers"),
    ):
        with pytest.raises(slmm.InputError, match=cause):
            slmm.load_image(nibabel.Nifti1Image(data, affine))


def test_every_map_is_the_image_that_is_saved(found, unmixed_twin, tmp_path):
    found.save(tmp_path)
    assert {f"{name}.nii.gz" for name in found.map_names} == {p.name for p in tmp_path.glob("*.gz")}
    for name in found.map_names:
        image, saved = found.to_nibabel(name), nibabel.load(tmp_path / f"{name}.nii.gz")
        assert np.array_equal(image.dataobj, saved.dataobj, equal_nan=True)
        assert np.allclose(image.affine, saved.affine)
    for source in (unmixed_twin, slmm.derive(unmixed_twin)):
        assert {source.to_nibabel(name).shape[:3] for name in source.map_names} == {
            found.grid.shape
        }
    with pytest.raises(slmm.InputError, match=r"no map 'vt', only .*dvr"):
        found.to_nibabel("vt")


def test_a_reference_by_name_or_number_and_its_tables_as_frames(found, unmixed_twin, tmp_path):
    by_number = slmm.quantify(unmixed_twin, reference=[8, 47])
    frame = found.regions.to_pandas()
    assert frame["dvr"].to_numpy() == pytest.approx(
        [r["dvr"] for r in by_number.regions], nan_ok=True
    )
    saved = pandas.read_csv(found.save(tmp_path) / "regions.tsv", sep="\t")
    assert list(frame) == list(saved) and list(frame["name"]) == list(saved["name"])
    for text, cause in (("cerebelar cortx", "cerebelar cortx"), ("ref.nii.gz", "does not exist")):
        with pytest.raises(slmm.InputError, match=cause):
            slmm.quantify(unmixed_twin, reference=text)


def test_another_model_reuses_what_was_fitted_and_gives_what_a_fresh_result_gives(found):
    options = {"reference_labels": [2, 41], "model": "srtm2"}
    fresh = slmm.quantify(replace(found.result), **options)
    before = {kind: dict(own) for kind, own in kept._kept[found.result].items()}
    again = slmm.quantify(found.result, **options)
    assert before and all(
        kept._kept[found.result][kind].get(key) is one
        for kind, own in before.items()
        for key, one in own.items()
    )
    assert again.regions.to_pandas().equals(fresh.regions.to_pandas())
    assert again.zones.to_pandas().equals(fresh.zones.to_pandas())


def test_the_html_view_has_the_warnings_and_keeps_text_as_text(found):
    result = with_scan_record(found.result, name="<b>smith")
    result = replace(result, findings=(Finding("file", "warning", "A <blink>doubt"),))
    tables = replace(found, result=result, sets=[found.sets[0] | {"name": "<blink>set"}])
    for shown in (result, tables, slmm.Analysis(result, tables, None, None)):
        page = shown._repr_html_()
        assert "A &lt;blink&gt;doubt" in page and "<blink" not in page and "<b>smith" not in page
    assert "DVR \u00b1 SE" in tables._repr_html_() and "<blink" not in tables.sets._repr_html_()


def test_a_mosaic_has_its_legend_and_a_journals_size(found, tmp_path):
    figure = found.plot(zones=True, masks={"$mine": found.reference}, path=tmp_path / "a.png")
    assert {"core", "rim", "$mine", "DVR of the main tissue"} <= set(words_in(figure))
    assert imread(tmp_path / "a.png").shape[1] == 2130
    assert "lesion mask" in words_in(found.result.plot("excess", plane="coronal", slices=[0, -20]))
    for options, cause in (
        ({"path": tmp_path / "a.png"}, "exists"),
        ({"slices": [900]}, "within the map"),
        ({"slices": 0}, "1 to 120"),
        ({"plane": "oblique"}, "axial"),
    ):
        with pytest.raises(slmm.InputError, match=cause):
            found.plot(**{"slices": 1} | options)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_mosaic_has_the_left_on_the_left_and_the_front_up_however_it_is_stored(flip):
    data = np.ones((21, 21, 21), np.float32)
    data[:5, -5:, -5:] = 5
    affine = nibabel.affines.from_matvec(np.diag([4.0 * flip, 4, 4]), [-40 * flip, -40, -40])
    volume = slmm.Volume(data[::flip], affine)
    for plane, place in (("axial", 36), ("coronal", 36), ("sagittal", -36)):
        figure = volume.plot(plane=plane, slices=[place], limits=(0, 5))
        picture = imread(io.BytesIO(figure._repr_png_()))
        side = picture.shape[1]
        rows, columns = np.nonzero((picture[:side, :, 0] > 0.95) & (picture[:side, :, 2] < 0.3))
        assert rows.mean() < 0.3 * side and columns.mean() < 0.3 * side


def test_fits_and_tacs_are_plotted(found):
    result, name = found.result, found.regions[3]["name"]
    drawn = [line.get_ydata() for line in found.plot_fit(name).axes[0].lines]
    assert any(np.array_equal(one, found.curves[name]) for one in drawn)
    assert "95 % CI" in found.plot_zones().axes[0].get_ylabel()
    assert {"specific", "variability 1", "residual RMS"} <= set(words_in(result.plot_abundances()))
    for figure in (
        result.plot_factors(),
        result.basis.plot(),
        slmm.inspect_curves(result, result.roi).plot(),
    ):
        assert figure.axes[0].lines
    with pytest.raises(slmm.InputError, match="not fitted to blood"):
        found.plot_blood()


@given(bottom=st.floats(-1e3, 1e3), span=st.floats(1e-2, 1e5), most=st.integers(3, 7))
def test_ticks_are_round_and_lie_on_the_bar(bottom, span, most):
    ticks = round_ticks(bottom, bottom + span, most)
    assert 2 <= len(ticks) <= max(most, 5)
    assert bottom - 1e-5 * span <= ticks[0] and ticks[-1] <= bottom + 1.00001 * span
    assert all(f"{step:.3e}"[:5] in ("1.000", "2.000", "5.000") for step in np.diff(ticks))


@pytest.mark.parametrize(
    ("tracer", "is_tspo"),
    [
        ("[11C]PBR28", True),
        ("DPA-714", True),
        ("(R)-PK 11195", True),
        ("FDG", False),
        (None, False),
    ],
)
def test_only_a_tspo_tracer_has_its_caveat(found, tracer, is_tspo):
    assert ("TSPO" in " ".join(replace(found, tracer=tracer).notes)) == is_tspo


def test_gray_and_white_are_scored_against_their_own_labels(unmixed_twin, twin):
    gray, white = (slmm.compare(unmixed_twin, twin.labels, tissue=one) for one in ("gray", "white"))
    assert min(gray.dice, white.dice, gray.correlation, white.correlation) > 0.75
    assert (gray.mask & white.mask).sum() < 0.05 * gray.mask.sum()
    assert gray.is_circular and "tissues guided" in gray.caution


@pytest.mark.slow
def test_the_notebook_of_the_manual_runs_and_shows_its_figures(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[2] / "docs/notebook.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [one.get("data", {}) for cell in notebook.cells for one in cell.get("outputs", ())]
    assert sum("image/png" in one for one in shown) >= 4
    assert sum("text/html" in one for one in shown) >= 2 and (tmp_path / "dvr.png").exists()
