"""What Windows and macOS do differently, as far as Linux can be made to do it."""

import ast
import os
import pathlib
import subprocess
import sys
from pathlib import Path

import pytest

import napari_slmm as slmm
from napari_slmm.io import atomic

SOURCE = Path(slmm.__file__).parent


@pytest.fixture
def windows(monkeypatch):
    """No folder that holds files is renamed, nor any file among those that it gives."""
    held, rename, replace = set(), os.rename, os.replace

    def guarded(move):
        def moved(source, target):
            is_ours = atomic.PARTIAL in str(source)
            if {Path(source), Path(target)} & held or (Path(source).is_dir() and not is_ours):
                raise PermissionError(13, "Access is denied", str(source))
            move(source, target)

        return moved

    def no_mounts(path):
        raise NotImplementedError("Path.is_mount() is unsupported on this system")

    monkeypatch.setattr(os, "rename", guarded(rename))
    monkeypatch.setattr(os, "replace", guarded(replace))
    monkeypatch.setattr(pathlib.Path, "is_mount", no_mounts)
    monkeypatch.setattr(atomic, "sys", type("sys", (), {"platform": "win32"}))
    return held


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_folder_is_saved_again_unless_a_file_is_open(windows, result, tmp_path):
    folder = tmp_path / "result"
    folder.mkdir()
    for _ in range(2):
        result.save(folder, overwrite=True)
    before = contents(folder)
    windows.add(folder / "factors.tsv")
    with pytest.raises(slmm.InputError, match=r"factors\.tsv is open in another program"):
        result.save(folder, overwrite=True, derived=True)
    assert contents(folder) == before and slmm.load_result(folder).tissues == result.tissues


def test_a_file_that_is_held_for_a_moment_is_waited_for(windows, tmp_path, monkeypatch):
    windows.add(tmp_path / "table.tsv")
    monkeypatch.setattr(atomic, "_WAITS", (0.1,))
    monkeypatch.setattr(atomic.time, "sleep", lambda _: windows.clear())
    assert atomic.write_text(tmp_path / "table.tsv", "new", overwrite=True).read_text() == "new"


def test_drafts_are_hardly_longer_than_their_files(result, tmp_path, monkeypatch):
    folder, moved, replace = tmp_path / ("sub-01_" + "long" * 20), [], os.replace
    monkeypatch.setattr(os, "replace", lambda *both: (moved.extend(both), replace(*both)))
    for _ in range(2):
        slmm.Analysis(result, None, None, None).save(
            folder, overwrite=True, report=False, derived=True
        )
        (folder / "mine").mkdir(exist_ok=True)
    assert moved and max(len(str(path)) for path in moved) < len(str(folder)) + 80


def test_a_swap_that_was_killed_is_undone_by_the_short_name(tmp_path):
    (tmp_path / "result").mkdir()
    (tmp_path / "result/mine").write_text("kept")
    killed = (
        "import os, sys; from pathlib import Path; from napari_slmm.io import atomic\n"
        "rename = os.rename; os.rename = lambda *both: (rename(*both), os._exit(9))\n"
        "with atomic.new_folder(Path(sys.argv[1]), 'done', lambda name: False, list): pass"
    )
    subprocess.run([sys.executable, "-c", killed, tmp_path / "result"])
    assert not (tmp_path / "result").exists()
    atomic.recover(tmp_path / "result")
    assert (tmp_path / "result/mine").read_text() == "kept"


def test_a_folder_that_a_file_manager_has_looked_at_is_still_empty(result, tmp_path):
    for name in (".DS_Store", "Thumbs.db"):
        (tmp_path / name).write_text("icons")
    assert (result.save(tmp_path) / "result.json").exists()


def test_no_text_is_read_or_written_in_the_systems_own_encoding():
    def states_none(call):
        name, named = getattr(call.func, "attr", ""), {one.arg for one in call.keywords}
        is_ours = getattr(getattr(call.func, "value", None), "id", "") == "atomic"
        fewest = {"read_text": 1, "write_text": 2}.get(name, 0)
        return len(call.args) < fewest and "encoding" not in named and not is_ours

    calls = [
        (path.name, node)
        for path in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
    ]
    assert calls and not [(name, call.lineno) for name, call in calls if states_none(call)]


@pytest.mark.slow
def test_a_run_under_an_old_code_page_keeps_its_names(on_disk, tmp_path):
    pet = tmp_path / "M\u00fcller \u8133.nii.gz"
    pet.symlink_to(on_disk / "pet.nii.gz")
    options = ("--timing", on_disk / "pet.json", "--fwhm", "5", "--out", tmp_path / "out")
    command = [sys.executable, "-m", "napari_slmm", "analyse", pet]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*command, *options], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert "M\u00fcller \u8133" in (tmp_path / "out/report.html").read_text("utf-8")
