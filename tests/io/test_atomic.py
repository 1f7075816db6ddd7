import subprocess
import sys

import pytest

from napari_slmm.io import atomic
from napari_slmm.io.atomic import remove_leftovers

KILLED = """
import os, sys
from pathlib import Path
from napari_slmm.io import atomic
with atomic.new_folder(Path(sys.argv[1]), "done", lambda name: True, list) as draft:
    (draft / "half").write_text("written")
    os._exit(9)
"""


def test_the_next_run_clears_what_killed_ones_left(tmp_path):
    for name in ("first", "second"):
        subprocess.run([sys.executable, "-c", KILLED, tmp_path / name])
        assert len(list(tmp_path.glob("*.partial"))) == 1
    atomic.write_text(tmp_path / "third", "text", overwrite=False)
    assert [path.name for path in tmp_path.iterdir()] == ["third"]


def test_a_run_that_is_still_writing_is_left_alone(tmp_path):
    with atomic.new_file(tmp_path / "slow", overwrite=False) as draft:
        draft.write_text("slow")
        atomic.write_text(tmp_path / "quick", "quick", overwrite=False)
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["quick", "slow"]


def test_a_folder_that_was_moved_aside_when_the_run_died_comes_back(tmp_path):
    aside = tmp_path / ".result.0123abcd.partial/old"
    aside.mkdir(parents=True)
    (aside / "result.json").write_text("kept")
    remove_leftovers(tmp_path, tmp_path / "result")
    assert (tmp_path / "result/result.json").read_text() == "kept"


SAVING = """
import os, resource, signal, sys
from pathlib import Path
from napari_slmm.io import atomic
folder, fault, step = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
moves, replace = iter(range(99)), os.replace
def faulty(*paths):
    if next(moves) == step:
        os._exit(9) if fault != "error" else os.stat("/no/such/thing")
    replace(*paths)
if fault == "full":
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
else:
    os.replace = faulty
with atomic.together(has_no_gap=fault == "kill without a gap"):
    for name, size in (("a", 1), ("b", 1000)):
        atomic.write_text(folder / name, "new" * size, overwrite=True)
    atomic.remove(folder / "stale")
"""
OLD, NEW = dict.fromkeys(("a", "b", "stale"), "old"), dict.fromkeys("ab", "new")


def contents(folder):
    return {path.name: path.read_text()[:3] for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("fault", ["full", "error", "kill", "kill without a gap"])
def test_files_change_together_or_not_at_all(tmp_path, fault):
    for step in range(1 if fault == "full" else 4 if "gap" in fault else 6):
        (folder := tmp_path / str(step)).mkdir()
        for name, text in OLD.items():
            (folder / name).write_text(text)
        done = subprocess.run(
            [sys.executable, "-c", SAVING, folder, fault, str(step)], capture_output=True
        )
        left = contents(folder)
        assert done.returncode
        if fault == "kill":
            assert len(set(left.values())) <= 1
        elif "gap" in fault:
            assert {"a", "b"} <= set(left)
        else:
            assert left == OLD and b"Cannot write" in done.stderr
        remove_leftovers(folder, folder / "a")
        assert contents(folder) in (OLD, NEW) and not list(folder.glob(".*"))


def test_a_command_that_fails_on_its_second_file_leaves_no_first(
    run_cli, result, on_disk, tmp_path
):
    saved = result.save(tmp_path / "result")
    options = ("--mask", on_disk / "lesion.nii.gz", "--out", tmp_path / "regions.tsv")
    assert run_cli("compare", saved, *options, "--figure", tmp_path / "figure.bmp")[0] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
