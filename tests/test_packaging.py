"""The package as a user installs it, and the README as a user follows it."""

import dataclasses
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import read_tsv, write_image

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.simulation.sample import load_sample

ROOT = Path(__file__).parents[1]
KERNELS = Path("src/napari_slmm/kernels")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_manifest_is_valid():
    assert "valid" in run(
        Path(sys.executable).with_name("npe2"), "validate", "--imports", ROOT / "napari.yaml"
    )


def test_imports_point_one_way():
    loaded = "import sys; print(*sorted({'numba', 'napari', 'qtpy'} & set(sys.modules)))"
    assert run(sys.executable, "-c", f"import napari_slmm; {loaded}").split() == []
    all_but_the_viewer = "; ".join(
        f"napari_slmm.{name}" for name in slmm.__all__ if name != "add_result"
    )
    code = (
        f"import napari_slmm.cli, napari_slmm.plugin.display.layers; {all_but_the_viewer}; {loaded}"
    )
    assert run(sys.executable, "-c", code).split() == ["numba"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_is_found_by_napari_and_runs(source, on_disk, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(
        ROOT,
        copy,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "slmm-*", "data", "site"),
    )
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=copy)
        [requirement] = (copy / "dist").glob("*.whl")
    else:
        author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (("init",), ("add", "."), (*author, "commit", "-m", "copy")):
            run("git", *step, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)

    headless = {k: v for k, v in os.environ.items() if "DISPLAY" not in k} | {
        "PYTHONPATH": str(site)
    }
    code = "import npe2; print(npe2.PluginManifest.from_distribution('napari-slmm')._source_file)"
    assert str(site) in run(sys.executable, "-c", code, env=headless, cwd=tmp_path)
    # The kernels as the checkout has compiled them, which saves ten seconds.
    shutil.copytree(
        ROOT / KERNELS,
        site / KERNELS.relative_to("src"),
        dirs_exist_ok=True,
        ignore=shutil.ignore_patterns("*.py", "*.pyc"),
    )
    for kernel in (site / KERNELS.relative_to("src")).glob("*.py"):
        shutil.copystat(ROOT / KERNELS / kernel.name, kernel)
    options = ("--roi", on_disk / "lesion.nii.gz", "--fwhm", "5", "--out", "result")
    run(site / "bin/slmm", "demo", env=headless, cwd=tmp_path)
    assert (tmp_path / "slmm-demo/demo.png").exists()
    run(site / "bin/slmm", "analyse", on_disk / "pet.nii.gz", *options, env=headless, cwd=tmp_path)
    assert slmm.load_result(tmp_path / "result").abundance("specific").max() > 0.9
    assert "1 outlined" in (tmp_path / "result/report.html").read_text()


def test_the_readme_session(on_disk, tmp_path, monkeypatch, make_napari_viewer):
    session = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    monkeypatch.chdir(shutil.copytree(on_disk, tmp_path / "study"))
    shutil.copy("brain.nii.gz", "t1.nii.gz")
    viewer = make_napari_viewer()
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    monkeypatch.setattr("napari.run", lambda: None)
    exec(session, {})
    assert len(session.strip().splitlines()) < 10
    assert (
        viewer.layers["specific (SLMM)"].data.max() > 0.9 and Path("unmixed/result.json").exists()
    )


def test_the_docs_name_every_setting_and_public_name_and_their_links_hold():
    assert all(
        f"`{name}`" in (ROOT / "docs/settings.md").read_text() for name in slmm.Settings().to_dict()
    )
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in slmm.__all__)
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
def test_the_tutorial(user, run_cli, tmp_path, monkeypatch):
    text = (ROOT / "docs/tutorial.md").read_text()
    table = re.findall(r"^\| (Left\S+) \| (\S+) \| (\S+) \|", text, re.MULTILINE)
    guide = user.dock(re.search(r"Plugins > SLMM > (.*?)\*\*", text)[1])
    user.viewer.open_sample("napari-slmm", "phantom")
    start = guide.pages["Start"]
    assert not user.press(start, start.run).strip()
    shown = {row["name"]: row for row in guide.pages["Quantify"].quantities.regions}

    monkeypatch.chdir(tmp_path)
    sample = load_sample()
    images = {"pet": sample.scan, "t1": sample.t1, "lesion": sample.roi, "atlas": sample.atlas}
    for name, image in (images | sample.tissue_maps).items():
        write_image(tmp_path / f"{name}.nii.gz", image.data, image.affine)
    (tmp_path / "pet.json").write_text(sidecar_json(sample.scan))
    command = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].replace("\\\n", "")
    assert run_cli(*shlex.split(command)[1:])[0] == 0
    saved = {row["name"]: float(row["dvr"]) for row in read_tsv(tmp_path / "sample/regions.tsv")}
    assert len(table) == 3 and (tmp_path / "sample/report.html").exists()
    for name, dvr, raw in table:
        found = (shown[name]["dvr"], saved[name], shown[name]["raw_dvr"])
        assert found == pytest.approx((float(dvr), float(dvr), float(raw)), abs=0.006)


def test_the_citation_is_of_this_version():
    assert f"version: {slmm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def documented_names(thing):
    entries = re.findall(r"^([\w, ]+) : ", inspect.getdoc(thing).split("See Also")[0], re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", slmm.__all__)
def test_a_public_name_documents_each_parameter_and_what_it_gives(name):
    thing = getattr(slmm, name)
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        assert thing.__doc__
        return
    gives = inspect.signature(thing).return_annotation if inspect.isfunction(thing) else thing
    is_ours = getattr(gives, "__module__", "").startswith("napari_slmm")
    for one in (thing, gives) if is_ours else (thing,):
        text = inspect.getdoc(one)
        assert "Examples\n--------" in text and not re.search(r"^\{\w+\}$", text, re.MULTILINE)
    for function in (thing, getattr(gives, "save", None)):
        if inspect.isfunction(function):
            assert documented_names(function) == set(inspect.signature(function).parameters) - {
                "self"
            }
    if is_ours:
        known = {*dir(gives), *(field.name for field in dataclasses.fields(gives))}
        assert documented_names(gives) and documented_names(gives) <= known
