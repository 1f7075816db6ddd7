"""An option is declared once, and the function, the command and the form all have it."""

import inspect
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_slmm as slmm
from napari_slmm.core import parsing
from napari_slmm.core.options import QUANTIFY_OPTIONS
from napari_slmm.pipeline.analysis import ANALYSIS_OPTIONS


@pytest.mark.parametrize(
    ("verb", "options"), [("quantify", QUANTIFY_OPTIONS), ("analyse", ANALYSIS_OPTIONS)]
)
def test_each_option_is_a_documented_keyword_and_a_flag(verb, options, run_cli):
    function, usage = getattr(slmm, verb), run_cli(verb, "--help")[1]
    for name, option in options.items():
        assert name in inspect.signature(function).parameters and f"\n{name} : " in function.__doc__
        if option.metavar:
            assert f"{option.flag or '--' + name.replace('_', '-')} {option.metavar}" in usage


def test_an_unknown_keyword_is_refused(result):
    with pytest.raises(TypeError, match="tstar"):
        slmm.quantify(result, tstar=20)


@pytest.mark.parametrize(
    ("text", "width"),
    [("4,5", 4.5), ("4.5", 4.5), ("4,4,5", (4, 4, 5)), (" 4 4 5", (4, 4, 5)), ("", None)],
)
def test_a_psf_as_it_is_typed(text, width):
    assert parsing.widths(text, "PSF") == width


def test_the_command_reads_a_psf_as_the_viewer_does(on_disk, run_cli, tmp_path):
    options = ("--fwhm", "4,5", "--set", "max_iterations=10", "--out", tmp_path / "out")
    assert run_cli("unmix", on_disk / "pet.nii.gz", *options)[0] == 0
    assert slmm.load_result(tmp_path / "out").settings.fwhm == 4.5


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=5).map(tuple))
def test_numbers_come_back_from_their_text(values):
    assert parsing.numbers(parsing.as_text(values), "shells") == values


def test_the_command_starts_without_numpy():
    """It sets the threads of BLAS, which is too late once numpy has loaded."""
    code = "import sys, napari_slmm.cli; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
