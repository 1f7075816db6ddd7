import subprocess
import sys

from napari_slmm.io import atomic
from napari_slmm.io.staging import remove_leftovers

KILLED = """
import os, sys
from pathlib import Path
from napari_slmm.io import atomic
with atomic.new_folder(Path(sys.argv[1]), "done", lambda name: True) as draft:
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
